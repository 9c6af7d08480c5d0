//! Moves tasks that are alive to the groups that edited rules give them.
//!
//! Only whoever has the right to run a task may move it, and only while no scheduler holds it. So
//! an edit marks every task as *misplaced*. One that sleeps moves when it wakes, through the test
//! that each wake makes anyway for a change of worker. One that waits in a queue moves at its
//! worker's next review.

use std::sync::Arc;

use flyball_control::Nanos;
use flyball_control::scheduler::{Accounted, Entry};

use super::Workers;
use super::state::State;
use crate::group::GroupSettings;
use crate::raw::{Runnable, TaskRef, review};

impl Workers {
    /// Has each later edit of the rules reach this runtime's tasks.
    pub(crate) fn follow_edits(self: &Arc<Self>) {
        let Some(rules) = &self.config.rules else {
            return;
        };
        let runtime = Arc::downgrade(self);
        rules.after_each_edit(move |rules| {
            let Some(workers) = runtime.upgrade() else {
                return;
            };
            workers.for_each_task(|(task, _)| {
                task.mark_misplaced();
                // A pattern counts as matched even if its tasks all sleep.
                rules.regroup(0, task.info(), task.future());
            });
            rules.count_edit();
            review::request();
        });
    }
}

impl State {
    /// Makes this worker the home of a task that had another, or is misplaced.
    #[inline(never)]
    pub(super) fn rehouse(&mut self, workers: &Arc<Workers>, task: &mut Runnable) {
        let mut group = None;
        match &workers.config.rules {
            None => task.settle_on(self.index),
            // A poll that is under way goes on spawning into the group that it began in.
            Some(_) if task.is_detached() && task.is_misplaced() => {}
            Some(rules) => {
                if task.resettle_on(self.index) {
                    group = rules.regroup(self.index, task.info(), task.future());
                }
            }
        }
        if let Some(group) = &group {
            task.info().set_group(group.index);
            task.account().change_peers();
        }
        self.house(workers, task, group.as_ref());
    }

    /// Lists a new task from the inbox, where an edit may have found it.
    pub(super) fn register_sent(
        &mut self,
        workers: &Arc<Workers>,
        task: &mut Runnable,
        reference: TaskRef,
        group: Option<&Arc<GroupSettings>>,
    ) {
        let is_misplaced = task.is_misplaced();
        self.register(workers, task, reference, group);
        if is_misplaced {
            task.reference().mark_misplaced();
            self.rehouse(workers, task);
        }
    }

    /// Moves the waiting tasks that are misplaced.
    pub(super) fn follow_rules(&mut self, workers: &Arc<Workers>, now: Nanos) {
        let edits = (workers.config.rules.as_ref()).map_or(0, |rules| rules.edits());
        if std::mem::replace(&mut self.followed_edit, edits) != edits {
            for task in self.scheduler.withdraw(&mut Runnable::is_misplaced, now) {
                self.adopt(workers, task, Entry::Moved, now);
            }
        }
    }

    /// Has the next review move a task that was in a poll during the last, and is queued again.
    #[cold]
    pub(super) fn follow_rules_again(&mut self) {
        self.followed_edit = 0;
        review::request();
    }
}
