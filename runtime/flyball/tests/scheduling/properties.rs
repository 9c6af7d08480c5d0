//! What holds for random weights, poll lengths and sleeps.

use std::sync::{Arc, Mutex};

use flyball::control::policies::Cascade;
use flyball::control::{Bcc, Round, Standing};
use flyball::{Group, task, time};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::support::*;

/// The cascade, noting the largest credit, budget and allotment that pass through it.
struct Watched(Cascade, Arc<Mutex<[f64; 3]>>);

impl Watched {
    fn note(&self, which: usize, value: f64) -> f64 {
        assert!(value.is_finite());
        let largest = &mut self.1.lock().unwrap()[which];
        *largest = largest.max(value);
        value
    }
}

impl Bcc for Watched {
    fn regulate(&mut self, round: &Round) -> f64 {
        let allotted = self.0.regulate(round);
        self.note(2, allotted)
    }

    fn budget(&self, standing: &Standing) -> f64 {
        self.note(0, standing.credit.abs());
        self.note(1, self.0.budget(standing))
    }

    fn resting_credit(&self, share: f64) -> f64 {
        self.0.resting_credit(share)
    }
}

fn weight_and_poll() -> impl Strategy<Value = (u32, u64)> {
    (1..20_u32, prop_oneof![20..100_u64, 100..5000_u64])
}

proptest! {
    #![proptest_config(Config { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn shares_follow_weights_at_both_levels(
        groups in prop::collection::vec((1..20_u32, prop::collection::vec(weight_and_poll(), 1..4)), 1..4),
    ) {
        let total: u32 = groups.iter().map(|(weight, _)| weight).sum();
        run(async {
            let (mut usages, mut expected) = (Vec::new(), Vec::new());
            for (group_weight, tasks) in &groups {
                let group = Group::builder("random").weight(*group_weight).build();
                let task_total: u32 = tasks.iter().map(|(weight, _)| weight).sum();
                for &(weight, poll) in tasks {
                    let usage = Usage::default();
                    task::Builder::new().group(&group).weight(weight).spawn(usage.hog(us(poll)));
                    usages.push(usage);
                    expected.push(f64::from(group_weight * weight) / f64::from(total * task_total));
                }
            }
            assert_near(&shares(&usages, ms(2000)).await, &expected, 0.01);
        });
    }

    #[test]
    fn with_sleepers_nobody_starves_and_the_regulators_stay_bounded(
        hogs in prop::collection::vec(weight_and_poll(), 1..4),
        sleepers in prop::collection::vec((weight_and_poll(), 1..20_000_u64), 1..6),
        overrun in 0..3000_u64,
    ) {
        let largest: Arc<Mutex<[f64; 3]>> = Arc::default();
        let watched = Arc::clone(&largest);
        let runtime = paused().bcc(move || Watched(Cascade::default(), Arc::clone(&watched))).build().unwrap();
        let total: u32 = hogs.iter().chain(sleepers.iter().map(|(task, _)| task)).map(|(weight, _)| weight).sum();
        let shares = runtime.block_on(async {
            let usages: Vec<Usage> = (0..hogs.len() + sleepers.len()).map(|_| Usage::default()).collect();
            for (&(weight, poll), usage) in hogs.iter().zip(&usages) {
                task::Builder::new().weight(weight).spawn(usage.hog(us(poll)));
            }
            for (&((weight, poll), nap), usage) in sleepers.iter().zip(&usages[hogs.len()..]) {
                let usage = usage.clone();
                task::Builder::new().weight(weight).spawn(async move {
                    loop {
                        usage.consume(us(poll));
                        time::sleep(us(nap)).await;
                    }
                });
            }
            flyball::spawn(async move { time::consume(ms(overrun)) }).await.unwrap();
            time::sleep(ms(200)).await;
            shares(&usages, ms(2000)).await
        });

        prop_assert!(shares.iter().all(|&share| share > 0.0), "{shares:?}");
        prop_assert!(shares.iter().sum::<f64>() > 0.9999, "the worker idled: {shares:?}");
        for (&(weight, _), share) in hogs.iter().zip(&shares) {
            prop_assert!(*share >= f64::from(weight) / f64::from(total) - 0.01, "{shares:?}");
        }
        let [credit, budget, allotted] = *largest.lock().unwrap();
        prop_assert!(credit <= 250e6 && budget <= 4e6 && allotted <= 4e6, "{credit} {budget} {allotted}");
    }
}
