//! Several processes on one file, on the array and on the host's file system.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::process::Command;

use rustix::fs::{FlockOperation, flock};

use crate::support::*;
use crate::{see, went};

const WRITERS: u8 = 4;
const RECORDS: usize = 100;

/// Writers add records of their own letter and length, all at once.
fn write_together(mut open: impl FnMut(u8) -> File) {
    let writer = |writer: u8| {
        let mut file = open(writer);
        let record = [vec![b'a' + writer; 100 + 1500 * usize::from(writer)], vec![b'\n']].concat();
        forked(move || (0..RECORDS).for_each(|_| file.write_all(&record).unwrap()))
    };
    (0..WRITERS).map(writer).collect::<Vec<_>>().into_iter().for_each(|wait| wait());
}

/// The same, whatever order the records came in.
fn records(path: impl AsRef<std::path::Path>) -> (usize, u64) {
    let all = fs::read_to_string(path).unwrap();
    let mut lines: Vec<&str> = all.lines().collect();
    lines.sort_unstable();
    digest(lines.join("\n").as_bytes())
}

#[test]
fn writers_that_share_an_offset_never_overlap() {
    let paths = same_as_host_on("model", |dir| {
        let file = create(dir.join("f"));
        write_together(|_| file.try_clone().unwrap());
        see!(records(dir.join("f")));
    });
    went!(paths, (1.., 390.., _, ..10));
}

/// One process writes while another repeats `read` on the same open.
fn write_beside(read: fn(&File)) {
    const WRITES: u64 = 20_000;
    let paths = same_as_host_on("model", |dir| {
        let (file, done) = (create(dir.join("f")), dir.join("done"));
        let (mut started, mut tell) = io::pipe().unwrap();
        let reader = forked(|| {
            tell.write_all(b"!").unwrap();
            while !done.exists() {
                read(&file);
            }
        });
        started.read_exact(&mut [0]).unwrap();
        (0..WRITES).for_each(|_| (&file).write_all(b"ten bytes\n").unwrap());
        create(&done);
        reader();
        see!(digest(&whole(&file)));
    });
    went!(paths, (1, WRITES, 0, 0));
}

fn find_the_end(mut file: &File) {
    assert_eq!(file.read(&mut [0; 100]).unwrap(), 0);
}

#[test]
fn a_reader_at_the_end_does_not_move_the_offset_under_a_writer() {
    write_beside(|file| (0..100).for_each(|_| find_the_end(file)));
}

#[test]
fn a_new_reader_does_not_move_the_offset_under_a_writer() {
    write_beside(|file| in_fork(|| find_the_end(file)));
}

fn fall_behind(file: &File) {
    std::thread::sleep(std::time::Duration::from_millis(1));
    // This brings the reader news of the size.
    file.metadata().unwrap();
}

#[test]
fn a_reader_that_has_fallen_behind_does_not_move_the_offset_under_a_writer() {
    write_beside(|file| {
        find_the_end(file);
        fall_behind(file);
    });
}

#[test]
fn a_reader_that_also_writes_does_not_move_the_offset_under_a_writer() {
    let paths = same_as_host_on("model", |dir| {
        let (file, done) = (create(dir.join("f")), dir.join("done"));
        let reader = forked(|| {
            for _ in 0..100 {
                (&file).write_all(b"ten bytes\n").unwrap();
                fall_behind(&file);
                find_the_end(&file);
            }
            create(&done);
        });
        let mut records = 100;
        while records < 100_000 && (records % 100 != 0 || !done.exists()) {
            (&file).write_all(b"ten bytes\n").unwrap();
            records += 1;
        }
        reader();
        see!(whole(&file) == b"ten bytes\n".repeat(records));
    });
    went!(paths, (1, 100.., 0, 0));
}

#[test]
fn readers_that_share_an_offset_get_each_byte_once() {
    let paths = same_as_host_on("model", |dir| {
        fs::write(dir.join("f"), pattern(1, 500_001)).unwrap();
        let (file, (sums, tell)) = (File::open(dir.join("f")).unwrap(), io::pipe().unwrap());
        let reader = |size| {
            forked(|| {
                let (mut data, mut sum) = (vec![0; size], 0);
                while let length @ 1.. = (&file).read(&mut data).unwrap() {
                    sum += data[..length].iter().map(|&byte| 1 + u64::from(byte)).sum::<u64>();
                }
                (&tell).write_all(format!("{sum}\n").as_bytes()).unwrap();
            })
        };
        [333, 777, 1000, 5000].map(reader).into_iter().for_each(|wait| wait());
        drop(tell);
        let sums = io::read_to_string(sums).unwrap();
        see!(sums.lines().map(|sum| sum.parse::<u64>().unwrap()).sum::<u64>());
        see!((&file).stream_position().unwrap());
    });
    went!(paths, (100.., 1, _, 0));
}

