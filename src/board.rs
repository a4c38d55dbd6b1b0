//! `moneta devices`, `bind` and `unbind`.

use anyhow::Result;
use moneta_abi::pci;
use moneta_driver::vfio::{Address, Board};

/// List the boards in this machine, and say whether each can be served
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta devices")]
pub struct Devices {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Give a board to the vfio-pci driver. It needs root
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo moneta bind 0000:01:00.0 --user $(id -u)")]
pub struct Bind {
    /// The board's PCI address
    address: Address,
    /// Let this user serve the board without root
    #[arg(long, value_name = "UID")]
    user: Option<u32>,
}

/// Take a board back from the vfio-pci driver. It needs root
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo moneta unbind 0000:01:00.0")]
pub struct Unbind {
    /// The board's PCI address
    address: Address,
}

pub fn devices(&Devices { json }: &Devices) -> Result<()> {
    let boards = Board::all();
    let problem = |board: &Board| board.check_ready().err().map(|error| error.to_string());
    if json {
        let describe = |board: &Board| {
            let (address, group) = (board.address().to_string(), board.group().ok());
            serde_json::json!({ "address": address, "driver": board.driver(), "iommu_group": group, "problem": problem(board) })
        };
        return moneta_host::print(serde_json::to_string_pretty(
            &boards.iter().map(describe).collect::<Vec<_>>(),
        )?);
    }
    if boards.is_empty() {
        moneta_host::note(format_args!(
            "there is no board ({:04x}:{:04x}) on the PCI bus. One that was programmed after boot needs a reboot or a rescan",
            pci::VENDOR,
            pci::DEVICE
        ));
    }
    boards.iter().try_for_each(|board| {
        let ready = format!("ready for --backend vfio:{}", board.address());
        moneta_host::print(format_args!("{}  {}", board.address(), problem(board).unwrap_or(ready)))
    })
}

pub fn bind(&Bind { address, user }: &Bind) -> Result<()> {
    Board::at(address)?.bind(user)?;
    moneta_host::print(format_args!(
        "{address} is bound to vfio-pci. Serve it with --backend vfio:{address}"
    ))
}

pub fn unbind(&Unbind { address }: &Unbind) -> Result<()> {
    Board::at(address)?.unbind()?;
    moneta_host::print(format_args!("{address} is not bound to vfio-pci"))
}
