//! The report's results as CSV.

use super::{Cell, Report};
use crate::Result;

/// A spreadsheet runs a field that starts with one of these as a formula.
const FORMULA_STARTS: [char; 4] = ['=', '+', '-', '@'];

pub fn render(report: &Report) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    if let Some(first) = report.results.first() {
        writer.write_record(first.keys())?;
    }
    for row in &report.results {
        writer.write_record(row.cells().map(field))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

fn field(cell: &Cell) -> String {
    match cell {
        Cell::Text(text) if text.trim_start().starts_with(FORMULA_STARTS) => format!("'{text}"),
        Cell::Flag(flag) => flag.to_string(),
        Cell::Missing => String::new(),
        _ => cell.shown(),
    }
}
