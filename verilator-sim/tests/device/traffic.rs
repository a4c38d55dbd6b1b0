//! Random unaligned traffic from several channels, against a byte array.

use std::collections::HashMap;
use std::ops::Range;

use moneta_abi::counters::Counter;
use moneta_abi::{ChannelId, Completion, Operation, Status, Tag, memory, registers};
use moneta_driver::OpenChannel;

use crate::rig::{Rig, buffer, command, filled, tag};

/// Each request has four slices of the buffer to itself.
const TAGS_USED: usize = 6;
const TAG_BYTES: usize = 4 * memory::SLICE_BYTES;
const CANARY: u8 = 0xcc;

/// What it does, where, and what the range holds afterwards.
type Request = (Operation, Range<usize>, Vec<u8>);

pub struct Traffic {
    random: fastrand::Rng,
    channels: Vec<OpenChannel>,
    pub reference: Vec<u8>,
    pub in_flight: HashMap<(ChannelId, Tag), Request>,
    pub failures: u64,
}

impl Traffic {
    pub fn new(rig: &mut Rig, seed: u64) -> Self {
        let channels = (0..4).map(|_| rig.channel()).collect();
        Self {
            random: fastrand::Rng::with_seed(seed),
            channels,
            reference: rig.contents(),
            in_flight: HashMap::new(),
            failures: 0,
        }
    }

    /// Starts a request on a random tag, if that is free and the request would race with no other.
    fn try_to_start(&mut self, rig: &mut Rig) -> bool {
        let random = &mut self.random;
        let (channel, tag) =
            (&self.channels[random.usize(..4)], tag(4 * random.usize(..TAGS_USED) + 40));
        let longest = [3, 40, 700, 9000, 30_000][random.usize(..5)];
        let length = random.usize(1..=longest);
        let start = random.usize(..=self.reference.len() - length);
        // Edges of stripes and of words are where things go wrong.
        let start = start
            - [0, start % 16, start % 8192, (start + length) % 8192 % (start + 1)]
                [random.usize(..4)];
        let range = start..start + length;
        let operation =
            [Operation::Read, Operation::Read, Operation::Write, Operation::Write, Operation::Zero]
                [random.usize(..5)];
        let races = |(other, held, _): &Request| {
            held.start < range.end
                && range.start < held.end
                && (*other, operation) != (Operation::Read, Operation::Read)
        };
        if self.in_flight.contains_key(&(channel.id, tag)) || self.in_flight.values().any(races) {
            return false;
        }

        let mut data = vec![0; length];
        channel.memory.write(memory::slice(tag), &vec![CANARY; TAG_BYTES]);
        match operation {
            Operation::Read => data.copy_from_slice(&self.reference[range.clone()]),
            Operation::Write => {
                random.fill(&mut data);
                channel.memory.write(memory::slice(tag), &data);
            }
            _ => {}
        }
        let completion = [Completion::Dma, Completion::Dma, Completion::Forward, Completion::Sleep]
            [random.usize(..4)];
        rig.device.ring(
            channel.id,
            tag,
            command(operation, start as u64, length as u64).completing_by(completion),
        );
        self.in_flight.insert((channel.id, tag), (operation, range, data));
        true
    }

    fn check_what_ends_next(&mut self, rig: &mut Rig) {
        for done in rig.finish(1) {
            let (operation, range, data) =
                self.in_flight.remove(&(done.channel, done.tag)).unwrap();
            match (operation, done.status) {
                (Operation::Read, Status::Ok) => {
                    let channel =
                        self.channels.iter().find(|channel| channel.id == done.channel).unwrap();
                    let held = buffer(channel, done.tag, TAG_BYTES);
                    assert!(held[..data.len()] == data, "wrong data read from {range:?}");
                    assert!(
                        held[data.len()..].iter().all(|&byte| byte == CANARY),
                        "DMA beyond {range:?}"
                    );
                }
                (_, Status::Ok) => self.reference[range].copy_from_slice(&data),
                (Operation::Write, Status::DmaError) => {
                    self.failures += 1;
                    let found =
                        rig.rtl().image().read_array(range.start as u64..range.end as u64).unwrap();
                    self.accept_partial_write(range, &data, &found);
                }
                unexpected => panic!("{unexpected:?} at {range:?}"),
            }
        }
    }

    /// Each byte of a write that did not complete is old or new, and never anything else.
    pub fn accept_partial_write(&mut self, range: Range<usize>, data: &[u8], found: &[u8]) {
        for ((expected, new), found) in self.reference[range].iter_mut().zip(data).zip(found) {
            assert!(found == expected || found == new);
            *expected = *found;
        }
    }

    /// Starts `count` requests, and returns with the last of them still in flight.
    pub fn run(&mut self, rig: &mut Rig, count: usize) {
        for _ in 0..count {
            while !self.try_to_start(rig) {
                self.check_what_ends_next(rig);
            }
        }
    }

    pub fn finish(&mut self, rig: &mut Rig) {
        while !self.in_flight.is_empty() {
            self.check_what_ends_next(rig);
        }
        assert!(rig.contents() == self.reference);
    }
}

fn check(controllers: usize, stress_seed: Option<u64>, requests: usize) {
    let seed = stress_seed.unwrap_or(99);
    let mut rig = Rig::new(filled(controllers, 100 / controllers as u32), stress_seed);
    rig.device.store(registers::GAP_INTERVAL, 5);
    rig.device.store(registers::MEDIA_ROW_BITS, 13 - seed % 4 * 2);
    rig.device.store(registers::ORDERED, seed.is_multiple_of(5).into());
    let mut traffic = Traffic::new(&mut rig, seed);
    traffic.run(&mut rig, requests);
    traffic.finish(&mut rig);

    let counters = rig.device.counters().unwrap();
    let admitted: u64 = [Counter::ClientReads, Counter::ClientWrites, Counter::Zeroes]
        .map(|counter| counters.get(counter))
        .iter()
        .sum();
    assert_eq!([admitted, counters.get(Counter::Lookups)], [requests as u64; 2]);
    assert_eq!((traffic.failures, counters.get(Counter::IgnoredPackets)), (0, 0));
}

#[test]
fn on_the_reference_link() {
    check(8, None, 1000);
}

#[test]
fn on_every_size_of_link_with_every_number_of_controllers() {
    (0..27).for_each(|seed| check(1 + seed as usize % 8, Some(seed), 120));
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn at_length() {
    (100..154).for_each(|seed| check(1 + seed as usize % 8, Some(seed), 1000));
}
