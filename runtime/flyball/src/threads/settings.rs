//! Starts the runtime's threads, with the user's names, stack size and hooks.

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use crate::raw::contain_panic;
use crate::sys::sync::{local, thread};
use crate::sys::thread::SignalMask;

pub(crate) type Hook = Arc<dyn Fn() + Send + Sync>;

#[derive(Clone)]
pub(crate) struct ThreadSettings {
    pub(crate) name: Arc<dyn Fn() -> String + Send + Sync>,
    pub(crate) stack_size: Option<usize>,
    pub(crate) on_start: Option<Hook>,
    pub(crate) on_stop: Option<Hook>,
}

local! {
    static OWNER: Cell<Option<u64>> = Cell::new(None);
}

/// Whether the runtime with this id started the calling thread, and so must not wait for it.
pub(crate) fn is_owned_by(runtime: u64) -> bool {
    OWNER.with(Cell::get) == Some(runtime)
}

/// Starts a thread of Flyball's own. It blocks every signal at first, since the program does not
/// know of it.
pub(crate) fn spawn_helper(
    name: &str,
    runtime: Option<u64>,
    body: impl FnOnce() + Send + 'static,
) -> io::Result<thread::JoinHandle<()>> {
    let builder = thread::Builder::new().name(name.to_owned());
    #[cfg(flyball_loom)]
    let builder = builder.stack_size(crate::models::STACK_SIZE);
    SignalMask::full().during(|| {
        builder.spawn(move || {
            OWNER.with(|owner| owner.set(runtime));
            super::census::enlist();
            body();
        })
    })
}

/// Waits for a thread to end. At `deadline` it is left to itself, since a user's hook may be slow.
#[cfg_attr(flyball_loom, expect(unused_variables))]
pub(crate) fn join_by(thread: thread::JoinHandle<()>, deadline: Option<Instant>) {
    #[cfg(not(flyball_loom))]
    while let Some(deadline) = deadline.filter(|_| !thread.is_finished()) {
        /// About the time that a thread takes to exit.
        const NAP: std::time::Duration = std::time::Duration::from_micros(100);
        if Instant::now() >= deadline {
            return;
        }
        thread::sleep(NAP);
    }
    // Tasks and hooks cannot unwind into the thread, and any other panic has been printed.
    let _ = thread.join();
}

impl ThreadSettings {
    /// Starts a thread that runs `body` between the hooks, and all of that through `enter`.
    pub(super) fn spawn(
        &self,
        runtime: u64,
        enter: impl FnOnce(&mut dyn FnMut()) + Send + 'static,
        body: impl FnOnce() + Send + 'static,
    ) -> io::Result<thread::JoinHandle<()>> {
        let mut name = None;
        contain_panic(|| name = Some((self.name)()));
        let name = name.ok_or_else(|| io::Error::other("`thread_name_fn` panicked"))?;
        if name.contains('\0') {
            let cause = format!("the thread name {name:?} contains a NUL");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        let mut builder = thread::Builder::new().name(name);
        if let Some(size) = self.stack_size {
            builder = builder.stack_size(size);
        }
        let (on_start, on_stop) = (self.on_start.clone(), self.on_stop.clone());
        let call = |hook: &Option<Hook>| contain_panic(|| hook.iter().for_each(|hook| hook()));
        builder.spawn(move || {
            OWNER.with(|owner| owner.set(Some(runtime)));
            super::census::enlist();
            let mut body = Some(body);
            enter(&mut || {
                call(&on_start);
                body.take().into_iter().for_each(|body| body());
                call(&on_stop);
            });
        })
    }
}
