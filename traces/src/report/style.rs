//! The look that all of Moneta's pages share.

use plotters::style::RGBColor;

pub const CSS: &str = "body { font: 16px/1.5 system-ui, sans-serif; max-width: 860px; margin: 2em auto; padding: 0 1em; color: #222; background: #fff }
svg { max-width: 100%; height: auto } h2 { margin: 2em 0 0 } pre { overflow-x: auto; font-size: 13px } .missing { color: #b00 }
table { border-collapse: collapse; margin: 1em 0 } th { text-align: left; vertical-align: top } th, td { padding: 0.1em 1.5em 0.1em 0 }
.figures td, .figures thead th { text-align: right; font-variant-numeric: tabular-nums } .figures tbody th { font-weight: normal; white-space: pre }
.figures tr { border-bottom: 1px solid #e4e4e4 }";
pub const SIZE: (u32, u32) = (860, 380);
pub const FONT: (&str, u32) = ("sans-serif", 16);
/// Okabe and Ito's colours, which stay apart for colour-blind readers.
pub const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(240, 228, 66),
    RGBColor(150, 150, 150),
];

pub fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
