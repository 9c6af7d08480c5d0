//! What `top` shows: a program's latest reading, with rates since the one before.

use std::collections::HashMap;

use super::grid::{Grid, largest_first, or_dash, percent, time};
use super::reading::{Group, Nanos, Reading, Runtime};
use super::routes;
use super::stacks::{self, Sample};

const NANOS_PER_SECOND: f64 = 1e9;

pub struct Dashboard {
    now: Reading,
    /// Without it, rates are over the program's whole life.
    before: Option<Reading>,
    /// The stacks between the two.
    pub samples: Vec<Sample>,
}

impl Dashboard {
    pub fn new(now: Reading) -> Self {
        Self {
            now,
            before: None,
            samples: Vec::new(),
        }
    }

    /// A program with very many tasks gives the same reading again, which changes nothing.
    /// Returns whether it was new.
    pub fn update(&mut self, reading: Reading) -> bool {
        let is_new = reading.uptime > self.now.uptime;
        if is_new {
            self.before = Some(std::mem::replace(&mut self.now, reading));
        }
        is_new
    }

    pub fn title(&self) -> String {
        let (title, uptime) = (self.now.title(), time(self.now.uptime));
        format!("{title}, up {uptime}. 100% is one core.")
    }

    /// The tables that have rows, in `height` lines with a blank one before each. A short table
    /// leaves its part of them to the others.
    pub fn tables(&self, width: usize, height: usize) -> Vec<Vec<String>> {
        let mut grids = vec![
            self.workers(),
            self.quotas(),
            self.groups(),
            self.admissions(),
            self.routes(),
            self.sources(),
            stacks::functions(&self.samples),
            Grid::of_asides(&self.now),
            self.ungoverned(),
            Grid::of_stalls(&self.now),
            Grid::of_rules(&self.now),
        ];
        grids.retain(|grid| grid.height() > 0);
        let mut order: Vec<_> = (0..grids.len()).collect();
        order.sort_by_key(|&index| grids[index].height());
        let mut tables = vec![Vec::new(); grids.len()];
        let mut left = height.saturating_sub(grids.len());
        for (placed, index) in order.into_iter().enumerate() {
            tables[index] = grids[index].lines(width, left / (grids.len() - placed));
            left -= tables[index].len();
        }
        tables
    }

    fn workers(&self) -> Grid {
        let mut rows = Vec::new();
        for runtime in &self.now.runtimes {
            for (index, worker) in runtime.workers.iter().enumerate() {
                let before = self.earlier(runtime).and_then(|it| it.workers.get(index));
                let busy = worker.busy.saturating_sub(before.map_or(0, |it| it.busy));
                rows.push([
                    percent(self.rate(busy).min(1.0)),
                    or_dash(worker.round.map(time)),
                    time(worker.round_set_point),
                    worker.stalls.to_string(),
                    self.qualified(runtime, index),
                ]);
            }
        }
        Grid::new(["busy", "round", "set point", "stalls", "worker"], rows)
    }

    fn quotas(&self) -> Grid {
        let row = |runtime: &Runtime| {
            let quota = runtime.quota?;
            let before = self.earlier(runtime).and_then(|it| it.quota);
            let before = before.unwrap_or_default();
            let periods = quota.periods.saturating_sub(before.periods);
            let throttled = quota.throttled.saturating_sub(before.throttled);
            Some([
                percent(quota.cores),
                percent(self.rate(quota.used.saturating_sub(before.used))),
                self.each_second(quota.pauses.saturating_sub(before.pauses)),
                self.qualified(runtime, format!("{throttled} of {periods}")),
            ])
        };
        let rows = Vec::from_iter(self.now.runtimes.iter().filter_map(row));
        Grid::new(["quota", "used", "pauses/s", "periods throttled"], rows)
    }

    /// Each group is followed by its children, and includes them in its figures.
    fn groups(&self) -> Grid {
        let mut rows = Vec::new();
        for runtime in &self.now.runtimes {
            let before = self.earlier(runtime).into_iter().flat_map(|it| &it.groups);
            let before: HashMap<_, _> = before.map(|it| (it.id, it)).collect();
            let rise = |group: &Group, count: fn(&Group) -> Nanos| {
                count(group).saturating_sub(before.get(&group.id).map_or(0, |it| count(it)))
            };
            let used = |group: &Group| rise(group, |it| it.subtree.unwrap_or(it.own).polls.time);
            for (depth, group) in as_tree(&runtime.groups, used) {
                let sum = group.subtree.unwrap_or(group.own);
                let limited = (group.limit.and(group.limited))
                    .map(|_| self.rate(rise(group, |it| it.limited.unwrap_or(0))));
                rows.push([
                    percent(self.rate(used(group))),
                    or_dash(sum.set_point.map(percent)),
                    group.weight.to_string(),
                    or_dash(limited.map(percent)),
                    or_dash(group.limit.map(percent)),
                    or_dash((group.limit.is_some() || group.held > 0).then(|| time(group.held))),
                    sum.tasks.to_string(),
                    or_dash(group.wake_p99.map(time)),
                    group.missed.to_string(),
                    "  ".repeat(depth) + &self.qualified(runtime, &group.name),
                ]);
            }
        }
        let headings = [
            "share",
            "set point",
            "weight",
            "used",
            "limit",
            "held",
            "tasks",
            "wake p99",
            "missed",
            "group",
        ];
        Grid::new(headings, rows)
    }