#[test]
fn a_forked_child_cannot_reach_its_parents_channel_and_gets_its_own() {
    let channels = || {
        let maps = fs::read_to_string("/proc/self/maps").unwrap();
        let inode = |line: &str| line.split_whitespace().nth(4).unwrap().to_owned();
        maps.lines().filter(|line| line.contains("/memfd:moneta")).map(inode).collect::<Vec<_>>()
    };
    if let Some(dir) = child_dir() {
        let file = create(dir.join("f"));
        file.write_all_at(b"parent", 0).unwrap();
        let parents = channels();
        assert_eq!(parents.len(), 1);
        return in_fork(|| {
            assert!(channels().is_empty());
            file.write_all_at(b"child", 6).unwrap();
            assert!(channels().len() == 1 && channels() != parents);
        });
    }
    let place = Place::formatted("64M");
    succeed(in_child(place.run(&[]).args(this_test()), &place.path("d")));
    assert_eq!(paths(&place.report()), (0, 2, 0, 0));
}

#[test]
fn a_lock_from_the_end_starts_where_direct_writes_have_put_it() {
    let paths = same_as_host(|dir| {
        let (mut file, other) = (create(dir.join("f")), create(dir.join("f")));
        file.write_all(&[1; 1000]).unwrap();
        let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_END as _);
        let last = libc::flock { l_type, l_whence, l_start: -10, l_len: 5, l_pid: 0 };
        let mut found = libc::flock { l_whence: 0, l_start: 0, l_len: 0, ..last };
        // SAFETY: these commands take a `flock`.
        unsafe {
            see!(libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &last));
            see!(libc::fcntl(other.as_raw_fd(), libc::F_OFD_GETLK, &raw mut found));
        }
        see!((found.l_start, found.l_len));
    });
    went!(paths, (0, 1, 0, 0));
}

#[test]
fn appended_records_are_whole_however_the_flag_was_set() {
    let paths = same_as_host_on("model", |dir| {
        create(dir.join("f")).write_all(b"direct\n").unwrap();
        write_together(|writer| {
            let file = File::options().write(true).append(writer < 2).open(dir.join("f")).unwrap();
            // SAFETY: it only sets the file's flags.
            unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETFL, libc::O_APPEND) };
            file
        });
        see!(records(dir.join("f")));
    });
    went!(paths, (1.., 1.., 0, _));
}

#[test]
fn a_flag_that_another_process_sets_on_a_shared_open_is_obeyed() {
    let paths = same_as_host(|dir| {
        for has_library in [true, false] {
            let mut file = create(dir.join(has_library.to_string()));
            file.write_all(b"one ").unwrap();
            file.write_all_at(b"two ", 4).unwrap();
            in_fork(|| {
                if has_library {
                    // SAFETY: it only sets the file's flags.
                    unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETFL, libc::O_APPEND) };
                } else {
                    rustix::fs::fcntl_setfl(&file, rustix::fs::OFlags::APPEND).unwrap();
                    rustix::io::pwrite(&file, b"raw ", 0).unwrap();
                }
            });
            file.write_all(b"end").unwrap();
            see!(text(&whole(&file)));
        }
    });
    went!(paths, (2, 6, 0, 1));
}

#[test]
fn a_child_that_shares_the_memory_leaves_its_parents_descriptors_alone() {
    extern "C" fn child(descriptors: *mut libc::c_void) -> libc::c_int {
        // SAFETY: the parent passes two descriptors, and waits.
        unsafe {
            let [one, other] = *descriptors.cast::<[libc::c_int; 2]>();
            libc::dup2(other, one);
            libc::close(other);
            libc::write(one, c"child ".as_ptr().cast(), 6);
        }
        0
    }
    let paths = same_as_host(|dir| {
        let mut files = ["one", "other"].map(|name| create(dir.join(name)));
        let mut write_both = || {
            files
                .each_mut()
                .map(|file| file.write_all(b"parent ").map(|()| file.as_raw_fd()).unwrap())
        };
        let (mut descriptors, mut stack) = (write_both(), vec![0u128; 1 << 16]);
        // SAFETY: this is what `vfork` does, and the child has a stack of its own.
        unsafe {
            let (top, flags) =
                (stack.as_mut_ptr_range().end, libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD);
            libc::waitpid(
                libc::clone(child, top.cast(), flags, (&raw mut descriptors).cast()),
                &mut 0,
                0,
            );
        }
        write_both();
        // This uses `posix_spawn`.
        let spawned = create(dir.join("spawned"));
        assert!(
            Command::new("sh")
                .args(["-c", "printf spawned"])
                .stdout(spawned)
                .status()
                .unwrap()
                .success()
        );
        write_both();
        see!(["one", "other", "spawned"].map(|name| fs::read_to_string(dir.join(name)).unwrap()));
    });
    went!(paths, (3, 7, 0, 1));
}

