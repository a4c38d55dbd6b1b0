//! Replays a trace. Requests arrive at their own times, whether or not earlier ones have ended.

use moneta_abi::nand::{MAX_BYTES, Spec};
use moneta_config::show_size;
use moneta_flash::ftl::{FtlKind, Layout, Precondition, Sizing, Tuning};

use super::player::{Backend, Player, Setup};
use super::run::{Latencies, Lifetime, Run, Wear, energy_joules};
use crate::packing::Packing;
use crate::request::Kind;
use crate::trace::Trace;
use crate::{Error, Result};

/// Of the plot over time.
const HISTORY_POINTS: u64 = 100;

/// A trace, and a device that it fits.
pub struct Replay<'a> {
    pub(crate) trace: &'a Trace,
    pub(crate) setup: Setup,
    pub(crate) packing: Packing,
    /// How its addresses were placed, for the user.
    pub(crate) addresses: String,
}

/// The latencies of each kind of request. A token is a request's number, and then its kind.
#[derive(Default)]
struct Tally {
    each: [Latencies; 3],
    completed: u64,
    last_end_ns: u64,
}

impl Tally {
    #[inline]
    fn take(&mut self, player: &mut Player) -> Result<()> {
        player.take_ended(|token, started_ns, latency_ns| {
            self.each[token as usize % 4].record(latency_ns);
            self.completed += 1;
            self.last_end_ns = self.last_end_ns.max(started_ns + latency_ns);
        })
    }
}

impl<'a> Replay<'a> {
    /// Unless `sizing` or the media fixes the disk's size, the trace decides it.
    pub fn new(
        trace: &'a Trace,
        media: &str,
        spec: &Spec,
        sizing: Sizing,
        tuning: Tuning,
        precondition: Precondition,
    ) -> Result<Self> {
        let is_fixed = sizing.bytes.is_some() || spec.geometry.blocks != 0;
        let fixed = is_fixed.then(|| Layout::plan(spec, sizing, 0)).transpose()?;
        let (packing, addresses) = trace.packing(fixed.map_or(MAX_BYTES, |it| it.bytes()));
        let layout = fixed.map_or_else(|| Layout::plan(spec, sizing, packing.bytes), Ok)?;
        if packing.bytes > layout.bytes() {
            let [needed, held] = [packing.bytes, layout.bytes()].map(show_size);
            return Err(Error::Unusable(format!(
                "even packed, the trace needs {needed}, and the disk has {held}. Leave out --size and the media's blocks, so that the trace decides"
            )));
        }
        Ok(Self {
            trace,
            setup: Setup::new(media, *spec, layout, tuning, precondition),
            packing,
            addresses,
        })
    }

    /// `on_progress` hears from time to time how many more requests have started, first after preconditioning.
    pub fn run(
        &self,
        kind: FtlKind,
        backend: Backend,
        mut on_progress: impl FnMut(u64),
    ) -> Result<Run> {
        let mut player = Player::new(&self.setup, kind, backend)?;
        on_progress(0);
        let (start_ns, erases_before) = (player.volume.now_ns(), player.volume.erases().collect());
        let (requests, mut tally) = (self.trace.summary.requests, Tally::default());
        let (mut started, mut history, mut next_point) = (0, Vec::new(), 1);
        let mut ranges = Vec::new();
        self.trace.for_each_batch(|batch| {
            ranges.clear();
            ranges.extend(batch.iter().map(|request| self.packing.place(request)));
            player.volume.prefetch(ranges.iter().map(|range| range.start));
            for (request, range) in batch.iter().zip(ranges.drain(..)) {
                let mut arrival_ns = start_ns + request.time_ns;
                if self.trace.has_times {
                    player.run(|volume| volume.advance_to(arrival_ns))?;
                } else {
                    player.run(|volume| volume.drain())?;
                    arrival_ns = player.volume.now_ns();
                }
                player.start(
                    started << 2 | request.kind as u64,
                    request.kind,
                    range,
                    arrival_ns,
                )?;
                started += 1;
                if started == next_point {
                    let written = player.volume.counts().host_pages_written;
                    history.push([arrival_ns - start_ns, written, player.volume.programs_queued()]);
                    next_point += requests.div_ceil(HISTORY_POINTS);
                }
            }
            on_progress(batch.len() as u64);
            tally.take(&mut player)
        })?;
        player.run(|volume| volume.drain())?;
        tally.take(&mut player)?;
        if tally.completed != requests {
            return Err(Error::Unusable(format!(
                "only {} of its {requests} requests ended. Please report this",
                tally.completed
            )));
        }
        player.run(|volume| volume.write_back())?;

        let (volume, mut all) = (&player.volume, Latencies::default());
        tally.each.iter().for_each(|latencies| all.add(latencies));
        let (counts, duration_ns) = (volume.counts(), tally.last_end_ns - start_ns);
        let shares = (0..=120).map(|step| 1.0 - 0.1_f64.powf(f64::from(step) / 20.0));
        let shares = shares.take_while(|share| (1.0 - share) * requests as f64 >= 1.0);
        Ok(Run {
            ftl: kind.name(),
            completed: tally.completed,
            latency_ns: all.summary(),
            read_latency_ns: tally.each[Kind::Read as usize].summary(),
            write_latency_ns: tally.each[Kind::Write as usize].summary(),
            duration_ns,
            counts,
            write_amplification: counts.write_amplification(),
            wear: Wear::of(volume, &erases_before),
            energy_joules: energy_joules(&counts, &self.setup.spec),
            lifetime: Lifetime::of(volume, &self.setup.spec, duration_ns),
            distribution: shares.map(|share| (share, all.at(share))).collect(),
            history,
        })
    }
}
