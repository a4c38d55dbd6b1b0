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

use crate::support::*;
use crate::{see, went};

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

#[test]
fn every_name_of_a_function_is_served() {
    use std::ffi::{c_char, c_int, c_void};
    unsafe extern "C" {
        fn __open_2(path: *const c_char, flags: c_int) -> c_int;
        fn __openat_2(dir: c_int, path: *const c_char, flags: c_int) -> c_int;
        fn __read_chk(fd: c_int, to: *mut c_void, count: usize, room: usize) -> isize;
        fn __pread_chk(fd: c_int, to: *mut c_void, count: usize, at: i64, room: usize) -> isize;
        fn __pread64_chk(fd: c_int, to: *mut c_void, count: usize, at: i64, room: usize) -> isize;
        fn fcntl64(fd: c_int, command: c_int, ...) -> c_int;
    }
    let paths = same_as_host(|dir| {
        std::env::set_current_dir(dir).unwrap();
        fs::write("f", "0123456789").unwrap();
        let (name, flags, mut buffer) = (c"f".as_ptr(), libc::O_RDWR, [0u8; 4]);
        // SAFETY: the buffer has the room that each call is told of.
        unsafe {
            for fd in [
                libc::open(name, flags),
                libc::open64(name, flags),
                libc::openat(libc::AT_FDCWD, name, flags),
                __open_2(name, flags),
                __openat_2(libc::AT_FDCWD, name, flags),
            ] {
                let (to, mut about) = (buffer.as_mut_ptr().cast(), std::mem::zeroed());
                see!([
                    __read_chk(fd, to, 1, 4),
                    __pread_chk(fd, to, 3, 4, 4),
                    __pread64_chk(fd, to, 2, 8, 4)
                ]);
                let copy = fcntl64(fd, libc::F_DUPFD, 100);
                see!((copy, libc::pwrite64(copy, to, 4, 20 + i64::from(copy)), buffer));
                libc::statx(libc::AT_FDCWD, name, 0, libc::STATX_SIZE, &raw mut about);
                see!((about.stx_size, libc::lseek64(copy, 0, libc::SEEK_CUR)));
            }
        }
    });
    went!(paths, (15, 6, 0, 0));
}

#[test]
fn stdio_and_direct_calls_see_each_others_bytes() {
    let paths = same_as_host(|dir| {
        std::env::set_current_dir(dir).unwrap();
        let mut buffer = [0u8; 16];
        // SAFETY: the stream is open throughout, and the buffer is as long as any count.
        unsafe {
            let (stream, to) =
                (libc::fopen(c"f".as_ptr(), c"w+".as_ptr()), buffer.as_mut_ptr().cast());
            let fd = libc::fileno(stream);
            libc::write(fd, c"call ".as_ptr().cast(), 5);
            libc::fwrite(c"stdio".as_ptr().cast(), 1, 5, stream);
            libc::fflush(stream);
            see!((libc::pread(fd, to, 16, 0), text(&buffer)));
            libc::pwrite(fd, c"CALL".as_ptr().cast(), 4, 9);
            libc::rewind(stream);
            see!((libc::fread(to, 1, 16, stream), text(&buffer)));

            libc::fclose(stream);
            let mut next = create("next");
            next.write_all(b"next").unwrap();
            see!((
                next.as_raw_fd() == fd,
                ["f", "next"].map(|name| fs::read_to_string(name).unwrap())
            ));
        }
    });
    went!(paths, (4, 4, 0, 0));
}

#[test]
fn the_library_keeps_no_descriptor_for_a_program_to_hit() {
    let paths = same_as_host(|dir| {
        let open_now = || fs::read_dir("/proc/self/fd").unwrap().count();
        let before = open_now();
        for way in 0..3 {
            let file = create(dir.join(way.to_string()));
            file.write_all_at(b"before", 0).unwrap();
            see!((file.as_raw_fd(), open_now() - before));
            let next = file.as_raw_fd() + 1;
            unsafe extern "C" {
                fn closefrom(first: libc::c_int);
            }
            // SAFETY: nothing in this process owns those descriptors.
            unsafe {
                if way == 0 {
                    (next..next + 20).for_each(|fd| _ = libc::dup2(2, fd));
                }
                if way == 1 { closefrom(next) } else { _ = libc::close_range(next as u32, !0, 0) }
            }
            file.write_all_at(b" after", 6).unwrap();
            see!((text(&whole(&file)), File::open(dir).unwrap().as_raw_fd()));
        }
    });
    went!(paths, (3, 6, 0, 0));
}

#[test]
fn limits_and_hints_work_as_usual() {
    use rustix::process::{Resource, getrlimit};
    let paths = same_as_host(|dir| {
        let (file, mut waiting) = (create(dir.join("f")), 0);
        let fd = file.as_raw_fd();
        file.write_all_at(&[1; 5000], 0).unwrap();
        // SAFETY: the pointers are to locals.
        unsafe {
            see!((libc::ioctl(fd, libc::FIONREAD, &raw mut waiting), waiting));
            see!((
                libc::posix_fadvise(fd, 0, 0, libc::POSIX_FADV_WILLNEED),
                libc::readahead(fd, 0, 9)
            ));
            see!(digest(&whole(&file)));

            libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
            let rlim_max = getrlimit(Resource::Fsize).maximum.unwrap_or(libc::RLIM_INFINITY);
            libc::setrlimit(libc::RLIMIT_FSIZE, &libc::rlimit { rlim_cur: 6000, rlim_max });
        }
        see!([5990, 6000].map(|at| file.write_at(&[2; 100], at).map_err(|error| error.kind())));
    });
    went!(paths, (1, 1, 0, 1));
}

#[test]
fn a_thread_that_only_reads_can_be_cancelled() {
    use std::ffi::{c_int, c_void};
    type Start = extern "C-unwind" fn(usize) -> usize;
    unsafe extern "C-unwind" {
        fn pthread_create(
            thread: *mut libc::pthread_t,
            _: usize,
            start: Start,
            argument: usize,
        ) -> c_int;
        fn pread(fd: c_int, to: *mut c_void, count: usize, at: i64) -> isize;
    }
    static HAS_READ: AtomicBool = AtomicBool::new(false);
    extern "C-unwind" fn read_for_ever(fd: usize) -> usize {
        loop {
            // SAFETY: the buffer is a local, and this frame has nothing to drop.
            unsafe { pread(fd as c_int, [0u8].as_mut_ptr().cast(), 1, 0) };
            HAS_READ.store(true, Relaxed);
        }
    }
    let paths = same_as_host(|dir| {
        let (file, mut thread, mut ended) = (create(dir.join("f")), 0, std::ptr::null_mut());
        file.write_all_at(b"x", 0).unwrap();
        // SAFETY: the pointers are to locals.
        unsafe {
            pthread_create(&raw mut thread, 0, read_for_ever, file.as_raw_fd() as usize);
            eventually("it is reading", || HAS_READ.load(Relaxed));
            see!((libc::pthread_cancel(thread), libc::pthread_join(thread, &raw mut ended), ended));
        }
        file.set_len(3).unwrap();
        see!(whole(&file));
    });
    went!(paths, (2.., 1, 0, 0));
}
