//! Timers in order of deadline, from which any can be removed. Unlike a wheel, it rounds nothing.
//!
//! Timeouts mostly come in ascending order and are cancelled oldest first, which is a heap's worst
//! case. So those wait in a sorted list, at constant cost, and only the rest in a binary heap.

use std::task::Waker;

use flyball_control::Nanos;

use crate::sys::memory;
use crate::sys::table::Table;

#[derive(Default)]
pub(super) struct Queue {
    timers: Table<Timer>,
    /// The ends of the list.
    first: Option<u32>,
    last: Option<u32>,
    heap: Vec<Node>,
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
    node: Node,
    /// Its index in the heap, or `None` if it is in the list.
    position: Option<u32>,
    previous: Option<u32>,
    next: Option<u32>,
}

impl Node {
    fn precedes(self, other: Self) -> bool {
        (self.deadline, self.sequence) < (other.deadline, other.sequence)
    }
}

impl Queue {
    pub(super) fn earliest(&self) -> Option<Nanos> {
        self.next_due().map(|node| node.deadline)
    }

    /// Returns a key, which stays valid until it is removed, even after the timer fires.
    #[inline]
    pub(super) fn insert(&mut self, deadline: Nanos, waker: Waker) -> u32 {
        // One far timer must not send all that follow it to the heap.
        if let Some(last) = self.listed_after(deadline) {
            self.unlink(last.key);
            self.push_on_heap(last);
        }
        self.insertions = self.insertions.wrapping_add(1);
        let (sequence, previous) = (self.insertions, self.last);
        let node = |key| Node {
            deadline,
            sequence,
            key,
        };
        let is_in_order = self.listed_after(deadline).is_none();
        let key = self.timers.insert_with(|key| Timer {
            waker: Some(waker),
            node: node(key),
            position: None,
            previous,
            next: None,
        });
        if !is_in_order {
            self.push_on_heap(node(key));
        } else if let Some(last) = self.last.replace(key) {
            self.timers[last].next = Some(key);
        } else {
            self.first = Some(key);
        }
        key
    }

    /// The waker of a timer that has not fired.
    pub(super) fn waker(&mut self, key: u32) -> Option<&mut Waker> {
        self.timers[key].waker.as_mut()
    }

    #[inline]
    pub(super) fn remove(&mut self, key: u32) -> Option<Waker> {
        let waker = self.disarm(key);
        self.timers.remove(key);
        waker
    }

    /// Fires the earliest timer, if it is due.
    pub(super) fn pop(&mut self, now: Nanos) -> Option<Waker> {
        let node = self.next_due().filter(|node| node.deadline <= now)?;
        self.disarm(node.key)
    }

    /// Frees the memory that a burst has left, and returns whether much is still kept.
    pub(super) fn shrink(&mut self) -> bool {
        if self.timers.shrink() {
            self.heap.shrink_to_fit();
        }
        self.timers.end() > memory::SMALL
    }

    fn next_due(&self) -> Option<Node> {
        let listed = self.first.map(|key| self.timers[key].node);
        match (listed, self.heap.first()) {
            (Some(listed), Some(&top)) if top.precedes(listed) => Some(top),
            (listed, top) => listed.or(top.copied()),
        }
    }

    /// The end of the list, if that is later than `deadline`.
    #[inline]
    fn listed_after(&self, deadline: Nanos) -> Option<Node> {
        Some(self.timers[self.last?].node).filter(|last| last.deadline > deadline)
    }

    /// Takes a timer out of the order, unless it has fired.
    #[inline]
    fn disarm(&mut self, key: u32) -> Option<Waker> {
        let timer = &mut self.timers[key];
        let waker = timer.waker.take()?;
        match timer.position {
            Some(position) => self.remove_from_heap(position as usize),
            None => self.unlink(key),
        }
        Some(waker)
    }

    #[inline]
    fn unlink(&mut self, key: u32) {
        let Timer { previous, next, .. } = self.timers[key];
        match previous {
            Some(previous) => self.timers[previous].next = next,
            None => self.first = next,
        }
        match next {
            Some(next) => self.timers[next].previous = previous,
            None => self.last = previous,
        }
    }

    fn push_on_heap(&mut self, node: Node) {
        self.heap.push(node);
        self.settle(self.heap.len() - 1, node);
    }

    fn remove_from_heap(&mut self, position: usize) {
        self.heap.swap_remove(position);
        if let Some(&moved) = self.heap.get(position) {
            self.settle(position, moved);
        }
    }

    /// Moves `node` up or down from `position` to where it belongs.
    fn settle(&mut self, mut position: usize, node: Node) {
        while position > 0 && node.precedes(self.heap[(position - 1) / 2]) {
            let parent = (position - 1) / 2;
            self.place(position, self.heap[parent]);
            position = parent;
        }
        loop {
            let mut child = 2 * position + 1;
            if self
                .heap
                .get(child + 1)
                .is_some_and(|right| right.precedes(self.heap[child]))
            {
                child += 1;
            }
            match self.heap.get(child) {
                Some(&earlier) if earlier.precedes(node) => self.place(position, earlier),
                _ => return self.place(position, node),
            }
            position = child;
        }
    }

    fn place(&mut self, position: usize, node: Node) {
        self.heap[position] = node;
        self.timers[node.key].position = Some(position as u32);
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
        fn any_mix_of_steps_agrees_with_a_sorted_list(steps in prop::collection::vec((0..4, 0..20_u64), 0..300)) {
            let (mut queue, mut model) = (Queue::default(), Vec::<(Nanos, u32)>::new());
            for (now, (kind, number)) in (0..).zip(steps) {
                match kind {
                    0 if !model.is_empty() => {
                        let (_, key) = model.remove(number as usize % model.len());
                        prop_assert!(queue.remove(key).is_some());
                    }
                    1 if !model.is_empty() => {
                        prop_assert!(queue.pop(Nanos::MAX).is_some());
                        prop_assert!(queue.remove(model.remove(0).1).is_none());
                    }
                    _ => model.push((now + number, queue.insert(now + number, Waker::noop().clone()))),
                }
                model.sort_by_key(|&(at, _)| at);
                prop_assert_eq!(queue.earliest(), model.first().map(|&(at, _)| at));
            }
        }

        #[test]
        fn fires_what_was_not_removed_in_order(timers in prop::collection::vec((0..50_u64, any::<bool>()), 0..100)) {
            let mut queue = Queue::default();
            let keys: Vec<u32> = timers.iter().map(|&(at, _)| queue.insert(at, Waker::noop().clone())).collect();
            let mut expected = Vec::new();
            for (&key, &(at, removed)) in keys.iter().zip(&timers) {
                if removed {
                    prop_assert!(queue.remove(key).is_some());
                } else {
                    expected.push((at, key));
                }
            }
            expected.sort_unstable();
            for (at, key) in expected {
                prop_assert_eq!(queue.earliest(), Some(at));
                prop_assert!(at == 0 || queue.pop(at - 1).is_none());
                prop_assert!(queue.pop(at).is_some());
                prop_assert!(queue.remove(key).is_none());
            }
            prop_assert_eq!(queue.earliest(), None);
        }
    }
}
