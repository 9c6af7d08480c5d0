//! A few seconds of the stress run.

use std::process::Command;

#[test]
fn a_short_stress_run_finds_no_fault() {
    let run = Command::new(env!("CARGO_BIN_EXE_stress")).output().unwrap();
    let errors = String::from_utf8_lossy(&run.stderr);
    assert!(run.status.success() && errors.is_empty(), "{errors}");
}
