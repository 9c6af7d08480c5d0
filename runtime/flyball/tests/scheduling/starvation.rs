//! The longest that a runnable task waits for a poll, which docs/scheduling.md states.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use flyball::time::{self, Instant};
use flyball::{Group, Periodic, task};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::support::*;

const RUN: Duration = Duration::from_secs(30);

/// A weight, a limit, and the weight and poll length of each task.
type Mix = (u32, Option<f64>, Vec<(u32, u64)>);

fn group() -> impl Strategy<Value = Mix> {
    let weight = || prop_oneof![1..10_u32, Just(100_000)];
    let tasks = prop::collection::vec((weight(), 1000..5000_u64), 1..5);
    (weight(), prop::option::weighted(0.3, 0.05..0.9), tasks)
}

/// For a task among `peers` in its group and `all` on its worker, whose polls take `pass` in sum.
fn bound(peers: u32, all: u32, pass: Duration, limit: Option<f64>, has_jobs: bool) -> Duration {
    let behind_jobs = if has_jobs {
        ms(100) * all
    } else {
        Duration::ZERO
    };
    let turn =
        ms(1000) + 33 * pass + behind_jobs + limit.map_or(Duration::ZERO, |it| pass.div_f64(it));
    let turns = if peers == all && limit.is_none() {
        1
    } else {
        peers
    };
    ms(500) + turns * turn
}

proptest! {
    #![proptest_config(Config { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn no_task_waits_longer_than_the_bound(
        groups in prop::collection::vec(group(), 1..4),
        runaway_job in prop::option::of(prop::option::of(1000..9900_u64)),
    ) {
        let all: u32 = groups.iter().map(|group| group.2.len() as u32).sum();
        let pass = us(groups.iter().flat_map(|group| &group.2).map(|task| task.1).sum());
        run(async {
            if let Some(work) = runaway_job {
                let job = work.into_iter().fold(Periodic::new(ms(10)), |job, work| job.work(us(work)));
                job.spawn(|_| async {
                    loop {
                        time::consume(ms(1));
                        flyball::checkpoint().await;
                    }
                }).unwrap();
            }
            let mut watched = Vec::new();
            for (weight, limit, tasks) in &groups {
                let group = Group::builder("random").weight(*weight).build();
                group.set_limit(*limit);
                // A job that overruns competes as a task of the default group.
                let all = all + u32::from(runaway_job.is_some());
                let bound = bound(tasks.len() as u32, all, pass, *limit, runaway_job.is_some());
                for &(weight, poll) in tasks {
                    let waits = Arc::new(Mutex::new((Instant::now(), Duration::ZERO)));
                    watched.push((Arc::clone(&waits), bound));
                    task::Builder::new().group(&group).weight(weight).spawn(async move {
                        loop {
                            let (since, longest) = *waits.lock().unwrap();
                            let longest = longest.max(since.elapsed());
                            time::consume(us(poll));
                            *waits.lock().unwrap() = (Instant::now(), longest);
                            flyball::yield_now().await;
                        }
                    });
                }
            }
            time::sleep(RUN).await;
            for (waits, bound) in watched {
                let (since, longest) = *waits.lock().unwrap();
                let longest = longest.max(since.elapsed());
                assert!(longest <= bound && bound < RUN, "waited {longest:?} of {bound:?}");
            }
        });
    }
}
