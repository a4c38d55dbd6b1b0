use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use moneta_bench::cache;
use moneta_config::{parse_size, sized_flash};
use moneta_driver::Media;

use super::support::{announcing, print, this_program};
use crate::device::parse_media;

const USUAL_BYTES: u64 = 256 << 20;

/// Measure the cache at each level of the flash library, beside a page-mapped FTL and memcached
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta bench cache --only sets")]
pub struct Arguments {
    /// Measure only these parts
    #[arg(long, value_name = "PART", value_delimiter = ',', value_parser = PossibleValuesParser::new(cache::parts()))]
    only: Vec<String>,
    /// The flash for sets, policies and hits: slc, mlc, tlc or a NAND file
    #[arg(long, value_name = "M", default_value = "slc", value_parser = parse_media)]
    media: Media,
    /// Its capacity. The time that a run takes grows with it [default: 256M]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn main(Arguments { only, media, size, json }: &Arguments) -> Result<()> {
    let spec = media
        .as_nand()
        .context("the cache needs flash. Give --media slc, mlc, tlc or a NAND file")?;
    let spec = sized_flash(spec, *size, USUAL_BYTES).map_err(anyhow::Error::msg)?;
    print(&cache::measure(&this_program()?, &spec, announcing(only))?, *json)
}
