//! A chart's data, and its drawing as SVG.

use moneta_traces::style::{COLOURS, FONT, SIZE};
use plotters::coord::Shift;
use plotters::coord::combinators::BindKeyPoints;
use plotters::prelude::*;

use super::simulation::Simulation;

const LEGEND_WIDTH: u32 = 230;

type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub enum Value {
    Known(f64),
    /// In GB/s, once it has been run.
    Bandwidth(Box<Simulation>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Moneta,
    Limit,
    Prototype,
}

pub struct Series {
    pub name: String,
    pub source: Source,
    /// An index into the palette, or black.
    pub colour: Option<usize>,
    pub points: Vec<(f64, Value)>,
}

impl Series {
    pub fn known(
        source: Source,
        name: &str,
        colour: Option<usize>,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        let points = points.into_iter().map(|(x, y)| (x, Value::Known(y))).collect();
        Self { name: name.into(), source, colour, points }
    }

    pub fn simulated(
        name: &str,
        colour: usize,
        points: impl IntoIterator<Item = (f64, Simulation)>,
    ) -> Self {
        let points =
            points.into_iter().map(|(x, it)| (x, Value::Bandwidth(Box::new(it)))).collect();
        Self { name: name.into(), source: Source::Moneta, colour: Some(colour), points }
    }

    pub fn values(&self) -> impl Iterator<Item = (f64, f64)> + Clone {
        self.points.iter().filter_map(|(x, value)| match value {
            Value::Known(y) => Some((*x, *y)),
            Value::Bandwidth(_) => None,
        })
    }

    fn colour(&self) -> RGBColor {
        self.colour.map_or(BLACK, |index| COLOURS[index % COLOURS.len()])
    }
}

#[derive(Clone, Copy)]
pub enum Style {
    /// Over a logarithmic axis.
    Lines,
    /// Our series are stacked on each other, at 0, 1 and so on.
    Bars,
}

pub struct Chart {
    /// Its name in the CSV, and of its file.
    pub key: &'static str,
    pub title: &'static str,
    /// The method, the clock, and where the prototype's figures come from.
    pub caption: String,
    pub style: Style,
    pub x_name: &'static str,
    pub y_name: &'static str,
    pub show_x: fn(f64) -> String,
    pub series: Vec<Series>,
}

impl Chart {
    pub fn svg(&self, link: &str) -> String {
        let mut text = String::new();
        let drawn = self.draw(SVGBackend::with_string(&mut text, SIZE).into_drawing_area(), link);
        drawn.expect("a string takes any drawing");
        text
    }

    fn draw(&self, area: Area, link: &str) -> Drawn {
        area.fill(&WHITE)?;
        let (plot, legend) = area.split_horizontally(SIZE.0 - LEGEND_WIDTH);
        self.draw_plot(&plot)?;
        for (row, series) in (0..).zip(&self.series) {
            let (y, colour) = (24 + 22 * row, series.colour());
            match (series.source, self.style) {
                (Source::Moneta, Style::Bars) => {
                    legend.draw(&Rectangle::new([(8, y - 6), (32, y + 6)], colour.filled()))
                }
                (Source::Moneta, _) => {
                    legend.draw(&PathElement::new([(8, y), (32, y)], colour.stroke_width(2)))
                }
                (Source::Limit, _) => legend.draw(&plotters::element::DashedPathElement::new(
                    [(8, y), (32, y)],
                    5,
                    4,
                    colour,
                )),
                (Source::Prototype, _) => {
                    legend.draw(&Cross::new((20, y), 5, colour.stroke_width(2)))
                }
            }?;
            legend.draw(&Text::new(series.name.clone(), (40, y - 6), FONT))?;
        }
        legend.draw(&Text::new(format!("on the {link} link"), (8, SIZE.1 as i32 - 24), FONT))?;
        area.present()
    }

    /// Each series as it is drawn: its x, and its y from and to.
    fn placed(&self) -> Vec<Vec<(f64, f64, f64)>> {
        let mut stacks = std::collections::HashMap::<u64, f64>::new();
        let mut place = |series: &Series, (x, y): (f64, f64)| match (self.style, series.source) {
            (Style::Lines, _) => (x.log2(), 0.0, y),
            (Style::Bars, Source::Moneta) => {
                let top = stacks.entry(x as u64).or_default();
                (x, std::mem::replace(top, *top + y), *top)
            }
            (Style::Bars, _) => (x, 0.0, y),
        };
        self.series
            .iter()
            .map(|series| series.values().map(|point| place(series, point)).collect())
            .collect()
    }

    fn draw_plot(&self, area: &Area) -> Drawn {
        let placed = self.placed();
        let mut ticks: Vec<f64> = placed.iter().flatten().map(|point| point.0).collect();
        ticks.sort_by(f64::total_cmp);
        ticks.dedup();
        let top = placed.iter().flatten().map(|point| point.2).fold(0.0, f64::max);
        let (margin, unplace): (_, fn(f64) -> f64) = match self.style {
            Style::Lines => (0.3, f64::exp2),
            Style::Bars => (0.5, |x| x),
        };
        // The axis is of whole thousandths, because only such a range takes ticks of our choice.
        let at = |x: f64| (x * 1e3).round() as i32;
        let range = at(ticks[0] - margin)..at(ticks[ticks.len() - 1] + margin);
        let mut chart = ChartBuilder::on(area)
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(56)
            .build_cartesian_2d(
                range.with_key_points(ticks.iter().map(|&x| at(x)).collect()),
                0.0..1.08 * top,
            )?;
        let label = |place: &i32| {
            (self.show_x)(unplace(*ticks.iter().find(|&&x| at(x) == *place).unwrap_or(&0.0)))
        };
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(self.x_name).y_desc(self.y_name).x_label_formatter(&label).y_labels(8);
        mesh.label_style(FONT).max_light_lines(0).bold_line_style(BLACK.mix(0.1)).draw()?;

        for (series, points) in self.series.iter().zip(placed) {
            let (colour, tops) = (series.colour(), points.iter().map(|&(x, _, y)| (at(x), y)));
            let across = |&(x, from, to): &(f64, f64, f64), half: f64| {
                [(at(x - half), from), (at(x + half), to)]
            };
            match (series.source, self.style) {
                (Source::Moneta, Style::Lines) => chart.draw_series(
                    LineSeries::new(tops, colour.filled().stroke_width(2)).point_size(3),
                )?,
                (Source::Moneta, Style::Bars) => chart.draw_series(
                    points.iter().map(|point| Rectangle::new(across(point, 0.3), colour.filled())),
                )?,
                (Source::Limit, Style::Lines) => {
                    chart.draw_series(DashedLineSeries::new(tops, 5, 4, colour.into()))?
                }
                (Source::Limit, Style::Bars) => {
                    chart.draw_series(points.iter().map(|&(x, _, y)| {
                        plotters::element::DashedPathElement::new(
                            across(&(x, y, y), 0.4),
                            5,
                            4,
                            colour,
                        )
                    }))?
                }
                (Source::Prototype, _) => chart
                    .draw_series(tops.map(|point| Cross::new(point, 5, colour.stroke_width(2))))?,
            };
        }
        Ok(())
    }
}
