//! A monotonic clock that runs slower than real time, for the whole process.
//!
//! Under callgrind a program is some hundred times slower, so what an executor does by the clock
//! would fall on that many fewer polls. This clock takes the place of the C library's. Flyball
//! learns the rate of the processor's counter from it, so that slows too, with the same code.

use std::num::NonZeroU32;
use std::sync::OnceLock;

static SLOWDOWN: OnceLock<NonZeroU32> = OnceLock::new();

/// Call this before anything reads the clock.
pub fn start(slowdown: NonZeroU32) {
    SLOWDOWN.set(slowdown).expect("the clock is slowed once");
}

#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "it stands in for a function of the C library")]
// SAFETY: this has the signature and the contract of the function whose name it takes.
#[unsafe(no_mangle)]
extern "C" fn clock_gettime(clock: libc::clockid_t, time: &mut libc::timespec) -> libc::c_int {
    const SECOND: u64 = 1_000_000_000;
    /// Timed waits give the kernel a time on this clock. Were that in the kernel's past, a sleeping
    /// thread would spin. Ten years ahead, it sleeps until it is woken.
    const LEAD: u64 = 10 * 365 * 24 * 3600 * SECOND;

    // SAFETY: the kernel writes one `timespec`, and `time` is one.
    let status = unsafe { libc::syscall(libc::SYS_clock_gettime, clock, &raw mut *time) };
    if let (0, libc::CLOCK_MONOTONIC, Some(slowdown)) = (status, clock, SLOWDOWN.get()) {
        let real = time.tv_sec as u64 * SECOND + time.tv_nsec as u64;
        let slow = LEAD + real / u64::from(slowdown.get());
        (time.tv_sec, time.tv_nsec) = ((slow / SECOND) as _, (slow % SECOND) as _);
    }
    status as libc::c_int
}
