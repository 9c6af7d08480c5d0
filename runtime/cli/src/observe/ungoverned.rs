//! The CPU time of threads that serve no runtime, such as rayon's, which no rule can cap.

use serde::Deserialize;

use super::grid::{Grid, largest_first, percent, time};
use super::reading::{Nanos, Text};

/// Less than this part of a core is start-up or housekeeping, and is left out.
const NOTABLE: f64 = 0.02;

#[derive(Clone, Default, Deserialize)]
pub struct Ungoverned {
    /// It includes threads that have ended.
    cpu: Nanos,
    threads: Vec<Threads>,
}

/// The live threads whose names differ only in a number at the end.
#[derive(Clone, Deserialize)]
struct Threads {
    name: Text,
    count: u64,
    cpu: Nanos,
}

impl Ungoverned {
    pub fn since(mut self, earlier: &Self) -> Self {
        self.cpu = self.cpu.saturating_sub(earlier.cpu);
        for now in &mut self.threads {
            let then = earlier.threads.iter().find(|it| it.name == now.name);
            now.cpu = now.cpu.saturating_sub(then.map_or(0, |it| it.cpu));
        }
        self
    }

    /// For times that cover `window`.
    pub fn grid(&self, window: Nanos) -> Grid {
        let cores = |cpu: Nanos| cpu as f64 / window.max(1) as f64;
        let named =
            (self.threads.iter()).map(|it| (it.cpu, it.count.to_string(), it.name.as_str()));
        let rest = (self.cpu).saturating_sub(self.threads.iter().map(|it| it.cpu).sum());
        let rows = named.chain([(rest, "-".to_owned(), "(threads that have ended)")]);
        let rows = rows.filter(|&(cpu, ..)| cores(cpu) >= NOTABLE);
        let row = |(cpu, count, name): (_, _, &str)| {
            (
                cpu,
                [percent(cores(cpu)), time(cpu), count, name.to_owned()],
            )
        };
        Grid::new(
            [
                "of a core",
                "CPU time",
                "threads",
                "not governed by Flyball",
            ],
            largest_first(rows.map(row).collect()),
        )
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn busy_threads_are_listed_by_name_with_what_ended_ones_used() {
        let after = |cpu, pool, idle| {
            let threads = [("idle", 1, idle), ("rayon-*", 4, pool)];
            let threads = threads.map(|it| json!({"name": it.0, "count": it.1, "cpu": it.2}));
            serde_json::from_value::<Ungoverned>(json!({"cpu": cpu, "threads": threads})).unwrap()
        };
        let window = after(800, 500, 101).since(&after(400, 200, 100));
        assert_eq!(
            window.grid(200).lines(80, 9),
            [
                "of a core CPU time threads not governed by Flyball",
                "   150.0%   300 ns       4 rayon-*",
                "    49.5%    99 ns       - (threads that have ended)",
            ]
        );
    }
}
