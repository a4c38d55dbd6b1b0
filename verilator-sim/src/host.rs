//! The host at the far end of the link: a root complex, an IOMMU and memory.
//!
//! It is strict. A malformed packet, one that breaks the link's limits, or DMA outside a mapping
//! stops the simulation.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use moneta_abi::link::{TICKS_PER_NS, Ticks};
use moneta_abi::memory::{DMA_BYTES, STATUS_TABLE, WINDOW_BITS};
use moneta_driver::{ChannelMemory, Link};

use crate::link::{Sizes, Wire};
use crate::stress::Stress;
use crate::tlp::{self, Completion, DEVICE_ID, HOST_ID, Malformed, Tlp, TlpRequest};

/// The endpoint takes beats while fewer of the link's longest payloads than this wait for the wire.
const TRANSMIT_PAYLOADS: u64 = 2;
const MSI_BYTES: Ticks = 4;
/// Without extended tags, a requester has this many.
pub const TAGS: usize = 32;
/// Under stress, a completion is up to 2 µs late.
const MAX_DELAY: Ticks = 4000;

/// Something that the device must never do.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("the device sent a malformed packet: {0}")]
    Malformed(#[from] Malformed),
    #[error("the device sent a beat whose `keep` leaves a gap, or paused inside a packet")]
    Framing,
    #[error("the device sent a packet under another's ID")]
    Identity,
    #[error("the device exceeded the link's payload or read request size with {0} bytes")]
    TooLong(usize),
    #[error("the device used tag {0}, which it does not have or is already using")]
    Tag(u8),
    #[error("the device tried DMA at {0:#x}, outside every mapping")]
    Unmapped(u64),
    #[error("the device sent a completion that fails, or does not fit, a register read")]
    Completion,
}

/// Another machine's memory, behind its own IOMMU. Each access returns whether it was allowed.
pub trait Memory: Send {
    fn read(&mut self, address: u64, into: &mut [u8]) -> bool;
    fn write(&mut self, address: u64, data: &[u8]) -> bool;
}

pub struct Host {
    /// In place of `mappings`.
    pub foreign_memory: Option<Box<dyn Memory>>,
    /// Sends each 64-bit store as two of 32 bits, as some hosts do.
    pub splits_stores: bool,
    sizes: Sizes,
    transmit_buffer: Ticks,
    host_memory: Ticks,
    stress: Option<Stress>,
    random: fastrand::Rng,
    bar: u64,
    mappings: BTreeMap<u64, Arc<ChannelMemory>>,
    windows_used: u64,
    down: Wire,
    up: Wire,
    /// Completions being read from memory, by when they are ready and in the order made, each with
    /// whether it ends its read.
    answers: BTreeMap<(Ticks, u64), (Option<Completion>, u8, bool)>,
    answers_made: u64,
    device_tags: u32,
    /// The offset of the register read that holds each of the host's tags, and its value once known.
    loads: Vec<(u64, Option<u64>)>,
    arriving: VecDeque<(u128, bool)>,
    leaving: Vec<u32>,
    interrupt_at: Option<Ticks>,
    /// A status word has been written since this was last cleared.
    pub status_written: bool,
}

impl Host {
    pub fn new(link: &Link, stress: Option<Stress>) -> Self {
        let seed = stress.map_or(0, |stress| stress.seed);
        Self {
            foreign_memory: None,
            splits_stores: false,
            sizes: stress.map_or(Sizes::of(link), |stress| stress.sizes()),
            transmit_buffer: link.ticks(TRANSMIT_PAYLOADS * link.payload_bytes()),
            host_memory: link.host_memory_ns() * TICKS_PER_NS,
            stress,
            random: fastrand::Rng::with_seed(seed),
            bar: if seed.is_multiple_of(2) { 0xf000_0000 } else { 0x38_0040_0000 },
            mappings: BTreeMap::new(),
            windows_used: 0,
            down: Wire::new(link),
            up: Wire::new(link),
            answers: BTreeMap::new(),
            answers_made: 0,
            device_tags: 0,
            loads: Vec::new(),
            arriving: VecDeque::new(),
            leaving: Vec::new(),
            interrupt_at: None,
            status_written: false,
        }
    }

