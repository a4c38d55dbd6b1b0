use moneta_abi::{ChannelId, media, table};

use crate::ElaborationError;

/// The sizes of a core. The default is the reference configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// Channels, the driver's included.
    pub channels: usize,
    /// Nodes in the permission table.
    pub nodes: usize,
    /// Physical tags: requests in the device at once.
    pub tags: usize,
    /// 8 KiB buffers for reads.
    pub buffers: usize,
    pub controllers: usize,
    /// Banks in each controller.
    pub banks: usize,
    /// With an Ethernet port, for a cluster.
    pub network: bool,
    /// With controllers for NAND flash in place of those for PCM. It cannot have a network too.
    pub nand: bool,
    /// The clock that it will be given. It only tells the driver, which turns times into cycles.
    pub clock_mhz: usize,
    /// With outputs that show each request's way through the stages, for a simulator's traces.
    #[doc(hidden)]
    pub probes: bool,
    /// With gated clocks, for a simulator's speed. It cannot be synthesized.
    #[doc(hidden)]
    pub gated: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            channels: 1024,
            nodes: 16_384,
            tags: 64,
            buffers: 8,
            controllers: 8,
            banks: 4,
            network: false,
            nand: false,
            probes: false,
            gated: false,
            clock_mhz: (moneta_abi::CLOCK_HZ / 1_000_000) as usize,
        }
    }
}

impl Config {
    pub(crate) fn nand_controllers(&self) -> usize {
        if self.nand { self.controllers } else { 0 }
    }

    pub(crate) fn validate(&self) -> Result<(), ElaborationError> {
        let powers_of_two = [
            ("channels", self.channels, ChannelId::LIMIT),
            ("nodes", self.nodes, table::MAX_NODES),
            ("tags", self.tags, 64),
            ("buffers", self.buffers, 8),
            ("banks", self.banks, 8),
        ];
        for (name, value, most) in powers_of_two {
            if !value.is_power_of_two() || !(2..=most).contains(&value) {
                return Err(ElaborationError::Size { name, value, most });
            }
        }
        if !(1..=media::MAX_CONTROLLERS).contains(&self.controllers) {
            return Err(ElaborationError::Controllers(self.controllers));
        }
        if !(1..=1000).contains(&self.clock_mhz) {
            return Err(ElaborationError::Clock(self.clock_mhz));
        }
        if self.nand && self.network {
            return Err(ElaborationError::Wiring("a cluster is made of PCM, so a core for NAND has no network. Leave out one of the two".into()));
        }
        Ok(())
    }
}
