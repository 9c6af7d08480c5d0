//! A user's PSC orders tokens, and the tasks stay here. So it cannot lose a task or move one to
//! another thread, and others can look at the queue or steal from it without disturbing it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use flyball_control::{Arrival, Job, Nanos, Pace, Process, Psc};

use super::guard::Guarded;
use crate::raw::{self, Id};

/// A task that is ready to be polled, as a [`Psc`](crate::control::Psc) holds it.
///
/// It only stands for the task. One whose task has gone to another worker, or that came from
/// another PSC, is passed over. If a PSC drops one, its task runs when the PSC has no other.
#[must_use]
pub struct Runnable {
    token: Token,
    id: Id,
    name: Option<Arc<str>>,
    weight: f64,
    job: Option<Job>,
    pace: Pace,
}

/// A number for the queue, and one for the arrival there.
type Token = (u64, u64);

impl Runnable {
    /// The name that the task was spawned with.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }
}

impl Process for Runnable {
    fn id(&self) -> u64 {
        self.id.get()
    }

    fn weight(&self) -> f64 {
        self.weight
    }

    fn job(&self) -> Option<Job> {
        self.job
    }

    fn pace(&self) -> Pace {
        self.pace
    }
}

impl fmt::Debug for Runnable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runnable")
            .field("id", &self.id)
            .field("name", &self.name())
            .finish()
    }
}

pub(super) struct UserPsc {
    psc: Guarded<dyn Psc<Runnable>>,
    tasks: BTreeMap<Token, raw::Runnable>,
    last_token: Token,
}

impl UserPsc {
    pub(super) fn new(psc: Guarded<dyn Psc<Runnable>>) -> Self {
        static QUEUES: AtomicU64 = AtomicU64::new(0);
        Self {
            psc,
            tasks: BTreeMap::new(),
            last_token: (QUEUES.fetch_add(1, Relaxed), 0),
        }
    }
}

impl Psc<raw::Runnable> for UserPsc {
    fn push(&mut self, task: raw::Runnable, arrival: Arrival, now: Nanos) {
        self.last_token.1 += 1;
        let runnable = Runnable {
            token: self.last_token,
            id: task.info().id,
            name: task.info().name().cloned(),
            weight: task.weight(),
            job: task.job(),
            pace: task.pace(),
        };
        self.tasks.insert(self.last_token, task);
        self.psc.tell(|psc| psc.push(runnable, arrival, now));
    }

    fn pop(&mut self, now: Nanos) -> Option<raw::Runnable> {
        while let Some(runnable) = self.psc.tell(|psc| psc.pop(now)).flatten() {
            if let Some(task) = self.tasks.remove(&runnable.token) {
                return Some(task);
            }
        }
        self.tasks.pop_first().map(|(_, task)| task)
    }

    fn slot_end(&self) -> Option<Nanos> {
        self.psc.ask(|psc| psc.slot_end())?
    }

    fn honours_reservations(&self) -> bool {
        self.psc.ask(|psc| psc.honours_reservations()) == Some(true)
    }

    fn extract(
        &mut self,
        limit: usize,
        select: &mut dyn FnMut(&raw::Runnable) -> bool,
        taken: &mut Vec<raw::Runnable>,
        _: Nanos,
    ) {
        let chosen = self.tasks.iter().filter(|(_, task)| select(task));
        let tokens: Vec<Token> = chosen.map(|(&token, _)| token).take(limit).collect();
        taken.extend(tokens.iter().filter_map(|token| self.tasks.remove(token)));
    }
}
