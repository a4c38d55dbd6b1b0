//! Counts I/O: all of it, and that of each process tree that a `moneta run` watches.

use std::collections::{BTreeMap, HashMap, VecDeque};

use moneta_driver::{Counters, Latencies, Usage};

use super::shares::Uid;
use crate::process;
use crate::store::{ClientKey, ClientUsage, HandleId, Ino, KernelReason};

/// Names the whole daemon's account, or a watcher's.
pub type AccountId = u64;
pub const EVERYTHING: AccountId = 0;

const MAX_ANCESTORS: usize = 256;
const MAX_REFUSALS: usize = 1024;
/// Their paths must fit in a reply.
const MAX_LOSSES: usize = 8;

/// A request that came through the kernel. The latency is `None` if it never reached the device.
#[derive(Clone, Copy)]
pub enum KernelRequest {
    Read { why: KernelReason, latency_ns: Option<u64>, fills_cache: bool },
    Write { why: KernelReason, latency_ns: Option<u64> },
    Call,
}

#[derive(Clone)]
pub struct Account {
    /// The process whose descendants it covers.
    root: u32,
    pub counters_at_start: Option<Counters>,
    /// Of the clients that have gone.
    pub usage: Usage,
    pub hole_reads: u64,
    pub kernel_reads: u64,
    pub kernel_writes: u64,
    pub kernel_latencies: Latencies,
    pub cache_fills: u64,
    /// The files that have lost stores made through a mapping.
    pub losses: BTreeMap<Ino, String>,
    pub reasons: BTreeMap<KernelReason, u64>,
    pub daemon_calls: u64,
}

#[derive(Clone, Copy)]
pub struct Owner {
    pub pid: u32,
    pub user: Uid,
}

/// The thread that last used a handle through the kernel.
struct LatestUser {
    thread: u32,
    process: Option<u32>,
    accounts: Vec<AccountId>,
    was_refused: bool,
}

pub struct Accounts {
    each: HashMap<AccountId, Account>,
    last_id: AccountId,
    closed: bool,
    /// With the accounts that each is in.
    clients: HashMap<ClientKey, (Owner, Vec<AccountId>)>,
    handles: HashMap<HandleId, LatestUser>,
    /// The processes that last asked for a channel and got none.
    refused: VecDeque<u32>,
}

impl Account {
    pub fn add(&mut self, usage: &ClientUsage) {
        self.usage.add(&usage.channel);
        self.hole_reads = self.hole_reads.wrapping_add(usage.hole_reads);
    }

    fn new(root: u32, counters_at_start: Option<Counters>) -> Self {
        Self {
            root,
            counters_at_start,
            usage: Usage::default(),
            hole_reads: 0,
            kernel_reads: 0,
            kernel_writes: 0,
            kernel_latencies: Latencies::default(),
            cache_fills: 0,
            losses: BTreeMap::new(),
            reasons: BTreeMap::new(),
            daemon_calls: 0,
        }
    }
}

impl Accounts {
    pub fn new(counters: Option<Counters>) -> Self {
        let each = HashMap::from([(EVERYTHING, Account::new(0, counters))]);
        Self {
            each,
            last_id: EVERYTHING,
            closed: false,
            clients: HashMap::new(),
            handles: HashMap::new(),
            refused: VecDeque::new(),
        }
    }

    pub fn close_if_unwatched(&mut self) -> bool {
        self.closed |= self.watchers() == 0;
        self.closed
    }

    pub fn takes_watchers(&self) -> bool {
        !self.closed
    }

    fn watchers(&self) -> usize {
        self.each.len() - 1
    }

    pub fn watch(&mut self, root: u32, counters: Option<Counters>) -> AccountId {
        self.last_id += 1;
        self.each.insert(self.last_id, Account::new(root, counters));
        self.last_id
    }

    pub fn unwatch(&mut self, id: AccountId) {
        if id != EVERYTHING {
            self.each.remove(&id);
        }
    }

