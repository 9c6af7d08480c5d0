//! The paper's policies, each driven by itself.

use std::num::NonZeroU32;
use std::time::Duration;

use flyball_control::policies::{
    EarliestDeadline, FairShare, LeastLaxity, QuantumRoundRobin, SelfishRoundRobin,
    ShortestRemaining, Threshold,
};
use flyball_control::{Arrival, Bcc, Intervention, Job, Nanos, Process, Psc, Round, Standing};

#[derive(Clone, Copy)]
struct Named {
    name: char,
    release: Nanos,
    work: Nanos,
    deadline: Option<Nanos>,
}

impl Process for Named {
    fn id(&self) -> u64 {
        self.name.into()
    }

    fn weight(&self) -> f64 {
        1.0
    }

    fn job(&self) -> Option<Job> {
        self.deadline
            .map(|deadline| Job::new(self.release, deadline, self.work))
    }
}

fn plain(name: char, release: Nanos, work: Nanos) -> Named {
    Named {
        name,
        release,
        work,
        deadline: None,
    }
}

fn job(name: char, release: Nanos, work: Nanos, deadline: Nanos) -> Named {
    Named {
        deadline: Some(deadline),
        ..plain(name, release, work)
    }
}

/// Who runs in each nanosecond. As on the executor, a process gives way only when its slot ends
/// or another wakes.
fn schedule(mut psc: impl Psc<Named>, processes: &[Named]) -> String {
    let mut running: Option<Named> = None;
    let mut order = String::new();
    for now in 0..processes.iter().map(|process| process.work).sum() {
        let woken: Vec<_> = processes
            .iter()
            .filter(|process| process.release == now)
            .collect();
        let slot_ended = psc.slot_end().is_some_and(|end| now >= end);
        if let Some(process) = running.take_if(|_| slot_ended || !woken.is_empty()) {
            let arrival = if slot_ended {
                Arrival::Yielded
            } else {
                Arrival::Interrupted
            };
            psc.push(process, arrival, now);
        }
        for &process in woken {
            psc.push(process, Arrival::Woken, now);
        }
        let mut process = running.or_else(|| psc.pop(now)).unwrap();
        order.push(process.name);
        process.work -= 1;
        running = (process.work > 0).then_some(process);
    }
    order
}

const fn ns(count: u64) -> Duration {
    Duration::from_nanos(count)
}

#[test]
fn a_wake_neither_ends_nor_renews_a_quantum() {
    let processes = [plain('a', 0, 5), plain('b', 1, 4)];
    assert_eq!(
        schedule(QuantumRoundRobin::new(ns(3)), &processes),
        "aaabbbaab"
    );
}

#[test]
fn edf_orders_by_deadline_and_then_by_id() {
    let processes = [
        plain('z', 0, 2),
        job('c', 0, 4, 20),
        job('b', 1, 2, 20),
        job('a', 2, 2, 5),
    ];
    assert_eq!(
        schedule(EarliestDeadline::default(), &processes),
        "cbaabccczz"
    );
}

#[test]
fn llf_runs_a_long_job_until_a_short_one_is_as_urgent() {
    let processes = [job('a', 0, 2, 7), job('b', 0, 6, 8)];
    assert_eq!(schedule(LeastLaxity::new(ns(1)), &processes), "bbbababb");
}

#[test]
fn srt_compares_the_work_that_is_left() {
    let processes = [job('a', 0, 6, 7), job('b', 1, 2, 99), job('c', 6, 3, 8)];
    assert_eq!(
        schedule(ShortestRemaining::default(), &processes),
        "abbaaaaaccc"
    );
}

#[test]
fn srr_spans_round_robin_to_first_come_first_served() {
    let processes = [plain('a', 0, 7), plain('b', 2, 3)];
    let order =
        |accepted_rate| schedule(SelfishRoundRobin::new(ns(2), 2, accepted_rate), &processes);
    assert_eq!(
        order(0),
        schedule(QuantumRoundRobin::new(ns(2)), &processes)
    );
    // b arrives at 2, and at twice a's rate it draws level at 4.
    assert_eq!(order(1), "aaaaaabbab");
    assert_eq!(order(2), "aaaaaaabbb");
}

#[test]
fn fair_share_repays_an_overrun_evenly_by_the_end_of_the_window() {
    let (theta, target) = (0.5, 1000.0);
    let mut bcc = FairShare::new(NonZeroU32::new(4).unwrap());
    let mut credit = bcc.resting_credit(theta * target);
    let times = [300.0, 0.0, 0.0, 0.0, 0.0, 80.0, 0.0, 0.0].map(|overrun| {
        let time = bcc.budget(&Standing::new(theta, target, credit)) + overrun;
        credit += theta * bcc.regulate(&Round::new(target, 500.0 + time)) - time;
        time
    });
    assert_eq!(
        times,
        [800.0, 400.0, 400.0, 400.0, 500.0, 580.0, 460.0, 460.0]
    );
}

#[test]
fn the_threshold_is_crossed_by_one_large_error_or_many_small() {
    let mut policy = Threshold::new(ns(100));
    let mut is_due = |measured, overrun, saturated| {
        let mut round = Round::new(1000.0, measured);
        (round.overrun, round.saturated) = (overrun, saturated);
        policy.is_due(&round)
    };
    assert!(!is_due(1000.0, 0.0, true));
    assert!(!is_due(200.0, 0.0, false));
    assert!(is_due(800.0, 0.0, true));
    assert!(is_due(1000.0, 101.0, true));
    assert_eq!(
        [(); 4].map(|()| is_due(1000.0, 40.0, true)),
        [false, false, true, false]
    );
}
