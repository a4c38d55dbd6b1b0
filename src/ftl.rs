//! The options that size and tune an FTL.

use std::time::Duration;

use moneta_config::{parse_chance, parse_choice, parse_count, parse_size, parse_time};
use moneta_flash::ftl::{Cleaning, FtlKind, Precondition, Sizing, Tuning};

pub fn parse_ftl(name: &str) -> Result<FtlKind, String> {
    let kinds: Vec<_> = FtlKind::ALL.iter().map(|&kind| (kind.name(), kind)).collect();
    parse_choice(&name.trim().to_lowercase(), "FTLs", &kinds)
}

pub fn parse_precondition(name: &str) -> Result<Precondition, String> {
    let states = [
        ("none", Precondition::None),
        ("fill", Precondition::Fill),
        ("steady", Precondition::Steady),
    ];
    parse_choice(name, "preconditions", &states)
}

fn parse_cleaning(name: &str) -> Result<Cleaning, String> {
    parse_choice(
        name,
        "policies",
        &[("greedy", Cleaning::Greedy), ("cost-benefit", Cleaning::CostBenefit)],
    )
}

/// A number above 1 with no sign could be meant either way.
pub fn parse_spare(text: &str) -> Result<f64, String> {
    let (number, whole, most) =
        text.trim().strip_suffix('%').map_or((text, 1.0, 1.0), |it| (it, 100.0, 10.0));
    let share = number.trim().parse::<f64>().ok().map(|number| number / whole);
    share
        .filter(|share| (0.001..=most).contains(share))
        .ok_or("give a share from 0.1% to 1000%, such as 7% or 0.25".into())
}

pub fn parse_gap(text: &str) -> Result<u32, String> {
    let gap =
        if text == "off" { Some(u32::MAX) } else { parse_count(text).ok().filter(|&gap| gap >= 2) };
    gap.ok_or("give a number of erases from 2 up, or off".into())
}

#[derive(clap::Args, Clone, Copy, Default, PartialEq)]
#[command(next_help_heading = "FTL")]
pub struct SizingOptions {
    /// Physical over logical capacity, less one [default: 25%]
    #[arg(long, value_name = "SHARE", value_parser = parse_spare)]
    spare: Option<f64>,
    /// Free blocks that each die keeps, for cleaning and to replace bad ones [default: 1% of them, and at least 4]
    #[arg(long, value_name = "BLOCKS", value_parser = parse_count::<u32>)]
    reserve: Option<u32>,
}

impl SizingOptions {
    pub fn for_disk(self, bytes: Option<u64>) -> Sizing {
        let mut sizing = Sizing::default();
        (sizing.bytes, sizing.spare, sizing.reserve) =
            (bytes, self.spare.unwrap_or(sizing.spare), self.reserve);
        sizing
    }
}

#[derive(clap::Args, Clone, Copy, Default, PartialEq)]
#[command(next_help_heading = "FTL")]
pub struct TuningOptions {
    /// How the cleaner chooses a block: greedy or cost-benefit [default: greedy]
    #[arg(long, value_name = "POLICY", value_parser = parse_cleaning)]
    cleaning: Option<Cleaning>,
    /// Also clean ahead, once the device has been idle for this long, such as 5ms
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    idle_cleaning: Option<Duration>,
    /// Move the data of a block that is this many erases behind another, or off [default: a twentieth of the endurance, from 2 to 100]
    #[arg(long, value_name = "ERASES", value_parser = parse_gap)]
    wear_gap: Option<u32>,
    /// Keep this much of the latest writes in RAM, until a flush
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    write_buffer: Option<u64>,
    /// FAST's log blocks, as a share of the disk [default: 3%]
    #[arg(long, value_name = "SHARE", value_parser = parse_chance)]
    log_blocks: Option<f64>,
    /// DFTL's cache, at 8 bytes an entry [default: the RAM that FAST's maps take]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    map_cache: Option<u64>,
}

impl From<TuningOptions> for Tuning {
    fn from(options: TuningOptions) -> Self {
        let mut tuning = Self::default();
        tuning.cleaning = options.cleaning.unwrap_or_default();
        tuning.idle_cleaning = options.idle_cleaning;
        tuning.wear_gap = options.wear_gap;
        tuning.write_buffer_bytes = options.write_buffer.unwrap_or(0);
        tuning.log_share = options.log_blocks.unwrap_or(tuning.log_share);
        tuning.map_cache_bytes = options.map_cache;
        tuning
    }
}
