//! Suspends a thread with `SIGURG`, which is ignored by default and passed on by debuggers.
//!
//! A signal that finds a thread in a timed call makes that fail with `EINTR`. So the signal comes
//! from a timer on the thread's own CPU clock. That runs only while the thread does, and the kernel
//! sends its signal on the way back to user code. It is checked only at the kernel's ticks, so for
//! a deadline, a thread that is waiting for a core and has not slept in its poll gets it at once.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::io::{Read, Write};
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{fs, mem, ptr};

use flyball_control::{Nanos, nanos};
use libc::{c_int, c_void};

use super::breathing::Lungs;
pub(crate) use super::standing::OwnStanding;
use super::{PollThread, Pulses, Standing, Wait};
use crate::sys::mutex;
use crate::sys::thread::SignalMask;

const SIGNAL: c_int = libc::SIGURG;

/// A suspended thread looks this often whether a worker is stuck, in case the watchdog is too.
const NAP: Duration = Duration::from_millis(100);

/// While anyone is stuck, it may borrow this much CPU time before it is next resumed. After that
/// it gets one tick for each nap, and only if a worker is stuck.
const MOST_BORROWED: Nanos = 20_000_000;

/// How long to wait for a thread that has been signalled to get a core and stop.
const STOP_TIMEOUT: Duration = Duration::from_micros(100);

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
    /// How often it had slept when it was last known to be in no call.
    sleeps: AtomicU64,
    is_in_handler: AtomicBool,
    /// Its CPU time when it was suspended.
    suspended_at: AtomicU64,
    /// The bits of the share of a core that it may breathe.
    share: AtomicU64,
    /// The time and its CPU time when it first stopped after that. The first is zero until then.
    stopped_at: [AtomicU64; 2],
    timer: OnceLock<Option<Timer>>,
    state: AtomicU32,
    lent_until: AtomicU64,
    /// Whether another thread waits for it to stop.
    is_awaited: AtomicU32,
    standing: OwnStanding,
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
        self.thread.kernel.set_standing(Standing::Ordinary);
    }
}

impl Thread {
    pub(super) fn current(pulses: &Pulses, is_preemptible: bool) -> Self {
        let (mut clock, mut id) = (libc::CLOCK_THREAD_CPUTIME_ID, 0);
        // SAFETY: the thread is alive, and `clock` can be written.
        unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
        if is_preemptible {
            // SAFETY: the call takes nothing.
            id = unsafe { libc::syscall(libc::SYS_gettid) } as libc::pid_t;
        }
        // A thread has the mask of whichever thread happened to start it.
        let blocks_signal = is_preemptible && pulses.builders_mask.blocks(SIGNAL);
        if is_preemptible && !blocks_signal {
            SignalMask::unblock(SIGNAL);
        }
        Self {
            id,
            clock,
            blocks_signal,
            sleeps: u64::MAX.into(),
            is_in_handler: false.into(),
            suspended_at: 0.into(),
            share: 0.into(),
            stopped_at: Default::default(),
            timer: OnceLock::new(),
            state: RUNNING.into(),
            lent_until: 0.into(),
            is_awaited: 0.into(),
            standing: OwnStanding::default(),
        }
    }

    pub(super) fn cpu_time(&self) -> Option<Nanos> {
        let mut time = timespec(Duration::ZERO);
        // SAFETY: `time` can be written.
        let is_read = unsafe { libc::clock_gettime(self.clock, &mut time) } == 0;
        is_read.then(|| time.tv_sec as Nanos * 1_000_000_000 + time.tv_nsec as Nanos)
    }

    /// It allocates nothing, since the thread may have been stopped inside the allocator.
    fn read(&self, file: &str, text: &mut [u8]) -> Option<usize> {
        let mut path = std::io::Cursor::new([0; 64]);
        write!(path, "/proc/self/task/{}/{file}", self.id).ok()?;
        let path = std::str::from_utf8(&path.get_ref()[..path.position() as usize]).ok()?;
        fs::File::open(path).ok()?.read(text).ok()
    }

    /// For the thread itself, which is then in no call.
    pub(super) fn note_sleeps(&self) {
        // SAFETY: zeroes are a valid `rusage`, and it can be written.
        let usage = unsafe {
            let mut usage: libc::rusage = mem::zeroed();
            libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
            usage
        };
        self.sleeps.store(usage.ru_nvcsw as u64, Relaxed);
    }

    /// One that has may be asleep, or woken and still inside its call.
    fn may_have_slept(&self) -> bool {
        const KEY: &[u8] = b"\nvoluntary_ctxt_switches:";
        let mut text = [0; 4096];
        let sleeps = self.read("status", &mut text).and_then(|length| {
            let start = text[..length]
                .windows(KEY.len())
                .rposition(|it| it == KEY)?;
            let rest = std::str::from_utf8(&text[start + KEY.len()..length]).ok()?;
            rest.split_once('\n')?.0.trim().parse::<u64>().ok()
        });
        sleeps != Some(self.sleeps.load(Relaxed))
    }

