//! The policies of each group on each worker: the defaults, or the user's behind a guard.

mod guard;
mod user_psc;

use std::sync::Arc;

use flyball_control::policies::{Cascade, DeadlineFirst, EveryRound};
use flyball_control::{Arrival, Bcc, Intervention, Nanos, Psc};
use guard::Guarded;
pub(super) use guard::forbid_waiting;
pub use user_psc::Runnable;
use user_psc::UserPsc;

use crate::raw;

type Factory<T> = Option<Arc<dyn Fn() -> Box<T> + Send + Sync>>;

/// `None` is the default.
#[derive(Clone, Default)]
pub(crate) struct Policies {
    pub(crate) cascade: Cascade,
    pub(crate) psc: Factory<dyn Psc<Runnable>>,
    pub(crate) bcc: Factory<dyn Bcc>,
    pub(crate) intervention: Factory<dyn Intervention>,
}

impl Policies {
    pub(super) fn psc(&self) -> Queue {
        match &self.psc {
            Some(make) => Queue::User(Box::new(UserPsc::new(Guarded::new(&**make)))),
            None => Queue::Default(DeadlineFirst::default()),
        }
    }

    pub(super) fn bcc(&self) -> Box<dyn Bcc> {
        match &self.bcc {
            Some(make) => Box::new(Guarded::new(&**make)),
            None => Box::new(self.cascade.clone()),
        }
    }

    pub(super) fn intervention(&self) -> Box<dyn Intervention> {
        match &self.intervention {
            Some(make) => Box::new(Guarded::new(&**make)),
            None => Box::new(EveryRound),
        }
    }
}

/// A PSC. The default one is called directly, so that it is inlined into the poll loop.
#[allow(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub(super) enum Queue {
    Default(DeadlineFirst<raw::Runnable>),
    User(Box<dyn Psc<raw::Runnable>>),
}

impl Queue {
    pub(super) fn shrink(&mut self) {
        if let Self::Default(psc) = self {
            psc.shrink_to_fit();
        }
    }
}

macro_rules! on_either {
    ($queue:expr, $psc:ident => $call:expr) => {
        match $queue {
            Queue::Default($psc) => $call,
            Queue::User($psc) => $call,
        }
    };
}

impl Psc<raw::Runnable> for Queue {
    #[inline(always)]
    fn push(&mut self, task: raw::Runnable, arrival: Arrival, now: Nanos) {
        on_either!(self, psc => psc.push(task, arrival, now));
    }

    #[inline(always)]
    fn pop(&mut self, now: Nanos) -> Option<raw::Runnable> {
        on_either!(self, psc => psc.pop(now))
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
        select: &mut dyn FnMut(&raw::Runnable) -> bool,
        taken: &mut Vec<raw::Runnable>,
        now: Nanos,
    ) {
        on_either!(self, psc => psc.extract(limit, select, taken, now));
    }
}