    /// An account so far, and the clients in it that are still there.
    pub fn get(&self, id: AccountId) -> Option<(Account, Vec<(ClientKey, Owner)>)> {
        let clients = self
            .clients
            .iter()
            .filter(|(_, (_, accounts))| accounts.contains(&id))
            .map(|(&key, &(owner, _))| (key, owner));
        Some((self.each.get(&id)?.clone(), clients.collect()))
    }

    pub fn clients(&self) -> usize {
        self.clients.len()
    }

    fn covering(&self, pid: u32) -> Vec<AccountId> {
        if self.watchers() == 0 {
            return vec![EVERYTHING];
        }
        let lineage: Vec<u32> = std::iter::successors(Some(pid), |&pid| process::parent(pid))
            .take(MAX_ANCESTORS)
            .collect();
        let covers = |&(&id, account): &(&AccountId, &Account)| {
            id == EVERYTHING || lineage.contains(&account.root)
        };
        self.each.iter().filter(covers).map(|(&id, _)| id).collect()
    }

    pub fn note_refusal(&mut self, pid: u32) {
        self.refused.truncate(MAX_REFUSALS - 1);
        self.refused.push_front(pid);
    }

    pub fn add_client(&mut self, key: ClientKey, owner: Owner) {
        self.refused.retain(|&pid| pid != owner.pid);
        self.clients.insert(key, (owner, self.covering(owner.pid)));
    }

    pub fn remove_client(&mut self, key: ClientKey, usage: &ClientUsage) {
        for id in self.clients.remove(&key).into_iter().flat_map(|(_, accounts)| accounts) {
            self.each.entry(id).and_modify(|account| account.add(usage));
        }
    }

    /// A page written back has no thread, and counts as the handle's latest user's.
    fn user(&mut self, handle: HandleId, thread: u32) -> &LatestUser {
        if self.handles.get(&handle).is_none_or(|latest| thread != 0 && thread != latest.thread) {
            let process = process::containing(thread);
            let was_refused = process.is_some_and(|pid| self.refused.contains(&pid));
            let accounts = self.covering(thread);
            self.handles.insert(handle, LatestUser { thread, process, accounts, was_refused });
        }
        &self.handles[&handle]
    }

    /// The process of a thread that is using a handle.
    pub fn process(&mut self, handle: HandleId, thread: u32) -> Option<u32> {
        self.user(handle, thread).process
    }

    pub fn count_kernel_request(&mut self, handle: HandleId, thread: u32, request: KernelRequest) {
        let was_refused = self.user(handle, thread).was_refused;
        for id in &self.handles[&handle].accounts {
            let Some(account) = self.each.get_mut(id) else { continue };
            let (why, latency_ns, latencies) = match request {
                KernelRequest::Read { why, latency_ns, fills_cache } => {
                    account.kernel_reads += 1;
                    account.cache_fills += u64::from(fills_cache);
                    (why, latency_ns, &mut account.kernel_latencies.reads)
                }
                KernelRequest::Write { why, latency_ns } => {
                    account.kernel_writes += 1;
                    (why, latency_ns, &mut account.kernel_latencies.writes)
                }
                KernelRequest::Call => {
                    account.daemon_calls += 1;
                    continue;
                }
            };
            latency_ns.into_iter().for_each(|ns| *latencies += ns);
            let lacks_channel = why == KernelReason::Uncaught && was_refused;
            let why = if lacks_channel { KernelReason::NoChannel } else { why };
            *account.reasons.entry(why).or_default() += 1;
        }
    }

    /// A write-back has failed. If nobody is known to have used the handle, every account hears of it.
    pub fn note_loss(&mut self, handle: HandleId, ino: Ino, path: &str) {
        let user = self.handles.get(&handle).filter(|user| user.thread != 0);
        for (id, account) in &mut self.each {
            if user.is_none_or(|user| user.accounts.contains(id))
                && account.losses.len() < MAX_LOSSES
            {
                account.losses.entry(ino).or_insert_with(|| path.into());
            }
        }
    }

    pub fn forget_handle(&mut self, handle: HandleId) {
        self.handles.remove(&handle);
    }
}
