//! The calling thread's current runtime. The thread-local has no destructor, so it outlives others.

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::sync::{Arc, MutexGuard};

use super::Executor;
use crate::sys::sync::{local, with_local};

struct Context {
    runtime: ManuallyDrop<RefCell<Option<Arc<Executor>>>>,
    /// How many `RuntimeGuard`s are alive.
    depth: Cell<usize>,
}

local! {
    static CONTEXT: Context = Context {
        runtime: ManuallyDrop::new(RefCell::new(None)),
        depth: Cell::new(0),
    };
}

/// Calls `visit` with the current runtime. It must not run user code.
#[inline(always)]
pub(crate) fn with_runtime<R>(visit: impl FnOnce(&Arc<Executor>) -> R) -> Option<R> {
    with_local(&CONTEXT, |context| {
        context.runtime.borrow().as_ref().map(visit)
    })
}

/// Restores the runtime that was current before.
pub(crate) struct RuntimeGuard {
    previous: Option<Arc<Executor>>,
    depth: usize,
    /// `Sync`, but not `Send`.
    thread_bound: PhantomData<MutexGuard<'static, ()>>,
}

pub(crate) fn set_runtime(executor: &Arc<Executor>) -> RuntimeGuard {
    CONTEXT.with(|context| {
        context.depth.set(context.depth.get() + 1);
        RuntimeGuard {
            previous: context.runtime.replace(Some(Arc::clone(executor))),
            depth: context.depth.get(),
            thread_bound: PhantomData,
        }
    })
}

impl Drop for RuntimeGuard {
    fn drop(&mut self) {
        CONTEXT.with(|context| {
            if context.depth.get() == self.depth {
                context.depth.set(self.depth - 1);
                context.runtime.replace(self.previous.take());
            } else if !std::thread::panicking() {
                panic!("`EnterGuard` values dropped out of order. Drop them in the reverse of the order in which they were made.");
            }
        });
    }
}
