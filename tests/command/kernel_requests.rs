//! Asynchronous requests that the kernel runs, on a file that direct writes have made longer.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::process::Command;

use io_uring::types::Fd;
use io_uring::{IoUring, opcode, squeue};
use moneta_userlib::Client;
use rustix::fs::{AtFlags, StatxFlags, statx};

use crate::libaio::{by_system_call, signalling};
use crate::support::*;
use crate::{see, went};

/// Beyond the largest file.
const TOO_FAR: u64 = 1 << 62;

thread_local! {
    /// Closing a ring interrupts its thread a little later, which can cut a `copy_file_range` short.
    static RING: RefCell<IoUring> = RefCell::new(IoUring::new(1).unwrap());
}

fn on_ring(request: squeue::Entry) -> io::Result<usize> {
    RING.with_borrow_mut(|ring| run(ring, request))
}

fn run(ring: &mut IoUring, request: squeue::Entry) -> io::Result<usize> {
    // SAFETY: the caller's buffer outlasts the wait.
    unsafe { ring.submission().push(&request) }.unwrap();
    while ring.completion().is_empty() {
        let error = ring.submit_and_wait(1).err();
        assert!(error.is_none_or(|error| error.kind() == io::ErrorKind::Interrupted));
    }
    let result = ring.completion().next().unwrap().result();
    result.try_into().map_err(|_| io::Error::from_raw_os_error(-result))
}

fn entry(file: &File, writes: bool, data: &mut [u8], offset: u64) -> squeue::Entry {
    let (fd, length) = (Fd(file.as_raw_fd()), data.len() as u32);
    if writes {
        opcode::Write::new(fd, data.as_ptr(), length).offset(offset).build()
    } else {
        opcode::Read::new(fd, data.as_mut_ptr(), length).offset(offset).build()
    }
}

pub fn by_ring(file: &File, writes: bool, data: &mut [u8], offset: u64) -> io::Result<usize> {
    on_ring(entry(file, writes, data, offset))
}

fn by_worker(file: &File, writes: bool, data: &mut [u8], offset: u64) -> io::Result<usize> {
    on_ring(entry(file, writes, data, offset).flags(squeue::Flags::ASYNC))
}

/// As `pread`, or if the flag is set `pwrite`.
pub type Way = fn(&File, bool, &mut [u8], u64) -> io::Result<usize>;

fn reads_see_growth(way: Way) -> Option<Paths> {
    same_as_host_on("model", |dir| {
        for name in ["first", "second"] {
            let (file, mut back) = (create(dir.join(name)), vec![0; 20_000]);
            for at in [0, 5000] {
                file.write_all_at(&pattern(at, 5000), at).unwrap();
                see!((way(&file, false, &mut back, 0).unwrap(), digest(&back)));
            }
        }
    })
}

#[test]
fn io_uring_reads_what_direct_writes_have_added() {
    went!(reads_see_growth(by_ring), (0, 4, 4, 0));
}

#[test]
fn libaio_with_an_eventfd_reads_what_direct_writes_have_added() {
    went!(reads_see_growth(signalling), (4, 4, 0, 0));
}

#[test]
fn a_ring_sees_what_another_process_adds() {
    let paths = same_as_host_on("model", |dir| {
        let ((mut told, mut tell), writer) = (io::pipe().unwrap(), create(dir.join("f")));
        let (mut heard, mut answer) = io::pipe().unwrap();
        writer.write_all_at(b"old", 0).unwrap();
        let reader = forked(|| {
            let (file, mut back) = (File::open(dir.join("f")).unwrap(), [0; 10]);
            file.read_exact_at(&mut back[..3], 0).unwrap();
            by_ring(&file, false, &mut back, 0).unwrap();
            answer.write_all(b"!").and_then(|()| told.read_exact(&mut [0])).unwrap();
            see!((by_ring(&file, false, &mut back, 0).unwrap(), back));
        });
        heard.read_exact(&mut [0]).unwrap();
        writer.write_all_at(b" new", 3).and_then(|()| tell.write_all(b"!")).unwrap();
        reader();
    });
    went!(paths, (1, 2, 2, 0));
}

#[test]
fn writes_that_fail_in_one_process_take_nothing_from_another() {
    let paths = same_as_host_on("model", |dir| {
        let (file, data, done) = (create(dir.join("f")), pattern(1, 200_000), dir.join("done"));
        let (mut started, mut tell) = io::pipe().unwrap();
        let failing = forked(|| {
            let file = create(dir.join("f"));
            by_ring(&file, true, &mut [1], TOO_FAR).unwrap_err();
            tell.write_all(b"!").unwrap();
            for way in
                [by_ring, by_worker, signalling].iter().cycle().take_while(|_| !done.exists())
            {
                way(&file, true, &mut [1], TOO_FAR).unwrap_err();
            }
        });
        started.read_exact(&mut [0]).unwrap();
        data.chunks(100).for_each(|record| (&file).write_all(record).unwrap());
        create(&done);
        failing();
        see!(digest(&whole(&file)));
    });
    went!(paths, (_, 100.., _, 1..));
}

