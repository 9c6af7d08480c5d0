//! A system on which no thread can be suspended. On macOS one can be measured, and on Windows
//! one can be found blocked.

use std::sync::Arc;

use flyball_control::Nanos;

use super::{PollThread, Pulses, Standing, Wait};

pub(super) struct Thread(Option<probe::Probe>);

pub(super) struct Registration;

#[derive(Default)]
pub(crate) struct OwnStanding(());

impl OwnStanding {
    pub(crate) fn set(&self, _: Standing) {}

    pub(crate) fn drop_inherited() {}
}

impl Registration {
    pub(super) fn new(_: &Arc<PollThread>) -> Self {
        Self
    }
}

impl Thread {
    pub(super) fn current(_: &Pulses, _: bool) -> Self {
        Self(probe::Probe::current())
    }

    pub(super) fn cpu_time(&self) -> Option<Nanos> {
        self.0.as_ref()?.cpu_time()
    }

    pub(super) fn waits_for(&self) -> Wait {
        match self.0.as_ref().is_none_or(probe::Probe::is_runnable) {
            true => Wait::Core,
            false => Wait::Other,
        }
    }

    pub(super) fn prepare(&self) -> Result<(), &'static str> {
        Err("it needs Linux")
    }

    pub(super) fn suspend(&self, _: bool, _: f64) {}
    pub(super) fn note_sleeps(&self) {}
    pub(super) fn let_stop(&self) {}
    pub(super) fn resume(&self) {}
    pub(super) fn rouse(&self) {}
    pub(super) fn hold(&self) {}
    pub(super) fn wait_while_suspended(&self, _: &Pulses) {}
    pub(super) fn lend_until(&self, _: Nanos) {}
    pub(super) fn set_standing(&self, _: Standing) {}
}

#[cfg(all(target_vendor = "apple", not(flyball_loom)))]
#[allow(unsafe_code)]
mod probe {
    use std::time::Duration;

    use flyball_control::{Nanos, nanos};

    pub(super) struct Probe(libc::mach_port_t);

    impl Probe {
        pub(super) fn current() -> Option<Self> {
            // SAFETY: the thread is alive.
            Some(Self(unsafe {
                libc::pthread_mach_thread_np(libc::pthread_self())
            }))
        }

        fn read(&self) -> Option<libc::thread_basic_info> {
            let (kind, mut words) = (libc::THREAD_BASIC_INFO as _, libc::THREAD_BASIC_INFO_COUNT);
            // SAFETY: the record is all integers, and has as many words as the kernel is told.
            unsafe {
                let mut info: libc::thread_basic_info = std::mem::zeroed();
                let status = libc::thread_info(self.0, kind, (&raw mut info).cast(), &mut words);
                (status == libc::KERN_SUCCESS).then_some(info)
            }
        }

        pub(super) fn cpu_time(&self) -> Option<Nanos> {
            let time = |time: libc::time_value_t| {
                Duration::from_secs(time.seconds as u64)
                    + Duration::from_micros(time.microseconds as u64)
            };
            let info = self.read()?;
            Some(nanos(time(info.user_time) + time(info.system_time)))
        }

        pub(super) fn is_runnable(&self) -> bool {
            (self.read()).is_some_and(|info| info.run_state == libc::TH_STATE_RUNNING)
        }
    }
}

/// A thread's CPU time moves there only at ticks, which is too coarse to measure a poll by.
#[cfg(all(windows, not(flyball_loom)))]
mod probe {
    use std::os::windows::io::OwnedHandle;
    use std::time::{Duration, Instant};

    use flyball_control::Nanos;

    use crate::sys::mutex::Mutex;
    use crate::sys::thread::windows::{cpu_time_of, own_handle};

    /// Three of those ticks.
    const BLOCKED_AFTER: Duration = Duration::from_millis(50);

    /// With the last CPU time that was read, and when it was new.
    pub(super) struct Probe(OwnedHandle, Mutex<(Nanos, Instant)>);

    impl Probe {
        pub(super) fn current() -> Option<Self> {
            Some(Self(own_handle()?, Mutex::new((0, Instant::now()))))
        }

        pub(super) fn cpu_time(&self) -> Option<Nanos> {
            None
        }

        pub(super) fn is_runnable(&self) -> bool {
            let (cpu, mut last) = (cpu_time_of(&self.0), self.1.lock());
            if cpu != last.0 {
                *last = (cpu, Instant::now());
            }
            last.1.elapsed() < BLOCKED_AFTER
        }
    }
}

#[cfg(any(not(any(windows, target_vendor = "apple")), flyball_loom))]
mod probe {
    use flyball_control::Nanos;

    pub(super) enum Probe {}

    impl Probe {
        pub(super) fn current() -> Option<Self> {
            None
        }

        pub(super) fn cpu_time(&self) -> Option<Nanos> {
            match *self {}
        }

        pub(super) fn is_runnable(&self) -> bool {
            match *self {}
        }
    }
}
