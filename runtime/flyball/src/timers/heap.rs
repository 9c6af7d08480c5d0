//! A binary heap of deadlines from which any entry can be removed.
//!
//! Unlike a wheel it rounds nothing. Timeouts mostly come in ascending order, which makes an
//! insertion constant in time.

use std::task::Waker;

use flyball_control::Nanos;
use slab::Slab;

#[derive(Default)]
pub(super) struct Heap {
    order: Vec<Node>,
    timers: Slab<Timer>,
    insertions: u32,
}

#[derive(Clone, Copy)]
struct Node {
    deadline: Nanos,
    /// Makes equal deadlines fire in the order in which they were set.
    sequence: u32,
    key: u32,
}

struct Timer {
    /// `None` once the timer has fired.
    waker: Option<Waker>,
    position: usize,
}

impl Node {
    fn precedes(self, other: Self) -> bool {
        (self.deadline, self.sequence) < (other.deadline, other.sequence)
    }
}

impl Heap {
    pub(super) fn earliest(&self) -> Option<Nanos> {
        self.order.first().map(|node| node.deadline)
    }

    /// Returns a key, which stays valid until it is removed, even after the timer fires.
    pub(super) fn insert(&mut self, deadline: Nanos, waker: Waker) -> u32 {
        let position = self.order.len();
        let key = self.timers.insert(Timer {
            waker: Some(waker),
            position,
        });
        let key = u32::try_from(key).expect("a worker has fewer than 2^32 timers");
        self.insertions = self.insertions.wrapping_add(1);
        let node = Node {
            deadline,
            sequence: self.insertions,
            key,
        };
        self.order.push(node);
        self.settle(position, node);
        key
    }

    /// The waker of a timer that has not fired.
    pub(super) fn waker(&mut self, key: u32) -> Option<&mut Waker> {
        self.timers[key as usize].waker.as_mut()
    }

    pub(super) fn remove(&mut self, key: u32) -> Option<Waker> {
        let timer = self.timers.remove(key as usize);
        if timer.waker.is_some() {
            self.remove_node(timer.position);
        }
        timer.waker
    }

    /// Fires the earliest timer, if it is due.
    pub(super) fn pop(&mut self, now: Nanos) -> Option<Waker> {
        let node = *self.order.first().filter(|node| node.deadline <= now)?;
        self.remove_node(0);
        self.timers[node.key as usize].waker.take()
    }

    fn remove_node(&mut self, position: usize) {
        self.order.swap_remove(position);
        if let Some(&moved) = self.order.get(position) {
            self.settle(position, moved);
        }
    }

    /// Moves `node` up or down from `position` to where it belongs.
    fn settle(&mut self, mut position: usize, node: Node) {
        while position > 0 && node.precedes(self.order[(position - 1) / 2]) {
            let parent = (position - 1) / 2;
            self.place(position, self.order[parent]);
            position = parent;
        }
        loop {
            let mut child = 2 * position + 1;
            if self
                .order
                .get(child + 1)
                .is_some_and(|right| right.precedes(self.order[child]))
            {
                child += 1;
            }
            match self.order.get(child) {
                Some(&earlier) if earlier.precedes(node) => self.place(position, earlier),
                _ => return self.place(position, node),
            }
            position = child;
        }
    }

    fn place(&mut self, position: usize, node: Node) {
        self.order[position] = node;
        self.timers[node.key as usize].position = position;
    }
}

#[cfg(all(test, not(flyball_loom)))]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn fires_what_was_not_removed_in_order(timers in prop::collection::vec((0..50_u64, any::<bool>()), 0..100)) {
            let mut heap = Heap::default();
            let keys: Vec<u32> = timers.iter().map(|&(at, _)| heap.insert(at, Waker::noop().clone())).collect();
            let mut expected = Vec::new();
            for (&key, &(at, removed)) in keys.iter().zip(&timers) {
                if removed {
                    prop_assert!(heap.remove(key).is_some());
                } else {
                    expected.push((at, key));
                }
            }
            expected.sort_unstable();
            for (at, key) in expected {
                prop_assert_eq!(heap.earliest(), Some(at));
                prop_assert!(at == 0 || heap.pop(at - 1).is_none());
                prop_assert!(heap.pop(at).is_some());
                prop_assert!(heap.remove(key).is_none());
            }
            prop_assert_eq!(heap.earliest(), None);
        }
    }
}
