//! The balance loop, closed around workers that share their own time exactly by weight.

use flyball_control::balance::{Balancer, LaneLoad, Plan, TaskLoad};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

const TICK: f64 = 5e6;
const TICKS: usize = 400;

/// Workers with more tasks than this report only their number, as the runtime's do.
const MOST_TRACKED: usize = 32;

struct Task {
    group: usize,
    weight: f64,
    worker: usize,
    time: f64,
}

struct Machine {
    reserved: Vec<f64>,
    group_weights: Vec<f64>,
    tasks: Vec<Task>,
    lane_time: Vec<Vec<f64>>,
    plan: Plan,
    moves: usize,
}

impl Machine {
    /// Every task starts on worker 0. Each group is its weight and its tasks' weights.
    fn new(workers: usize, groups: &[(u32, Vec<u32>)]) -> Self {
        let tasks = groups.iter().enumerate().flat_map(|(group, (_, weights))| {
            weights.iter().map(move |&weight| Task {
                group,
                weight: weight.into(),
                worker: 0,
                time: 0.0,
            })
        });
        Self {
            reserved: vec![0.0; workers],
            group_weights: groups.iter().map(|&(weight, _)| weight.into()).collect(),
            tasks: tasks.collect(),
            lane_time: vec![vec![0.0; groups.len()]; workers],
            plan: Plan::default(),
            moves: 0,
        }
    }

    fn lane(&self, worker: usize, lane: usize) -> LaneLoad {
        let on_worker = || {
            self.tasks
                .iter()
                .enumerate()
                .filter(|(_, task)| task.worker == worker)
        };
        let tasks: Vec<TaskLoad> = on_worker()
            .filter(|(_, task)| task.group == lane)
            .map(|(id, task)| TaskLoad {
                id: id as u64,
                weight: task.weight,
                time: task.time as u64,
            })
            .collect();
        LaneLoad {
            worker,
            lane,
            parent: None,
            weight: self.group_weights[lane],
            limit: None,
            time: self.lane_time[worker][lane] as u64,
            runnable: tasks.len(),
            task_weight: tasks.iter().map(|task| task.weight).sum(),
            tasks: if on_worker().count() <= MOST_TRACKED {
                tasks
            } else {
                Vec::new()
            },
        }
    }

    fn lanes(&self) -> Vec<LaneLoad> {
        let groups = self.group_weights.len();
        (0..self.reserved.len() * groups)
            .map(|index| self.lane(index / groups, index % groups))
            .collect()
    }

    fn tick(&mut self, balancer: &mut Balancer) {
        self.plan = balancer.plan(&self.reserved, &self.lanes());
        for planned in &self.plan.moves {
            let chosen = self.tasks.iter_mut().enumerate().filter(|(id, task)| {
                (task.worker, task.group) == (planned.from, planned.lane)
                    && planned.task.is_none_or(|wanted| wanted == *id as u64)
            });
            for (_, task) in chosen.take(planned.count) {
                task.worker = planned.to;
                self.moves += 1;
            }
        }
        let lanes: Vec<_> = self
            .lanes()
            .into_iter()
            .filter(|lane| lane.runnable > 0)
            .collect();
        let weight = |lane: &LaneLoad| {
            lane.weight
                * self
                    .plan
                    .boosts
                    .get(&(lane.worker, lane.lane))
                    .unwrap_or(&1.0)
        };
        for lane in &lanes {
            let competing: f64 = lanes
                .iter()
                .filter(|other| other.worker == lane.worker)
                .map(weight)
                .sum();
            let time = TICK * (1.0 - self.reserved[lane.worker]) * weight(lane) / competing;
            self.lane_time[lane.worker][lane.lane] += time;
            for task in self
                .tasks
                .iter_mut()
                .filter(|task| (task.worker, task.group) == (lane.worker, lane.lane))
            {
                task.time += time * task.weight / lane.task_weight;
            }
        }
    }

    /// Runs for two seconds, and returns the cores that each task had.
    fn run(&mut self) -> Vec<f64> {
        let mut balancer = Balancer::default();
        (0..TICKS).for_each(|_| self.tick(&mut balancer));
        self.tasks
            .iter()
            .map(|task| task.time / (TICK * TICKS as f64))
            .collect()
    }

    fn group_cores(&mut self) -> Vec<f64> {
        let mut cores = vec![0.0; self.group_weights.len()];
        for (rate, task) in self.run().into_iter().zip(&self.tasks) {
            cores[task.group] += rate;
        }
        cores
    }
}

#[track_caller]
fn assert_cores(got: &[f64], expected: &[f64], tolerance: f64) {
    let near = got
        .iter()
        .zip(expected)
        .all(|(got, expected)| (got - expected).abs() <= tolerance);
    assert!(
        near && got.len() == expected.len(),
        "got {got:.3?}, expected {expected:.3?}"
    );
}

#[test]
fn three_equal_tasks_take_turns_on_two_workers() {
    assert_cores(
        &Machine::new(2, &[(1, vec![1; 3])]).run(),
        &[2.0 / 3.0; 3],
        0.005,
    );
}

#[test]
fn tasks_that_fit_evenly_stay_where_they_are() {
    let mut machine = Machine::new(2, &[(1, vec![1; 4])]);
    assert_cores(&machine.run(), &[0.5; 4], 1e-9);
    assert_eq!(machine.moves, 2);
}

#[test]
fn group_weights_hold_with_unequal_task_counts() {
    for (heavy, light) in [(2, 1), (2, 9), (3, 100), (100, 1)] {
        let mut machine = Machine::new(2, &[(3, vec![1; heavy]), (1, vec![1; light])]);
        assert_cores(&machine.group_cores(), &[1.5, 0.5], 0.01);
    }
}

#[test]
fn a_weight_that_too_few_tasks_cannot_use_goes_to_the_others() {
    let mut machine = Machine::new(2, &[(9, vec![1]), (1, vec![1; 10])]);
    assert_cores(&machine.group_cores(), &[1.0, 1.0], 0.01);
}

#[test]
fn reserved_time_counts_against_its_worker() {
    let mut machine = Machine::new(2, &[(1, vec![1; 4])]);
    machine.reserved[0] = 0.8;
    assert_cores(&machine.run(), &[0.3; 4], 0.01);
}

#[test]
fn sixty_four_workers_share_evenly() {
    assert_cores(
        &Machine::new(64, &[(1, vec![1; 100])]).run(),
        &[0.64; 100],
        0.03,
    );
}

proptest! {
    #![proptest_config(Config { cases: 32, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    /// With at least as many tasks as workers in each group, every weight can be used.
    #[test]
    fn group_shares_are_within_two_points(
        workers in 2..5_usize,
        groups in prop::collection::vec((1..10_u32, prop::collection::vec(1..4_u32, 4..20)), 1..4),
    ) {
        let total: u32 = groups.iter().map(|(weight, _)| weight).sum();
        let expected: Vec<f64> = groups.iter().map(|&(weight, _)| workers as f64 * f64::from(weight) / f64::from(total)).collect();
        assert_cores(&Machine::new(workers, &groups).group_cores(), &expected, 0.02 * workers as f64);
    }
}
