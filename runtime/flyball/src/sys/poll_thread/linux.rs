//! Suspends a thread with `SIGURG`, which is ignored by default and passed on by debuggers.
//!
//! A signal that finds a thread in a timed call makes that fail with `EINTR`. So the signal comes
//! from a timer on the thread's own CPU clock. That runs only while the thread does, and the kernel
//! sends its signal on the way back to user code. It is checked only at the kernel's ticks, so a
//! thread that is waiting for a core, and is in no call, gets its signal at once.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::io::{Read, Write};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{fs, mem, ptr};

use flyball_control::Nanos;
use libc::{c_int, c_void};

use super::{PollThread, Pulses, Wait};
use crate::sys::mutex;
use crate::sys::thread::SignalMask;

const SIGNAL: c_int = libc::SIGURG;

/// A suspended thread looks whether anyone is stuck after this long, and then ever less often.
const FIRST_NAP: Duration = Duration::from_millis(2);
const LONGEST_NAP: Duration = Duration::from_millis(16);

/// The shortest slice that the kernel grants. Since Linux 6.12, a thread that wakes with a shorter
/// slice than the running one goes first. Older kernels ignore it.
const PROMPT_SLICE: Nanos = 100_000;

const RUNNING: u32 = 0;
const SUSPENDED: u32 = 1;

/// What the signal did before. Its address marks the signals that are ours.
static PREVIOUS: OnceLock<libc::sigaction> = OnceLock::new();

thread_local! {
    static CURRENT: Cell<*const PollThread> = const { Cell::new(ptr::null()) };
}

pub(super) struct Thread {
    id: libc::pid_t,
    clock: libc::clockid_t,
    blocks_signal: bool,
    timer: OnceLock<Option<Timer>>,
    state: AtomicU32,
    lent_until: AtomicU64,
    is_prompt: AtomicBool,
}

struct Timer(libc::timer_t);

// SAFETY: it is the name of a timer, which any thread of the process may use.
unsafe impl Send for Timer {}
// SAFETY: as above.
unsafe impl Sync for Timer {}

pub(super) struct Registration {
    thread: Arc<PollThread>,
    outer: *const PollThread,
}

impl Registration {
    pub(super) fn new(thread: &Arc<PollThread>) -> Self {
        Self {
            thread: Arc::clone(thread),
            outer: CURRENT.replace(Arc::as_ptr(thread)),
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        CURRENT.set(self.outer);
        self.thread.kernel.set_prompt(false);
    }
}

impl Thread {
    pub(super) fn current(is_preemptible: bool) -> Self {
        let (mut clock, mut id) = (libc::CLOCK_THREAD_CPUTIME_ID, 0);
        // SAFETY: the thread is alive, and `clock` can be written.
        unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
        if is_preemptible {
            // SAFETY: the call takes nothing.
            id = unsafe { libc::syscall(libc::SYS_gettid) } as libc::pid_t;
        }
        Self {
            id,
            clock,
            blocks_signal: is_preemptible && SignalMask::current().blocks(SIGNAL),
            timer: OnceLock::new(),
            state: RUNNING.into(),
            lent_until: 0.into(),
            is_prompt: false.into(),
        }
    }

    pub(super) fn cpu_time(&self) -> Option<Nanos> {
        let mut time = timespec(Duration::ZERO);
        // SAFETY: `time` can be written.
        let is_read = unsafe { libc::clock_gettime(self.clock, &mut time) } == 0;
        is_read.then(|| time.tv_sec as Nanos * 1_000_000_000 + time.tv_nsec as Nanos)
    }

