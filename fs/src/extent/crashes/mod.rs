//! Crashes at seeded random points of a mixed load, and again during recovery.
//!
//! The image records every store and flush. The media changes only by a store, so cutting that
//! history short gives what a power cut at any cycle would leave. A crash of the host also loses any
//! page's stores since its last flush.

mod common;
mod load;
mod promises;
mod remains;

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;
use moneta_abi::{BLOCK_BYTES, CYCLE_NS, registers};
use moneta_block::{ImageDevice, Pcm};
use moneta_driver::{Backend, Device, Driver, Media};
use moneta_image::Image;
use moneta_image::history::History;
use moneta_model::Model;
use moneta_sim::{Options, Rtl};

use crate::Store;
use crate::extent::format::Superblock;
use crate::extent::open::ExtentStore;
use crate::extent::volume::{check, format};
use crate::store::ROOT;
pub use common::FILE;
use common::{BALLAST, Crash, FREE_BLOCKS};
use load::Load;
use promises::{Moment, Timeline};
use remains::Recording;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Rtl { power_fails_at: Option<u64> },
    Model,
}

fn start(kind: Kind, contents: &[u8]) -> (moneta_driver::Result<Driver>, History) {
    let (image, history) = Image::recorded(contents).unwrap();
    let (backend, gap_interval): (Box<dyn Backend>, _) = match kind {
        Kind::Model => (Box::new(Model::computing(image).unwrap()), 3),
        Kind::Rtl { power_fails_at } => {
            let mut options = Options::default();
            options.power_fails_at = power_fails_at;
            (Box::new(Rtl::new(image, &options).unwrap()), 6)
        }
    };
    let driver = Device::open(backend, &Media::default()).map(Driver::new);
    driver.iter().for_each(|driver| driver.lock().store(registers::GAP_INTERVAL, gap_interval));
    (driver, history)
}

fn mount(driver: moneta_driver::Result<Driver>) -> ExtentStore {
    ExtentStore::mount(Box::new(Pcm::new(driver.unwrap()))).unwrap()
}

/// The file of the smallest image, whose array is full of bytes that no file may ever show.
pub fn formatted(controllers: usize) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let shape = moneta_image::shape_for(moneta_image::MIN_BYTES, controllers).unwrap();
    let mut image = Image::create(file.reopen().unwrap(), file.path(), shape).unwrap();
    image.write_array(0, &vec![0x0b; shape.capacity() as usize]).unwrap();
    let backend = Box::new(Model::computing(image).unwrap());
    format(&mut Pcm::from(Device::open(backend, &Media::default()).unwrap())).unwrap();
    std::fs::read(file.path()).unwrap()
}

/// Runs `work` on a mounted copy of an image, on the model, and returns the image afterwards.
pub fn after(contents: &[u8], work: impl FnOnce(&mut ExtentStore)) -> Vec<u8> {
    let (driver, history) = start(Kind::Model, contents);
    let mut files = mount(driver);
    work(&mut files);
    files.unmount().unwrap();
    Recording::new(contents, &history).at_the_end()
}

/// An image with the ballast, and the ballast's contents.
fn prepared(random: &mut Rng) -> (Vec<u8>, Vec<u8>) {
    let mut ballast = Vec::new();
    let contents = after(&formatted([1, 3, 8][random.usize(..3)]), |files| {
        let blocks = files.volume.space_usage().free_blocks - FREE_BLOCKS;
        ballast = (0..blocks * BLOCK_BYTES).map(|_| random.u8(1..16)).collect();
        let ino = files.volume.create(ROOT, Some(BALLAST), FILE).unwrap();
        assert_eq!(files.volume.write(ino, 0, &ballast), Ok(ballast.len()));
    });
    (contents, ballast)
}

fn assert_consistent(contents: &[u8]) -> crate::Findings {
    let findings = check(&mut ImageDevice::new(&Image::recorded(contents).unwrap().0)).unwrap();
    assert_eq!(findings.problems, [""; 0]);
    findings
}

