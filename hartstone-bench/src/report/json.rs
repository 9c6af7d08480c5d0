//! The report as one JSON object.

use serde_json::{Map, Value, json};

use super::{Cell, Record, Report};

/// Raised when a key changes its meaning or goes away.
const FORMAT_VERSION: u32 = 1;

pub fn render(report: &Report) -> String {
    let runs = report.sections.iter().map(|section| {
        let mut run = object(&section.facts);
        run.insert("title".into(), json!(section.title));
        run.insert("rows".into(), array(&section.rows));
        run
    });
    let mut root = object(&report.facts);
    root.insert("version".into(), json!(FORMAT_VERSION));
    root.insert("title".into(), json!(report.title));
    root.insert("notes".into(), json!(report.notes));
    root.insert("results".into(), array(&report.results));
    root.insert("runs".into(), runs.collect());
    format!("{:#}\n", Value::Object(root))
}

fn array(rows: &[Record]) -> Value {
    rows.iter().map(object).collect()
}

fn object(record: &Record) -> Map<String, Value> {
    let values = record.cells().map(|cell| match cell {
        Cell::Text(text) => json!(text),
        Cell::Count(count) => json!(count),
        // Rounded as in the tables, so that all formats agree.
        Cell::Number(..) => json!(cell.shown().parse::<f64>().ok()),
        Cell::Flag(flag) => json!(flag),
        Cell::Missing => Value::Null,
    });
    record.keys().zip(values).collect()
}
