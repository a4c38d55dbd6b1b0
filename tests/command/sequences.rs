//! Seeded random file operations by four processes, two with the library and two without. Each
//! operation is done on the array and on the host's file system, and must give the same result.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, IoSlice, IoSliceMut, Read, Seek, SeekFrom, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::process::{ChildStdout, Stdio};

use fastrand::Rng;
use memmap2::{MmapMut, MmapOptions};
use rustix::fs::{FallocateFlags, fallocate};

use crate::kernel_requests::{Way, by_ring};
use crate::libaio;
use crate::support::*;

const WORKERS: usize = 4;
const NAMES: [&str; 3] = ["a", "b", "c"];
const REACH: u64 = 300_000;

#[derive(Default)]
struct Worker {
    files: [Option<File>; 3],
    /// It outlives its descriptor, and other processes' writes and cuts.
    mapping: Option<(MmapMut, File)>,
    /// Only with odd seeds: such requests make direct writes report their growth from then on.
    is_asynchronous: bool,
}

fn shown<T: std::fmt::Debug>(what: &str, result: io::Result<T>) -> String {
    format!("{what}: {:?}", result.map_err(|error| error.raw_os_error()))
}

fn length(random: &mut Rng) -> usize {
    let most = [10, 5000, 5000, 70_000][random.usize(..4)];
    random.usize(..most)
}

impl Worker {
    fn act(&mut self, random: &mut Rng) -> String {
        let [slot, other] = [(); 2].map(|()| random.usize(..self.files.len()));
        let [name, new_name] = [(); 2].map(|()| NAMES[random.usize(..NAMES.len())]);
        let Some(file) = &self.files[slot] else {
            let (reads, writes) =
                [(true, true), (true, true), (true, false), (false, true)][random.usize(..4)];
            let flags =
                [0, 0, 0, 0, libc::O_APPEND, libc::O_DSYNC, libc::O_TRUNC][random.usize(..7)];
            let flags = libc::O_CREAT | if writes { flags } else { 0 };
            let opened = File::options().read(reads).write(writes).custom_flags(flags).open(name);
            return shown("open", opened.map(|file| self.files[slot] = Some(file)));
        };
        match random.u32(..100) {
            ..4 => shown("close", Ok(self.files[slot].take().is_some())),
            4 => shown("dup", file.try_clone().map(|copy| self.files[other] = Some(copy))),
            5 => match random.u32(..3) {
                0 => shown("rename", fs::rename(name, new_name)),
                1 => shown("link", fs::hard_link(name, new_name)),
                _ => shown("unlink", fs::remove_file(name)),
            },
            6 => {
                // SAFETY: the bytes are only ever copied, and only those inside the file.
                let mapping = unsafe { MmapOptions::new().len(REACH as usize).map_mut(file) };
                shown(
                    "mmap",
                    mapping.map(|it| self.mapping = Some((it, file.try_clone().unwrap()))),
                )
            }
            7..10 => shown("munmap", Ok(self.mapping.take().is_some())),
            10..13 => self.touch_mapping(random),
            13 => {
                let (mut from, mut to) = (random.i64(0..REACH as i64), random.i64(0..REACH as i64));
                let (source, target) =
                    (file.as_raw_fd(), self.files[other].as_ref().unwrap_or(file).as_raw_fd());
                // SAFETY: the pointers are to locals.
                let copied = unsafe {
                    libc::copy_file_range(
                        source,
                        &raw mut from,
                        target,
                        &raw mut to,
                        length(random),
                        0,
                    )
                };
                format!("copy_file_range: {:?}", result(copied))
            }
            14..22 => resize_or_ask(file, random),
            22..28 if self.is_asynchronous => submit(file, random),
            _ => transfer(file, random),
        }
    }

    fn touch_mapping(&mut self, random: &mut Rng) -> String {
        let Some((mapping, file)) = &mut self.mapping else { return "no mapping".into() };
        // A raw read, which tells the kernel nothing, finds whether the byte is inside the file.
        let at = random.u64(..REACH);
        if rustix::io::pread(&*file, &mut [0], at) != Ok(1) {
            return "beyond the end".into();
        }
        let seen = std::hint::black_box(&*mapping)[at as usize];
        if random.bool() {
            mapping[at as usize] = random.u8(..);
        }
        format!("mapped byte: {seen}")
    }
}

fn resize_or_ask(mut file: &File, random: &mut Rng) -> String {
    let (at, length) = (random.u64(..REACH), 1 + length(random) as u64);
    match random.u32(..8) {
        0 => shown("truncate", file.set_len(at)),
        1 => {
            let modes = [
                FallocateFlags::empty(),
                FallocateFlags::KEEP_SIZE,
                FallocateFlags::KEEP_SIZE | FallocateFlags::PUNCH_HOLE,
            ];
            shown(
                "fallocate",
                fallocate(file, modes[random.usize(..3)], at, length).map_err(Into::into),
            )
        }
        2 => shown("fstat", file.metadata().map(|about| (about.len(), about.nlink()))),
        3 => shown("fsync", file.sync_data()),
        4 => {
            let flags = if random.u8(..4) == 0 { libc::O_APPEND } else { 0 };
            // SAFETY: it only sets the file's flags.
            shown("fcntl", Ok(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETFL, flags) }))
        }
        5 => shown("seek from the end", file.seek(SeekFrom::End(-(length as i64)))),
        _ => shown("seek", file.seek(SeekFrom::Start(at))),
    }
}

