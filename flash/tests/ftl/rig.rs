use std::ops::Range;
use std::sync::{Arc, Mutex};

use moneta_abi::nand::{Geometry, Spec};
use moneta_block::{Completion, Operation};
use moneta_driver::{Backend, Device, Driver, Media};
use moneta_flash::ftl::{FtlKind, Layout, Port, Sizing, Tuning, Volume};
use moneta_flash::{Flash, Result};
use moneta_image::NandImage;
use moneta_sim::Tap;

pub const SECTOR: u64 = 512;
pub const PAGE: u64 = 1024;
pub const BLOCK: u64 = 6 * PAGE;

/// Its times are short, and its disk has about 1,000 pages.
pub fn small() -> Spec {
    let geometry = Geometry {
        channels: 2,
        dies: 2,
        planes: 1,
        blocks: 60,
        pages: 6,
        page_bytes: PAGE as u32,
        spare_bytes: 16,
    };
    let mut spec = Spec::new(geometry);
    spec.timing.levels = 1;
    (spec.timing.read_ns[0], spec.timing.program_ns[0], spec.timing.erase_ns) =
        (2000, 6000, 20_000);
    spec.timing.bus_mb_per_s = 200;
    spec.reliability.bad_blocks = 0.02;
    spec
}

pub fn sizing(spare: f64, reserve: Option<u32>) -> Sizing {
    let mut sizing = Sizing::default();
    (sizing.spare, sizing.reserve) = (spare, reserve);
    sizing
}

pub fn kind(name: &str) -> FtlKind {
    FtlKind::named(name).unwrap()
}

pub fn create_as(spec: &Spec, sizing: Sizing, kind: FtlKind, tuning: Tuning) -> Volume {
    let port = Port::image(NandImage::scratch("test", spec).unwrap());
    Volume::create(port, Layout::plan(spec, sizing, 0).unwrap(), kind, tuning).unwrap()
}

/// On an image, with no device.
pub fn create(kind: FtlKind, tuning: Tuning) -> Volume {
    create_as(&small(), sizing(0.4, None), kind, tuning)
}

pub fn image_of(volume: Volume) -> NandImage {
    volume.into_port().into_image().unwrap()
}

pub fn mount(image: NandImage) -> Volume {
    Volume::mount(Port::image(image), Tuning::default(), false).unwrap()
}

/// Also returns the back end, which the caller has to itself once the port is dropped.
pub fn start<B: Backend + 'static>(backend: B, spec: Spec) -> (Result<Port>, Arc<Mutex<B>>) {
    let backend = Arc::new(Mutex::new(backend));
    let device = Device::open(Box::new(Tap(Arc::clone(&backend))), &Media::nand("test", spec));
    (device.map_err(Into::into).and_then(|it| Port::device(Flash::new(Driver::new(it))?)), backend)
}

pub fn run(
    volume: &mut Volume,
    operation: Operation,
    range: Range<u64>,
    data: &[u8],
) -> moneta_block::Result<Vec<u8>> {
    volume.start(0, operation, range, data, volume.now_ns()).unwrap();
    volume.wait().unwrap();
    volume.completions.pop().unwrap().result
}

pub fn write(volume: &mut Volume, range: Range<u64>, byte: u8) {
    run(volume, Operation::Write, range.clone(), &vec![byte; (range.end - range.start) as usize])
        .unwrap();
}

/// Version 0 is zeros.
fn sector(number: u64, version: u32) -> Vec<u8> {
    let word = if version == 0 { 0 } else { number << 32 | u64::from(version) };
    word.to_le_bytes().repeat(SECTOR as usize / 8)
}

/// Random requests, and what each sector may hold.
pub struct Load {
    pub random: fastrand::Rng,
    /// For each sector, its version at the last flush, and then each later one.
    versions: Vec<Vec<u32>>,
    count: u32,
    /// By token, what each read in flight must return.
    expected: std::collections::HashMap<u64, Vec<u8>>,
    in_flight: usize,
    next_in_order: u64,
    pub refused: usize,
}

