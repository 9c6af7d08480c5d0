//! A runtime's settings, checked and complete.

use std::sync::Arc;
use std::time::Duration;

use flyball_control::policies::{Cascade, DeadlineFirst, EveryRound};
use flyball_control::{Arrival, Bcc, Intervention, Nanos, Psc, Round};

use super::stall::Stall;
use crate::driver::Driver;
use crate::raw::Runnable;
use crate::threads::{Hook, ThreadSettings};

type Factory<T> = Option<Arc<dyn Fn() -> Box<T> + Send + Sync>>;
type RoundHook = Arc<dyn Fn(usize, &Round) + Send + Sync>;
type StallHook = Arc<dyn Fn(&Stall) + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Config {
    pub(crate) multi_thread: bool,
    pub(crate) workers: usize,
    pub(crate) name: Option<String>,
    /// The only thread that polls the tasks of a `LocalRuntime`.
    pub(crate) local_thread: Option<std::thread::ThreadId>,
    pub(crate) round: Nanos,
    pub(crate) stall_threshold: Duration,
    pub(crate) max_spare_threads: usize,
    pub(crate) max_blocking_threads: usize,
    pub(crate) keep_alive: Duration,
    pub(crate) start_paused: bool,
    pub(crate) has_timers: bool,
    pub(crate) threads: ThreadSettings,
    pub(crate) policies: Policies,
    pub(crate) driver: Option<Arc<dyn Driver>>,
    pub(crate) on_park: Option<Hook>,
    pub(crate) on_unpark: Option<Hook>,
    pub(crate) on_round: Option<RoundHook>,
    pub(crate) on_stall: Option<StallHook>,
}

/// Makes the policies of each lane. `None` is the default.
#[derive(Clone, Default)]
pub(crate) struct Policies {
    pub(crate) cascade: Cascade,
    pub(crate) psc: Factory<dyn Psc<Runnable>>,
    pub(crate) bcc: Factory<dyn Bcc>,
    pub(crate) intervention: Factory<dyn Intervention>,
}

impl Policies {
    pub(super) fn psc(&self) -> Queue {
        self.psc.as_ref().map_or_else(
            || Queue::Default(DeadlineFirst::default()),
            |make| Queue::Custom(make()),
        )
    }

    pub(super) fn bcc(&self) -> Box<dyn Bcc> {
        self.bcc
            .as_ref()
            .map_or_else(|| Box::new(self.cascade.clone()) as _, |make| make())
    }

    pub(super) fn intervention(&self) -> Box<dyn Intervention> {
        self.intervention
            .as_ref()
            .map_or_else(|| Box::new(EveryRound) as _, |make| make())
    }
}

/// A PSC. The default one is called directly, so that it is inlined into the poll loop.
pub(super) enum Queue {
    Default(DeadlineFirst<Runnable>),
    Custom(Box<dyn Psc<Runnable>>),
}

macro_rules! on_either {
    ($queue:expr, $psc:ident => $call:expr) => {
        match $queue {
            Queue::Default($psc) => $call,
            Queue::Custom($psc) => $call,
        }
    };
}

impl Psc<Runnable> for Queue {
    #[inline(always)]
    fn push(&mut self, task: Runnable, arrival: Arrival, now: Nanos) {
        on_either!(self, psc => psc.push(task, arrival, now));
    }

    #[inline(always)]
    fn pop(&mut self, now: Nanos) -> Option<Runnable> {
        match self {
            Self::Default(psc) => psc.pop(now),
            Self::Custom(psc) => psc.pop(now).inspect(check_thread),
        }
    }

    #[inline(always)]
    fn slot_end(&self) -> Option<Nanos> {
        on_either!(self, psc => psc.slot_end())
    }

    fn honours_reservations(&self) -> bool {
        on_either!(self, psc => psc.honours_reservations())
    }

    fn extract(
        &mut self,
        limit: usize,
        select: &mut dyn FnMut(&Runnable) -> bool,
        taken: &mut Vec<Runnable>,
        now: Nanos,
    ) {
        on_either!(self, psc => psc.extract(limit, select, taken, now));
        if let Self::Custom(_) = self {
            taken.iter().for_each(check_thread);
        }
    }
}

/// A PSC is safe code, so one that shares its queue must not get a task polled on a wrong thread.
fn check_thread(task: &Runnable) {
    let thread = task.info().extra.as_ref().and_then(|extra| extra.thread);
    assert!(
        thread.is_none_or(|thread| thread == std::thread::current().id()),
        "a PSC returned a local task of another runtime; give each PSC a queue of its own"
    );
}
