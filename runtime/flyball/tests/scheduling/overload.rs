//! `admit`, in front of services that get more requests than they can answer.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use flyball::task::{self, LocalSet};
use flyball::time::{self, Instant};
use flyball::{Group, Handle, admit};

use crate::support::{Usage, ms, paused, run, us};

/// Results are taken from requests that are due in the second of these two.
const PHASE: Duration = ms(1500);
const CONNECTIONS: u32 = 400;

/// How a handler does its work, once it has been admitted.
#[derive(Clone, Copy, Debug)]
enum Handler {
    Inline,
    Spawned,
    AfterASleep,
    WithCheckpoints,
}

impl Handler {
    async fn work(self, cost: Duration) {
        match self {
            Self::Inline => time::consume(cost),
            Self::Spawned => flyball::spawn(async move { time::consume(cost) })
                .await
                .unwrap(),
            Self::AfterASleep => {
                time::sleep(ms(1)).await;
                time::consume(cost);
            }
            Self::WithCheckpoints => {
                for _ in 0..10 {
                    time::consume(cost / 10);
                    flyball::checkpoint().await;
                }
            }
        }
    }
}

/// Requests at an even pace, each on the next of many connections.
#[derive(Clone, Copy, Debug)]
struct Traffic {
    handler: Handler,
    cost: Duration,
    cores: f64,
    is_local: bool,
}

#[derive(Default)]
struct Served {
    refused: usize,
    /// The work that was admitted.
    cores: f64,
    latencies: Vec<Duration>,
}

impl Served {
    fn slowest(&self) -> Duration {
        *self.latencies.iter().max().unwrap()
    }

    #[track_caller]
    fn assert_in_time(&self) {
        let late = self.latencies.iter().filter(|&&it| it > ms(30)).count();
        assert!(late * 20 < self.latencies.len(), "{late} are late");
        assert!(self.slowest() <= ms(100), "{:?}", self.slowest());
    }
}

impl Traffic {
    fn of(cores: f64) -> Self {
        Self {
            handler: Handler::Inline,
            cost: ms(2),
            cores,
            is_local: false,
        }
    }

    async fn serve(self, group: Group) -> Served {
        let (start, gap) = (Instant::now(), self.cost.div_f64(self.cores));
        let served = Arc::new(Mutex::new(Served::default()));
        let connect = |number| {
            let served = Arc::clone(&served);
            let connection = async move {
                let mut due = start + gap * number;
                while due < start + 2 * PHASE {
                    time::sleep_until(due).await;
                    let is_admitted = admit().is_ok();
                    if is_admitted {
                        self.handler.work(self.cost).await;
                    }
                    let mut served = served.lock().unwrap();
                    if due >= start + PHASE && is_admitted {
                        served.cores += self.cost.div_duration_f64(PHASE);
                        served.latencies.push(due.elapsed());
                    } else if due >= start + PHASE {
                        served.refused += 1;
                    }
                    due += gap * CONNECTIONS;
                }
            };
            match self.is_local {
                true => task::Builder::new().group(&group).spawn_local(connection),
                false => group.spawn(connection),
            }
        };
        for connection in Vec::from_iter((0..CONNECTIONS).map(connect)) {
            connection.await.unwrap();
        }
        Arc::into_inner(served).unwrap().into_inner().unwrap()
    }

    fn run(self) -> Served {
        run(LocalSet::new().run_until(async { self.serve(Group::current()).await }))
    }
}

#[test]
fn an_overloaded_service_stays_busy_and_answers_what_it_admits_in_time() {
    use Handler::{AfterASleep, Inline, Spawned, WithCheckpoints};

    for handler in [Inline, Spawned, AfterASleep, WithCheckpoints] {
        for (cores, is_local) in [(2.0, false), (5.0, false), (3.0, true)] {
            let traffic = Traffic {
                handler,
                is_local,
                ..Traffic::of(cores)
            };
            let served = traffic.run();
            assert!(served.cores > 0.96, "{traffic:?}: {}", served.cores);
            served.assert_in_time();
        }
    }
}

#[test]
fn nothing_is_refused_below_capacity() {
    assert_eq!(Traffic::of(0.98).run().refused, 0);
}

#[test]
fn bursts_of_cheap_requests_are_admitted_whole() {
    run(async {
        let request = async || {
            admit()?;
            Handler::Spawned.work(us(20)).await;
            Ok::<_, flyball::Overloaded>(())
        };
        for _ in 0..10 {
            for request in Vec::from_iter((0..200).map(|_| flyball::spawn(request()))) {
                request.await.unwrap().unwrap();
            }
            time::sleep(ms(300)).await;
        }
    });
}

