//! Programs get the same results under the library as on the host's file system. Each test ends by
//! saying how many calls went direct, then how many through the kernel: reads, then writes.

use std::fs::{self, File};
use std::io::{self, IoSlice, IoSliceMut, Read, Seek, SeekFrom, Write};
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd};
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use rustix::fs::OFlags;

use crate::see;
use crate::support::*;

macro_rules! went {
    ($paths:expr, $expected:pat) => {
        let paths = $paths;
        assert!(matches!(paths, None | Some($expected)), "{paths:?}");
    };
}

fn result(returned: isize) -> Result<isize, i32> {
    if returned < 0 {
        Err(io::Error::last_os_error().raw_os_error().unwrap())
    } else {
        Ok(returned)
    }
}

fn whole(file: &File) -> Vec<u8> {
    let mut data = vec![0; 1 << 20];
    let length = file.read_at(&mut data, 0).unwrap();
    data[..length].to_vec()
}

/// Runs `work` in a forked child, and waits for it.
fn in_fork(work: impl FnOnce()) {
    // SAFETY: the child makes only the calls that `work` does, and leaves without unwinding.
    unsafe {
        let (child, mut status) = (libc::fork(), -1);
        if child == 0 {
            work();
            libc::_exit(0);
        }
        libc::waitpid(child, &raw mut status, 0);
        assert_eq!(status, 0);
    }
}

#[test]
fn every_form_of_read_and_write_is_direct() {
    let paths = same_as_host(|dir| {
        let (mut file, data) = (create(dir.join("f")), pattern(1, 300_000));
        let parts = [IoSlice::new(&data[..7]), IoSlice::new(b""), IoSlice::new(&data[7..20_000])];
        let (fd, list) = (file.as_raw_fd(), parts.as_ptr().cast());
        see!([
            file.write(&data).unwrap(),
            file.write_vectored(&parts).unwrap(),
            file.write_at(b"at", 3).unwrap()
        ]);
        // SAFETY: `IoSlice` is laid out as `iovec`.
        see!(unsafe {
            [libc::pwritev(fd, list, 3, 8191), libc::pwritev2(fd, list, 3, -1, 0)].map(result)
        });

        file.seek(SeekFrom::Start(5)).unwrap();
        let (mut small, mut large) = ([0; 9], vec![0; 50_000]);
        see!((file.read(&mut large).unwrap(), digest(&large)));
        for form in 0..3 {
            let mut parts = [IoSliceMut::new(&mut small), IoSliceMut::new(&mut large)];
            let list = parts.as_mut_ptr().cast();
            // SAFETY: `IoSliceMut` is laid out as `iovec`.
            see!(result(unsafe {
                match form {
                    0 => libc::readv(fd, list, 2),
                    1 => libc::preadv(fd, list, 2, 320_000),
                    _ => libc::preadv2(fd, list, 2, -1, 0),
                }
            }));
            see!((small, digest(&large), file.stream_position().unwrap()));
        }
        see!(digest(&whole(&file)));
    });
    went!(paths, (5, 5, 0, 0));
}

#[test]
fn bad_arguments_get_the_kernels_errors_and_success_keeps_errno() {
    let paths = same_as_host(|dir| {
        fs::write(dir.join("f"), "0123456789").unwrap();
        let (mut reader, writer) = (
            File::open(dir.join("f")).unwrap(),
            File::options().write(true).open(dir.join("f")).unwrap(),
        );
        let (mut buffer, [r, w]) = ([0u8; 64], [&reader, &writer].map(AsRawFd::as_raw_fd));
        let at = buffer.as_mut_ptr().cast();
        // SAFETY: the buffer is as long as any count, and the kernel checks the null one.
        unsafe {
            see!([
                result(libc::pread(r, at, 4, -1)),
                result(libc::read(w, at, 4)),
                result(libc::write(r, at, 4)),
                result(libc::read(999, at, 4))
            ]);
            see!([
                result(libc::pread(r, at, 4, i64::MAX)),
                result(libc::read(r, std::ptr::null_mut(), 4)),
                result(libc::readv(r, at.cast(), -1))
            ]);
            *libc::__errno_location() = 77;
            see!([
                libc::pread(r, at, 4, 100),
                libc::pread(r, at, 0, 0),
                libc::pwrite(w, at, 0, 100),
                libc::read(r, at, 64),
                libc::read(r, at, 64)
            ]);
            see!(*libc::__errno_location());
        }
        see!((reader.stream_position().unwrap(), writer.metadata().unwrap().len()));
    });
    went!(paths, (1, 1, _, 0));
}

