//! Long polls of local tasks, behind which Flyball cannot keep other work from waiting.

use serde::Deserialize;

use super::grid::time;
use super::reading::{Nanos, Polls, Reading, Text};

/// Polls that fill less of the time than one part in this many do not reach a p99.
const NEGLIGIBLE: Nanos = 100;

/// Those of the tasks that were spawned at one place.
#[derive(Clone, Deserialize)]
pub struct LongLocalPolls {
    pub location: Text,
    pub polls: Polls,
}

pub fn advice(reading: &Reading) -> Option<String> {
    let worst = (reading.long_local_polls.iter()).max_by_key(|it| it.polls.time)?;
    (worst.polls.time * NEGLIGIBLE >= reading.uptime).then(|| {
        format!(
            "The local tasks from {} had {} long polls, of {} on average.\n\
             Flyball cannot stop or move such a poll, so everything else on its thread waits for it.\n\
             To end those waits, call `flyball::checkpoint().await` in that work, or move it to\n\
             `spawn_blocking`, which actix-web calls `web::block`. A limit makes them rarer.",
            worst.location.short_path(),
            worst.polls.count,
            time(worst.polls.time / worst.polls.count.max(1)),
        )
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn it_speaks_up_once_the_polls_fill_a_hundredth_of_the_time() {
        let after = |uptime: Nanos| {
            let polls = json!({"count": 2, "time": 10_000_000, "longest": 6_000_000});
            let reading = json!({"pid": 7, "program": "app", "uptime": uptime, "runtimes": [],
                "stalls": [], "locations": [],
                "long_local_polls": [{"location": "src/a.rs:1:2", "polls": polls}]});
            advice(&serde_json::from_value(reading).unwrap())
        };
        let text = after(1_000_000_000).unwrap();
        assert!(
            text.contains("src/a.rs:1:2 had 2 long polls, of 5.00 ms"),
            "{text}"
        );
        assert_eq!(after(1_000_000_001), None);
    }
}
