//! Settings of the calling thread: its signal mask, its CPU clock, and the slack of its timeouts.

#![allow(unsafe_code)]

#[cfg(not(windows))]
use flyball_control::Nanos;

/// The signals that a thread blocks. A new thread starts with those of its parent.
#[derive(Clone, Copy)]
pub(crate) struct SignalMask(#[cfg(unix)] libc::sigset_t);

#[cfg(unix)]
impl SignalMask {
    pub(crate) fn current() -> Self {
        Self::exchange(None)
    }

    pub(crate) fn full() -> Self {
        let mut mask = Self::current();
        // SAFETY: the set is valid.
        unsafe { libc::sigfillset(&raw mut mask.0) };
        mask
    }

    #[cfg(all(target_os = "linux", not(flyball_loom)))]
    pub(super) fn blocks(&self, signal: libc::c_int) -> bool {
        // SAFETY: the set is valid.
        unsafe { libc::sigismember(&self.0, signal) == 1 }
    }

    #[cfg(all(target_os = "linux", not(flyball_loom)))]
    pub(super) fn unblock(signal: libc::c_int) {
        let mut mask = Self::current();
        if mask.blocks(signal) {
            // SAFETY: the set is valid.
            unsafe { libc::sigdelset(&raw mut mask.0, signal) };
            Self::exchange(Some(&mask));
        }
    }

    pub(crate) fn apply(&self) {
        Self::exchange(Some(self));
    }

    /// Calls `body` under this mask.
    pub(crate) fn during<R>(&self, body: impl FnOnce() -> R) -> R {
        let before = Self::exchange(Some(self));
        let result = body();
        Self::exchange(Some(&before));
        result
    }

    fn exchange(new: Option<&Self>) -> Self {
        // SAFETY: any bits are a signal set, and each pointer is to one or is null.
        unsafe {
            let mut old = std::mem::zeroed();
            let new = new.map_or(std::ptr::null(), |mask| &mask.0);
            libc::pthread_sigmask(libc::SIG_SETMASK, new, &mut old);
            Self(old)
        }
    }
}

#[cfg(not(unix))]
impl SignalMask {
    pub(crate) fn current() -> Self {
        Self()
    }

    pub(crate) fn full() -> Self {
        Self()
    }

    pub(crate) fn apply(&self) {}

    pub(crate) fn during<R>(&self, body: impl FnOnce() -> R) -> R {
        body()
    }
}

/// The nice value and the affinity that a thread passes on to those that it starts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Heritage(i32, [u64; 16]);

impl Heritage {
    /// Outside Linux a new thread takes these from its process, so all have the same.
    pub(crate) fn current() -> Self {
        #[allow(unused_mut)]
        let mut heritage = Self(0, [0; 16]);
        #[cfg(all(target_os = "linux", not(flyball_loom)))]
        // SAFETY: the kernel writes no more than the size that it is given.
        unsafe {
            heritage.0 = libc::getpriority(libc::PRIO_PROCESS, 0);
            libc::sched_getaffinity(0, size_of_val(&heritage.1), heritage.1.as_mut_ptr().cast());
        }
        heritage
    }
}

/// The id of a thread's CPU clock, which names the thread and costs no system call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ThreadClock(pub(crate) i32);

impl ThreadClock {
    /// Outside Linux, all threads have the same.
    pub(crate) fn current() -> Self {
        #[allow(unused_mut)]
        let mut clock = 0;
        #[cfg(target_os = "linux")]
        // SAFETY: the thread is alive, and `clock` can be written.
        unsafe {
            libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock)
        };
        Self(clock)
    }
}

#[cfg(all(feature = "inspect", target_os = "linux"))]
impl ThreadClock {
    /// The kernel's clock id is the complement of the thread's, above three bits for the kind.
    const KIND_BITS: u32 = 3;

    pub(crate) fn id(self) -> libc::pid_t {
        !(self.0 >> Self::KIND_BITS)
    }

