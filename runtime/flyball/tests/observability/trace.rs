use std::sync::mpsc;

use flyball::runtime::Trace;
use flyball::{Builder, Group, time};
use serde_json::Value;

use crate::support::{AWKWARD_NAME, PATIENCE, hog, ms, named, paused};

/// The events of one phase.
fn events(trace: &Trace, phase: &str) -> Vec<Value> {
    let mut json = Vec::new();
    trace.write_json(&mut json).unwrap();
    let json = String::from_utf8(json).unwrap();
    assert!(!json.contains(|it: char| it.is_control() && it != '\n'));
    assert!(!json.contains(r"\\"), "Perfetto misreads that escape");
    let json: Value = serde_json::from_str(&json).unwrap();
    assert_eq!(json["otherData"]["droppedEvents"], trace.dropped());
    let all = json["traceEvents"].as_array().unwrap().iter();
    all.filter(|event| event["ph"] == phase).cloned().collect()
}

#[test]
fn a_trace_has_polls_rounds_and_budgets_under_their_exact_names() {
    let runtime = paused();
    runtime.handle().start_trace(10_000).unwrap();
    runtime.block_on(async {
        let group = Group::builder(AWKWARD_NAME).build();
        named(AWKWARD_NAME).group(&group).spawn(hog());
        flyball::spawn(hog());
        time::sleep(ms(20)).await;
    });
    let snapshot = runtime.handle().snapshot();
    let trace = runtime.handle().stop_trace().unwrap();
    assert_eq!(trace.dropped(), 0);
    assert_eq!(events(&trace, "i").len(), 0);

    let mut polls = events(&trace, "X");
    polls.retain(|poll| poll["name"] == AWKWARD_NAME);
    let task = crate::support::task(&snapshot, AWKWARD_NAME);
    assert_eq!(polls.len() as u64, task.polls.count);
    for poll in polls {
        assert_eq!(poll["dur"], 100.0);
        assert_eq!(poll["args"]["group"], AWKWARD_NAME);
        assert_eq!(poll["args"]["location"], task.location.to_string());
        assert!(poll["args"]["budget_us"].is_number());
    }
    let counters = events(&trace, "C");
    let last = |name: &str| &counters.iter().rfind(|it| it["name"] == name).unwrap()["args"];
    assert_eq!(last("round")["set_point_us"], 1000.0);
    assert!(
        last(&format!("budget of {AWKWARD_NAME}"))["us"]
            .as_f64()
            .unwrap()
            > 0.0
    );
}

#[test]
fn a_full_buffer_drops_the_oldest_events_and_says_so() {
    let record = |capacity| {
        let runtime = paused();
        runtime.handle().start_trace(capacity).unwrap();
        runtime.spawn(hog());
        runtime.block_on(async { time::sleep(ms(20)).await });
        runtime.handle().stop_trace().unwrap()
    };
    let (whole, end) = (record(10_000), record(10));
    let count = |trace| (events(trace, "X").len() + events(trace, "C").len()) as u64;
    assert_eq!((count(&end), end.dropped()), (10, count(&whole) - 10));
    let starts = |trace| Vec::from_iter(events(trace, "X").iter().map(|poll| poll["ts"].clone()));
    assert!(starts(&whole).ends_with(&starts(&end)));
    let notice = format!("buffer full: {} earlier events dropped", end.dropped());
    assert_eq!(events(&end, "i")[0]["name"], notice);
}

#[test]
fn a_poll_that_lost_its_worker_has_a_row_of_its_own() {
    let mut builder = Builder::new_multi_thread();
    let runtime = builder.worker_threads(1).build().unwrap();
    let handle = runtime.handle().clone();
    handle.start_trace(10_000).unwrap();
    let stalled = async {
        let (done, finished) = mpsc::channel();
        flyball::spawn(async move {
            named("meanwhile").spawn(async {}).await.unwrap();
            done.send(()).unwrap();
        });
        finished.recv_timeout(PATIENCE).unwrap();
        // So that this poll is on record before the task ends.
        flyball::yield_now().await;
    };
    runtime
        .block_on(named("stalled").spawn_on(stalled, &handle))
        .unwrap();
    drop(runtime);
    let polls = events(&handle.stop_trace().unwrap(), "X");
    let row = |name: &str| &polls.iter().find(|poll| poll["name"] == name).unwrap()["tid"];
    assert_ne!(row("stalled"), row("meanwhile"));
}

#[test]
fn a_refused_capacity_leaves_the_trace_as_it_was() {
    let runtime = paused();
    let handle = runtime.handle();
    assert!(handle.stop_trace().is_none());
    handle.start_trace(8).unwrap();
    runtime.block_on(async {});
    for capacity in [0, usize::MAX] {
        let error = handle.start_trace(capacity).unwrap_err().to_string();
        assert!(error.contains("capacity"), "{error}");
    }
    assert_eq!(events(&handle.stop_trace().unwrap(), "X").len(), 1);
    assert!(handle.stop_trace().is_none());
}
