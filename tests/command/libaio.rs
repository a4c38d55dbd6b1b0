//! `libaio` under the library, against the kernel's on the host's file system.

use std::ffi::{c_int, c_long};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, IntoRawFd};
use std::os::unix::fs::FileExt;
use std::thread;

use libc::{iocb, timespec};

use crate::support::*;
use crate::{see, went};

const PREAD: u16 = 0;
const PWRITE: u16 = 1;
const FSYNC: u16 = 2;
const PREADV: u16 = 7;
const PWRITEV: u16 = 8;

/// The request's data and address, and its two results.
type Event = [i64; 4];

#[link(name = "aio")]
unsafe extern "C" {
    fn io_setup(events: c_int, context: *mut usize) -> c_int;
    fn io_submit(context: usize, count: c_long, requests: *mut *mut iocb) -> c_int;
    fn io_getevents(
        context: usize,
        least: c_long,
        most: c_long,
        events: *mut Event,
        timeout: *mut timespec,
    ) -> c_int;
    fn io_destroy(context: usize) -> c_int;
}

struct Context(usize);

fn request(operation: u16, file: &impl AsRawFd, data: &mut [u8], offset: u64, token: u64) -> iocb {
    // SAFETY: it is all integers.
    let mut request: iocb = unsafe { std::mem::zeroed() };
    (request.aio_lio_opcode, request.aio_fildes, request.aio_data) =
        (operation, file.as_raw_fd() as u32, token);
    if operation != FSYNC {
        (request.aio_buf, request.aio_nbytes) = (data.as_mut_ptr() as u64, data.len() as u64);
    }
    request.aio_offset = offset as i64;
    request
}

impl Context {
    fn new() -> Self {
        let mut context = 0;
        // SAFETY: the pointer is to a local.
        assert_eq!(unsafe { io_setup(256, &raw mut context) }, 0);
        Self(context)
    }

    /// Each test keeps its buffers until it has collected their events.
    fn submit(&self, requests: &mut [iocb]) -> c_int {
        let mut list: Vec<*mut iocb> = requests.iter_mut().map(std::ptr::from_mut).collect();
        // SAFETY: as above.
        unsafe { io_submit(self.0, list.len() as c_long, list.as_mut_ptr()) }
    }

    /// Tokens and results, in the tokens' order.
    fn collect(&self, count: usize, milliseconds: i64) -> Vec<(i64, i64)> {
        let mut events = vec![Event::default(); count];
        let mut timeout =
            timespec { tv_sec: milliseconds / 1000, tv_nsec: milliseconds % 1000 * 1_000_000 };
        let mut got = -libc::EINTR;
        // Linux may interrupt a thread that also has an io_uring, with no signal.
        while got == -libc::EINTR {
            // SAFETY: there is room for `count` events.
            got = unsafe {
                io_getevents(self.0, count as _, count as _, events.as_mut_ptr(), &raw mut timeout)
            };
        }
        let mut results: Vec<_> =
            events[..got as usize].iter().map(|event| (event[0], event[2])).collect();
        results.sort_unstable();
        results
    }

    fn run(&self, requests: &mut [iocb]) -> Vec<(i64, i64)> {
        assert_eq!(self.submit(requests), requests.len() as c_int);
        self.collect(requests.len(), 100_000)
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: it is not used again.
        assert_eq!(unsafe { io_destroy(self.0) }, 0);
    }
}

/// As `pread` or `pwrite`.
pub fn transfer(file: &File, writes: bool, data: &mut [u8], offset: u64) -> io::Result<usize> {
    one(file, writes, data, offset, Context::submit)
}

/// The same with an eventfd, whose event the kernel posts.
pub fn signalling(file: &File, writes: bool, data: &mut [u8], offset: u64) -> io::Result<usize> {
    let signal = rustix::event::eventfd(0, rustix::event::EventfdFlags::empty())?;
    one(file, writes, data, offset, |context, requests| {
        (requests[0].aio_flags, requests[0].aio_resfd) = (1, signal.as_raw_fd() as u32);
        context.submit(requests)
    })
}

/// The same, unseen by the library.
pub fn by_system_call(
    file: &File,
    writes: bool,
    data: &mut [u8],
    offset: u64,
) -> io::Result<usize> {
    one(file, writes, data, offset, submit_unseen)
}

fn submit_unseen(context: &Context, requests: &mut [iocb]) -> c_int {
    // SAFETY: `one` waits for the request.
    unsafe { libc::syscall(libc::SYS_io_submit, context.0, 1, &requests.as_mut_ptr()) as c_int }
}

