//! `moneta cluster`.

mod check;
mod format;
mod nodes;
mod serve;

use anyhow::Result;

/// Run arrays that share one address space over Ethernet
#[derive(clap::Args)]
#[command(after_help = "Example:
  printf 'mirror = true\\n' >cluster.toml
  printf '[[node]]\\nname = \"%s\"\\nsize = \"1G\"\\n' a b c >>cluster.toml
  moneta cluster format cluster.toml
  moneta cluster serve cluster.toml --mount a=data --backend model")]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Format(format::Arguments),
    Serve(Box<serve::Arguments>),
    Check(check::Arguments),
    /// Print a Wireshark dissector for the nodes' frames
    #[command(
        after_help = "Example:\n  moneta cluster dissector >moneta.lua\n  tshark -X lua_script:moneta.lua -i veth0"
    )]
    Dissector,
}

pub fn main(arguments: &Arguments) -> Result<()> {
    match &arguments.command {
        Command::Format(arguments) => format::main(arguments),
        Command::Serve(arguments) => serve::main(arguments),
        Command::Check(arguments) => check::main(arguments),
        Command::Dissector => moneta_host::print(moneta_cluster::dissector()),
    }
}
