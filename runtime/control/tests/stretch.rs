//! A stretch charges in one sum, and must otherwise change nothing.

mod support;

use flyball_control::scheduler::{Account, Entry, Outcome};
use flyball_control::{Nanos, Process};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use support::{Plain, Worker, open_lane, worker};

/// The executor's own bound on a stretch.
const LONGEST_STRETCH: Nanos = 50_000;

#[derive(Clone, Debug)]
struct Poll {
    length: Nanos,
    /// The sleepers that it wakes, by their place among those that there are.
    wakes: Vec<usize>,
    spawns: bool,
    outcome: Outcome,
}

fn poll() -> impl Strategy<Value = Poll> {
    // Whole units add up exactly, in any order.
    let units = prop_oneof![20 => 0..20_u64, 4 => 0..200_u64, 1 => 0..4000_u64];
    let wakes = prop_oneof![6 => Just(0_usize), 8 => Just(1), 1 => Just(2)]
        .prop_flat_map(|count| prop::collection::vec(0..64_usize, count));
    let outcome = prop_oneof![
        5 => Just(Outcome::Yielded),
        4 => Just(Outcome::Blocked),
        1 => Just(Outcome::Finished),
    ];
    (units, wakes, prop::bool::weighted(0.12), outcome).prop_map(
        |(units, wakes, spawns, outcome)| Poll {
            length: units * 128,
            wakes,
            spawns,
            outcome,
        },
    )
}

/// Drives a scheduler as an executor does.
struct Host {
    worker: Worker,
    uses_stretches: bool,
    sleepers: Vec<Plain>,
    spawned: u64,
    now: Nanos,
    relays: usize,
}

impl Host {
    fn new(worker: Worker, uses_stretches: bool) -> Self {
        Self {
            worker,
            uses_stretches,
            sleepers: Vec::new(),
            spawned: 0,
            now: 0,
            relays: 0,
        }
    }

    fn add(&mut self, task: Plain, entry: Entry) {
        if let Some(task) = self.worker.push_in_stretch(task, entry) {
            self.worker.push(task, entry, self.now);
        }
    }

    fn spawn(&mut self, lane: usize) {
        self.spawned += 1;
        self.add(
            Plain(self.spawned, Account::default(), lane),
            Entry::Spawned,
        );
    }

    fn pick(&mut self) -> Plain {
        loop {
            if let Some(task) = self.worker.pick(self.now) {
                if self.uses_stretches {
                    (self.worker).begin_stretch(&task, self.now, self.now + LONGEST_STRETCH);
                }
                return task;
            }
            match self.worker.next_release() {
                Some(release) => self.now = release,
                None => self.spawn(0),
            }
        }
    }

    /// Returns which task made each poll, and when.
    fn run(&mut self, polls: &[Poll]) -> Vec<(u64, Nanos)> {
        let (mut picks, mut next) = (Vec::new(), None);
        for poll in polls {
            let task = next.take().unwrap_or_else(|| self.pick());
            picks.push((task.id(), self.now));
            for place in &poll.wakes {
                if let Some(place) = place.checked_rem(self.sleepers.len()) {
                    let woken = self.sleepers.remove(place);
                    self.add(woken, Entry::Woken);
                }
            }
            if poll.spawns {
                self.spawn(task.2);
            }
            self.now += poll.length;
            let left = if self.worker.may_relay(self.now) {
                let relay = self.worker.relay(task, poll.length, poll.outcome, self.now);
                next = relay.next;
                self.relays += 1;
                relay.left
            } else {
                (self.worker).complete(task, poll.length, poll.outcome, self.now)
            };
            (self.sleepers).extend(left.filter(|_| poll.outcome == Outcome::Blocked));
        }
        picks
    }
}

proptest! {
    #![proptest_config(Config { cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_picks_are_the_same_with_stretches_and_without(
        limits in prop::collection::vec(prop::option::weighted(0.4, 0.01..0.5), 1..4),
        is_preemptive: bool,
        polls in prop::collection::vec(poll(), 1500),
    ) {
        let [with, without] = [true, false].map(|uses_stretches| {
            let mut host = Host::new(worker(0), uses_stretches);
            if is_preemptive {
                host.worker.allow_preemption();
            }
            for (lane, &limit) in limits.iter().enumerate() {
                open_lane(&mut host.worker, lane, limit);
                (0..4).for_each(|_| host.spawn(lane));
            }
            (host.run(&polls), host.relays)
        });
        prop_assert!(with.1 > 100 && without.1 == 0, "{} relays", with.1);
        prop_assert_eq!(with.0.iter().zip(&without.0).position(|(a, b)| a != b), None);
    }
}

/// Task 1 wakes task 2 and sleeps, and so on in a ring of two, while task 3 has woken and waits.
fn polls_before_the_waiting_task(allows_hand_offs: bool, length: Nanos) -> Option<usize> {
    let mut host = Host::new(worker(0), true);
    if allows_hand_offs {
        host.worker.allow_hand_offs();
    }
    open_lane(&mut host.worker, 0, None);
    (0..4).for_each(|_| host.spawn(0));
    let poll = |wakes: &[usize], length| Poll {
        length,
        wakes: wakes.to_vec(),
        spawns: false,
        outcome: Outcome::Blocked,
    };
    let mut polls = vec![
        poll(&[], 0),
        poll(&[], length),
        poll(&[], 0),
        poll(&[0, 1], 0),
    ];
    polls.extend(vec![poll(&[0], 0), poll(&[1], 0)]);
    polls.extend(vec![poll(&[1], 0); 8]);
    let picks = host.run(&polls);
    picks[4..].iter().position(|&(id, _)| id == 3)
}

#[test]
fn three_hand_offs_in_a_row_go_ahead_of_the_queue() {
    assert_eq!(polls_before_the_waiting_task(false, 0), Some(1));
    assert_eq!(polls_before_the_waiting_task(true, 0), Some(4));
}

#[test]
fn a_task_that_has_spent_its_budget_gets_no_hand_off() {
    assert_eq!(polls_before_the_waiting_task(true, 900_000), Some(1));
}