    /// The groups that call `admit`.
    fn admissions(&self) -> Grid {
        let mut rows = Vec::new();
        for runtime in &self.now.runtimes {
            let earlier = self.earlier(runtime).into_iter().flat_map(|it| &it.groups);
            let earlier: HashMap<_, _> = earlier.map(|it| (it.id, it.admission)).collect();
            for group in &runtime.groups {
                let Some(now) = group.admission else { continue };
                let before = earlier.get(&group.id).copied().flatten();
                let before = before.unwrap_or_default();
                let refused = now.refused.saturating_sub(before.refused);
                let waited = now.waited.saturating_sub(before.waited);
                let wait = waited.checked_div(now.wakes.saturating_sub(before.wakes));
                let row = [
                    self.each_second(now.admitted.saturating_sub(before.admitted)),
                    self.each_second(refused),
                    or_dash(wait.map(time)),
                    time(now.target_wait),
                    self.qualified(runtime, &group.name),
                ];
                rows.push((refused, row));
            }
        }
        let headings = ["admitted/s", "refused/s", "mean wait", "target", "group"];
        Grid::new(headings, largest_first(rows))
    }

    fn routes(&self) -> Grid {
        let (earlier, start) =
            (self.before.as_ref()).map_or((&[][..], 0), |it| (&it.routes, it.uptime));
        routes::grid(
            &routes::since(&self.now.routes, earlier),
            self.now.uptime - start,
        )
    }

    fn sources(&self) -> Grid {
        let before = self.before.iter().flat_map(Reading::sources);
        let before: HashMap<_, _> = before
            .map(|it| ((it.location, it.future), it.sum.polls))
            .collect();
        let rows = self.now.sources().into_iter().map(|source| {
            let (sum, key) = (source.sum, (source.location, source.future));
            let before = before.get(&key).copied().unwrap_or_default();
            let used = sum.polls.time.saturating_sub(before.time);
            let polls = sum.polls.count.saturating_sub(before.count);
            let row = [
                percent(self.rate(used)),
                or_dash(sum.set_point.map(percent)),
                sum.live.to_string(),
                self.each_second(polls),
                time(sum.polls.time),
                time(sum.polls.longest),
                source.label(),
            ];
            (used, row)
        });
        let headings = [
            "share",
            "set point",
            "tasks",
            "polls/s",
            "total",
            "longest",
            "future, spawned at",
        ];
        Grid::new(headings, largest_first(rows.collect()))
    }

    fn ungoverned(&self) -> Grid {
        let now = self.now.ungoverned.clone();
        match &self.before {
            Some(before) => (now.since(&before.ungoverned)).grid(self.now.uptime - before.uptime),
            None => now.grid(self.now.uptime),
        }
    }

    fn earlier(&self, runtime: &Runtime) -> Option<&Runtime> {
        self.before
            .as_ref()?
            .runtimes
            .iter()
            .find(|it| it.id == runtime.id)
    }

    /// For each nanosecond between the two readings.
    fn rate(&self, increase: u64) -> f64 {
        let window = self.now.uptime - self.before.as_ref().map_or(0, |it| it.uptime);
        increase as f64 / window.max(1) as f64
    }

    fn each_second(&self, increase: u64) -> String {
        format!("{:.0}", self.rate(increase) * NANOS_PER_SECOND)
    }

    fn qualified(&self, runtime: &Runtime, name: impl std::fmt::Display) -> String {
        match self.now.runtimes.len() {
            1 => name.to_string(),
            _ => format!("{}/{name}", runtime.name),
        }
    }
}

