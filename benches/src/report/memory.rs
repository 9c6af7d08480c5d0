//! The resident memory of parked tasks, which includes the allocator's overhead and the queues.

use std::io;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use flyball_benches::{Flavor, Runtime};

use crate::Selection;
use crate::markdown::{figure, print_header, print_row};

const TASKS: usize = 1_000_000;

pub fn report(selection: &Selection) -> Result<()> {
    let mut runtimes = selection.flyball_and_tokio()?;
    runtimes.retain(|&runtime| runtime != Runtime::TokioAgain);
    let columns = ["flavor", "runtime", "resident bytes for each task"];
    print_header("A million parked tasks", columns);
    for flavor in selection.flavors() {
        for &runtime in &runtimes {
            let bytes = in_fresh_process(runtime, flavor)?;
            print_row(&[flavor.to_string(), runtime.to_string(), figure(bytes)]);
        }
    }
    Ok(())
}

/// A heap that has been used before would take the tasks without growing.
fn in_fresh_process(runtime: Runtime, flavor: Flavor) -> Result<f64> {
    let output = Command::new(std::env::current_exe()?)
        .args(["park", &runtime.to_string(), &flavor.to_string()])
        .stderr(Stdio::inherit())
        .output()?;
    let status = output.status;
    ensure!(status.success(), "parking tasks on {runtime}: {status}");
    Ok(str::from_utf8(&output.stdout)?.trim().parse()?)
}

/// The fresh process. It prints the bytes for each task.
pub fn park(runtime: Runtime, flavor: Flavor) -> Result<()> {
    let probes = runtime.start_probes(flavor)?;
    let growth = probes.growth_when_parked(TASKS, resident_bytes)?;
    println!("{}", growth as f64 / TASKS as f64);
    Ok(())
}

fn resident_bytes() -> io::Result<u64> {
    Ok(status_field("VmRSS")? * 1024)
}

/// A count, or a size in KiB, from the kernel's record of this process.
pub fn status_field(name: &str) -> io::Result<u64> {
    let unavailable = || io::Error::other(format!("this needs {name} in /proc/self/status"));
    let status = std::fs::read_to_string("/proc/self/status").map_err(|_| unavailable())?;
    let number = status.lines().find_map(|line| {
        let value = line.strip_prefix(name)?.strip_prefix(':')?;
        value.split_whitespace().next()?.parse().ok()
    });
    number.ok_or_else(unavailable)
}
