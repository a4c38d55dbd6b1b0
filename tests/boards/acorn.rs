//! The PCIe cards, at the 7-series block's interface. Gen2 ×4 has the reference link's 2 GB/s.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use moneta_abi::link::{TICKS_PER_NS, Ticks};
use moneta_abi::{Completion, registers};
use moneta_bench::Pattern::{self, RandRead, RandRw, RandWrite};
use moneta_bench::{Job, Plan, Report, Workload};
use moneta_block::Pcm;
use moneta_driver::{Backend, BackendError, ChannelMemory, Clock, Device, Driver, Media, Progress};
use moneta_sim::Stress;
use moneta_sim::host::{Host, TAGS};
use moneta_sim::tlp::DEVICE_ID;
use moneta_sim::verilated::{Model, Pin};

use crate::support::*;

const CYCLE_NS: u64 = 8;
const DRAM_CYCLE_NS: u64 = 10;
const CALIBRATION_NS: u64 = 50_000;

/// Half of a beat.
#[derive(Clone, Copy, Default)]
struct Half {
    dwords: [u32; 2],
    starts: bool,
    /// The last byte, if a packet ends here.
    ends: Option<u32>,
}

fn header_dwords(first: u32) -> usize {
    3 + (first >> 29 & 1) as usize
}

struct Card {
    model: Model,
    pins: [Pin; 12],
    host: Host,
    dram_cycles: u64,
    arriving: Vec<u32>,
    halves: VecDeque<Half>,
    is_mid_packet: bool,
    /// Where packets may start at random, and the block may stall.
    awkward: Option<fastrand::Rng>,
}

impl Card {
    fn new(board: &str, stress: Option<Stress>) -> Self {
        let (mut model, host) = (
            simulated(board, stress.map_or(0, |it| it.seed)),
            Host::new(&Default::default(), stress),
        );
        let sizes = [
            ("max_payload_size", host.sizes().max_payload),
            ("max_request_size", host.sizes().max_read_request),
        ];
        for (name, value) in
            [("id", DEVICE_ID.into()), ("bus_master", 1), ("msi_enabled", 1), ("msi_ready", 1)]
                .into_iter()
                .chain(sizes)
        {
            model.set(model.pin(name), value as u128);
        }
        let names = "dram_clock calibrated rx_valid rx_ready rx_dat rx_user tx_valid tx_ready tx_dat tx_be tx_last msi_valid";
        let pins =
            names.split(' ').map(|name| model.pin(name)).collect::<Vec<_>>().try_into().unwrap();
        let (dram_cycles, arriving, halves, is_mid_packet) = Default::default();
        let awkward = stress.map(|stress| fastrand::Rng::with_seed(stress.seed));
        let mut card =
            Self { model, pins, host, dram_cycles, arriving, halves, is_mid_packet, awkward };
        (0..20).for_each(|_| card.cycle().unwrap());
        card
    }

    fn ticks(&self) -> Ticks {
        self.now_ns() * TICKS_PER_NS
    }

    /// The block has each DW of a payload with its first byte on top.
    fn take_from_host(&mut self) {
        while self.halves.len() < 4
            && let Some((beat, last)) = self.host.beat_for_device(self.ticks())
        {
            self.arriving.extend((0..4).map(|place| (beat >> (32 * place)) as u32));
            if !last {
                continue;
            }
            let (mut dwords, first) = (std::mem::take(&mut self.arriving), self.halves.len());
            let header = header_dwords(dwords[0]);
            dwords.truncate(
                header + if dwords[0] >> 30 & 1 == 1 { dwords[0] as usize & 0x3ff } else { 0 },
            );
            dwords[header..].iter_mut().for_each(|dword| *dword = dword.swap_bytes());
            let half = |pair: &[u32]| Half {
                dwords: [pair[0], *pair.get(1).unwrap_or(&0xdead_beef)],
                ..Half::default()
            };
            self.halves.extend(dwords.chunks(2).map(half));
            self.halves[first].starts = true;
            self.halves.back_mut().unwrap().ends = Some(if dwords.len() % 2 == 0 { 7 } else { 3 });
        }
    }

