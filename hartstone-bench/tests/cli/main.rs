//! Runs the program as a user would. Only virtual-clock results are asserted.

mod experiments;
mod paper;
mod task_file;

use std::process::{Command, Output};

use serde_json::Value;

fn bench<'a>(arguments: impl IntoIterator<Item = &'a str>) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hartstone-bench"));
    command
        .current_dir(env!("CARGO_TARGET_TMPDIR"))
        .args(arguments)
        .output()
        .unwrap()
}

fn stdout(command_line: &str) -> String {
    let output = bench(command_line.split(' '));
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

fn json(command_line: &str) -> Value {
    serde_json::from_str(&stdout(&format!("{command_line} --json"))).unwrap()
}

/// The message of a command that must be refused.
fn refusal(command_line: &str) -> String {
    let output = bench(command_line.split(' '));
    assert_eq!(output.status.code(), Some(2), "{command_line}");
    String::from_utf8(output.stderr).unwrap()
}

/// One key's value in each object of an array.
fn column(rows: &Value, key: &str) -> Vec<f64> {
    let rows = rows.as_array().unwrap().iter();
    rows.map(|row| row[key].as_f64().unwrap()).collect()
}

#[test]
fn bad_options_are_refused_before_anything_runs() {
    for (command_line, cause) in [
        ("--scheduler rr-0", "above zero"),
        ("--scheduler fifo", "One of flyball"),
        ("--duration 5", "has no unit"),
        ("--duration 60min", "the limit is 4000000"),
        ("--report tasks.toml", "must end in .html"),
        ("--report missing/report.html", "directory does not exist"),
        ("response --k-pi 2.5", "k_pi is 2.5"),
        ("run missing.toml", "cannot read missing.toml"),
    ] {
        let message = refusal(command_line);
        assert!(message.contains(cause), "{command_line}: {message}");
    }
}
