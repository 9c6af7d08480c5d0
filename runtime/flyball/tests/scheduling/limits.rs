//! Hard caps on groups.

use std::time::Duration;

use flyball::time;
use flyball::{Group, Periodic, spawn};

use crate::support::*;

#[test]
fn a_limit_holds_on_an_otherwise_idle_runtime() {
    for poll in [us(10), us(200), ms(5)] {
        run(async {
            let usages = usages::<1>();
            Group::builder("batch")
                .limit(0.25)
                .build()
                .spawn(usages[0].hog(poll));
            assert_near(&shares(&usages, ms(2000)).await, &[0.25], 0.004);
        });
    }
}

#[test]
fn what_a_limit_withholds_goes_to_the_others() {
    run(async {
        let usages = usages::<2>();
        Group::builder("batch")
            .weight(100)
            .limit(0.25)
            .build()
            .spawn(usages[0].hog(us(100)));
        spawn(usages[1].hog(ms(2)));
        assert_near(&shares(&usages, ms(2000)).await, &[0.25, 0.75], 0.004);
    });
}

#[test]
fn a_limit_can_be_changed_and_lifted() {
    run(async {
        let usages = usages::<1>();
        let group = Group::builder("batch").limit(0.0001).build();
        group.spawn(usages[0].hog(us(100)));
        assert_near(&shares(&usages, ms(1000)).await, &[0.0001], 0.0003);
        group.set_limit(0.5);
        assert_near(&shares(&usages, ms(2000)).await, &[0.5], 0.006);
        group.set_limit(None);
        assert_near(&shares(&usages, ms(2000)).await, &[1.0], 0.002);
    });
}

#[test]
fn a_limit_binds_periodic_tasks_too() {
    run(async {
        let usages = usages::<1>();
        let usage = usages[0].clone();
        Group::builder("batch").limit(0.2).build().spawn(async {
            Periodic::new(ms(10))
                .work(ms(5))
                .spawn(|mut ticks| async move {
                    loop {
                        ticks.next().await;
                        usage.consume(ms(5));
                    }
                })
        });
        assert_near(&shares(&usages, ms(2000)).await, &[0.2], 0.005);
    });
}

#[test]
fn a_quiet_group_saves_twenty_milliseconds_of_poll_time() {
    for cores in [0.5, 0.1, 0.02] {
        let burst = run(async {
            let job = Group::builder("quiet")
                .limit(cores)
                .build()
                .spawn(async move {
                    time::consume(ms(1));
                    time::sleep(ms(10_000)).await;
                    let (start, mut used) = (time::Instant::now(), Duration::ZERO);
                    while start.elapsed() == used {
                        time::consume(us(100));
                        used += us(100);
                        flyball::checkpoint().await;
                    }
                    // Its allowance goes on accruing meanwhile.
                    used.mul_f64(1.0 - cores)
                });
            job.await.unwrap()
        });
        assert!((ms(19)..ms(22)).contains(&burst), "{burst:?} at {cores}");
    }
}

#[test]
fn aborting_a_throttled_task_waits_for_no_limit() {
    run(async {
        let group = Group::builder("throttled").limit(0.001).build();
        let asleep = group.spawn(std::future::pending::<()>());
        let hog = group.spawn(Usage::default().hog(ms(50)));
        time::sleep(ms(200)).await;
        let unstarted = group.spawn(async {});
        let start = time::Instant::now();
        for task in [asleep, hog, unstarted] {
            task.abort();
            assert!(task.await.unwrap_err().is_cancelled());
        }
        assert_eq!(start.elapsed(), Duration::ZERO);
    });
}
