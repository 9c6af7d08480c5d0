//! One workload under callgrind, at two sizes. What both sizes share cancels in their difference.

use std::hint::black_box;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use flyball_benches::{Flavor, Runtime, Workload};

use crate::slow_clock;

/// The larger run over the smaller, which has the workload's usual size.
const LARGER: usize = 2;
/// Callgrind numbers its profiles from 1, and the first is of the start and the warm-up.
const SMALL_PROFILE: u8 = 2;
const LARGE_PROFILE: u8 = 3;

#[derive(Clone, Copy, clap::Args)]
pub struct Case {
    pub workload: Workload,
    pub flavor: Flavor,
    pub runtime: Runtime,
}

pub struct Count {
    /// Instructions for one operation, in all threads.
    pub each: f64,
    /// Instructions in a nanosecond of the slowed clock.
    pub pace: f64,
}

impl Case {
    /// Runs this program again under callgrind, which leaves its profiles in `directory`.
    pub fn count(self, slowdown: NonZeroU32, directory: &Path) -> Result<Count> {
        let names = [
            self.workload.to_string(),
            self.flavor.to_string(),
            self.runtime.to_string(),
        ];
        let stem = directory.join(names.join("."));
        let output = Command::new("valgrind")
            .args(["--quiet", "--tool=callgrind", "--dump-before=*end_profile"])
            .arg(format!("--callgrind-out-file={}", stem.display()))
            .arg(std::env::current_exe()?)
            .args(["run", &slowdown.to_string()])
            .args(&names)
            .stderr(Stdio::inherit())
            .output()
            .context("cannot run valgrind, which does the counting")?;
        let status = output.status;
        ensure!(status.success(), "counting {}: {status}", names.join(", "));

        let nanos: f64 = str::from_utf8(&output.stdout)?.trim().parse()?;
        let total = |profile| total(&PathBuf::from(format!("{}.{profile}", stem.display())));
        let (small, large) = (total(SMALL_PROFILE)?, total(LARGE_PROFILE)?);
        Ok(Count {
            each: (large - small) / ((LARGER - 1) * self.workload.operations()) as f64,
            pace: (small + large) / nanos,
        })
    }

    /// The process under callgrind. It prints the nanoseconds that its clock gave the two runs.
    pub fn run(self, slowdown: NonZeroU32) -> Result<()> {
        slow_clock::start(slowdown);
        let mut runner = self.runtime.start(self.flavor)?;
        let [_warm_up, small, large] = [1, 1, LARGER].map(|size| {
            let taken = runner.run_sized(self.workload, size * self.workload.operations());
            end_profile();
            taken
        });
        println!("{}", (small + large).as_nanos());
        // A shutdown may wait for a time, which on this clock is years away.
        std::process::exit(0)
    }
}

/// Callgrind writes a profile, and starts from zero, whenever this is called.
#[inline(never)]
fn end_profile() {
    // A body of its own keeps it from being dropped, or merged with another function.
    black_box("end of a profile");
}

fn total(profile: &Path) -> Result<f64> {
    let read = || -> Result<f64> {
        let text = std::fs::read_to_string(profile)?;
        let total = text.lines().find_map(|line| line.strip_prefix("totals:"));
        Ok(total.context("it has no total")?.trim().parse()?)
    };
    read().with_context(|| format!("reading the profile {}", profile.display()))
}
