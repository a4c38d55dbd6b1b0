//! Mappings, and whatever else uses the page cache, beside direct I/O.

use std::fs::File;
use std::hint::black_box;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use memmap2::{MmapMut, MmapOptions};
use rustix::fs::SeekFrom;

use crate::support::*;
use crate::{see, went};

fn map(file: &File, length: usize) -> MmapMut {
    // SAFETY: nothing cuts the file short, and the bytes are only ever copied.
    unsafe { MmapOptions::new().len(length).map_mut(file) }.unwrap()
}

#[test]
fn a_shared_mapping_and_writes_see_each_other_for_as_long_as_it_lasts() {
    let paths = same_as_host(|dir| {
        let file = create(dir.join("f"));
        file.write_all_at(&[1; 10_000], 0).unwrap();
        let mut mapping = map(&file, 10_000);
        for round in 0..20 {
            mapping[5] = round;
            mapping[9999] = round;
            file.write_all_at(&[round + 100], 6).unwrap();
            see!((&whole(&file)[4..8], black_box(&mapping)[6], black_box(&mapping)[9999]));
        }
    });
    // A write through the kernel empties the cache of its page only.
    went!(paths, (_, 1.., 10.., 10..));
}

#[test]
fn a_mapping_in_another_process_and_direct_writes_see_each_other() {
    let paths = same_as_host(|dir| {
        let file = create(dir.join("f"));
        file.write_all_at(b"first", 0).unwrap();
        let mut mapping = map(&file, 5);
        in_fork(|| file.write_all_at(b"F", 0).unwrap());
        see!(text(&mapping));
        mapping[1] = b'I';
        in_fork(|| file.write_all_at(&whole(&file)[1..2], 2).unwrap());
        see!(text(black_box(&mapping)));
    });
    went!(paths, (0, 1, 2.., 2..));
}

#[test]
fn a_file_comes_back_to_the_direct_path_when_its_mapping_has_gone() {
    let paths = same_as_host(|dir| {
        let (file, mut byte) = (create(dir.join("f")), [0]);
        file.write_all_at(&[1; 10_000], 0).unwrap();
        for round in 2..5 {
            let mut mapping = map(&file, 10_000);
            see!(mapping[9000]);
            mapping[0] = round;
            mapping.flush().unwrap();
            drop(mapping);
            for _ in 0..100 {
                file.read_exact_at(&mut byte, 0).unwrap();
                file.write_all_at(&byte, 9000).unwrap();
            }
        }
        see!(digest(&whole(&file)));
    });
    went!(paths, (280.., 280.., ..40, ..40));
}

#[test]
fn a_process_without_the_library_follows_direct_growth_through_its_own_open() {
    let paths = same_as_host(|dir| {
        let (writer, other) = (create(dir.join("f")), create(dir.join("f")));
        let (mut reader, pipe) = std::io::pipe().unwrap();
        // `rustix` makes raw system calls, which the library never sees.
        writer.write_all_at(b"grown", 0).unwrap();
        see!(rustix::fs::sendfile(&pipe, &other, Some(&mut 0), 50));
        drop(pipe);
        see!(std::io::read_to_string(&mut reader).unwrap());

        let (writer, other) = (create(dir.join("g")), create(dir.join("g")));
        writer.write_all_at(b"grown", 0).unwrap();
        let flags = rustix::io::ReadWriteFlags::APPEND;
        see!(rustix::io::pwritev2(&other, &[std::io::IoSlice::new(b"more")], 0, flags));
        see!(text(&whole(&writer)));
    });
    went!(paths, (1, 2, 1, 1));
}

#[test]
fn a_mapping_shows_what_direct_writes_add_to_its_file() {
    let paths = same_as_host(|dir| {
        let file = create(dir.join("f"));
        let mapping = map(&file, 1 << 20);
        for round in 0..3 {
            (0..30).for_each(|page| {
                file.write_all_at(&[round + 1], 4096 * (30 * u64::from(round) + page)).unwrap()
            });
            see!(black_box(&mapping)[4096 * (30 * usize::from(round) + 29)]);
            // SAFETY: the mapping is shared, so no byte changes.
            unsafe { mapping.unchecked_advise(memmap2::UncheckedAdvice::DontNeed) }.unwrap();
        }
    });
    went!(paths, (0, 60.., 3.., _));
}

