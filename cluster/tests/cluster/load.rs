//! Random requests from every host, and what the regions must then hold.

use std::collections::BTreeMap;
use std::ops::Range;

use moneta_abi::{Command, Completion, Operation, Status, Tag, memory};

use crate::rig::{Host, Rig};

const DEPTH: usize = 8;
/// Each of a host's requests has two slices of the buffer.
const MAX_BYTES: usize = 20_000;

struct Flight {
    region: usize,
    bytes: Range<usize>,
    /// What it writes.
    data: Option<Vec<u8>>,
}

pub struct Load {
    random: fastrand::Rng,
    /// `None` where a write has failed, or its host has died.
    expected: Vec<Vec<Option<u8>>>,
    flights: BTreeMap<(usize, Tag), Flight>,
    pub writes_only: bool,
    /// Requests that ended well, and badly, on each node.
    pub served: BTreeMap<usize, u64>,
    pub failed: BTreeMap<usize, u64>,
}

impl Load {
    pub fn new(rig: &Rig, seed: u64) -> Self {
        let blank = |region: moneta_cluster::Region| vec![Some(0); region.addresses.count()];
        let (flights, served, failed) = Default::default();
        let expected = rig.cluster.regions().into_iter().map(blank).collect();
        Self {
            random: fastrand::Rng::with_seed(seed),
            expected,
            flights,
            writes_only: false,
            served,
            failed,
        }
    }

    fn start(&mut self, rig: &mut Rig, node: usize, tag: Tag) {
        let region = self.random.usize(..self.expected.len());
        let most = [16, 600, 5000, MAX_BYTES][self.random.usize(..4)];
        let length = self.random.usize(1..=most);
        let first = self.random.usize(..=self.expected[region].len() - length);
        let operation =
            [Operation::Write, Operation::Write, Operation::Zero, Operation::Read, Operation::Read]
                [self.random.usize(..if self.writes_only { 2 } else { 5 })];
        let conflicts = |other: &Flight| {
            (other.region == region
                && other.bytes.start < first + length
                && first < other.bytes.end)
                && (other.data.is_some() || operation != Operation::Read)
        };
        if self.flights.values().any(conflicts) {
            return;
        }
        let command =
            Command::global(operation, rig.start_of(region) + first as u64, length as u64).unwrap();
        let (Host { device, channel }, mut data) =
            (rig.hosts.get_mut(&node).unwrap(), vec![0; length]);
        if operation == Operation::Write {
            self.random.fill(&mut data);
            channel.memory.write(memory::slice(tag), &data);
        }
        device.ring(
            channel.id,
            tag,
            command.completing_by([Completion::Dma, Completion::Forward][self.random.usize(..2)]),
        );
        let data = (operation != Operation::Read).then_some(data);
        self.flights.insert((node, tag), Flight { region, bytes: first..first + length, data });
    }

    fn end(&mut self, rig: &Rig, (node, tag): (usize, Tag), status: Status) {
        let Flight { region, bytes, data } = self.flights.remove(&(node, tag)).unwrap();
        assert!(matches!(status, Status::Ok | Status::DmaError), "{status:?}");
        *if status == Status::Ok { &mut self.served } else { &mut self.failed }
            .entry(node)
            .or_default() += 1;
        match data {
            Some(data) => self.expected[region][bytes]
                .iter_mut()
                .zip(data)
                .for_each(|(byte, new)| *byte = (status == Status::Ok).then_some(new)),
            None if status == Status::Ok => {
                let mut data = vec![0; bytes.len()];
                rig.hosts[&node].channel.memory.read(memory::slice(tag), &mut data);
                self.compare(region, bytes.start, &data);
            }
            None => {}
        }
    }

    fn compare(&self, region: usize, first: usize, data: &[u8]) {
        let wrong = data
            .iter()
            .zip(&self.expected[region][first..])
            .position(|(&byte, expected)| expected.is_some_and(|it| it != byte));
        assert_eq!(wrong, None, "in {} bytes from {first} of region {region}", data.len());
    }

    fn step(&mut self, rig: &mut Rig, starting: bool) {
        let is_live =
            |node: &usize| rig.hosts.get(node).is_some_and(|host| host.device.stopped().is_none());
        let live: Vec<usize> = rig.hosts.keys().copied().filter(is_live).collect();
        for key in self
            .flights
            .keys()
            .copied()
            .filter(|(node, _)| !live.contains(node))
            .collect::<Vec<_>>()
        {
            self.end(rig, key, Status::DmaError);
        }
        for node in live.into_iter().filter(|_| starting) {
            for tag in Tag::all().step_by(2).take(DEPTH) {
                if !self.flights.contains_key(&(node, tag)) {
                    self.start(rig, node, tag);
                }
            }
        }
        for (node, done) in rig.step() {
            self.end(rig, (node, done.tag), done.status);
        }
    }

    /// Leaves requests in flight.
    pub fn run_until(&mut self, rig: &mut Rig, mut holds: impl FnMut(&Self, &Rig) -> bool) {
        let deadline_ns = rig.now_ns() + 1_000_000_000;
        loop {
            self.step(rig, true);
            if holds(self, rig) {
                return;
            }
            assert!(rig.now_ns() < deadline_ns, "the load is stuck");
        }
    }

    /// Until this many more requests have ended well.
    pub fn run(&mut self, rig: &mut Rig, requests: u64) {
        let wanted = self.served.values().sum::<u64>() + requests;
        self.run_until(rig, |load, _| load.served.values().sum::<u64>() >= wanted);
    }

    pub fn drain(&mut self, rig: &mut Rig) {
        let deadline_ns = rig.now_ns() + 1_000_000_000;
        while !self.flights.is_empty() {
            self.step(rig, false);
            assert!(rig.now_ns() < deadline_ns, "the load is stuck");
        }
    }

    /// Reads every region through one node.
    pub fn verify(&mut self, rig: &mut Rig, node: usize) {
        self.drain(rig);
        for (region, expected) in self.expected.iter().enumerate() {
            self.compare(region, 0, &rig.read(node, rig.start_of(region), expected.len()).unwrap());
        }
    }

    /// Every copy in the images must be right, and the same as its mirror even where a write failed.
    pub fn verify_images(mut self, mut rig: Rig) {
        self.drain(&mut rig);
        for (region, copies) in rig.into_copies().iter().enumerate() {
            self.compare(region, 0, &copies[0]);
            assert!(
                copies.iter().all(|copy| *copy == copies[0]),
                "the copies of region {region} differ"
            );
        }
    }
}
