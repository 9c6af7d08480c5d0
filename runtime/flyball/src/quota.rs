//! The process's CPU quota: finding it, following it, and pacing a runtime's long polls under it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use flyball_control::quota::{Pacer, Quota};
use flyball_control::{Nanos, OutOfRange, nanos};

use crate::snapshot::QuotaSnapshot;
use crate::sys::cgroup::{Cgroups, Enforcement};
use crate::sys::mutex::Mutex;
use crate::sys::thread::process_cpu_time;

/// The kernel's default period. A quota is read this often.
const PERIOD: Duration = Duration::from_millis(100);

/// With no quota, one is looked for this often.
const SEARCH_INTERVAL: Duration = Duration::from_secs(1);

/// The kernel's least quota is 1 ms in each period.
const LEAST_CORES: f64 = 0.01;

/// The CPU quota under which a runtime paces its long polls, so that the kernel does not freeze
/// its light work. It is set by [`Builder::cpu_quota`](crate::Builder::cpu_quota).
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum CpuQuota {
    /// That of the process's control group on Linux, as a container's CPU limit sets it.
    Auto,
    /// None. Nothing is paced, and no file is read.
    Off,
    /// So many cores, from 0.01 up, for the whole process.
    Cores(f64),
}

impl CpuQuota {
    pub(crate) fn check(self, setting: &'static str) -> Result<Self, OutOfRange> {
        match self {
            Self::Cores(cores) if !(LEAST_CORES..f64::INFINITY).contains(&cores) => {
                Err(OutOfRange::new(setting, cores, "0.01 cores or more"))
            }
            _ => Ok(self),
        }
    }
}

pub(crate) struct Pacing {
    setting: CpuQuota,
    source: Mutex<Source>,
    /// Workers take it under their own lock, so nothing is read from the system under it.
    pacer: Mutex<Option<Pacer>>,
    has_quota: AtomicBool,
    /// Until when a freeze would be likely to delay light work.
    wanted_until: AtomicU64,
    pauses: AtomicU64,
}

#[derive(Default)]
struct Source {
    cgroups: Option<Cgroups>,
    last: Option<Enforcement>,
    next_read: Option<Instant>,
}

impl Pacing {
    pub(crate) fn new(setting: CpuQuota) -> Self {
        Self {
            setting,
            source: Mutex::default(),
            pacer: Mutex::default(),
            has_quota: matches!(setting, CpuQuota::Cores(_)).into(),
            wanted_until: 0.into(),
            pauses: 0.into(),
        }
    }

    /// Reads the quota and its counters, if that is due. Only the watchdog of a runtime with long
    /// polls and snapshots do, so other programs read no file.
    pub(crate) fn follow(&self) -> Option<Enforcement> {
        let (mut source, now) = (self.source.lock(), Instant::now());
        if self.setting == CpuQuota::Off || source.next_read.is_some_and(|due| now < due) {
            return source.last;
        }
        let mut found = (source.cgroups.get_or_insert_with(Cgroups::of_this_process)).read();
        if let CpuQuota::Cores(cores) = self.setting {
            let period = found.map_or(nanos(PERIOD), |it| it.quota.period);
            found = Some(Enforcement {
                quota: Quota { cores, period },
                periods: found.map_or(0, |it| it.periods),
                throttled: found.map_or(0, |it| it.throttled),
            });
        }
        source.next_read = Some(now + found.map_or(SEARCH_INTERVAL, |_| PERIOD));
        let before = std::mem::replace(&mut source.last, found);
        self.has_quota.store(found.is_some(), Relaxed);
        let mut slot = self.pacer.lock();
        match (found, before, slot.as_mut()) {
            (Some(found), Some(before), Some(pacer)) => {
                pacer.set_quota(found.quota);
                let periods = found.periods.saturating_sub(before.periods);
                pacer.note_periods(periods, found.throttled.saturating_sub(before.throttled));
            }
            _ => *slot = found.map(|found| Pacer::new(found.quota)),
        }
        found
    }

    #[inline]
    pub(crate) fn has_quota(&self) -> bool {
        self.has_quota.load(Relaxed)
    }

    pub(crate) fn want_until(&self, time: Nanos) {
        self.wanted_until.store(time, Relaxed);
    }

    /// Call with no worker locked.
    pub(crate) fn note_use(&self, now: Nanos) {
        if self.has_quota() {
            let cpu = process_cpu_time();
            (self.pacer.lock().iter_mut()).for_each(|pacer| pacer.note_use(cpu, now));
        }
    }

    /// Lets a poll start that is expected to compute for `length`, or says when to ask again.
    pub(crate) fn try_start(&self, length: Nanos, now: Nanos) -> Result<(), Nanos> {
        if now >= self.wanted_until.load(Relaxed) {
            return Ok(());
        }
        let answer = (self.pacer.lock().as_mut()).map_or(Ok(()), |it| it.try_start(length, now));
        answer.inspect_err(|_| _ = self.pauses.fetch_add(1, Relaxed))
    }

    pub(crate) fn snapshot(&self) -> Option<QuotaSnapshot> {
        let found = self.follow()?;
        let aim = self.pacer.lock().as_ref()?.aim();
        Some(QuotaSnapshot {
            cores: found.quota.cores,
            aim: aim * found.quota.cores,
            used: Duration::from_nanos(process_cpu_time()),
            periods: found.periods,
            throttled_periods: found.throttled,
            pauses: self.pauses.load(Relaxed),
        })
    }
}
