//! Snapshots as series of the `metrics` crate.

use std::collections::BTreeMap;
use std::time::Duration;

use flyball_control::nanos;
use metrics::{Label, counter, gauge};

use crate::snapshot::{GroupSnapshot, Percentiles, Snapshot};

type Quantile = (&'static str, fn(Percentiles) -> Duration);

const QUANTILES: [Quantile; 5] = [
    ("0.5", |delay| delay.p50),
    ("0.9", |delay| delay.p90),
    ("0.99", |delay| delay.p99),
    ("0.999", |delay| delay.p999),
    ("1", |delay| delay.max),
];

impl Snapshot {
    /// Gives the [`metrics`] recorder a series for each worker, group name and spawn location.
    ///
    /// Call it on a timer, or for each scrape. Every name starts with `flyball_`. Tasks have no
    /// series of their own, so the number of series stays bounded.
    pub fn record_metrics(&self) {
        let labels = |key, value: &str| {
            [("runtime", &*self.runtime), (key, value)]
                .map(|(key, value)| Label::new(key, text(value)))
        };
        for (index, worker) in self.workers.iter().enumerate() {
            let labels = labels("worker", &index.to_string());
            counter!("flyball_worker_busy_nanoseconds_total", labels.iter())
                .absolute(nanos(worker.busy_time));
            counter!("flyball_worker_stalls_total", labels.iter()).absolute(worker.stalls);
            counter!("flyball_worker_preemptions_total", labels.iter())
                .absolute(worker.preemptions);
            gauge!("flyball_worker_busy_ratio", labels.iter()).set(worker.busy);
            gauge!("flyball_worker_round_seconds", labels.iter())
                .set(worker.round.unwrap_or_default());
            gauge!("flyball_worker_round_set_point_seconds", labels.iter())
                .set(worker.round_set_point);
        }
        let mut by_name: BTreeMap<&str, Vec<&GroupSnapshot>> = BTreeMap::new();
        for group in &self.groups {
            by_name.entry(&group.name).or_default().push(group);
        }
        for (name, groups) in by_name {
            record_groups(&groups, &labels("group", name));
        }
        for sum in self.by_location() {
            let labels = labels("location", &sum.location.to_string());
            counter!("flyball_location_tasks_total", labels.iter()).absolute(sum.tasks);
            counter!("flyball_location_polls_total", labels.iter()).absolute(sum.polls.count);
            counter!("flyball_location_poll_nanoseconds_total", labels.iter())
                .absolute(nanos(sum.polls.time));
            gauge!("flyball_location_longest_poll_seconds", labels.iter()).set(sum.polls.longest);
        }
    }
}

/// Groups of one name share their series, with the sum of their counts and the worst delays.
fn record_groups(groups: &[&GroupSnapshot], labels: &[Label]) {
    let total = |count: fn(&GroupSnapshot) -> u64| groups.iter().map(|it| count(it)).sum();
    let sum = |value: fn(&GroupSnapshot) -> f64| groups.iter().map(|it| value(it)).sum::<f64>();
    let with = |key, value| [labels, &[Label::from_static_parts(key, value)]].concat();

    counter!("flyball_group_polls_total", labels.iter()).absolute(total(|it| it.polls.count));
    counter!("flyball_group_poll_nanoseconds_total", labels.iter())
        .absolute(total(|it| nanos(it.polls.time)));
    counter!("flyball_group_held_nanoseconds_total", labels.iter())
        .absolute(total(|it| nanos(it.held_time)));
    counter!("flyball_group_preemptions_total", labels.iter()).absolute(total(|it| it.preemptions));
    gauge!("flyball_group_tasks", labels.iter()).set(sum(|it| it.tasks as f64));
    gauge!("flyball_group_share_ratio", labels.iter()).set(sum(|it| it.share));
    gauge!("flyball_group_set_point_ratio", labels.iter())
        .set(sum(|it| it.set_point.unwrap_or(0.0)));
    for (outcome, jobs) in [
        ("met", total(|it| it.deadlines.met)),
        ("missed", total(|it| it.deadlines.missed)),
        ("skipped", total(|it| it.deadlines.skipped)),
    ] {
        counter!("flyball_group_deadlines_total", with("outcome", outcome)).absolute(jobs);
    }
    for (quantile, read) in QUANTILES {
        if let Some(delay) = groups.iter().filter_map(|it| it.wake_delay.map(read)).max() {
            gauge!(
                "flyball_group_wake_delay_seconds",
                with("quantile", quantile)
            )
            .set(delay);
        }
    }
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
