//! Periodic tasks.

use std::time::Duration;

use flyball::{DeadlineStats, JoinHandle, Periodic, PeriodicError, checkpoint, spawn, time};

use crate::support::*;

const SLICE: Duration = us(50);

/// Runs jobs of `work` for two seconds.
fn start(periodic: Periodic, work: Duration) -> JoinHandle<DeadlineStats> {
    let end = time::Instant::now() + ms(2000);
    let spawned = periodic.spawn(|mut ticks| async move {
        while ticks.next().await < end {
            for _ in 0..work.as_nanos() / SLICE.as_nanos() {
                checkpoint().await;
                time::consume(SLICE);
            }
        }
        ticks.stats()
    });
    spawned.unwrap()
}

fn declared(period: Duration, work: Duration) -> JoinHandle<DeadlineStats> {
    start(Periodic::new(period).work(work), work)
}

async fn counts(task: JoinHandle<DeadlineStats>) -> (u64, u64, u64) {
    let stats = task.await.unwrap();
    (stats.met, stats.missed, stats.skipped)
}

#[test]
fn a_full_worker_meets_every_deadline() {
    run(async {
        let tasks = [
            declared(ms(4), ms(1)),
            declared(ms(10), ms(5)),
            declared(ms(20), ms(5)),
        ];
        for (task, jobs) in tasks.into_iter().zip([500, 200, 100]) {
            assert_eq!(counts(task).await, (jobs, 0, 0));
        }
    });
}

#[test]
fn an_overrun_hurts_only_its_own_task() {
    run(async {
        let offender = start(Periodic::new(ms(5)).work(ms(1)), ms(5));
        let others = [
            declared(ms(4), ms(1)),
            declared(ms(10), ms(3)),
            declared(ms(50), ms(10)),
        ];
        for (task, jobs) in others.into_iter().zip([500, 200, 40]) {
            assert_eq!(counts(task).await, (jobs, 0, 0));
        }
        let (met, missed, skipped) = counts(offender).await;
        assert_eq!(met, 0);
        assert!(missed > 0 && missed + skipped >= 400);
    });
}

#[test]
fn a_job_a_little_over_still_meets_its_deadline_beside_hogs() {
    run(async {
        (0..50).for_each(|_| drop(spawn(Usage::default().hog(us(200)))));
        let task = start(Periodic::new(ms(10)).work(ms(2)), us(2600));
        assert_eq!(counts(task).await, (200, 0, 0));
    });
}

#[test]
fn undeclared_work_is_measured() {
    run(async {
        (0..50).for_each(|_| drop(spawn(Usage::default().hog(us(100)))));
        let tasks = [
            start(Periodic::new(ms(4)), ms(1)),
            start(Periodic::new(ms(20)), ms(10)),
        ];
        for (task, jobs) in tasks.into_iter().zip([500, 100]) {
            assert_eq!(counts(task).await, (jobs, 0, 0));
        }
    });
}

#[test]
fn a_short_deadline_goes_first() {
    run(async {
        let relaxed = declared(ms(10), ms(6));
        let tight = start(Periodic::new(ms(20)).work(ms(1)).deadline(ms(1)), ms(1));
        assert_eq!(counts(tight).await, (100, 0, 0));
        assert_eq!(counts(relaxed).await, (200, 0, 0));
    });
}

#[test]
fn a_late_job_is_one_miss_and_skips_the_releases_that_it_covers() {
    run(async {
        let start = time::Instant::now();
        let task = Periodic::new(ms(10)).spawn(|mut ticks| async move {
            ticks.next().await;
            time::consume(ms(35));
            (ticks.next().await, ticks.stats())
        });
        let (release, stats) = task.unwrap().await.unwrap();
        assert_eq!(release - start, ms(40));
        assert_eq!(
            (stats.met, stats.missed, stats.skipped, stats.lateness),
            (0, 1, 3, ms(25))
        );
    });
}

#[test]
fn ordinary_tasks_progress_when_jobs_fill_the_worker() {
    run(async {
        let _full = declared(ms(10), ms(10));
        let start = time::Instant::now();
        spawn(async {}).await.unwrap();
        assert!(start.elapsed() <= ms(201), "{:?}", start.elapsed());
    });
}

#[test]
fn admission_refuses_only_what_exceeds_the_worker() {
    run(async {
        let idle = |work| {
            Periodic::new(ms(10))
                .work(work)
                .spawn(|_| std::future::pending::<()>())
        };
        let first = idle(ms(7)).unwrap();
        let refusal = idle(ms(4)).unwrap_err();
        assert!(matches!(refusal, PeriodicError::DoesNotFit { .. }));
        assert!(
            refusal
                .to_string()
                .contains("needs 40.00% of a worker, but it must be at most 30.00%")
        );
        idle(ms(3)).unwrap();
        first.abort();
        assert!(first.await.unwrap_err().is_cancelled());
        idle(ms(7)).unwrap();
    });
}

#[test]
fn one_stall_does_not_put_a_fast_task_behind_a_long_job() {
    run(async {
        spawn(Usage::default().hog(SLICE));
        let long = declared(ms(500), ms(100));
        let fast = Periodic::new(ms(8))
            .work(ms(2))
            .spawn(|mut ticks| async move {
                for job in 0..20 {
                    ticks.next().await;
                    if job == 3 {
                        time::consume(ms(5));
                    }
                    for _ in 0..40 {
                        checkpoint().await;
                        time::consume(SLICE);
                    }
                }
                ticks.stats()
            });
        assert_eq!(counts(fast.unwrap()).await, (19, 0, 0));
        assert_eq!(counts(long).await, (4, 0, 0));
    });
}

#[test]
fn periodic_tasks_that_overrun_leave_ordinary_tasks_a_share() {
    run(async {
        let usages = usages::<1>();
        spawn(usages[0].hog(SLICE));
        let _offenders =
            [7, 10].map(|period| start(Periodic::new(ms(period)).work(ms(1)), ms(5000)));
        let share = shares(&usages, ms(2000)).await[0];
        // Each offender keeps its reservation, and then competes as one of three tasks.
        assert_near(&[share], &[(1.0 - 1.1 / 7.0 - 1.1 / 10.0) / 3.0], 0.01);
    });
}

#[test]
fn a_start_from_before_the_runtime_keeps_its_phase() {
    let epoch = std::time::Instant::now() - ms(25);
    run(async {
        let periodic = Periodic::new(ms(10)).start_at(epoch);
        let task = periodic.spawn(|mut ticks| async move {
            ticks.next().await;
            ticks.next().await.into_std()
        });
        let since_epoch = task.unwrap().await.unwrap() - epoch;
        assert_eq!(since_epoch.as_nanos() % ms(10).as_nanos(), 0);
    });
}
