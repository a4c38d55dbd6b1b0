//! The Ethernet target, at its PHY's interface, as a node of a cluster whose host is a model.

use std::collections::VecDeque;
use std::sync::Arc;

use moneta_abi::media::Wear;
use moneta_cluster::{Cluster, ClusterHost, JoinOptions, Member};
use moneta_driver::{BackendError, ChannelMemory, Clock, Device, Media, Progress};
use moneta_fabric::{Fabric, Frame, Node, Station};
use moneta_model::Model as SoftwareDevice;
use moneta_sim::verilated::{Model, Pin};

use crate::support::*;

const BYTE_NS: u64 = 8;
const CYCLE_NS: u64 = 20;
const PREAMBLE: [u8; 8] = [0x55, 0x55, 0x55, 0x55, 0x55, 0x55, 0x55, 0xd5];
const GAP_BYTES: usize = 12;

struct Target {
    model: Model,
    pins: [Pin; 6],
    cycles: u64,
    received: usize,
    /// What the wire brings in each byte time, and whether it ends a frame.
    incoming: VecDeque<Option<(u8, bool)>>,
    leaving: Vec<u8>,
    sent: VecDeque<(u64, Frame)>,
}

impl Target {
    /// Runs it until its memory is ready.
    fn new() -> Self {
        let mut model = simulated("ecpix5", 1);
        let pins = ["dram_clock", "rx_valid", "rx_data", "rx_last", "tx_valid", "tx_data"]
            .map(|name| model.pin(name));
        model.set(model.pin("calibrated"), 1);
        let ready = model.pin("memory_ready");
        assert!((0..2_000_000).any(|_| {
            model.pulse(pins[0]);
            model.is_high(ready)
        }));
        let (cycles, received, incoming, leaving, sent) = Default::default();
        Self { model, pins, cycles, received, incoming, leaving, sent }
    }
}

impl Node for Target {
    fn name(&self) -> &'static str {
        "ecpix5"
    }

    fn keeps_real_time(&self) -> bool {
        false
    }

    fn start_at(&mut self, _: u64) {}

    fn next_event_ns(&self) -> Option<u64> {
        Some(0)
    }

    fn run_until(&mut self, ns: u64, _: u32) -> Result<(), BackendError> {
        let [dram_clock, rx_valid, rx_data, rx_last, tx_valid, tx_data] = self.pins;
        while self.model.cycles() * BYTE_NS < ns {
            let (now_ns, byte) =
                (self.model.cycles() * BYTE_NS, self.incoming.pop_front().flatten());
            self.model.set(rx_valid, byte.is_some().into());
            self.model.set(rx_data, byte.map_or(0, |(byte, _)| byte.into()));
            self.model.set(rx_last, byte.is_some_and(|(_, last)| last).into());
            if self.model.is_high(tx_valid) {
                self.leaving.push(self.model.get(tx_data) as u8);
            } else if !self.leaving.is_empty() {
                let wire = std::mem::take(&mut self.leaving);
                let (frame, check) = wire
                    .strip_prefix(&PREAMBLE)
                    .and_then(<[u8]>::split_last_chunk)
                    .ok_or("no preamble")?;
                if crc32fast::hash(frame).to_le_bytes() != *check {
                    return Err("a frame has a gap, or a wrong check sequence".into());
                }
                self.sent.push_back((now_ns, frame.to_vec().into()));
            }
            self.model.settle();
            self.model.rise();
            if self.cycles * CYCLE_NS < now_ns {
                self.model.pulse(dram_clock);
                self.cycles += 1;
            }
        }
        Ok(())
    }

    /// The switch holds the frames that the slower wire has no time for yet. It shortens most preambles.
    fn receive(&mut self, _: u64, frame: Frame) {
        let check = crc32fast::hash(&frame.bytes) ^ u32::from(frame.damaged);
        self.received += 1;
        let wire = [&PREAMBLE[self.received % 7..], &frame.bytes, &check.to_le_bytes()].concat();
        self.incoming.extend(
            wire.iter().enumerate().map(|(index, &byte)| Some((byte, index + 1 == wire.len()))),
        );
        self.incoming.extend([None; GAP_BYTES]);
    }

    fn take_sent(&mut self) -> Option<(u64, Frame)> {
        self.sent.pop_front()
    }

    fn take_progress(&mut self) -> Progress {
        Progress::default()
    }

    fn store(&mut self, _: u64, _: u64) {
        unreachable!("it has no host")
    }

    fn start_load(&mut self, _: &[u64]) {
        unreachable!("it has no host")
    }

    fn finish_load(&mut self) -> Option<Vec<u64>> {
        unreachable!("it has no host")
    }

    fn map(&mut self, _: Arc<ChannelMemory>) -> u64 {
        unreachable!("it has no host")
    }

    fn unmap(&mut self, _: u64) {
        unreachable!("it has no host")
    }

    fn flush(&mut self) -> Result<(), BackendError> {
        Ok(())
    }

    fn wear(&self) -> Option<Wear> {
        None
    }
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn a_network_card_formats_it_and_keeps_data_on_it() {
    let member = |(name, bytes): (&str, u64)| Member { name: name.into(), bytes };
    let mut cluster = Cluster::new(1, [("host", 0), ("board", 7 << 20)].map(member).into());
    cluster.jumbo = true;
    let fabric = Fabric::switched(2, Clock::Simulated, 1);
    fabric.plug(0, SoftwareDevice::node(None, Station { cluster: 1, node: 0 }).unwrap());
    fabric.plug(1, Box::new(Target::new()));
    let (mut device, mut joining) =
        (Device::open(fabric.host(0), &Media::default()).unwrap(), JoinOptions::default());
    joining.format = true;
    device.join(&cluster, joining).unwrap();

    let mut data = vec![7; 128 << 10];
    let mut timed = |bytes: usize| {
        let started_ns = device.now_ns();
        device.write(1 << 20, &data[..bytes]).unwrap();
        let written_ns = device.now_ns();
        device.read(1 << 20, &mut data[..bytes]).unwrap();
        (written_ns - started_ns, device.now_ns() - written_ns)
    };
    let (small, large) = (timed(4096), timed(128 << 10));
    println!("write and read: 4 KiB {small:?} ns, 128 KiB {large:?} ns");
    // A gigabit is 8 ns a byte.
    assert!([large.0, large.1].iter().all(|ns| (8 << 17..9 << 17).contains(ns)));

    fabric.switch(|switch| switch.faults.corruption = 0.02);
    check_data(&mut device, 6 << 20, 1, 40);
}
