//! Tables, figures and verdicts as Markdown.

/// Prints a heading and a table's header. Rows follow as they are measured.
pub fn print_header(title: &str, columns: impl IntoIterator<Item = impl ToString>) {
    let columns: Vec<_> = columns.into_iter().map(|name| name.to_string()).collect();
    println!("\n### {title}\n");
    print_row(&columns);
    println!("|{}", "---|".repeat(columns.len()));
}

pub fn print_row(cells: &[String]) {
    println!("| {} |", cells.join(" | "));
}

/// Reads back the headings and the rows of the first table that was printed.
pub fn first_table(text: &str) -> (Vec<&str>, Vec<Vec<&str>>) {
    let is_row = |line: &&str| line.starts_with('|');
    let lines = text.lines().skip_while(|line| !is_row(line));
    let mut rows = lines
        .take_while(is_row)
        .map(|line| line.trim_matches('|').split('|').map(str::trim).collect());
    (rows.next().unwrap_or_default(), rows.skip(1).collect())
}

/// A figure to about three digits, or a dash for one that was not measured.
pub fn figure(value: impl Into<Option<f64>>) -> String {
    match value.into() {
        None => "–".to_owned(),
        Some(value) if value < 0.1 => format!("{value:.3}"),
        Some(value) if value < 10.0 => format!("{value:.2}"),
        Some(value) if value < 100.0 => format!("{value:.1}"),
        Some(value) => format!("{value:.0}"),
    }
}

#[derive(Clone, Copy)]
pub enum Bound {
    AtMost(f64),
    AtLeast(f64),
}

/// A measured figure and the bound that it should keep.
pub struct Target {
    what: String,
    measured: f64,
    bound: Bound,
}

impl Target {
    /// `None` if the filters left out something that the figure needs.
    pub fn new(what: impl Into<String>, measured: Option<f64>, bound: Bound) -> Option<Self> {
        Some(Self {
            what: what.into(),
            measured: measured?,
            bound,
        })
    }

    fn cells(&self) -> [String; 4] {
        let (sign, limit, met) = match self.bound {
            Bound::AtMost(limit) => ('≤', limit, self.measured <= limit),
            Bound::AtLeast(limit) => ('≥', limit, self.measured >= limit),
        };
        [
            self.what.clone(),
            format!("{sign} {}", figure(limit)),
            figure(self.measured),
            if met { "met" } else { "**missed**" }.to_owned(),
        ]
    }
}

pub fn print_targets(targets: &[Target]) {
    if !targets.is_empty() {
        print_header("Targets", ["what", "target", "measured", "result"]);
    }
    for target in targets {
        print_row(&target.cells());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(measured: f64, bound: Bound) -> String {
        let [.., verdict] = Target::new("", Some(measured), bound).unwrap().cells();
        verdict
    }

    #[test]
    fn a_verdict_uses_the_figure_before_rounding() {
        assert_eq!(verdict(0.67, Bound::AtMost(0.67)), "met");
        assert_eq!(verdict(0.671, Bound::AtMost(0.67)), "**missed**");
        assert_eq!(verdict(1.0, Bound::AtLeast(1.0)), "met");
        assert_eq!(verdict(0.999, Bound::AtLeast(1.0)), "**missed**");
    }

    #[test]
    fn a_failed_measurement_meets_nothing() {
        assert_eq!(verdict(f64::NAN, Bound::AtMost(1.0)), "**missed**");
        assert_eq!(verdict(f64::NAN, Bound::AtLeast(1.0)), "**missed**");
    }
}
