//! Short polls that follow each other, which the worker charges in one sum.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use flyball::control::policies::RoundRobin;
use flyball::runtime::Preemption;
use flyball::time::{self, Instant};
use flyball::{Builder, Group, spawn};
use futures::channel::oneshot;

use crate::support::*;

#[test]
fn a_timer_that_is_set_among_short_polls_waits_for_one_of_them() {
    run(async {
        spawn(Usage::default().hog(us(1)));
        let sleeper = spawn(async {
            for _ in 0..20 {
                flyball::yield_now().await;
                let start = Instant::now();
                time::sleep(us(5)).await;
                assert_eq!(start.elapsed(), us(5));
            }
        });
        sleeper.await.unwrap();
    });
}

#[test]
fn a_limit_holds_among_short_polls() {
    run(async {
        let usages = usages::<2>();
        let limited = Group::builder("limited").limit(0.1).build();
        limited.spawn(usages[0].hog(us(2)));
        spawn(usages[1].hog(us(3)));
        time::sleep(ms(100)).await;
        assert_near(&shares(&usages, ms(200)).await, &[0.1, 0.9], 0.01);
    });
}

/// Two tasks are woken together, and the first of them wakes a third.
fn order_of_wakes(builder: &mut Builder) -> Vec<u8> {
    let runtime = builder.start_paused(true).build().unwrap();
    let test = runtime.spawn(async {
        let order = Arc::new(Mutex::new(Vec::new()));
        let sleeper = |number, next: Option<oneshot::Sender<()>>| {
            let ((wake, woken), order) = (oneshot::channel(), Arc::clone(&order));
            spawn(async move {
                _ = woken.await;
                order.lock().unwrap().push(number);
                drop(next);
            });
            wake
        };
        let third = sleeper(3, None);
        let both = (sleeper(1, Some(third)), sleeper(2, None));
        // The worker stays busy, so that all this is within one round.
        flyball::yield_now().await;
        flyball::yield_now().await;
        drop(both);
        time::sleep(Duration::from_secs(1)).await;
        std::mem::take(&mut *order.lock().unwrap())
    });
    runtime.block_on(test).unwrap()
}

#[test]
fn only_a_multi_thread_runtime_with_the_default_psc_hands_off() {
    let one_worker = || {
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(1).preemption(Preemption::Polls);
        builder
    };
    assert_eq!(order_of_wakes(&mut one_worker()), [1, 3, 2]);
    assert_eq!(order_of_wakes(&mut paused()), [1, 2, 3]);
    assert_eq!(
        order_of_wakes(one_worker().psc(RoundRobin::default)),
        [1, 2, 3]
    );
}
