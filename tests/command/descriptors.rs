//! Descriptor numbers that change their meaning, and processes at their limits.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::{AsRawFd, IntoRawFd};
use std::os::unix::fs::FileExt;
use std::sync::Barrier;
use std::thread;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::support::*;
use crate::{see, went};

/// Runs `work` with a lower limit.
fn limited<T>(resource: Resource, limit: u64, work: impl FnOnce() -> T) -> T {
    let before = getrlimit(resource);
    setrlimit(resource, Rlimit { current: Some(limit), ..before }).unwrap();
    let result = work();
    setrlimit(resource, before).unwrap();
    result
}

#[test]
fn a_number_that_libc_has_closed_goes_direct_when_it_is_reused() {
    let paths = same_as_host_on("model", |dir| {
        std::env::set_current_dir(dir).unwrap();
        let free = File::open("/").unwrap().as_raw_fd();
        // SAFETY: the descriptor is this test's own, and the buffer a local.
        let touch = || unsafe { libc::read(free, [0_u8].as_mut_ptr().cast(), 1) };
        for way in 0..4 {
            // SAFETY: each stream is closed once.
            let reused = unsafe {
                match way {
                    0 => _ = touch(),
                    1 => {
                        _ = (libc::popen(c"echo".as_ptr(), c"r".as_ptr()), touch())
                            .0
                            .as_mut()
                            .map(|it| libc::pclose(it))
                    }
                    2 => _ = libc::closedir((libc::opendir(c"/".as_ptr()), touch()).0),
                    _ => {}
                }
                if way < 3 {
                    create("f").into_raw_fd()
                } else {
                    let stream = (libc::fopen(c"/dev/zero".as_ptr(), c"r".as_ptr()), touch()).0;
                    libc::fileno(libc::freopen(c"f".as_ptr(), c"r+".as_ptr(), stream))
                }
            };
            // SAFETY: as above.
            see!(unsafe {
                (
                    reused == free,
                    libc::pwrite(reused, c"x".as_ptr().cast(), 1, way),
                    libc::close(reused),
                )
            });
        }
    });
    went!(paths, (0, 4, 0, 0));
}

#[test]
fn a_thread_with_descriptors_of_its_own_and_the_others_each_reach_their_file() {
    let paths = same_as_host_on("model", |dir| {
        let (mut file, turn) = (create(dir.join("f")), Barrier::new(2));
        file.write_all(b"main ").unwrap();
        let number = file.as_raw_fd();
        thread::scope(|threads| {
            threads.spawn(|| {
                // SAFETY: it closes only this thread's copy.
                see!(unsafe { [libc::unshare(libc::CLONE_FILES), libc::close(number)] });
                let mut other = create(dir.join("other"));
                see!((other.as_raw_fd() == number, other.write(b"thread").unwrap()));
                turn.wait();
                turn.wait();
            });
            turn.wait();
            file.read_exact_at(&mut [0], 0).unwrap();
            // SAFETY: the offsets are locals.
            see!(unsafe { libc::copy_file_range(number, &mut 0, number, &mut 5, 5, 0) });
            file.write_all(b"again").unwrap();
            turn.wait();
        });
        see!(["f", "other"].map(|name| fs::read_to_string(dir.join(name)).unwrap()));
    });
    went!(paths, (0, 1, 2.., 3));
}

#[test]
fn a_process_that_was_out_of_descriptors_or_memory_goes_direct_afterwards() {
    let paths = same_as_host_on("model", |dir| {
        // The library needs two descriptors for a moment.
        let next = File::open("/").unwrap().as_raw_fd() as u64 + 1;
        for (resource, limit) in
            [(Resource::As, 4096), (Resource::Nofile, next), (Resource::Nofile, next + 1)]
        {
            in_fork(|| {
                let mut file = create(dir.join("f"));
                let written = limited(resource, limit, || file.write(b"at the limit"));
                see!((written.unwrap(), create(dir.join("f")).write(b"after").unwrap()));
            });
        }
    });
    went!(paths, (0, 3, 0, 3));
}