    /// It allocates nothing, since the thread may have been stopped inside the allocator.
    pub(super) fn waits_for(&self) -> Wait {
        let read = |file: &str, text: &mut [u8]| {
            let mut path = std::io::Cursor::new([0; 64]);
            write!(path, "/proc/self/task/{}/{file}", self.id).ok()?;
            let path = std::str::from_utf8(&path.get_ref()[..path.position() as usize]).ok()?;
            fs::File::open(path).ok()?.read(text).ok()
        };
        let mut text = [0; 64];
        if read("syscall", &mut text).is_none() {
            // A process that has changed its user may read only this, in which the state follows
            // the name's last bracket.
            let name_end = read("stat", &mut text).and(text.iter().rposition(|&it| it == b')'));
            let is_running = name_end.and_then(|end| text.get(end + 2)) == Some(&b'R');
            return if is_running { Wait::Core } else { Wait::Thread };
        }
        let word = text.split(u8::is_ascii_whitespace).next();
        match word.and_then(|word| std::str::from_utf8(word).ok()) {
            Some("running") => Wait::Core,
            Some(call) if call.parse() == Ok(libc::SYS_futex) => Wait::Thread,
            _ => Wait::Other,
        }
    }

    pub(super) fn prepare(&self) -> Result<(), &'static str> {
        if self.blocks_signal {
            return Err("the runtime's threads block SIGURG");
        }
        install_handler()?;
        let timer = self.timer.get_or_init(|| Timer::new(self));
        (timer.as_ref().map(drop)).ok_or("the system refused a timer on a thread's CPU clock")
    }

    pub(super) fn hold(&self) {
        self.state.store(SUSPENDED, SeqCst);
    }

    pub(super) fn suspend(&self, may_interrupt: bool) {
        if self.state.swap(SUSPENDED, SeqCst) == RUNNING {
            let before = self.cpu_time();
            let is_still = || self.cpu_time() == before;
            self.signal(
                may_interrupt && is_still() && self.waits_for() == Wait::Core && is_still(),
            );
        }
    }

    /// Has the signal sent now, or else at the first tick that finds the thread running.
    fn signal(&self, at_once: bool) {
        if let Some(Some(timer)) = self.timer.get() {
            // As a time on the clock, the shortest delay has long passed.
            let flags = if at_once { libc::TIMER_ABSTIME } else { 0 };
            // SAFETY: the timer and the setting are valid.
            unsafe {
                libc::timer_settime(timer.0, flags, &once_after(Duration::ZERO), ptr::null_mut())
            };
        }
    }

    pub(super) fn resume(&self) {
        if self.state.swap(RUNNING, Release) == SUSPENDED {
            self.rouse();
        }
    }

    pub(super) fn lend_until(&self, time: Nanos) {
        self.lent_until.store(time, SeqCst);
    }

    pub(super) fn rouse(&self) {
        self.futex(libc::FUTEX_WAKE, 1, None);
    }

    /// Returns when the thread is resumed, or to borrow time until the next tick. It takes no lock
    /// and allocates nothing.
    pub(super) fn wait_while_suspended(&self, pulses: &Pulses) {
        let mut nap = FIRST_NAP;
        while self.state.load(Acquire) == SUSPENDED {
            let now = pulses.clock.now();
            let is_lent = now < self.lent_until.load(Relaxed);
            if is_lent || mutex::is_holding() || pulses.is_anyone_stuck(now) {
                return self.signal(false);
            }
            self.futex(libc::FUTEX_WAIT, SUSPENDED, Some(&timespec(nap)));
            nap = LONGEST_NAP.min(2 * nap);
        }
    }

    fn futex(&self, operation: c_int, value: u32, timeout: Option<&libc::timespec>) {
        let operation = operation | libc::FUTEX_PRIVATE_FLAG;
        let timeout = timeout.map_or(ptr::null(), ptr::from_ref);
        // SAFETY: the word and the timeout outlive the call.
        unsafe {
            libc::syscall(
                libc::SYS_futex,
                self.state.as_ptr(),
                operation,
                value,
                timeout,
            )
        };
    }

    pub(super) fn set_prompt(&self, is_prompt: bool) {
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

        if self.is_prompt.swap(is_prompt, Relaxed) == is_prompt {
            return;
        }
        let mut it = Attributes::default();
        let size = size_of_val(&it);
        // SAFETY: the kernel writes at most `size` bytes, and then reads what it wrote. A refusal
        // only costs latency.
        unsafe {
            let is_read =
                libc::syscall(libc::SYS_sched_getattr, self.id, &raw mut it, size, 0) == 0;
            if is_read && it.policy == libc::SCHED_OTHER as u32 {
                it.slice = if is_prompt { PROMPT_SLICE } else { 0 };
                libc::syscall(libc::SYS_sched_setattr, self.id, &raw const it, 0);
            }
        }
    }
}

