//! Opens that are shared, appended to, or changed behind the library's back.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::support::*;
use crate::{see, went};

const RECORDS: usize = 1500;

fn sorted_lines(path: &Path) -> (usize, u64) {
    let all = fs::read_to_string(path).unwrap();
    let mut lines: Vec<&str> = all.lines().collect();
    lines.sort_unstable();
    digest(lines.join("\n").as_bytes())
}

type Logger<'a> = &'a dyn Fn(&[u8]);
type Append = fn(&File, &[u8]);

/// Each logger runs in a process of its own, and all start together.
fn log_together(loggers: &[Logger]) {
    let (mut start, tell) = io::pipe().unwrap();
    let spawn = |(name, log): (usize, &Logger)| {
        forked(|| {
            start.read_exact(&mut [0]).unwrap();
            (0..RECORDS).for_each(|index| log(format!("{name} {index}\n").as_bytes()));
        })
    };
    let waits: Vec<_> = loggers.iter().enumerate().map(spawn).collect();
    (&tell).write_all(&vec![0; loggers.len()]).unwrap();
    waits.into_iter().for_each(|wait| wait());
}

fn seek_and_write(mut file: &File, record: &[u8]) {
    file.seek(SeekFrom::End(0)).and_then(|_| file.write_all(record)).unwrap();
}

/// `rustix` makes raw system calls, which the library never sees.
fn seek_and_write_unseen(file: &File, record: &[u8]) {
    rustix::fs::seek(file, rustix::fs::SeekFrom::End(0)).unwrap();
    assert_eq!(rustix::io::write(file, record), Ok(record.len()));
}

#[test]
fn processes_that_seek_to_the_end_of_a_shared_open_lose_no_record() {
    let write = |mut file: &File, record: &[u8]| file.write_all(record).unwrap();
    let pairs: [[Append; 2]; 4] = [
        [seek_and_write, seek_and_write],
        [write, seek_and_write],
        [seek_and_write, seek_and_write_unseen],
        [write, seek_and_write_unseen],
    ];
    let paths = same_as_host_on("model", |dir| {
        for (round, [one, other]) in pairs.repeat(2).into_iter().enumerate() {
            let path = dir.join(round.to_string());
            let file = create(&path);
            (&file).write_all(b"header\n").unwrap();
            log_together(&[&|record| one(&file, record), &|record| other(&file, record)]);
            see!(sorted_lines(&path));
        }
    });
    went!(paths, (8.., 8.., _, _));
}

#[test]
fn processes_that_follow_one_another_on_a_shared_open_stay_direct() {
    let paths = same_as_host_on("model", |dir| {
        for appends in [false, true] {
            let path = dir.join(appends.to_string());
            let file =
                File::options().create(true).write(true).append(appends).open(&path).unwrap();
            for _ in 0..10 {
                seek_and_write(&file, b"parent\n");
                in_fork(|| seek_and_write(&file, b"child\n"));
            }
            see!(fs::read_to_string(path).unwrap());
        }
    });
    went!(paths, (2, 40, 0, 0));
}

#[test]
fn appenders_that_come_and_go_at_once_make_each_record_once() {
    let paths = same_as_host_on("model", |dir| {
        let open =
            |name: &str| File::options().create(true).append(true).open(dir.join(name)).unwrap();
        let reopen = |record: &[u8]| open("reopened").write_all(record).unwrap();
        log_together(&[&reopen, &reopen, &reopen]);

        let shared = open("shared");
        let append = |record: &[u8]| (&shared).write_all(record).unwrap();
        let unseen =
            |record: &[u8]| assert_eq!(rustix::io::write(&shared, record), Ok(record.len()));
        log_together(&[&append, &append, &unseen]);

        // Each new open ends the steady appender's turn, often in the midst of a write.
        let steady = std::cell::OnceCell::new();
        let keep = |record: &[u8]| {
            steady.get_or_init(|| open("mixed")).write_all(&record.repeat(40)).unwrap()
        };
        log_together(&[&keep, &|record| open("mixed").write_all(record).unwrap()]);

        for name in ["reopened", "shared", "mixed"] {
            let file = create(dir.join(name));
            let size = file.metadata().unwrap().len();
            see!(sorted_lines(&dir.join(name)));
            file.write_all_at(b"x", size + 5000).unwrap();
            see!(digest(&fs::read(dir.join(name)).unwrap()[size as usize..]));
        }
    });
    went!(paths, (_, 4.., _, 1500..));
}