    /// The data and `m_axis_rx_tuser` of the next beat.
    fn next_beat(&mut self) -> Option<(u128, u32)> {
        let mut beat = None;
        for place in 0..2 {
            let waits = self.halves.front().is_some_and(|half| half.starts)
                && self.awkward.as_mut().map_or(place == 1, fastrand::Rng::bool);
            let Some(Half { dwords: [low, high], starts, ends }) =
                (!waits).then(|| self.halves.pop_front()).flatten()
            else {
                continue;
            };
            let (data, user) = beat.get_or_insert((0, 0));
            *data |= u128::from(u64::from(high) << 32 | u64::from(low)) << (64 * place);
            *user |= if starts { (16 + 8 * place) << 10 } else { 0 }
                | ends.map_or(0, |byte| (16 + 8 * place + byte) << 17);
        }
        beat
    }

    fn cycle(&mut self) -> Result<(), BackendError> {
        let [
            dram_clock,
            calibrated,
            rx_valid,
            rx_ready,
            rx_dat,
            rx_user,
            tx_valid,
            tx_ready,
            tx_dat,
            tx_be,
            tx_last,
            msi,
        ] = self.pins;
        let now = self.ticks();
        self.model.set(calibrated, (self.now_ns() > CALIBRATION_NS).into());
        self.take_from_host();
        if self.model.is_high(rx_ready) {
            let beat = self.next_beat();
            let (data, user) = beat.unwrap_or_default();
            self.model.set(rx_valid, beat.is_some().into());
            self.model.set(rx_dat, data);
            self.model.set(rx_user, user.into());
        }

        let ready = self.host.takes_beat(now)
            && self.awkward.as_mut().is_none_or(|random| random.u8(..4) != 0);
        self.model.set(tx_ready, ready.into());
        if ready && self.model.is_high(tx_valid) {
            let (beat, enables, last) =
                (self.model.get(tx_dat), self.model.get(tx_be), self.model.is_high(tx_last));
            let header = if std::mem::replace(&mut self.is_mid_packet, !last) {
                0
            } else {
                header_dwords(beat as u32)
            };
            let mut bytes = beat.to_le_bytes();
            bytes.chunks_mut(4).skip(header).for_each(<[u8]>::reverse);
            let keep =
                (0..4).map(|place| u8::from(enables >> (4 * place) & 15 == 15) << place).sum();
            self.host.beat_from_device(
                now + CYCLE_NS * TICKS_PER_NS,
                u128::from_le_bytes(bytes),
                keep,
                last,
            )?;
        }
        if self.model.is_high(msi) {
            self.host.interrupt(now);
        }

        self.model.settle();
        self.model.rise();
        if self.dram_cycles * DRAM_CYCLE_NS < self.now_ns() {
            self.model.pulse(dram_clock);
            self.dram_cycles += 1;
        }
        Ok(self.host.advance(self.ticks())?)
    }
}

impl Backend for Card {
    fn name(&self) -> &'static str {
        "acorn"
    }

    fn clock(&self) -> Clock {
        Clock::Simulated
    }

    fn now_ns(&self) -> u64 {
        self.model.cycles() * CYCLE_NS
    }

    fn store(&mut self, offset: u64, value: u64) {
        self.host.store(self.ticks(), offset, value);
    }

    fn load(&mut self, offsets: &[u64]) -> Result<Vec<u64>, BackendError> {
        let mut values = Vec::new();
        for together in offsets.chunks(TAGS) {
            self.host.start_load(self.ticks(), together);
            let answer = (0..100_000).find_map(|_| {
                self.host.finish_load().map(Ok).or_else(|| self.cycle().err().map(Err))
            });
            values.extend(answer.ok_or("no answer")??);
        }
        Ok(values)
    }

    fn map(&mut self, memory: Arc<ChannelMemory>) -> Result<u64, BackendError> {
        Ok(self.host.map(memory))
    }

    fn unmap(&mut self, bus_address: u64) {
        self.host.unmap(bus_address);
    }

    fn poll(&mut self) -> Result<Progress, BackendError> {
        self.cycle()?;
        let (statuses, interrupt) =
            (std::mem::take(&mut self.host.status_written), self.host.take_interrupt(self.ticks()));
        Ok(Progress { statuses, interrupt, idle: false })
    }

    fn flush(&mut self) -> Result<(), BackendError> {
        Ok(())
    }
}

fn card(board: &str, stress: Option<Stress>) -> Arc<Mutex<Card>> {
    Arc::new(Mutex::new(Card::new(board, stress)))
}

fn open(card: &Arc<Mutex<Card>>) -> Device {
    Device::open(Box::new(moneta_sim::Tap(Arc::clone(card))), &Media::default()).unwrap()
}