#[test]
fn libaio_reads_what_a_child_has_written_through_its_open() {
    let paths = same_as_host_on("model", |dir| {
        for name in ["first", "second"] {
            let (file, mut back) = (create(dir.join(name)), [0; 9]);
            let mut child = Command::new("sh");
            assert!(
                child
                    .args(["-c", "printf child"])
                    .stdout(file.try_clone().unwrap())
                    .status()
                    .unwrap()
                    .success()
            );
            see!((signalling(&file, false, &mut back, 0).unwrap(), back));
        }
    });
    went!(paths, (0, 2, 2, 0));
}

#[test]
fn a_raw_asynchronous_read_sees_growth_to_any_size() {
    let paths = same_as_host_on("model", |dir| {
        let (file, mut back) = (create(dir.join("f")), vec![0; 20_000]);
        // A size just past a page's start makes that page valid in the kernel's cache.
        for end in [1, 2, 4096, 4097, 8193, 9000] {
            file.write_all_at(&[end as u8 | 1], end - 1).unwrap();
            see!((by_system_call(&file, false, &mut back, 0).unwrap(), digest(&back)));
        }
        file.write_all_at(&pattern(1, 9000), 0).unwrap();
        // SAFETY: nothing changes the file any more.
        see!(digest(&unsafe { memmap2::Mmap::map(&file) }.unwrap()));
    });
    went!(paths, (0, 7, 7.., 0));
}

#[test]
fn extending_writes_tell_the_kernel_without_calling_the_daemon() {
    const WRITES: u64 = 500;
    if let Some(dir) = child_dir() {
        let file = create(dir.join("f"));
        return (0..WRITES).for_each(|at| {
            file.write_all_at(&[1], at).unwrap();
            let cached = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
            assert_eq!(statx(&file, "", cached, StatxFlags::SIZE).unwrap().stx_size, at + 1);
        });
    }
    // On `rtl` the relay never rests, however busy the machine is.
    let place = Place::formatted("64M");
    succeed(in_child(place.run(&[]).args(this_test()), &place.path("d")));
    let report = place.report();
    assert!(
        paths(&report) == (0, WRITES, 0, 0) && count(&report, "daemon_calls") < WRITES / 4,
        "{report}"
    );
}

#[test]
fn a_write_that_fails_in_the_kernel_cuts_nothing_off_and_a_truncation_does() {
    let place = Place::formatted("16M");
    let daemon = place.serve_with(&["--backend", "model"]);
    let (client, data) =
        (Client::attach(File::open(place.path("d")).unwrap()).unwrap(), pattern(1, 9000));
    let grown = |name: usize| {
        let file = client.wrap(create(place.path(&format!("d/{name}"))));
        file.write_all_at(&data, 0).and_then(|()| file.get_ref().sync_all()).unwrap();
        file
    };
    for (name, way) in [by_ring, by_worker, by_system_call].into_iter().enumerate() {
        let file = grown(name);
        let error = way(file.get_ref(), true, &mut [1], TOO_FAR).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::FileTooLarge);
        assert!(whole(file.get_ref()) == data, "way {name}");
    }
    let file = grown(3);
    file.get_ref().set_len(0).unwrap();
    assert!(whole(file.get_ref()).is_empty());
    assert_eq!(paths(&place.stats()), (0, 4, 4, 3));

    // The first pieces of this write fit, and only they are taken back.
    let crowded = grown(4);
    let error = by_worker(crowded.get_ref(), true, &mut vec![1; 20 << 20], 9000).unwrap_err();
    assert!(error.kind() == io::ErrorKind::StorageFull && whole(crowded.get_ref()) == data);

    // This write fails before it reaches the daemon.
    let faulty = grown(5);
    let write = opcode::Write::new(Fd(faulty.get_ref().as_raw_fd()), std::ptr::dangling(), 1);
    let error = on_ring(write.build().flags(squeue::Flags::ASYNC)).unwrap_err();
    assert!(error.raw_os_error() == Some(libc::EFAULT) && whole(faulty.get_ref()) == data);

    // Linux 6.9 added this request.
    let cut = grown(6);
    match on_ring(opcode::Ftruncate::new(Fd(cut.get_ref().as_raw_fd()), 0).build()) {
        Ok(_) => assert!(whole(cut.get_ref()).is_empty()),
        Err(error) => assert_eq!(error.kind(), io::ErrorKind::InvalidInput),
    }
    drop((file, crowded, faulty, cut));
    daemon.stop();
}
