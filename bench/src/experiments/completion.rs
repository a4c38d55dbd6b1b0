//! What each way of waiting costs a program, in wall time on the model.

use std::path::Path;

use moneta_config::show_size;

use super::chart::{Chart, Series, Source, Style};
use super::simulation::Effort;
use crate::Error;
use crate::host::Probe;
use crate::scratch::Scratch;
use crate::table::median;

const MODES: [&str; 3] = ["dma", "forward", "sleep"];
const SIZES: [usize; 5] = [512, 4 << 10, 16 << 10, 64 << 10, 256 << 10];
const ROUNDS: usize = 3;

pub fn charts(
    effort: Effort,
    moneta: &Path,
    link: &moneta_driver::Link,
) -> Result<Vec<Chart>, Error> {
    let scratch = Scratch::new(moneta)?;
    scratch.use_link(link)?;
    let probe = Probe::Waiting {
        file: scratch.mount().join("file"),
        sizes: SIZES.into(),
        ops: effort.scale(1000),
    };
    // The modes take turns, because a host's speed drifts.
    let mut rounds = Vec::new();
    for mode in MODES.iter().cycle().take(ROUNDS * MODES.len()) {
        rounds
            .push(scratch.probe_direct(scratch.run("pcm").env("MONETA_COMPLETION", mode), &probe)?);
    }
    // The probe gives a wall time and a processor time for each size.
    let ns = |mode: usize, size: usize, clock: usize| {
        median(
            rounds
                .iter()
                .skip(mode)
                .step_by(MODES.len())
                .map(|round| round[2 * size + clock])
                .collect(),
        )
    };
    let series = |y: &dyn Fn(usize, usize) -> f64| -> Vec<Series> {
        let points = |mode| (0..SIZES.len()).map(move |size| (SIZES[size] as f64, y(mode, size)));
        (0..MODES.len())
            .map(|mode| Series::known(Source::Moneta, MODES[mode], Some(mode), points(mode)))
            .collect()
    };
    let chart = |key, title, y_name, caption: &str, series| Chart {
        key,
        title,
        caption: caption.into(),
        style: Style::Lines,
        x_name: "request size",
        y_name,
        show_x: |bytes| show_size(bytes.round() as u64),
        series,
    };

    let mut rates = series(&|mode, size| SIZES[size] as f64 / ns(mode, size, 0));
    let limit = |bs: usize| {
        (bs as f64, super::sweeps::link_limit(link, crate::Pattern::RandRead, bs as u64))
    };
    rates.push(Series::known(Source::Limit, "link", None, SIZES.map(limit)));
    let mut costs = series(&|mode, size| ns(0, size, 1) / ns(mode, size, 1));
    costs.push(Series::known(
        Source::Prototype,
        "prototype: sleep, at best",
        Some(2),
        [(SIZES[SIZES.len() - 1] as f64, 7.0)],
    ));
    Ok(vec![
        chart(
            "completion",
            "Completion modes: bandwidth",
            "GB/s, wall-clock",
            "One thread of an unmodified program calls pread at random, under the library, on the model with PCM. These are wall-clock \
             figures of this machine, each the median of 3 rounds.",
            rates,
        ),
        chart(
            "cpu",
            "Completion modes: CPU cost",
            "bytes per CPU second, over dma's",
            "The same runs, by the thread's own processor time. The daemon's core is not counted. For large requests the prototype's \
             sleeping threads moved up to 7 times as much per CPU (figure 4.6): the cross marks that ratio, and not its size.",
            costs,
        ),
    ])
}
