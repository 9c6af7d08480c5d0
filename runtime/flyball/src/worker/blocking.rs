//! A poll that says that it blocks, through `block_in_place`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Lease;
use super::detached::{Detached, Place};
use super::placement::Regime;
use super::state::Finding;

impl Lease {
    pub(super) fn begin_blocking(&self) {
        let (workers, now) = (&self.workers, self.workers.clock.now());
        workers.cancels.note_blocked();
        if workers.governs_blocking() {
            workers.claims.note(false, now);
        }
        let is_holder = self.call_for_relief(|running| {
            running.blocking_since = Some(now);
            Finding::default()
        });
        if is_holder {
            return;
        }
        let poll = workers.detached.of_thread(&self.thread);
        if !workers.governs_blocking() {
            let mut record = poll.lock();
            (record.frozen, record.lock_wait) = (Some(self.thread.read(now)), None);
            self.thread.resume();
        }
        self.announce(&poll, true);
        if !workers.governs_blocking() {
            self.thread.simulated.end_turn();
        }
    }

    pub(super) fn end_blocking(&self) {
        let (workers, now) = (&self.workers, self.workers.clock.now());
        workers.cancels.note_unblocked();
        if let Some(mut state) = self.lock() {
            let running = state.running.as_mut().expect("the thread is in a poll");
            let since = (running.blocking_since.take()).filter(|_| !workers.governs_blocking());
            running.since += now.saturating_sub(since.unwrap_or(now));
            return;
        }
        let poll = workers.detached.of_thread(&self.thread);
        let mut record = poll.lock();
        let reading = self.thread.read(now);
        if let Some(frozen) = record.frozen.take() {
            let excused = reading.since(frozen);
            record.seen.cpu += excused.cpu;
            record.seen.wall += excused.wall;
            poll.suspend(&record, workers);
        }
        record.restart_observation(reading);
        if let Place::Absent(since) = &mut record.place {
            *since = now;
        }
        drop(record);
        self.announce(&poll, false);
        workers.watchdog.note_activity();
    }

    /// Tells the worker that has a detached poll whether that blocks now.
    fn announce(&self, poll: &Arc<Detached>, blocks: bool) {
        let workers = &self.workers;
        poll.is_announced.store(blocks, Relaxed);
        let index = poll.lock().worker;
        let mut state = workers.all[index].lock();
        (state.crew).announce(|absent| Arc::ptr_eq(&absent.poll, poll), blocks);
        let regime = state.regime(workers, poll.task.info().group(), workers.clock.now());
        let is_news = regime != Regime::Beside || !state.unsure.is_empty();
        workers.staff(state);
        if is_news {
            workers.all[index].bring_news();
        }
    }
}
