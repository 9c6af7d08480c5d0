//! A worker's latest polls, rounds and budgets, kept while a trace is on.

use std::collections::VecDeque;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use flyball_control::{Nanos, Round};

use super::groups::GroupSettings;
use crate::raw::Id;

pub(crate) struct Recording {
    /// In the order in which they ended.
    pub(crate) events: VecDeque<(Nanos, Event)>,
    pub(crate) dropped: u64,
    capacity: usize,
}

pub(crate) enum Event {
    Poll {
        used: Nanos,
        task: Id,
        name: Option<Arc<str>>,
        location: &'static Location<'static>,
        group: Option<Arc<GroupSettings>>,
        budget: Option<Duration>,
    },
    Round(Round),
    GroupBudget(Arc<GroupSettings>, Duration),
}

impl Recording {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            events: VecDeque::with_capacity(capacity),
            dropped: 0,
            capacity,
        }
    }

    pub(super) fn push(&mut self, now: Nanos, event: Event) {
        if self.events.len() == self.capacity {
            self.events.pop_front();
            self.dropped += 1;
        }
        self.events.push_back((now, event));
    }
}
