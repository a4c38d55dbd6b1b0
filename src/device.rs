//! The options that choose a device, and starting it.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use moneta_abi::registers;
use moneta_driver::{Device, Media};
use moneta_image::Image;
use moneta_model::Model;
use moneta_sim::{Rtl, Stress};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    Rtl,
    Model,
}

impl Backend {
    pub fn name(self) -> &'static str {
        match self {
            Self::Rtl => "rtl",
            Self::Model => "model",
        }
    }
}

fn parse_backend(name: &str) -> Result<Backend, &'static str> {
    [Backend::Rtl, Backend::Model]
        .into_iter()
        .find(|backend| backend.name() == name)
        .ok_or("the back ends are rtl and model")
}

fn parse_media(name: &str) -> Result<Media, String> {
    Media::named(name).map_err(|error| error.to_string())
}

#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Device")]
pub struct DeviceOptions {
    /// What runs the device: rtl, the gateware under Verilator, or model, which keeps real time [default: rtl]
    #[arg(long, value_name = "B", value_parser = parse_backend)]
    pub backend: Option<Backend>,
    /// The memory to emulate: pcm, stt-mram, dram, instant, or a TOML file [default: pcm]
    #[arg(long, value_name = "M", value_parser = parse_media)]
    pub media: Option<Media>,
    /// Run all requests in one queue, in the order of arrival
    #[arg(long)]
    pub ordered: bool,
    /// Record every signal of the gateware in an FST waveform
    #[arg(long, value_name = "FILE")]
    pub wave: Option<PathBuf>,
    /// Replace the reference link with an awkward one: other sizes, reordering and random stalls
    #[arg(long, value_name = "SEED")]
    pub stress: Option<u64>,
}

impl DeviceOptions {
    pub fn start(&self, image: Image) -> Result<Device> {
        self.wave.as_deref().map_or(Ok(()), crate::check_output)?;
        let backend: Box<dyn moneta_driver::Backend> = match self.backend.unwrap_or(Backend::Rtl) {
            Backend::Rtl => {
                let mut options = moneta_sim::Options::default();
                (options.wave, options.stress) = (self.wave.clone(), self.stress.map(Stress::new));
                Box::new(Rtl::new(image, &options).map_err(anyhow::Error::from_boxed)?)
            }
            Backend::Model => {
                ensure!(
                    self.wave.is_none() && self.stress.is_none(),
                    "--wave and --stress need the gateware. Use --backend rtl"
                );
                Box::new(Model::new(image).map_err(anyhow::Error::from_boxed)?)
            }
        };
        let mut device = Device::open(backend, &self.media.clone().unwrap_or_default())?;
        device.store(registers::ORDERED, self.ordered.into());
        Ok(device)
    }
}
