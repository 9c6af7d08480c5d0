//! Latencies as SVG files.

mod percentiles;
mod spans;
mod timeline;

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use plotters::style::RGBColor;

pub use percentiles::draw as percentiles;
pub use spans::{Row, draw as spans};
pub use timeline::{Point, draw as timeline};

use crate::samples::Distribution;

const FONT: &str = "sans-serif";
/// The Okabe-Ito colours, which stay distinct under colour blindness, with grey for yellow.
const COLORS: [RGBColor; 8] = [
    RGBColor(0, 0, 0),
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(153, 153, 153),
];

/// The powers of ten on both sides of `values`.
fn decades(values: impl Iterator<Item = f64>) -> Range<f64> {
    let exponents: Distribution = values.map(f64::log10).collect();
    10_f64.powf(exponents.quantile(0.0).floor())..10_f64.powf(exponents.quantile(1.0).ceil())
}

pub fn save(path: &Path, svg: &str) -> Result<()> {
    let written = path.parent().map_or(Ok(()), std::fs::create_dir_all);
    written
        .and_then(|()| std::fs::write(path, svg))
        .with_context(|| format!("writing {}", path.display()))
}
