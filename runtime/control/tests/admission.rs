//! The admission regulator's responses, around a model of one worker with random arrivals.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;

use flyball_control::Nanos;
use flyball_control::admission::{Queue, Regulator};

const US: Nanos = 1_000;
const MS: Nanos = 1_000_000;
const SECOND: Nanos = 1_000_000_000;
const TARGET: Nanos = 10 * MS;
/// What it takes to read a request, and to decide on it.
const DECISION: Nanos = 2 * US;

/// Where a request does its work.
#[derive(Clone, Copy, Debug)]
enum Shape {
    /// In the poll that asks, which has waited in the queue.
    Inline,
    /// In a later poll, which joins the queue after this long. Asking waits for no queue.
    After(Nanos),
}

const SHAPES: [Shape; 2] = [Shape::Inline, Shape::After(0)];

#[derive(Clone, Copy)]
struct Request {
    arrival: Nanos,
    cost: Nanos,
}

/// A request's wait for the worker, unless it was refused.
type Outcome = (Request, Option<Nanos>);

/// Poisson arrivals of `load` times the capacity.
fn arrivals(during: Range<Nanos>, load: f64, cost: Nanos) -> Vec<Request> {
    let mut state = during.start ^ 0x9e37_79b9_7f4a_7c15;
    let mut gap = move || {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        let uniform = ((state >> 11) + 1) as f64 / (1_u64 << 53) as f64;
        (-uniform.ln() * cost as f64 / load) as Nanos
    };
    let times = std::iter::successors(Some(during.start), |last| Some(last + gap()));
    let times = times.take_while(|&time| time < during.end);
    times.map(|arrival| Request { arrival, cost }).collect()
}

fn serve(shape: Shape, phases: &[Vec<Request>]) -> Vec<Outcome> {
    let mut coming = phases.concat();
    coming.sort_by_key(|request| request.arrival);
    let mut coming = VecDeque::from(coming);
    let (mut regulator, mut outcomes) = (Regulator::default(), Vec::new());
    // Admitted work, by the time at which it joins the queue.
    let mut work = BinaryHeap::<Reverse<(Nanos, Nanos, Nanos)>>::new();
    let (mut now, mut idle) = (0, 0);
    loop {
        let asking = coming.partition_point(|request| request.arrival <= now);
        let next_work = work.peek().map(|&Reverse((due, ..))| due);
        if asking > 0 {
            let request @ Request { arrival, cost } = coming.pop_front().unwrap();
            let queue = Queue {
                waiting: asking - 1 + work.iter().filter(|it| it.0.0 <= now).count(),
                idle: std::mem::take(&mut idle),
            };
            now += DECISION;
            match (regulator.decide(queue, TARGET, now), shape) {
                (Err(_), _) => outcomes.push((request, None)),
                (Ok(()), Shape::After(delay)) => work.push(Reverse((now + delay, arrival, cost))),
                (Ok(()), Shape::Inline) => {
                    outcomes.push((request, Some(now - arrival)));
                    now += cost;
                }
            }
        } else if next_work.is_some_and(|due| due <= now) {
            let Reverse((due, arrival, cost)) = work.pop().unwrap();
            outcomes.push((Request { arrival, cost }, Some(now - due)));
            now += cost;
        } else {
            let next_arrival = coming.front().map(|request| request.arrival);
            let Some(next) = next_arrival.into_iter().chain(next_work).min() else {
                return outcomes;
            };
            (idle, now) = (idle + next - now, next);
        }
    }
}

/// What became of the requests that arrived in a window.
#[derive(Debug)]
struct Summary {
    refused: usize,
    /// The admitted work, as a fraction of the window.
    admitted: f64,
    median_wait: Nanos,
    longest_wait: Nanos,
}

fn summarise(outcomes: &[Outcome], window: Range<Nanos>) -> Summary {
    let within = || (outcomes.iter()).filter(|(request, _)| window.contains(&request.arrival));
    let mut waits = Vec::from_iter(within().filter_map(|&(_, wait)| wait));
    waits.sort_unstable();
    let work: Nanos = within()
        .filter_map(|(it, wait)| wait.map(|_| it.cost))
        .sum();
    Summary {
        refused: within().count() - waits.len(),
        admitted: work as f64 / (window.end - window.start) as f64,
        median_wait: waits[waits.len() / 2],
        longest_wait: waits[waits.len() - 1],
    }
}

#[test]
fn after_a_step_to_overload_the_wait_settles_at_the_target_and_the_worker_stays_busy() {
    for shape in SHAPES {
        for (load, cost) in [
            (2.0, 200 * US),
            (5.0, 200 * US),
            (2.0, 2 * MS),
            (5.0, 2 * MS),
        ] {
            let before = arrivals(0..SECOND, 0.5, cost);
            let outcomes = serve(shape, &[before, arrivals(SECOND..4 * SECOND, load, cost)]);
            let first_refusal = outcomes.iter().find(|(_, wait)| wait.is_none()).unwrap();
            let settled = summarise(&outcomes, 2 * SECOND..4 * SECOND);
            let case = format!("{shape:?}, {load}, {cost}: {settled:?}");
            assert!(first_refusal.0.arrival < SECOND + 250 * MS, "{case}");
            assert!(settled.admitted > 0.94, "{case}");
            assert!(settled.median_wait < 2 * TARGET, "{case}");
            assert!(settled.longest_wait < 4 * TARGET, "{case}");
        }
    }
}

