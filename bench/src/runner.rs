//! Runs a plan as a closed loop: each completion is answered at once with the next request.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use moneta_abi::table::Rights;
use moneta_abi::{Status, Tag};
use moneta_block::{
    BlockDevice, Completion, DirectAccess, Operation, QueueId, QueueOptions, Request,
};

use crate::plan::{Area, contents};
use crate::report::{Sample, Tally};
use crate::{Error, Pattern, Plan, Report};

/// A request that misses this often is not being helped by its grants.
const MAX_MISSES: u32 = 100;

/// A mixed load is shuffled this many requests at a time, so that it is half and half throughout.
const DECK: usize = 16;

/// Whether each of a channel's next requests is a write.
#[derive(Default)]
pub(crate) struct Deck(Vec<bool>);

impl Deck {
    pub fn draw(&mut self, rw: Pattern, random: &mut fastrand::Rng) -> bool {
        if self.0.is_empty() {
            self.0.extend((0..DECK).map(|card| rw.writes() && (!rw.reads() || card % 2 == 0)));
            random.shuffle(&mut self.0);
        }
        self.0.pop() == Some(true)
    }
}

#[derive(Clone, Copy)]
struct InFlight {
    place: u64,
    operation: Operation,
    /// When it was first tried, if it has missed.
    started_ns: Option<u64>,
    misses: u32,
}

/// One queue, and what its places should hold.
struct Client<'a> {
    area: &'a Area,
    access: Arc<dyn DirectAccess>,
    queue: QueueId,
    /// A request's token is this plus its slot.
    first_token: u64,
    slots: Vec<Option<InFlight>>,
    writes: BTreeMap<u64, u64>,
    next_in_sequence: u64,
    deck: Deck,
}

/// The client and the slot that a token names.
fn split(token: u64) -> (usize, usize) {
    (token as usize / Tag::COUNT, token as usize % Tag::COUNT)
}

impl Client<'_> {
    fn start_next(
        &mut self,
        devices: &mut Devices,
        slot: usize,
        random: &mut fastrand::Rng,
    ) -> Result<(), Error> {
        let rw = self.area.job.rw;
        let write = self.deck.draw(rw, random);
        // Requests that overlap a write have no one right result.
        let place = loop {
            let place = if rw.is_random() {
                random.u64(..self.area.places())
            } else {
                self.next_in_sequence
            };
            self.next_in_sequence = (place + 1) % self.area.places();
            if !rw.writes() || self.slots.iter().flatten().all(|request| request.place != place) {
                break place;
            }
        };
        if write {
            *self.writes.entry(place).or_default() += 1;
        }
        let operation = if write { Operation::Write } else { Operation::Read };
        self.submit(devices, slot, InFlight { place, operation, started_ns: None, misses: 0 })
    }

    fn submit(&mut self, devices: &mut Devices, slot: usize, it: InFlight) -> Result<(), Error> {
        let address = self.area.address(it.place);
        let request = match it.operation {
            Operation::Write => Request::write(address, self.expected(it.place)),
            operation => Request::new(operation, address..address + self.area.job.bs),
        };
        self.slots[slot] = Some(it);
        let (token, queue) = (self.first_token + slot as u64, Some(self.queue));
        Ok(devices[self.area.node].submit(Request { token, queue, ..request })?)
    }

    fn expected(&self, place: u64) -> Vec<u8> {
        let mut data = vec![0; self.area.job.bs as usize];
        contents(
            self.area.address(place),
            self.writes.get(&place).copied().unwrap_or(0),
            &mut data,
        );
        data
    }

    /// Checks a request that has ended. `None` if it missed and has been submitted again.
    fn finish(
        &mut self,
        devices: &mut Devices,
        ended: Completion,
    ) -> Result<Option<Sample>, Error> {
        let (_, slot) = split(ended.token);
        let request = self.slots[slot].take().expect("only submitted requests end");
        let address = self.area.address(request.place);
        let started_ns = request.started_ns.unwrap_or(ended.started_ns);
        let read = match ended.result.map_err(|error| (error.status(), error)) {
            Ok(read) => read,
            Err((Some(Status::Miss), _)) if request.misses < MAX_MISSES => {
                let extent = self.area.extent_of(request.place);
                self.access.grant(self.queue, &[extent], Rights::READ_WRITE)?;
                let (started_ns, misses) = (Some(started_ns), request.misses + 1);
                self.submit(devices, slot, InFlight { started_ns, misses, ..request })?;
                return Ok(None);
            }
            Err((Some(status), _)) => return Err(Error::Failed { address, status }),
            Err((None, error)) => return Err(error.into()),
        };
        if request.operation == Operation::Read && read != self.expected(request.place) {
            return Err(Error::WrongData(address));
        }
        Ok(Some(Sample {
            job: self.area.job_index,
            channel: (self.area.node, self.queue),
            is_write: request.operation == Operation::Write,
            started_ns,
            ended_ns: ended.started_ns + ended.latency_ns,
        }))
    }
}