#[test]
fn stores_and_writes_to_other_bytes_of_one_page_at_once_are_all_kept() {
    let paths = same_as_host_on("model", |dir| {
        let (file, source) = (create(dir.join("f")), create(dir.join("source")));
        file.set_len(4096).unwrap();
        rustix::io::write(&source, &pattern(1, 400)).unwrap();
        let (mut mapping, is_done) = (map(&file, 4096), AtomicBool::new(false));
        std::thread::scope(|threads| {
            let storer = threads.spawn(|| {
                let mut lost = 0;
                for count in (0..=u8::MAX).cycle().take_while(|_| !is_done.load(Relaxed)) {
                    lost += u32::from(black_box(&mapping)[0] != count);
                    mapping[0] = count.wrapping_add(1);
                }
                lost
            });
            for at in 0..400 {
                file.write_all_at(&[at as u8 | 1], 1000 + at).unwrap();
                rustix::fs::copy_file_range(
                    &source,
                    Some(&mut { at }),
                    &file,
                    Some(&mut (2000 + at)),
                    1,
                )
                .unwrap();
            }
            is_done.store(true, Relaxed);
            see!(storer.join().unwrap());
        });
        see!(digest(&whole(&file)[1..]));
    });
    went!(paths, (_, _, 1.., 400..));
}

#[test]
fn mapped_stores_are_data_and_leave_times_that_are_set_afterwards() {
    same_as_host_on("model", |dir| {
        let file = create(dir.join("f"));
        file.set_len(1 << 20).unwrap();
        let (mut mapping, past) =
            (map(&file, 1 << 20), std::time::UNIX_EPOCH + Duration::from_secs(1 << 30));
        let is_past = || file.metadata().unwrap().modified().unwrap() == past;
        mapping[65_536] = 1;
        see!(rustix::fs::seek(&file, SeekFrom::Data(0)).is_ok_and(|at| at <= 65_536));
        mapping[500_000] = 1;
        see!(rustix::fs::seek(&file, SeekFrom::Hole(500_000)).unwrap() > 500_000);

        mapping[0] = black_box(&mapping)[900_000] + 1;
        file.set_modified(past).and_then(|()| mapping.flush()).unwrap();
        see!(is_past());
        mapping[900_000] = 1;
        mapping.flush().unwrap();
        see!((is_past(), digest(&whole(&file))));
    });
}

/// Runs Python with `pages`, a mapping of a sparse file four times the size of the array.
fn on_a_small_array(script: &str) -> (Place, std::process::Command) {
    let place = Place::formatted("8M");
    let start = "import mmap, os
fd = os.open('d/mapped', os.O_RDWR | os.O_CREAT); os.ftruncate(fd, 32 << 20); pages = mmap.mmap(fd, 0)";
    let run = place.run_on("model", &["python3", "-c", &format!("{start}\n{script}")]);
    (place, run)
}

#[test]
fn a_store_that_cannot_be_kept_gets_sigbus_and_those_before_it_are_kept() {
    let script = "for at in range(0, 32 << 20, 4096): pages[at] = 1; os.write(1, b'.')";
    let (place, mut run) = on_a_small_array(script);
    let output = run.output().unwrap();
    assert_eq!(output.status.signal(), Some(libc::SIGBUS), "{}", text(&output.stderr));
    let kept = succeed(&mut place.run_on("model", &["sh", "-c", "tr -d '\\0' < d/mapped"]));
    assert!(kept.len() == output.stdout.len() && kept.len() > 1800, "{}", kept.len());
}

#[test]
fn a_mapping_may_read_more_holes_than_the_array_has_room() {
    let script = "assert not any(pages[::4096]); pages[5] = 1; pages.flush(); assert os.pread(fd, 1, 5) == b'\\1'";
    let (place, mut run) = on_a_small_array(script);
    succeed(&mut run);
    assert!(count(&place.report(), "page_cache_fills") > 0);
}

#[test]
fn run_names_the_file_and_fails_if_other_writes_have_taken_a_stores_room() {
    let script = "pages[:1 << 20] = b'x' * (1 << 20); os.write(os.open('d/filler', os.O_WRONLY | os.O_CREAT), bytes(9 << 20))";
    let (place, mut run) = on_a_small_array(script);
    refuse(&mut run, &["\"d/mapped\" has lost data", "Free some space"]);
    assert_eq!(place.report()["files_with_lost_stores"], serde_json::json!(["mapped"]));
}
