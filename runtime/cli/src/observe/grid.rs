//! Tables as lines of text, and the figures in them.

use std::cmp::Reverse;

use super::reading::{Nanos, Reading};

/// Below this width columns are one space apart, not two, which leaves room for names.
const ROOMY_WIDTH: usize = 100;

/// Columns of figures, then one of text, which may be of any length.
pub struct Grid {
    /// The headings come first.
    rows: Vec<Vec<String>>,
}

impl Grid {
    pub fn new<const N: usize>(
        headings: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Self {
        let rows = [headings.map(str::to_owned)].into_iter().chain(rows);
        Self {
            rows: rows.map(Vec::from).collect(),
        }
    }

    /// The number of lines that show it all, which is none if it has only headings.
    pub fn height(&self) -> usize {
        if self.rows.len() > 1 {
            self.rows.len()
        } else {
            0
        }
    }

    /// At most `height` lines, of which the first is the headings. If rows are left out, it says so.
    ///
    /// Text that does not fit `width` loses its start, since a path is known by its end.
    pub fn lines(&self, width: usize, height: usize) -> Vec<String> {
        let shown = &self.rows[..height.min(self.height())];
        let gap = if width < ROOMY_WIDTH { " " } else { "  " };
        let hidden = self.rows.len() - shown.len();
        let widest = |column: usize| shown.iter().map(|row| row[column].chars().count()).max();
        let line = |(index, row): (usize, &Vec<String>)| {
            let (text, figures) = row.split_last().expect("a grid has a column");
            let pad = |(column, cell)| format!("{cell:>0$}{gap}", widest(column).unwrap_or(0));
            let line: String = figures.iter().enumerate().map(pad).collect();
            match index {
                0 if hidden > 0 => format!("{line}{text} ({hidden} more)"),
                0 => line + text,
                _ => format!(
                    "{line}{}",
                    tail(text, width.saturating_sub(line.chars().count()))
                ),
            }
        };
        shown.iter().enumerate().map(line).collect()
    }

    /// The sources whose tasks have stalled, longest first: a busy machine stalls any task briefly.
    pub fn of_stalls(reading: &Reading) -> Self {
        let sources = reading.sources();
        let rows = reading.stalls.iter().map(|stalls| {
            let key = (&stalls.location, stalls.future.as_ref());
            let source = sources.iter().find(|it| (it.location, it.future) == key);
            let longest = source
                .map_or(0, |it| it.sum.polls.longest)
                .max(stalls.found_after);
            let names = stalls.future.iter().chain(&stalls.name);
            let name: String = names.map(|name| format!("{name}, ")).collect();
            let path = stalls.location.short_path();
            let frame: String = stalls.frame.iter().map(|it| format!(" > {it}")).collect();
            let row = [
                stalls.count.to_string(),
                time(stalls.first_at),
                time(longest),
                format!("{name}group {}, {path}{frame}", stalls.group),
            ];
            (longest, row)
        });
        Self::new(
            ["stalls", "first at", "longest", "task"],
            largest_first(rows.collect()),
        )
    }

    pub fn of_asides(reading: &Reading) -> Self {
        let rows = reading.asides.iter().map(|aside| {
            let (polls, path) = (aside.polls, aside.location.short_path());
            let call = format!("{}, {path}", aside.function);
            (
                polls.time,
                [
                    time(polls.time),
                    polls.count.to_string(),
                    time(polls.longest),
                    call,
                ],
            )
        });
        Self::new(
            ["time", "runs", "longest", "off the workers"],
            largest_first(rows.collect()),
        )
    }

    /// A refused edit of the rules file, and the patterns that have placed no task.
    pub fn of_rules(reading: &Reading) -> Self {
        let fault = reading.rules_fault.iter();
        let fault = fault.map(|fault| ["edit refused".to_owned(), fault.to_string()]);
        let unmatched = reading.patterns.iter().filter(|it| !it.has_matched);
        let unmatched = unmatched.map(|it| {
            let rule = format!("group {}, {} = \"{}\"", it.group, it.key, it.pattern);
            ["matched nothing".to_owned(), rule]
        });
        Self::new(["problem", "rule"], fault.chain(unmatched))
    }
}

pub fn largest_first<T>(mut rows: Vec<(Nanos, T)>) -> impl Iterator<Item = T> {
    rows.sort_by_key(|&(time, _)| Reverse(time));
    rows.into_iter().map(|(_, row)| row)
}

fn tail(text: &str, room: usize) -> String {
    let length = text.chars().count();
    if length <= room {
        return text.to_owned();
    }
    ['…']
        .into_iter()
        .chain(text.chars().skip(length - room + 1))
        .collect()
}

/// To three digits, in the unit that suits it.
pub fn time(nanos: Nanos) -> String {
    let (mut value, mut unit) = (nanos as f64, "ns");
    for larger in ["µs", "ms", "s"] {
        if value >= 999.5 {
            (value, unit) = (value / 1000.0, larger);
        }
    }
    let decimals = match value {
        _ if unit == "ns" => 0,
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    format!("{value:.decimals$} {unit}")
}

pub fn percent(fraction: f64) -> String {
    format!("{:.1}%", 100.0 * fraction)
}

pub fn or_dash(cell: Option<String>) -> String {
    cell.unwrap_or_else(|| "-".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_have_three_digits() {
        let times = [0, 999, 1_234, 999_999, 45_670_000, 7_200_000_000_000].map(time);
        assert_eq!(
            times,
            ["0 ns", "999 ns", "1.23 µs", "1.00 ms", "45.7 ms", "7200 s"]
        );
    }

    #[test]
    fn a_small_space_keeps_the_end_of_a_path_and_counts_what_is_left_out() {
        let row = |figure: &str| [figure.to_owned(), "a/long/path.rs:7".to_owned()];
        let grid = Grid::new(["n", "at"], ["100", "2", "3"].map(row));
        assert_eq!(
            grid.lines(15, 3),
            ["  n at (1 more)", "100 …/path.rs:7", "  2 …/path.rs:7"]
        );
        assert_eq!(grid.lines(0, 0), [""; 0]);
    }
}
