//! Runs a plan on flash as a closed loop: each completion is answered at once with the next request.
//!
//! A random read goes to any die. Any other request goes to the die that has fewest in flight, since software
//! that manages flash chooses where it writes.

use std::collections::BTreeMap;
use std::time::Instant;

use hdrhistogram::Histogram;
use moneta_abi::ChannelId;
use moneta_abi::counters::NandCounter;
use moneta_abi::nand::{Fault, Geometry, Outcome, Request, Rights};
use moneta_block::DeviceInfo;
use moneta_driver::{Counters, Energy};
use moneta_flash::{BlockWear, Ended, Flash};

use super::limits::FlashLimits;
use super::plan::{Blocks, FlashPlan, OWNER, page_contents};
use super::report::FlashReport;
use crate::report::{Sample, Tally};
use crate::runner::Deck;
use crate::{Error, Job, Report};

/// One queue, and how far it has come in each die.
struct Client {
    job: Job,
    job_index: usize,
    queue: ChannelId,
    deck: Deck,
    written: Blocks,
    reads: Vec<u32>,
    programs: Vec<u32>,
    /// In each die: the planes whose next block has been erased.
    erased: Vec<u32>,
}

struct Run<'a> {
    plan: &'a FlashPlan,
    flash: &'a mut Flash,
    geometry: Geometry,
    random: fastrand::Rng,
    read: Blocks,
    clients: Vec<Client>,
    in_flight: Vec<usize>,
    last_die: usize,
    /// For each block that has been written: how often it has been erased, and its pages since.
    written: BTreeMap<u32, (u64, u32)>,
    erase_latencies: Histogram<u64>,
}

