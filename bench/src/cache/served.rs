//! Measurements of `moneta cache` as a process, and of memcached beside it. Their media has no delays.

use std::collections::HashMap;
use std::fs;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::Error;
use crate::scratch::{Scratch, output};
use crate::table::medians;

const TIMEOUT: Duration = Duration::from_secs(60);
/// The gets that show how much flash a hit and a miss read.
const PROBES: u64 = 100_000;
/// Of each server: its flash or file, and its RAM for items.
const FLASH: &str = "1G";
const RAM_MIB: &str = "64";
const ROUNDS: usize = 3;

/// It does not outlive this.
struct Served {
    process: Child,
    address: SocketAddr,
}

impl Drop for Served {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}

impl Served {
    fn start(command: impl FnOnce(SocketAddr) -> Command) -> Result<Self, Error> {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut command = command(address);
        let name = command.get_program().display().to_string();
        let process = command.stdin(Stdio::null()).stderr(Stdio::null()).spawn();
        let process =
            process.map_err(|error| Error::Host(format!("cannot start {name}: {error}")))?;
        let (mut served, started) = (Self { process, address }, Instant::now());
        while served.stats().is_err() {
            if started.elapsed() > TIMEOUT || served.process.try_wait()?.is_some() {
                return Err(Error::Host(format!("{command:?} did not start. Run it to see why")));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(served)
    }

    fn moneta(scratch: &Scratch, memory: &str) -> Result<Self, Error> {
        fs::remove_file(scratch.path("flash")).ok();
        Self::start(|address| {
            let mut command = Command::new(scratch.moneta());
            command
                .arg("cache")
                .arg(scratch.path("flash"))
                .args(["--listen", &address.to_string()]);
            command.args(["--size", FLASH, "--media", "instant", "--memory", memory]);
            command
        })
    }

    fn memcached(scratch: &Scratch) -> Result<Self, Error> {
        fs::remove_file(scratch.path("flash")).ok();
        Self::start(|address| {
            let mut command = Command::new("memcached");
            command.args([
                "-u",
                "root",
                "-l",
                "127.0.0.1",
                "-p",
                &address.port().to_string(),
                "-m",
                RAM_MIB,
            ]);
            command.arg("-o").arg(format!("ext_path={}:{FLASH}", scratch.path("flash").display()));
            command
        })
    }

    /// Sends requests that have no replies, and then asks for the figures.
    fn stats_after(
        &self,
        requests: impl Iterator<Item = String>,
    ) -> Result<HashMap<String, f64>, Error> {
        let stream = TcpStream::connect(self.address)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        let mut writer = BufWriter::new(&stream);
        requests.chain(["stats\r\n".into()]).try_for_each(|it| writer.write_all(it.as_bytes()))?;
        writer.flush()?;
        let mut stats = HashMap::new();
        for line in BufReader::new(&stream).lines() {
            match line?.split(' ').collect::<Vec<_>>()[..] {
                ["STAT", name, value] => {
                    stats.extend(value.parse().map(|value| (name.to_owned(), value)))
                }
                ["END"] => return Ok(stats),
                _ => {}
            }
        }
        Err(Error::Host("the server closed its connection".into()))
    }

    fn stats(&self) -> Result<HashMap<String, f64>, Error> {
        self.stats_after(std::iter::empty())
    }

    /// Its RAM, without the pages of files. The simulated flash is such a file.
    fn anonymous_bytes(&self) -> Result<f64, Error> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
        let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<f64>().ok());
        kib.map(|kib| 1024.0 * kib).ok_or_else(|| Error::Host("the kernel gives no RssAnon".into()))
    }
}

/// For each item: the growth of the process's RAM, and the index alone. Then the pages that a miss and a hit read.
pub fn memory(scratch: &Scratch, items: u64) -> Result<Vec<f64>, Error> {
    let served = Served::moneta(scratch, "0")?;
    let before = served.anonymous_bytes()?;
    let loaded = served
        .stats_after((0..items).map(|key| format!("set {key:016} 0 0 4 noreply\r\nfour\r\n")))?;
    let (grown, held) = (served.anonymous_bytes()? - before, loaded["curr_items"]);
    let missed =
        served.stats_after((items..items + PROBES).map(|key| format!("mg {key:016} q\r\n")))?;
    let hits =
        (0..PROBES).map(|index| format!("touch {:016} 0 noreply\r\n", index * (items / PROBES)));
    let hit = served.stats_after(hits)?;
    let [at_load, at_misses, at_hits] =
        [&loaded, &missed, &hit].map(|stats| stats["flash_pages_read"]);
    let (per_miss, per_hit) =
        ((at_misses - at_load) / missed["get_misses"], (at_hits - at_misses) / hit["touch_hits"]);
    Ok(vec![held / 1e6, grown / held, loaded["hash_bytes"] / held, per_miss, per_hit])
}

/// For memcached and then for the cache: the rate, its ratio to memcached's in the same round, the hits, and the RAM.
pub fn beside_memcached(scratch: &Scratch) -> Result<[Vec<f64>; 2], Error> {
    let mut rounds = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        let theirs = under_memcaslap(Served::memcached(scratch)?)?;
        let ours = under_memcaslap(Served::moneta(scratch, &format!("{RAM_MIB}M"))?)?;
        for (rows, [rate, hits, ram]) in rounds.iter_mut().zip([theirs, ours]) {
            rows.push(vec![rate / 1e3, rate / theirs[0], hits, ram]);
        }
    }
    Ok(rounds.map(|rows| medians(&rows)))
}

/// Its default load: keys of 64 B, values of 1 KiB, and one set to nine gets. The sets add up to three times the RAM.
fn under_memcaslap(served: Served) -> Result<[f64; 3], Error> {
    let mut memcaslap = Command::new("memcaslap");
    memcaslap.args(["-s", &served.address.to_string(), "-T", "2", "-c", "32", "-x", "1800000"]);
    let said = String::from_utf8_lossy(&output(&mut memcaslap)?).into_owned();
    let rate = said.rsplit_once("TPS: ").and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
    let (rate, stats) = (
        rate.ok_or_else(|| Error::Host(format!("memcaslap gave no rate: {said}")))?,
        served.stats()?,
    );
    Ok([
        rate,
        100.0 * stats["get_hits"] / stats["cmd_get"],
        served.anonymous_bytes()? / f64::from(1 << 20),
    ])
}
