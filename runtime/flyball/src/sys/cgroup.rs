//! The CPU quota of the process's control group, under cgroup v1 or v2.
//!
//! A file that is missing, unreadable or malformed stands for no quota, as all are outside Linux.

use std::fs;
use std::path::{Path, PathBuf};

use flyball_control::Nanos;
use flyball_control::quota::Quota;

const MICROSECOND: Nanos = 1000;

/// The tightest quota on the way from a process's group to the root, and how it has been enforced.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Enforcement {
    pub(crate) quota: Quota,
    pub(crate) periods: u64,
    pub(crate) throttled: u64,
}

/// Where a hierarchy that may have the CPU controller is mounted.
struct Mount {
    is_v2: bool,
    /// The group that shows at `point`. In a container it is the container's own.
    root: PathBuf,
    point: PathBuf,
}

pub(crate) struct Cgroups {
    membership: PathBuf,
    mounts: Vec<Mount>,
}

impl Cgroups {
    pub(crate) fn of_this_process() -> Self {
        Self::described_in(Path::new("/proc/self"))
    }

    fn described_in(directory: &Path) -> Self {
        let mounts = fs::read(directory.join("mountinfo")).unwrap_or_default();
        let mounts = String::from_utf8_lossy(&mounts);
        Self {
            membership: directory.join("cgroup"),
            mounts: mounts.lines().filter_map(Mount::parse).collect(),
        }
    }

    pub(crate) fn read(&self) -> Option<Enforcement> {
        let membership = fs::read_to_string(&self.membership).ok()?;
        let quotas = self.mounts.iter().filter_map(|mount| {
            let own = mount.point.join(mount.find_group(&membership)?);
            let lineage = own
                .ancestors()
                .take_while(|it| it.starts_with(&mount.point));
            tightest(lineage.filter_map(|group| Some((mount.quota(group)?, group.to_owned()))))
        });
        let (quota, group) = tightest(quotas)?;
        let counts = fs::read_to_string(group.join("cpu.stat")).unwrap_or_default();
        let count = |key| {
            let value = counts.lines().find_map(|line| line.strip_prefix(key));
            value.and_then(|it| it.trim().parse().ok()).unwrap_or(0)
        };
        Some(Enforcement {
            quota,
            periods: count("nr_periods "),
            throttled: count("nr_throttled "),
        })
    }
}

fn tightest(quotas: impl Iterator<Item = (Quota, PathBuf)>) -> Option<(Quota, PathBuf)> {
    quotas.min_by(|a, b| a.0.cores.total_cmp(&b.0.cores))
}

fn names_cpu(list: &str) -> bool {
    list.split(',').any(|name| name == "cpu")
}

impl Mount {
    /// Reads a line of `mountinfo`.
    fn parse(line: &str) -> Option<Self> {
        let (mount, filesystem) = line.split_once(" - ")?;
        let is_v2 = match Vec::from_iter(filesystem.split(' '))[..] {
            ["cgroup2", ..] => true,
            ["cgroup", _, options] if names_cpu(options) => false,
            _ => return None,
        };
        // Of the characters that are escaped there, only these occur in the names of groups.
        let unescape = |path: &str| path.replace("\\040", " ").replace("\\134", "\\").into();
        let mut paths = mount.split(' ').skip(3).map(unescape);
        Some(Self {
            is_v2,
            root: paths.next()?,
            point: paths.next()?,
        })
    }