impl Run<'_> {
    fn open_clients(&mut self) -> Result<(), Error> {
        let (mut areas, dies) = (self.plan.areas()?, self.geometry.all_dies() as usize);
        self.read = areas.next().unwrap_or_default();
        for (job_index, &job) in self.plan.workload.jobs.iter().enumerate() {
            for _ in 0..job.channels {
                let queue = self.flash.open_queue(OWNER, self.plan.workload.completion)?;
                let written = job.rw.writes().then(|| areas.next()).flatten().unwrap_or_default();
                // Bad blocks make the planes' parts start at different places, so these ranges may overlap.
                for (area, rights) in [(&self.read, Rights::READ), (&written, Rights::ALL)] {
                    for blocks in area.iter().map(|die| die.concat()) {
                        let (first, last) = (blocks.iter().min(), blocks.iter().max());
                        self.flash.claim(
                            queue,
                            first.map_or(0, |&it| it)..last.map_or(0, |it| it + 1),
                            rights,
                        )?;
                    }
                }
                let zeros = vec![0; dies];
                let (reads, programs, erased) = (zeros.clone(), zeros.clone(), zeros);
                self.clients.push(Client {
                    job,
                    job_index,
                    queue,
                    deck: Deck::default(),
                    written,
                    reads,
                    programs,
                    erased,
                });
            }
        }
        Ok(())
    }

    /// A die takes a command for each of its planes in a row, so that they can run as one.
    fn least_busy_die(&mut self, done_in_last: u32) -> usize {
        let dies = self.in_flight.len();
        if done_in_last.is_multiple_of(self.geometry.planes) {
            // The order takes each channel in turn.
            let die = |turn: usize| {
                turn % self.geometry.channels as usize * self.geometry.dies as usize
                    + turn / self.geometry.channels as usize
            };
            self.last_die = (0..dies).map(die).min_by_key(|&die| self.in_flight[die]).unwrap_or(0);
        }
        self.last_die
    }

    fn next_read(&mut self, index: usize) -> Request {
        let (Job { rw, bs, .. }, Geometry { planes, page_bytes, .. }) =
            (self.clients[index].job, self.geometry);
        let (length, places) = (bs as u32, (page_bytes / bs as u32).max(1));
        let (die, turn) = if rw.is_random() {
            (
                self.random.usize(..self.in_flight.len()),
                self.random.u32(..planes * self.plan.read_pages * places),
            )
        } else {
            let die = self.least_busy_die(self.clients[index].reads[self.last_die]);
            self.clients[index].reads[die] += 1;
            (die, self.clients[index].reads[die] - 1)
        };
        let (block, part) = (self.read[die][(turn % planes) as usize][0], turn / planes);
        Request::Read {
            block,
            page: part / places % self.plan.read_pages,
            column: part % places * length,
            length,
        }
    }

    /// A program, or the erase that must come before it.
    fn next_write(&mut self, index: usize) -> Request {
        let Client { programs, erased, .. } = &self.clients[index];
        let die = self.least_busy_die(programs[self.last_die] + erased[self.last_die]);
        let (Geometry { planes, pages, .. }, client) = (self.geometry, &mut self.clients[index]);
        let (turn, area) = (client.programs[die], &client.written[die]);
        let (row, page) = ((turn / planes / pages) as usize, turn / planes % pages);
        let block_in = |plane: u32| area[plane as usize][row % area[0].len()];
        let is_used = self.plan.options.erases || row >= area[0].len();
        if is_used && turn.is_multiple_of(planes * pages) && client.erased[die] < planes {
            client.erased[die] += 1;
            return Request::Erase { block: block_in(client.erased[die] - 1) };
        }
        client.erased[die] = 0;
        client.programs[die] += 1;
        Request::Program { block: block_in(turn % planes), page, length: client.job.bs as u32 }
    }

    fn start_next(&mut self, index: usize) -> Result<(), Error> {
        let client = &mut self.clients[index];
        let is_write = client.deck.draw(client.job.rw, &mut self.random);
        let request = if is_write { self.next_write(index) } else { self.next_read(index) };
        self.submit(index, request)
    }

    fn submit(&mut self, index: usize, request: Request) -> Result<(), Error> {
        let mut data = Vec::new();
        if let Request::Program { block, page, length } = request {
            let (erases, pages) = self.written.entry(block).or_default();
            *pages = page + 1;
            data = page_contents(self.geometry, block, page, *erases);
            data.truncate(length as usize);
        } else if let Request::Erase { block } = request {
            let (erases, pages) = self.written.entry(block).or_default();
            (*erases, *pages) = (*erases + 1, 0);
        }
        self.in_flight[(request.block() / self.geometry.die_blocks()) as usize] += 1;
        Ok(self.flash.submit(self.clients[index].queue, request, &data, index as u64)?)
    }

    /// Checks a command that has ended.
    fn finish(&mut self, &Ended { request, outcome, ref data, .. }: &Ended) -> Result<(), Error> {
        self.in_flight[(request.block() / self.geometry.die_blocks()) as usize] -= 1;
        match (request, outcome) {
            (Request::Read { block, page, column, .. }, Outcome::Ok) => {
                let erases = self.written.get(&block).map_or(0, |(erases, _)| *erases);
                let is_right = page_contents(self.geometry, block, page, erases)[column as usize..]
                    .starts_with(data);
                is_right.then_some(()).ok_or(Error::WrongData(self.geometry.address(block, page)))
            }
            (_, Outcome::Ok) | (Request::Read { .. }, Outcome::Fault(Fault::Uncorrectable)) => {
                Ok(())
            }
            (_, Outcome::Fault(Fault::ProgramFailed | Fault::EraseFailed)) => {
                Err(Error::Workload(format!(
                    "block {} has worn out during the run. Give a lower --wear or fewer --ops, or media with a higher endurance",
                    request.block()
                )))
            }
            _ => Err(moneta_flash::Error::Failed(request, outcome).into()),
        }
    }

    fn measure(&mut self, tally: &mut Tally) -> Result<(), Error> {
        for slot in 0..moneta_abi::Tag::COUNT {
            for index in 0..self.clients.len() {
                if slot < self.clients[index].job.iodepth {
                    self.start_next(index)?;
                }
            }
        }
        while !tally.is_full() {
            for ended in self.flash.wait()? {
                self.finish(&ended)?;
                let (index, &Ended { started_ns, latency_ns, .. }) = (ended.token as usize, &ended);
                if let Request::Erase { .. } = ended.request {
                    self.erase_latencies += latency_ns;
                } else {
                    let is_write = matches!(ended.request, Request::Program { .. });
                    let (job, channel) = (self.clients[index].job_index, (0, ended.queue));
                    tally.record(Sample {
                        job,
                        channel,
                        is_write,
                        started_ns,
                        ended_ns: started_ns + latency_ns,
                    });
                }
                if !tally.is_full() {
                    self.start_next(index)?;
                }
            }
        }
        Ok(())
    }

    fn finish_all(&mut self) -> Result<(), Error> {
        while self.in_flight.iter().any(|&count| count > 0) {
            self.flash.wait()?.iter().try_for_each(|ended| self.finish(ended))?;
        }
        Ok(())
    }

    /// Lets the last requests end, and reads every page that was written and not erased since.
    fn read_back(&mut self) -> Result<(), Error> {
        self.finish_all()?;
        for index in 0..self.clients.len() {
            let Client { job, ref written, .. } = self.clients[index];
            let blocks: Vec<u32> = written.iter().flatten().flatten().copied().collect();
            let pages = (0..self.geometry.pages)
                .flat_map(|page| blocks.iter().map(move |&block| (block, page)));
            let pages: Vec<_> = pages
                .filter(|(block, page)| self.written.get(block).is_some_and(|(_, end)| page < end))
                .collect();
            for together in pages.chunks(moneta_abi::Tag::COUNT / 2) {
                for &(block, page) in together {
                    self.submit(
                        index,
                        Request::Read { block, page, column: 0, length: job.bs as u32 },
                    )?;
                }
                self.finish_all()?;
            }
        }
        Ok(())
    }

    fn report(&self, info: &DeviceInfo, counters: &Counters) -> FlashReport {
        let spec = info.media.as_nand().unwrap_or(self.plan.spec());
        let total = |counter| counters.each_channel(counter).sum();
        let limit = match (&self.plan.workload.jobs[..], &info.link) {
            (&[job], Some(link)) => FlashLimits::of(job, spec, link, self.plan.options.erases),
            _ => None,
        };
        FlashReport {
            shape: self.geometry.into(),
            limit,
            erase_latency_ns: (&self.erase_latencies).into(),
            corrected_bits: total(NandCounter::CorrectedBits),
            uncorrectable_reads: total(NandCounter::UncorrectableReads),
            suspensions: total(NandCounter::Suspensions),
            joined_commands: total(NandCounter::JoinedCommands),
            late_transfers: total(NandCounter::LateTransfers),
            energy: Energy::of(counters, &info.media, info.geometry),
            wear: self
                .flash
                .driver()
                .lock()
                .block_states()
                .map(|it| BlockWear::of(&it, spec.reliability.endurance)),
        }
    }
}

