//! The PCIe transaction layer: raw TLPs on one side; stores, register reads and DMA on the other.

mod dma_read;
mod dma_write;
mod receiver;
mod reorder;
mod tlp;
mod transmitter;

pub use dma_read::{DmaRead, Fetch};
pub use dma_write::{Delivery, DmaWrite};
pub use receiver::Receiver;
pub use tlp::{CompletionWord, DmaTransfer, Link, Load, Reply, RxBeat, StatusWrite, TxBeat};
pub use transmitter::Transmitter;
