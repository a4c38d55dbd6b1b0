use std::path::PathBuf;

use anyhow::{Context, Result};
use moneta_config::parse_count;
use moneta_hw::Config;

use crate::device::parse_media;

/// Write the core as Verilog, with the top module moneta_core
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  moneta verilog --output moneta_core.v --channels 256 --controllers 4"
)]
pub struct Arguments {
    /// Where to write it [default: standard output]
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Channels, the driver's included
    #[arg(long, value_name = "N", default_value_t = Config::default().channels, value_parser = parse_count::<usize>)]
    channels: usize,
    /// Nodes in the permission table
    #[arg(long, value_name = "N", default_value_t = Config::default().nodes, value_parser = parse_count::<usize>)]
    table_nodes: usize,
    /// Memory controllers, each with a memory port
    #[arg(long, value_name = "N", default_value_t = Config::default().controllers)]
    controllers: usize,
    /// Physical tags: requests in the device at once
    #[arg(long, value_name = "N", default_value_t = Config::default().tags)]
    tags: usize,
    /// Buffers of 8 KiB for reads
    #[arg(long, value_name = "N", default_value_t = Config::default().buffers)]
    buffers: usize,
    /// The clock that the board will give it
    #[arg(long, value_name = "MHZ", default_value_t = Config::default().clock_mhz)]
    clock_mhz: usize,
    /// Add an Ethernet port, for a cluster
    #[arg(long)]
    network: bool,
    /// The kind of controllers: pcm or nand. The name of any media of that kind will do
    #[arg(long, value_name = "KIND", default_value = "pcm", value_parser = parse_kind)]
    media: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Pcm,
    Nand,
}

fn parse_kind(name: &str) -> Result<Kind, String> {
    let is_nand = name.eq_ignore_ascii_case("nand")
        || parse_media(name)
            .map_err(|problem| format!("give pcm or nand; {problem}"))?
            .as_nand()
            .is_some();
    Ok(if is_nand { Kind::Nand } else { Kind::Pcm })
}

pub fn main(arguments: &Arguments) -> Result<()> {
    arguments.output.as_deref().map_or(Ok(()), moneta_host::files::check_output)?;
    let mut config = Config::default();
    (config.channels, config.nodes, config.controllers) =
        (arguments.channels, arguments.table_nodes, arguments.controllers);
    (config.tags, config.buffers) = (arguments.tags, arguments.buffers);
    (config.clock_mhz, config.network) = (arguments.clock_mhz, arguments.network);
    config.nand = arguments.media == Kind::Nand;
    let verilog = moneta_hw::core(&config)?.verilog;
    match &arguments.output {
        Some(path) => std::fs::write(path, verilog)
            .with_context(|| format!("cannot write {}", path.display())),
        None => moneta_host::print(verilog.trim_end()),
    }
}