/// A write, unseen by the library, that fails before it reaches the daemon.
pub fn from_bad_buffer(file: &File, offset: u64) -> io::Result<usize> {
    one(file, true, &mut [0], offset, |context, requests| {
        requests[0].aio_buf = 1;
        submit_unseen(context, requests)
    })
}

fn one(
    file: &File,
    writes: bool,
    data: &mut [u8],
    offset: u64,
    submit: impl FnOnce(&Context, &mut [iocb]) -> c_int,
) -> io::Result<usize> {
    thread_local!(static CONTEXT: Context = Context::new());
    let mut requests = [request(if writes { PWRITE } else { PREAD }, file, data, offset, 0)];
    let moved = CONTEXT.with(|context| match submit(context, &mut requests) {
        1 => context.collect(1, 100_000)[0].1,
        refused => refused.into(),
    });
    moved.try_into().map_err(|_| io::Error::from_raw_os_error(-moved as i32))
}

/// Without `O_DIRECT` no request would stay in flight.
fn create_direct(path: impl AsRef<std::path::Path>) -> File {
    let file = create(path);
    // The host's file system would want aligned requests, and ends them at once without the flag.
    if moneta_userlib::internal::Daemon::serving(file.as_fd()).is_some() {
        rustix::fs::fcntl_setfl(&file, rustix::fs::OFlags::DIRECT).unwrap();
    }
    file
}

fn pieces(operation: u16, file: &File, data: &mut [u8], size: usize) -> Vec<iocb> {
    let each = |(index, piece)| request(operation, file, piece, index * size as u64, index);
    (0..).zip(data.chunks_mut(size)).map(each).collect()
}

#[test]
fn more_requests_than_the_channel_holds_all_go_direct() {
    let paths = same_as_host_on("model", |dir| {
        let (context, file) = (Context::new(), create_direct(dir.join("f")));
        for size in [3000, 50_000] {
            let (mut data, mut back) = (pattern(size as u64, 100 * size), vec![0; 101 * size]);
            see!(context.run(&mut pieces(PWRITE, &file, &mut data, size)));
            see!((context.run(&mut pieces(PREAD, &file, &mut back, size)), digest(&back)));
            see!(file.metadata().unwrap().len());
        }
    });
    went!(paths, (200, 200, 0, 0));
}

#[test]
fn one_context_mixes_direct_requests_with_the_kernels() {
    let paths = same_as_host(|dir| {
        let (context, file, elsewhere) =
            (Context::new(), create_direct(dir.join("f")), tempfile::tempfile().unwrap());
        let read_only = File::open(dir.join("f")).unwrap();
        let signal = rustix::event::eventfd(0, rustix::event::EventfdFlags::empty()).unwrap();
        file.write_all_at(b"0123456789", 0).unwrap();
        file.set_len(1 << 20).unwrap();
        let mut data = [[7u8; 4]; 7];
        let [a, b, c, d, e, f, g] = &mut data;
        let list =
            [e, f].map(|part| libc::iovec { iov_base: part.as_mut_ptr().cast(), iov_len: 4 });
        let mut requests = [
            request(PREAD, &file, a, 1, 0),
            request(PWRITE, &elsewhere, b, 0, 1),
            request(FSYNC, &file, &mut [], 0, 2),
            request(PREAD, &file, c, 900_000, 3),
            request(PREAD, &file, d, 2, 4),
            request(PREADV, &file, &mut [], 1, 5),
            request(PWRITE, &read_only, g, 0, 6),
        ];
        (requests[4].aio_flags, requests[4].aio_resfd) = (1, signal.as_raw_fd() as u32);
        (requests[5].aio_buf, requests[5].aio_nbytes) = (list.as_ptr() as u64, 2);
        see!((context.submit(&mut requests), context.submit(&mut requests[6..])));
        see!((context.collect(6, 100_000), data, context.collect(1, 5)));
        see!(rustix::io::read(&signal, &mut [0; 8]));
    });
    went!(paths, (3, 1, 1, 0));
}

/// libstdc++ writes with such a list.
#[test]
fn a_list_may_have_an_empty_buffer_that_is_null() {
    let paths = same_as_host(|dir| {
        let (context, file, mut data) = (Context::new(), create_direct(dir.join("f")), *b"data");
        let null = libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 };
        let list = [null, libc::iovec { iov_base: data.as_mut_ptr().cast(), iov_len: 4 }];
        // SAFETY: the one buffer is a local.
        see!(unsafe { libc::writev(file.as_raw_fd(), list.as_ptr(), 2) });
        for (operation, at) in [(PWRITEV, 4), (PREADV, 2)] {
            let mut requests = [request(operation, &file, &mut [], at, 0)];
            (requests[0].aio_buf, requests[0].aio_nbytes) = (list.as_ptr() as u64, 2);
            see!((context.run(&mut requests), data));
        }
    });
    went!(paths, (1, 2, 0, 0));
}

