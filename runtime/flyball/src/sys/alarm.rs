//! Something for one thread to wait on, which another can set without waking it.

use std::time::Duration;

use super::signal::Signal;

pub(crate) enum Alarm {
    #[cfg(all(target_os = "linux", not(flyball_loom)))]
    Timer(std::fs::File),
    /// With no timer to be had, it goes off as soon as it is set, and the waiter keeps the time.
    Bell(Box<Signal>),
}

impl Alarm {
    pub(crate) fn new() -> Self {
        #[cfg(all(target_os = "linux", not(flyball_loom)))]
        if let Some(timer) = timer::create() {
            return Self::Timer(timer);
        }
        Self::Bell(Box::new(Signal::new(None)))
    }

    /// Has the alarm go off within `delay`, in place of any earlier setting.
    #[cfg_attr(any(not(target_os = "linux"), flyball_loom), expect(unused_variables))]
    pub(crate) fn set(&self, delay: Duration) {
        match self {
            #[cfg(all(target_os = "linux", not(flyball_loom)))]
            Self::Timer(timer) => timer::set(timer, delay),
            Self::Bell(bell) => _ = bell.raise(),
        }
    }

    /// Waits until the alarm goes off, or less. It has been [`set`](Self::set) to any `delay`.
    pub(crate) fn wait(&self, delay: Option<Duration>) {
        match self {
            #[cfg(all(target_os = "linux", not(flyball_loom)))]
            Self::Timer(timer) => _ = std::io::Read::read(&mut &*timer, &mut [0; 8]),
            Self::Bell(bell) => {
                if !bell.lower() || delay.is_some() {
                    bell.park(delay);
                    bell.lower();
                }
            }
        }
    }
}

#[cfg(all(target_os = "linux", not(flyball_loom)))]
#[allow(unsafe_code)]
mod timer {
    use std::fs::File;
    use std::os::fd::{AsRawFd, FromRawFd};
    use std::time::Duration;

    use crate::sys::poll_thread::once_after;

    pub(super) fn create() -> Option<File> {
        // SAFETY: the call takes no pointer, and the descriptor that it returns has no other owner.
        unsafe {
            let timer = libc::timerfd_create(libc::CLOCK_MONOTONIC, libc::TFD_CLOEXEC);
            (timer >= 0).then(|| File::from_raw_fd(timer))
        }
    }

    pub(super) fn set(timer: &File, delay: Duration) {
        let setting = once_after(delay);
        // SAFETY: the setting is valid, and the old one is not asked for.
        unsafe { libc::timerfd_settime(timer.as_raw_fd(), 0, &setting, std::ptr::null_mut()) };
    }
}
