//! What a command found, in a form that prints as text, JSON, CSV or HTML.

pub mod csv;
pub mod figure;
pub mod html;
pub mod json;
mod markup;
mod svg;
pub mod text;

use std::time::Duration;

use figure::Figure;

pub struct Report {
    pub title: String,
    /// The settings and verdicts of the whole command.
    pub facts: Record,
    /// How to read the results.
    pub notes: Vec<String>,
    /// One record for each result. This is what `--csv` prints.
    pub results: Vec<Record>,
    /// The results rearranged for people, where that reads better.
    pub overview: Option<Vec<Record>>,
    pub sections: Vec<Section>,
}

impl Report {
    fn table_for_people(&self) -> &[Record] {
        self.overview.as_ref().unwrap_or(&self.results)
    }
}

/// The detail of one run.
pub struct Section {
    pub title: String,
    pub facts: Record,
    pub rows: Vec<Record>,
    pub figures: Vec<Figure>,
}

/// Named values: a row of a table. The rows of one table have the same names.
#[derive(Clone, Debug, Default)]
pub struct Record(Vec<(String, Cell)>);

impl Record {
    /// Adds a value under a heading. See [`Record::keys`] for its name in data.
    pub fn with(mut self, heading: impl Into<String>, cell: impl Into<Cell>) -> Self {
        self.0.push((heading.into(), cell.into()));
        self
    }

    pub fn and(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    fn headings(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(heading, _)| heading.as_str())
    }

    /// The headings in snake case: `load %` is `load_percent`.
    fn keys(&self) -> impl Iterator<Item = String> {
        self.headings().map(|heading| {
            heading
                .to_lowercase()
                .replace('%', "percent")
                .replace([' ', '-'], "_")
        })
    }

    fn cells(&self) -> impl Iterator<Item = &Cell> {
        self.0.iter().map(|(_, cell)| cell)
    }

    /// The record as one line of prose.
    fn sentence(&self) -> String {
        let pairs = self
            .0
            .iter()
            .map(|(heading, cell)| format!("{heading}: {}", cell.shown()));
        pairs.collect::<Vec<_>>().join(", ")
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Cell {
    Text(String),
    Count(i64),
    /// A value and its decimal places.
    Number(f64, usize),
    Flag(bool),
    Missing,
}

impl Cell {
    pub fn percent(fraction: f64) -> Self {
        Self::Number(fraction * 100.0, 2)
    }

    pub fn milliseconds(time: Duration) -> Self {
        Self::Number(time.as_secs_f64() * 1e3, 3)
    }

    /// The cell as people read it.
    fn shown(&self) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::Count(count) => count.to_string(),
            Self::Number(value, places) => format!("{value:.places$}"),
            Self::Flag(flag) => if *flag { "yes" } else { "no" }.to_owned(),
            Self::Missing => "-".to_owned(),
        }
    }

    fn is_text(&self) -> bool {
        matches!(self, Self::Text(_))
    }
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<String> for Cell {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<u32> for Cell {
    fn from(count: u32) -> Self {
        Self::Count(count.into())
    }
}

impl From<usize> for Cell {
    fn from(count: usize) -> Self {
        Self::Count(count as i64)
    }
}

impl From<bool> for Cell {
    fn from(flag: bool) -> Self {
        Self::Flag(flag)
    }
}

impl<T: Into<Cell>> From<Option<T>> for Cell {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Missing, Into::into)
    }
}
