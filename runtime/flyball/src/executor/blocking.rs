//! Jobs for the pool.

use std::future::poll_fn;
use std::io;
use std::panic::Location;
use std::sync::Arc;
use std::task::Poll;

use super::Executor;
use super::group_jobs::GroupJob;
use crate::raw::{self, DEFAULT_GROUP, Info, JoinHandle, current};
use crate::threads::BlockingJob;
use crate::worker::{Workers, context};

/// Keeps a paused clock from skipping ahead of a job.
pub(super) struct ClockHold(Arc<Workers>);

impl Drop for ClockHold {
    fn drop(&mut self) {
        self.0.clock.release();
        if self.0.clock.is_paused() {
            self.0.rouse_only_worker();
        }
    }
}

impl Executor {
    /// # Panics
    ///
    /// If the pool has no thread for the job and the OS refuses one.
    #[track_caller]
    pub(crate) fn spawn_blocking<F, R>(&self, job: F) -> JoinHandle<R>
    where
        F: FnOnce() -> R + Send + 'static,
        R: Send + 'static,
    {
        match self.try_spawn_blocking(job, Info::new(Location::caller())) {
            Ok(handle) => handle,
            Err(error) => panic!("OS can't spawn worker thread: {error}"),
        }
    }

    #[track_caller]
    pub(crate) fn try_spawn_blocking<F, R>(&self, job: F, info: Info) -> io::Result<JoinHandle<R>>
    where
        F: FnOnce() -> R + Send + 'static,
        R: Send + 'static,
    {
        #[cfg(tokio_unstable)]
        let info = self.instrument(info, raw::probe::Kind::Blocking, size_of::<F>());
        let mut job = Some(job);
        let future = poll_fn(move |_| {
            Poll::Ready(current::without_bound(job.take().expect("a job runs once")))
        });
        let (task, _, join) = raw::allocate(future, info);
        self.submit_blocking(task)?;
        Ok(JoinHandle(join))
    }

    #[track_caller]
    fn submit_blocking(&self, task: raw::Runnable) -> io::Result<()> {
        let hold = (!self.config.multi_thread || self.config.start_paused).then(|| {
            self.clock.hold();
            ClockHold(Arc::clone(&self.workers))
        });
        let is_free = context::inherited_group(self) == DEFAULT_GROUP
            && self.groups.default.limit().is_none()
            && !self.governs_blocking();
        if is_free {
            let wrapper = hold.map(|hold| {
                Box::new(move |run: &mut dyn FnMut()| {
                    run();
                    drop(hold);
                }) as _
            });
            return queue(self, BlockingJob { task, wrapper });
        }
        let settings = self.current_group();
        let job = GroupJob {
            task,
            group: self.groups.state(settings.index, Some(&settings)),
            location: Location::caller(),
            hold,
        };
        self.job_lines.submit(&self.workers, job)
    }
}

pub(super) fn queue(workers: &Workers, job: BlockingJob) -> io::Result<()> {
    match workers.threads.spawn(job)? {
        true => {}
        // The watchdog, or the worker of a current-thread runtime, asks again.
        false if workers.config.multi_thread => _ = workers.watchdog.signal.raise(),
        false => workers.rouse_only_worker(),
    }
    Ok(())
}
