//! A trace that has been read to its end.

use std::io::Read;

use serde::Serialize;

use crate::packing::{Footprint, Packing};
use crate::read::{self, Format, ReadOptions, Reading};
use crate::request::{Kind, Request, SECTOR_BYTES};
use crate::spool::Spool;
use crate::{Error, Result};

/// Five years. The timing model counts nanoseconds in 58 bits.
const MAX_SPAN_NS: u64 = 5 * 365 * 86_400 * 1_000_000_000;

#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    pub format: Format,
    pub requests: u64,
    pub reads: u64,
    pub writes: u64,
    pub trims: u64,
    /// Of all requests together.
    pub bytes: u64,
    /// From the first request to the last.
    pub span_ns: u64,
    /// The lines that were no requests. `notes` says what they were.
    pub skipped_lines: u64,
    pub devices: usize,
    pub time_unit: &'static str,
    /// All that was skipped, assumed or changed.
    pub notes: Vec<String>,
}

pub struct Trace {
    pub summary: Summary,
    /// Without them, each request starts when the one before it has ended.
    pub(crate) has_times: bool,
    first_ns: u64,
    spool: Spool,
    footprint: Footprint,
    devices: Vec<Vec<u8>>,
}

impl Trace {
    /// The input may be compressed with gzip, bzip2 or zstd.
    pub fn read(input: impl Read, options: ReadOptions) -> Result<Self> {
        let (mut spool, mut footprint) = (Spool::default(), Footprint::default());
        let (mut kinds, mut bytes, mut unaligned, mut steps_back) = ([0; 3], 0, 0_u64, 0_u64);
        let (mut first_ns, mut last_ns, mut before_ns, mut has_fractions) = (u64::MAX, 0, 0, false);
        let reading = read::read(input, options, |request| {
            let time_ns = request.time_ns;
            kinds[request.kind as usize] += 1;
            bytes += u64::from(request.bytes);
            unaligned += u64::from((request.offset | u64::from(request.bytes)) % SECTOR_BYTES != 0);
            steps_back += u64::from(time_ns < std::mem::replace(&mut before_ns, time_ns));
            (first_ns, last_ns) = (first_ns.min(time_ns), last_ns.max(time_ns));
            has_fractions = has_fractions || time_ns % 1_000_000_000 != 0;
            footprint.add(&request);
            spool.push(request)
        })?;
        spool.finish();

        let Reading { format, time_unit, has_times, devices, skipped, mut notes } = reading;
        let requests: u64 = kinds.iter().sum();
        let skips = skipped.iter().map(|(what, &(count, first))| match count {
            1 => format!("skipped line {first} ({})", what.trim_start_matches("of ")),
            _ => format!(
                "skipped {count} lines from line {first} on ({})",
                what.trim_start_matches("of ")
            ),
        });
        if requests == 0 {
            let skips: String = skips.map(|it| format!("; {it}")).collect();
            return Err(Error::Unusable(format!(
                "as {}, it has no requests{skips}",
                format.name()
            )));
        } else if last_ns - first_ns > MAX_SPAN_NS {
            let remedy =
                "its times span over five years. Mend the first or the last, or give --time-unit";
            return Err(Error::Unusable(remedy.into()));
        }
        notes.extend(skips);
        let remarks = [
            (
                steps_back > 0,
                format!(
                    "time goes back at {steps_back} lines, so the requests were sorted by time"
                ),
            ),
            (unaligned > 0, format!("{unaligned} requests were widened to whole sectors of 512 B")),
            (
                !has_times,
                "it has no times, so each request starts when the one before it has ended".into(),
            ),
            (
                has_times
                    && !has_fractions
                    && requests > 2 * ((last_ns - first_ns) / 1_000_000_000 + 1),
                "times are whole seconds, so each second's requests arrive together and queue"
                    .into(),
            ),
        ];
        notes.extend(remarks.into_iter().filter(|it| it.0).map(|it| it.1));

        let summary = Summary {
            format,
            requests,
            reads: kinds[Kind::Read as usize],
            writes: kinds[Kind::Write as usize],
            trims: kinds[Kind::Trim as usize],
            bytes,
            span_ns: last_ns - first_ns,
            skipped_lines: skipped.values().map(|it| it.0).sum(),
            devices: devices.len(),
            time_unit: time_unit.name(),
            notes,
        };
        Ok(Self { summary, has_times, first_ns, spool, footprint, devices })
    }

    /// Calls `on_request` with each request in the order of their times, until it fails.
    pub fn for_each(&self, mut on_request: impl FnMut(Request) -> Result<()>) -> Result<()> {
        self.for_each_batch(|batch| batch.iter().copied().try_for_each(&mut on_request))
    }

    pub(crate) fn for_each_batch(
        &self,
        mut on_batch: impl FnMut(&[Request]) -> Result<()>,
    ) -> Result<()> {
        let mut shifted = Vec::new();
        self.spool.for_each(|batch| {
            shifted.clear();
            shifted.extend(
                batch.iter().map(|it| Request { time_ns: it.time_ns - self.first_ns, ..*it }),
            );
            on_batch(&shifted)
        })
    }

    /// Its addresses are kept if it has one device, and they are all below `capacity`.
    pub(crate) fn packing(&self, capacity: u64) -> (Packing, String) {
        let packing = match self.footprint.end {
            end if end <= capacity && self.devices.len() == 1 => Packing::unchanged(end),
            _ => self.footprint.pack(&self.devices),
        };
        let description = packing.describe(self.devices.len(), self.footprint.end);
        (packing, description)
    }
}