    pub fn sizes(&self) -> Sizes {
        self.sizes
    }

    pub fn set_faults(&mut self, error_rate: f64, loss_rate: f64) {
        if let Some(stress) = &mut self.stress {
            (stress.error_rate, stress.loss_rate) = (error_rate, loss_rate);
        }
    }

    /// Addresses are never used again, so DMA to a freed channel is always caught.
    pub fn map(&mut self, memory: Arc<ChannelMemory>) -> u64 {
        self.windows_used += 1;
        let low = self.stress.is_some() && self.windows_used < 1024 && self.random.bool();
        let address = (self.windows_used << WINDOW_BITS) + if low { 0 } else { 1 << 40 };
        self.mappings.insert(address, memory);
        address
    }

    pub fn unmap(&mut self, address: u64) {
        self.mappings.remove(&address);
    }

    pub fn store(&mut self, now: Ticks, offset: u64, value: u64) {
        let length = if self.splits_stores { 4 } else { 8 };
        for (part, offset) in value.to_le_bytes().chunks(length).zip([offset, offset + 4]) {
            let (address, data) = (self.bar + offset, Some(part.to_vec()));
            let write = TlpRequest { requester: HOST_ID, tag: 0, address, length, data };
            self.down.send(now, Tlp::Request(write));
        }
    }

    /// Reads at most [`TAGS`] registers.
    pub fn start_load(&mut self, now: Ticks, offsets: &[u64]) {
        self.loads = offsets.iter().map(|&offset| (offset, None)).collect();
        for (tag, offset) in (0..).zip(offsets) {
            let address = self.bar + offset;
            let read = TlpRequest { requester: HOST_ID, tag, address, length: 8, data: None };
            self.down.send(now, Tlp::Request(read));
        }
    }

    /// Their values, once all have come.
    pub fn finish_load(&mut self) -> Option<Vec<u64>> {
        let values = self.loads.iter().map(|&(_, value)| value).collect::<Option<_>>()?;
        self.loads.clear();
        Some(values)
    }

    /// The device has asked for an MSI, which queues behind its earlier packets.
    pub fn interrupt(&mut self, now: Ticks) {
        let arrival = self.up.carry_request(now, MSI_BYTES);
        self.interrupt_at.get_or_insert(arrival);
    }

    pub fn take_interrupt(&mut self, now: Ticks) -> bool {
        self.interrupt_at.take_if(|arrival| *arrival <= now).is_some()
    }

    /// When the host next has something to do. `None` if never.
    pub fn next_event(&self) -> Option<Ticks> {
        let answer = self.answers.first_key_value().map(|((ready, _), _)| *ready);
        let beat = (!self.arriving.is_empty()).then_some(0);
        [beat, self.down.next_arrival(), self.up.next_arrival(), answer, self.interrupt_at]
            .into_iter()
            .flatten()
            .min()
    }

    /// The beat that the device receives in this cycle, and whether it is its packet's last.
    pub fn beat_for_device(&mut self, now: Ticks) -> Option<(u128, bool)> {
        if self.arriving.is_empty() {
            let dwords = self.down.receive(now)?.1.encode();
            self.arriving.extend(tlp::beats(&dwords).map(|beat| (beat, false)));
            self.arriving.back_mut()?.1 = true;
        }
        self.arriving.pop_front()
    }

    pub fn takes_beat(&self, now: Ticks) -> bool {
        self.in_packet() || self.up.backlog(now) < self.transmit_buffer
    }

    pub fn in_packet(&self) -> bool {
        !self.leaving.is_empty()
    }