fn bench(driver: &Driver, job: Job, ops: u64, completion: Completion) -> Report {
    let mut workload = Workload::new(job, ops);
    (workload.extents, workload.completion) = (Some(16), completion);
    let plan = Plan::new(workload).unwrap();
    let bytes = job.channels as u64 * (16 + 2 * job.iodepth as u64).max(32) * 4096;
    driver.lock().write(0, &plan.image(0, 1).unwrap().read_array(0..bytes).unwrap()).unwrap();
    let report = plan.run(&mut Pcm::new(driver.clone())).unwrap();
    // The next load gets a device with nothing in flight.
    for channel in (1..=job.channels).filter_map(moneta_abi::ChannelId::new) {
        driver.lock().close_channel(channel).unwrap();
    }
    report
}

fn the_driver_runs_it(board: &str, channels: usize, seed: u64) {
    let mut device = open(&card(board, Some(Stress::new(seed))));
    let geometry = device.geometry();
    assert_eq!(
        (geometry.channels, geometry.controllers, geometry.clock_hz),
        (channels, 4, 125_000_000)
    );
    // It waited for the calibration, and then for 8 MiB to be erased at 1.6 GB/s.
    assert!(device.now_ns() > CALIBRATION_NS + 5_000_000);

    device.store(registers::GAP_INTERVAL, 5);
    check_data(&mut device, geometry.capacity - 40_000, seed, 150);
    let report = bench(
        &Driver::new(device),
        Job { rw: RandRw, bs: 3000, iodepth: 8, channels: 2 },
        100,
        Completion::Sleep,
    );
    assert!(report.late_rows > 0 && report.levelling_writes > 0.0);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_driver_runs_the_cle_101() {
    the_driver_runs_it("cle-101", 256, 14);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_driver_runs_the_cle_215() {
    the_driver_runs_it("cle-215+", 1024, 3);
    the_driver_runs_it("cle-215+", 1024, 26);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_memory_outlasts_a_reset_of_the_link() {
    let card = card("cle-101", None);
    open(&card).write(5, b"kept").unwrap();

    // The reset comes while the controllers are reading their records, with words owed to them.
    let mut between = card.lock().unwrap();
    between.store(registers::RESET.offset, 1);
    let reset = between.model.pin("clock_reset");
    for level in [0, 1, 0] {
        between.model.set(reset, level);
        (0..if level == 1 { 1 } else { 300 }).for_each(|_| between.cycle().unwrap());
    }
    drop(between);
    let mut found = [0; 4];
    open(&card).read(5, &mut found).unwrap();
    assert_eq!(&found, b"kept");
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn a_reset_of_the_dram_erases_it_and_replays_nothing() {
    let card = card("cle-101", None);
    open(&card).write(0, &[7; 300]).unwrap();

    let mut between = card.lock().unwrap();
    let reset = between.model.pin("dram_clock_reset");
    for level in [1, 0] {
        between.model.set(reset, level);
        (0..30).for_each(|_| between.cycle().unwrap());
    }
    drop(between);
    let mut found = [1; 300];
    open(&card).read(0, &mut found).unwrap();
    assert_eq!(found, [0; 300]);
}

/// Prints the figures of `docs/guide/fpga.md`.
#[test]
#[ignore = "long: run by scripts/test --full"]
fn what_the_card_would_give() {
    let driver = Driver::new(open(&card("cle-101", None)));
    let run = |read_ns: u64, rw: Pattern, bs, iodepth, channels, ops| {
        driver.lock().set_media(&Media::new("timed", read_ns as f64, 150.0).unwrap());
        let report = bench(&driver, Job { rw, bs, iodepth, channels }, ops, Completion::Dma);
        let Report { iops, latency_ns, late_rows, .. } = report;
        println!(
            "{read_ns} ns, {rw:?}, {bs} B, {iodepth} x {channels}: {} ns, {iops:.0}/s, {late_rows} of {ops} late",
            latency_ns.p50
        );
        late_rows
    };
    for (rw, bs) in
        [(RandRead, 4096), (RandWrite, 4096), (RandRw, 4096), (RandRead, 512), (RandWrite, 512)]
    {
        run(48, rw, bs, 1, 1, 100);
        run(48, rw, bs, 32, 2, 1000);
    }
    let late =
        [48, 160, 200, 240, 280, 320, 640].map(|read_ns| run(read_ns, RandRead, 512, 1, 1, 200));
    // Only a refresh makes a slow memory's rows late. How many meet one depends on the run's phase.
    assert!(late[0] >= 200 && late[5] <= 20 && late[6] <= 20);
}
