//! Lets waiting clients have room in the order in which they asked.
//!
//! A client that is woken holds a ticket, which is good even if the room has gone by the time that it runs. Otherwise the
//! clients of whichever thread noticed the room would always get it.

use foldhash::HashSet;
use hashlink::LinkedHashMap;

/// The caller's number for someone who makes one request at a time.
pub type Client = u64;

/// Tickets are given out until their requests add up to this much.
const BATCH_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Turnstile {
    /// With the bytes that each wants.
    waiting: LinkedHashMap<Client, usize>,
    tickets: HashSet<Client>,
}

impl Turnstile {
    /// Returns whether the client may go on. If not, it waits, and keeps any place that it had.
    pub fn pass(&mut self, client: Client, bytes: usize, has_room: bool) -> bool {
        let may_pass = self.tickets.remove(&client) || has_room && self.waiting.is_empty();
        if !may_pass {
            self.waiting.replace(client, bytes);
        }
        may_pass
    }

    /// For when there is room. It does nothing until the last tickets have been used.
    pub fn admit(&mut self, woken: &mut Vec<Client>) {
        let mut left = if self.tickets.is_empty() { BATCH_BYTES } else { 0 };
        while let Some((client, bytes)) = (left > 0).then(|| self.waiting.pop_front()).flatten() {
            left = left.saturating_sub(bytes);
            self.tickets.insert(client);
            woken.push(client);
        }
    }

    pub fn forget(&mut self, client: Client) {
        self.waiting.remove(&client);
        self.tickets.remove(&client);
    }
}
