//! Starts the runtime's threads, with the user's names, stack size and hooks.

use std::cell::Cell;
use std::io;
use std::sync::Arc;

use crate::raw::contain_panic;
use crate::sync::{local, thread};

pub(crate) type Hook = Arc<dyn Fn() + Send + Sync>;

/// Runs a thread's whole body inside its runtime's context.
pub(crate) type Enter = Box<dyn FnOnce(&mut dyn FnMut()) + Send>;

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

/// Marks the calling thread as started by the runtime with this id.
pub(crate) fn adopt(runtime: u64) {
    OWNER.with(|owner| owner.set(Some(runtime)));
}

impl ThreadSettings {
    pub(crate) fn spawn(
        &self,
        runtime: u64,
        enter: Enter,
        body: impl FnOnce() + Send + 'static,
    ) -> io::Result<thread::JoinHandle<()>> {
        let mut builder = thread::Builder::new().name((self.name)());
        if let Some(size) = self.stack_size {
            builder = builder.stack_size(size);
        }
        let (on_start, on_stop) = (self.on_start.clone(), self.on_stop.clone());
        let call = |hook: &Option<Hook>| contain_panic(|| hook.iter().for_each(|hook| hook()));
        builder.spawn(move || {
            adopt(runtime);
            let mut body = Some(body);
            enter(&mut || {
                call(&on_start);
                body.take().into_iter().for_each(|body| body());
                call(&on_stop);
            });
        })
    }
}