fn transfer(mut file: &File, random: &mut Rng) -> String {
    let (at, mut data) = (random.u64(..REACH), pattern(random.u64(..), length(random)));
    let (split, form) = (random.usize(..=data.len()), random.u32(..100));
    let (head, tail) = data.split_at_mut(split);
    let (what, moved) = match form {
        ..25 => ("pread", file.read_at(&mut data, at)),
        25..50 => ("pwrite", file.write_at(&data, at)),
        50..65 => ("read", file.read(&mut data)),
        65..80 => ("write", file.write(&data)),
        80..88 => {
            ("readv", file.read_vectored(&mut [IoSliceMut::new(head), IoSliceMut::new(tail)]))
        }
        88..99 => ("writev", file.write_vectored(&[IoSlice::new(head), IoSlice::new(tail)])),
        _ => ("sendfile", {
            let (mut reader, writer) = io::pipe().unwrap();
            // SAFETY: the pointer is to a local.
            let sent = unsafe {
                libc::sendfile(
                    writer.as_raw_fd(),
                    file.as_raw_fd(),
                    &mut (at as i64),
                    split.min(5000),
                )
            };
            let sent = result(sent).map_err(io::Error::from_raw_os_error);
            drop(writer);
            sent.and_then(|_| reader.read(&mut data))
        }),
    };
    shown(what, moved.map(|moved| (moved, digest(&data), file.stream_position().unwrap())))
}

fn submit(file: &File, random: &mut Rng) -> String {
    const WAYS: [(&str, Way); 3] =
        [("libaio", libaio::transfer), ("eventfd", libaio::signalling), ("io_uring", by_ring)];
    let (at, mut data) = (random.u64(..REACH), pattern(random.u64(..), length(random)));
    let (what, way) = WAYS[random.usize(..WAYS.len())];
    shown(what, way(file, random.bool(), &mut data, at).map(|moved| (moved, digest(&data))))
}

/// Does one operation for each seed on its standard input.
fn work(dir: &Path) {
    std::env::set_current_dir(dir).unwrap();
    let seed: u64 = dir.file_name().unwrap().to_str().unwrap().parse().unwrap();
    let mut worker = Worker { is_asynchronous: seed % 2 == 1, ..Worker::default() };
    for seed in io::stdin().lines() {
        println!("\nsaw {}", worker.act(&mut Rng::with_seed(seed.unwrap().parse().unwrap())));
    }
}

fn ask((worker, replies): &mut (Process, BufReader<ChildStdout>), seed: u64) -> String {
    writeln!(worker.0.stdin.as_mut().unwrap(), "{seed}").unwrap();
    replies
        .lines()
        .map(Result::unwrap)
        .find(|line| line.starts_with("saw "))
        .expect("the worker died")
}

fn compare(backend: &str, seeds: std::ops::Range<u64>, operations: usize) {
    if let Some(dir) = child_dir() {
        return work(&dir);
    }
    let (place, test) = (Place::formatted("256M"), this_test());
    let daemon = place.serve_with(&["--backend", backend]);
    for seed in seeds {
        let start = |side: &str, index: usize| {
            let (mut command, dir) =
                (place.command(&test[0], &[]), place.path(&format!("{side}/{seed}")));
            fs::create_dir_all(&dir).unwrap();
            if side == "d" && index < WORKERS / 2 {
                command.env("LD_PRELOAD", Path::new(MONETA).with_file_name(LIBRARY));
            }
            command.args(&test[1..]).stdin(Stdio::piped()).stdout(Stdio::piped());
            let mut worker = Process::spawn(in_child(&mut command, &dir));
            let replies = BufReader::new(worker.0.stdout.take().unwrap());
            (worker, replies)
        };
        let [mut host, mut array] = ["host", "d"]
            .map(|side| std::array::from_fn::<_, WORKERS, _>(|index| start(side, index)));
        let (mut random, mut index) = (Rng::with_seed(seed), 0);
        for step in 0..operations {
            index = if random.u8(..8) == 0 { random.usize(..WORKERS) } else { index };
            let operation = random.u64(..);
            let (got, expected) =
                (ask(&mut array[index], operation), ask(&mut host[index], operation));
            assert_eq!(got, expected, "seed {seed}, step {step}, worker {index}");
        }
        for (mut worker, _replies) in host.into_iter().chain(array) {
            worker.0.stdin = None;
            assert!(worker.wait().success());
        }
        for name in NAMES {
            let [host, array] = ["host", "d"]
                .map(|side| fs::read(place.path(&format!("{side}/{seed}/{name}"))).ok());
            assert!(host == array, "seed {seed}, file {name}");
        }
    }
    assert!(direct_share("random operations", &place.stats()) > 0.1);
    daemon.stop();
}

#[test]
fn random_operations_give_the_hosts_results_on_the_model() {
    compare("model", 0..4, 4000);
}

#[test]
fn random_operations_give_the_hosts_results_on_the_gateware() {
    compare("rtl", 4..6, 250);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn many_random_operations_give_the_hosts_results() {
    compare("model", 6..46, 5000);
}
