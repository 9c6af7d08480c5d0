//! A control group with a CPU quota, for one server.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

/// Half of the kernel's default period.
const QUOTA_IN_MICROS: &str = "50000";

/// It is removed when this is dropped, if its process has ended.
pub struct Cgroup(PathBuf);

impl Cgroup {
    /// Makes one below this process's own.
    pub fn new() -> Result<Self> {
        let membership = fs::read_to_string("/proc/self/cgroup").context("quotas need Linux")?;
        let own = |is_wanted: fn(&str) -> bool| {
            let mut groups = membership
                .lines()
                .filter_map(|it| it.split_once(':')?.1.split_once(':'));
            groups.find_map(|(controllers, path)| is_wanted(controllers).then_some(path))
        };
        let (parent, file) = match own(|list| list.split(',').any(|name| name == "cpu")) {
            Some(path) => (format!("/sys/fs/cgroup/cpu{path}"), "cpu.cfs_quota_us"),
            None => (
                format!("/sys/fs/cgroup{}", own(str::is_empty).unwrap_or("/")),
                "cpu.max",
            ),
        };
        let path = PathBuf::from(&parent).join(format!("flyball-benches-{}", std::process::id()));
        let advice = || format!("could not make a control group with a quota in {parent}");
        fs::create_dir(&path).with_context(advice)?;
        let group = Self(path);
        fs::write(group.0.join(file), QUOTA_IN_MICROS).with_context(advice)?;
        Ok(group)
    }

    pub fn admit(&self, process: u32) -> Result<()> {
        let moved = fs::write(self.0.join("cgroup.procs"), process.to_string());
        moved.context("moving the server into its control group")?;
        // A real server starts there. One that is moved finds its quota within a second.
        std::thread::sleep(std::time::Duration::from_millis(1100));
        Ok(())
    }

    /// Its periods so far, and those in which the kernel has frozen it.
    pub fn periods(&self) -> Option<(f64, f64)> {
        let counts = fs::read_to_string(self.0.join("cpu.stat")).ok()?;
        let count = |key| {
            counts
                .lines()
                .find_map(|it| it.strip_prefix(key)?.parse().ok())
        };
        Some((count("nr_periods ")?, count("nr_throttled ")?))
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        _ = fs::remove_dir(&self.0);
    }
}
