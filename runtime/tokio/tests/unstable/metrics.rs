//! Times and names, which only Flyball can be held to exactly.

use std::future::pending;
use std::io::ErrorKind;
use std::sync::mpsc;
use std::time::Duration;

use flyball::time::consume;
use flyball_tokio as tokio;
use tokio::runtime::{Builder, HistogramConfiguration};

const MS: Duration = Duration::from_millis(1);

#[test]
fn each_poll_goes_to_the_bucket_of_its_time() {
    let runtime = Builder::new_current_thread()
        .start_paused(true)
        .enable_metrics_poll_time_histogram()
        .metrics_poll_time_histogram_configuration(HistogramConfiguration::linear(2 * MS, 3))
        .build()
        .unwrap();
    let metrics = runtime.metrics();
    let poll = |time| runtime.block_on(runtime.spawn(async move { consume(time) }));
    poll(MS).unwrap();
    assert_eq!(metrics.worker_mean_poll_time(0), MS);
    poll(2 * MS).unwrap();
    assert_eq!(metrics.worker_mean_poll_time(0), MS + MS / 10);
    for time in [3, 4, 5, 900] {
        poll(time * MS).unwrap();
    }
    let counts = [0, 1, 2].map(|bucket| metrics.poll_time_histogram_bucket_count(0, bucket));
    assert_eq!(counts, [1, 2, 3]);
}

#[test]
fn a_histogram_that_can_count_nothing_is_refused() {
    for (width, buckets) in [(MS, 0), (Duration::ZERO, 3)] {
        let configuration = HistogramConfiguration::linear(width, buckets);
        let error = Builder::new_current_thread()
            .enable_metrics_poll_time_histogram()
            .metrics_poll_time_histogram_configuration(configuration)
            .build()
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().contains("poll time histogram"));
    }
}

#[test]
fn the_wait_from_a_spawn_or_a_wake_reaches_the_hook_and_the_histogram() {
    let (report, latencies) = mpsc::channel();
    let runtime = Builder::new_current_thread()
        .enable_metrics_schedule_latency_histogram()
        .metrics_schedule_latency_histogram_configuration(HistogramConfiguration::linear(MS, 2))
        .on_before_task_poll(move |task| report.send(task.schedule_latency()).unwrap())
        .build()
        .unwrap();
    let (sender, receiver) = tokio::sync::oneshot::channel();
    let task = runtime.spawn(receiver);
    std::thread::sleep(MS);
    runtime.block_on(tokio::task::yield_now());
    sender.send(()).unwrap();
    std::thread::sleep(MS);
    runtime.block_on(task).unwrap().unwrap();

    let were_long = Vec::from_iter(latencies.try_iter().map(|latency| latency >= Some(MS)));
    assert_eq!(were_long, [true, true]);
    let metrics = runtime.metrics();
    let counts = [0, 1].map(|bucket| metrics.schedule_latency_histogram_bucket_count(0, bucket));
    assert_eq!(counts, [0, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_park_with_no_poll_before_it_is_a_noop() {
    let metrics = tokio::runtime::Handle::current().metrics();
    tokio::spawn(async {});
    tokio::time::sleep(MS).await;
    let (parks, noops) = (metrics.worker_park_count(0), metrics.worker_noop_count(0));
    assert_eq!(noops, parks - 1);
    tokio::time::sleep(MS).await;
    assert!(metrics.worker_noop_count(0) > noops);
}

#[tokio::test]
async fn a_name_reaches_the_snapshot() {
    let builder = tokio::task::Builder::new().name("indexer");
    builder.spawn(pending::<()>()).unwrap();
    let tasks = tokio::runtime::Handle::current().snapshot().tasks;
    let named = tasks
        .iter()
        .find(|it| it.name.as_deref() == Some("indexer"));
    assert_eq!(named.unwrap().location.file, file!());
}

#[tokio::test]
async fn a_dump_lists_the_tasks_and_says_that_it_has_no_traces() {
    let task = tokio::spawn(pending::<()>());
    let dump = tokio::runtime::Handle::current().dump().await;
    let [listed] = Vec::from_iter(dump.tasks().iter())[..] else {
        panic!("{dump:?}")
    };
    assert_eq!(listed.id(), task.id());
    let trace = listed.trace().to_string();
    assert!(trace.contains(file!()) && trace.contains("no traces on Flyball"));
}
