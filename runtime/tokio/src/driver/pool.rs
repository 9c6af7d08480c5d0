//! Tokio's blocking threads, which do file I/O and, on the rename route, libraries' blocking work.
//!
//! A library may run the application's code there, so they enter Flyball's context too.

use std::cell::Cell;
use std::sync::Arc;

use flyball::runtime::EnterGuard;
use parking_lot::Mutex;
use real_tokio::runtime::Builder;

use super::Settings;

pub(super) type Hook = Arc<dyn Fn() + Send + Sync>;

thread_local! {
    static CONTEXT: Cell<Option<EnterGuard<'static>>> = const { Cell::new(None) };
}

#[derive(Default)]
pub(super) struct Pool {
    runtime: Mutex<Option<flyball::Handle>>,
}

impl Pool {
    pub(super) fn install(builder: &mut Builder, settings: &Settings) -> Arc<Self> {
        let pool = Arc::new(Self::default());
        let (served, on_start) = (pool.clone(), settings.on_thread_start.clone());
        builder.on_thread_start(move || {
            let runtime = served.runtime.lock().clone();
            CONTEXT.set(runtime.map(flyball::Handle::enter_owned));
            on_start.iter().for_each(|hook| hook());
        });
        let on_stop = settings.on_thread_stop.clone();
        builder.on_thread_stop(move || {
            on_stop.iter().for_each(|hook| hook());
            CONTEXT.take();
        });
        pool
    }

    /// Sets the runtime that new threads enter. It owns the driver, so shutdown must clear it.
    pub(super) fn serve(&self, runtime: Option<flyball::Handle>) {
        *self.runtime.lock() = runtime;
    }
}
