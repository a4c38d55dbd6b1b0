//! A report as a page that needs no other file.

use super::plot::{Axis, lines};
use super::results::Report;
use super::style::{CSS, escaped};
use super::table::{number, time};
use crate::replay::Run;

/// How many nines a share has, against the logarithm of its latency.
fn distribution(run: &Run) -> Vec<(f64, f64)> {
    let point = |&(share, ns): &(f64, u64)| (-(1.0 - share).log10(), (ns.max(1000) as f64).log10());
    run.distribution.iter().map(point).collect()
}

/// In each stretch of the trace that has any writes.
fn amplification(run: &Run) -> Vec<(f64, f64)> {
    let stretches = run.history.windows(2).filter(|pair| pair[1][1] > pair[0][1]);
    let point = |pair: &[[u64; 3]]| {
        let [[_, written, programmed], [time_ns, written_after, programmed_after]] =
            [pair[0], pair[1]];
        (
            time_ns as f64 / 1e9,
            (programmed_after - programmed) as f64 / (written_after - written) as f64,
        )
    };
    stretches.map(point).collect()
}

/// A step for each number of erases, as wide as its share of the blocks.
fn wear(run: &Run) -> Vec<(f64, f64)> {
    let (all, mut before) = (run.wear.blocks.values().sum::<u64>() as f64, 0.0);
    let step = |(&erases, &blocks): (&u32, &u64)| {
        let after = before + 100.0 * blocks as f64 / all;
        [(std::mem::replace(&mut before, after), f64::from(erases)), (after, f64::from(erases))]
    };
    run.wear.blocks.iter().flat_map(step).collect()
}

fn plain(value: f64) -> String {
    let text = number(value);
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').into() } else { text }
}

fn percentile(nines: f64) -> String {
    format!("{:.*}%", (nines as usize).saturating_sub(2), 100.0 - 100.0 * 0.1_f64.powf(nines))
}

impl Report {
    fn plot(
        &self,
        title: &str,
        caption: &str,
        [x, y]: [Axis; 2],
        points: fn(&Run) -> Vec<(f64, f64)>,
    ) -> String {
        let series: Vec<_> = self.runs.iter().map(|run| (run.ftl, points(run))).collect();
        format!("<h2>{title}</h2>\n{}<p>{caption}</p>\n", lines(&x, &y, &series))
    }

    pub fn html(&self) -> String {
        let (name, version) = (escaped(&self.name), env!("CARGO_PKG_VERSION"));
        let mut page = format!(
            "<!DOCTYPE html>\n<html lang=\"en\"><meta charset=\"utf-8\"><title>Replay of {name}</title>\n\
             <meta name=\"viewport\" content=\"width=device-width\"><style>{CSS}</style>\n\
             <h1>Replay of {name}</h1>\n<table>\n"
        );
        for (heading, fact) in self.facts() {
            page += &format!("<tr><th>{heading}</th><td>{}</td></tr>\n", escaped(&fact));
        }
        page += "</table>\n<table class=\"figures\">\n";
        for (index, (name, cells)) in self.rows().enumerate() {
            let (before, tag, after) =
                if index == 0 { ("<thead>", "th", "</thead>") } else { ("", "td", "") };
            let cells: String = cells.iter().map(|cell| format!("<{tag}>{cell}</{tag}>")).collect();
            page += &format!("{before}<tr><th>{name}</th>{cells}</tr>{after}\n");
        }
        page += "</table>\n";

        let linear = |name| Axis { name, label: plain, is_logarithmic: false };
        let logarithmic = |name, label| Axis { name, label, is_logarithmic: true };
        page += &self.plot(
            "Latency distribution",
            "The latency within which each share of the requests ended. Both axes are logarithmic.",
            [
                logarithmic("share of requests", percentile),
                logarithmic("latency", |log| time(10_f64.powf(log))),
            ],
            distribution,
        );
        page += &self.plot(
            "Write amplification over time",
            "Pages programmed for each page that the host wrote, in each hundredth of the requests that has any writes.",
            [linear("seconds into the trace"), linear("write amplification")],
            amplification,
        );
        page += &self.plot(
            "Wear",
            "The erases of each block during the replay, from the least worn block to the most.",
            [linear("% of the blocks"), linear("erases")],
            wear,
        );
        page + &format!("<p>Made by moneta {version}. No real flash was measured.</p>\n</html>\n")
    }
}
