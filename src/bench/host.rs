use anyhow::Result;
use clap::builder::PossibleValuesParser;
use moneta_bench::host;

/// Measure what an unmodified program's pread and pwrite cost on the model, beside baselines
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta bench host --only latency")]
pub struct Arguments {
    /// Measure only these parts
    #[arg(long, value_name = "PART", value_delimiter = ',', value_parser = PossibleValuesParser::new(host::parts()))]
    only: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn main(Arguments { only, json }: &Arguments) -> Result<()> {
    super::support::print(
        &host::measure(&super::support::this_program()?, super::support::announcing(only))?,
        *json,
    )
}
