//! Many distributions at a glance: a line from each one's median to its p99.

use std::ops::Range;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{COLORS, FONT, decades};

// The layout, in pixels.
const WIDTH: u32 = 900;
const NAMES_WIDTH: u32 = 330;
const ROW_HEIGHT: u32 = 52;
const HEAD_HEIGHT: u32 = 64;
const AXIS_HEIGHT: u32 = 48;
const MARGIN: i32 = 20;
const LEGEND_Y: i32 = 48;
const LEGEND_STRIDE: i32 = 130;
const DOT_RADIUS: i32 = 4;

/// One case, with the median and p99, in microseconds, of each series that took part in it.
pub struct Row {
    pub name: &'static str,
    pub micros: Vec<Option<Range<f64>>>,
}

/// In milliseconds.
fn ends(micros: &Range<f64>) -> [f64; 2] {
    [micros.start / 1e3, micros.end / 1e3]
}

pub fn draw(title: &str, series: &[&str], rows: &[Row]) -> Result<String> {
    let all = rows.iter().flat_map(|row| row.micros.iter().flatten());
    let range = decades(all.flat_map(ends));
    let height = HEAD_HEIGHT + ROW_HEIGHT * rows.len() as u32 + AXIS_HEIGHT;
    let text = |size, side| TextStyle::from((FONT, size)).pos(Pos::new(side, VPos::Center));
    // Black is for the text.
    let colors = &COLORS[1..];

    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        page.fill(&WHITE)?;
        page.draw_text(title, &text(20, HPos::Left), (MARGIN, MARGIN))?;
        for ((name, color), index) in series.iter().zip(colors).zip(0..) {
            let x = NAMES_WIDTH as i32 + index * LEGEND_STRIDE;
            page.draw(&Circle::new((x, LEGEND_Y), DOT_RADIUS, color.filled()))?;
            page.draw_text(name, &text(16, HPos::Left), (x + 3 * DOT_RADIUS, LEGEND_Y))?;
        }
        // Row `n` lies between heights `-n` and `-n - 1`.
        let mut chart = ChartBuilder::on(&page)
            .margin_top(HEAD_HEIGHT)
            .margin_left(NAMES_WIDTH)
            .margin_right(MARGIN)
            .x_label_area_size(AXIS_HEIGHT)
            .build_cartesian_2d(range.clone().log_scale(), -(rows.len() as f64)..0.0)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .disable_y_mesh()
            .x_label_formatter(&|millis| format!("{}", *millis as f32))
            .x_desc("latency, ms: from the median (full dot) to the p99 (hollow)")
            .label_style((FONT, 16))
            .draw()?;
        for (row, index) in rows.iter().zip(0..) {
            let top = -f64::from(index);
            let (_, y) = chart.backend_coord(&(range.start, top - 0.5));
            let right = NAMES_WIDTH as i32 - MARGIN / 2;
            page.draw_text(row.name, &text(16, HPos::Right), (right, y))?;
            let rule = [(range.start, top), (range.end, top)];
            chart.draw_series(LineSeries::new(rule, BLACK.mix(0.2)))?;
            for ((micros, color), line) in row.micros.iter().zip(colors).zip(1..) {
                let Some(micros) = micros else { continue };
                let y = top - f64::from(line) / (series.len() + 1) as f64;
                let [median, p99] = ends(micros).map(|millis| (millis, y));
                chart.draw_series(LineSeries::new([median, p99], color.stroke_width(2)))?;
                chart.draw_series([
                    Circle::new(p99, DOT_RADIUS, WHITE.filled()),
                    Circle::new(p99, DOT_RADIUS, color.stroke_width(2)),
                    Circle::new(median, DOT_RADIUS, color.filled()),
                ])?;
            }
        }
        page.present()?;
    }
    Ok(svg)
}
