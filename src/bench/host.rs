use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use moneta_bench::host::{self, Probe};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Measure what an unmodified program's pread and pwrite cost on the model, beside baselines
    #[command(after_help = "Example:\n  moneta bench host --only latency")]
    Host {
        /// Measure only these parts
        #[arg(long, value_name = "PART", value_delimiter = ',', value_parser = PossibleValuesParser::new(host::parts()))]
        only: Vec<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// The program that `host` measures. Its argument is not a stable interface
    #[command(hide = true)]
    Probe { probe: String },
}

pub fn main(command: &Command) -> Result<()> {
    match command {
        Command::Host { only, json } => {
            let moneta = std::env::current_exe().context("cannot find this program's own path")?;
            let report = host::measure(&moneta, |part| {
                let wanted = only.is_empty() || only.iter().any(|name| name == part);
                if wanted {
                    crate::note(format_args!("measuring {part}"));
                }
                wanted
            })?;
            if *json {
                crate::print(serde_json::to_string_pretty(&report)?)
            } else {
                crate::print(report)
            }
        }
        Command::Probe { probe } => {
            crate::print(serde_json::to_string(&serde_json::from_str::<Probe>(probe)?.run()?)?)
        }
    }
}
