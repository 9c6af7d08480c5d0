//! Short polls that follow each other in one lane, which is what a busy worker mostly does.
//!
//! A poll cannot use more time than passes. So at a pick the scheduler can name a time before
//! which no turn, round or billing batch can end. Until then only tasks are charged poll by poll,
//! and their lane and group pay one sum afterwards.
//!
//! The picks are the same as without a stretch, but for *hand-offs*: if the executor allows them, a
//! task that wakes one other and then sleeps passes the worker to it, while their data is cached.

use super::account::span;
use super::{Entry, Group, Outcome, Running, Scheduler, Task};
use crate::tuning::{LONG_POLL, MOST_HAND_OFFS};
use crate::{Arrival, Nanos, Pace, Psc};

pub(super) struct Stretch<T> {
    /// Zero while there is none.
    until: Nanos,
    /// The time that the lane has yet to pay for, and the last poll of that.
    used: Nanos,
    last_poll: Nanos,
    /// How many more picks may be hand-offs, before one is the PSC's.
    hand_offs_left: u8,
    /// The one task of the lane that the running poll may wake or spawn.
    pub(super) arrival: Option<(T, Entry)>,
}

impl<T> Default for Stretch<T> {
    fn default() -> Self {
        Self {
            until: 0,
            used: 0,
            last_poll: 0,
            hand_offs_left: 0,
            arrival: None,
        }
    }
}

/// What [`Scheduler::relay`] hands over.
pub struct Relay<T> {
    /// The task that ran, unless it has been queued again.
    pub left: Option<T>,
    /// The pick. Without one the stretch has ended, and [`Scheduler::pick`] is next.
    pub next: Option<T>,
}

impl<T: Task, Q: Psc<T>, G: Group> Scheduler<T, Q, G> {
    /// Lets a few woken tasks in a row go ahead of the PSC's choice.
    pub fn allow_hand_offs(&mut self) {
        self.most_hand_offs = MOST_HAND_OFFS;
    }

    /// Begins a stretch that ends by `until`, if the task that has just been picked allows one.
    #[inline]
    pub fn begin_stretch(&mut self, task: &T, now: Nanos, until: Nanos) {
        debug_assert!(self.is_running && self.stretch.until == 0);
        let lane = self.lanes.open(self.running.lane);
        let has_others = self.jobs_waiting + self.express.len() + self.arrivals.len() > 0
            || self.groups.has_woken();
        let is_plain =
            self.running.is_in_round() && !task.is_periodic() && lane.tasks.splits_budgets;
        let Some(left) = self.groups.left().filter(|_| is_plain && !has_others) else {
            return;
        };
        let room = (left as i64).min(LONG_POLL as i64 - lane.unbilled.max(0));
        self.stretch.until = (now.saturating_add_signed(room))
            .min(lane.tasks.uncut_until(now))
            .min(self.next_release().unwrap_or(until))
            .min(until);
        self.stretch.hand_offs_left = self.most_hand_offs;
    }

    /// Whether a poll that ends at `now` may be passed to [`relay`](Self::relay).
    #[inline]
    pub fn may_relay(&self, now: Nanos) -> bool {
        now < self.stretch.until
    }

    /// Takes a task that the running poll has made runnable, or gives it back for
    /// [`push`](Self::push).
    #[inline]
    pub fn push_in_stretch(&mut self, task: T, entry: Entry) -> Option<T> {
        let has_room = self.stretch.until > 0 && self.stretch.arrival.is_none();
        if !has_room || task.lane() != self.running.lane || task.is_periodic() {
            return Some(task);
        }
        self.stretch.arrival = Some((task, entry));
        None
    }

    /// Does what [`complete`](Self::complete) and then [`pick`](Self::pick) would, for a poll that
    /// has yielded, blocked or finished.
    #[inline(always)]
    pub fn relay(&mut self, mut task: T, used: Nanos, outcome: Outcome, now: Nanos) -> Relay<T> {
        debug_assert!(self.may_relay(now) && self.running.lane == task.lane());
        self.stretch.used += used;
        self.stretch.last_poll = used;
        let lane = self.lanes.open(self.running.lane);
        lane.group.note_poll(used);
        let account = task.account();
        account.debit(span(used));
        (account.last_poll, account.since) = (span(used) as f32, now);
        lane.note_end(account, outcome);
        account.pace = Pace::Short;

        let mut goes_on = true;
        if let Some((mut arrival, entry)) = self.stretch.arrival.take() {
            let account = arrival.account();
            if outcome != Outcome::Yielded
                && entry == Entry::Woken
                && self.stretch.hand_offs_left > 0
                && lane.tasks.take_place_of(self.running.weight, account, now)
            {
                self.stretch.hand_offs_left -= 1;
                lane.group.note_delay(0);
                self.running = Running::in_round(self.running.lane, account);
                return Relay {
                    left: Some(task),
                    next: Some(arrival),
                };
            }
            let (cut_at, weight) = (lane.tasks.cut_at(), arrival.weight());
            lane.admit(arrival, weight, entry, false, now);
            self.backlog += 1;
            goes_on = lane.tasks.cut_at() == cut_at;
        }
        let left = if outcome == Outcome::Yielded {
            lane.tasks.requeue(task, Arrival::Yielded, now);
            self.backlog += 1;
            None
        } else {
            lane.tasks.leave(self.running.weight, now);
            Some(task)
        };

        let next = goes_on.then(|| lane.tasks.pick_in_round(now)).flatten();
        let Some(mut next) = next else {
            self.is_running = false;
            self.settle_stretch();
            return Relay { left, next: None };
        };
        self.backlog -= 1;
        self.stretch.hand_offs_left = self.most_hand_offs;
        let account = next.account();
        lane.note_pick(account, now);
        self.running = Running::in_round(self.running.lane, account);
        if next.is_periodic() {
            self.settle_stretch();
        }
        Relay {
            left,
            next: Some(next),
        }
    }

    /// Has the running poll end in [`complete`](Self::complete).
    #[inline]
    pub fn end_stretch(&mut self) {
        if self.stretch.until > 0 {
            self.settle_stretch();
        }
    }

    #[inline(never)]
    fn settle_stretch(&mut self) {
        let stretch = std::mem::take(&mut self.stretch);
        if stretch.used > 0 {
            let lane = self.lanes.open(self.running.lane);
            lane.node.shared_time += stretch.used;
            lane.tasks.measure(span(stretch.used));
            lane.bill_later(stretch.used);
            self.charge_turn(stretch.used, stretch.last_poll);
        }
        if let Some((task, entry)) = stretch.arrival {
            self.spawned += u32::from(entry == Entry::Spawned);
            self.arrivals.push_back((task, entry));
        }
    }
}
