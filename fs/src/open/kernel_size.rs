//! The size that the kernel knows follows each direct write, before that write returns. Mappings,
//! asynchronous requests and `sendfile` all go by it.
//!
//! Usually the client posts its new end to the relay, which tells the kernel. That takes no lock, so
//! it is no good while the kernel may be about to set the size back: with the reply to a `chmod` or
//! a `link`, or by truncating the file after a failed asynchronous write. The client then has the
//! kernel ask for the size under the inode's lock, which it holds throughout all of those.

use moneta_abi::memory::LeaseSlot;
use moneta_driver::Growth;

use super::Files;
use crate::Outcome;
use crate::format::Ino;

impl Files {
    /// Call before a reply after which the kernel may set the size back.
    pub fn expect_size_reset(&mut self, ino: Ino) -> Outcome<()> {
        self.open.entry(ino).and_modify(|file| file.size_epoch += 1);
        self.exchange_sizes(ino)
    }

    /// The file whose size the relay may raise for a client, if there is one.
    pub fn grown_file(&self, growth: &Growth) -> Option<Ino> {
        let key = self.keys.get(&growth.channel)?;
        let slot = LeaseSlot::new(growth.slot.try_into().ok()?)?;
        let &ino = self.clients[key].leased.get(&slot)?;
        let file = &self.open[&ino];
        let lease = file.leases.get(growth.lease).filter(|lease| lease.client == *key)?;
        // Another writer's asynchronous write can fail before the daemon sees it, as from a bad buffer.
        (file.writers == 1 && (1..=lease.writable_end).contains(&growth.end)).then_some(ino)
    }
}