    pub fn beat_from_device(
        &mut self,
        now: Ticks,
        data: u128,
        keep: u8,
        last: bool,
    ) -> Result<(), Violation> {
        if !(keep == 0xf || last && [0x7, 0x3, 0x1].contains(&keep)) {
            return Err(Violation::Framing);
        }
        self.leaving.extend((0..keep.count_ones()).map(|dword| (data >> (32 * dword)) as u32));
        if last {
            self.up.send(now, Tlp::decode(&self.leaving)?);
            self.leaving.clear();
        }
        Ok(())
    }

    /// Acts on what has reached the host by `now`.
    pub fn advance(&mut self, now: Ticks) -> Result<(), Violation> {
        while let Some((arrival, packet)) = self.up.receive(now) {
            match packet {
                Tlp::Request(request) => self.serve(arrival, &request)?,
                Tlp::Completion(completion) => self.complete_load(&completion)?,
            }
        }
        while let Some(answer) = self.answers.first_entry().filter(|answer| answer.key().0 <= now) {
            let ((ready, _), (completion, tag, ends)) = answer.remove_entry();
            if let Some(completion) = completion {
                self.down.send(ready, Tlp::Completion(completion));
            }
            if ends {
                self.device_tags &= !(1 << tag);
            }
        }
        Ok(())
    }

    fn complete_load(&mut self, completion: &Completion) -> Result<(), Violation> {
        if (completion.completer, completion.requester) != (DEVICE_ID, HOST_ID) {
            return Err(Violation::Identity);
        }
        let load = self.loads.get_mut(usize::from(completion.tag));
        let (Some((offset, value @ None)), Ok(bytes)) = (load, completion.data[..].try_into())
        else {
            return Err(Violation::Completion);
        };
        if (completion.status, completion.byte_count, completion.lower_address)
            != (0, 8, *offset as u8 & 0x7f)
        {
            return Err(Violation::Completion);
        }
        *value = Some(u64::from_le_bytes(bytes));
        Ok(())
    }

    fn serve(&mut self, arrival: Ticks, request: &TlpRequest) -> Result<(), Violation> {
        if request.requester != DEVICE_ID {
            return Err(Violation::Identity);
        }
        let limit = if request.data.is_some() {
            self.sizes.max_payload
        } else {
            self.sizes.max_read_request
        };
        if 4 * request.dwords() > limit {
            return Err(Violation::TooLong(4 * request.dwords()));
        }
        if let Some(memory) = &mut self.foreign_memory {
            let mut read = vec![0; 4 * request.dwords()];
            return match &request.data {
                Some(data) if memory.write(request.address, data) => Ok(()),
                None if memory.read(request.address & !3, &mut read) => {
                    self.answer(arrival, request, &read)
                }
                _ => Err(Violation::Unmapped(request.address)),
            };
        }
        let offset = request.address as usize % (1 << WINDOW_BITS);
        let mapping = self.mappings.get(&(request.address - offset as u64));
        let memory = mapping
            .filter(|_| offset + request.length <= DMA_BYTES)
            .ok_or(Violation::Unmapped(request.address))?;

        let Some(data) = &request.data else {
            let mut data = vec![0; 4 * request.dwords()];
            memory.read(offset & !3, &mut data);
            return self.answer(arrival, request, &data);
        };
        match data[..].try_into() {
            // The client may be watching this word, and must then see the data that came before it.
            Ok(word) if offset.is_multiple_of(8) => {
                memory.word(offset).store(u64::from_le_bytes(word), Ordering::SeqCst)
            }
            _ => memory.write(offset, data),
        }
        self.status_written |= offset >= STATUS_TABLE;
        Ok(())
    }

