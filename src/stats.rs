use std::path::PathBuf;

use anyhow::Result;
use moneta_host::client::{connect, fetch, fetch_flash, is_socket};
use moneta_host::report::{details, flash, summary};

/// Show what a served array has done since its daemon started
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta stats /mnt/moneta --json")]
pub struct Arguments {
    /// The mount or any directory in it, or the socket of `moneta flash serve`
    #[arg(env = "MONETA_DIR", default_value = "moneta")]
    dir: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn main(Arguments { dir, json }: &Arguments) -> Result<()> {
    let text = match (is_socket(dir), json) {
        (false, true) => serde_json::to_string_pretty(&fetch(&connect(dir)?)?)?,
        (true, true) => serde_json::to_string_pretty(&fetch_flash(dir)?)?,
        (false, false) => {
            let stats = fetch(&connect(dir)?)?;
            format!("{}\n{}", summary(&stats), details(&stats)?)
        }
        (true, false) => {
            let stats = fetch_flash(dir)?;
            format!("{}\n{}", flash::summary(&stats), flash::details(&stats)?)
        }
    };
    moneta_host::print(text.trim_end())
}
