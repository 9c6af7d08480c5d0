//! The processes of a level that sit out rounds until their credit is positive again.

use std::collections::BinaryHeap;

use super::account::Accounted;
use crate::MILLISECOND;
use crate::keyed::Keyed;

/// After this much of the others' poll time, the debtor that has waited through all of it gets a
/// poll anyway. So any weight makes progress beside any other, at little cost to the shares.
const LONGEST_WAIT: f64 = (500 * MILLISECOND) as f64;

/// The bits of the entitlement that clears a debt, which order as the value does, and a serial
/// number.
type Key = (u64, u64);

pub(super) struct Debtors<P> {
    heap: BinaryHeap<Keyed<Key, P>>,
    weight: f64,
    serial: u64,
    /// The serial number when `waited` was last zero.
    marked: u64,
    waited: f64,
}

impl<P: Accounted> Debtors<P> {
    pub(super) fn new() -> Self {
        Self {
            heap: BinaryHeap::new(),
            weight: 0.0,
            serial: 0,
            marked: 0,
            waited: 0.0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.heap.len()
    }

    pub(super) fn weight(&self) -> f64 {
        self.weight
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

    /// Counts a round's length, and gives up a debtor that has waited too long, if there is one.
    pub(super) fn overdue(&mut self, round: f64, entitlement: f64) -> Option<P> {
        self.waited += round;
        if self.waited < LONGEST_WAIT {
            return None;
        }
        self.waited = 0.0;
        let marked = std::mem::replace(&mut self.marked, self.serial);
        let oldest = self
            .heap
            .iter()
            .map(|debtor| debtor.key.1)
            .min()
            .filter(|&oldest| oldest <= marked)?;
        self.remove(1, |debtor| debtor.key.1 == oldest, entitlement)
            .pop()
    }

    /// Removes up to `limit` debtors that `select` accepts.
    pub(super) fn extract(
        &mut self,
        limit: usize,
        select: &mut dyn FnMut(&P) -> bool,
        entitlement: f64,
    ) -> Vec<P> {
        self.remove(limit, |debtor| select(&debtor.item), entitlement)
    }

    fn remove(
        &mut self,
        limit: usize,
        mut select: impl FnMut(&Keyed<Key, P>) -> bool,
        entitlement: f64,
    ) -> Vec<P> {
        if limit == 0 {
            return Vec::new();
        }
        let mut all = std::mem::take(&mut self.heap).into_vec();
        let chosen: Vec<_> = all
            .extract_if(.., |debtor| select(debtor))
            .take(limit)
            .collect();
        self.heap = all.into();
        chosen
            .into_iter()
            .map(|debtor| self.release(debtor, entitlement))
            .collect()
    }

    /// Brings a departing debtor's account up to date.
    fn release(
        &mut self,
        Keyed {
            key,
            item: mut process,
        }: Keyed<Key, P>,
        entitlement: f64,
    ) -> P {
        let account = process.account();
        let weight = f64::from(account.weight);
        account.credit = (entitlement - f64::from_bits(key.0)) * weight;
        account.seen = entitlement;
        self.weight = if self.heap.is_empty() {
            0.0
        } else {
            self.weight - weight
        };
        process
    }

    /// Makes the keys relative to `entitlement`, which is about to restart from zero.
    pub(super) fn rebase(&mut self, entitlement: f64) {
        let mut all = std::mem::take(&mut self.heap).into_vec();
        for debtor in &mut all {
            debtor.key.0 = (f64::from_bits(debtor.key.0) - entitlement)
                .max(0.0)
                .to_bits();
        }
        self.heap = all.into();
    }
}
