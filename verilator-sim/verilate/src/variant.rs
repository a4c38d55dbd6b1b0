//! The builds of the reference core that the simulator runs.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::Result;
use moneta_hw::{Config, Design};

use crate::locate::Verilator;
use crate::{Compiler, Purpose, shared};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variant {
    Core,
    /// With an Ethernet port.
    Node,
    /// The same with no gated clock, and with every signal visible.
    Waves,
    /// With NAND controllers: four of them, or eight, or eight for waveforms. Even an idle
    /// one costs the simulator time.
    SmallNand,
    Nand,
    NandWaves,
}

impl Variant {
    fn name(self) -> &'static str {
        match self {
            Self::Core => "core",
            Self::Node => "node",
            Self::Waves => "node_waves",
            Self::SmallNand => "small_nand",
            Self::Nand => "nand",
            Self::NandWaves => "nand_waves",
        }
    }

    fn purpose(self) -> Purpose {
        if matches!(self, Self::Waves | Self::NandWaves) { Purpose::Waves } else { Purpose::Speed }
    }

    fn design(self, verilator: &Verilator) -> Result<Design> {
        let mut config = Config::default();
        config.probes = true;
        config.network = matches!(self, Self::Node | Self::Waves);
        config.nand = matches!(self, Self::SmallNand | Self::Nand | Self::NandWaves);
        if self == Self::SmallNand {
            config.controllers = 4;
        }
        config.gated = self.purpose() == Purpose::Speed && verilator.can_gate;
        Ok(moneta_hw::core(&config)?)
    }

    /// As a shared library under a build script's folder. It stays there for later runs of the same `build`.
    pub fn compile_once(self, out: &Path, build: &str) -> Result<PathBuf> {
        let folder = out.join(format!("shared-{}", self.name()));
        let is_current = || fs::read(folder.join("build")).is_ok_and(|it| it == build.as_bytes());
        if !is_current() {
            let lock = File::create(out.join("lock"))?;
            lock.lock()?;
            if !is_current() {
                eprintln!(
                    "moneta: compiling another build of the core. This happens once, and takes a few minutes"
                );
                shared::compile(
                    &self.design(&Verilator::usual()?)?,
                    &folder,
                    self.purpose(),
                    false,
                )?;
                fs::write(folder.join("build"), build)?;
            }
        }
        Ok(folder.join(shared::LIBRARY))
    }
}

impl Compiler {
    pub fn variant(&self, variant: Variant) -> Result<()> {
        self.model(variant.name(), &variant.design(&self.verilator)?, variant.purpose())
    }
}