    /// Queues the completions of a read. Those of one read stay in order, as PCIe requires.
    fn answer(
        &mut self,
        arrival: Ticks,
        request: &TlpRequest,
        mut data: &[u8],
    ) -> Result<(), Violation> {
        let TlpRequest { tag, mut address, length: mut byte_count, .. } = *request;
        if usize::from(tag) >= TAGS || self.device_tags & (1 << tag) != 0 {
            return Err(Violation::Tag(tag));
        }
        self.device_tags |= 1 << tag;

        let (error_rate, loss_rate) =
            self.stress.map_or((0.0, 0.0), |stress| (stress.error_rate, stress.loss_rate));
        let mut byte_struck = |rate| {
            (self.random.f64() < rate).then(|| address + self.random.u64(..byte_count as u64))
        };
        let (failing, lost) = (byte_struck(error_rate), byte_struck(loss_rate));
        let mut ready = arrival + self.host_memory;
        while !data.is_empty() {
            let skipped = address as usize % 4;
            let room = self.sizes.completion - (address as usize - skipped) % self.sizes.completion;
            let (piece, rest) = data.split_at(room.min(data.len()));
            let covered = address..address + (piece.len() - skipped) as u64;
            let mut completion = Completion {
                completer: HOST_ID,
                requester: DEVICE_ID,
                tag,
                status: 0,
                poisoned: false,
                byte_count,
                lower_address: address as u8 & 0x7f,
                data: piece.to_vec(),
            };
            (address, byte_count, data) =
                (covered.end, byte_count.saturating_sub(piece.len() - skipped), rest);

            if failing.is_some_and(|byte| covered.contains(&byte)) {
                if self.random.bool() {
                    completion.poisoned = true;
                    self.random.fill(&mut completion.data);
                } else {
                    (completion.status, completion.data, data) = (4, Vec::new(), &[]);
                }
            }
            if self.stress.is_some() && self.random.u8(..4) == 0 {
                ready += self.random.u64(..MAX_DELAY);
            }
            let completion =
                (!lost.is_some_and(|byte| covered.contains(&byte))).then_some(completion);
            self.answers_made += 1;
            self.answers.insert((ready, self.answers_made), (completion, tag, data.is_empty()));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a host with one mapping makes of some requests from the device.
    fn verdict(requests: impl FnOnce(TlpRequest) -> Vec<TlpRequest>) -> Result<(), Violation> {
        let mut host = Host::new(&Link::default(), None);
        let address = host.map(Arc::new(ChannelMemory::create().unwrap().0));
        for request in
            requests(TlpRequest { requester: DEVICE_ID, tag: 3, address, length: 512, data: None })
        {
            host.up.send(0, Tlp::Request(request));
        }
        host.advance(10_000)
    }

    #[test]
    fn each_broken_rule_is_caught() {
        assert_eq!(verdict(|read| vec![read]), Ok(()));
        assert_eq!(
            verdict(|read| vec![TlpRequest { requester: 7, ..read }]),
            Err(Violation::Identity)
        );
        assert_eq!(
            verdict(|read| vec![TlpRequest { length: 516, ..read }]),
            Err(Violation::TooLong(516))
        );
        assert_eq!(
            verdict(|read| vec![TlpRequest { data: Some(vec![0; 512]), ..read }]),
            Err(Violation::TooLong(512))
        );
        assert_eq!(verdict(|read| vec![TlpRequest { tag: 32, ..read }]), Err(Violation::Tag(32)));
        assert_eq!(verdict(|read| vec![read.clone(), read]), Err(Violation::Tag(3)));
        for beyond in [DMA_BYTES as u64, 1 << WINDOW_BITS] {
            let outside =
                verdict(|read| vec![TlpRequest { address: read.address + beyond, ..read }]);
            assert!(matches!(outside, Err(Violation::Unmapped(_))), "{outside:?}");
        }
    }

    #[test]
    fn a_gap_in_a_beat_is_caught() {
        assert_eq!(
            Host::new(&Link::default(), None).beat_from_device(0, 0, 0x7, false),
            Err(Violation::Framing)
        );
        assert_eq!(
            Host::new(&Link::default(), None).beat_from_device(0, 0, 0x5, true),
            Err(Violation::Framing)
        );
    }
}
