//! Copies a thread's registers and the top of its stack. `cargo flyball` unwinds the copy, so
//! nothing here allocates on that thread, waits for it, or follows a pointer that it holds.
//!
//! The kernel tells where a blocked thread stands, so that gets no signal. A running one gets
//! `SIGPROF` from a timer on its own CPU clock, which cannot go off while it is blocked in a call.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::{io, mem, ptr};

use libc::{c_int, c_void};
use spin::mutex::SpinMutex;

use crate::raw::{Id, current};
use crate::sys::thread::ThreadClock;

const SIGNAL: c_int = libc::SIGPROF;

/// The running threads that can be asked at once.
const SLOT_COUNT: usize = 256;

/// They are static, since a signal may outlive its request. The handler only tries their locks.
static SLOTS: [SpinMutex<Slot>; SLOT_COUNT] = [const { SpinMutex::new(Slot::Free) }; SLOT_COUNT];

/// Reading through the kernel stops at the end of a stack, where a load would fault.
#[derive(Clone)]
pub(super) struct Memory {
    file: Arc<File>,
    stack_bytes: usize,
}

impl Memory {
    pub(super) fn open(stack_bytes: usize) -> io::Result<Self> {
        const PATH: &str = "/proc/self/mem";
        let named = |error| io::Error::other(format!("could not open {PATH}: {error}"));
        let file = Arc::new(File::open(PATH).map_err(named)?);
        Ok(Self { file, stack_bytes })
    }

    fn buffer(&self) -> Vec<u8> {
        vec![0; self.stack_bytes]
    }

    fn copy_from(&self, address: u64, mut buffer: Vec<u8>) -> Vec<u8> {
        let read = self.file.read_at(&mut buffer, address);
        buffer.truncate(read.unwrap_or(0));
        buffer
    }
}

enum Slot {
    Free,
    Wanted(ThreadClock, Memory, Vec<u8>),
    /// With the task that the thread was in.
    Filled(Stack, Option<Id>),
}

#[derive(Default)]
pub(super) struct Stack {
    pub(super) is_blocked: bool,
    pub(super) instruction: u64,
    pub(super) stack_pointer: u64,
    /// The kernel does not give that of a blocked thread.
    pub(super) frame_pointer: Option<u64>,
    pub(super) bytes: Vec<u8>,
}

/// The handler stays for good, since a late signal would otherwise end the process.
pub(super) fn claim_signal() -> io::Result<()> {
    if handler() == libc::SIG_DFL {
        // SAFETY: zeroes are a valid `sigaction`, and `handle` has the type that the flags say.
        unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            action.sa_sigaction = ours();
            action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
            libc::sigfillset(&mut action.sa_mask);
            libc::sigaction(SIGNAL, &action, ptr::null_mut());
        }
    }
    let taken = || io::Error::other("the program has its own use for SIGPROF");
    (handler() == ours()).then_some(()).ok_or_else(taken)
}

fn handler() -> libc::sighandler_t {
    // SAFETY: zeroes are a valid `sigaction`, and the call only writes to it.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(SIGNAL, ptr::null(), &mut action);
        action.sa_sigaction
    }
}

fn ours() -> libc::sighandler_t {
    handle as *const () as libc::sighandler_t
}

/// There is none if the thread is running.
pub(super) fn of_blocked(thread: ThreadClock, memory: &Memory) -> Option<Stack> {
    let state = fs::read_to_string(format!("/proc/self/task/{}/syscall", thread.id())).ok()?;
    let mut words = state.split_whitespace().rev();
    let mut register = || u64::from_str_radix(words.next()?.strip_prefix("0x")?, 16).ok();
    let (instruction, stack_pointer) = (register()?, register()?);
    Some(Stack {
        is_blocked: true,
        instruction,
        stack_pointer,
        frame_pointer: None,
        bytes: memory.copy_from(stack_pointer, memory.buffer()),
    })
}

/// A running thread's stack, to be copied at the kernel's next tick that finds it running.
pub(super) struct Request {
    slot: usize,
    timer: libc::timer_t,
    /// So that the slot's, which the handler drops, is not the last.
    _memory: Memory,
}

impl Request {
    pub(super) fn new(thread: ThreadClock, memory: &Memory) -> Option<Self> {
        let buffer = memory.buffer();
        let free = |index: usize| Some((index, SLOTS[index].try_lock()?));
        let mut slots = (0..SLOT_COUNT).filter_map(free);
        let (index, mut slot) = slots.find(|(_, slot)| matches!(**slot, Slot::Free))?;
        let mut timer = ptr::null_mut();
        // SAFETY: zeroes are a valid `sigevent`, and `timer` can be written. The call fails if the
        // thread has ended.
        let is_made = unsafe {
            let mut event: libc::sigevent = mem::zeroed();
            event.sigev_notify = libc::SIGEV_THREAD_ID;
            event.sigev_notify_thread_id = thread.id();
            event.sigev_signo = SIGNAL;
            event.sigev_value.sival_ptr = ptr::without_provenance_mut(index);
            libc::timer_create(thread.0, &mut event, &mut timer) == 0
        };
        if !is_made {
            return None;
        }
        *slot = Slot::Wanted(thread, memory.clone(), buffer);
        drop(slot);
        // SAFETY: zeroes are a valid `itimerspec`, and the timer is ours.
        unsafe {
            let mut soon: libc::itimerspec = mem::zeroed();
            soon.it_value.tv_nsec = 1;
            libc::timer_settime(timer, 0, &soon, ptr::null_mut());
        }
        Some(Self {
            slot: index,
            timer,
            _memory: memory.clone(),
        })
    }

    /// The stack, and the task that the thread was in, if it has answered.
    pub(super) fn answer(self) -> Option<(Stack, Option<Id>)> {
        match &mut *SLOTS[self.slot].try_lock()? {
            Slot::Filled(stack, task) => Some((mem::take(stack), *task)),
            _ => None,
        }
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        // SAFETY: the timer is ours, and is not used again.
        unsafe { libc::timer_delete(self.timer) };
        loop {
            match SLOTS[self.slot].try_lock() {
                Some(mut slot) => return *slot = Slot::Free,
                // The handler is in mid-copy, and may need this core.
                None => std::thread::yield_now(),
            }
        }
    }
}

extern "C" fn handle(_: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a valid `info` and context. A timer's signal has a value.
    let (index, registers) = unsafe {
        if (*info).si_code != libc::SI_TIMER {
            return;
        }
        let context = &*context.cast::<libc::ucontext_t>();
        (
            (*info).si_value().sival_ptr.addr(),
            context.uc_mcontext.gregs,
        )
    };
    let Some(mut slot) = SLOTS.get(index).and_then(SpinMutex::try_lock) else {
        return;
    };
    let Slot::Wanted(thread, memory, buffer) = &mut *slot else {
        return;
    };
    if *thread != ThreadClock::current() {
        return;
    }
    let register = |name: c_int| registers[name as usize] as u64;
    // SAFETY: `errno` is this thread's.
    let errno = unsafe { libc::__errno_location().read() };
    let stack = Stack {
        is_blocked: false,
        instruction: register(libc::REG_RIP),
        stack_pointer: register(libc::REG_RSP),
        frame_pointer: Some(register(libc::REG_RBP)),
        bytes: memory.copy_from(register(libc::REG_RSP), mem::take(buffer)),
    };
    // This frees nothing: the buffer has moved out, and the request has the memory too.
    *slot = Slot::Filled(stack, current::id());
    // SAFETY: as above.
    unsafe { libc::__errno_location().write(errno) };
}
