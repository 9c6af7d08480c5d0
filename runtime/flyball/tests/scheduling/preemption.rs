//! Polls that never reach a checkpoint, on a runtime that preempts them inside `time::consume`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use flyball::control::policies::*;
use flyball::runtime::Preemption;
use flyball::time::{self, Instant};
use flyball::{Builder, Group, Handle, JoinSet, Periodic, spawn, task};

use crate::support::*;

fn preempting() -> Builder {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).preemption(Preemption::Polls);
    builder.start_paused(true).round(ms(1));
    builder
}

/// The test is a task, since the future of a multi-thread `block_on` runs beside the simulation.
fn run_on<F: Future<Output: Send> + Send + 'static>(builder: &mut Builder, test: F) -> F::Output {
    let runtime = builder.build().unwrap();
    runtime.block_on(runtime.spawn(test)).unwrap()
}

pub fn run<F: Future<Output: Send> + Send + 'static>(test: F) -> F::Output {
    run_on(&mut preempting(), test)
}

/// One poll that outlasts the test.
pub fn endless(usage: &Usage) -> impl Future<Output = ()> + use<> {
    let usage = usage.clone();
    async move { (0..40_000).for_each(|_| usage.consume(us(50))) }
}

/// How late the worst of some sleeps ends.
async fn worst_lateness() -> Duration {
    let mut worst = Duration::ZERO;
    for _ in 0..100 {
        let start = Instant::now();
        time::sleep(us(730)).await;
        worst = worst.max(start.elapsed() - us(730));
        time::consume(us(20));
    }
    worst
}

#[test]
fn weights_hold_among_polls_that_never_return() {
    run(async {
        let usages = usages::<3>();
        let [a, b] = [1, 3].map(|weight| Group::builder("group").weight(weight).build());
        a.spawn(endless(&usages[0]));
        for (weight, usage) in [(1, &usages[1]), (2, &usages[2])] {
            task::Builder::new()
                .group(&b)
                .weight(weight)
                .spawn(endless(usage));
        }
        time::sleep(ms(100)).await;
        assert_near(&shares(&usages, ms(300)).await, &[0.25, 0.25, 0.5], 0.01);
    });
}

#[test]
fn a_limit_holds_for_polls_that_never_return() {
    run(async {
        let (usages, group) = (usages::<1>(), Group::builder("limited").limit(0.1).build());
        (0..8).for_each(|_| _ = group.spawn(endless(&usages[0])));
        time::sleep(ms(100)).await;
        assert_near(&shares(&usages, ms(1000)).await, &[0.1], 0.003);
    });
}

#[test]
fn deadlines_hold_beside_a_poll_and_a_job_that_never_return() {
    let stats = run(async {
        spawn(endless(&Usage::default()));
        let runaway = Periodic::new(ms(20)).work(ms(2));
        runaway.spawn(|_| endless(&Usage::default())).unwrap();
        let jobs = [(2, 500), (50, 15_000)].map(|(period, work)| {
            let periodic = Periodic::new(ms(period)).work(us(work));
            let task = periodic.spawn(move |mut ticks| async move {
                for _ in 0..=300 / period {
                    ticks.next().await;
                    time::consume(us(work));
                }
                (ticks.stats().met, ticks.stats().missed)
            });
            task.unwrap()
        });
        futures::future::try_join_all(jobs).await.unwrap()
    });
    assert_eq!(stats, [(150, 0), (6, 0)]);
}

#[test]
fn a_light_task_waits_for_one_slice_at_most() {
    let worst = run(async {
        (0..8).for_each(|_| _ = spawn(Usage::default().hog(ms(5))));
        time::sleep(ms(10)).await;
        worst_lateness().await
    });
    assert!(worst <= us(100), "{worst:?}");
}

#[test]
fn a_stream_of_new_heavy_tasks_does_not_delay_a_light_one() {
    let worst = run(async {
        spawn(async {
            loop {
                let heavy = (0..32).map(|_| async { time::consume(ms(1)) });
                heavy.collect::<JoinSet<()>>().join_all().await;
            }
        });
        worst_lateness().await
    });
    assert!(worst <= us(100), "{worst:?}");
}

#[test]
fn a_connections_debt_does_not_fall_on_its_next_light_request() {
    let worst = run(async {
        (0..4).for_each(|_| _ = spawn(Usage::default().hog(ms(5))));
        time::sleep(ms(10)).await;
        time::consume(ms(5));
        time::sleep(ms(2)).await;
        worst_lateness().await
    });
    assert!(worst <= us(100), "{worst:?}");
}

/// Without the allowance that lets a young poll run on, all four would end at about 20 ms.
#[test]
fn equal_heavy_requests_finish_one_after_another() {
    let ends = run(async {
        let start = Instant::now();
        let request = |_| async move {
            time::consume(ms(5));
            start.elapsed().as_millis()
        };
        JoinSet::from_iter((0..4).map(request)).join_all().await
    });
    assert_eq!(ends, [5, 10, 15, 20]);
}