#[test]
fn a_tenant_within_its_share_loses_nothing_when_another_floods() {
    let (quiet, flooding, snapshot) = run(async {
        let [quiet, flooding] = ["quiet", "flooding"].map(|name| Group::builder(name).build());
        let (quiet_got, flooding_got) = futures::join!(
            Traffic::of(0.4).serve(quiet.clone()),
            Traffic::of(5.0).serve(flooding.clone())
        );
        (quiet_got, flooding_got, Handle::current().snapshot())
    });
    assert!(quiet.slowest() <= ms(10), "{:?}", quiet.slowest());
    assert!(flooding.cores > 0.58, "{}", flooding.cores);
    flooding.assert_in_time();

    let [_, quiet, flooding] = &snapshot.groups[..] else {
        panic!("{snapshot:#?}");
    };
    assert_eq!((quiet.admitted, quiet.refused), (600, 0));
    assert_eq!(flooding.admitted + flooding.refused, 7500);
    assert!(flooding.waited > quiet.waited, "{snapshot:#?}");
}

#[test]
fn a_group_that_its_limit_overloads_gets_all_that_the_limit_allows() {
    let capped = Group::builder("capped").limit(0.25).build();
    let served = run(Traffic::of(1.0).serve(capped));
    assert!(served.cores > 0.24, "{}", served.cores);
    served.assert_in_time();
}

#[test]
fn background_tasks_in_the_group_cause_no_refusals() {
    let served = run(async {
        for _ in 0..40 {
            flyball::spawn(Usage::default().hog(ms(1)));
        }
        time::sleep(ms(3000)).await;
        let traffic = Traffic {
            cost: us(50),
            ..Traffic::of(0.005)
        };
        traffic.serve(Group::current()).await
    });
    assert_eq!(served.refused, 0);
}

#[test]
fn a_caller_can_ask_for_another_group_whose_target_is_its_parents() {
    for (target, slowest) in [(ms(10), ms(10)..ms(30)), (ms(50), ms(50)..ms(100))] {
        let tenant = Group::builder("tenant").target_wait(target).build();
        let jobs = Group::builder("jobs").parent(&tenant).build();
        run(async {
            let (mut ticks, mut started) = (time::interval(us(500)), Vec::new());
            for _ in 0..8000 {
                let due = ticks.tick().await;
                match jobs.admit() {
                    Ok(()) => started.push(jobs.spawn(async move {
                        time::consume(ms(2));
                        due.elapsed()
                    })),
                    Err(error) => assert!(error.retry_after() >= 10 * target, "{error}"),
                }
            }
            let last = futures::future::try_join_all(started.split_off(started.len() - 100));
            let latest = last.await.unwrap().into_iter().max().unwrap();
            assert!(slowest.contains(&latest), "{target:?}: {latest:?}");
        });
    }
}

#[test]
fn the_runtime_has_a_target_for_groups_with_none_and_checks_it() {
    let runtime = paused().target_wait(ms(3)).build().unwrap();
    assert_eq!(runtime.handle().snapshot().groups[0].target_wait, ms(3));
    let error = paused().target_wait(Duration::ZERO).build().unwrap_err();
    let expected = "target_wait is 0ns, but it must be from 100µs to 10s";
    assert_eq!(error.to_string(), expected);
}

#[test]
fn outside_a_runtime_everything_is_admitted() {
    assert_eq!(admit(), Ok(()));
}

/// On the real clock, since only there do long polls wait in a queue of their own.
#[test]
fn long_polls_that_wait_beside_the_worker_count() {
    let mut builder = flyball::Builder::new_multi_thread();
    let runtime = builder
        .worker_threads(1)
        .target_wait(ms(1))
        .build()
        .unwrap();
    let client = async || {
        for round in 0.. {
            // By now its polls are known to be long.
            if round > 4 && admit().is_err() {
                return;
            }
            let start = std::time::Instant::now();
            while start.elapsed() < ms(1) {}
            time::sleep(us(100)).await;
        }
    };
    let clients = (0..64).map(|_| runtime.spawn(client()));
    let first_refusal = futures::future::select_all(clients);
    let in_time = runtime.block_on(async { time::timeout(ms(60_000), first_refusal).await });
    assert!(in_time.is_ok(), "nothing was refused");
}
