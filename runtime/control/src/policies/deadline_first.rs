use std::collections::{BinaryHeap, VecDeque};

use crate::keyed::Keyed;
use crate::tuning::{FEW, PHASE, PHASE_POLLS, PREFETCH_DISTANCE};
use crate::{Arrival, Nanos, Pace, Process, Psc};

const WOKEN: usize = 0;
const NEW: usize = 1;
const SHORT: usize = 2;
const LONG: usize = 3;

/// The default PSC: jobs with deadlines, earliest first; then processes that have just woken;
/// then new ones; then the rest in turn, those with short polls first.
#[derive(Debug)]
pub struct DeadlineFirst<P> {
    /// Keyed by due time, release and id, so that a tie never preempts the job that is running.
    jobs: BinaryHeap<Keyed<(Nanos, Nanos, u64), P>>,
    lists: [VecDeque<P>; LONG + 1],
    /// A bit for each list that is not empty.
    filled: u8,
    /// Whether any phase may be under way.
    is_contended: bool,
    /// Between each list and all those after it.
    phases: [Phase; LONG + 1],
}

#[derive(Debug, Default)]
struct Phase {
    serves_the_rest: bool,
    began: Nanos,
    /// Zero while one side is empty.
    polls: u32,
}

impl<P> Default for DeadlineFirst<P> {
    fn default() -> Self {
        Self {
            jobs: BinaryHeap::new(),
            lists: Default::default(),
            filled: 0,
            is_contended: false,
            phases: Default::default(),
        }
    }
}

impl<P: Process> DeadlineFirst<P> {
    #[inline]
    pub(crate) fn has_woken(&self) -> bool {
        self.filled & 1 << WOKEN != 0
    }

    /// Frees the memory that a burst has left.
    pub fn shrink_to_fit(&mut self) {
        self.lists.iter_mut().for_each(VecDeque::shrink_to_fit);
    }

    #[inline(never)]
    fn choose_list(&mut self, now: Nanos) -> usize {
        self.is_contended = self.filled.count_ones() > 1;
        for (list, phase) in self.phases.iter_mut().enumerate() {
            let (is_filled, is_last) = (self.filled >> list & 1 == 1, self.filled >> list <= 1);
            if !is_filled || is_last {
                phase.polls = 0;
            }
            if is_filled && (is_last || !phase.serves_the_rest(now)) {
                return list;
            }
        }
        self.lists.len()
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

impl Phase {
    #[inline]
    fn serves_the_rest(&mut self, now: Nanos) -> bool {
        if self.polls == 0 || self.polls >= PHASE_POLLS || now.saturating_sub(self.began) >= PHASE {
            self.serves_the_rest = self.polls > 0 && !self.serves_the_rest;
            (self.began, self.polls) = (now, 0);
        }
        self.polls += 1;
        self.serves_the_rest
    }
}

impl<P: Process> Psc<P> for DeadlineFirst<P> {
    #[inline(always)]
    fn push(&mut self, process: P, arrival: Arrival, _: Nanos) {
        let list = match (arrival, process.pace()) {
            (Arrival::Reserved { due }, _) => return self.push_job(process, due),
            (_, Pace::Long) => LONG,
            (_, Pace::New) => NEW,
            (Arrival::Woken, Pace::Short) => WOKEN,
            (_, Pace::Short) => SHORT,
        };
        self.filled |= 1 << list;
        if arrival == Arrival::Interrupted {
            self.lists[list].push_front(process);
        } else {
            self.lists[list].push_back(process);
        }
    }

    #[inline(always)]
    fn pop(&mut self, now: Nanos) -> Option<P> {
        if !self.jobs.is_empty() {
            return self.pop_job();
        }
        let mut list = self.filled.trailing_zeros() as usize;
        if self.is_contended || self.filled & self.filled.wrapping_sub(1) != 0 {
            list = self.choose_list(now);
        }
        let processes = self.lists.get_mut(list)?;
        if processes.len() > FEW {
            processes[PREFETCH_DISTANCE].prefetch();
        }
        let process = processes.pop_front();
        self.filled &= !(u8::from(processes.is_empty()) << list);
        process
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
        let first = taken.len();
        for (index, list) in self.lists.iter_mut().enumerate() {
            let (mut unseen, mut kept) = (list.len(), 0);
            while unseen > 0 && taken.len() - first < limit {
                unseen -= 1;
                if select(&list[0]) {
                    taken.extend(list.pop_front());
                } else {
                    list.rotate_left(1);
                    kept += 1;
                }
            }
            list.rotate_right(kept);
            self.filled &= !(u8::from(list.is_empty()) << index);
        }
    }
}
