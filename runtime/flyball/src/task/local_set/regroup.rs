//! Moves local tasks to the groups that edited rules give them, each as it is next queued.

use flyball_control::scheduler::Accounted;

use super::homes::Homes;
use super::seat::Seat;
use crate::raw::Runnable;
use crate::rules::Rules;

/// Marks every task after an edit, and returns those that were queued, to be let in again.
pub(super) fn follow(rules: &Rules, seat: &Seat) -> Vec<Runnable> {
    let edits = Some(rules.edits());
    if seat.followed_edit.replace(edits) == edits {
        return Vec::new();
    }
    let live = Vec::from_iter(seat.queue.lock().tasks().cloned());
    for task in live {
        task.mark_misplaced();
        // A pattern counts as matched even if its tasks all sleep.
        rules.regroup(0, task.info(), task.future());
    }
    seat.queue.lock().withdraw(seat.read(None))
}

/// Asks the rules for the group of a task that was marked.
#[cold]
pub(super) fn place(task: &mut Runnable, rules: Option<&Rules>, homes: &mut Homes) {
    task.settle_on(0);
    if let Some(group) = rules.and_then(|rules| rules.regroup(0, task.info(), task.future())) {
        task.info().set_group(group.index);
        task.account().change_peers();
        task.set_home(homes.of(Some(group)));
    }
}
