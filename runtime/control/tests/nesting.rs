//! Nested groups on several workers: real schedulers and the balance loop, on one virtual clock.

#[expect(dead_code, reason = "its flat groups are not used here")]
mod support;

use std::sync::{Arc, Mutex};

use flyball_control::Nanos;
use flyball_control::balance::Balancer;
use flyball_control::policies::{Cascade, DeadlineFirst, EveryRound};
use flyball_control::scheduler::{self, Account, Entry, Meter, Outcome, Scheduler, SharedGroup};
use support::{MS, Plain};

const BALANCE_INTERVAL: Nanos = 5 * MS;
const WARM_UP: Nanos = 500 * MS;
const WINDOW: Nanos = 3000 * MS;

#[derive(Clone)]
struct Group {
    index: usize,
    weight: u32,
    limit: Option<f64>,
    parent: Option<Box<Group>>,
    meter: Arc<Mutex<Meter>>,
}

fn group(index: usize, weight: u32, parent: Option<&Group>) -> Group {
    Group {
        index,
        weight,
        limit: None,
        parent: parent.cloned().map(Box::new),
        meter: Arc::default(),
    }
}

impl SharedGroup for Group {
    fn index(&self) -> usize {
        self.index
    }

    fn weight(&self) -> u32 {
        self.weight
    }

    fn limit(&self) -> Option<f64> {
        self.limit
    }

    fn parent(&self) -> Option<&dyn SharedGroup> {
        self.parent.as_deref().map(|parent| parent as _)
    }

    fn with_meter(&self, visit: &mut dyn FnMut(&mut Meter)) {
        visit(&mut self.meter.lock().unwrap());
    }

    fn has_handle(&self) -> bool {
        true
    }

    fn share(&self) -> Arc<dyn SharedGroup> {
        Arc::new(self.clone())
    }
}

impl scheduler::Group for Group {
    fn weight(&self) -> f64 {
        self.weight.into()
    }

    fn branch(&self) -> Option<&dyn SharedGroup> {
        self.parent()
    }

    fn limit(&self) -> Option<f64> {
        std::iter::successors(Some(self), |it| it.parent.as_deref()).find_map(|it| it.limit)
    }

    fn bill(&self, used: Nanos, now: Nanos) -> Option<Nanos> {
        scheduler::bill(self, used, now)
    }

    fn note_delay(&mut self, _: Nanos) {}

    fn note_poll(&mut self, _: Nanos) {}
}

/// A group, its number of tasks, and the length of their polls. Its index is its place in the list.
type Leaf = (Group, u64, Nanos);

struct Worker {
    scheduler: Scheduler<Plain, DeadlineFirst<Plain>, Group>,
    running: Option<Plain>,
    /// When its poll ends, or it next looks for one.
    next: Nanos,
}

fn balance(balancer: &mut Balancer, workers: &mut [Worker], now: Nanos) {
    let mut loads = Vec::new();
    for (index, Worker { scheduler, .. }) in workers.iter().enumerate() {
        loads.extend(scheduler.branch_loads(index));
        loads.extend(scheduler.lanes_from(0, now).map(|lane| lane.load(index)));
    }
    let plan = balancer.plan(&vec![0.0; workers.len()], &loads);
    for step in plan.moves {
        let (from, mut taken) = (&mut workers[step.from].scheduler, Vec::new());
        from.extract(step.lane, step.count, &mut |_| true, &mut taken, now);
        for task in taken {
            workers[step.to].scheduler.push(task, Entry::Moved, now);
        }
    }
    for ((worker, node), boost) in plan.boosts {
        workers[worker].scheduler.set_boost(node, boost);
    }
}

/// The cores that each leaf gets. The leaves start on the workers in turn.
fn cores(workers: usize, leaves: &[Leaf]) -> Vec<f64> {
    let worker = |index| {
        let mut scheduler = Scheduler::new(index, MS, DeadlineFirst::default(), Cascade::default());
        for (lane, (group, tasks, _)) in leaves.iter().enumerate() {
            let (psc, bcc) = (DeadlineFirst::default(), Box::new(Cascade::default()));
            scheduler.open_lane(lane, group.clone(), psc, bcc, Box::new(EveryRound));
            for id in (0..*tasks).filter(|_| lane % workers == index) {
                scheduler.push(Plain(id, Account::default(), lane), Entry::Spawned, 0);
            }
        }
        Worker {
            scheduler,
            running: None,
            next: 0,
        }
    };
    let mut workers = Vec::from_iter((0..workers).map(worker));
    let (mut balancer, mut cores) = (Balancer::default(), vec![0.0; leaves.len()]);
    for end in (0..WARM_UP + WINDOW).step_by(BALANCE_INTERVAL as usize) {
        while let Some(worker) =
            (workers.iter_mut().filter(|it| it.next <= end)).min_by_key(|it| it.next)
        {
            let (scheduler, now) = (&mut worker.scheduler, worker.next);
            if let Some(task) = worker.running.take() {
                let poll = leaves[task.2].2;
                cores[task.2] += f64::from(now > WARM_UP) * poll as f64 / WINDOW as f64;
                scheduler.complete(task, poll, Outcome::Yielded, now);
            }
            worker.running = scheduler.pick(now);
            worker.next = match &worker.running {
                Some(task) => now + leaves[task.2].2,
                None => scheduler.next_release().unwrap_or(Nanos::MAX).min(end + 1),
            };
        }
        balance(&mut balancer, &mut workers, end);
    }
    cores
}

/// Leaves at three levels, which are due 50%, 20%, 5% and 25% of what `root` gets.
fn tree(root: Option<&Group>, tasks: [u64; 4]) -> Vec<Leaf> {
    let tenant = group(10, 3, root);
    let batch = group(11, 1, Some(&tenant));
    vec![
        (group(0, 2, Some(&tenant)), tasks[0], MS / 10),
        (group(1, 4, Some(&batch)), tasks[1], 3 * MS),
        (group(2, 1, Some(&batch)), tasks[2], MS),
        (group(3, 1, root), tasks[3], MS / 2),
    ]
}

#[track_caller]
fn assert_shares(cores: &[f64], whole: f64, due: &[f64]) {
    let shares = Vec::from_iter(cores.iter().map(|cores| cores / whole));
    let is_near = |(share, due): (&f64, &f64)| (share - due).abs() <= 0.02;
    assert!(shares.iter().zip(due).all(is_near), "{shares:.3?}");
}

#[test]
fn shares_hold_at_every_level_with_unequal_numbers_of_tasks() {
    for (workers, tasks) in [(2, [3, 3, 100, 10]), (2, [40, 2, 1, 2]), (4, [8, 30, 3, 8])] {
        let cores = cores(workers, &tree(None, tasks));
        assert_shares(&cores, workers as f64, &[0.5, 0.2, 0.05, 0.25]);
    }
}

#[test]
fn what_too_few_tasks_cannot_use_goes_to_their_siblings() {
    let cores = cores(4, &tree(None, [1, 20, 20, 20]));
    assert_shares(&cores, 4.0, &[0.25, 0.4, 0.1, 0.25]);
}

#[test]
fn weights_divide_a_limit_among_members_on_different_workers() {
    for (workers, limit) in [(2, 0.3), (2, 0.8), (4, 1.5)] {
        let root = Group {
            limit: Some(limit),
            ..group(12, 1, None)
        };
        let cores = cores(workers, &tree(Some(&root), [4, 4, 20, 4]));
        assert_shares(&cores, limit, &[0.5, 0.2, 0.05, 0.25]);
    }
}
