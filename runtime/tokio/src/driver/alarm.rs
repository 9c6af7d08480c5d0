//! Ends a park on time. Tokio's own timers round up to a millisecond.

use std::io;
use std::os::fd::OwnedFd;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use real_tokio::io::Interest;
use real_tokio::io::unix::AsyncFd;
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_gettime, timerfd_settime,
};

/// Parks that wait for the same timer work out deadlines that differ by the time between two clock
/// reads. An alarm this much too late is kept, since setting it again would take as long.
const TOLERANCE: Duration = Duration::from_micros(2);

/// A timer descriptor, registered with tokio's reactor.
///
/// It is never read: the registration is edge-triggered, and each expiry is a new edge.
pub(super) struct Alarm {
    timer: AsyncFd<OwnedFd>,
    /// When it goes off, until that has been seen.
    due: Option<Instant>,
}

impl Alarm {
    /// Must be called in the context of the tokio runtime.
    #[allow(
        deprecated,
        reason = "`with_interest` is sound for an owned descriptor, and older tokios have no other"
    )]
    pub(super) fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        let timer = timerfd_create(TimerfdClockId::Monotonic, flags)?;
        Ok(Self {
            timer: AsyncFd::with_interest(timer, Interest::READABLE)?,
            due: None,
        })
    }

    /// Makes the alarm go off within `timeout`, which must not be zero.
    ///
    /// One that is set to go off sooner is left alone. That costs one early return, where a server
    /// that moves a timeout on each request would otherwise pay a system call for each.
    pub(super) fn set(&mut self, timeout: Duration) {
        let now = Instant::now();
        let due = now + timeout;
        if self
            .due
            .is_some_and(|set| now < set && set <= due + TOLERANCE)
        {
            return;
        }
        let once = Itimerspec {
            it_interval: Timespec::default(),
            it_value: timeout.try_into().expect("a park is at most a day long"),
        };
        timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &once)
            .expect("the descriptor is a timer and the time is valid");
        self.due = Some(due);
    }

    /// Whether the alarm has gone off. If not, it will wake the task.
    pub(super) fn has_gone_off(&mut self, cx: &mut Context<'_>) -> bool {
        while let Poll::Ready(Ok(mut expiry)) = self.timer.poll_read_ready(cx) {
            expiry.clear_ready();
            // The edge may be left over from an alarm that went off between parks. The clock
            // can only rule that out: it may have stepped back.
            if self.due.is_none_or(|due| Instant::now() >= due) || !self.is_running() {
                self.due = None;
                return true;
            }
        }
        false
    }

    fn is_running(&self) -> bool {
        timerfd_gettime(&self.timer).is_ok_and(|left| left.it_value != Timespec::default())
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use real_tokio::runtime::Builder;
    use real_tokio::time::timeout;

    use super::*;

    const SOON: Duration = Duration::from_millis(1);
    const PATIENCE: Duration = Duration::from_secs(60);

    #[test]
    fn it_goes_off_and_can_be_set_again_after_the_clock_steps_back() {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let mut alarm = Alarm::new().unwrap();
            for _ in 0..2 {
                alarm.set(SOON);
                // To the alarm, this is the same as a step back.
                alarm.due = alarm.due.map(|due| due + 2 * PATIENCE);
                let gone_off = poll_fn(|cx| match alarm.has_gone_off(cx) {
                    true => Poll::Ready(()),
                    false => Poll::Pending,
                });
                timeout(PATIENCE, gone_off).await.unwrap();
                assert_eq!(alarm.due, None);
            }
        });
    }
}
