use std::path::PathBuf;

use anyhow::Result;
use moneta_host::client::{connect, fetch};
use moneta_host::report::{details, summary};

/// Show what a served array has done since its daemon started
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta stats /mnt/moneta --json")]
pub struct Arguments {
    /// The mount, or any directory in it
    #[arg(env = "MONETA_DIR", default_value = "moneta")]
    dir: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn main(arguments: &Arguments) -> Result<()> {
    let stats = fetch(&connect(&arguments.dir)?)?;
    if arguments.json {
        moneta_host::print(serde_json::to_string_pretty(&stats)?)
    } else {
        moneta_host::print(format!("{}\n{}", summary(&stats), details(&stats)?).trim_end())
    }
}
