use std::path::PathBuf;

use moneta_driver::Link;

use crate::stress::Stress;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Record every signal in this FST file.
    pub wave: Option<PathBuf>,
    /// Write each request's time in each stage to this JSON file.
    pub trace: Option<PathBuf>,
    /// Use an awkward link and memory in place of the reference ones.
    pub stress: Option<Stress>,
    /// The device stops dead at this cycle.
    pub power_fails_at: Option<u64>,
    /// A shared library from `moneta_verilate::shared_model`, to run in place of the built-in core.
    pub core: Option<PathBuf>,
    /// Run the core that has an Ethernet port, with nothing on it. A waveform is always of that core.
    pub network: bool,
    pub link: Link,
    /// Run the core that has an Ethernet port as it is synthesized, with no gated clock.
    #[doc(hidden)]
    pub ungated: bool,
}
