//! Asynchronous requests that the kernel runs, on a file that direct writes have made longer than it knows.

use std::cell::RefCell;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use io_uring::types::Fd;
use io_uring::{IoUring, opcode, squeue};
use moneta_userlib::Client;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use rustix::thread::{CpuSet, gettid, sched_getcpu, sched_setaffinity};

use crate::libaio::{by_system_call, from_bad_buffer, signalling};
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
        // The first is open before the library hears of such requests, and the second is not.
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
    went!(reads_see_growth(signalling), (0, 4, 4, 0));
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
fn a_program_that_has_loaded_liburing_needs_no_call_to_see_growth() {
    if let Some(dir) = child_dir() {
        let file = create(dir.join("f"));
        file.write_all_at(b"grown", 0).unwrap();
        return assert_eq!(by_system_call(&file, false, &mut [0; 9], 0).unwrap(), 5);
    }
    let (place, test) = (Place::formatted("64M"), this_test());
    let line = ["sh", "-c", "LD_PRELOAD=$LD_PRELOAD:liburing.so.2 exec \"$@\"", "sh"];
    succeed(in_child(place.run_on("model", &line).args(test), &place.path("d")));
    assert_eq!(paths(&place.report()), (0, 1, 1, 0));
}

/// The daemon's calls for each extending write, after one asynchronous read of `first` in the place.
fn calls_to_extend_after_libaio_on(first: &str) -> Option<f64> {
    const WRITES: u64 = 1000;
    if let Some(dir) = child_dir() {
        signalling(&create(dir.with_file_name(first)), false, &mut [0], 0).unwrap();
        let file = create(dir.join("f"));
        (0..WRITES).for_each(|at| file.write_all_at(&[1], at).unwrap());
        return None;
    }
    let (place, test) = (Place::formatted("64M"), this_test());
    succeed(in_child(place.run_on("model", &[]).args(test), &place.path("d")));
    let report = place.report();
    assert!(matches!(paths(&report), (0, WRITES, _, 0)), "{report}");
    Some(count(&report, "daemon_calls") as f64 / WRITES as f64)
}

#[test]
fn libaio_through_the_kernel_adds_a_counted_call_to_each_extending_write() {
    calls_to_extend_after_libaio_on("d/other")
        .inspect(|&calls| assert!((1.0..1.1).contains(&calls), "{calls}"));
}

#[test]
fn libaio_on_another_file_system_adds_no_call_to_extending_writes() {
    calls_to_extend_after_libaio_on("elsewhere").inspect(|&calls| assert!(calls < 0.1, "{calls}"));
}

/// Through the Rust interface, so that nothing tells the kernel of the growth.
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

struct Resume(Pid);

impl Drop for Resume {
    fn drop(&mut self) {
        kill_process(self.0, Signal::CONT).unwrap();
    }
}

/// Runs `call` in a thread that is awake, but has no core, when the daemon gets its request.
fn starved(daemon: &Process, call: impl FnOnce() + Send) {
    let (daemon, mut one_core) = (Pid::from_child(&daemon.0), CpuSet::new());
    one_core.set(sched_getcpu());
    signal_hook::flag::register(libc::SIGURG, Arc::default()).unwrap();
    kill_process(daemon, Signal::STOP).unwrap();
    waitid(WaitId::Pid(daemon), WaitIdOptions::STOPPED).unwrap();

    let caller = OnceLock::new();
    let rival = || {
        // Also if this thread fails, or the caller would never end.
        let resume = Resume(daemon);
        let caller: i32 = *caller.wait();
        eventually("the request is sent", || {
            fs::read(format!("/proc/{caller}/wchan")).unwrap() == b"request_wait_answer"
        });
        sched_setaffinity(None, &one_core).unwrap();
        let urgent = libc::sched_param { sched_priority: 1 };
        // SAFETY: the parameters outlast their call, and the signal has a handler.
        let results = unsafe {
            [
                libc::sched_setscheduler(0, libc::SCHED_FIFO, &raw const urgent).into(),
                libc::syscall(libc::SYS_tgkill, std::process::id(), caller, libc::SIGURG),
            ]
        };
        drop(resume);
        assert_eq!(results, [0; 2], "this test needs real-time scheduling");
        let started = Instant::now();
        while started.elapsed() < Duration::from_millis(500) {}
    };
    thread::scope(|threads| {
        threads.spawn(|| {
            sched_setaffinity(None, &one_core).unwrap();
            caller.set(gettid().as_raw_pid()).unwrap();
            call();
        });
        threads.spawn(rival);
    });
}

#[test]
#[ignore = "needs real-time scheduling: run by scripts/test --full"]
fn a_starved_threads_failed_write_cuts_nothing_off_and_its_truncation_does() {
    let fail = |file: &File| assert!(from_bad_buffer(file, 1 << 20).is_err());
    let truncate = |file: &File| file.set_len(0).unwrap();
    for (call, kept) in [(fail as fn(&File), 9000), (truncate, 0)] {
        let place = Place::formatted("16M");
        let (daemon, file) = (place.serve_with(&["--backend", "model"]), create(place.path("d/f")));
        // The first such call also asks the daemon for other things.
        call(&file);
        let file = Client::attach(&file).unwrap().wrap(file);
        file.write_all_at(&[1; 9000], 0).unwrap();
        starved(&daemon, || call(file.get_ref()));
        assert_eq!(whole(file.get_ref()).len(), kept);
        assert_eq!(paths(&place.stats()).1, 1);
        drop(file);
        daemon.stop();
    }
}
