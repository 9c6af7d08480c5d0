//! The least that a scheduler needs of its host.

use std::cell::RefCell;

use flyball_control::policies::{Cascade, DeadlineFirst, EveryRound};
use flyball_control::scheduler::{Account, Accounted, Group, Meter, Reservation, Scheduler, Task};
use flyball_control::{Job, Nanos, Process};

pub const MS: Nanos = 1_000_000;

/// A task's id, account and lane.
pub struct Plain(pub u64, pub Account, pub usize);

impl Process for Plain {
    fn id(&self) -> u64 {
        self.0
    }

    fn weight(&self) -> f64 {
        1.0
    }

    fn job(&self) -> Option<Job> {
        None
    }
}

impl Accounted for Plain {
    fn account(&mut self) -> &mut Account {
        &mut self.1
    }
}

impl Task for Plain {
    fn lane(&self) -> usize {
        self.2
    }

    fn is_periodic(&self) -> bool {
        false
    }

    fn reservation<R>(&self, _: impl FnOnce(&mut Reservation) -> R) -> Option<R> {
        None
    }
}

pub struct Limited(Option<f64>, RefCell<Meter>);

impl Group for Limited {
    fn weight(&self) -> f64 {
        1.0
    }

    fn limit(&self) -> Option<f64> {
        self.0
    }

    fn bill(&self, used: Nanos, now: Nanos) -> Option<Nanos> {
        self.1.borrow_mut().bill(self.0?, used, now)
    }

    fn note_delay(&mut self, _: Nanos) {}

    fn note_poll(&mut self, _: Nanos) {}
}

pub type Worker = Scheduler<Plain, DeadlineFirst<Plain>, Limited>;

pub fn worker(index: usize) -> Worker {
    Scheduler::new(index, MS, DeadlineFirst::default(), Cascade::default())
}

pub fn open_lane(worker: &mut Worker, lane: usize, limit: Option<f64>) {
    worker.open_lane(
        lane,
        Limited(limit, RefCell::default()),
        DeadlineFirst::default(),
        Box::new(Cascade::default()),
        Box::new(EveryRound),
    );
}