/// Each group with its depth, after its parent, and among its siblings the busiest first.
fn as_tree(groups: &[Group], used: impl Fn(&Group) -> Nanos) -> Vec<(usize, &Group)> {
    let mut children: HashMap<_, Vec<_>> = HashMap::new();
    for group in groups {
        let siblings = children.entry(group.parent).or_default();
        siblings.push((used(group), group));
    }
    let mut below = |parent, depth| {
        let children = largest_first(children.remove(&parent).unwrap_or_default());
        Vec::from_iter(children.map(|group| (depth, group)))
            .into_iter()
            .rev()
    };
    let (mut tree, mut stack) = (Vec::new(), Vec::from_iter(below(None, 0)));
    while let Some((depth, group)) = stack.pop() {
        tree.push((depth, group));
        stack.extend(below(Some(group.id), depth + 1));
    }
    tree
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const SECOND: u64 = 1_000_000_000;

    /// Of 50 locations and 50 groups, the last has had `used`, and the others a second each.
    fn reading(uptime: u64, used: u64) -> Reading {
        let polls = |index| json!({"count": 1, "time": if index == 49 { used } else { SECOND }, "longest": 5});
        let group = |id| {
            json!({"id": id, "name": format!("g{id}"), "weight": 1, "limit": 0.5, "tasks": 1,
                "polls": polls(id), "set_point": 0.3, "held": 123_000_000, "wake_p99": 456_000, "missed": 0})
        };
        let location = |line| {
            json!({"location": format!("{}main.rs:{line}:1", "deep/".repeat(30)), "tasks": 1,
                "live": 1, "polls": polls(line)})
        };
        let worker = json!({"busy": used, "round_set_point": 1000, "stalls": 0});
        let runtime = json!({"id": 1, "name": "1", "workers": [worker], "groups": Vec::from_iter((0..50).map(group))});
        let reading = json!({"pid": 7, "program": "app", "uptime": uptime, "runtimes": [runtime],
            "locations": Vec::from_iter((0..50).map(location)), "stalls": []});
        serde_json::from_value(reading).unwrap()
    }

    #[test]
    fn children_follow_their_parent_and_a_limit_is_beside_what_it_counts() {
        let polls = |tenths: u64| json!({"count": 1, "time": tenths * SECOND / 10, "longest": 5});
        let group = |id: u64, name: &str, parent: Option<u64>, tenths| {
            json!({"id": id, "name": name, "parent": parent, "weight": 1, "tasks": 1,
                "polls": polls(tenths), "held": 0, "missed": 0})
        };
        let mut tenant = group(1, "tenant", None, 0);
        tenant["subtree"] = json!({"tasks": 3, "polls": polls(9)});
        (tenant["limit"], tenant["limited"]) = (json!(0.5), json!(SECOND * 49 / 100));
        let children = [group(2, "quiet", Some(1), 2), group(3, "busy", Some(1), 7)];
        let groups = [&[group(0, "default", None, 8), tenant][..], &children].concat();
        let runtime = json!({"id": 1, "name": "1", "workers": [], "groups": groups});
        let reading = json!({"pid": 7, "program": "app", "uptime": SECOND, "runtimes": [runtime],
            "locations": [], "stalls": []});
        let dashboard = Dashboard::new(serde_json::from_value(reading).unwrap());
        assert_eq!(
            dashboard.groups().lines(80, 9),
            [
                "share set point weight  used limit held tasks wake p99 missed group",
                "90.0%         -      1 49.0% 50.0% 0 ns     3        -      0 tenant",
                "70.0%         -      1     -     -    -     1        -      0   busy",
                "20.0%         -      1     -     -    -     1        -      0   quiet",
                "80.0%         -      1     -     -    -     1        -      0 default",
            ]
        );
    }

    #[test]
    fn shares_are_since_the_last_reading_and_the_busiest_fit_a_small_terminal() {
        let mut dashboard = Dashboard::new(reading(100 * SECOND, 0));
        dashboard.update(reading(102 * SECOND, SECOND / 2));
        dashboard.update(reading(102 * SECOND, SECOND / 2));
        let tables = dashboard.tables(80, 22);
        assert_eq!(
            tables.iter().map(|lines| lines.len() + 1).sum::<usize>(),
            22
        );
        assert!(
            tables
                .concat()
                .iter()
                .all(|line| line.chars().count() <= 80)
        );
        assert!(tables.iter().all(|lines| lines[1].starts_with("25.0%")));
        assert!(tables[1][1].contains("30.0%") && tables[1][1].ends_with("g49"));
        assert!(tables[2][1].ends_with("main.rs:49:1"));
        assert!(dashboard.tables(0, 0).concat().is_empty());
    }

    #[test]
    fn admissions_are_since_the_last_reading() {
        let reading = |seconds: u64, refused: u64| {
            let mut reading = reading(seconds * SECOND, 0);
            let admission = json!({"admitted": 500 * seconds, "refused": refused,
                "wakes": refused, "waited": refused * 8_000_000, "target_wait": 10_000_000});
            reading.runtimes[0].groups[3].admission = serde_json::from_value(admission).unwrap();
            reading
        };
        let mut dashboard = Dashboard::new(reading(10, 0));
        dashboard.update(reading(12, 3000));
        let lines = dashboard.admissions().lines(80, 9);
        let cells = Vec::from_iter(lines[1..].iter().flat_map(|it| it.split_whitespace()));
        assert_eq!(cells, ["500", "1500", "8.00", "ms", "10.0", "ms", "g3"]);
    }
}
