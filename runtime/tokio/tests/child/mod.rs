//! Runs part of a test in a process of its own, for its environment or its standard error.

use std::env;
use std::process::Command;

const IS_CHILD: &str = "IS_TEST_CHILD";

/// Runs `body` in a child that runs only `test`. Returns its standard error, or `None` in the child.
pub fn run(test: &str, variables: &[(&str, &str)], body: impl FnOnce()) -> Option<String> {
    if env::var_os(IS_CHILD).is_some() {
        body();
        return None;
    }
    let output = Command::new(env::current_exe().unwrap())
        .args(["--exact", test, "--nocapture"])
        .env(IS_CHILD, "1")
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    let stdout = String::from_utf8(output.stdout).unwrap();
    assert!(stdout.contains("ok. 1 passed"), "{stdout}{stderr}");
    Some(stderr)
}
