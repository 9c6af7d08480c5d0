//! Answers in time, and their latency, through a run.

use anyhow::Result;
use plotters::prelude::*;

use super::{COLORS, FONT, decades};

const SIZE: (u32, u32) = (900, 560);
const LEGEND_WIDTH: u32 = 230;
const LEGEND_LINE_HEIGHT: i32 = 24;
/// The upper chart ends this far above its highest point.
const HEADROOM: f64 = 1.1;

pub struct Point {
    pub seconds: f64,
    pub in_time_a_second: f64,
    /// `None` where no request was admitted.
    pub p99_millis: Option<f64>,
}

pub fn draw(title: &str, curves: &[(String, Vec<Point>)]) -> Result<String> {
    let points = || curves.iter().flat_map(|(_, points)| points);
    let highest = |value: fn(&Point) -> f64| points().map(value).fold(1.0, f64::max);
    let times = 0.0..highest(|point| point.seconds);
    let rates = 0.0..HEADROOM * highest(|point| point.in_time_a_second);
    let latencies = decades(points().filter_map(|point| point.p99_millis));

    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        page.fill(&WHITE)?;
        let (plots, legend) = page.split_horizontally(SIZE.0 - LEGEND_WIDTH);
        let (upper, lower) = plots.split_vertically(SIZE.1 / 2);
        let frame = |area| {
            let mut chart = ChartBuilder::on(area);
            chart.margin(15).x_label_area_size(40).y_label_area_size(65);
            chart
        };
        let mut upper =
            (frame(&upper).caption(title, (FONT, 18))).build_cartesian_2d(times.clone(), rates)?;
        (upper.configure_mesh().max_light_lines(0).y_labels(6))
            .y_label_formatter(&|rate| format!("{rate}"))
            .y_desc("answers in time a second")
            .label_style((FONT, 15))
            .draw()?;
        let mut lower = frame(&lower).build_cartesian_2d(times, latencies.log_scale())?;
        (lower.configure_mesh().max_light_lines(0))
            .y_label_formatter(&|millis| format!("{}", *millis as f32))
            .x_desc("seconds")
            .y_desc("p99 of the admitted, ms")
            .label_style((FONT, 15))
            .draw()?;
        for (((name, points), color), line) in curves.iter().zip(COLORS).zip(2..) {
            let stroke = color.stroke_width(2);
            let rates = points.iter().map(|it| (it.seconds, it.in_time_a_second));
            upper.draw_series(LineSeries::new(rates, stroke))?;
            let latencies = (points.iter()).filter_map(|it| Some((it.seconds, it.p99_millis?)));
            lower.draw_series(LineSeries::new(latencies, stroke))?;
            let y = line * LEGEND_LINE_HEIGHT;
            legend.draw(&PathElement::new([(0, y), (20, y)], stroke))?;
            legend.draw(&Text::new(name.as_str(), (26, y - 5), (FONT, 14)))?;
        }
        page.present()?;
    }
    Ok(svg)
}
