//! The paper's complexity claim: what a round costs, against the number of tasks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::{Args, value_parser};
use parking_lot::Mutex;

use crate::Result;
use crate::report::figure::{Figure, Line, Plot, Role, Scale};
use crate::report::{Cell, Record, Report, Section};
use crate::run::{Clock, Cpu, Policy, on_flyball};
use crate::workload::Yielding;

/// Every task yields at once, so quanta and `round` do not come into play.
const POLICIES: [(&str, Policy); 4] = [
    ("rr", Policy::RoundRobin { quantum: 1 }),
    ("srr", Policy::Selfish { quantum: 1 }),
    ("paper", Policy::Paper { round: 1 }),
    ("flyball", Policy::Default),
];

/// The work in a slot. It is short, so that the overhead is easy to see.
const SLOT: Duration = Duration::from_micros(2);

/// Rounds that are not timed, while tasks start and caches fill.
const WARM_UP_ROUNDS: u32 = 3;

/// A sample is whole rounds, and at least this many slots.
const SLOTS_A_SAMPLE: u32 = 20_000;

/// Beyond this, a run takes minutes.
const MAX_TASKS: i64 = 100_000;

#[derive(Args)]
pub struct Options {
    /// The numbers of tasks, N
    #[arg(long, value_delimiter = ',', default_value = "10,100,1000,10000", value_parser = value_parser!(u32).range(1..=MAX_TASKS))]
    tasks: Vec<u32>,
    /// The clocks to run on
    #[arg(long, value_delimiter = ',', default_value = "virtual,real")]
    clock: Vec<Clock>,
    /// How many samples each median is taken from
    #[arg(long, default_value_t = 7, value_parser = value_parser!(u32).range(1..))]
    samples: u32,
}

pub fn run(options: &Options) -> Result<Report> {
    let (mut results, mut overview, mut sections) = (Vec::new(), Vec::new(), Vec::new());
    for &clock in &options.clock {
        clock.announce();
        let labels = Record::default().with("clock", clock.name());
        let mut lines: Vec<_> = (POLICIES.iter().enumerate())
            .map(|(colour, (name, _))| Line {
                label: (*name).to_owned(),
                role: Role::Measured,
                colour,
                points: Vec::new(),
            })
            .collect();
        for &tasks in &options.tasks {
            eprintln!("{tasks} tasks on the {} clock", clock.name());
            let labels = labels.clone().with("tasks", tasks);
            let mut row = labels.clone();
            let costs = median_costs(clock, tasks, options.samples)?;
            for (line, cost) in lines.iter_mut().zip(costs) {
                let micros = cost.as_secs_f64() * 1e6;
                let (a_task, ratio) = (
                    micros * 1e3 / f64::from(tasks),
                    cost.div_duration_f64(costs[0]),
                );
                line.points.push((tasks.into(), micros));
                row = row.with(&line.label, format!("{micros:.2} ({ratio:.2})"));
                results.push(
                    (labels.clone().with("policy", line.label.as_str()))
                        .with("us a round", Cell::Number(micros, 2))
                        .with("ns a task", Cell::Number(a_task, 1))
                        .with("ratio to rr", Cell::Number(ratio, 2)),
                );
            }
            overview.push(row);
        }
        let plot = Plot {
            title: "Cost of a round".to_owned(),
            x_label: "tasks",
            y_label: "µs",
            scale: Scale::Logarithmic,
            lines,
        };
        let title = format!("On the {} clock", clock.name());
        sections.push(Section {
            title,
            facts: labels,
            rows: Vec::new(),
            figures: vec![Figure::Plot(plot)],
        });
    }
    Ok(Report {
        title: "The cost of a round".to_owned(),
        facts: Record::default().with("samples", options.samples),
        notes: vec![
            "Each cell is the real µs spent outside the tasks' work in N slots, and (its ratio to rr).".to_owned(),
            "That includes the executor's poll and this measurement's own clock read.".to_owned(),
        ],
        results,
        overview: Some(overview),
        sections,
    })
}

/// The policies take turns, so that a noisy spell falls on all alike.
fn median_costs(clock: Clock, tasks: u32, samples: u32) -> Result<[Duration; POLICIES.len()]> {
    let mut costs = POLICIES.map(|_| Vec::new());
    for _ in 0..samples {
        for (costs, (_, policy)) in costs.iter_mut().zip(POLICIES) {
            costs.push(cost_of_a_round(policy, clock, tasks)?);
        }
    }
    Ok(costs.map(|mut costs| {
        costs.sort_unstable();
        costs[costs.len() / 2]
    }))
}

/// Sums the gaps between slots.
struct Stopwatch {
    cpu: Box<dyn Cpu>,
    slots: u32,
    timed: std::ops::Range<u32>,
    last_end: Instant,
    between: Duration,
}

impl Stopwatch {
    /// Does one slot's work, unless the sample is complete.
    fn slot(&mut self) -> bool {
        if self.slots == self.timed.end {
            return false;
        }
        if self.timed.contains(&self.slots) {
            self.between += self.last_end.elapsed();
        }
        self.slots += 1;
        self.cpu.burn(SLOT);
        self.last_end = Instant::now();
        true
    }
}

fn cost_of_a_round(policy: Policy, clock: Clock, tasks: u32) -> Result<Duration> {
    let rounds = SLOTS_A_SAMPLE.div_ceil(tasks);
    let stopwatch = Arc::new(Mutex::new(Stopwatch {
        cpu: on_flyball::cpu(clock),
        slots: 0,
        timed: WARM_UP_ROUNDS * tasks..(WARM_UP_ROUNDS + rounds) * tasks,
        last_end: Instant::now(),
        between: Duration::ZERO,
    }));
    // The regulators then see a round of N slots, as the paper's count assumes.
    let runtime = policy
        .configure(
            &mut on_flyball::builder(clock, Yielding::AtCheckpoints),
            tasks.into(),
        )
        .round(SLOT * tasks)
        .build()?;
    runtime.block_on(async {
        let mut set = flyball::JoinSet::new();
        for _ in 0..tasks {
            let stopwatch = stopwatch.clone();
            set.spawn(async move {
                while stopwatch.lock().slot() {
                    flyball::yield_now().await;
                }
            });
        }
        set.join_all().await;
    });
    Ok(stopwatch.lock().between / rounds)
}
