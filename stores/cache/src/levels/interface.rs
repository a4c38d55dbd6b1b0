use std::collections::BTreeSet;
use std::ops::Range;

use moneta_abi::nand::{Fault, Outcome};
use moneta_flash::library::{Completed, Raw};
use moneta_flash::{Error, Result};

/// A read or a write that has ended.
pub struct Done {
    pub token: u64,
    /// What a read returned. `None` if the flash has lost it, or could not store a write.
    pub data: Option<Vec<u8>>,
}

impl TryFrom<Completed> for Done {
    type Error = Error;

    fn try_from(Completed { token, request, outcome, data, .. }: Completed) -> Result<Self> {
        match outcome {
            Outcome::Ok => Ok(Self { token, data: Some(data) }),
            Outcome::Fault(Fault::Uncorrectable | Fault::BadBlock | Fault::ProgramFailed) => {
                Ok(Self { token, data: None })
            }
            _ => Err(Error::Failed(request, outcome)),
        }
    }
}

/// What wear levelling needs of the cache.
pub enum Levelling {
    /// To free these slots.
    Free(Vec<u32>),
    /// To look for a slab in another slot, and to free the first.
    Moved { from: u32, to: u32 },
}

/// Places for slabs, which are called *slots*. Each is as large as an erase block. Work on one takes effect in the
/// order given.
pub trait SlabStore: Send {
    /// The slots that have not worn out.
    fn capacity(&self) -> u32;

    /// The free slots that it needs, to keep all its dies busy.
    fn reserve(&self) -> u32;

    /// Frees all other slots. Returns whether it has these.
    fn keep_only(&mut self, slots: &BTreeSet<u32>) -> Result<bool>;

    /// Starts to write a free slot, and returns it.
    fn write(&mut self, data: Vec<u8>, token: u64) -> Result<u32>;

    fn read(&mut self, slot: u32, bytes: Range<u32>, token: u64) -> Result<()>;

    fn free(&mut self, slot: u32) -> Result<()>;

    /// With `waits`, it gives `None` only if it has no work.
    fn next(&mut self, waits: bool) -> Result<Option<Done>>;

    fn is_busy(&self) -> bool;

    /// Called after each slab that is written.
    fn level_wear(&mut self) -> Result<Option<Levelling>>;

    /// Pages that were copied below the cache.
    fn pages_copied(&self) -> u64;

    /// For the clock, the counts and the root record.
    fn with_raw(&mut self, work: &mut dyn FnMut(&mut Raw));

    /// Makes all that has been written durable. Nothing is written afterwards.
    fn close(&mut self) -> Result<()>;
}

impl dyn SlabStore {
    pub fn raw<T>(&mut self, work: impl FnOnce(&mut Raw) -> T) -> T {
        let (mut work, mut result) = (Some(work), None);
        self.with_raw(&mut |raw| result = work.take().map(|work| work(raw)));
        result.expect("a store calls it once")
    }
}
