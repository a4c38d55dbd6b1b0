//! The builds of the reference core that the simulator runs.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::Result;
use moneta_hw::{Config, Design};

use crate::locate::Verilator;
use crate::{Compiler, Purpose, shared};

/// Lists the shared libraries that are known to be current.
const READY: &str = "ready";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variant {
    Core,
    /// With an Ethernet port.
    Node,
    /// The same with no gated clock, and with every signal visible.
    Waves,
}

impl Variant {
    fn name(self) -> &'static str {
        match self {
            Self::Core => "core",
            Self::Node => "node",
            Self::Waves => "node_waves",
        }
    }

    fn purpose(self) -> Purpose {
        if self == Self::Waves { Purpose::Waves } else { Purpose::Speed }
    }

    fn design(self, verilator: &Verilator) -> Result<Design> {
        let mut config = Config::default();
        (config.probes, config.network) = (true, self != Self::Core);
        config.gated = self != Self::Waves && verilator.can_gate;
        Ok(moneta_hw::core(&config)?)
    }

    /// As a shared library under a build script's folder, where it stays for later runs.
    pub fn compile_once(self, out: &Path) -> Result<PathBuf> {
        let (folder, ready) =
            (out.join(format!("shared-{}", self.name())), out.join(READY).join(self.name()));
        if !ready.exists() {
            let lock = File::create(out.join("lock"))?;
            lock.lock()?;
            if !ready.exists() {
                eprintln!(
                    "moneta: compiling another build of the core. This happens once, and takes a few minutes"
                );
                let design = self.design(&Verilator::usual()?)?;
                shared::compile(&design, &folder, self.purpose(), false)?;
                fs::create_dir_all(out.join(READY))?;
                File::create(ready)?;
            }
        }
        Ok(folder.join(shared::LIBRARY))
    }
}

impl Compiler {
    pub fn variant(&self, variant: Variant) -> Result<()> {
        self.model(variant.name(), &variant.design(&self.verilator)?, variant.purpose())
    }

    /// The gateware may have changed since they were compiled.
    pub fn forget_shared_variants(&self) -> Result<()> {
        let ready = self.out.join(READY);
        Ok(if ready.exists() { fs::remove_dir_all(ready) } else { Ok(()) }?)
    }
}