#[derive(Default)]
struct Trials {
    /// How many crashes came inside each kind of work.
    inside: BTreeMap<&'static str, usize>,
}

impl Trials {
    /// Recovers from a crash, perhaps crashing again meanwhile, and verifies all that was promised.
    fn recover(
        &mut self,
        kind: Kind,
        mut contents: Vec<u8>,
        crash: Crash,
        allowed: &[Moment],
        ballast: &[u8],
        random: &mut Rng,
    ) {
        loop {
            assert_consistent(&contents);
            let (driver, history) = start(kind, &contents);
            mount(driver);
            let recording = Recording::new(&contents, &history);
            let Some((position, _)) =
                recording.choose_store(random).filter(|_| random.u8(..3) == 0)
            else {
                contents = recording.at_the_end();
                break;
            };
            contents = recording.after(crash, position, random);
            *self.inside.entry("recovery").or_default() += 1;
        }
        let contents = after(&contents, |files| promises::verify(files, crash, allowed, ballast));
        assert_eq!(assert_consistent(&contents).unfinished, [""; 0]);
    }

    /// Runs a load for each seed, and tries crashes at many of its stores.
    fn crash_at_stores(&mut self, kind: Kind, crash: Crash, seeds: Range<u64>, crashes: usize) {
        for seed in seeds {
            let mut random = Rng::with_seed(seed);
            let (contents, ballast) = prepared(&mut random);
            let (driver, history) = start(kind, &contents);
            let mut timeline = Timeline::new(history.clone());
            Load::run(
                driver.unwrap(),
                &mut timeline,
                if kind == Kind::Model { 150 } else { 50 },
                &mut random,
            )
            .unwrap();
            let recording = Recording::new(&contents, &history);
            for _ in 0..crashes {
                let (position, work) = recording.choose_store(&mut random).unwrap();
                println!(
                    "seed {seed}: {crash:?} at event {position}, in {work}, during {:?}",
                    timeline.doing(position)
                );
                *self.inside.entry(work).or_default() += 1;
                let remains = recording.after(crash, position, &mut random);
                self.recover(
                    kind,
                    remains,
                    crash,
                    timeline.allowed(crash, position),
                    &ballast,
                    &mut random,
                );
            }
        }
    }

    /// Really stops the gateware, at a cycle, so that the daemon meets the failure too.
    fn cut_at_cycles(&mut self, seeds: Range<u64>) {
        const LATEST_NS: u64 = 800_000;
        for seed in seeds {
            let mut random = Rng::with_seed(seed);
            let (contents, ballast) = prepared(&mut random);
            let cycle = random.u64(..LATEST_NS / CYCLE_NS);
            let (driver, history) = start(Kind::Rtl { power_fails_at: Some(cycle) }, &contents);
            let mut timeline = Timeline::new(history.clone());
            if let Ok(driver) = driver {
                Load::run(driver.clone(), &mut timeline, usize::MAX, &mut random);
                assert_eq!(driver.lock().stopped(), Some("its power has failed"));
            }
            let (remains, end) =
                (Recording::new(&contents, &history).at_the_end(), history.events().len());
            println!("seed {seed}: at cycle {cycle}, during {:?}", timeline.doing(end));
            let allowed = timeline.allowed(Crash::Power, end);
            self.recover(GATEWARE, remains, Crash::Power, allowed, &ballast, &mut random);
        }
    }

    fn assert_each_kind_of_work_was_hit(&self) {
        println!("crashes inside: {:?}", self.inside);
        assert_eq!(self.inside.len(), remains::KINDS_OF_STORE + 1, "{:?}", self.inside);
    }
}

const GATEWARE: Kind = Kind::Rtl { power_fails_at: None };

fn trials(run: impl FnOnce(&mut Trials)) {
    let mut trials = Trials::default();
    run(&mut trials);
    trials.assert_each_kind_of_work_was_hit();
}

