//! Something for several threads to wait on, which wakes one of them when it goes off.

use std::time::Duration;

use super::sync::{Condvar, Mutex};

pub(crate) enum Alarm {
    /// It can be set without waking anyone.
    #[cfg(all(target_os = "linux", not(flyball_loom)))]
    Timer(timer::Timer),
    /// With no timer to be had, it goes off as soon as it is set, and the waiter keeps the time.
    Bell(Mutex<bool>, Condvar),
}

impl Alarm {
    pub(crate) fn new() -> Self {
        Self::with_lags(&[Duration::ZERO])
    }

    /// An alarm that wakes a second waiter `lag` after the first.
    pub(crate) fn with_echo(lag: Duration) -> Self {
        // The later one is set first, so that the hardware's timer is set once.
        Self::with_lags(&[lag, Duration::ZERO])
    }

    #[cfg_attr(any(not(target_os = "linux"), flyball_loom), expect(unused_variables))]
    fn with_lags(lags: &[Duration]) -> Self {
        #[cfg(all(target_os = "linux", not(flyball_loom)))]
        if let Some(timer) = timer::Timer::new(lags) {
            return Self::Timer(timer);
        }
        Self::Bell(Mutex::new(false), Condvar::default())
    }

    /// Has the alarm go off within `delay`, in place of any earlier setting.
    #[cfg_attr(any(not(target_os = "linux"), flyball_loom), expect(unused_variables))]
    pub(crate) fn set(&self, delay: Duration) {
        match self {
            #[cfg(all(target_os = "linux", not(flyball_loom)))]
            Self::Timer(timer) => timer.set(Some(delay)),
            Self::Bell(has_rung, rung) => {
                *has_rung.lock() = true;
                rung.notify_one();
            }
        }
    }

    /// Takes back a setting that has not woken anyone yet.
    pub(crate) fn clear(&self) {
        match self {
            #[cfg(all(target_os = "linux", not(flyball_loom)))]
            Self::Timer(timer) => timer.set(None),
            Self::Bell(has_rung, _) => *has_rung.lock() = false,
        }
    }

    /// Waits for a cleared alarm of which this is the one waiter, and meanwhile answers the
    /// [door](super::door).
    pub(crate) fn wait_at_door(&self) {
        #[cfg(all(target_os = "linux", not(flyball_loom)))]
        if matches!(self, Self::Timer(timer) if super::door::wait_beside(timer.descriptor())) {
            return;
        }
        self.wait(None);
    }

    /// Waits until the alarm goes off, or less. It has been [`set`](Self::set) to any `delay`.
    pub(crate) fn wait(&self, delay: Option<Duration>) {
        match self {
            #[cfg(all(target_os = "linux", not(flyball_loom)))]
            Self::Timer(timer) => timer.wait(),
            Self::Bell(has_rung, rung) => {
                let mut has_rung = has_rung.lock();
                if !*has_rung || delay.is_some() {
                    has_rung = rung.wait(has_rung, delay).0;
                }
                *has_rung = false;
            }
        }
    }
}

#[cfg(all(target_os = "linux", not(flyball_loom)))]
#[allow(unsafe_code)]
mod timer {
    use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
    use std::time::Duration;

    use crate::sys::poll_thread::once_after;

    /// The setting that stops a timer.
    // SAFETY: an `itimerspec` is all integers, so zero is a value of it.
    const NEVER: libc::itimerspec = unsafe { std::mem::zeroed() };

    /// Waiting through `epoll` wakes one thread, where reading the timer would wake all.
    pub(crate) struct Timer {
        /// Each goes off so much later than it is set for.
        timers: Vec<(OwnedFd, Duration)>,
        epoll: OwnedFd,
    }

    impl Timer {
        pub(super) fn new(lags: &[Duration]) -> Option<Self> {
            let mut event = libc::epoll_event {
                events: (libc::EPOLLIN | libc::EPOLLET) as u32,
                u64: 0,
            };
            // SAFETY: the event is valid, and each new descriptor has no other owner.
            unsafe {
                let own = |descriptor| (descriptor >= 0).then(|| OwnedFd::from_raw_fd(descriptor));
                let epoll = own(libc::epoll_create1(libc::EPOLL_CLOEXEC))?;
                let add = |&lag| {
                    let timer = own(libc::timerfd_create(
                        libc::CLOCK_MONOTONIC,
                        libc::TFD_CLOEXEC,
                    ))?;
                    let added = libc::epoll_ctl(
                        epoll.as_raw_fd(),
                        libc::EPOLL_CTL_ADD,
                        timer.as_raw_fd(),
                        &mut event,
                    );
                    (added == 0).then_some((timer, lag))
                };
                let timers = lags.iter().map(add).collect::<Option<_>>()?;
                Some(Self { timers, epoll })
            }
        }

        pub(super) fn set(&self, delay: Option<Duration>) {
            for (timer, lag) in &self.timers {
                let setting = delay.map_or(NEVER, |delay| once_after(delay + *lag));
                // SAFETY: the setting is valid, and the old one is not asked for.
                unsafe {
                    libc::timerfd_settime(timer.as_raw_fd(), 0, &setting, std::ptr::null_mut())
                };
            }
        }

        /// It is readable from when the timer goes off until that is set again.
        pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
            self.timers[0].0.as_fd()
        }

        pub(super) fn wait(&self) {
            let mut event = libc::epoll_event { events: 0, u64: 0 };
            // SAFETY: there is room for the one event.
            unsafe { libc::epoll_wait(self.epoll.as_raw_fd(), &mut event, 1, -1) };
        }
    }
}
