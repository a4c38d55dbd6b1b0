//! Brings the copies that are behind up to date, while all hosts go on writing.
//!
//! A range is read from both copies. Where they differ, the current copy's bytes are written to the
//! other, and that part is compared again: the write may have overtaken a host's. Bytes that were
//! once seen equal stay so, since every later write goes to both.
//!
//! For that moment the copy lacks a completed write, so only a copy that is recorded as stale is ever
//! written. An unsure region is only compared, and its differences wait for a view that records that.

use std::ops::Range;

use moneta_abi::network::REPAIR_TAG;
use moneta_abi::{ChannelId, Command, Operation, Status, Tag, memory};
use moneta_driver::Device;

use crate::Cluster;
use crate::nodes::Nodes;
use crate::view::Findings;

const CHUNK_BYTES: u64 = 64 << 10;
/// Differences that are closer than this are mended by one write.
const GRAIN_BYTES: usize = 512;
/// The driver's own I/O keeps below this tag's place in the buffer.
pub const CURRENT_TAG: Tag = Tag::new(32).expect("there are 64");

#[derive(Default)]
enum Phase {
    #[default]
    Idle,
    Comparing(Range<u64>),
    Writing,
    /// The commands under way belong to an earlier view, or one has failed.
    Draining,
}

#[derive(Default)]
pub struct Repair {
    regions: Nodes,
    /// The last is next. Each is to be compared, after the bytes with it have been written there.
    work: Vec<(Range<u64>, Option<Vec<u8>>)>,
    unsure: Vec<Range<u64>>,
    /// The parts of `unsure` that were not the same in both copies.
    differences: Vec<Range<u64>>,
    phase: Phase,
    commands: usize,
    has_failed: bool,
}

impl Repair {
    /// Where it `resumes`, all but the last comparison's differences is known to be the same.
    pub fn restart(&mut self, cluster: &Cluster, regions: Nodes, unsure: Nodes, resumes: bool) {
        let all = cluster.regions();
        let addresses =
            |regions: Nodes| regions.iter().map(|region| all[region].addresses.clone()).collect();
        let differences = std::mem::take(&mut self.differences);
        let ranges = if resumes { differences } else { addresses(regions) };
        self.work = ranges.into_iter().map(|range| (range, None)).collect();
        self.unsure = addresses(unsure);
        (self.regions, self.phase, self.has_failed) = (regions, Phase::Draining, false);
    }

    pub fn fail(&mut self) {
        self.has_failed |= !self.regions.is_empty();
        (self.regions, self.work, self.phase) = (Nodes::NONE, Vec::new(), Phase::Draining);
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub fn is_under_way(&self) -> bool {
        !self.regions.is_empty() || self.commands > 0
    }

    /// Goes on if it can without waiting.
    pub fn step(&mut self, device: &mut Device, cluster: &Cluster) -> Option<Findings> {
        if !self.is_under_way() {
            return None;
        }
        for done in device.take_supervisors_done() {
            self.commands -= 1;
            if done.status != Status::Ok && !matches!(self.phase, Phase::Draining) {
                self.fail();
            }
        }
        if self.commands > 0 || self.regions.is_empty() {
            return None;
        }
        if let Phase::Comparing(range) = std::mem::take(&mut self.phase) {
            self.compare(device, range);
        }
        match self.work.pop() {
            Some((range, Some(bytes))) => {
                device.own_memory().write(memory::slice(REPAIR_TAG), &bytes);
                self.ring(device, REPAIR_TAG, Operation::Write, &range);
                self.work.push((range, None));
                self.phase = Phase::Writing;
            }
            Some((range, None)) => {
                let chunk = range.start..range.end.min(range.start + CHUNK_BYTES);
                self.work.extend((chunk.end < range.end).then_some((chunk.end..range.end, None)));
                self.ring(device, CURRENT_TAG, Operation::Read, &chunk);
                self.ring(device, REPAIR_TAG, Operation::Read, &chunk);
                self.phase = Phase::Comparing(chunk);
            }
            None => {
                let (all, regions) = (cluster.regions(), std::mem::take(&mut self.regions));
                let different = regions.filter(|region| {
                    self.differences.iter().any(|it| all[region].addresses.contains(&it.start))
                });
                return Some(Findings { same: regions - different, different });
            }
        }
        None
    }

    fn ring(&mut self, device: &mut Device, tag: Tag, operation: Operation, range: &Range<u64>) {
        let command = Command::global(operation, range.start, range.end - range.start);
        device.ring(ChannelId::DRIVER, tag, command.expect("a chunk of a region fits a command"));
        self.commands += 1;
    }

    fn compare(&mut self, device: &Device, range: Range<u64>) {
        let [current, behind] = [CURRENT_TAG, REPAIR_TAG].map(|tag| {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            device.own_memory().read(memory::slice(tag), &mut bytes);
            bytes
        });
        if current != behind && self.unsure.iter().any(|region| region.contains(&range.start)) {
            return self.differences.push(range);
        }
        let grains: Vec<(&[u8], bool)> = current
            .chunks(GRAIN_BYTES)
            .zip(behind.chunks(GRAIN_BYTES))
            .map(|(grain, other)| (grain, grain != other))
            .collect();
        let mut start = range.start;
        for run in grains.chunk_by(|one, next| one.1 == next.1) {
            let end = start + run.iter().map(|(grain, _)| grain.len() as u64).sum::<u64>();
            if run[0].1 {
                self.work.push((
                    start..end,
                    Some(
                        current[(start - range.start) as usize..(end - range.start) as usize]
                            .to_vec(),
                    ),
                ));
            }
            start = end;
        }
    }
}
