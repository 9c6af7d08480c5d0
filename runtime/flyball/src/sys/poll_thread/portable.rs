//! A system on which no thread can be measured or suspended.

use std::sync::Arc;

use flyball_control::Nanos;

use super::{PollThread, Pulses, Standing, Wait};

pub(super) struct Thread;

pub(super) struct Registration;

#[derive(Default)]
pub(crate) struct OwnStanding(());

impl OwnStanding {
    pub(crate) fn set(&self, _: Standing) {}

    pub(crate) fn drop_inherited() {}
}

impl Registration {
    pub(super) fn new(_: &Arc<PollThread>) -> Self {
        Self
    }
}

impl Thread {
    pub(super) fn current(_: &Pulses, _: bool) -> Self {
        Self
    }

    pub(super) fn cpu_time(&self) -> Option<Nanos> {
        None
    }

    pub(super) fn waits_for(&self) -> Wait {
        Wait::Other
    }

    pub(super) fn prepare(&self) -> Result<(), &'static str> {
        Err("it needs Linux")
    }

    pub(super) fn suspend(&self, _: bool) {}
    pub(super) fn note_sleeps(&self) {}
    pub(super) fn let_stop(&self) {}
    pub(super) fn resume(&self) {}
    pub(super) fn rouse(&self) {}
    pub(super) fn hold(&self) {}
    pub(super) fn wait_while_suspended(&self, _: &Pulses) {}
    pub(super) fn lend_until(&self, _: Nanos) {}
    pub(super) fn set_standing(&self, _: Standing) {}
}
