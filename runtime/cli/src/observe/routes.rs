//! Poll time by route, and a rule for the busiest route.

use serde::Deserialize;
use toml_edit::Value;

use super::advice::{LIMIT_STEP, free_name, opening};
use super::grid::{Grid, largest_first, percent, time};
use super::reading::{Nanos, Polls, Reading, Text};

const NANOS_PER_SECOND: f64 = 1e9;

/// A route is the thing to cap if it has had this part of all poll time.
const DOMINANT: f64 = 0.5;

/// A route whose requests take less than this is light work, however many there are.
const HEAVY_REQUEST: Nanos = 300_000;

/// The name of the requests of the routes that had no room. No rule can match it.
const OTHER: &str = "(other)";

#[derive(Clone, Deserialize)]
pub struct Route {
    pub name: Text,
    pub requests: u64,
    pub polls: Polls,
    /// The runtimes that have served it, each of which applies a limit separately.
    pub runtimes: u32,
}

impl Route {
    fn time_a_request(&self) -> Nanos {
        self.polls.time / self.requests.max(1)
    }
}

/// What came after `earlier`. The longest poll stays that of the program's whole life.
pub fn since(routes: &[Route], earlier: &[Route]) -> Vec<Route> {
    let mut routes = routes.to_vec();
    for now in &mut routes {
        if let Some(then) = earlier.iter().find(|it| it.name == now.name) {
            now.requests = now.requests.saturating_sub(then.requests);
            now.polls.subtract(then.polls);
        }
    }
    routes.retain(|route| route.requests > 0 || route.polls.count > 0);
    routes
}

/// For the requests of a time of length `window`.
pub fn grid(routes: &[Route], window: Nanos) -> Grid {
    let rate = |amount: u64| amount as f64 / window.max(1) as f64;
    let rows = routes.iter().map(|route| {
        let row = [
            percent(rate(route.polls.time)),
            format!("{:.0}", rate(route.requests) * NANOS_PER_SECOND),
            time(route.time_a_request()),
            time(route.polls.longest),
            route.name.to_string(),
        ];
        (route.polls.time, row)
    });
    let headings = ["of a core", "requests/s", "each", "longest poll", "route"];
    Grid::new(headings, largest_first(rows.collect()))
}

/// There is none unless one route of heavy requests has had most of the time.
pub fn rule_for_worst(reading: &Reading) -> Option<String> {
    let worst = reading.routes.iter().max_by_key(|route| route.polls.time)?;
    let (name, used) = (worst.name.as_str(), worst.polls.time as f64);
    let total: Nanos = reading.locations.iter().map(|it| it.sum.polls.time).sum();
    if used < DOMINANT * total as f64 || worst.time_a_request() < HEAVY_REQUEST || name == OTHER {
        return None;
    }
    let mut patterns = reading.patterns.iter();
    if let Some(known) = patterns.find(|it| it.key == "route" && it.pattern == worst.name) {
        let group = &known.group;
        return Some(format!(
            "The busiest route has a rule. To slow it, lower the limit of group \"{group}\"."
        ));
    }
    let cores = used / reading.uptime.max(1) as f64 / f64::from(worst.runtimes.max(1));
    let unit = match worst.runtimes {
        0 | 1 => "cores".to_owned(),
        runtimes => format!("cores in each of {runtimes} runtimes"),
    };
    let fixed_part = name.split('{').next().unwrap_or_default();
    Some(format!(
        "To cap the busiest route, {}\n\n[[group]]\nname = {}\n\
         limit = {:.2}  # {unit}; it used {cores:.2}\nroute = [{}]",
        opening(reading),
        Value::from(free_name(fixed_part, reading)),
        (cores / 2.0).max(LIMIT_STEP),
        Value::from(name),
    ))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const SECOND: u64 = 1_000_000_000;

    /// In one second, in which tasks have had 1.6 s.
    fn reading(name: &str, requests: u64, time: u64) -> Reading {
        let polls = |time| json!({"count": requests, "time": time, "longest": 1});
        let route =
            json!({"name": name, "requests": requests, "polls": polls(time), "runtimes": 2});
        let tasks = json!({"location": "a", "tasks": 1, "live": 1, "polls": polls(SECOND * 8 / 5)});
        let reading = json!({"pid": 7, "program": "app", "uptime": SECOND, "runtimes": [],
            "stalls": [], "locations": [tasks], "routes": [route]});
        serde_json::from_value(reading).unwrap()
    }

    #[test]
    fn only_a_route_that_is_heavy_and_has_most_of_the_time_gets_a_rule() {
        let advice = rule_for_worst(&reading("GET /reports/{id}", 100, SECOND)).unwrap();
        let expected = "name = \"reports\"\nlimit = 0.25  # cores in each of 2 runtimes; \
            it used 0.50\nroute = [\"GET /reports/{id}\"]";
        assert!(advice.ends_with(expected), "{advice}");
        assert_eq!(rule_for_worst(&reading("GET /", 100_000, SECOND)), None);
        assert_eq!(rule_for_worst(&reading("GET /", 100, SECOND / 2)), None);
    }

    #[test]
    fn a_row_covers_the_window_and_its_name_stays_text() {
        let [earlier, now] = [(100, SECOND), (150, SECOND * 5 / 4)]
            .map(|(requests, time)| reading("/a\u{1b}[2J", requests, time).routes);
        let lines = grid(&since(&now, &earlier), SECOND).lines(80, 2);
        let cells = Vec::from_iter(lines[1].split_whitespace());
        assert_eq!(
            cells,
            ["25.0%", "50", "5.00", "ms", "1", "ns", "/a\\u{1b}[2J"]
        );
    }
}
