//! A line for each FTL, as SVG.

use plotters::prelude::*;

use super::style::{COLOURS, FONT, SIZE};

const LEGEND_WIDTH: u32 = 110;

pub struct Axis {
    pub name: &'static str,
    pub label: fn(f64) -> String,
    /// Its values are logarithms, so its ticks are at whole numbers.
    pub is_logarithmic: bool,
}

impl Axis {
    /// Its range, and the most ticks that it can take.
    fn span(&self, values: impl Iterator<Item = f64> + Clone) -> (std::ops::Range<f64>, usize) {
        let most = values.clone().fold(0.0, f64::max);
        if !self.is_logarithmic {
            return (0.0..if most > 0.0 { 1.05 * most } else { 1.0 }, 8);
        }
        let least = values.fold(most, f64::min).floor();
        let most = most.ceil().max(least + 1.0);
        (least..most, (most - least) as usize + 1)
    }
}

pub fn lines(x: &Axis, y: &Axis, series: &[(&str, Vec<(f64, f64)>)]) -> String {
    let mut text = String::new();
    draw(SVGBackend::with_string(&mut text, SIZE), x, y, series)
        .expect("a string takes any drawing");
    text
}

fn draw(
    backend: SVGBackend,
    x: &Axis,
    y: &Axis,
    series: &[(&str, Vec<(f64, f64)>)],
) -> Result<(), DrawingAreaErrorKind<std::io::Error>> {
    let area = backend.into_drawing_area();
    area.fill(&WHITE)?;
    let (plot, legend) = area.split_horizontally(SIZE.0 - LEGEND_WIDTH);
    let points = series.iter().flat_map(|(_, points)| points);
    let ((across, x_ticks), (up, y_ticks)) =
        (x.span(points.clone().map(|it| it.0)), y.span(points.map(|it| it.1)));
    let mut builder = ChartBuilder::on(&plot);
    builder.margin(12).margin_right(36).x_label_area_size(48).y_label_area_size(88);
    let mut chart = builder.build_cartesian_2d(across, up)?;
    let (x_label, y_label) = (|at: &f64| (x.label)(*at), |at: &f64| (y.label)(*at));
    let mut mesh = chart.configure_mesh();
    mesh.x_desc(x.name).x_labels(x_ticks).x_label_formatter(&x_label);
    mesh.y_desc(y.name).y_labels(y_ticks).y_label_formatter(&y_label);
    mesh.label_style(FONT).max_light_lines(0).bold_line_style(BLACK.mix(0.1)).draw()?;
    for ((row, (name, points)), colour) in (0..).zip(series).zip(COLOURS.iter().cycle()) {
        chart.draw_series(LineSeries::new(points.iter().copied(), colour.stroke_width(2)))?;
        let top = 24 + 22 * row;
        legend.draw(&PathElement::new([(8, top), (32, top)], colour.stroke_width(2)))?;
        legend.draw(&Text::new(*name, (40, top - 6), FONT))?;
    }
    area.present()
}
