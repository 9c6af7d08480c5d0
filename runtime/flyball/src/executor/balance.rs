//! Feeds the balance loop with what the workers have, and carries out its plan.

use flyball_control::Nanos;
use flyball_control::balance::Balancer;

use crate::worker::{Side, Surplus, Workers};

/// The loop waits this many times as long as its last run took, which keeps it to about 1% of a
/// core with any number of groups and workers.
const REST_FACTOR: Nanos = 100;

/// A run that was descheduled must not stop the loop for long.
const LONGEST_REST: Nanos = 50_000_000;

#[derive(Default)]
pub(super) struct Balance {
    front: Balancer,
    back: Balancer,
    surplus: Surplus,
    next_run: Nanos,
    last_cost: Nanos,
}

impl Balance {
    pub(super) fn run(&mut self, workers: &Workers) {
        let start = workers.clock.now();
        if workers.count() < 2 || start < self.next_run {
            return;
        }
        if self.surplus.review(workers, start) {
            self.front = Balancer::default();
        }
        for (side, balancer) in [(Side::Front, &mut self.front), (Side::Back, &mut self.back)] {
            let Some((reserved, lanes)) = workers.loads(side, start) else {
                return;
            };
            let plan = balancer.plan(&reserved, &lanes);
            for planned in plan.moves {
                workers.carry_out(side, planned, start);
            }
            for index in 0..workers.active() {
                let boosts = plan.boosts.range((index, 0)..(index + 1, 0));
                let boosts = boosts.map(|(&(_, lane), &boost)| (lane, boost));
                workers.boost(side, index, boosts);
            }
        }
        let cost = workers.clock.now().saturating_sub(start);
        self.next_run = start + (REST_FACTOR * cost.min(self.last_cost)).min(LONGEST_REST);
        self.last_cost = cost;
    }
}
