//! The processes of a level that sit out rounds until their credit is positive again.

use std::collections::{BinaryHeap, VecDeque};

use super::account::Accounted;
use crate::keyed::Keyed;
use crate::tuning::{FEW, PREFETCH_DISTANCE};

/// The bits of the entitlement that clears a debt, which order as the value does, and a serial
/// number.
type Key = (u64, u64);

pub(super) struct Debtors<P> {
    /// Newcomers wait in the heap. To take many out of that misses the cache at each, so they are
    /// sorted in bulk when they outnumber the sorted, of which the first to be cleared is last.
    heap: BinaryHeap<Keyed<Key, P>>,
    sorted: Vec<Keyed<Key, P>>,
    pub(super) weight: f64,
    serial: u64,
}

impl<P: Accounted> Debtors<P> {
    pub(super) fn new() -> Self {
        Self {
            heap: BinaryHeap::new(),
            sorted: Vec::new(),
            weight: 0.0,
            serial: 0,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.heap.len() + self.sorted.len()
    }

    pub(super) fn shrink(&mut self) {
        self.heap.shrink_to_fit();
        self.sorted.shrink_to_fit();
    }

    /// Takes a process whose credit, as of `entitlement`, is not positive.
    pub(super) fn push(&mut self, mut process: P, entitlement: f64) {
        let account = process.account();
        let weight = f64::from(account.weight);
        let cleared_at = entitlement - account.credit / weight;
        self.weight += weight;
        self.serial += 1;
        self.heap.push(Keyed {
            key: (cleared_at.to_bits(), self.serial),
            item: process,
        });
    }

    /// The entitlement at which the first debt is cleared.
    pub(super) fn first_cleared_at(&self) -> Option<f64> {
        let first = self.heap.peek().max(self.sorted.last());
        first.map(|debtor| f64::from_bits(debtor.key.0))
    }

    pub(super) fn pop(&mut self, entitlement: f64) -> Option<P> {
        if self.heap.len() > self.sorted.len().max(FEW) {
            self.sorted.extend(self.heap.drain());
            self.sorted.sort_unstable();
        }
        if self.sorted.len() > FEW {
            self.sorted[self.sorted.len() - PREFETCH_DISTANCE]
                .item
                .prefetch();
        }
        let debtor = if self.heap.peek() > self.sorted.last() {
            self.heap.pop()?
        } else {
            self.sorted.pop()?
        };
        Some(self.release(debtor, entitlement))
    }

    /// Removes the debtors that `select` accepts.
    pub(super) fn extract(
        &mut self,
        mut select: impl FnMut(&mut P) -> bool,
        entitlement: f64,
    ) -> Vec<P> {
        let mut chosen = Vec::new();
        let mut sift = |debtors: Vec<Keyed<Key, P>>| {
            // As a ring, the list is sifted in its own memory.
            let mut ring = VecDeque::from(debtors);
            for _ in 0..ring.len() {
                match select(&mut ring[0].item) {
                    true => chosen.extend(ring.pop_front()),
                    false => ring.rotate_left(1),
                }
            }
            Vec::from(ring)
        };
        // Those that owe most come first, as far as that is known.
        self.sorted = sift(std::mem::take(&mut self.sorted));
        let mut unsorted = std::mem::take(&mut self.heap).into_vec();
        unsorted.reverse();
        let mut unsorted = sift(unsorted);
        unsorted.reverse();
        self.heap = unsorted.into();
        chosen.sort_unstable_by_key(|debtor| debtor.key.1);
        let release = |debtor| self.release(debtor, entitlement);
        chosen.into_iter().map(release).collect()
    }

    /// Brings a departing debtor's account up to date.
    fn release(&mut self, mut debtor: Keyed<Key, P>, entitlement: f64) -> P {
        let account = debtor.item.account();
        let weight = f64::from(account.weight);
        account.credit = (entitlement - f64::from_bits(debtor.key.0)) * weight;
        account.seen = entitlement;
        self.weight -= weight;
        if self.len() == 0 {
            self.weight = 0.0;
        }
        debtor.item
    }

    /// Makes the keys relative to `entitlement`, which is about to restart from zero.
    pub(super) fn rebase(&mut self, entitlement: f64) {
        let mut all = std::mem::take(&mut self.heap).into_vec();
        all.append(&mut self.sorted);
        for debtor in &mut all {
            let cleared_at = f64::from_bits(debtor.key.0) - entitlement;
            debtor.key.0 = cleared_at.max(0.0).to_bits();
        }
        self.heap = all.into();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::super::Account;
    use super::super::tree::Ticket;
    use super::*;

    proptest! {
        #![proptest_config(Config { cases: 32, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn the_least_debt_is_cleared_first_and_ties_in_turn(debts in prop::collection::vec(prop::option::weighted(0.9, 0..200_u8), 0..1000)) {
            let (mut debtors, mut model) = (Debtors::new(), std::collections::BTreeSet::new());
            let pops = std::iter::repeat_n(None, debts.len());
            for (lane, debt) in debts.into_iter().chain(pops).enumerate() {
                if let Some(debt) = debt {
                    let account = Account { credit: -f64::from(debt), weight: 1.0, ..Account::default() };
                    debtors.push(Ticket { node: lane, account }, 0.0);
                    model.insert((debt, lane));
                } else {
                    prop_assert_eq!(debtors.first_cleared_at(), model.first().map(|it| f64::from(it.0)));
                    prop_assert_eq!(debtors.pop(0.0).map(|it| it.node), model.pop_first().map(|it| it.1));
                }
            }
        }
    }
}