#[test]
fn an_appender_goes_direct_whenever_it_is_the_only_writer() {
    let paths = same_as_host(|dir| {
        let mut log = File::options().create(true).append(true).open(dir.join("f")).unwrap();
        log.write_all(b"one ").unwrap();
        log.write_all_at(b"two ", 0).unwrap();
        see!(log.stream_position().unwrap());
        let other = create(dir.join("f"));
        other.write_all_at(b"far ", 10).unwrap();
        log.write_all(b"kernel ").unwrap();
        drop(other);
        // The kernel reports the last close in the background, but before this open.
        let reader = File::open(dir.join("f")).unwrap();
        log.write_all(&pattern(1, 300_000)).unwrap();
        see!((log.stream_position().unwrap(), digest(&whole(&reader))));
    });
    went!(paths, (1, 4, 0, 1));
}

#[test]
fn flags_that_glibc_or_a_system_call_sets_are_obeyed() {
    let paths = same_as_host(|dir| {
        for way in 0..3 {
            let mut file = create(dir.join(way.to_string()));
            file.write_all(b"header;record;").and_then(|()| file.rewind()).unwrap();
            let (copy, fd) = (file.try_clone().unwrap().into_raw_fd(), file.as_raw_fd());
            // SAFETY: the stream, which is never used, gets a descriptor of its own.
            unsafe {
                match way {
                    0 => assert!(!libc::fdopen(copy, c"a".as_ptr()).is_null()),
                    1 => assert!(!libc::fdopen(copy, c"a+".as_ptr()).is_null()),
                    _ => assert_eq!(
                        libc::syscall(libc::SYS_fcntl, fd, libc::F_SETFL, libc::O_APPEND),
                        0
                    ),
                }
            }
            file.rewind().and_then(|()| file.write_all(b"appended;")).unwrap();
            // SAFETY: it only sets the file's flags.
            in_fork(|| assert_eq!(unsafe { libc::fcntl(fd, libc::F_SETFL, 0) }, 0));
            file.write_all_at(b"HEADER", 0).unwrap();
            see!(text(&whole(&file)));
        }
    });
    went!(paths, (3, 9, 0, 0));
}

#[test]
fn a_limit_that_glibc_sets_by_an_inner_call_is_obeyed() {
    unsafe extern "C" {
        fn ulimit(command: libc::c_int, ...) -> libc::c_long;
        fn vlimit(resource: libc::c_int, value: libc::c_int) -> libc::c_int;
    }
    const SET_FILE_SIZE: libc::c_int = 2;
    let paths = same_as_host(|dir| {
        for is_vlimit in [false, true] {
            in_fork(|| {
                let file = create(dir.join(is_vlimit.to_string()));
                file.write_all_at(b"direct", 0).unwrap();
                // SAFETY: these change only this child's limit and its handling of a signal.
                unsafe {
                    libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
                    let set = if is_vlimit {
                        vlimit(SET_FILE_SIZE, 512).into()
                    } else {
                        ulimit(SET_FILE_SIZE, 1_i64)
                    };
                    assert!(set >= 0);
                }
                see!(file.write_at(&[1; 1000], 0).unwrap());
            });
        }
    });
    went!(paths, (0, 2, 0, 2));
}

#[test]
fn a_number_that_was_closed_unseen_goes_direct_on_its_next_file() {
    let paths = same_as_host(|dir| {
        let source = create(dir.join("duplicated"));
        let path = std::ffi::CString::new(dir.join("f").to_str().unwrap()).unwrap();
        for way in 0..4 {
            let elsewhere = tempfile::tempfile().unwrap();
            elsewhere.write_all_at(b"elsewhere", 0).unwrap();
            let (number, flags) = (elsewhere.into_raw_fd(), libc::O_RDWR | libc::O_CREAT);
            // SAFETY: the number is given up, and the new descriptor has one owner.
            let file = unsafe {
                rustix::io::close(number);
                File::from_raw_fd(match way {
                    0 => libc::open(path.as_ptr(), flags, 0o600),
                    1 => libc::openat(libc::AT_FDCWD, path.as_ptr(), flags, 0o600),
                    2 => {
                        libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags, 0o600)
                            as _
                    }
                    _ => libc::dup(source.as_raw_fd()),
                })
            };
            file.write_all_at(b"here", 0).unwrap();
            see!((file.as_raw_fd() == number, whole(&file)));
        }
    });
    went!(paths, (4, 4, 0, 0));
}