impl Load {
    pub fn new(volume: &Volume, seed: u64) -> Self {
        Self {
            random: fastrand::Rng::with_seed(seed),
            versions: vec![vec![0]; (volume.layout().bytes() / SECTOR) as usize],
            count: 0,
            expected: Default::default(),
            in_flight: 0,
            next_in_order: 0,
            refused: 0,
        }
    }

    /// Keeps up to 8 requests in flight, of every kind, size and alignment.
    pub fn run(&mut self, volume: &mut Volume, requests: usize) -> Result<()> {
        for _ in 0..requests {
            self.start_one(volume)?;
            while self.in_flight > self.random.usize(..8) && volume.is_busy() {
                volume.wait()?;
                self.take(volume);
            }
            if self.random.u8(..50) == 0 {
                volume.advance_to(volume.now_ns() + 100_000)?;
            }
            self.take(volume);
        }
        volume.drain()?;
        self.take(volume);
        assert_eq!(self.in_flight, 0);
        Ok(())
    }

    fn start_one(&mut self, volume: &mut Volume) -> Result<()> {
        let (all, random) = (self.versions.len() as u64, &mut self.random);
        let (first, length) = match random.u8(..10) {
            0..2 => (self.next_in_order % all, random.u64(1..8) * 2),
            2 => (random.u64(..all / 12) * 12, random.u64(1..30)),
            3..6 => (random.u64(..all / 8), random.u64(1..5)),
            _ => (random.u64(..all), random.u64(1..7)),
        };
        let sectors = first..all.min(first + length);
        self.next_in_order = sectors.end;
        let operation = match random.u8(..100) {
            0..25 => Operation::Read,
            25..29 => Operation::Discard,
            29..33 => Operation::Flush,
            _ => Operation::Write,
        };
        self.count += 1;
        let versions = &mut self.versions[sectors.start as usize..sectors.end as usize];
        let version = match operation {
            Operation::Write => Some(self.count),
            Operation::Discard => Some(0),
            _ => None,
        };
        versions.iter_mut().for_each(|history| history.extend(version));
        let newest =
            sectors.clone().zip(versions).map(|(number, it)| sector(number, *it.last().unwrap()));
        let data = newest.collect::<Vec<_>>().concat();
        if operation == Operation::Read {
            self.expected.insert(self.count.into(), data.clone());
        }
        self.in_flight += 1;
        let range = sectors.start * SECTOR..sectors.end * SECTOR;
        volume.start(self.count.into(), operation, range, &data, volume.now_ns())?;
        let is_this = |it: &Completion| it.token == u64::from(self.count) && it.result.is_ok();
        if operation == Operation::Flush
            && volume.completions.iter().any(is_this)
            && !volume.is_read_only()
        {
            self.note_flush();
        }
        Ok(())
    }

    pub fn note_flush(&mut self) {
        self.versions.iter_mut().for_each(|history| drop(history.drain(..history.len() - 1)));
    }

    fn take(&mut self, volume: &mut Volume) {
        for Completion { token, result, .. } in std::mem::take(&mut volume.completions) {
            self.in_flight -= 1;
            match (result, self.expected.remove(&token)) {
                // Writes that came before it may have been refused.
                (Ok(_), _) if volume.is_read_only() => {}
                (Ok(data), expected) => {
                    assert!(data == expected.unwrap_or_default(), "request {token}")
                }
                (Err(moneta_block::Error::WornOut), None) => self.refused += 1,
                (Err(error), _) => panic!("request {token}: {error}"),
            }
        }
    }

    /// Each sector must have what was flushed, or something later. That then counts as flushed.
    pub fn verify(&mut self, volume: &mut Volume) {
        self.in_flight = 0;
        self.expected.clear();
        let disk = run(volume, Operation::Read, 0..volume.layout().bytes(), &[]).unwrap();
        for ((number, found), history) in
            (0..).zip(disk.chunks(SECTOR as usize)).zip(&mut self.versions)
        {
            let version = history.iter().copied().find(|&version| sector(number, version) == found);
            *history = vec![version.unwrap_or_else(|| {
                panic!("sector {number} has {:?}, not {history:?}", &found[..8])
            })];
        }
    }
}
