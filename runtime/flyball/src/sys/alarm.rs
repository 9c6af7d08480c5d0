//! Something for one thread to wait on, which others can set without waking it.

use std::time::{Duration, Instant};

use super::sync::{Condvar, Mutex};

pub(crate) enum Alarm {
    #[cfg(all(target_os = "linux", not(flyball_loom)))]
    Timer(timer::Timer),
    /// With no timer to be had, the waiter keeps the time, and wakes to hear of an earlier one.
    Kept(Mutex<Setting>, Condvar),
}

#[derive(Default)]
pub(crate) struct Setting {
    due: Option<Instant>,
    /// When the waiter will look again by itself.
    awaited: Option<Instant>,
}

impl Alarm {
    pub(crate) fn new() -> Self {
        #[cfg(all(target_os = "linux", not(flyball_loom)))]
        if let Some(timer) = timer::Timer::new() {
            return Self::Timer(timer);
        }
        Self::Kept(Mutex::new(Setting::default()), Condvar::default())
    }

    /// Has the alarm go off after `delay`, in place of any earlier setting.
    pub(crate) fn set(&self, delay: Duration) {
        match self {
            #[cfg(all(target_os = "linux", not(flyball_loom)))]
            Self::Timer(timer) => timer.set(Some(delay)),
            Self::Kept(setting, changed) => {
                let (mut setting, due) = (setting.lock(), Instant::now() + delay);
                setting.due = Some(due);
                if setting.awaited.is_none_or(|awaited| due < awaited) {
                    changed.notify_one();
                }
            }
        }
    }

    /// Takes back a setting that has not woken the waiter yet.
    pub(crate) fn clear(&self) {
        match self {
            #[cfg(all(target_os = "linux", not(flyball_loom)))]
            Self::Timer(timer) => timer.set(None),
            Self::Kept(setting, _) => setting.lock().due = None,
        }
    }

    /// As `wait`, and meanwhile answers the [door](super::door).
    pub(crate) fn wait_at_door(&self) {
        #[cfg(all(target_os = "linux", not(flyball_loom)))]
        if matches!(self, Self::Timer(timer) if super::door::wait_beside(timer.descriptor())) {
            return;
        }
        self.wait();
    }

    /// Waits until the alarm goes off, or less.
    pub(crate) fn wait(&self) {
        match self {
            #[cfg(all(target_os = "linux", not(flyball_loom)))]
            Self::Timer(timer) => timer.wait(),
            Self::Kept(setting, changed) => {
                let mut setting = setting.lock();
                // In a model, no time passes between a setting and its end.
                let left = |due: Instant| match cfg!(flyball_loom) {
                    true => Duration::ZERO,
                    false => due.saturating_duration_since(Instant::now()),
                };
                while setting.due.map(left) != Some(Duration::ZERO) {
                    setting.awaited = setting.due;
                    let timeout = setting.due.map(left);
                    setting = changed.wait(setting, timeout).0;
                }
                *setting = Setting::default();
            }
        }
    }
}

#[cfg(all(target_os = "linux", not(flyball_loom)))]
#[allow(unsafe_code)]
mod timer {
    use std::fs::File;
    use std::io::Read;
    use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd};
    use std::time::Duration;

    use crate::sys::poll_thread::once_after;

    /// The setting that stops a timer.
    // SAFETY: an `itimerspec` is all integers, so zero is a value of it.
    const NEVER: libc::itimerspec = unsafe { std::mem::zeroed() };

    pub(crate) struct Timer(File);

    impl Timer {
        pub(super) fn new() -> Option<Self> {
            // SAFETY: the new descriptor has no other owner.
            unsafe {
                let timer = libc::timerfd_create(libc::CLOCK_MONOTONIC, libc::TFD_CLOEXEC);
                (timer >= 0).then(|| Self(File::from_raw_fd(timer)))
            }
        }

        pub(super) fn set(&self, delay: Option<Duration>) {
            let setting = delay.map_or(NEVER, once_after);
            // SAFETY: the setting is valid, and the old one is not asked for.
            unsafe { libc::timerfd_settime(self.0.as_raw_fd(), 0, &setting, std::ptr::null_mut()) };
        }

        /// It is readable from when the timer goes off until that is set again.
        pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
            self.0.as_fd()
        }

        pub(super) fn wait(&self) {
            _ = (&self.0).read(&mut [0; size_of::<u64>()]);
        }
    }
}

#[cfg(all(test, not(flyball_loom)))]
mod tests {
    use super::*;

    #[test]
    fn the_last_setting_holds_with_or_without_a_timer() {
        const SOON: Duration = Duration::from_millis(5);
        let kept = Alarm::Kept(Mutex::default(), Condvar::default());
        for alarm in [Alarm::new(), kept] {
            alarm.set(Duration::ZERO);
            alarm.clear();
            alarm.set(Duration::from_secs(3600));
            let start = Instant::now();
            std::thread::scope(|scope| {
                scope.spawn(|| alarm.set(SOON));
                alarm.wait();
            });
            assert!(start.elapsed() >= SOON);
        }
    }
}
