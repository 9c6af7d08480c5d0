//! Draws samples by group, task and stack.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use inferno::flamegraph::{self, Options};

use super::Sample;

const NANOS_PER_MILLI: u64 = 1_000_000;

/// The samples of several processes are drawn together.
pub fn draw(samples: &[Sample], file: &Path) -> Result<()> {
    ensure!(
        !samples.is_empty(),
        "there is no flame graph, since no poll was sampled"
    );
    let lines = Vec::from_iter(samples.iter().map(line));
    let mut options = Options::default();
    options.title = "Time in polls, by group, task and stack".to_owned();
    options.count_name = "ms".to_owned();
    options.deterministic = true;
    let mut picture = Vec::new();
    flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), &mut picture)
        .context("could not draw the flame graph")?;
    Ok(fs_err::write(file, picture)?)
}

fn line(
    Sample {
        subject,
        frames,
        time,
    }: &Sample,
) -> String {
    let group = subject.group.as_ref().map(|name| format!("group {name}"));
    let group = group.unwrap_or_else(|| "off the workers".to_owned());
    let task = format!("{}, {}", subject.future(), subject.location.short_path());
    let functions = frames.iter().map(|it| it.function.as_str());
    let names = [&*group, &*task].into_iter().chain(functions);
    let names = names.chain(subject.is_blocked.then_some("[blocked]"));
    // A semicolon would divide a name, and XML has no way to write the other two.
    let safe = |name: &str| {
        name.replace(';', "；")
            .replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
    };
    let stack = Vec::from_iter(names.map(safe)).join(";");
    format!("{stack} {}", (time + NANOS_PER_MILLI / 2) / NANOS_PER_MILLI)
}
