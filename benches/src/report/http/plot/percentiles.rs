//! Whole distributions, one curve for each.

use anyhow::Result;
use plotters::prelude::*;

use super::{COLORS, FONT, decades};
use crate::samples::Distribution;

const SIZE: (u32, u32) = (900, 380);
const LEGEND_WIDTH: u32 = 330;
const LEGEND_LINE_HEIGHT: i32 = 24;
/// The horizontal axis counts nines: 1 is the 90th percentile, and 3 the 99.9th.
const NINES: f64 = 3.0;
const POINTS: u32 = 60;

fn fraction(nines: f64) -> f64 {
    1.0 - 0.1_f64.powf(nines)
}

/// A curve's points. It stops where there are too few samples to tell percentiles apart.
fn points(micros: &Distribution) -> impl Iterator<Item = (f64, f64)> {
    (0..=POINTS)
        .map(|step| NINES * f64::from(step) / f64::from(POINTS))
        .take_while(|&nines| nines <= (micros.count() as f64).log10())
        .map(|nines| (nines, micros.quantile(fraction(nines)) / 1e3))
}

/// Plots latency against percentile for each named distribution of microseconds.
pub fn draw(title: &str, curves: &[(String, Distribution)]) -> Result<String> {
    let millis = curves.iter().flat_map(|(_, micros)| points(micros));
    let range = decades(millis.map(|(_, millis)| millis));

    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        page.fill(&WHITE)?;
        let (plot, legend) = page.split_horizontally(SIZE.0 - LEGEND_WIDTH);
        let mut chart = ChartBuilder::on(&plot)
            .caption(title, (FONT, 18))
            .margin(15)
            .x_label_area_size(40)
            .y_label_area_size(55)
            .build_cartesian_2d(0.0..NINES, range.log_scale())?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_labels(NINES as usize + 1)
            .x_label_formatter(&|&nines| format!("{}", (fraction(nines) * 1e3).round() / 10.0))
            .y_label_formatter(&|millis| format!("{}", *millis as f32))
            .x_desc("percentile")
            .y_desc("latency, ms")
            .label_style((FONT, 15))
            .draw()?;
        for (((name, micros), color), line) in curves.iter().zip(COLORS).zip(2..) {
            let stroke = color.stroke_width(2);
            chart.draw_series(LineSeries::new(points(micros), stroke))?;
            let y = line * LEGEND_LINE_HEIGHT;
            legend.draw(&PathElement::new([(0, y), (20, y)], stroke))?;
            legend.draw(&Text::new(name.as_str(), (26, y - 5), (FONT, 14)))?;
        }
        page.present()?;
    }
    Ok(svg)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_curve_claims_no_percentile_beyond_its_samples() {
        let hundred: Distribution = (1..=100).map(|millis| f64::from(millis) * 1e3).collect();
        assert_eq!(points(&hundred).last(), Some((2.0, 99.0)));
        let svg = draw("the title", &[("a curve".to_owned(), hundred)]).unwrap();
        assert!(svg.contains("a curve") && svg.contains("99.9"), "{svg}");
    }
}
