//! A closed loop of requests through an FTL.

use std::sync::OnceLock;
use std::time::Instant;

use moneta_abi::ChannelId;
use moneta_block::DeviceInfo;
use moneta_driver::BackendError;
use moneta_flash::Flash;
use moneta_flash::ftl::FtlKind;
use moneta_image::NandImage;
use moneta_traces::{Backend, Kind, Player, Setup};

use crate::plan::check_jobs;
use crate::report::{Sample, Tally};
use crate::runner::Deck;
use crate::{Error, Job, Report, Workload};

use super::report::FtlReport;

const SECTOR_BYTES: u64 = 512;

/// One of the requests that a job keeps in flight.
struct Slot {
    job: usize,
    channel: usize,
    is_write: bool,
}

/// Runs a workload on a new volume, on the device that `start` makes of its image. Every read is checked.
/// Requests go to the part of the disk that preconditioning filled, or to all of it if that filled none.
pub fn run_on_ftl(
    mut workload: Workload,
    setup: &Setup,
    kind: FtlKind,
    start: &(dyn Fn(NandImage) -> Result<Flash, BackendError> + Sync),
) -> Result<Report, Error> {
    check_jobs(&mut workload)?;
    let filled = setup.precondition.filled_bytes(setup.layout);
    let span = if filled == 0 { setup.layout.bytes() } else { filled };
    for Job { rw, bs, .. } in &workload.jobs {
        if bs % SECTOR_BYTES != 0 || *bs > span {
            return Err(Error::Workload(format!(
                "an FTL is measured in whole sectors of its disk, and {bs} bytes are not. Give a --bs such as 512 or 4k"
            )));
        } else if filled == 0 && !rw.writes() {
            return Err(Error::Workload(
                "reads of a new disk never reach the flash. Leave out --precondition".into(),
            ));
        }
    }
    let driver = OnceLock::new();
    let start = |image| start(image).inspect(|flash| drop(driver.set(flash.driver().clone())));
    let mut player = Player::new(setup, kind, Backend::Device(&start))?;
    let driver = driver.get().expect("the player has started its device");

    let channels =
        workload.jobs.iter().enumerate().flat_map(|(job, it)| vec![(job, it.iodepth); it.channels]);
    let (mut slots, mut cursors) = (Vec::new(), Vec::new());
    let mut random = fastrand::Rng::with_seed(workload.seed);
    for (channel, (job, iodepth)) in channels.enumerate() {
        slots.extend((0..iodepth).map(|_| Slot { job, channel, is_write: false }));
        cursors.push((Deck::default(), if channel == 0 { 0 } else { random.u64(..span) }));
    }

    let counters_before = driver.lock().counters()?;
    let (wall_start, mut tally) = (Instant::now(), Tally::new(&workload, player.volume.now_ns()));
    let mut idle: Vec<_> = (0..slots.len()).map(|slot| (slot, player.volume.now_ns())).collect();
    while !tally.is_full() {
        for (index, now_ns) in std::mem::take(&mut idle) {
            let (slot, Job { rw, bs, .. }) = (&slots[index], workload.jobs[slots[index].job]);
            let (deck, next) = &mut cursors[slot.channel];
            let place = if rw.is_random() { random.u64(..span / bs) } else { *next % (span / bs) };
            *next = place + 1;
            slots[index].is_write = deck.draw(rw, &mut random);
            let kind = if slots[index].is_write { Kind::Write } else { Kind::Read };
            player.start(index as u64, kind, place * bs..(place + 1) * bs, now_ns)?;
        }
        player.run(|volume| volume.wait())?;
        player.take_ended(|token, started_ns, latency_ns| {
            let (Slot { job, channel, is_write }, ended_ns) =
                (&slots[token as usize], started_ns + latency_ns);
            let channel = (0, ChannelId::new(*channel).expect("the jobs were checked"));
            tally.record(Sample { job: *job, channel, is_write: *is_write, started_ns, ended_ns });
            idle.push((token as usize, ended_ns));
        })?;
    }
    let wall = wall_start.elapsed();
    player.run(|volume| volume.drain())?;
    player.take_ended(|_, _, _| {})?;

    let counters = driver.lock().counters()?.since(&counters_before);
    let mut report = tally.report(&workload, 0, &DeviceInfo::of(&driver.lock()), &counters, wall);
    report.jobs.iter_mut().for_each(|job| job.link_limit_iops = None);
    let counts = player.volume.counts();
    report.ftl = Some(FtlReport {
        name: kind.name(),
        flash: setup.layout.geometry().into(),
        logical_bytes: setup.layout.bytes(),
        spare: setup.layout.spare(),
        precondition: setup.precondition,
        counts,
        write_amplification: counts.write_amplification(),
    });
    Ok(report)
}