    pub(super) fn waits_for(&self) -> Wait {
        let mut text = [0; 64];
        if self.read("syscall", &mut text).is_none() {
            // A process that has changed its user may read only this, in which the state follows
            // the name's last bracket.
            let name_end = self
                .read("stat", &mut text)
                .and(text.iter().rposition(|&it| it == b')'));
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
            return Err("SIGURG was blocked when the runtime was built");
        }
        install_handler()?;
        let timer = self.timer.get_or_init(|| Timer::new(self));
        (timer.as_ref().map(drop)).ok_or("the system refused a timer on a thread's CPU clock")
    }

    pub(super) fn hold(&self) {
        self.suspended_at
            .store(self.cpu_time().unwrap_or(0), Relaxed);
        self.state.store(SUSPENDED, SeqCst);
    }

    pub(super) fn suspend(&self, is_urgent: bool, share: f64) {
        self.share.store(share.to_bits(), Relaxed);
        self.stopped_at[0].store(0, Relaxed);
        let before = self.cpu_time();
        self.suspended_at.store(before.unwrap_or(0), Relaxed);
        if self.state.swap(SUSPENDED, SeqCst) == SUSPENDED || self.is_in_handler.load(SeqCst) {
            return;
        }
        let is_still = || self.cpu_time() == before;
        let at_once = is_urgent && is_still() && !self.may_have_slept() && is_still();
        self.is_awaited.store(at_once.into(), SeqCst);
        self.signal(at_once);
    }

    pub(super) fn let_stop(&self) {
        if self.is_awaited.load(SeqCst) == 1 {
            futex(&self.is_awaited, libc::FUTEX_WAIT, Some(STOP_TIMEOUT));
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
        futex(&self.state, libc::FUTEX_WAKE, None);
    }

    /// Returns when the thread is resumed, or to borrow time until the next tick. It takes no lock
    /// and allocates nothing.
    pub(super) fn wait_while_suspended(&self, pulses: &Pulses) {
        if self.is_awaited.swap(0, SeqCst) == 1 {
            futex(&self.is_awaited, libc::FUTEX_WAKE, None);
        }
        // By the clock, since a late worker has the watchdog rouse it before any wait times out.
        let entered = pulses.clock.now();
        let nap_end = entered + nanos(NAP);
        while self.state.load(SeqCst) == SUSPENDED {
            let breath = self.lungs(entered, pulses.clock.now()).wait();
            if breath == Some(0) || self.may_borrow(pulses, nap_end) {
                self.signal(false);
                break;
            }
            self.is_in_handler.store(true, SeqCst);
            let nap = breath.map_or(NAP, Duration::from_nanos).min(NAP);
            futex(&self.state, libc::FUTEX_WAIT, Some(nap));
            self.is_in_handler.store(false, SeqCst);
        }
        self.note_sleeps();
    }

    /// The signal that `entered` its handler came with a tick.
    fn lungs(&self, entered: Nanos, now: Nanos) -> Lungs {
        let (cpu, [since, cpu_then]) = (self.cpu_time().unwrap_or(0), &self.stopped_at);
        if since.load(Relaxed) == 0 {
            since.store(now, Relaxed);
            cpu_then.store(cpu, Relaxed);
        }
        let mut tick = timespec(Duration::ZERO);
        // SAFETY: `tick` can be written.
        unsafe { libc::clock_getres(libc::CLOCK_MONOTONIC_COARSE, &mut tick) };
        Lungs {
            share: f64::from_bits(self.share.load(Relaxed)),
            waited: now.saturating_sub(since.load(Relaxed)),
            used: cpu.saturating_sub(cpu_then.load(Relaxed)),
            tick: tick.tv_nsec as Nanos,
            since_tick: now - entered,
        }
    }

    fn may_borrow(&self, pulses: &Pulses, nap_end: Nanos) -> bool {
        let (now, is_late) = (pulses.clock.now(), pulses.is_any_worker_late());
        let has_allowance =
            || self.cpu_time().unwrap_or(0) < self.suspended_at.load(Relaxed) + MOST_BORROWED;
        mutex::is_holding()
            || now < self.lent_until.load(Relaxed)
            || is_late && now >= nap_end
            || (is_late || pulses.has_lock_wait()) && has_allowance()
    }

    #[inline]
    pub(super) fn set_standing(&self, standing: Standing) {
        self.standing.set_for(self.id, standing);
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

/// Waits while `word` is one, or wakes one waiter.
fn futex(word: &AtomicU32, operation: c_int, timeout: Option<Duration>) {
    let (operation, timeout) = (operation | libc::FUTEX_PRIVATE_FLAG, timeout.map(timespec));
    let timeout = timeout.as_ref().map_or(ptr::null(), ptr::from_ref);
    // SAFETY: the word and the timeout outlive the call.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, 1, timeout) };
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