#[test]
fn power_cuts_on_the_model_lose_nothing_that_was_promised() {
    trials(|trials| trials.crash_at_stores(Kind::Model, Crash::Power, 0..4, 25));
}

#[test]
fn power_cuts_on_the_gateware_lose_nothing_that_was_promised() {
    trials(|trials| {
        trials.cut_at_cycles(0..5);
        trials.crash_at_stores(GATEWARE, Crash::Power, 0..1, 25);
    });
}

#[test]
fn a_cut_while_a_torn_superblock_is_mended_is_not_taken_for_damage() {
    let (clean, mut random) = (formatted(1), Rng::with_seed(1));
    let (mut image, history) = Image::recorded(&clean).unwrap();
    // The first copy has the next sequence number and another log, but still the old checksum.
    let mut torn = image.read_array(0..64).unwrap();
    torn[16] += 1;
    random.fill(&mut torn[48..]);
    image.write_array(0, &torn).unwrap();
    let torn = Recording::new(&clean, &history).at_the_end();

    let (driver, history) = start(Kind::Model, &torn);
    mount(driver);
    let recording = Recording::new(&torn, &history);
    let events = history.events().len();
    for position in (0..events).flat_map(|position| [position; 4]) {
        assert_consistent(&recording.after(Crash::Power, position, &mut random));
    }
}

#[test]
fn a_cut_anywhere_in_an_upgrade_loses_nothing() {
    let (mut random, data) = (Rng::with_seed(1), [7; 9000]);
    let new = after(&formatted(1), |files| {
        let ino = files.volume.create(ROOT, Some(b"f"), FILE).unwrap();
        files.volume.write(ino, 0, &data).unwrap();
    });
    let version = |contents: &[u8]| {
        Superblock::read(&mut ImageDevice::new(&Image::recorded(contents).unwrap().0))
            .unwrap()
            .version
    };
    let (driver, history) = start(Kind::Model, &new);
    let mut device = Pcm::new(driver.unwrap());
    let superblock = Superblock::read(&mut device).unwrap();
    Superblock { version: 1, ..superblock }.commit(&mut device).unwrap();
    let old = Recording::new(&new, &history).at_the_end();

    let (driver, history) = start(Kind::Model, &old);
    mount(driver);
    let (recording, events) = (Recording::new(&old, &history), history.events().len());
    let mut versions = std::collections::BTreeSet::new();
    for (position, crash) in
        (0..events).flat_map(|at| [(at, Crash::Power), (at, Crash::Host)].repeat(4))
    {
        let remains = recording.after(crash, position, &mut random);
        assert_consistent(&remains);
        versions.insert(version(&remains));
        let mounted = after(&remains, |files| {
            let ino = files.volume.lookup(ROOT, b"f").unwrap();
            assert!(files.volume.read(ino, 0, u64::MAX).unwrap() == data);
        });
        assert_eq!((version(&mounted), assert_consistent(&mounted).unfinished.len()), (2, 0));
    }
    assert_eq!(versions, [1, 2].into());
}

#[test]
fn host_crashes_lose_nothing_that_was_synced() {
    trials(|trials| {
        trials.crash_at_stores(Kind::Model, Crash::Host, 0..4, 25);
        trials.crash_at_stores(GATEWARE, Crash::Host, 0..1, 15);
    });
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn a_thousand_power_cuts_on_the_model() {
    trials(|trials| trials.crash_at_stores(Kind::Model, Crash::Power, 100..140, 25));
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn two_hundred_power_cuts_on_the_gateware() {
    trials(|trials| {
        trials.cut_at_cycles(100..200);
        trials.crash_at_stores(GATEWARE, Crash::Power, 100..104, 25);
    });
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn a_thousand_host_crashes() {
    trials(|trials| {
        trials.crash_at_stores(Kind::Model, Crash::Host, 200..236, 25);
        trials.crash_at_stores(GATEWARE, Crash::Host, 200..204, 25);
    });
}
