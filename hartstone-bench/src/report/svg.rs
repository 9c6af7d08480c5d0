//! Draws figures as inline SVG, styled by the page.

use std::ops::Range;

use super::figure::{Lane, Plot, Role, Scale, Timeline};
use super::markup::escape;

/// How many colour classes the style sheet has.
pub const COLOURS: usize = 8;

// The layout, in pixels at the page's full width.
const WIDTH: f64 = 1000.0;
const DATA_AREA: Range<f64> = 120.0..975.0;
const TOP: f64 = 10.0;
const PLOT_HEIGHT: f64 = 190.0;
const LANE_HEIGHT: f64 = 28.0;
const BAR_HEIGHT: f64 = 13.0;
const TEXT_LINE: f64 = 17.0;
const LABEL_GAP: f64 = 8.0;

/// What fits to the left of the data.
const NAME_CHARACTERS: usize = 15;

/// The most intervals between labels, across and up.
const X_INTERVALS: f64 = 10.0;
const Y_INTERVALS: f64 = 5.0;

/// Maps values to pixels.
struct Axis {
    scale: Scale,
    values: Range<f64>,
    pixels: Range<f64>,
    ticks: Vec<f64>,
}

impl Axis {
    fn linear(values: Range<f64>, pixels: Range<f64>, intervals: f64) -> Self {
        let step = round_step((values.end - values.start) / intervals);
        let multiples = (values.start / step).ceil() as i64..=(values.end / step).floor() as i64;
        let ticks = multiples.map(|multiple| multiple as f64 * step).collect();
        Self {
            scale: Scale::Linear,
            values,
            pixels,
            ticks,
        }
    }

    /// An axis that holds all of `values`. A linear one includes zero.
    fn around(
        scale: Scale,
        values: impl Iterator<Item = f64>,
        pixels: Range<f64>,
        intervals: f64,
    ) -> Self {
        let (low, high) = values.fold((f64::MAX, 0.0), |(low, high), value| {
            (value.min(low), value.max(high))
        });
        if high <= 0.0 {
            return Self::linear(0.0..1.0, pixels, intervals);
        }
        if scale == Scale::Linear || low <= 0.0 {
            let step = round_step(high / intervals);
            return Self::linear(low.min(0.0)..(high / step).ceil() * step, pixels, intervals);
        }
        let first = low.log10().floor() as i32;
        let last = (high.log10().ceil() as i32).max(first + 1);
        let ticks = (first..=last).map(|power| 10_f64.powi(power)).collect();
        Self {
            scale,
            values: 10_f64.powi(first)..10_f64.powi(last),
            pixels,
            ticks,
        }
    }

    fn place(&self, value: f64) -> f64 {
        let Range { start, end } = self.values;
        let fraction = match self.scale {
            Scale::Linear => (value - start) / (end - start),
            Scale::Logarithmic => (value / start).ln() / (end / start).ln(),
        };
        self.pixels.start + fraction.clamp(0.0, 1.0) * (self.pixels.end - self.pixels.start)
    }
}

/// The least of 1, 2, 5, 10, 20 and so on that is at least `step`.
fn round_step(step: f64) -> f64 {
    let decade = 10_f64.powf(step.log10().floor());
    let mut round = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * decade);
    round.find(|&round| round >= step).unwrap_or(10.0 * decade)
}

/// Drops the noise that multiplying by a tenth leaves.
fn tick_label(value: f64) -> String {
    format!("{value:.6}")
        .trim_end_matches('0')
        .trim_end_matches('.')
        .to_owned()
}

fn label(x: f64, y: f64, anchor: &str, markup: &str) -> String {
    format!(
        "<text x=\"{x:.1}\" y=\"{y:.1}\" dy=\".35em\" text-anchor=\"{anchor}\">{markup}</text>\n"
    )
}

/// Wraps `content` with the horizontal axis, which lies at `bottom`.
fn frame(x: &Axis, x_label: &str, bottom: f64, content: &str) -> String {
    let height = bottom + 2.5 * TEXT_LINE;
    let mut svg = format!("<svg viewBox=\"0 0 {WIDTH} {height}\" role=\"img\">\n");
    for &tick in &x.ticks {
        let at = x.place(tick);
        svg += &format!("<path class=\"grid\" d=\"M{at:.1} {TOP}V{bottom}\"/>");
        svg += &label(at, bottom + 0.8 * TEXT_LINE, "middle", &tick_label(tick));
    }
    let middle = DATA_AREA.start.midpoint(DATA_AREA.end);
    svg + &label(middle, bottom + 1.8 * TEXT_LINE, "middle", x_label) + content + "</svg>\n"
}