    /// The clock of another thread of this process.
    pub(crate) fn of(id: libc::pid_t) -> Self {
        let kind = Self::current().0 & ((1 << Self::KIND_BITS) - 1);
        Self(!id << Self::KIND_BITS | kind)
    }

    /// Zero if the thread has ended.
    pub(crate) fn read(self) -> std::time::Duration {
        read_clock(self.0)
    }
}

#[cfg(unix)]
fn read_clock(clock: libc::clockid_t) -> std::time::Duration {
    // SAFETY: any bits are a `timespec`, and it can be written.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(clock, &mut time);
        time
    };
    std::time::Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

#[cfg(unix)]
pub(crate) fn process_cpu_time() -> Nanos {
    flyball_control::nanos(read_clock(libc::CLOCK_PROCESS_CPUTIME_ID))
}

/// The CPU time of the calling thread.
#[cfg(unix)]
pub(crate) fn own_cpu_time() -> Nanos {
    flyball_control::nanos(read_clock(libc::CLOCK_THREAD_CPUTIME_ID))
}

#[cfg(windows)]
pub(crate) use windows::{own_cpu_time, process_cpu_time};

/// Windows adds to CPU times only at the ticks of its clock, so they are right on average.
#[cfg(windows)]
pub(super) mod windows {
    use std::os::windows::io::{AsRawHandle, BorrowedHandle, OwnedHandle, RawHandle};

    use flyball_control::Nanos;

    type Time = *mut u64;
    type GetTimes = unsafe extern "system" fn(RawHandle, Time, Time, Time, Time) -> i32;

    #[link(name = "kernel32")]
    unsafe extern "system" {
        safe fn GetCurrentThread() -> RawHandle;
        safe fn GetCurrentProcess() -> RawHandle;
        fn GetThreadTimes(of: RawHandle, start: Time, end: Time, kernel: Time, user: Time) -> i32;
        fn GetProcessTimes(of: RawHandle, start: Time, end: Time, kernel: Time, user: Time) -> i32;
    }

    fn read(get: GetTimes, handle: RawHandle) -> Nanos {
        const UNIT: Nanos = 100;
        let [start, end, kernel, user] = &mut [0; 4];
        // SAFETY: each pointer is to eight bytes that can be written.
        unsafe { get(handle, start, end, kernel, user) };
        (*kernel + *user) * UNIT
    }

    pub(crate) fn own_cpu_time() -> Nanos {
        read(GetThreadTimes, GetCurrentThread())
    }

    pub(crate) fn process_cpu_time() -> Nanos {
        read(GetProcessTimes, GetCurrentProcess())
    }

    /// Names the calling thread to the others.
    pub(in crate::sys) fn own_handle() -> Option<OwnedHandle> {
        // SAFETY: this stand-in for a handle is always valid, and a copy of it is a real one.
        let own = unsafe { BorrowedHandle::borrow_raw(GetCurrentThread()) };
        own.try_clone_to_owned().ok()
    }

    pub(in crate::sys) fn cpu_time_of(thread: &OwnedHandle) -> Nanos {
        read(GetThreadTimes, thread.as_raw_handle())
    }
}

#[cfg(not(any(unix, windows)))]
pub(crate) use own_cpu_time as process_cpu_time;

#[cfg(not(any(unix, windows)))]
pub(crate) fn own_cpu_time() -> Nanos {
    0
}

/// Calls `wait` without the slack, 50 µs by default, by which Linux may delay a timeout.
pub(crate) fn without_timer_slack(wait: impl FnOnce()) {
    #[cfg(all(target_os = "linux", not(flyball_loom)))]
    {
        // SAFETY: these options take a number, and change only this thread's timers.
        let slack = |option, nanos: libc::c_ulong| unsafe { libc::prctl(option, nanos, 0, 0, 0) };
        if let Ok(before @ 2..) = slack(libc::PR_GET_TIMERSLACK, 0).try_into() {
            slack(libc::PR_SET_TIMERSLACK, 1);
            wait();
            slack(libc::PR_SET_TIMERSLACK, before);
            return;
        }
    }
    wait();
}