    /// The path of the process's group, below the mount point.
    fn find_group<'a>(&self, membership: &'a str) -> Option<&'a Path> {
        let group = membership.lines().find_map(|line| {
            let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
            let is_ours = if self.is_v2 {
                controllers.is_empty()
            } else {
                names_cpu(controllers)
            };
            is_ours.then_some(group)
        });
        // A process outside its cgroup namespace sees a path that climbs out of the mount.
        let below = Path::new(group?).strip_prefix(&self.root).ok();
        below.filter(|path| !path.starts_with(".."))
    }

    fn quota(&self, group: &Path) -> Option<Quota> {
        let read = |name| fs::read_to_string(group.join(name)).ok();
        let text = match self.is_v2 {
            true => read("cpu.max")?,
            false => read("cpu.cfs_quota_us")? + " " + &read("cpu.cfs_period_us")?,
        };
        // With no quota, the first is `max` or -1.
        let mut numbers = text.split_whitespace().map(|it| it.parse::<u32>().ok());
        let mut next = || numbers.next()?.filter(|&number| number > 0);
        let (time, period) = (next()?, next()?);
        Some(Quota {
            cores: f64::from(time) / f64::from(period),
            period: Nanos::from(period) * MICROSECOND,
        })
    }
}

#[cfg(all(test, target_os = "linux", not(flyball_loom)))]
mod tests {
    use super::*;

    /// A directory that stands for both `/proc/self` and the mount point.
    struct Fake(PathBuf);

    impl Fake {
        fn new(name: &str, root: &str, filesystem: &str, membership: &str) -> Self {
            let name = format!("flyball cgroup-{}-{name}", std::process::id());
            let fake = Self(std::env::temp_dir().join(name));
            let point = fake.0.to_str().unwrap().replace(' ', "\\040");
            let other = "1 0 0:1 / /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset";
            let mounts = format!("{other}\n2 0 0:2 {root} {point} rw shared:9 - {filesystem}\n");
            fake.write("mountinfo", &mounts).write("cgroup", membership);
            fake
        }

        fn write(&self, file: &str, text: &str) -> &Self {
            let path = self.0.join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
            self
        }

        fn read(&self) -> Option<(f64, u64, u64)> {
            let found = Cgroups::described_in(&self.0).read()?;
            Some((found.quota.cores, found.periods, found.throttled))
        }
    }

    impl Drop for Fake {
        fn drop(&mut self) {
            _ = fs::remove_dir_all(&self.0);
        }
    }

    #[test]
    fn under_v2_the_tightest_ancestor_counts_and_changes_are_seen() {
        let fake = Fake::new("v2", "/", "cgroup2 cgroup2 rw", "0::/pod/app\n");
        fake.write("pod/app/cpu.max", "max 100000\n");
        assert_eq!(fake.read(), None);
        fake.write("pod/app/cpu.max", "200000 100000\n");
        assert_eq!(fake.read(), Some((2.0, 0, 0)));
        fake.write("pod/cpu.max", "25000 50000\n");
        fake.write(
            "pod/cpu.stat",
            "usage_usec 5\nnr_periods 40\nnr_throttled 3\n",
        );
        assert_eq!(fake.read(), Some((0.5, 40, 3)));
    }

    #[test]
    fn under_v1_a_container_finds_its_group_at_the_mount_point() {
        let membership = "5:cpuset:/\n4:cpu,cpuacct:/docker/a:b\n0::/\n";
        let fake = Fake::new(
            "v1",
            "/docker/a:b",
            "cgroup cgroup rw,cpu,cpuacct",
            membership,
        );
        fake.write("cpu.cfs_period_us", "100000\n");
        assert_eq!(fake.write("cpu.cfs_quota_us", "-1\n").read(), None);
        let found = fake.write("cpu.cfs_quota_us", "150000\n").read();
        assert_eq!(found, Some((1.5, 0, 0)));
    }

    #[test]
    fn what_cannot_be_read_is_no_quota() {
        let fake = Fake::new("bad", "/", "cgroup2 none rw", "0::/\n");
        for text in ["", "50000", "0 100000", "50000 0", "half 100000"] {
            assert_eq!(fake.write("cpu.max", text).read(), None, "{text}");
        }
        fake.write("cpu.max", "50000 100000");
        assert_eq!(fake.write("cgroup", "0::/../other\n").read(), None);
        assert_eq!(Cgroups::described_in(&fake.0.join("none")).read(), None);
    }
}
