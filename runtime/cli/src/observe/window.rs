//! What a program did between two readings.

use super::reading::{Polls, Reading, Sum};
use super::routes;

impl Reading {
    /// Leaves the counts and times that came after `earlier`. The longest poll stays that of the
    /// program's whole life, since it cannot be taken apart.
    pub fn since(mut self, earlier: &Self) -> Self {
        self.uptime = self.uptime.saturating_sub(earlier.uptime);
        self.ungoverned = self.ungoverned.since(&earlier.ungoverned);
        for now in &mut self.locations {
            let Some(then) = (earlier.locations.iter()).find(|it| it.location == now.location)
            else {
                continue;
            };
            now.sum.subtract(then.sum);
            // Types whose short names are the same are summed in the end, so any pairing will do.
            let mut unpaired = Vec::from_iter(&then.futures);
            for now in &mut now.futures {
                if let Some(index) = unpaired.iter().position(|it| it.future == now.future) {
                    now.sum.subtract(unpaired.remove(index).sum);
                }
            }
            for now in &mut now.names {
                if let Some(then) = then.names.iter().find(|it| it.name == now.name) {
                    now.polls.subtract(then.polls);
                    // Those that lived on from before are not known, but some task had the polls.
                    now.tasks = now.tasks.saturating_sub(then.tasks).max(1);
                }
            }
            now.futures.retain(|it| !it.sum.polls.is_empty());
            now.names.retain(|it| !it.polls.is_empty());
        }
        for then in &earlier.asides {
            let mut asides = self.asides.iter_mut();
            let now =
                asides.find(|it| (&it.function, &it.location) == (&then.function, &then.location));
            now.into_iter().for_each(|it| it.polls.subtract(then.polls));
        }
        for then in &earlier.stalls {
            let mut stalls = self.stalls.iter_mut();
            let now =
                stalls.find(|it| (&it.future, &it.location) == (&then.future, &then.location));
            now.into_iter()
                .for_each(|it| it.count = it.count.saturating_sub(then.count));
        }
        let mut unpaired = Vec::from_iter(earlier.long_polls.iter().flatten());
        for now in self.long_polls.iter_mut().flatten() {
            let key = (&now.location, &now.future);
            if let Some(index) = (unpaired.iter()).position(|it| (&it.location, &it.future) == key)
            {
                now.polls.subtract(unpaired.remove(index).polls);
            }
        }
        for now in &mut self.long_local_polls {
            let then = (earlier.long_local_polls.iter()).find(|it| it.location == now.location);
            then.inspect(|then| now.polls.subtract(then.polls));
        }
        self.routes = routes::since(&self.routes, &earlier.routes);
        self.locations.retain(|it| !it.sum.polls.is_empty());
        self.asides.retain(|it| !it.polls.is_empty());
        self.stalls.retain(|it| it.count > 0);
        self
    }
}

impl Sum {
    /// The tasks that are left are those that lived at some time in between.
    fn subtract(&mut self, earlier: Self) {
        let ended = earlier.tasks.saturating_sub(earlier.live);
        self.tasks = self.tasks.saturating_sub(ended);
        self.polls.subtract(earlier.polls);
    }
}

impl Polls {
    pub fn subtract(&mut self, earlier: Self) {
        self.count = self.count.saturating_sub(earlier.count);
        self.time = self.time.saturating_sub(earlier.time);
    }

    fn is_empty(self) -> bool {
        self.count == 0 && self.time == 0
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Each source is a name, its tasks, those that live, and its time, which is also its polls.
    fn reading(uptime: u64, sources: &[(&str, u64, u64, u64)], stalls: u64) -> Reading {
        let location = |&(name, tasks, live, time): &(&str, u64, u64, u64)| {
            let polls = json!({"count": time, "time": time, "longest": 1});
            let future = json!({"future": name, "tasks": tasks, "live": live, "polls": polls});
            json!({"location": name, "tasks": tasks, "live": live, "polls": polls, "futures": [future]})
        };
        let stalls = json!({"location": "a", "group": "g", "first_at": 1, "found_after": 1, "count": stalls});
        let reading = json!({"pid": 7, "program": "app", "uptime": uptime, "runtimes": [],
            "locations": Vec::from_iter(sources.iter().map(location)), "stalls": [stalls]});
        serde_json::from_value(reading).unwrap()
    }

    #[test]
    fn what_came_before_is_left_out() {
        let earlier = reading(100, &[("start", 1, 0, 90), ("serve", 10, 2, 5)], 3);
        let sources = [("start", 1, 0, 90), ("serve", 14, 1, 12), ("new", 1, 1, 2)];
        let window = reading(110, &sources, 4).since(&earlier);
        let sources = window.sources().into_iter();
        let rows = sources.map(|it| (it.location.as_str(), it.sum.tasks, it.sum.polls.time));
        assert_eq!(Vec::from_iter(rows), [("serve", 6, 7), ("new", 1, 2)]);
        assert_eq!((window.uptime, window.stalls[0].count), (10, 1));
        assert!(earlier.clone().since(&earlier).stalls.is_empty());
    }
}
