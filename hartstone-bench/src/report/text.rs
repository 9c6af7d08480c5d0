//! The report for a terminal.

use unicode_width::UnicodeWidthStr;

use super::{Record, Report};

/// Ends with the main table. `with_sections` puts each run's own table first.
pub fn render(report: &Report, with_sections: bool) -> String {
    let mut paragraphs = Vec::new();
    for section in report.sections.iter().filter(|_| with_sections) {
        paragraphs.push(format!("{}\n{}\n", section.title, section.facts.sentence()));
        paragraphs.push(table(&section.rows));
    }
    paragraphs.push(format!(
        "{}\n{}\n",
        printable(&report.title),
        report.facts.sentence()
    ));
    paragraphs.push(
        report
            .notes
            .iter()
            .map(|note| format!("{note}\n"))
            .collect(),
    );
    paragraphs.push(table(report.table_for_people()));
    paragraphs.retain(|paragraph| !paragraph.is_empty());
    paragraphs.join("\n")
}

fn table(rows: &[Record]) -> String {
    let Some(first) = rows.first() else {
        return String::new();
    };
    let mut lines = vec![first.headings().map(str::to_owned).collect::<Vec<_>>()];
    lines.extend(
        rows.iter()
            .map(|row| row.cells().map(|cell| printable(&cell.shown())).collect()),
    );
    for (column, cell) in first.cells().enumerate() {
        let width = lines
            .iter()
            .map(|line| line[column].width())
            .max()
            .unwrap_or(0);
        for text in lines.iter_mut().map(|line| &mut line[column]) {
            let padding = " ".repeat(width - text.width());
            text.insert_str(if cell.is_text() { text.len() } else { 0 }, &padding);
        }
    }
    lines
        .iter()
        .map(|line| format!("{}\n", line.join("  ").trim_end()))
        .collect()
}

/// A task's name must not break a line or drive the terminal.
fn printable(text: &str) -> String {
    let shown = |c: char| match c.is_control() {
        true => c.escape_default().to_string(),
        false => c.to_string(),
    };
    text.chars().map(shown).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_whatever_the_names() {
        let row = |name, met: u32| Record::default().with("task", name).with("met", met);
        let text = table(&[row("制御系", 5), row("a\nb", 1000)]);
        assert_eq!(text, "task     met\n制御系     5\na\\nb    1000\n");
    }
}
