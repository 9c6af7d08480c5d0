//! Which of a worker's threads does what, and how many polls may be under way.
//!
//! The *front* thread holds the worker. It keeps the short polls, the timers and I/O. Other polls
//! run *beside* it, each on a thread of its own:
//!
//! - The *back* thread takes those that are expected to be long from a queue, one at a time.
//! - A poll that turns out long or blocks keeps its thread, and another becomes the front.
//!
//! At most [`BOUND`] polls beside the front *count*. One that is blocked or endless is *excused*
//! from the count if it holds up other work, but only now and then.

use flyball_control::Nanos;

use super::forecast::{Forecast, LONG_POLL};

const MILLISECOND: Nanos = 1_000_000;

/// One for the back thread, and one for a surprise.
const BOUND: usize = 2;

/// The longest pause between two excuses of blocked polls, as in .NET's thread pool.
const SLOWEST_RELIEF: Nanos = 250 * MILLISECOND;

/// A worker expects light work for this long after it has had some, which spans a health check's
/// period. It is also the longest that it stays wary, or does without a thread that was refused.
pub(in crate::worker) const MEMORY: Nanos = 2000 * MILLISECOND;

/// With no light work to gain by it, a poll changes the worker's thread only after this long, when
/// that costs a fraction of a percent.
const PATIENCE_IN_QUIET: Nanos = 5 * MILLISECOND;

/// Being wary costs a timer for each batch of polls. So it takes surprises that fill one part in
/// this many of the time, beyond a first millisecond that leaves out a stray one.
const WARINESS: Nanos = 100;

/// The worker goes back to its own thread this long after it has last changed threads. Doing so
/// between any two changes would double them.
const CALM: Nanos = 10 * MILLISECOND;

/// The CPU time after which a poll is taken to be endless, when so many others are already. It
/// doubles, so that a batch of slow jobs does not become a crowd.
pub(in crate::worker) fn endless_after(others: usize) -> Nanos {
    (2 * SLOWEST_RELIEF) << others.min(u8::BITS as usize)
}

/// Where a task that the front has picked is polled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::worker) enum Start {
    Here,
    Beside,
    /// Here, once there is room for a surprise.
    Later,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::worker) enum Front {
    /// No thread holds the worker.
    Vacant,
    Free,
    /// It is in a poll that was expected to be long, and is left to it.
    Busy,
    /// It is in a poll that should lose the worker.
    Overdue,
}

/// What a worker has for its threads to do.
#[derive(Clone, Copy, Debug)]
pub(in crate::worker) struct Work {
    pub(in crate::worker) front: Front,
    /// Whether the front's poll would count if it lost the worker. One that has said that it blocks
    /// does not, nor does one that will be stopped.
    pub(in crate::worker) needs_slot: bool,
    /// Whether the runtime allows one more thread to be in a poll: one of that kind, or any other.
    pub(in crate::worker) has_room: bool,
    /// Whether tasks wait for the back thread: here, or on any worker.
    pub(in crate::worker) has_own_long: bool,
    pub(in crate::worker) has_any_long: bool,
    /// Whether tasks wait for room for a surprise.
    pub(in crate::worker) has_unsure: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::worker) enum Duty {
    Front,
    Back,
}

/// What has been seen of a poll beside the front.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::worker) struct Observation {
    pub(in crate::worker) cpu: Nanos,
    /// Since when it has been blocked, if it is.
    pub(in crate::worker) idle_since: Option<Nanos>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Status {
    Counted,
    Blocked,
    Endless,
    Announced,
}

struct Beside<P> {
    poll: P,
    is_back: bool,
    status: Status,
    cpu: Nanos,
    idle_since: Option<Nanos>,
}

/// `P` is the caller's record of a poll.
pub(in crate::worker) struct Crew<P> {
    beside: Vec<Beside<P>>,
    is_thread_called: bool,
    last_excuse: Nanos,
    /// Since when the back queue has had tasks and no thread.
    unserved_since: Option<Nanos>,
    alone_until: Nanos,
    light_until: Nanos,
    long_until: Nanos,
    wary_until: Nanos,
    calm_from: Nanos,
}

impl<P> Crew<P> {
    pub(in crate::worker) fn new() -> Self {
        Self {
            beside: Vec::new(),
            is_thread_called: false,
            last_excuse: 0,
            unserved_since: None,
            alone_until: 0,
            light_until: 0,
            long_until: 0,
            wary_until: 0,
            calm_from: 0,
        }
    }

    fn count(&self, status: Status) -> usize {
        let has_status = |beside: &&Beside<P>| beside.status == status;
        self.beside.iter().filter(has_status).count()
    }

