//! Moves local tasks to the groups that rules give them: after an edit, or for their long polls.

use flyball_control::Nanos;
use flyball_control::scheduler::Accounted;

use super::homes::Homes;
use super::seat::Seat;
use crate::raw::Runnable;
use crate::rules::Rules;
use crate::worker::LONG_POLL;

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

/// Moves a task to the group for the poll that it has just had, as a worker does. If it has moved,
/// returns how much of that poll is to be kept from the group's limit.
pub(super) fn sort(
    task: &mut Runnable,
    used: Nanos,
    rules: &Rules,
    homes: &mut Homes,
) -> Option<Nanos> {
    let group = rules.group_for_poll(0, task.info(), task.future(), used >= LONG_POLL)?;
    let is_first = group.is_for_long_polls && task.times().longest() < LONG_POLL;
    task.info().set_group(group.index);
    task.set_home(homes.of(Some(group)));
    Some(if is_first { used } else { 0 })
}
