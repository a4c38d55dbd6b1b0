//! Calls that must not be disturbed by what another thread or process does to the file meanwhile.

use std::cell::OnceCell;
use std::fs::{self, File};
use std::io::{self, IoSlice, Read, Seek, SeekFrom, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Barrier;
use std::thread;

use moneta_userlib::Client;
use rustix::io::{ReadWriteFlags, pwritev2};

use crate::libaio::from_bad_buffer;
use crate::support::*;
use crate::{see, went};

const ROUNDS: u64 = 1000;
const RECORD: &[u8] = b"ten bytes\n";

/// Each round extends a file directly and then calls `next` with the size. Another process keeps using
/// the file through the kernel, which then discards replies with the size, or applies old ones late.
fn beside_a_bystander(next: impl Fn(&File, &Path, u64)) {
    let paths = same_as_host_on("model", |dir| {
        let (path, done) = (dir.join("f"), dir.join("done"));
        let (mut started, mut tell) = io::pipe().unwrap();
        let bystander = forked(|| {
            let file = create(&path);
            rustix::io::pwrite(&file, b"x", 0).unwrap();
            tell.write_all(b"!").unwrap();
            while !done.exists() {
                for _ in 0..20 {
                    fs::metadata(&path).unwrap();
                    rustix::io::pwrite(&file, b"x", 0).unwrap();
                    rustix::fs::fchmod(&file, rustix::fs::Mode::RWXU).unwrap();
                }
            }
        });
        started.read_exact(&mut [0]).unwrap();
        let file = create(&path);
        for _ in 0..ROUNDS {
            let end = file.metadata().unwrap().len();
            file.write_all_at(RECORD, end).unwrap();
            next(&file, &path, end + RECORD.len() as u64);
        }
        create(&done);
        bystander();
        see!(digest(&whole(&file)));
    });
    went!(paths, (_, ROUNDS, _, 1..));
}

#[test]
fn a_request_that_appends_starts_after_direct_writes() {
    beside_a_bystander(|file, _, _| {
        let data = [libc::iovec { iov_base: RECORD.as_ptr().cast_mut().cast(), iov_len: 3 }];
        let fd = file.as_raw_fd();
        // SAFETY: the buffer is only read.
        assert_eq!(unsafe { libc::pwritev2(fd, data.as_ptr(), 1, 0, libc::RWF_APPEND) }, 3);
    });
}

#[test]
fn an_open_that_the_library_never_sees_is_told_of_growth() {
    let unseen = OnceCell::new();
    beside_a_bystander(|_, path, _| match unseen.get() {
        None => unseen.set(create(path)).unwrap(),
        Some(file) => {
            assert_eq!(pwritev2(file, &[IoSlice::new(b"raw")], 0, ReadWriteFlags::APPEND), Ok(3))
        }
    });
}

#[test]
fn a_seek_on_another_open_finds_the_end() {
    let other = OnceCell::new();
    beside_a_bystander(|_, path, size| {
        assert_eq!(other.get_or_init(|| create(path)).seek(SeekFrom::End(0)).unwrap(), size);
    });
}

#[test]
fn a_write_that_fails_unseen_cuts_no_direct_write_off() {
    beside_a_bystander(|file, _, size| assert!(from_bad_buffer(file, size).is_err()));
}

#[test]
fn a_write_that_fails_cuts_no_append_off() {
    let place = Place::formatted("16M");
    let (daemon, path) = (place.serve_with(&["--backend", "model"]), place.path("d/f"));
    let file = create(&path);
    let file = Client::attach(&file).unwrap().wrap(file);
    file.write_all_at(RECORD, 0).unwrap();
    rustix::fs::fcntl_setfl(file.get_ref(), rustix::fs::OFlags::APPEND).unwrap();
    file.get_ref().write_all(b"more").unwrap();
    assert!(from_bad_buffer(file.get_ref(), 0).is_err());
    assert_eq!(fs::read(path).unwrap(), b"ten bytes\nmore");
    assert_eq!(paths(&place.stats()).1, 1);
    drop(file);
    daemon.stop();
}

#[test]
fn an_append_on_a_new_open_leaves_its_offset_at_the_end() {
    beside_a_bystander(|_, path, size| {
        let mut file = File::options().append(true).open(path).unwrap();
        file.write_all(b"more").unwrap();
        assert_eq!(file.stream_position().unwrap(), size + 4);
    });
}

/// Two threads keep seeking to the end of one descriptor and writing.
fn log_from_threads(prepare: impl FnOnce()) -> Option<Paths> {
    same_as_host_on("model", |dir| {
        prepare();
        let (file, start) = (create(dir.join("f")), Barrier::new(2));
        let log = || {
            start.wait();
            for _ in 0..3 * ROUNDS {
                (&file).seek(SeekFrom::End(0)).and_then(|_| (&file).write_all(RECORD)).unwrap();
            }
        };
        thread::scope(|threads| drop([(); 2].map(|()| threads.spawn(log))));
        see!(digest(&whole(&file)));
    })
}

#[test]
fn threads_that_seek_to_the_end_and_write_lose_nothing() {
    went!(log_from_threads(|| ()), (1, 6000, 0, 0));
}

#[test]
fn threads_whose_writes_go_through_the_kernel_lose_nothing_either() {
    let limit = libc::rlimit { rlim_cur: 1 << 30, rlim_max: 1 << 30 };
    let paths = log_from_threads(|| {
        // SAFETY: the limit outlasts the call.
        assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_FSIZE, &raw const limit) }, 0);
    });
    went!(paths, (1, 0, 0, 6000));
}

#[test]
fn a_write_that_another_has_read_and_cut_off_stays_away() {
    if let Some(dir) = child_dir() {
        let (path, mut back) = (dir.join("f"), [0; RECORD.len()]);
        let file = create(&path);
        for _ in 0..5 {
            let writer = forked(|| create(&path).write_all_at(RECORD, 0).unwrap());
            eventually("the record is there", || rustix::io::pread(&file, &mut back, 0) != Ok(0));
            file.set_len(0).unwrap();
            writer();
            assert_eq!(fs::metadata(&path).unwrap().len(), 0);
        }
        return;
    }
    // The write ends by telling the kernel of the growth, which is held up.
    let line = "strace -f -o /dev/null -e trace=lseek -e inject=lseek:delay_exit=50000";
    let place = Place::formatted("16M");
    let mut run = place.run_on("model", &line.split(' ').collect::<Vec<_>>());
    succeed(in_child(run.args(this_test()), &place.path("d")));
    assert!(matches!(paths(&place.report()), (0, 5.., _, 0)), "{}", place.report());
}
