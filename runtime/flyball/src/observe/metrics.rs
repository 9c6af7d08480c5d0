//! Snapshots as series of the `metrics` crate.

use std::collections::BTreeMap;
use std::time::Duration;

use flyball_control::nanos;
use metrics::{Label, counter, describe_counter, describe_gauge, gauge};

use crate::snapshot::{GroupSnapshot, LocationSnapshot, Percentiles, Snapshot, WorkerSnapshot};

/// Its label, its part of a series' name, and its value.
type Quantile = (&'static str, &'static str, fn(Percentiles) -> Duration);

const QUANTILES: [Quantile; 5] = [
    ("0.5", "p50", |delay| delay.p50),
    ("0.9", "p90", |delay| delay.p90),
    ("0.99", "p99", |delay| delay.p99),
    ("0.999", "p999", |delay| delay.p999),
    ("1", "max", |delay| delay.max),
];

impl Snapshot {
    /// Gives the [`metrics`] recorder a series for each worker, group name and spawn location.
    ///
    /// Call it on a timer, or for each scrape. Every name starts with `flyball_`. Tasks have no
    /// series of their own, so the number of series stays bounded.
    pub fn record_metrics(&self) {
        let series = |kind, name: &str| Series {
            kind,
            labels: vec![
                Label::new("runtime", text(&self.runtime)),
                Label::new(kind, text(name)),
            ],
        };
        for (index, worker) in self.workers.iter().enumerate() {
            record_worker(worker, &series("worker", &index.to_string()));
        }
        let mut by_name: BTreeMap<&str, Vec<&GroupSnapshot>> = BTreeMap::new();
        for group in &self.groups {
            by_name.entry(&group.name).or_default().push(group);
        }
        for (name, groups) in by_name {
            record_groups(&groups, &series("group", name));
        }
        for sum in self.by_location() {
            record_location(&sum, &series("location", &sum.location.to_string()));
        }
    }
}

/// The series of one worker, group or location.
struct Series {
    kind: &'static str,
    labels: Vec<Label>,
}

impl Series {
    fn with(&self, key: &'static str, value: &'static str) -> Self {
        let labels = [&self.labels[..], &[Label::from_static_parts(key, value)]].concat();
        Self { labels, ..*self }
    }

    fn count(&self, name: &str, help: &'static str, count: u64) {
        let name = format!("flyball_{}_{name}_total", self.kind);
        describe_counter!(name.clone(), help);
        counter!(name, self.labels.iter()).absolute(count);
    }

    fn gauge(&self, name: &str, help: &'static str, value: f64) {
        let name = format!("flyball_{}_{name}", self.kind);
        describe_gauge!(name.clone(), help);
        gauge!(name, self.labels.iter()).set(value);
    }

    fn seconds(&self, name: &str, help: &'static str, time: Duration) {
        self.gauge(&format!("{name}_seconds"), help, time.as_secs_f64());
    }

    /// A counter of this crate holds whole numbers, so the one in seconds has to be a gauge.
    fn time_so_far(&self, name: &str, help: &'static str, time: Duration) {
        self.count(&format!("{name}_nanoseconds"), help, nanos(time));
        self.seconds(name, help, time);
    }
}

fn record_worker(worker: &WorkerSnapshot, series: &Series) {
    series.time_so_far(
        "busy",
        "Time that the worker has spent in polls.",
        worker.busy_time,
    );
    series.count(
        "stalls",
        "Polls that outlasted the stall threshold.",
        worker.stalls,
    );
    series.count(
        "preemptions",
        "Times that a poll gave way.",
        worker.preemptions,
    );
    series.gauge(
        "busy_ratio",
        "Part of the window spent in polls.",
        worker.busy,
    );
    series.seconds(
        "round",
        "Length of the last round.",
        worker.round.unwrap_or_default(),
    );
    series.seconds(
        "round_set_point",
        "Set point for a round.",
        worker.round_set_point,
    );
}

/// Groups of one name share their series, with the sum of their counts and the worst delays.
fn record_groups(groups: &[&GroupSnapshot], series: &Series) {
    let total = |count: fn(&GroupSnapshot) -> u64| groups.iter().map(|it| count(it)).sum();
    let sum = |value: fn(&GroupSnapshot) -> f64| groups.iter().map(|it| value(it)).sum();
    let time = |time: fn(&GroupSnapshot) -> Duration| groups.iter().map(|it| time(it)).sum();

    series.count(
        "polls",
        "Polls of the group's tasks.",
        total(|it| it.polls.count),
    );
    series.time_so_far(
        "poll",
        "Time in polls of the group's tasks.",
        time(|it| it.polls.time),
    );
    series.time_so_far(
        "held",
        "Time that its limit has held back work.",
        time(|it| it.held_time),
    );
    series.count(
        "preemptions",
        "Times that a poll gave way.",
        total(|it| it.preemptions),
    );
    series.gauge(
        "tasks",
        "Tasks that have not ended.",
        sum(|it| it.tasks as f64),
    );
    series.gauge(
        "share_ratio",
        "Its part of the workers' time in the window.",
        sum(|it| it.share),
    );
    let set_point = sum(|it| it.set_point.unwrap_or(0.0));
    series.gauge(
        "set_point_ratio",
        "The share that the scheduler aims for.",
        set_point,
    );
    for (outcome, jobs) in [
        ("met", total(|it| it.deadlines.met)),
        ("missed", total(|it| it.deadlines.missed)),
        ("skipped", total(|it| it.deadlines.skipped)),
    ] {
        (series.with("outcome", outcome)).count("deadlines", "Jobs of periodic tasks.", jobs);
    }
    for (quantile, suffix, read) in QUANTILES {
        if let Some(delay) = groups.iter().filter_map(|it| it.wake_delay.map(read)).max() {
            let help = "A percentile of the delay from a wake to its poll, since the start.";
            (series.with("quantile", quantile)).seconds("wake_delay", help, delay);
            // Prometheus reserves that label for summaries, which cannot be set from outside.
            series.seconds(&format!("wake_delay_{suffix}"), help, delay);
        }
    }
}

fn record_location(sum: &LocationSnapshot, series: &Series) {
    series.count("tasks", "Tasks that were spawned there.", sum.tasks);
    series.count("polls", "Polls of those tasks.", sum.polls.count);
    series.time_so_far("poll", "Time in polls of those tasks.", sum.polls.time);
    series.seconds(
        "longest_poll",
        "The longest poll of those tasks.",
        sum.polls.longest,
    );
}

/// Spells out control characters, which exporters pass on, and backslashes, which Prometheus's
/// exporter can take for an escape. Quotes are the exporter's to escape.
fn text(value: &str) -> String {
    let mut text = String::with_capacity(value.len());
    for character in value.chars() {
        if character.is_control() || character == '\\' {
            text.extend(character.escape_default());
        } else {
            text.push(character);
        }
    }
    text
}
