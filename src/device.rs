//! The options that choose a device, and starting it.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use moneta_abi::registers;
use moneta_config::suggestion;
use moneta_driver::vfio::{Address, Vfio};
use moneta_driver::{Clock, Device, Driver, Link, Media};
use moneta_fabric::{Node, Station};
use moneta_flash::Flash;
use moneta_host::board::{Loaded, load_scratch};
use moneta_image::{Image, NandImage};
use moneta_model::Model;
use moneta_sim::{Rtl, Stress};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    Rtl,
    Model,
    Vfio(Address),
}

impl Backend {
    pub fn name(self) -> &'static str {
        match self {
            Self::Rtl => "rtl",
            Self::Model => "model",
            Self::Vfio(_) => "vfio",
        }
    }
}

fn parse_backend(name: &str) -> Result<Backend, String> {
    match (name, name.strip_prefix("vfio:")) {
        ("rtl", _) => Ok(Backend::Rtl),
        ("model", _) => Ok(Backend::Model),
        (_, Some(address)) => address.parse().map(Backend::Vfio).map_err(|error| error.to_string()),
        _ => Err(format!(
            "the back ends are rtl, model and vfio:ADDRESS{}",
            suggestion(name, ["rtl", "model", "vfio:ADDRESS"])
        )),
    }
}

pub fn parse_media(name: &str) -> Result<Media, String> {
    moneta_config::media_named(name).map_err(|error| error.to_string())
}

#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Device")]
pub struct DeviceOptions {
    /// What runs the device: rtl (the gateware under Verilator), model (which keeps real time), or a board, as vfio:0000:01:00.0 [default: rtl]
    #[arg(long, value_name = "B", value_parser = parse_backend)]
    pub backend: Option<Backend>,
    /// The memory to emulate: pcm, stt-mram, dram, instant, the flashes slc, mlc and tlc, or a TOML file [default: pcm, or a flash image's own]
    #[arg(long, value_name = "M", value_parser = parse_media)]
    pub media: Option<Media>,
    /// The simulated PCIe link: gen1x8, gen3x4, or a TOML file [default: gen1x8]
    #[arg(long, value_name = "L", value_parser = moneta_config::link_named)]
    pub link: Option<Link>,
    /// Run all requests in one queue, in the order of arrival
    #[arg(long)]
    pub ordered: bool,
    /// Record every signal of the gateware in an FST waveform
    #[arg(long, value_name = "FILE")]
    pub wave: Option<PathBuf>,
    /// Write each request's time in each stage of the gateware, for Perfetto
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,
    /// Make the link an awkward one: other sizes, reordering and random stalls
    #[arg(long, value_name = "SEED")]
    pub stress: Option<u64>,
    /// Load the image even if the board holds changes that were never saved
    #[arg(long)]
    pub overwrite_board: bool,
}

/// A device that holds an image file's contents.
pub struct Running {
    driver: Driver,
    on_board: Option<Loaded>,
}

impl Running {
    pub fn driver(&self) -> Driver {
        self.driver.clone()
    }

    /// Takes the outcome of serving it, and leaves the image up to date if that can be done.
    pub fn finish<T>(self, served: Result<T, impl Into<anyhow::Error>>) -> Result<T> {
        let saved = self.on_board.map_or(Ok(()), |loaded| loaded.save(&mut self.driver.lock()));
        // A board that has failed cannot be saved, and that error says the most.
        saved.and(served.map_err(Into::into))
    }
}

impl DeviceOptions {
    pub fn is_board(&self) -> bool {
        matches!(self.backend, Some(Backend::Vfio(_)))
    }

    pub fn needs_gateware(&self) -> bool {
        self.trace.is_some() || self.wave.is_some() || self.stress.is_some()
    }

    /// For an image that need not outlast the device.
    pub fn start(&self, image: Image) -> Result<Device> {
        let (mut device, unused) = self.open(image)?;
        unused.map_or(Ok(()), |image| load_scratch(&image, &mut device, self.overwrite_board))?;
        Ok(device)
    }

    pub fn start_file(&self, image: Image, path: &Path) -> Result<Running> {
        let (mut device, unused) = self.open(image)?;
        let on_board = unused
            .map(|image| Loaded::new(image, path, &mut device, self.overwrite_board))
            .transpose()?;
        Ok(Running { driver: Driver::new(device), on_board })
    }

    /// The image says what the flash is. `--media` can change its timing.
    pub fn start_flash(&self, image: NandImage) -> Result<Flash> {
        self.start_flash_on(image, Clock::Wall)
    }

    /// The same, but the model computes its times, and does not keep them.
    pub fn start_simulated_flash(&self, image: NandImage) -> Result<Flash> {
        self.start_flash_on(image, Clock::Simulated)
    }

