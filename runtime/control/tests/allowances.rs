//! Each test here fails without one of the bounds of a policy, a limit or the balance loop.

use flyball_control::balance::{Balancer, LaneLoad};
use flyball_control::policies::{Cascade, DeadlineFirst};
use flyball_control::scheduler::Meter;
use flyball_control::{Arrival, Bcc, Job, Nanos, Process, Psc, Round};

const MS: Nanos = 1_000_000;

#[test]
fn polls_that_outlast_the_round_leave_something_to_share_out() {
    let mut cascade = Cascade::default();
    for _ in 0..100 {
        assert_eq!(cascade.regulate(&Round::new(1e6, 5e6)), 1e6);
    }
}

#[test]
fn the_outer_loop_lends_less_while_rounds_run_long_and_more_while_they_are_short() {
    let overdraft_after = |measured| {
        let mut cascade = Cascade::default();
        (0..10).for_each(|_| _ = cascade.regulate(&Round::new(1e6, measured)));
        (cascade.overdraft().unwrap() / 1e3).round()
    };
    assert_eq!(
        [1.2e6, 1e6, 0.8e6].map(overdraft_after),
        [154.0, 250.0, 346.0]
    );
}

struct Named(u64);

impl Process for Named {
    fn id(&self) -> u64 {
        self.0
    }

    fn weight(&self) -> f64 {
        1.0
    }

    fn job(&self) -> Option<Job> {
        None
    }
}

/// How many polls of a task that keeps waking go before one of a task that has yielded.
fn wakes_ahead_of_a_yield(poll: Nanos) -> Option<u64> {
    let mut queue = DeadlineFirst::default();
    queue.push(Named(0), Arrival::Yielded, 0);
    (0..10_000).find(|polls| {
        queue.push(Named(1), Arrival::Woken, polls * poll);
        queue.pop(polls * poll).unwrap().id() == 0
    })
}

#[test]
fn wakes_go_first_for_a_phase_even_if_their_polls_take_no_time() {
    assert_eq!(wakes_ahead_of_a_yield(MS / 100), Some(50));
    assert_eq!(wakes_ahead_of_a_yield(0), Some(4096));
}

#[test]
fn a_limit_calls_for_no_pause_that_is_too_short_to_sleep() {
    let mut meter = Meter::default();
    assert_eq!(meter.bill(0.5, MS, MS), None);
    assert_eq!(meter.bill(0.5, MS, 2 * MS), Some(5 * MS));
}

/// A group of weight 1 with so many tasks on the first worker.
fn lane(lane: usize, tasks: usize, time: Nanos) -> LaneLoad {
    LaneLoad {
        worker: 0,
        lane,
        parent: None,
        weight: 1.0,
        limit: None,
        time,
        runnable: tasks,
        task_weight: tasks as f64,
        tasks: Vec::new(),
    }
}

#[test]
fn one_run_of_the_balance_loop_makes_few_moves() {
    let lanes = Vec::from_iter((0..100).map(|index| lane(index, 1, 0)));
    assert_eq!(Balancer::default().plan(&[0.0; 2], &lanes).moves.len(), 8);
}

#[test]
fn a_gap_that_is_only_noise_moves_nothing() {
    let beside = |tasks| LaneLoad {
        worker: 1,
        ..lane(0, tasks, 0)
    };
    let moves = |lanes: &[LaneLoad]| Balancer::default().plan(&[0.0; 2], lanes).moves.len();
    assert_eq!(moves(&[lane(0, 102, 0), beside(98)]), 0);
    assert_eq!(moves(&[lane(0, 120, 0), beside(80)]), 1);
}

#[test]
fn a_group_that_is_far_ahead_keeps_some_weight() {
    let mut balancer = Balancer::default();
    balancer.plan(&[0.0], &[lane(0, 1, 0), lane(1, 1, 0)]);
    let plan = balancer.plan(&[0.0], &[lane(0, 1, 1000 * MS), lane(1, 1, 0)]);
    assert_eq!(plan.boosts[&(0, 0)], 1.0 / 1024.0);
}
