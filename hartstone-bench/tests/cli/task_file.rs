//! A user's own task set.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::{bench, json, refusal, stdout};

fn scratch(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(name)
}

fn write_tasks(name: &str, tasks: &[&str]) {
    let tables: String = tasks
        .iter()
        .map(|task| format!("[[task]]\n{task}\n"))
        .collect();
    fs::write(scratch(name), format!("version = 1\n{tables}")).unwrap();
}

#[test]
fn the_example_holds() {
    fs::write(scratch("example.toml"), include_str!("../../tasks.toml")).unwrap();
    assert!(stdout("run example.toml").contains("The set holds at a load of 65.0%"));
}

#[test]
fn headroom_ends_where_the_deadlines_are_full() {
    let task = "period = '100 ms'\ndeadline = '30 ms'\nwork = '10 ms'";
    write_tasks("tight.toml", &[task, task]);
    let headroom = json("run tight.toml")["headroom_percent"].as_f64().unwrap();
    assert!((49.0..=50.0).contains(&headroom), "{headroom}");
}

#[test]
fn a_set_that_does_not_hold_says_how_much_must_go() {
    for (name, task) in [
        ("overfull.toml", "period = '40 ms'\nwork = '25 ms'"),
        (
            "late.toml",
            "period = '100 ms'\ndeadline = '8 ms'\nwork = '5 ms'",
        ),
    ] {
        write_tasks(name, &[task, task]);
        let output = bench(["run", name, "--json"]);
        assert_eq!(output.status.code(), Some(1));
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(report["holds"], false);
        let headroom = report["headroom_percent"].as_f64().unwrap();
        assert!((-20.5..=-20.0).contains(&headroom), "{name}: {headroom}");
    }
}

#[test]
fn a_set_too_large_to_simulate_is_refused_with_the_limit() {
    write_tasks(
        "huge.toml",
        &[
            "period = '10 us'\nwork = '1 us'",
            "period = '600 min'\nwork = '1 s'",
        ],
    );
    assert!(refusal("run huge.toml").contains("the limit is 4000000"));
}

#[test]
fn a_fault_names_the_file_and_the_line() {
    write_tasks("unitless.toml", &["period = 10\nwork = '1 ms'"]);
    assert!(
        refusal("run unitless.toml").contains("unitless.toml, line 3: period \"10\" has no unit")
    );
}

#[test]
fn names_stay_text_in_every_format() {
    let name = r#"=1,"<b>&"#;
    write_tasks(
        "names.toml",
        &[&format!(
            "name = '{name}'\nperiod = '100 ms'\nwork = '1 ms'\ncheckpoint = '10 ms'"
        )],
    );
    assert_eq!(
        json("run names.toml --report names.html")["results"][0]["task"],
        name
    );
    assert!(stdout("run names.toml --csv").contains("\n\"'=1,\"\"<b>&\",10.00,"));

    let page = fs::read_to_string(scratch("names.html")).unwrap();
    assert!(page.contains("=1,&quot;&lt;b&gt;&amp;") && !page.contains(name));
    assert!(page.contains("<svg") && !page.contains("http") && !page.contains("NaN"));
}
