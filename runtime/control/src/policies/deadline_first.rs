use std::collections::{BinaryHeap, VecDeque};

use crate::keyed::Keyed;
use crate::{Arrival, MICROSECOND, Nanos, Process, Psc};

/// While both lists wait, each is served for this long in turn, so that a flood of wakes cannot
/// starve the processes that never sleep. It is long enough for an ordinary burst to pass whole.
const SPELL: Nanos = 500 * MICROSECOND;

/// A spell also ends after this many polls, since polls on a virtual clock may take no time.
const SPELL_POLLS: u32 = 4096;

/// The default PSC: jobs with deadlines, earliest first; then processes that have just woken;
/// then the rest in turn.
#[derive(Debug)]
pub struct DeadlineFirst<P> {
    /// Keyed by due time, release and id, so that a tie never preempts the job that is running.
    jobs: BinaryHeap<Keyed<(Nanos, Nanos, u64), P>>,
    woken: VecDeque<P>,
    in_turn: VecDeque<P>,
    spell: Spell,
}

#[derive(Debug, Default)]
struct Spell {
    serves_in_turn: bool,
    began: Nanos,
    /// Zero while one of the lists is empty.
    polls: u32,
}

impl<P> Default for DeadlineFirst<P> {
    fn default() -> Self {
        Self {
            jobs: BinaryHeap::new(),
            woken: VecDeque::new(),
            in_turn: VecDeque::new(),
            spell: Spell::default(),
        }
    }
}

impl<P: Process> DeadlineFirst<P> {
    #[inline]
    pub(crate) fn has_woken(&self) -> bool {
        !self.woken.is_empty()
    }

    #[inline(never)]
    fn push_job(&mut self, process: P, due: Nanos) {
        let release = process.job().map_or(0, |job| job.release);
        self.jobs.push(Keyed {
            key: (due, release, process.id()),
            item: process,
        });
    }

    #[inline(never)]
    fn pop_job(&mut self) -> Option<P> {
        self.jobs.pop().map(|job| job.item)
    }
}

impl Spell {
    #[inline]
    fn serves_in_turn(&mut self, now: Nanos) -> bool {
        if self.polls == 0 {
            *self = Self {
                serves_in_turn: false,
                began: now,
                polls: 0,
            };
        } else if self.polls >= SPELL_POLLS || now.saturating_sub(self.began) >= SPELL {
            *self = Self {
                serves_in_turn: !self.serves_in_turn,
                began: now,
                polls: 0,
            };
        }
        self.polls += 1;
        self.serves_in_turn
    }
}

impl<P: Process> Psc<P> for DeadlineFirst<P> {
    #[inline(always)]
    fn push(&mut self, process: P, arrival: Arrival, _: Nanos) {
        match arrival {
            Arrival::Reserved { due } => self.push_job(process, due),
            Arrival::Woken => self.woken.push_back(process),
            Arrival::Interrupted => self.in_turn.push_front(process),
            Arrival::Yielded | Arrival::Refilled => self.in_turn.push_back(process),
        }
    }

    #[inline(always)]
    fn pop(&mut self, now: Nanos) -> Option<P> {
        if !self.jobs.is_empty() {
            return self.pop_job();
        }
        let serves_in_turn = if self.woken.is_empty() || self.in_turn.is_empty() {
            self.spell.polls = 0;
            self.woken.is_empty()
        } else {
            self.spell.serves_in_turn(now)
        };
        if serves_in_turn {
            self.in_turn.pop_front()
        } else {
            self.woken.pop_front()
        }
    }

    fn honours_reservations(&self) -> bool {
        true
    }

    fn extract(
        &mut self,
        limit: usize,
        select: &mut dyn FnMut(&P) -> bool,
        taken: &mut Vec<P>,
        _: Nanos,
    ) {
        let full = taken.len().saturating_add(limit);
        for list in [&mut self.woken, &mut self.in_turn] {
            let mut index = 0;
            while taken.len() < full && index < list.len() {
                if select(&list[index]) {
                    taken.extend(list.remove(index));
                } else {
                    index += 1;
                }
            }
        }
    }
}
