//! What the daemon tells the kernel unasked. Each notification can wait for a page that is being
//! filled, so none is sent from the FUSE thread, or with the store or the device locked.

use std::ops::Range;
use std::sync::{Arc, OnceLock, Weak};

use fuser::{INodeNo, Notifier};
use moneta_abi::BLOCK_BYTES;
use moneta_driver::Growth;
use parking_lot::Mutex;

use super::daemon::Daemon;
use crate::store::Ino;

/// Raising a size leaves an empty page in the cache. They are dropped in stretches of this length.
const SWEEP_BYTES: u64 = 256 << 10;

/// The kernel's side of the mount. Before that exists, it has nothing to be told.
#[derive(Clone, Default)]
pub struct Kernel {
    notifier: Arc<OnceLock<Notifier>>,
    /// The relay holds this from before it takes growth in until the kernel knows of it.
    telling: Arc<Mutex<()>>,
}

impl Kernel {
    pub fn connect(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
    }

    pub fn is_being_told(&self) -> bool {
        self.telling.is_locked()
    }

    pub fn wait_until_told(&self) {
        drop(self.telling.lock());
    }

    /// Makes the size that it knows at least `end`, by storing the byte before that in its cache.
    pub fn raise_size(&self, ino: Ino, end: u64, last_byte: u8) {
        // A notification fails only if the kernel no longer has the inode.
        self.notifier.get().map(|it| it.store(INodeNo(ino), end - 1, &[last_byte]));
        // A page that holds only this byte of the file has become valid.
        if end % BLOCK_BYTES == 1 {
            self.drop_pages(ino, end - 1..end);
        }
    }

    /// Writes the pages back if they are dirty, and takes them from every mapping.
    pub fn drop_pages(&self, ino: Ino, bytes: Range<u64>) {
        let (offset, length) = (bytes.start as i64, (bytes.end - bytes.start) as i64);
        self.notifier.get().map(|it| it.inval_inode(INodeNo(ino), offset, length));
    }

    /// What the relay does with a client's growth.
    pub fn follow_growth(&self, daemon: Weak<Daemon>) -> impl FnMut(Growth) + Send + use<> {
        let (kernel, mut stretches) = (self.clone(), [(0, 0); 64]);
        move |growth| {
            let telling = kernel.telling.lock();
            let grow = || daemon.upgrade()?.with_direct_path(|it| Ok(it.grow(&growth))).ok()?;
            let Some(ino) = grow() else { return growth.answer(false) };
            kernel.raise_size(ino, growth.end, growth.last_byte);
            growth.answer(true);
            drop(telling);

            let stretch = growth.end / SWEEP_BYTES * SWEEP_BYTES;
            let last = &mut stretches[ino as usize % stretches.len()];
            let (file, before) = std::mem::replace(last, (ino, stretch));
            if file == ino && before < stretch {
                kernel.drop_pages(ino, before..before + SWEEP_BYTES);
            }
        }
    }
}