#[test]
fn a_thread_that_is_already_waiting_gets_another_threads_events() {
    let paths = same_as_host_on("model", |dir| {
        let (context, file, mut data) =
            (Context::new(), create_direct(dir.join("f")), pattern(1, 200_000));
        let collected = std::sync::OnceLock::new();
        thread::scope(|threads| {
            let collector = threads.spawn(|| {
                (0..200)
                    .flat_map(|_| context.collect(1, 100_000))
                    .inspect(|_| _ = collected.set(()))
                    .collect::<std::collections::BTreeSet<_>>()
            });
            for request in pieces(PWRITE, &file, &mut data, 1000).chunks_mut(1) {
                thread::sleep(std::time::Duration::from_micros(300));
                assert_eq!(context.submit(request), 1);
                // Requests stay the kernel's until the first wait, which began there, has ended.
                eventually("the first is collected", || collected.get().is_some());
            }
            see!(collector.join().unwrap());
        });
        see!(digest(&whole(&file)));
    });
    went!(paths, (1, 199.., 0, ..=1));
}

#[test]
fn requests_outlive_their_descriptor_and_never_reach_its_successor() {
    let paths = same_as_host(|dir| {
        let context = Context::new();
        for is_raw in [false, true] {
            let (name, mut data) = (dir.join(is_raw.to_string()), pattern(1, 40_000));
            let file = create_direct(&name);
            rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, 40_000).unwrap();
            assert_eq!(context.submit(&mut pieces(PWRITE, &file, &mut data, 4000)), 10);
            if is_raw {
                // SAFETY: the descriptor is given up.
                unsafe { libc::syscall(libc::SYS_close, file.into_raw_fd()) };
            } else {
                drop(file);
            }
            let successor = create(dir.join("successor"));
            let results = context.collect(10, 100_000);
            see!((results.len(), successor.metadata().unwrap().len()));
            if !is_raw {
                see!((results, digest(&fs::read(name).unwrap())));
            }
        }
    });
    went!(paths, (1, 10..=20, 0, 0));
}

#[test]
fn a_write_that_has_landed_counts_and_is_not_done_again_when_it_is_collected() {
    let paths = same_as_host(|dir| {
        let (context, file) = (Context::new(), create_direct(dir.join("f")));
        for round in 0..4 {
            let mut data = [round; 4096];
            assert_eq!(context.submit(&mut pieces(PWRITE, &file, &mut data, 4096)), 1);
            eventually("it lands", || whole(&file) == [round; 4096]);
            file.write_all_at(b"newer", 0).unwrap();
            match round {
                0 | 1 => drop(file.try_clone()),
                2 => file.set_len(100).unwrap(),
                // SAFETY: it only sets the file's flags.
                _ => _ = unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETFL, libc::O_APPEND) },
            }
            see!((context.collect(1, 100_000), digest(&whole(&file))));
            file.set_len(4096).unwrap();
        }
    });
    went!(paths, (8.., 8, 0, 0));
}

#[test]
fn fio_keeps_32_requests_in_the_gateware_and_fills_the_link() {
    let place = Place::formatted("64M");
    let job = |rw: &str| {
        format!(
            "fio --name=j --filename=d/f --size=1m --io_size=6m --bs=4k --rw={rw} --ioengine=libaio --direct=1 --iodepth=32"
        )
    };
    succeed(&mut place.run_on("model", &job("write").split(' ').collect::<Vec<_>>()));
    let daemon = place.serve();
    for rw in ["read", "write"] {
        succeed(&mut place.run(&job(&format!("rand{rw}")).split(' ').collect::<Vec<_>>()));
        crate::asynchronous::assert_link_is_full("fio", rw, 1536, &place.report());
    }
    daemon.stop();
}

#[test]
fn fio_that_would_read_the_kernels_ring_itself_still_gets_its_events() {
    let place = Place::formatted("64M");
    let job = "fio --name=j --directory=d --size=1m --rw=randwrite --verify=crc32c --ioengine=libaio --direct=1 --iodepth=8 --userspace_reap --iodepth_batch_complete_min=0";
    succeed(&mut place.run_on("model", &job.split(' ').collect::<Vec<_>>()));
    assert_eq!(paths(&place.report()), (256, 256, 0, 0));
}
