//! The processes of a level that sit out rounds until their credit is positive again.

use std::collections::BinaryHeap;

use super::account::Accounted;
use crate::keyed::Keyed;

/// The bits of the entitlement that clears a debt, which order as the value does, and a serial
/// number.
type Key = (u64, u64);

pub(super) struct Debtors<P> {
    pub(super) heap: BinaryHeap<Keyed<Key, P>>,
    pub(super) weight: f64,
    serial: u64,
}

impl<P: Accounted> Debtors<P> {
    pub(super) fn new() -> Self {
        Self {
            heap: BinaryHeap::new(),
            weight: 0.0,
            serial: 0,
        }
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
        self.heap.peek().map(|debtor| f64::from_bits(debtor.key.0))
    }

    pub(super) fn pop(&mut self, entitlement: f64) -> Option<P> {
        let debtor = self.heap.pop()?;
        Some(self.release(debtor, entitlement))
    }

    /// Removes the debtors that `select` accepts.
    pub(super) fn extract(
        &mut self,
        mut select: impl FnMut(&mut P) -> bool,
        entitlement: f64,
    ) -> Vec<P> {
        let mut all = std::mem::take(&mut self.heap).into_vec();
        let mut chosen = Vec::new();
        for index in (0..all.len()).rev() {
            if select(&mut all[index].item) {
                chosen.push(all.swap_remove(index));
            }
        }
        self.heap = all.into();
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
        if self.heap.is_empty() {
            self.weight = 0.0;
        }
        debtor.item
    }

    /// Makes the keys relative to `entitlement`, which is about to restart from zero.
    pub(super) fn rebase(&mut self, entitlement: f64) {
        let mut all = std::mem::take(&mut self.heap).into_vec();
        for debtor in &mut all {
            let cleared_at = f64::from_bits(debtor.key.0) - entitlement;
            debtor.key.0 = cleared_at.max(0.0).to_bits();
        }
        self.heap = all.into();
    }
}
