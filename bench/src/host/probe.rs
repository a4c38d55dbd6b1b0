//! The program under test. It knows nothing of Moneta, and calls only the C library.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::table::median;

const FILE_BYTES: u64 = 4 << 20;
const BLOCK_BYTES: u64 = 4096;
/// PostgreSQL's page.
const EXTENDING_BYTES: usize = 8192;
const READ_EXTENTS: u64 = 1000;
const SAMPLES: u64 = 10_000;

/// Large enough for any request, and aligned for `O_DIRECT`.
#[repr(align(4096))]
struct Buffer([u8; 64 << 10]);

/// One measurement, made in a process of its own. Times are in nanoseconds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Probe {
    /// The median times of random reads, and of random writes, for each size in turn.
    Latency { file: PathBuf, sizes: Vec<usize>, ops: u64, o_direct: bool },
    /// The mean wall time and processor time of a random read, for each size in turn.
    Waiting { file: PathBuf, sizes: Vec<usize>, ops: u64 },
    /// The least mean time of a 512-byte read, over batches of a thousand.
    Reads { file: PathBuf, batches: u64 },
    /// Random 4 KiB reads a second, for a reader that sleeps for `pause` between them.
    Rate { file: PathBuf, pause: Duration, duration: Duration },
    /// Grows a file as PostgreSQL does, asking for its end before each page. It measures nothing itself.
    Extend { file: PathBuf, bytes: u64 },
    /// The mean times to create a file and to open one, and the parent's memory in bytes.
    Files { dir: PathBuf, count: u64 },
    /// The mean times to add an extent and to read one, and the parent's memory in bytes.
    Extents { file: PathBuf, count: u64 },
}

impl Probe {
    pub fn run(&self) -> io::Result<Vec<f64>> {
        let (mut buffer, mut random) = (Box::new(Buffer([7; _])), fastrand::Rng::with_seed(1));
        match *self {
            Self::Latency { ref file, ref sizes, ops, o_direct } => {
                let file = filled(file, if o_direct { libc::O_DIRECT } else { 0 }, &buffer)?;
                let mut medians = Vec::new();
                for (&size, writes) in sizes.iter().flat_map(|size| [(size, false), (size, true)]) {
                    let data = &mut buffer.0[..size];
                    let times = (0..ops).map(|_| {
                        let at = random.u64(..FILE_BYTES / size as u64) * size as u64;
                        let start = Instant::now();
                        if writes {
                            file.write_all_at(data, at)
                        } else {
                            file.read_exact_at(data, at)
                        }?;
                        Ok(start.elapsed().as_nanos() as f64)
                    });
                    medians.push(median(times.collect::<io::Result<_>>()?));
                }
                Ok(medians)
            }
            Self::Waiting { ref file, ref sizes, ops } => {
                let (file, mut times) = (filled(file, 0, &buffer)?, Vec::new());
                for &size in sizes {
                    let (mut data, started) = (vec![0; size], processor_ns());
                    let place = |random: &mut fastrand::Rng| {
                        random.u64(..FILE_BYTES / size as u64) * size as u64
                    };
                    times
                        .push(mean_ns(ops, |_| file.read_exact_at(&mut data, place(&mut random)))?);
                    times.push((processor_ns() - started) / ops as f64);
                }
                Ok(times)
            }
            Self::Reads { ref file, batches } => {
                let file = filled(file, 0, &buffer)?;
                let mut read = |index| file.read_exact_at(&mut buffer.0[..512], index * 512);
                let least =
                    |least: f64, _| Ok::<_, io::Error>(least.min(mean_ns(1000, &mut read)?));
                Ok(vec![(0..batches).try_fold(f64::MAX, least)?])
            }
            Self::Rate { ref file, pause, duration } => {
                let (file, block) =
                    (filled(file, 0, &buffer)?, &mut buffer.0[..BLOCK_BYTES as usize]);
                let (start, mut reads) = (Instant::now(), 0.0);
                while start.elapsed() < duration {
                    file.read_exact_at(
                        block,
                        random.u64(..FILE_BYTES / BLOCK_BYTES) * BLOCK_BYTES,
                    )?;
                    std::thread::sleep(pause);
                    reads += 1.0;
                }
                Ok(vec![reads / start.elapsed().as_secs_f64()])
            }
            Self::Extend { ref file, bytes } => {
                let mut file = File::create(file)?;
                for _ in (0..bytes).step_by(EXTENDING_BYTES) {
                    let end = file.seek(SeekFrom::End(0))?;
                    file.write_all_at(&buffer.0[..EXTENDING_BYTES], end)?;
                }
                Ok(Vec::new())
            }
            Self::Files { ref dir, count } => {
                let name = |index: u64| dir.join(format!("file-{index}"));
                let create = mean_ns(count, |index| File::create(name(index)).map(drop))?;
                let open = mean_ns(SAMPLES, |_| File::open(name(random.u64(..count))).map(drop))?;
                Ok(vec![create, open, parent_memory()?])
            }
            Self::Extents { ref file, count } => {
                let (file, block) = (open(file, 0)?, &mut buffer.0[..BLOCK_BYTES as usize]);
                // A hole lies between each block and the next.
                let place = |index| 2 * index * BLOCK_BYTES;
                file.set_len(place(count))?;
                let add = mean_ns(count, |index| {
                    let mode = rustix::fs::FallocateFlags::empty();
                    Ok(rustix::fs::fallocate(&file, mode, place(index), BLOCK_BYTES)?)
                })?;
                (0..count).try_for_each(|index| file.write_all_at(block, place(index)))?;
                // The same amount of data at every count, or the processor's caches would decide.
                let mut spread = || place(random.u64(..READ_EXTENTS) * count / READ_EXTENTS);
                let read = mean_ns(10 * SAMPLES, |_| file.read_exact_at(block, spread()))?;
                Ok(vec![add, read, parent_memory()?])
            }
        }
    }
}

fn open(path: &Path, flags: i32) -> io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(true)
        .custom_flags(flags)
        .open(path)
}

fn filled(path: &Path, flags: i32, buffer: &Buffer) -> io::Result<File> {
    let file = open(path, flags)?;
    (0..FILE_BYTES).step_by(buffer.0.len()).try_for_each(|at| file.write_all_at(&buffer.0, at))?;
    Ok(file)
}

fn mean_ns(count: u64, operation: impl FnMut(u64) -> io::Result<()>) -> io::Result<f64> {
    let start = Instant::now();
    (0..count).try_for_each(operation)?;
    Ok(start.elapsed().as_nanos() as f64 / count as f64)
}

fn processor_ns() -> f64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    1e9 * time.tv_sec as f64 + time.tv_nsec as f64
}

/// The parent is `moneta run`, which holds the daemon. The image's pages are not counted.
fn parent_memory() -> io::Result<f64> {
    let status =
        fs::read_to_string(format!("/proc/{}/status", std::os::unix::process::parent_id()))?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
    let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<f64>().ok());
    Ok(kib.ok_or_else(|| io::Error::other("the kernel does not report RssAnon"))? * 1024.0)
}