/// One for each node.
type Devices<'a> = [&'a mut dyn BlockDevice];

/// Waits until at least one request has ended. In a cluster the first node's poll moves time on, and
/// the others are polled after it, so that each answers its news at once.
fn next_completions(devices: &mut Devices) -> Result<Vec<Completion>, Error> {
    let (first, others) = devices.split_first_mut().expect("a plan has a node");
    let mut ended = Vec::new();
    loop {
        others.iter_mut().try_for_each(|device| device.poll(&mut ended).map(drop))?;
        if !ended.is_empty() {
            return Ok(ended);
        }
        first.poll(&mut ended)?;
    }
}

impl Plan {
    /// Runs on a device that was started on this plan's [`image`](Self::image), and leaves it with
    /// requests in flight. Every read is checked, and every place written is read back afterwards.
    pub fn run(&self, device: &mut dyn BlockDevice) -> Result<Report, Error> {
        if self.workload.spread.is_some() {
            return Err(Error::Workload("this load needs a cluster".into()));
        }
        self.run_on(&mut [device])
    }

    pub(crate) fn run_on(&self, devices: &mut Devices) -> Result<Report, Error> {
        let mut random = fastrand::Rng::with_seed(self.workload.seed);
        let mut clients = self.open_clients(devices, &mut random)?;
        let monitor =
            devices[0].monitor().ok_or(moneta_block::Error::Unsupported("be measured"))?;

        let counters_before = monitor.counters()?;
        let (wall_start, mut tally) =
            (Instant::now(), Tally::new(&self.workload, monitor.now_ns()));
        // Depth by depth, so that no channel starts a whole queue ahead of another.
        for slot in 0..Tag::COUNT {
            for client in clients.iter_mut().filter(|client| slot < client.slots.len()) {
                client.start_next(devices, slot, &mut random)?;
            }
        }
        while !tally.is_full() {
            for completion in next_completions(devices)? {
                let (client, slot) = split(completion.token);
                if let Some(sample) = clients[client].finish(devices, completion)? {
                    tally.record(sample);
                    // The load stays on to the end, so that the last requests meet the same queues.
                    if !tally.is_full() && !self.workload.is_batch {
                        clients[client].start_next(devices, slot, &mut random)?;
                    }
                }
            }
        }
        let wall = wall_start.elapsed();
        let counters = monitor.counters()?.since(&counters_before);
        let report = tally.report(&self.workload, self.extents, &monitor.info(), &counters, wall);

        read_back(devices, &mut clients)?;
        Ok(report)
    }

    fn open_clients(
        &self,
        devices: &Devices,
        random: &mut fastrand::Rng,
    ) -> Result<Vec<Client<'_>>, Error> {
        let mut clients = Vec::new();
        for area in &self.areas {
            let access = devices[area.node].direct_access();
            let access = access.ok_or(moneta_block::Error::Unsupported("open channels"))?;
            let queue = access.open_queue(QueueOptions {
                depth: area.job.iodepth,
                max_transfer_bytes: area.job.bs,
                completion: self.workload.completion,
            })?;
            let mut extents: Vec<_> = area.extents().collect();
            random.shuffle(&mut extents);
            access.grant(queue, &extents, Rights::READ_WRITE)?;
            clients.push(Client {
                area,
                access,
                queue,
                first_token: (clients.len() * Tag::COUNT) as u64,
                slots: vec![None; area.job.iodepth],
                writes: BTreeMap::new(),
                next_in_sequence: 0,
                deck: if self.workload.is_batch && area.job.rw == Pattern::RandRw {
                    Deck(
                        (clients.len()..)
                            .take(area.job.iodepth)
                            .map(|card| card % 2 == 0)
                            .collect(),
                    )
                } else {
                    Deck::default()
                },
            });
        }
        Ok(clients)
    }
}

/// Lets the writers' last requests end, and then reads every place that they wrote.
fn read_back(devices: &mut Devices, clients: &mut [Client]) -> Result<(), Error> {
    let mut unread: Vec<Vec<u64>> =
        clients.iter().map(|client| client.writes.keys().copied().collect()).collect();
    let is_writer = |client: &Client| client.area.job.rw.writes();
    let mut reading = false;
    loop {
        let idle = clients.iter().all(|it| !is_writer(it) || it.slots.iter().all(Option::is_none));
        if idle && unread.iter().all(Vec::is_empty) {
            return Ok(());
        }
        reading |= idle;
        for (client, places) in clients.iter_mut().zip(&mut unread).filter(|_| reading) {
            for slot in 0..client.slots.len() {
                if let Some(place) = places.pop_if(|_| client.slots[slot].is_none()) {
                    let operation = Operation::Read;
                    let read = InFlight { place, operation, started_ns: None, misses: 0 };
                    client.submit(devices, slot, read)?;
                }
            }
        }
        for completion in next_completions(devices)? {
            let client = &mut clients[split(completion.token).0];
            if is_writer(client) {
                client.finish(devices, completion)?;
            }
        }
    }
}
