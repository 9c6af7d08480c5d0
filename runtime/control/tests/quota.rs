//! The pacer against a simulated kernel, which freezes the process once a period's quota is used.

use flyball_control::Nanos;
use flyball_control::quota::{Pacer, Quota};

const MS: Nanos = 1_000_000;
const PERIOD: Nanos = 100 * MS;
const STEP: Nanos = MS / 10;

struct Process {
    pacer: Pacer,
    /// The quota that the kernel enforces, which may be less than the one that the pacer is told.
    cores: f64,
    /// What the threads use that poll nothing long.
    other_cores: f64,
    poll: Nanos,
    /// For each thread of long polls: what is left of its poll, and the end of its pause.
    threads: Vec<(Nanos, Nanos)>,
    cpu: Nanos,
    now: Nanos,
}

#[derive(Debug)]
struct Outcome {
    throttled: u64,
    /// What long polls had, over the quota.
    long_share: f64,
}

impl Process {
    fn new(cores: f64, threads: usize) -> Self {
        let period = PERIOD;
        Self {
            pacer: Pacer::new(Quota { cores, period }),
            cores,
            other_cores: 0.03,
            poll: 5 * MS,
            threads: vec![(0, 0); threads],
            cpu: 0,
            now: 37 * MS,
        }
    }

    fn run(&mut self, periods: u64) -> Outcome {
        let (mut throttled, mut long) = (0, 0);
        for _ in 0..periods {
            let (frozen_at, end) = (self.cpu + self.quota(), self.now + PERIOD);
            while self.now < end && self.cpu < frozen_at {
                long += self.step();
            }
            let is_throttled = u64::from(std::mem::replace(&mut self.now, end) < end);
            self.pacer.note_periods(1, is_throttled);
            throttled += is_throttled;
        }
        let long_share = long as f64 / (periods * self.quota()) as f64;
        Outcome {
            throttled,
            long_share,
        }
    }

    fn quota(&self) -> Nanos {
        (self.cores * PERIOD as f64) as Nanos
    }

    /// Returns the time that long polls have had.
    fn step(&mut self) -> Nanos {
        let mut long = 0;
        for (left, pause) in &mut self.threads {
            if *left == 0 && self.now >= *pause {
                self.pacer.note_use(self.cpu, self.now);
                match self.pacer.try_start(self.poll, self.now) {
                    Ok(()) => *left = self.poll,
                    Err(until) => *pause = until,
                }
            }
            long += STEP.min(*left);
            *left = left.saturating_sub(STEP);
        }
        self.cpu += long + (self.other_cores * STEP as f64) as Nanos;
        self.now += STEP;
        long
    }
}

#[test]
fn long_polls_get_most_of_the_quota_and_few_periods_are_throttled() {
    // Four polls of 5 ms at once are a coarse step in a quota of 50 ms.
    for (cores, threads, least) in [(0.5, 1, 0.86), (0.5, 4, 0.8), (1.5, 2, 0.9), (3.0, 8, 0.9)] {
        for poll in [MS / 2, 5 * MS] {
            let mut process = Process::new(cores, threads);
            process.poll = poll;
            let outcome = process.run(200);
            assert!(
                outcome.throttled <= 6,
                "{cores} {threads} {poll} {outcome:?}"
            );
            assert!(
                outcome.long_share > least,
                "{cores} {threads} {poll} {outcome:?}"
            );
        }
    }
}

#[test]
fn a_step_in_what_other_threads_use_costs_one_period_at_most() {
    let mut process = Process::new(0.5, 1);
    process.run(20);
    process.other_cores = 0.25;
    assert!(process.run(2).throttled <= 1);
    let outcome = process.run(50);
    assert!(
        outcome.throttled <= 1 && outcome.long_share > 0.38,
        "{outcome:?}"
    );
}

#[test]
fn the_aim_settles_under_a_margin_that_only_the_throttling_shows() {
    let mut process = Process::new(0.5, 1);
    process.run(20);
    process.cores = 0.43;
    assert!((3..=8).contains(&process.run(10).throttled));
    let outcome = process.run(500);
    assert!((5..=15).contains(&outcome.throttled), "{outcome:?}");
    assert!((0.83..0.88).contains(&process.pacer.aim()));
    process.cores = 0.5;
    process.run(400);
    assert!(process.pacer.aim() > 0.96);
}

#[test]
fn a_changed_quota_is_followed_at_once() {
    let mut process = Process::new(0.8, 1);
    for cores in [0.8, 0.3, 0.6] {
        let period = PERIOD;
        process.pacer.set_quota(Quota { cores, period });
        process.cores = cores;
        let outcome = process.run(30);
        assert!(
            outcome.throttled <= 1 && outcome.long_share > 0.8,
            "{outcome:?}"
        );
    }
}

#[test]
fn a_burst_that_fits_into_the_quota_is_not_slowed() {
    let mut pacer = Process::new(0.5, 1).pacer;
    let mut start = |time| {
        pacer.note_use(time, 1000 * MS + time);
        pacer.try_start(5 * MS, 1000 * MS + time)
    };
    assert!((0..9).all(|poll| start(poll * 5 * MS).is_ok()));
    assert_eq!(start(45 * MS), Err(1098 * MS));
}

#[test]
fn long_polls_keep_a_quarter_when_the_rest_would_use_everything() {
    let mut process = Process::new(0.5, 1);
    process.other_cores = 0.5;
    let outcome = process.run(100);
    assert!((0.2..0.3).contains(&outcome.long_share), "{outcome:?}");
}

#[test]
fn a_poll_that_is_longer_than_the_quota_is_never_held_back() {
    let mut process = Process::new(0.5, 1);
    (process.poll, process.other_cores) = (80 * MS, 0.0);
    assert_eq!(process.run(20).long_share, 1.0);
    assert_eq!(process.pacer.aim(), Process::new(0.5, 1).pacer.aim());
}

#[test]
fn a_very_long_poll_does_not_put_off_the_least_share() {
    let mut process = Process::new(0.5, 1);
    process.other_cores = 0.5;
    assert_eq!(process.pacer.try_start(10_000 * MS, process.now), Ok(()));
    assert!(process.run(20).long_share > 0.2);
}