#[test]
fn an_offset_is_shared_across_dup_fork_and_exec() {
    let paths = same_as_host(|dir| {
        let mut file = create(dir.join("f"));
        for _ in 0..2 {
            file.write_all(b"parent ").unwrap();
            file.try_clone().unwrap().write_all(b"dup ").unwrap();
            in_fork(|| (&file).write_all(b"child ").unwrap());
            assert!(
                Command::new("sh")
                    .args(["-c", "printf 'program '"])
                    .stdout(file.try_clone().unwrap())
                    .status()
                    .unwrap()
                    .success()
            );
        }
        see!(text(&whole(&file)));
    });
    went!(paths, (1, 8, 0, 0));
}

#[test]
fn threads_share_a_channel_and_a_fork_among_them_does_not_hang() {
    let paths = same_as_host(|dir| {
        let (file, forked) = (create(dir.join("f")), AtomicBool::new(false));
        thread::scope(|threads| {
            for index in 0..6 {
                let (file, forked) = (&file, &forked);
                threads.spawn(move || {
                    let (data, mut back) = (pattern(index, 9000), vec![0; 9000]);
                    while {
                        file.write_all_at(&data, 9000 * index).unwrap();
                        file.read_exact_at(&mut back, 9000 * index).unwrap();
                        assert!(back == data);
                        !forked.load(Relaxed)
                    } {}
                });
            }
            (0..4).for_each(|index| {
                in_fork(|| file.write_all_at(b"child", 54_000 + 5 * index).unwrap())
            });
            forked.store(true, Relaxed);
        });
        see!(digest(&whole(&file)));
    });
    went!(paths, (7.., 10.., _, _));
}

#[test]
fn a_descriptor_closed_behind_the_librarys_back_never_reaches_its_old_file() {
    let paths = same_as_host(|dir| {
        let fd = create(dir.join("old")).into_raw_fd();
        // SAFETY: the descriptors are this test's own.
        unsafe {
            libc::write(fd, c"old".as_ptr().cast(), 3);
            libc::syscall(libc::SYS_close, fd);
            let new = create(dir.join("new")).into_raw_fd();
            libc::write(new, c"new".as_ptr().cast(), 3);

            let (mut reader, writer) = io::pipe().unwrap();
            libc::syscall(libc::SYS_dup3, writer.as_raw_fd(), new, 0);
            File::from_raw_fd(new).write_all(b"piped").unwrap();
            drop(writer);
            see!((new == fd, io::read_to_string(&mut reader).unwrap()));
        }
        see!(["old", "new"].map(|name| fs::read_to_string(dir.join(name)).unwrap()));
    });
    went!(paths, (2.., 2, 0, 0));
}

#[test]
fn calls_that_the_library_misses_see_the_same_bytes_and_size() {
    let paths = same_as_host(|dir| {
        let (mut file, mut buffer) = (create(dir.join("f")), [0; 20]);
        file.write_all(b"direct ").unwrap();
        see!(
            [0, -1, 5, i64::MIN]
                .map(|by| file.seek(SeekFrom::End(by)).map_err(|error| error.kind()))
        );
        see!((fs::metadata(dir.join("f")).unwrap().len(), file.seek(SeekFrom::End(0)).unwrap()));
        rustix::io::write(&file, b"kernel").unwrap();
        see!(text(&whole(&file)));
        file.write_all_at(b"D", 0).unwrap();
        see!((rustix::io::pread(&file, &mut buffer, 0), text(&buffer)));
        fs::copy(dir.join("f"), dir.join("copy")).unwrap();
        see!(fs::read_to_string(dir.join("copy")).unwrap());
    });
    went!(paths, (2.., 2, 1.., 1..));
}

#[test]
fn a_reader_follows_a_file_that_another_process_grows_and_cuts() {
    let paths = same_as_host(|dir| {
        let reader = create(dir.join("f"));
        let writer = create(dir.join("f"));
        for length in [10, 5000, 3] {
            see!(digest(&whole(&reader)));
            in_fork(|| {
                writer.write_all_at(&pattern(length, length as usize), 0).unwrap();
                writer.set_len(length).unwrap();
            });
        }
        writer.write_all_at(b"more", 3).unwrap();
        see!(digest(&whole(&reader)));
    });
    went!(paths, (3, 4, 0, 0));
}

