//! What the Prometheus exporter makes of a snapshot.

use std::time::Duration;

use flyball::{Builder, Group, time};
use metrics_exporter_prometheus::PrometheusBuilder;

/// The page after a task in a new group of each name has had 5 ms.
fn page(names: &[&str]) -> String {
    let mut builder = Builder::new_current_thread();
    let runtime = builder.name("main").start_paused(true).build().unwrap();
    for name in names {
        let work = async { time::consume(Duration::from_millis(5)) };
        let task = Group::builder(*name)
            .build()
            .spawn_on(work, runtime.handle());
        runtime.block_on(task).unwrap();
    }
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || runtime.handle().snapshot().record_metrics());
    recorder.handle().render()
}

#[track_caller]
fn assert_has_line(page: &str, line: &str) {
    assert!(page.lines().any(|it| it == line), "no {line} in:\n{page}");
}

#[test]
fn groups_of_one_name_share_a_series() {
    let page = page(&["a", "b", "a", "a"]);
    for line in [
        r#"flyball_group_poll_nanoseconds_total{runtime="main",group="a"} 15000000"#,
        r#"flyball_group_poll_seconds{runtime="main",group="a"} 0.015"#,
        r#"flyball_group_share_ratio{runtime="main",group="b"} 0.25"#,
        r#"flyball_worker_busy_ratio{runtime="main",worker="0"} 1"#,
    ] {
        assert_has_line(&page, line);
    }
}

#[test]
fn every_series_has_help_and_each_unconventional_one_has_a_twin() {
    let page = page(&["a"]);
    let value = |series: &str| page.lines().find_map(|line| line.strip_prefix(series));
    let names = page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    for name in names {
        assert!(page.contains(&format!("# HELP {name} ")), "{name}");
        if let Some(stem) = name.strip_suffix("_nanoseconds_total") {
            assert_has_line(&page, &format!("# TYPE {stem}_seconds gauge"));
        }
    }
    let labels = r#"runtime="main",group="default""#;
    for (quantile, suffix) in [("0.5", "p50"), ("0.999", "p999"), ("1", "max")] {
        let labelled =
            format!(r#"flyball_group_wake_delay_seconds{{{labels},quantile="{quantile}"}}"#);
        let named = format!("flyball_group_wake_delay_{suffix}_seconds{{{labels}}}");
        assert_eq!(value(&labelled).expect(&page), value(&named).expect(&page));
    }
}

#[test]
fn a_name_stays_text_in_its_label() {
    let page = page(&["a\"b\nc\u{1b}[2J", "ends in \\", "\\\"} 1"]);
    assert!(!page.contains(|it: char| it.is_control() && it != '\n'));
    for label in [r#"a\"b\\nc\\u{1b}[2J"#, r"ends in \\", r#"\\\"} 1"#] {
        let line = format!(r#"flyball_group_polls_total{{runtime="main",group="{label}"}} 1"#);
        assert_has_line(&page, &line);
    }
}

#[test]
fn nested_groups_name_their_parent_and_a_parent_has_its_subtrees_sums() {
    let mut builder = Builder::new_current_thread();
    let runtime = builder.name("main").start_paused(true).build().unwrap();
    let tenant = Group::builder("acme").limit(2.0).build();
    let batch = Group::builder("batch").parent(&tenant).build();
    for group in [Group::builder("mail").parent(&batch).build(), batch] {
        let work = async { time::consume(Duration::from_millis(5)) };
        let task = group.spawn_on(work, runtime.handle());
        runtime.block_on(task).unwrap();
    }
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || runtime.handle().snapshot().record_metrics());
    let page = recorder.handle().render();
    for line in [
        r#"flyball_group_poll_seconds{runtime="main",group="mail",parent="acme/batch"} 0.005"#,
        r#"flyball_group_poll_seconds{runtime="main",group="acme"} 0"#,
        r#"flyball_group_subtree_poll_seconds{runtime="main",group="acme"} 0.01"#,
        r#"flyball_group_limited_seconds{runtime="main",group="acme"} 0.01"#,
        r#"flyball_group_limit_cores{runtime="main",group="acme"} 2"#,
    ] {
        assert_has_line(&page, line);
    }
}