impl Timer {
    fn new(thread: &Thread) -> Option<Self> {
        // SAFETY: zeroes are a valid `sigevent`, and the kernel only passes the pointer in it on.
        unsafe {
            let mut event: libc::sigevent = mem::zeroed();
            event.sigev_notify = libc::SIGEV_THREAD_ID;
            event.sigev_notify_thread_id = thread.id;
            event.sigev_signo = SIGNAL;
            event.sigev_value.sival_ptr = mark();
            let mut timer = ptr::null_mut();
            (libc::timer_create(thread.clock, &mut event, &mut timer) == 0).then(|| Self(timer))
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        // SAFETY: the timer is ours, and is not used again.
        unsafe { libc::timer_delete(self.0) };
    }
}

fn mark() -> *mut c_void {
    (&raw const PREVIOUS).cast_mut().cast()
}

/// Installs the handler the first time, and checks that it is still there.
fn install_handler() -> Result<(), &'static str> {
    static INSTALL: std::sync::Once = std::sync::Once::new();
    let ours = handle as *const () as libc::sighandler_t;
    let exchange = |new: *const libc::sigaction| {
        // SAFETY: zeroes are a valid `sigaction`, and `new` is null or installs `handle`.
        unsafe {
            let mut old: libc::sigaction = mem::zeroed();
            libc::sigaction(SIGNAL, new, &mut old);
            old
        }
    };
    INSTALL.call_once(|| {
        let mut action = *PREVIOUS.get_or_init(|| exchange(ptr::null()));
        action.sa_sigaction = ours;
        action.sa_flags = action.sa_flags & libc::SA_ONSTACK | libc::SA_SIGINFO | libc::SA_RESTART;
        exchange(&action);
    });
    (exchange(ptr::null()).sa_sigaction == ours)
        .then_some(())
        .ok_or("the program has replaced the handler of SIGURG")
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a valid `info`, which has a value if it is from a timer.
    let is_ours =
        unsafe { (*info).si_code == libc::SI_TIMER && (*info).si_value().sival_ptr == mark() };
    if is_ours {
        // SAFETY: `CURRENT` is null, or its `Registration` on this thread keeps it alive. `errno`
        // is this thread's.
        unsafe {
            let errno = *libc::__errno_location();
            if let Some(thread) = CURRENT.get().as_ref() {
                thread.wait_for_turn();
            }
            *libc::__errno_location() = errno;
        }
        return;
    }
    let is_handler =
        |it: &&libc::sigaction| ![libc::SIG_DFL, libc::SIG_IGN].contains(&it.sa_sigaction);
    if let Some(previous) = PREVIOUS.get().filter(is_handler) {
        type WithInfo = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
        let handler = previous.sa_sigaction as *const ();
        // SAFETY: the program installed this function, and the flag says which type it has.
        unsafe {
            if previous.sa_flags & libc::SA_SIGINFO == 0 {
                mem::transmute::<*const (), extern "C" fn(c_int)>(handler)(signal);
            } else {
                mem::transmute::<*const (), WithInfo>(handler)(signal, info, context);
            }
        }
    }
}

fn timespec(time: Duration) -> libc::timespec {
    // SAFETY: zeroes are a valid `timespec`, which on some targets has private padding.
    let mut spec: libc::timespec = unsafe { mem::zeroed() };
    (spec.tv_sec, spec.tv_nsec) = (time.as_secs() as _, time.subsec_nanos() as _);
    spec
}

/// The setting of a timer that goes off once. A delay of zero would turn it off.
pub(in crate::sys) fn once_after(delay: Duration) -> libc::itimerspec {
    libc::itimerspec {
        it_interval: timespec(Duration::ZERO),
        it_value: timespec(delay.max(Duration::from_nanos(1))),
    }
}