/// Without the allowance for a task that has woken, it would wait for all the heavy polls.
#[test]
fn a_request_of_a_few_slices_does_not_queue_behind_the_heavy_ones() {
    let took = run(async {
        (0..8).for_each(|_| _ = spawn(Usage::default().hog(ms(5))));
        time::sleep(ms(10)).await;
        let start = Instant::now();
        time::consume(us(500));
        start.elapsed()
    });
    assert_eq!(took, us(500));
}

#[test]
fn a_group_has_three_long_polls_half_done_at_most() {
    let most = run(async {
        let (under_way, mut jobs) = (Arc::new(AtomicUsize::new(0)), JoinSet::new());
        for under_way in vec![under_way; 12] {
            jobs.spawn(async move {
                let seen = under_way.fetch_add(1, SeqCst) + 1;
                time::consume(ms(30));
                under_way.fetch_sub(1, SeqCst);
                seen
            });
        }
        jobs.join_all().await.into_iter().max()
    });
    assert_eq!(most, Some(3));
}

#[test]
fn a_group_cannot_take_every_thread() {
    let worst = run_on(preempting().max_spare_threads(8), async {
        let (usages, group) = (usages::<1>(), Group::builder("crowd").limit(0.2).build());
        (0..20).for_each(|_| _ = group.spawn(endless(&usages[0])));
        time::sleep(ms(100)).await;
        assert_near(&shares(&usages, ms(500)).await, &[0.2], 0.01);
        worst_lateness().await
    });
    assert!(worst <= us(200), "{worst:?}");
}

#[test]
fn every_policy_takes_turns_among_polls_that_never_return() {
    type Setting = fn(&mut Builder) -> &mut Builder;
    let settings: [Setting; 9] = [
        |it| it.psc(RoundRobin::default),
        |it| it.psc(|| QuantumRoundRobin::new(ms(2))).bcc(|| Unbounded),
        |it| it.psc(|| SelfishRoundRobin::new(ms(2), 2, 1)),
        |it| it.psc(EarliestDeadline::default),
        |it| it.psc(|| LeastLaxity::new(ms(1))),
        |it| it.psc(ShortestRemaining::default),
        |it| it.bcc(|| FixedQuantum::new(ms(1))),
        |it| it.bcc(|| FairShare::new(10.try_into().unwrap())),
        |it| it.bcc(|| OneSlot::new(Cascade::default(), 3.0)),
    ];
    for (index, setting) in settings.into_iter().enumerate() {
        let shares = run_on(setting(&mut preempting()), async {
            let usages = usages::<2>();
            usages.iter().for_each(|usage| _ = spawn(endless(usage)));
            time::sleep(ms(30)).await;
            shares(&usages, ms(100)).await
        });
        println!("policy {index}");
        assert_near(&shares, &[0.5, 0.5], 0.03);
    }
}

#[test]
fn a_snapshot_shows_preemptions_and_leaves_out_the_wait() {
    run(async {
        let group = Group::builder("limited").limit(0.5).build();
        let long = group.spawn(async { time::consume(ms(100)) });
        time::sleep(ms(100)).await;
        let snapshot = Handle::current().snapshot();
        let task = snapshot.tasks.iter().find(|task| task.suspended).unwrap();
        assert!((ms(49)..ms(53)).contains(&task.current_poll.unwrap()));

        long.await.unwrap();
        time::sleep(ms(1)).await;
        let snapshot = Handle::current().snapshot();
        let (worker, group) = (&snapshot.workers[0], &snapshot.groups[1]);
        assert_eq!(
            (group.polls.count, group.polls.time, group.polls.longest),
            (1, ms(100), ms(100))
        );
        assert_eq!((worker.busy_time, worker.stalls), (ms(100), 0));
        assert!(group.preemptions > 10 && worker.preemptions == group.preemptions);
    });
}

#[test]
fn a_simulation_is_the_same_every_time() {
    let simulate = || {
        run(async {
            let usages = usages::<3>();
            for (usage, poll) in usages.iter().zip([30, 700, 12_000]) {
                spawn(usage.hog(us(poll)));
            }
            worst_lateness().await;
            usages.map(|usage| usage.take())
        })
    };
    assert_eq!(simulate(), simulate());
}

/// Otherwise the lighter poll would run, and both be preempted, in each of the hundred rounds.
#[test]
fn a_sliver_of_budget_waits_for_a_later_round() {
    run(async {
        let usages = usages::<2>();
        spawn(endless(&usages[0]));
        task::Builder::new().weight(15).spawn(endless(&usages[1]));
        time::sleep(ms(200)).await;
        let so_far = || Handle::current().snapshot().workers[0].preemptions;
        let before = so_far();
        assert_near(&shares(&usages, ms(100)).await, &[0.0625, 0.9375], 0.002);
        let preemptions = so_far() - before;
        assert!(preemptions < 150, "{preemptions}");
    });
}

#[test]
fn a_poll_that_spawns_a_crowd_is_not_starved_by_it() {
    let taken = run(async {
        let start = Instant::now();
        let spawner = spawn(async move {
            for _ in 0..30_000 {
                time::consume(Duration::from_nanos(500));
                spawn(Usage::default().hog(us(1)));
            }
            start.elapsed()
        });
        time::timeout(ms(200), spawner).await
    });
    assert!(
        matches!(taken, Ok(Ok(taken)) if taken < ms(100)),
        "{taken:?}"
    );
}