impl FlashPlan {
    /// Runs on a device that was started on this plan's [`image`](Self::image). Every read is checked, and every
    /// page written is read back afterwards.
    pub fn run(&self, flash: &mut Flash) -> Result<Report, Error> {
        let (geometry, driver) = (flash.geometry(), flash.driver().clone());
        let mut run = Run {
            plan: self,
            flash,
            geometry,
            random: fastrand::Rng::with_seed(self.workload.seed),
            read: Blocks::new(),
            clients: Vec::new(),
            in_flight: vec![0; geometry.all_dies() as usize],
            last_die: 0,
            written: BTreeMap::new(),
            erase_latencies: Histogram::new(3).expect("three digits is a valid precision"),
        };
        run.open_clients()?;

        let before = driver.lock().counters()?;
        let (wall_start, mut tally) =
            (Instant::now(), Tally::new(&self.workload, driver.lock().now_ns()));
        run.measure(&mut tally)?;
        let (wall, counters) = (wall_start.elapsed(), driver.lock().counters()?.since(&before));
        let info = DeviceInfo::of(&driver.lock());
        let extents = info.table_nodes_in_use / run.clients.len();
        let mut report = tally.report(&self.workload, extents, &info, &counters, wall);
        report.flash = Some(run.report(&info, &counters));
        run.read_back()?;
        Ok(report)
    }
}