#[test]
fn it_follows_a_fivefold_step_in_the_cost_of_a_request_up_and_down() {
    for shape in SHAPES {
        let phases = [
            arrivals(0..2 * SECOND, 2.0, 400 * US),
            arrivals(2 * SECOND..4 * SECOND, 10.0, 2 * MS),
            arrivals(4 * SECOND..6 * SECOND, 2.0, 400 * US),
        ];
        let outcomes = serve(shape, &phases);
        for step in [2 * SECOND, 4 * SECOND] {
            let during = summarise(&outcomes, step..step + 300 * MS);
            assert!(during.admitted > 0.75, "{shape:?}: {during:?}");
            assert!(during.longest_wait < 10 * TARGET, "{shape:?}: {during:?}");
            let after = summarise(&outcomes, step + 300 * MS..step + 2 * SECOND);
            assert!(after.admitted > 0.97, "{shape:?}: {after:?}");
            assert!(after.longest_wait < 4 * TARGET, "{shape:?}: {after:?}");
        }
    }
}

#[test]
fn it_stays_stable_when_admitted_work_joins_the_queue_late() {
    for delay in [5 * MS, 20 * MS] {
        let outcomes = serve(Shape::After(delay), &[arrivals(0..4 * SECOND, 5.0, 2 * MS)]);
        let settled = summarise(&outcomes, 2 * SECOND..4 * SECOND);
        assert!(settled.admitted > 0.92, "{delay}: {settled:?}");
        assert!(settled.longest_wait < 5 * TARGET, "{delay}: {settled:?}");
    }
}

#[test]
fn nothing_is_refused_below_capacity_whatever_a_request_costs() {
    for shape in SHAPES {
        for (load, cost) in [
            (0.95, 200 * US),
            (0.9, 2 * MS),
            (0.8, 20 * MS),
            (0.8, SECOND),
        ] {
            let length = 30_000 * cost;
            let outcomes = serve(shape, &[arrivals(0..length, load, cost)]);
            let refused = summarise(&outcomes, 0..length).refused;
            assert_eq!(refused, 0, "{shape:?}, {load}, {cost}");
        }
    }
}

#[test]
fn nothing_is_refused_in_bursts_of_half_a_second_of_work() {
    for shape in SHAPES {
        for cost in [200 * US, 2 * MS] {
            let mut phases = vec![arrivals(0..10 * SECOND, 0.3, cost)];
            for start in (1..5).map(|burst| 2 * burst * SECOND) {
                phases.push(arrivals(start..start + 50 * MS, 10.0, cost));
            }
            let all = summarise(&serve(shape, &phases), 0..10 * SECOND);
            assert!(all.longest_wait > 400 * MS, "{shape:?}, {cost}: {all:?}");
            assert_eq!(all.refused, 0, "{shape:?}, {cost}");
        }
    }
}

#[test]
fn refusals_end_after_a_step_back_below_capacity() {
    for shape in SHAPES {
        for load in [0.01, 0.5, 0.9] {
            let phases = [
                arrivals(0..2 * SECOND, 5.0, 2 * MS),
                arrivals(2 * SECOND..20 * SECOND, load, 2 * MS),
            ];
            let after = summarise(&serve(shape, &phases), 2500 * MS..20 * SECOND);
            assert_eq!(after.refused, 0, "{shape:?}, {load}");
        }
    }
}

#[test]
fn a_slight_overload_and_slow_requests_are_held_too() {
    for shape in SHAPES {
        for (load, cost, longest) in [(1.1, 2 * MS, 150 * MS), (3.0, 100 * MS, 500 * MS)] {
            let length = 10_000 * cost;
            let outcomes = serve(shape, &[arrivals(0..length, load, cost)]);
            let settled = summarise(&outcomes, length / 2..length);
            assert!(settled.admitted > 0.95, "{shape:?}, {load}: {settled:?}");
            assert!(
                settled.longest_wait < longest,
                "{shape:?}, {load}: {settled:?}"
            );
        }
    }
}

#[test]
fn the_worker_stays_busy_when_requests_arrive_in_batches() {
    for shape in SHAPES {
        for (period, cost) in [(MS, 200 * US), (10 * MS, 200 * US), (10 * MS, 2 * MS)] {
            let mut requests = arrivals(0..3 * SECOND, 5.0, cost);
            (requests.iter_mut()).for_each(|it| it.arrival -= it.arrival % period);
            let settled = summarise(&serve(shape, &[requests]), 2 * SECOND..3 * SECOND);
            assert!(
                settled.admitted > 0.8,
                "{shape:?}, {period}, {cost}: {settled:?}"
            );
            assert!(
                settled.longest_wait < 5 * TARGET,
                "{shape:?}, {period}, {cost}: {settled:?}"
            );
        }
    }
}
