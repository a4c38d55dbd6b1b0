use std::path::{Path, PathBuf};

use anyhow::Result;
use moneta_abi::control::FlashRequest;
use moneta_flash::library::parse_name;
use moneta_flash::{Access, Error, FlashServer, Monitor, TenantInfo};
use moneta_host::report::flash as report;
use moneta_host::signals::Events;
use moneta_image::NandImage;
use moneta_userlib::internal::ask_flash_server;

use crate::device::DeviceOptions;
use crate::ftl::parse_gap;

/// Share NAND flash among programs that manage its pages and blocks themselves
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta flash serve flash.img flash.sock")]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    Serve(Box<Serve>),
    /// Show the tenants, and their dies
    #[command(after_help = "Example:\n  moneta flash list flash.sock")]
    List {
        /// The socket of `moneta flash serve`
        socket: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Erase a tenant's dies, and free them
    #[command(after_help = "Example:\n  moneta flash release flash.sock cache")]
    Release {
        /// The socket of `moneta flash serve`
        socket: PathBuf,
        /// A tenant that no program is using
        name: String,
    },
}

/// Deal out an image's dies to named tenants, each on a hardware channel of its own, until SIGTERM or Ctrl-C
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta flash serve flash.img flash.sock --backend model")]
struct Serve {
    /// An image from `moneta format --media slc --open-channel`, or of other flash
    image: PathBuf,
    /// A Unix socket to make
    socket: PathBuf,
    /// Let other users reach the socket, and have tenants of their own
    #[arg(long)]
    allow_other: bool,
    /// Swap two tenants' dies once their mean erase counts differ by this much, or off [default: a twentieth of the endurance, from 2 to 100]
    #[arg(long, value_name = "ERASES", value_parser = parse_gap)]
    wear_gap: Option<u32>,
    #[command(flatten)]
    device: DeviceOptions,
}

pub fn main(Arguments { action }: &Arguments) -> Result<()> {
    match action {
        Action::Serve(arguments) => serve(arguments),
        Action::List { socket, json } => {
            let tenants: Vec<TenantInfo> =
                serde_json::from_slice(&ask(socket, FlashRequest::Tenants)?)?;
            moneta_host::print(if *json {
                serde_json::to_string_pretty(&tenants)?
            } else {
                report::tenants(&tenants)
            })
        }
        Action::Release { socket, name } => {
            ask(socket, FlashRequest::ReleaseTenant { name: parse_name(name)? })?;
            moneta_host::print(format_args!("{name} has been erased, and its dies are free"))
        }
    }
}

fn ask(socket: &Path, request: FlashRequest) -> Result<Vec<u8>> {
    Ok(ask_flash_server(socket, request).map_err(|error| Error::reaching(socket, error))?)
}

fn serve(Serve { image, socket, allow_other, wear_gap, device }: &Serve) -> Result<()> {
    let events = Events::catching(&[libc::SIGTERM, libc::SIGINT, libc::SIGHUP])?;
    moneta_host::mount_point::allow_many_clients();
    let mut monitor = Monitor::new(device.start_flash(NandImage::open(image)?)?)?;
    wear_gap.inspect(|&gap| monitor.set_wear_gap(gap));
    let access = if *allow_other { Access::AllUsers } else { Access::OwnUser };
    let server = FlashServer::start(socket, monitor, access, events.on_end())?;
    moneta_host::note(format_args!("serving {} at {}", image.display(), socket.display()));
    events.receiver.recv().ok();
    report::summary(&server.stop()?).lines().for_each(moneta_host::note);
    Ok(())
}