#[test]
fn every_kind_of_lock_holds_through_direct_io() {
    fn lock(file: &File, command: libc::c_int, start: i64) -> bool {
        let l_type = libc::F_WRLCK as _;
        let range = libc::flock { l_type, l_whence: 0, l_start: start, l_len: 1, l_pid: 0 };
        // SAFETY: these commands take a `flock`.
        unsafe { libc::fcntl(file.as_raw_fd(), command, &range) == 0 }
    }
    let paths = same_as_host(|dir| {
        let take_all = |file: &File| {
            let whole_file = flock(file, FlockOperation::NonBlockingLockExclusive).is_ok();
            [lock(file, libc::F_SETLK, 0), lock(file, libc::F_OFD_SETLK, 1), whole_file]
                .map(u8::from)
        };
        let taken_by_another = || {
            let ((mut reader, mut writer), mut taken) = (io::pipe().unwrap(), [9; 3]);
            in_fork(|| writer.write_all(&take_all(&create(dir.join("f")))).unwrap());
            reader.read_exact(&mut taken).map(|()| taken).unwrap()
        };
        let file = create(dir.join("f"));
        see!(take_all(&file));
        file.write_all_at(b"the library attaches here", 0).unwrap();
        file.set_len(3).unwrap();
        see!((whole(&file), taken_by_another()));
        drop(file);
        see!(taken_by_another());
    });
    went!(paths, (1, 1, 0, 0));
}

#[test]
fn other_programs_see_the_size_and_time_of_a_file_that_is_still_open() {
    let paths = same_as_host(|dir| {
        std::env::set_current_dir(dir).unwrap();
        // `cp` would fill the page cache, which takes the input off the direct path.
        fs::write("Makefile", "out: in\n\t@cksum in | tee out\n").unwrap();
        let input = create("in");
        for at in [0, 100_000, 5] {
            // The host's clock for files may tick only every few milliseconds.
            std::thread::sleep(std::time::Duration::from_millis(20));
            input.write_all_at(b"new", at).unwrap();
            let script = "stat -c %s in; make -s; make -q && echo current";
            see!(succeed(
                Command::new("sh").args(["-ec", script]).env_clear().env("PATH", "/usr/bin:/bin")
            ));
        }
    });
    went!(paths, (0, 4, 1.., 1..));
}

#[test]
fn programs_that_are_never_intercepted_work_on_the_same_bytes() {
    let paths = same_as_host(|dir| {
        std::env::set_current_dir(dir).unwrap();
        let mut script = create("script");
        script.write_all(b"echo    direct  ;\n").unwrap();
        // A static program, one in Go, and one whose environment is cleared. They share the offset.
        for (program, arguments) in [
            ("bash-static", ["-c", "echo '   echo   static'"]),
            ("shfmt", ["--", "script"]),
            ("env", ["-i", "/usr/bin/uname"]),
        ] {
            assert!(
                Command::new(program)
                    .args(arguments)
                    .stdout(script.try_clone().unwrap())
                    .status()
                    .unwrap()
                    .success()
            );
            script.write_all(b"# direct\n").unwrap();
        }
        see!(text(&whole(&script)));
    });
    went!(paths, (1, 4, 1.., 3..));
}

#[test]
fn copies_inside_the_kernel_are_whole_and_their_source_goes_direct_again() {
    let paths = same_as_host_on("model", |dir| {
        std::env::set_current_dir(dir).unwrap();
        let source = create("source");
        source.write_all_at(&pattern(1, 2_500_000), 10_000).unwrap();
        fs::copy("source", "by-rust").unwrap();
        succeed(
            Command::new("sh").args(["-ec", "cp --reflink=auto source by-cp; cat source > by-cat"]),
        );
        see!(["by-rust", "by-cp", "by-cat"].map(|name| digest(&fs::read(name).unwrap())));
        (0..100).for_each(|at| source.write_all_at(b"x", at).unwrap());
    });
    went!(paths, (_, 90.., 3.., 3..));
}
