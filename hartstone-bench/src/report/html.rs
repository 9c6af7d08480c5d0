//! The report as one page that needs no script and no other file.

use super::figure::{Figure, Line, Role};
use super::markup::escape;
use super::svg::{self, COLOURS};
use super::{Cell, Record, Report, Section};

const STYLE: &str = include_str!("style.css");

/// With more sections than this, only the first that have figures start unfolded.
const MAX_OPEN_SECTIONS: usize = 6;

pub fn render(report: &Report) -> String {
    let title = escape(&report.title);
    let facts = escape(&report.facts.sentence());
    let notes: String = report
        .notes
        .iter()
        .map(|note| format!("<p>{}</p>\n", escape(note)))
        .collect();
    let results = table(report.table_for_people());
    let are_few = report.sections.len() <= MAX_OPEN_SECTIONS;
    let mut opened = 0;
    let sections: String = report
        .sections
        .iter()
        .map(|each| {
            let open = (are_few || !each.figures.is_empty()) && opened < MAX_OPEN_SECTIONS;
            opened += usize::from(open);
            section(each, open)
        })
        .collect();
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{title}</title>\n<style>\n{STYLE}</style>\n<h1>{title}</h1>\n\
         <p class=\"facts\">{facts}</p>\n{results}{notes}{sections}</html>\n"
    )
}

fn section(section: &Section, open: bool) -> String {
    format!(
        "<details{}><summary>{}</summary>\n<p class=\"facts\">{}</p>\n{}{}</details>\n",
        if open { " open" } else { "" },
        escape(&section.title),
        escape(&section.facts.sentence()),
        section.figures.iter().map(figure).collect::<String>(),
        table(&section.rows),
    )
}

fn table(rows: &[Record]) -> String {
    let Some(first) = rows.first() else {
        return String::new();
    };
    let element = |tag: &str, cell: &Cell, text: &str| {
        let class = if cell.is_text() {
            " class=\"text\""
        } else {
            ""
        };
        format!("<{tag}{class}>{}</{tag}>", escape(text))
    };
    let head: String = first
        .0
        .iter()
        .map(|(heading, cell)| element("th", cell, heading))
        .collect();
    let body = rows.iter().map(|row| {
        let cells: String = row
            .cells()
            .map(|cell| element("td", cell, &cell.shown()))
            .collect();
        format!("<tr>{cells}</tr>\n")
    });
    let body: String = body.collect();
    format!("<div class=\"scroll\"><table>\n<tr>{head}</tr>\n{body}</table></div>\n")
}

fn figure(figure: &Figure) -> String {
    let (caption, legend, picture) = match figure {
        Figure::Note(note) => return format!("<p class=\"facts\">{}</p>\n", escape(note)),
        Figure::Plot(plot) => (
            escape(&plot.title),
            plot.lines
                .iter()
                .filter(|line| !line.label.is_empty())
                .map(legend_entry)
                .collect(),
            svg::plot(plot),
        ),
        Figure::Timeline(timeline) => (
            "Who ran when".to_owned(),
            "<span>╵ release</span><span class=\"miss\">▼ missed deadline</span>".to_owned(),
            svg::timeline(timeline),
        ),
    };
    format!("<figure><figcaption><b>{caption}</b>{legend}</figcaption>\n{picture}</figure>\n")
}

fn legend_entry(line: &Line) -> String {
    let style = match line.role {
        Role::Measured => "solid",
        Role::SetPoint => "dashed",
        Role::Model => "dotted",
    };
    format!(
        "<span><i class=\"c{}\" style=\"border-top-style:{style}\"></i>{}</span>",
        line.colour % COLOURS,
        escape(&line.label)
    )
}