    pub(in crate::worker) fn counted(&self) -> usize {
        self.count(Status::Counted)
    }

    /// Whether the front could leave one more poll behind.
    #[inline]
    pub(in crate::worker) fn has_slot(&self) -> bool {
        self.beside.len() < BOUND || self.counted() < BOUND
    }

    pub(in crate::worker) fn start(&self, forecast: Forecast, now: Nanos) -> Start {
        let is_back_wanted = || self.expects_light(now) || self.counted() > 0;
        match forecast {
            _ if self.is_alone(now) => Start::Here,
            Forecast::Long if is_back_wanted() => Start::Beside,
            Forecast::Unsure if !self.has_slot() => Start::Later,
            _ => Start::Here,
        }
    }

    /// What a free thread should do. One that `has_polled` beside the front goes on with the back
    /// queue even while a surprise computes, or a stream of those would starve it.
    pub(in crate::worker) fn duty(&self, work: Work, has_polled: bool) -> Option<Duty> {
        let is_back = |beside: &Beside<P>| beside.is_back && beside.status == Status::Counted;
        let is_back_free = match has_polled {
            true => self.has_slot() && !self.beside.iter().any(is_back),
            false => self.counted() == 0 && work.front != Front::Busy,
        };
        match work.front {
            Front::Vacant => Some(Duty::Front),
            _ if !work.has_room => None,
            Front::Overdue if !work.needs_slot || self.has_slot() => Some(Duty::Front),
            _ => (work.has_any_long && is_back_free).then_some(Duty::Back),
        }
    }

    /// Returns whether the caller must find a thread, which will then [`arrive`](Self::arrive).
    pub(in crate::worker) fn call(&mut self, work: Work) -> bool {
        let is_new = self.call_is_new(work);
        self.is_thread_called |= is_new;
        is_new
    }

    pub(in crate::worker) fn call_is_new(&self, work: Work) -> bool {
        !self.is_thread_called && self.duty(work, false).is_some()
    }

    pub(in crate::worker) fn arrive(&mut self) {
        self.is_thread_called = false;
    }

    /// Lists a poll that the back thread begins.
    pub(in crate::worker) fn add_back(&mut self, poll: P) {
        self.unserved_since = None;
        self.list(poll, true, Status::Counted);
    }

    /// Lists a poll that has lost the worker.
    pub(in crate::worker) fn add(&mut self, poll: P, is_announced: bool) {
        self.list(poll, false, Self::status(is_announced));
    }

    fn list(&mut self, poll: P, is_back: bool, status: Status) {
        self.beside.push(Beside {
            poll,
            is_back,
            status,
            cpu: 0,
            idle_since: None,
        });
    }

    fn status(is_announced: bool) -> Status {
        match is_announced {
            true => Status::Announced,
            false => Status::Counted,
        }
    }

    pub(in crate::worker) fn polls(&self) -> impl Iterator<Item = &P> {
        self.beside.iter().map(|beside| &beside.poll)
    }

    /// Unlists the first poll that `is_wanted`, and says whether it was the back queue's pick.
    pub(in crate::worker) fn remove(
        &mut self,
        is_wanted: impl Fn(&P) -> bool,
    ) -> Option<(P, bool)> {
        let index = (self.beside.iter()).position(|beside| is_wanted(&beside.poll))?;
        let Beside { poll, is_back, .. } = self.beside.remove(index);
        Some((poll, is_back))
    }

    pub(in crate::worker) fn take_all(&mut self) -> impl Iterator<Item = P> {
        self.beside.drain(..).map(|beside| beside.poll)
    }

    pub(in crate::worker) fn blocked(&self) -> impl Iterator<Item = &P> {
        let blocked = self.beside.iter().filter(|it| it.idle_since.is_some());
        blocked.map(|beside| &beside.poll)
    }

    /// The back queue's pick.
    pub(in crate::worker) fn back(&self) -> Option<&P> {
        let back = self.beside.iter().find(|beside| beside.is_back);
        back.map(|beside| &beside.poll)
    }

    /// Lets the back queue's pick go on as any other poll, and returns whether there was one.
    pub(in crate::worker) fn release_back(&mut self) -> bool {
        (self.beside.iter_mut()).any(|beside| std::mem::take(&mut beside.is_back))
    }

    fn find(&mut self, is_wanted: impl Fn(&P) -> bool) -> Option<&mut Beside<P>> {
        (self.beside.iter_mut()).find(|beside| is_wanted(&beside.poll))
    }

    pub(in crate::worker) fn get_mut(&mut self, is_wanted: impl Fn(&P) -> bool) -> Option<&mut P> {
        self.find(is_wanted).map(|beside| &mut beside.poll)
    }

