//! The blocks one by one, for their test benches and proofs.

use crate::emit::{Design, ElaborationError, design};
use crate::prelude::*;
use crate::{
    channels, completion, nand, network, pcie, pcm, protection, registers, ring, scheduler,
};

/// Every block that has a test bench, at the reference size.
pub fn units() -> Result<Vec<Design>, ElaborationError> {
    let config = &Config::default();
    [
        design("fifo_unit", Fifo::<Bits<32>>::new(8)),
        design("receiver_unit", pcie::Receiver::new(config)),
        design("transmitter_unit", pcie::Transmitter::new()),
        design("dma_read_unit", pcie::DmaRead::new()),
        design("dma_write_unit", pcie::DmaWrite::new(config)),
        design("registers_unit", registers::Registers::new(config)),
        design("channels_unit", channels::Channels::new(config)),
        design("protection_unit", protection::Protection::new(config)),
        design("aligner_unit", scheduler::Aligner::new(8)),
        design("scheduler_unit", scheduler::Scheduler::new(config)),
        design("ring_unit", ring::Ring::new(config)),
        design("controller_unit", pcm::Controller::new(config, 0)),
        design("completion_unit", completion::Completion::new(config)),
    ]
    .into_iter()
    .collect()
}

/// The blocks that have proofs.
pub fn proof_units(config: &Config) -> Result<Vec<Design>, ElaborationError> {
    config.validate()?;
    [
        design("fifo", Fifo::<Bits<2>>::new(config.tags)),
        design("tags", channels::Tags::new(config)),
        design("decoder", channels::Decoder::new()),
        design("channels", channels::Channels::new(config)),
        design("protection", protection::Protection::new(config)),
        design("scheduler", scheduler::Scheduler::new(config)),
        design("fragmenter", network::Fragmenter::new(config)),
        design("dma_read", pcie::DmaRead::new()),
        design("dma_write", pcie::DmaWrite::new(config)),
        design("completion", completion::Completion::new(config)),
        design("transmitter", pcie::Transmitter::new()),
        design("nand_locator", nand::Locator::new()),
        design("nand_engine", nand::Engine::new()),
    ]
    .into_iter()
    .collect()
}
