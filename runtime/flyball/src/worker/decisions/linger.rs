//! Whether a worker that has run out of work looks for I/O a little longer before it sleeps.
//!
//! A peer on the same machine often answers in less time than it takes to sleep and wake.

use flyball_control::Nanos;

/// About twice the CPU time of a sleep and a wake, on a virtual machine.
pub(in crate::worker) const LINGER: Nanos = 20_000;

/// Where lingering never pays, it then costs each park under 0.1 µs.
const MOST_SKIPS: u8 = u8::MAX;

/// Each failure doubles the parks between two tries, and each success halves them. So a worker
/// lingers as a rule only while that works more often than not.
#[derive(Clone, Copy, Default)]
pub(in crate::worker) struct Lingering {
    skips: u8,
    skipped: u8,
}

impl Lingering {
    /// Calls `linger`, which returns whether work came, if a try is due at this park.
    pub(in crate::worker) fn after(self, linger: impl FnOnce() -> bool) -> Self {
        if self.skipped < self.skips {
            let skipped = self.skipped + 1;
            return Self { skipped, ..self };
        }
        let skips = match linger() {
            true => self.skips / 2,
            false => self.skips.min(MOST_SKIPS / 2) * 2 + 1,
        };
        Self { skips, skipped: 0 }
    }
}

#[cfg(all(test, not(flyball_loom)))]
mod tests {
    use super::*;

    /// Runs a thousand parks, at which one try in `period` succeeds, and counts the tries.
    fn tries(lingering: &mut Lingering, period: usize) -> usize {
        let mut tries = 0;
        for _ in 0..1000 {
            *lingering = lingering.after(|| {
                tries += 1;
                tries % period == 0
            });
        }
        tries
    }

    #[test]
    fn it_is_rare_unless_it_mostly_works() {
        let mut lingering = Lingering::default();
        assert_eq!(tries(&mut lingering, 1), 1000);
        assert_eq!(tries(&mut lingering, usize::MAX), 10);
        assert_eq!(tries(&mut lingering, 3), 5);
        tries(&mut lingering, 1);
        assert_eq!(tries(&mut lingering, 1), 1000);
    }
}
