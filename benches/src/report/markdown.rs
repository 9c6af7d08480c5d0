//! Tables and figures as Markdown.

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
