//! What only happens with several threads: tasks that move, and polls that lose their worker.

mod support;

use flyball_control::scheduler::{Account, Entry, Outcome};
use flyball_control::{Nanos, Process};
use support::{MS, Plain, Worker, open_lane};

fn worker(index: usize, limit: Option<f64>, tasks: &[u64]) -> Worker {
    let mut worker = support::worker(index);
    open_lane(&mut worker, 0, limit);
    for &id in tasks {
        worker.push(Plain(id, Account::default(), 0), Entry::Spawned, 0);
    }
    worker
}

/// Runs polls of 0.1 ms, and returns the whole milliseconds that pass before task `id` is picked.
fn wait_of(id: u64, worker: &mut Worker, start: Nanos) -> Nanos {
    let mut now = start;
    loop {
        let task = worker.pick(now).unwrap();
        if task.id() == id {
            return (now - start) / MS;
        }
        now += MS / 10;
        worker.complete(task, MS / 10, Outcome::Yielded, now);
    }
}

#[test]
fn debt_follows_a_stolen_task() {
    let (mut victim, mut thief) = (worker(0, None, &[1]), worker(1, None, &[2]));
    let task = victim.pick(0).unwrap();
    victim.complete(task, 50 * MS, Outcome::Yielded, 50 * MS);
    let mut haul = Vec::new();
    victim.steal(1, &mut haul, 50 * MS);
    assert_eq!(victim.backlog(), 0);
    thief.push(haul.pop().unwrap(), Entry::Moved, 50 * MS);
    // The poll, less the four rounds of credit that a lone new task starts with.
    assert_eq!(wait_of(1, &mut thief, 50 * MS), 46);
}

#[test]
fn an_abandoned_poll_is_charged_to_its_task() {
    let mut worker = worker(0, None, &[1, 2]);
    let mut task = worker.pick(0).unwrap();
    worker.abandon(10 * MS);
    worker.charge_absent(&mut task, 50 * MS, Outcome::Yielded, 50 * MS);
    worker.push(task, Entry::Moved, 50 * MS);
    assert_eq!(wait_of(1, &mut worker, 50 * MS), 45);
}

#[test]
fn a_limit_holds_when_every_poll_is_abandoned() {
    let mut worker = worker(0, Some(0.25), &[1]);
    let (mut now, mut used) = (0, 0);
    while now < 2000 * MS {
        let Some(mut task) = worker.pick(now) else {
            now = worker.next_release().unwrap();
            continue;
        };
        worker.abandon(now + 10 * MS);
        assert!(worker.pick(now + 10 * MS).is_none());
        (now, used) = (now + 50 * MS, used + 50 * MS);
        worker.charge_absent(&mut task, 50 * MS, Outcome::Yielded, now);
        worker.push(task, Entry::Moved, now);
    }
    assert_eq!(used, 500 * MS);
}
