//! A direct write makes its file longer for the daemon and for the kernel in one step. Mappings,
//! asynchronous requests and `sendfile` all go by the kernel's size.
//!
//! Usually the relay takes the growth in, and tells the kernel. That takes no lock, so it is no good
//! while the kernel may be about to set the size back: with the reply to a `chmod` or a `link`, or
//! by truncating the file after a failed asynchronous write. The kernel holds the inode's lock
//! throughout those. So the client then parks its request and seeks to the end, which takes that
//! lock too, and the growth is taken in as the kernel asks for the size.

use std::sync::atomic::Ordering::SeqCst;

use moneta_abi::memory::{LeaseSlot, growth};
use moneta_driver::Growth;

use super::ExtentStore;
use crate::Outcome;
use crate::store::{HandleId, Ino};

impl ExtentStore {
    /// Call before a reply after which the kernel may set the size back.
    pub(crate) fn expect_size_reset(&mut self, ino: Ino) {
        self.open.entry(ino).and_modify(|file| file.may_be_reset = true);
    }

    /// Takes in growth for the relay, unless it must be parked. Returns its file.
    pub(crate) fn grow_unlocked(&mut self, growth: &Growth) -> Option<Ino> {
        // Another writer's asynchronous write can fail before the daemon sees it, as from a bad buffer.
        let is_safe = |ino: &Ino| !self.open[ino].may_be_reset && self.open[ino].writers == 1;
        let ino = self.file_to_grow(growth).filter(is_safe)?;
        self.take_in(ino, growth.end).ok().map(|()| ino)
    }

    /// Takes in the growth that is parked for an open, whose inode the kernel has locked.
    pub(crate) fn grow_under_lock(&mut self, handle: HandleId) {
        let Some(ino) = self.handles.get(&handle).map(|state| state.ino) else { return };
        let parked = self.open[&ino].leases.iter().filter_map(|(number, lease)| {
            let client = &self.clients[&lease.client];
            let is_its =
                lease.handle == handle && client.memory.word(growth::LEASE).load(SeqCst) == number;
            is_its.then(|| Growth::take(client.channel, &client.memory, growth::PARKED))?
        });
        for growth in parked.collect::<Vec<_>>() {
            let is_valid = self.file_to_grow(&growth) == Some(ino);
            growth.answer(is_valid && self.take_in(ino, growth.end).is_ok());
            self.open.entry(ino).and_modify(|file| file.may_be_reset = false);
        }
    }

    fn file_to_grow(&self, growth: &Growth) -> Option<Ino> {
        let key = self.keys.get(&growth.channel)?;
        let slot = LeaseSlot::new(growth.slot.try_into().ok()?)?;
        let &ino = self.clients[key].leased.get(&slot)?;
        let lease = self.open[&ino].leases.get(growth.lease).filter(|it| it.client == *key)?;
        (1..=lease.writable_end).contains(&growth.end).then_some(ino)
    }

    fn take_in(&mut self, ino: Ino, end: u64) -> Outcome<()> {
        self.volume.note_written(ino, end, None)?;
        self.exchange_sizes(ino)
    }
}
