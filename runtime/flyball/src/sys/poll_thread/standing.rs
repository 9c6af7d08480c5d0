//! Asks Linux for a time slice. Since 6.12, a thread that wakes goes first if its slice would
//! end before the running one's.

#![allow(unsafe_code)]

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use flyball_control::Nanos;

use super::Standing;

/// The least that is granted.
const URGENT_SLICE: Nanos = 100_000;

/// It covers a few light polls.
const PROMPT_SLICE: Nanos = 200_000;

/// A thread that wakes when less than its own slice is left of this one waits for the kernel's next
/// tick. At this length that is under one wake in a hundred.
const PATIENT_SLICE: Nanos = 40_000_000;

const DEFAULT_SLICE: Nanos = 0;
const CALLING_THREAD: libc::pid_t = 0;

static HAS_ANY_BEEN_SET: AtomicBool = AtomicBool::new(false);

/// The slice that one thread has been given.
#[derive(Default)]
pub(crate) struct OwnStanding(AtomicU64);

impl OwnStanding {
    pub(crate) fn set(&self, standing: Standing) {
        self.set_for(CALLING_THREAD, standing);
    }

    #[inline]
    pub(super) fn set_for(&self, thread: libc::pid_t, standing: Standing) {
        let slice = match standing {
            Standing::Ordinary => DEFAULT_SLICE,
            Standing::Patient => PATIENT_SLICE,
            Standing::Prompt => PROMPT_SLICE,
            Standing::Urgent => URGENT_SLICE,
        };
        if self.0.load(Relaxed) != slice {
            self.0.store(slice, Relaxed);
            set_slice(thread, slice);
        }
    }

    /// For a new thread, which has the slice of the one that started it.
    pub(crate) fn drop_inherited() {
        if HAS_ANY_BEEN_SET.load(Relaxed) {
            set_slice(CALLING_THREAD, DEFAULT_SLICE);
        }
    }
}

/// The kernel's `sched_attr`.
#[repr(C)]
#[derive(Default)]
struct Attributes {
    size: u32,
    policy: u32,
    flags: u64,
    nice_and_priority: [u32; 2],
    slice: u64,
    deadline_and_period: [u64; 2],
}

/// A refusal only costs latency.
#[cold]
fn set_slice(thread: libc::pid_t, slice: Nanos) {
    // A seccomp filter may kill for `sched_setattr`, and cannot be asked whether it would.
    // SAFETY: the option uses none of the four arguments that the C library passes on.
    if unsafe { libc::prctl(libc::PR_GET_SECCOMP, 0_usize, 0_usize, 0_usize, 0_usize) } != 0 {
        return;
    }
    HAS_ANY_BEEN_SET.store(true, Relaxed);
    let mut attributes = Attributes::default();
    let size = size_of_val(&attributes);
    // SAFETY: the kernel writes at most `size` bytes, and then reads what it wrote.
    unsafe {
        let read = libc::syscall(
            libc::SYS_sched_getattr,
            thread,
            &raw mut attributes,
            size,
            0,
        );
        if read == 0 && attributes.policy == libc::SCHED_OTHER as u32 {
            attributes.slice = slice;
            libc::syscall(libc::SYS_sched_setattr, thread, &raw const attributes, 0);
        }
    }
}
