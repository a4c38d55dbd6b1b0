use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use indicatif::{ProgressBar, ProgressStyle};
use moneta_bench::experiments::{self, Effort};

/// Run the dissertation's main experiments, and write one HTML page of charts with its data as CSV
///
/// It takes under 3 minutes on 2 cores, without --full.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta bench report --output report.html")]
pub struct Arguments {
    /// The page. Its data is inside it, and also goes beside it with the extension .csv
    #[arg(long, value_name = "FILE", default_value = "moneta-report.html")]
    output: PathBuf,
    /// Measure five times as long, and at more sizes
    #[arg(long)]
    full: bool,
    /// The short form, which is the default
    #[arg(long, conflicts_with = "full")]
    quick: bool,
    /// The simulated PCIe link: gen1x8, gen3x4, or a TOML file
    #[arg(long, value_name = "L", default_value = "gen1x8", value_parser = moneta_config::link_named)]
    link: moneta_driver::Link,
    /// Run only these experiments
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = PossibleValuesParser::new(experiments::names()))]
    only: Vec<String>,
    /// Also write each chart into this folder, as SVG
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}. Name a file in a folder that you own", path.display())
}

pub fn main(Arguments { output, full, link, only, plots, .. }: &Arguments) -> Result<()> {
    let data = output.with_extension("csv");
    ensure!(data != *output, "--output names the page. Give it the extension .html");
    // Before the minutes of measuring, and without spoiling an earlier report.
    for path in [output, &data] {
        moneta_host::files::check_output(path)?;
        let existed = path.symlink_metadata().is_ok();
        fs::File::options()
            .append(true)
            .create(true)
            .open(path)
            .with_context(|| cannot_write(path))?;
        if !existed {
            fs::remove_file(path)?;
        }
    }
    plots
        .iter()
        .try_for_each(|folder| fs::create_dir_all(folder).with_context(|| cannot_write(folder)))?;

    let style = ProgressStyle::with_template("moneta: {msg:10} [{bar:40}] {pos}/{len}, {elapsed}")?;
    let bar = ProgressBar::new(1).with_style(style.progress_chars("=> "));
    let progress = |done: usize, all: usize, name: &str| {
        if bar.is_hidden() && bar.message() != name {
            moneta_host::note(format_args!("measuring {name}"));
        }
        bar.set_length(all as u64);
        bar.set_position(done as u64);
        bar.set_message(name.to_owned());
    };
    let effort = if *full { Effort::Full } else { Effort::Quick };
    let page =
        experiments::measure(&super::support::this_program()?, effort, link, only, &progress);
    bar.finish_and_clear();

    let page = page?;
    let drawings = plots.iter().flat_map(|folder| {
        page.plots().map(|(name, svg)| (folder.join(name).with_extension("svg"), svg))
    });
    for (path, text) in
        [(output.clone(), page.html()), (data.clone(), page.csv())].into_iter().chain(drawings)
    {
        fs::write(&path, text).with_context(|| cannot_write(&path))?;
    }
    page.not_run().iter().for_each(|what| moneta_host::note(format_args!("NOT RUN: {what}")));
    moneta_host::print(format_args!("wrote {} and {}", output.display(), data.display()))
}