#[test]
fn appends_land_at_the_end_that_direct_writes_have_made() {
    let paths = same_as_host(|dir| {
        let (mut file, mut appender) =
            (create(dir.join("f")), File::options().append(true).open(dir.join("f")).unwrap());
        file.write_all(b"direct ").unwrap();
        appender.write_all(b"appended ").unwrap();
        // SAFETY: it only sets the file's flags.
        unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETFL, OFlags::APPEND.bits()) };
        file.write_all(b"too").unwrap();
        see!((text(&whole(&file)), file.stream_position().unwrap()));
    });
    went!(paths, (1, 1, 0, 2));
}

#[test]
fn calls_that_use_the_kernels_idea_of_the_size_see_direct_growth() {
    let paths = same_as_host(|dir| {
        let (_reader, pipe) = io::pipe().unwrap();
        for (call, name) in ["copy", "send", "splice", "flag", "append"].into_iter().enumerate() {
            let file = create(dir.join(name));
            let mut appender = File::options().append(true).open(dir.join(name)).unwrap();
            appender.write_all(b"start").unwrap();
            file.write_all_at(b"grown", 5).unwrap();
            let [from, to, pipe] = [file.as_raw_fd(), file.as_raw_fd(), pipe.as_raw_fd()];
            let (mut source, mut target, tail) = (5, 20, [IoSlice::new(b"end")]);
            // SAFETY: the pointers are to locals, and `IoSlice` is laid out as `iovec`.
            see!(unsafe {
                match call {
                    0 => libc::copy_file_range(from, &raw mut source, to, &raw mut target, 5, 0),
                    1 => libc::sendfile(pipe, from, &raw mut source, 50),
                    2 => libc::splice(from, &raw mut source, pipe, std::ptr::null_mut(), 50, 0),
                    3 => libc::pwritev2(to, tail.as_ptr().cast(), 1, 0, libc::RWF_APPEND),
                    _ => appender.write(b"end").and_then(|_| appender.stream_position()).unwrap()
                        as isize,
                }
            });
            see!(whole(&file));
        }
    });
    went!(paths, (2.., 5, 3.., 8));
}

#[test]
fn a_shared_mapping_and_writes_see_each_other() {
    let paths = same_as_host(|dir| {
        let file = create(dir.join("f"));
        file.write_all_at(&[1; 10_000], 0).unwrap();
        // SAFETY: nothing cuts the file short, and the bytes are only ever copied.
        let mut mapping =
            unsafe { memmap2::MmapOptions::new().len(10_000).map_mut(&file) }.unwrap();
        see!(mapping[9999]);
        mapping[5] = 2;
        file.write_all_at(&[3], 6).unwrap();
        see!((&whole(&file)[4..8], std::hint::black_box(&mapping)[6]));
    });
    went!(paths, (0, 1, 1.., 1..));
}

#[test]
fn a_signal_handler_can_write_while_its_thread_is_in_the_library() {
    use std::sync::atomic::{AtomicI32, AtomicUsize};
    static LOG: AtomicI32 = AtomicI32::new(0);
    static HANDLED: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn handler(_: libc::c_int) {
        // SAFETY: `write` is safe in a handler.
        unsafe { libc::write(LOG.load(Relaxed), c"!".as_ptr().cast(), 1) };
        HANDLED.fetch_add(1, Relaxed);
    }
    let paths = same_as_host(|dir| {
        let (file, log) = (create(dir.join("f")), create(dir.join("log")));
        LOG.store(log.as_raw_fd(), Relaxed);
        // SAFETY: the handler is sound, and this thread outlives the one that signals it.
        let this = unsafe {
            libc::signal(libc::SIGUSR1, handler as extern "C" fn(libc::c_int) as usize);
            libc::pthread_self()
        };
        thread::spawn(move || {
            for sent in 1..=20 {
                // SAFETY: as above.
                unsafe { libc::pthread_kill(this, libc::SIGUSR1) };
                eventually("the signal is handled", || HANDLED.load(Relaxed) == sent);
            }
        });
        while {
            file.write_all_at(&[7; 9000], 0).unwrap();
            HANDLED.load(Relaxed) < 20
        } {}
        see!((text(&whole(&log)), digest(&whole(&file))));
    });
    went!(paths, (2, 1.., 0, _));
}