pub fn plot(plot: &Plot) -> String {
    let bottom = TOP + PLOT_HEIGHT;
    let points = || plot.lines.iter().flat_map(|line| &line.points);
    let x = Axis::around(
        plot.scale,
        points().map(|point| point.0),
        DATA_AREA,
        X_INTERVALS,
    );
    let y = Axis::around(
        plot.scale,
        points().map(|point| point.1),
        bottom..TOP,
        Y_INTERVALS,
    );

    let Range {
        start: left,
        end: right,
    } = DATA_AREA;
    let mut content = label(0.0, TOP.midpoint(bottom), "start", plot.y_label);
    for &tick in &y.ticks {
        let at = y.place(tick);
        content += &format!("<path class=\"grid\" d=\"M{left} {at:.1}H{right}\"/>");
        content += &label(left - LABEL_GAP, at, "end", &tick_label(tick));
    }
    for line in plot.lines.iter().filter(|line| !line.points.is_empty()) {
        let role = match line.role {
            Role::Measured => "measured",
            Role::SetPoint => "set-point",
            Role::Model => "model",
        };
        let pairs = line
            .points
            .iter()
            .map(|point| format!(" {:.1} {:.1}", x.place(point.0), y.place(point.1)));
        let (colour, path) = (line.colour % COLOURS, pairs.collect::<String>());
        content += &format!("<path class=\"{role} c{colour}\" d=\"M{path}\"/>\n");
    }
    frame(&x, plot.x_label, bottom, &content)
}

pub fn timeline(timeline: &Timeline) -> String {
    let x = Axis::linear(timeline.span.clone(), DATA_AREA, X_INTERVALS);
    let lanes = timeline.lanes.iter().enumerate();
    let content: String = lanes.map(|(index, each)| lane(each, index, &x)).collect();
    frame(
        &x,
        "ms",
        TOP + LANE_HEIGHT * timeline.lanes.len() as f64,
        &content,
    )
}

/// Bars in the middle, releases below them and misses above.
fn lane(lane: &Lane, index: usize, x: &Axis) -> String {
    let middle = TOP + LANE_HEIGHT * (index as f64 + 0.5);
    let (above, below) = (middle - BAR_HEIGHT / 2.0, middle + BAR_HEIGHT / 2.0);
    let mut name: String = lane.name.chars().take(NAME_CHARACTERS).collect();
    if name.len() < lane.name.len() {
        name.push('…');
    }
    let name = format!("<title>{}</title>{}", escape(&lane.name), escape(&name));
    let bar = |slice: &Range<f64>| {
        format!(
            "M{:.2} {middle}H{:.2}",
            x.place(slice.start),
            x.place(slice.end)
        )
    };
    let release = |&time: &f64| format!("M{:.1} {below}v5", x.place(time));
    let miss = |&time: &f64| format!("M{:.1} {above}l-4-7h8z", x.place(time));
    format!(
        "{}<path class=\"c{}\" stroke-width=\"{BAR_HEIGHT}\" d=\"{}\"/>\n\
         <path class=\"release\" d=\"{}\"/>\n<path class=\"miss\" d=\"{}\"/>\n",
        label(DATA_AREA.start - LABEL_GAP, middle, "end", &name),
        index % COLOURS,
        lane.slices.iter().map(bar).collect::<String>(),
        lane.releases.iter().map(release).collect::<String>(),
        lane.misses.iter().map(miss).collect::<String>(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(scale: Scale, values: &[f64]) -> Vec<String> {
        let axis = Axis::around(scale, values.iter().copied(), 0.0..100.0, Y_INTERVALS);
        axis.ticks.into_iter().map(tick_label).collect()
    }

    #[test]
    fn axes_have_round_labels_that_span_the_data() {
        assert_eq!(
            labels(Scale::Linear, &[3.0, 17.0]),
            ["0", "5", "10", "15", "20"]
        );
        assert_eq!(
            labels(Scale::Logarithmic, &[0.3, 40.0]),
            ["0.1", "1", "10", "100"]
        );
        assert_eq!(
            labels(Scale::Linear, &[]),
            ["0", "0.2", "0.4", "0.6", "0.8", "1"]
        );
    }
}