    fn start_flash_on(&self, image: NandImage, model_clock: Clock) -> Result<Flash> {
        let media = moneta_config::retimed_flash(image.name(), image.spec(), self.media.as_ref());
        let (media, (choice, options)) = (media.map_err(anyhow::Error::msg)?, self.choice()?);
        let backend: Box<dyn moneta_driver::Backend> = match choice {
            Backend::Rtl => {
                Box::new(Rtl::nand(image, &options).map_err(anyhow::Error::from_boxed)?)
            }
            Backend::Model => {
                let start =
                    if model_clock == Clock::Wall { Model::nand } else { Model::computing_nand };
                Box::new(start(image).map_err(anyhow::Error::from_boxed)?.on_link(&options.link))
            }
            Backend::Vfio(_) => {
                bail!("no board's shell has the core for NAND. Use --backend rtl or model")
            }
        };
        Ok(Flash::new(Driver::new(self.drive_with(backend, &media)?))?)
    }

    /// Fails if `--media` names flash. `what` needs media that is addressed by the byte.
    pub fn refuse_flash(&self, what: &str) -> Result<()> {
        match self.media.as_ref().filter(|media| media.as_nand().is_some()) {
            Some(media) => bail!(
                "{what} cannot be on NAND flash, which {:?} is. Give --media pcm, stt-mram, dram or instant. For flash, use `moneta export`, `moneta flash serve`, `moneta replay` or `moneta bench`",
                media.name()
            ),
            None => Ok(()),
        }
    }

    /// A board has media of its own, and gives the image back.
    fn open(&self, image: Image) -> Result<(Device, Option<Image>)> {
        self.refuse_flash("an image of PCM")?;
        let (choice, options) = self.choice()?;
        let (backend, unused): (Box<dyn moneta_driver::Backend>, _) = match choice {
            Backend::Rtl => {
                (Box::new(Rtl::new(image, &options).map_err(anyhow::Error::from_boxed)?), None)
            }
            Backend::Model => {
                let model = Model::new(image).map_err(anyhow::Error::from_boxed)?;
                (Box::new(model.on_link(&options.link)), None)
            }
            Backend::Vfio(address) => (Box::new(Vfio::open(address)?), Some(image)),
        };
        Ok((self.drive(backend)?, unused))
    }

    fn choice(&self) -> Result<(Backend, moneta_sim::Options)> {
        moneta_host::files::check_outputs(&[&self.wave, &self.trace])?;
        let choice = self.backend.unwrap_or(Backend::Rtl);
        ensure!(
            choice == Backend::Rtl || !self.needs_gateware(),
            "--trace, --wave and --stress need the gateware. Use --backend rtl"
        );
        ensure!(
            self.link.is_none() || !self.is_board(),
            "a board has a real link. Leave out --link, or use --backend rtl or model"
        );
        let mut options = moneta_sim::Options::default();
        options.link = self.link.clone().unwrap_or_default();
        (options.wave, options.stress) = (self.wave.clone(), self.stress.map(Stress::new));
        options.trace = self.trace.clone();
        Ok((choice, options))
    }

    pub fn drive(&self, backend: Box<dyn moneta_driver::Backend>) -> Result<Device> {
        self.drive_with(backend, &self.media.clone().unwrap_or_default())
    }

    fn drive_with(
        &self,
        backend: Box<dyn moneta_driver::Backend>,
        media: &Media,
    ) -> Result<Device> {
        let mut device = Device::open(backend, media)?;
        device.store(registers::ORDERED, self.ordered.into());
        Ok(device)
    }

    /// What nodes that run in lock step go by.
    pub fn cluster_clock(&self) -> Result<Clock> {
        self.refuse_flash("a cluster")?;
        match self.choice()?.0 {
            Backend::Rtl => Ok(Clock::Simulated),
            Backend::Model => Ok(Clock::Wall),
            Backend::Vfio(_) => {
                bail!("the nodes of a cluster are simulated. Use --backend rtl or model")
            }
        }
    }

    /// Only the first node that is started records a waveform or a trace.
    pub fn node(
        &self,
        image: Option<Image>,
        station: Station,
        is_first: bool,
    ) -> Result<Box<dyn Node>> {
        let (choice, mut options) = self.choice()?;
        options.wave.take_if(|_| !is_first);
        options.trace.take_if(|_| !is_first);
        let node = if choice == Backend::Rtl {
            Rtl::node(image, &options, station)
        } else {
            Model::node_on_link(image, station, &options.link)
        };
        node.map_err(anyhow::Error::from_boxed)
    }
}
