//! Snapshots as series of the `metrics` crate.

use std::collections::BTreeMap;
use std::time::Duration;

use flyball_control::nanos;
use metrics::{Label, counter, describe_counter, describe_gauge, gauge};

use crate::snapshot::{
    GroupSnapshot, LocationSnapshot, Percentiles, QuotaSnapshot, RouteSnapshot, Snapshot,
    WorkerSnapshot,
};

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
    /// Gives the [`metrics`] recorder a series for each worker, group name, route and spawn location.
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
        if let Some(quota) = &self.quota {
            let (kind, labels) = ("quota", vec![Label::new("runtime", text(&self.runtime))]);
            record_quota(quota, &Series { kind, labels });
        }
        let mut by_name: BTreeMap<_, Vec<&GroupSnapshot>> = BTreeMap::new();
        for group in &self.groups {
            let key = (&group.name, self.ancestry(group));
            by_name.entry(key).or_default().push(group);
        }
        for ((name, ancestry), groups) in by_name {
            let mut series = series("group", name);
            (series.labels).extend(ancestry.map(|path| Label::new("parent", text(&path))));
            record_groups(&groups, &series);
            record_limits(&groups, &series);
            record_subtrees(&groups, &series);
        }
        for route in &self.routes {
            record_route(route, &series("route", &route.name));
        }
        for sum in self.by_location() {
            record_location(&sum, &series("location", &sum.location.to_string()));
        }
    }

    /// The names of a group's ancestors, from the top down, if it has any.
    fn ancestry(&self, group: &GroupSnapshot) -> Option<String> {
        let index = (self.groups).binary_search_by_key(&group.parent?, |it| it.id);
        let parent = &self.groups[index.ok()?];
        let above = self.ancestry(parent).map(|path| path + "/");
        Some(above.unwrap_or_default() + &parent.name)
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

fn record_quota(quota: &QuotaSnapshot, series: &Series) {
    series.gauge("cores", "The process's CPU quota.", quota.cores);
    series.gauge("aim_cores", "What pacing holds the process to.", quota.aim);
    series.time_so_far("used", "The CPU time of the whole process.", quota.used);
    series.count("periods", "Periods of the quota.", quota.periods);
    let throttled = "Periods in which the kernel froze the process.";
    series.count("throttled_periods", throttled, quota.throttled_periods);
    let pauses = "Times that a long poll waited for the quota.";
    series.count("pauses", pauses, quota.pauses);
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
    series.count(
        "wakes",
        "Polls that followed a wake or a spawn.",
        total(|it| it.wake_delay.map_or(0, |delay| delay.count)),
    );
    series.time_so_far(
        "wait",
        "Time that its tasks have waited for those polls.",
        time(|it| it.waited),
    );
    for (outcome, requests) in [
        ("admitted", total(|it| it.admitted)),
        ("refused", total(|it| it.refused)),
    ] {
        (series.with("outcome", outcome)).count("requests", "Calls of `admit`.", requests);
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

fn record_limits(groups: &[&GroupSnapshot], series: &Series) {
    let limit = groups.iter().filter_map(|it| it.limit).reduce(|a, b| a + b);
    let time: Duration = groups.iter().map(|it| it.limited_time).sum();
    if limit.is_some() || !time.is_zero() {
        series.gauge("limit_cores", "Its limit.", limit.unwrap_or(f64::INFINITY));
        series.time_so_far("limited", "Time that has counted against its limit.", time);
    }
}

fn record_subtrees(groups: &[&GroupSnapshot], series: &Series) {
    if groups.iter().all(|group| group.subtree.is_none()) {
        return;
    }
    let subtrees = || groups.iter().map(|group| group.with_descendants());
    series.count(
        "subtree_polls",
        "Polls in the group and its descendants.",
        subtrees().map(|it| it.polls.count).sum(),
    );
    series.time_so_far(
        "subtree_poll",
        "Time in polls in the group and its descendants.",
        subtrees().map(|it| it.polls.time).sum(),
    );
    series.gauge(
        "subtree_tasks",
        "Tasks that have not ended, in the group and its descendants.",
        subtrees().map(|it| it.tasks as f64).sum(),
    );
    series.gauge(
        "subtree_share_ratio",
        "The share of the group and its descendants in the window.",
        subtrees().map(|it| it.share).sum(),
    );
    series.gauge(
        "subtree_set_point_ratio",
        "The share that the scheduler aims to give the group and its descendants.",
        subtrees().map(|it| it.set_point.unwrap_or(0.0)).sum(),
    );
}

fn record_route(route: &RouteSnapshot, series: &Series) {
    series.count("requests", "Requests for the route.", route.requests);
    series.time_so_far("poll", "Time in polls of those requests.", route.polls.time);
    let help = "The longest poll of those requests.";
    series.seconds("longest_poll", help, route.polls.longest);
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