    /// Notes that a poll has entered or left `block_in_place`.
    pub(in crate::worker) fn announce(&mut self, is_wanted: impl Fn(&P) -> bool, blocks: bool) {
        if let Some(beside) = self.find(is_wanted) {
            (beside.status, beside.idle_since) = (Self::status(blocks), None);
        }
    }

    pub(in crate::worker) fn observe(&mut self, observe: impl Fn(&P) -> Option<Observation>) {
        for beside in &mut self.beside {
            if let Some(Observation { cpu, idle_since }) = observe(&beside.poll) {
                (beside.cpu, beside.idle_since) = (cpu, idle_since);
                if beside.status == Status::Blocked && idle_since.is_none() {
                    beside.status = Status::Counted;
                }
            }
        }
    }

    /// Excuses a poll if one is due and the bound holds work up. Returns whether the front should
    /// take the back queue's tasks, for which no thread has come. A poll is blocked after `stall`.
    pub(in crate::worker) fn review(&mut self, work: Work, stall: Nanos, now: Nanos) -> bool {
        let needs_slot = work.has_unsure || work.front == Front::Overdue && work.needs_slot;
        if needs_slot && !self.has_slot() || work.has_own_long && self.counted() > 0 {
            self.excuse_one(stall, now);
        }
        let is_unserved = work.has_own_long && self.counted() == 0 && work.front == Front::Free;
        self.unserved_since = is_unserved.then(|| self.unserved_since.unwrap_or(now));
        let is_refused = (self.unserved_since).is_some_and(|since| now >= since + SLOWEST_RELIEF);
        if is_refused {
            self.alone_until = now + MEMORY;
        }
        is_refused
    }

    fn excuse_one(&mut self, stall: Nanos, now: Nanos) {
        let is_computing =
            |beside: &Beside<P>| beside.status != Status::Announced && beside.idle_since.is_none();
        // A poll that computes may hold the lock that the others wait for.
        let pause = match self.beside.iter().any(is_computing) {
            true => SLOWEST_RELIEF,
            false => {
                let doublings = u32::try_from(self.count(Status::Blocked)).unwrap_or(u32::MAX);
                (stall.saturating_mul(2_u64.saturating_pow(doublings))).min(SLOWEST_RELIEF)
            }
        };
        let (endless, last_excuse) = (endless_after(self.count(Status::Endless)), self.last_excuse);
        for beside in (self.beside.iter_mut()).filter(|beside| beside.status == Status::Counted) {
            beside.status = match beside.idle_since {
                Some(since) if now >= since.max(last_excuse) + pause => Status::Blocked,
                None if beside.cpu >= endless => Status::Endless,
                _ => continue,
            };
            self.last_excuse = now;
            return;
        }
    }

    /// Whether the front does without a back thread, since none has come.
    pub(in crate::worker) fn is_alone(&self, now: Nanos) -> bool {
        now < self.alone_until
    }

    pub(in crate::worker) fn note_long(&mut self, now: Nanos) {
        self.long_until = now + MEMORY;
    }

    /// Whether the front may have to share its core with a long poll.
    #[inline]
    pub(in crate::worker) fn has_company(&self, now: Nanos) -> bool {
        now < self.long_until || self.counted() > 0
    }

    /// Notes a poll that would gain from not waiting behind a long one.
    #[inline]
    pub(in crate::worker) fn note_light(&mut self, now: Nanos) {
        self.light_until = now + MEMORY;
    }

    pub(in crate::worker) fn expects_light(&self, now: Nanos) -> bool {
        now < self.light_until
    }

    /// How long a poll may compute on the front thread before it is overdue.
    pub(in crate::worker) fn patience(&self, now: Nanos) -> Nanos {
        match self.expects_light(now) {
            true => LONG_POLL,
            false => PATIENCE_IN_QUIET,
        }
    }

    /// Notes `cpu` of a long poll that began on the front thread.
    pub(in crate::worker) fn note_surprise(&mut self, cpu: Nanos, now: Nanos) {
        let extended = (self.wary_until.max(now)).saturating_add(cpu.saturating_mul(WARINESS));
        self.wary_until = extended.min(now + MEMORY);
    }

    /// Whether the front's polls are worth an alarm, which finds a long one sooner than a tick.
    #[inline]
    pub(in crate::worker) fn is_wary(&self, now: Nanos) -> bool {
        now + WARINESS * MILLISECOND < self.wary_until && self.expects_light(now)
    }

    pub(in crate::worker) fn note_take_over(&mut self, now: Nanos) {
        self.calm_from = now + CALM;
    }

    /// When the worker may go back to its own thread.
    #[inline]
    pub(in crate::worker) fn calm_from(&self) -> Nanos {
        self.calm_from
    }
}
