//! The charts as a page that needs no other file, and as CSV.

use std::fmt::Write;

use moneta_traces::style::{CSS, escaped};

use super::chart::Chart;
use super::simulation::Effort;

const COLUMNS: &str = "chart,series,source,x_name,x,y_name,y\n";

pub struct Page {
    pub(super) charts: Vec<Chart>,
    pub(super) not_run: Vec<String>,
    pub(super) effort: Effort,
    pub(super) link: String,
}

fn rows(chart: &Chart, link: &str) -> String {
    // The columns are fixed, so another link than the usual one is named with the unit.
    let is_usual = link == moneta_driver::Link::default().name();
    let link = if is_usual { String::new() } else { format!(", on {}", link.replace('"', "\"\"")) };
    let Chart { key, x_name, y_name, show_x, .. } = chart;
    let mut rows = String::new();
    for series in &chart.series {
        let (name, source) = (&series.name, format!("{:?}", series.source).to_lowercase());
        for (x, y) in series.values() {
            let x = if matches!(chart.style, super::chart::Style::Bars) {
                show_x(x)
            } else {
                x.to_string()
            };
            rows +=
                &format!("{key},\"{name}\",{source},\"{x_name}\",{x},\"{y_name}{link}\",{y:.4}\n");
        }
    }
    rows
}

impl Page {
    /// What could not be measured here, and why.
    pub fn not_run(&self) -> &[String] {
        &self.not_run
    }

    /// Each chart's name and drawing.
    pub fn plots(&self) -> impl Iterator<Item = (&'static str, String)> {
        self.charts.iter().map(|chart| (chart.key, chart.svg(&self.link)))
    }

    pub fn csv(&self) -> String {
        self.charts
            .iter()
            .map(|chart| rows(chart, &self.link))
            .fold(COLUMNS.into(), |all, rows| all + &rows)
    }

    pub fn html(&self) -> String {
        let link = self.csv().bytes().fold(String::new(), |mut link, byte| {
            write!(link, "%{byte:02x}").ok();
            link
        });
        let (form, version) =
            (format!("{:?}", self.effort).to_lowercase(), env!("CARGO_PKG_VERSION"));
        let pcie = escaped(&self.link);
        let mut page = format!(
            "<!DOCTYPE html>\n<html lang=\"en\"><meta charset=\"utf-8\"><title>Moneta's experiments</title>\n\
             <meta name=\"viewport\" content=\"width=device-width\"><style>{CSS}</style>\n\
             <h1>Moneta's experiments</h1>\n\
             <p>The {form} form, by moneta {version}. <b>Simulated</b> time is the gateware's cycles at an assumed \
             250 MHz, on a model of the <b>{pcie}</b> link. The prototype's was gen1x8. No board was measured. Crosses are figures \
             from A. Caulfield's dissertation (UC San Diego, 2013), measured on hardware. Its rates include its \
             host software, and our simulated ones do not. Dashes are what the links allow.\n\
             <a download=\"moneta.csv\" href=\"data:text/csv;charset=utf-8,{link}\">All the data, as CSV</a>.</p>\n"
        );
        for what in &self.not_run {
            page += &format!("<p class=\"missing\"><b>NOT RUN</b> {}</p>\n", escaped(what));
        }
        for chart in &self.charts {
            let [title, caption, data] =
                [chart.title, &chart.caption, &(COLUMNS.to_owned() + &rows(chart, &self.link))]
                    .map(escaped);
            page += &format!(
                "<h2 id=\"{}\">{title}</h2>\n{}<p>{caption}</p>\n<details><summary>Data</summary><pre>{data}</pre></details>\n",
                chart.key,
                chart.svg(&self.link)
            );
        }
        page + "</html>\n"
    }
}

#[test]
fn a_reason_and_a_links_name_stay_text() {
    let (not_run, link) = (vec!["<script>&".into()], "<i>".into());
    let html = Page { charts: Vec::new(), not_run, effort: Effort::Quick, link }.html();
    assert!(html.contains("&lt;script&gt;&amp;") && html.contains("&lt;i&gt;"));
}
