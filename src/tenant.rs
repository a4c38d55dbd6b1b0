//! The options that say where a store's flash is, and becoming its tenant.

use std::path::PathBuf;

use anyhow::{Context, Result};
use moneta_abi::nand::{Geometry, MAX_BYTES};
use moneta_config::parse_size;
use moneta_flash::Monitor;
use moneta_flash::library::{Raw, SharedMonitor, TenantOptions};
use moneta_image::NandImage;

use crate::device::{Backend, DeviceOptions, parse_media};
use crate::format::{DEFAULT_BYTES, create_flash};

/// By default a new image has at least this many blocks in each plane, so that an FTL's own are a small part.
const MIN_ROWS: u64 = 32;

#[derive(clap::Args)]
pub struct FlashOptions {
    /// An image of open-channel flash. A missing one is made, of slc unless --media says otherwise
    #[arg(required_unless_present = "flash")]
    image: Option<PathBuf>,
    /// In place of an image, share the flash of `moneta flash serve`
    #[arg(long, value_name = "SOCKET")]
    #[arg(conflicts_with_all = ["image", "backend", "media", "link", "ordered", "wave", "trace", "stress"])]
    flash: Option<PathBuf>,
    /// The tenant of the flash that holds the data [default: this command's name]
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// Of a new image, or at least of a new tenant [default: 1G or 32 blocks a die, or with --flash a quarter of the dies]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// Keep a new tenant on these of the flash's channels, such as 0,1
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    channels: Vec<u32>,
    #[command(flatten)]
    device: DeviceOptions,
}

/// For a command that has these options.
pub fn with_model_as_default(backend: clap::Arg) -> clap::Arg {
    backend.help("What runs the device: model (which keeps real time) or rtl (the gateware under Verilator) [default: model]")
}

impl FlashOptions {
    /// The image or the socket.
    pub fn path(&self) -> &std::path::Path {
        self.image.as_ref().or(self.flash.as_ref()).expect("clap requires one")
    }

    /// Opens a store on the tenant. An image that it makes for that is removed again if the store cannot use it.
    pub fn open<T>(&self, usual_name: &str, store: impl FnOnce(Raw) -> Result<T>) -> Result<T> {
        let mut made = None;
        let opened = self.attach(usual_name, &mut made).and_then(store);
        if let (Err(_), Some(path)) = (&opened, made) {
            std::fs::remove_file(path).ok();
            moneta_host::note("the new image is of no use, and has been removed");
        }
        opened
    }

    fn attach<'a>(&'a self, usual_name: &str, made: &mut Option<&'a PathBuf>) -> Result<Raw> {
        let tenant = TenantOptions::new(self.tenant.as_deref().unwrap_or(usual_name))?;
        let tenant = tenant.channels(self.channels.iter().copied());
        let sized = |usual| self.size.map_or(usual, |bytes| tenant.bytes(bytes));
        let Some(path) = &self.image else { return Ok(sized(tenant).attach(self.path())?) };

        let mut device = self.device.clone();
        device.backend.get_or_insert(if device.needs_gateware() {
            Backend::Rtl
        } else {
            Backend::Model
        });
        let is_new = path.symlink_metadata().is_err();
        if is_new {
            let given = device.media.clone().filter(|media| media.name() != "instant");
            let media = given.map_or_else(|| parse_media("slc"), Ok).map_err(anyhow::Error::msg)?;
            let spec = media
                .as_nand()
                .context("this store needs flash. Give --media slc, mlc, tlc or a NAND file")?;
            let row_bytes = Geometry { blocks: 1, ..spec.geometry }.capacity();
            let roomy = (spec.geometry.blocks == 0)
                .then(|| (MIN_ROWS * row_bytes).clamp(DEFAULT_BYTES, MAX_BYTES));
            moneta_host::note(format_args!(
                "made {}",
                create_flash(path, &media, self.size.or(roomy), false)?
            ));
            *made = Some(path);
        }
        let monitor =
            SharedMonitor::from(Monitor::new(device.start_flash(NandImage::open(path)?)?)?);
        Ok(if is_new { tenant.all_free_dies() } else { sized(tenant.all_free_dies()) }
            .attach_to(&monitor)?)
    }
}
