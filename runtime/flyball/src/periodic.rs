//! Tasks that run a job every period, with a deadline.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use flyball_control::scheduler::Reservation;
use flyball_control::{Nanos, OutOfRange, nanos};

use crate::executor::Executor;
use crate::group::{GroupState, ROUNDING};
use crate::raw::{Extra, Info, PeriodicState};
use crate::sys::clock::Clock;
use crate::sys::mutex::Mutex;
use crate::time::{self, Instant};
use crate::{DeadlineStats, Handle, JoinHandle};

/// Builds a periodic task.
///
/// Its jobs run ahead of ordinary tasks, earliest deadline first, for as long as they keep to
/// their work. A job that overruns is postponed instead of the others. The task belongs to the
/// group that spawns it, whose limit applies, and stays on one worker.
///
/// ```
/// use std::time::Duration;
///
/// # #[flyball::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let task = flyball::Periodic::new(Duration::from_millis(10))
///     .work(Duration::from_millis(2))
///     .spawn(|mut ticks| async move {
///         for _ in 0..=100 {
///             ticks.next().await;
///         }
///         ticks.stats()
///     })?;
/// assert_eq!(task.await?.met, 100);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Periodic {
    period: Duration,
    deadline: Option<Duration>,
    work: Option<Duration>,
    start: Option<std::time::Instant>,
    name: Option<Arc<str>>,
}

/// Why a periodic task was refused.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum PeriodicError {
    /// Its period, deadline or work is not allowed.
    OutOfRange(OutOfRange),
    /// No worker has room for its work.
    DoesNotFit {
        /// The fraction of a worker that it needs: its work over its period.
        needed: f64,
        /// The largest fraction that any worker has free.
        free: f64,
    },
    /// Its group is inside one whose limit has no room for its work.
    OverLimit {
        /// The name of the group that has the limit.
        group: String,
        /// The cores that the task needs: its work over its period.
        needed: f64,
        /// The part of the limit that periodic tasks have not yet reserved.
        free: f64,
    },
}

impl fmt::Display for PeriodicError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OutOfRange(error) => error.fmt(f),
            Self::DoesNotFit { needed, free } => write!(
                f,
                "the task needs {:.2}% of a worker, but it must be at most {:.2}% to keep periodic work within 100%",
                needed * 100.0,
                free * 100.0
            ),
            Self::OverLimit {
                group,
                needed,
                free,
            } => write!(
                f,
                "the task needs {needed:.4} cores, but the limit of group {group:?} has only {free:.4} that are not reserved"
            ),
        }
    }
}

impl std::error::Error for PeriodicError {}

impl From<PeriodicError> for std::io::Error {
    fn from(error: PeriodicError) -> Self {
        Self::new(std::io::ErrorKind::InvalidInput, error)
    }
}

impl Periodic {
    /// A task that is released every `period`, starting when it is spawned.
    pub fn new(period: Duration) -> Self {
        Self {
            period,
            deadline: None,
            work: None,
            start: None,
            name: None,
        }
    }

    /// Declares how long a job computes for, which reserves that part of a worker.
    ///
    /// It is an estimate, which measurement corrects. Without it the task is always admitted,
    /// and gets what it is measured to need out of what the others leave.
    pub fn work(self, work: Duration) -> Self {
        Self {
            work: Some(work),
            ..self
        }
    }

    /// Sets how long after its release a job must end. The default is the period.
    pub fn deadline(self, deadline: Duration) -> Self {
        Self {
            deadline: Some(deadline),
            ..self
        }
    }

    /// Sets the first release. If that has passed, the first job starts at once, and may be late.
    pub fn start_at(self, start: std::time::Instant) -> Self {
        Self {
            start: Some(start),
            ..self
        }
    }

    /// Names the task, for snapshots and stall reports.
    pub fn name(self, name: impl AsRef<str>) -> Self {
        Self {
            name: Some(name.as_ref().into()),
            ..self
        }
    }

    /// Starts the future that `body` makes from the task's [`Ticks`].
    ///
    /// # Errors
    ///
    /// Refuses a zero period or deadline, work that is longer than the deadline, and work that
    /// would take every worker's periodic tasks past 100%, or those inside an ancestor of its group
    /// past that ancestor's limit.
    ///
    /// # Panics
    ///
    /// Panics outside a runtime.
    #[track_caller]
    pub fn spawn<B, F>(self, body: B) -> Result<JoinHandle<F::Output>, PeriodicError>
    where
        B: FnOnce(Ticks) -> F,
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        let deadline = nanos(self.checked_deadline().map_err(PeriodicError::OutOfRange)?);
        let (period, work) = (nanos(self.period), self.work.map(nanos));
        let Handle(shared) = Handle::current();
        let admission = Admission::new(
            &shared,
            work.map_or(0.0, |work| work as f64 / period as f64),
        )?;

        let clock = Arc::clone(&shared.clock);
        let release = self
            .start
            .map_or_else(|| clock.now(), |start| clock.time_of(start));
        let lead = self.start.map_or(0, |start| clock.time_before_start(start));
        let state = Arc::new(PeriodicState {
            worker: admission.worker,
            reservation: Mutex::new(Reservation::new(
                period,
                work,
                release,
                release.saturating_add(deadline),
            )),
            stats: Mutex::default(),
        });
        let info = Info::new(Extra {
            name: self.name,
            periodic: Some(Arc::clone(&state)),
            ..Extra::at(Location::caller())
        });
        let mut future = Box::pin(body(Ticks {
            state,
            clock,
            period,
            deadline,
            release,
            lead,
            in_job: false,
        }));
        let admitted = async move {
            let _admission = admission;
            let output = future.as_mut().await;
            // Rust leaks a value that is being returned when a destructor panics.
            drop(future);
            output
        };
        Ok(JoinHandle(shared.spawn(admitted, info, None).into_join()))
    }

    fn checked_deadline(&self) -> Result<Duration, OutOfRange> {
        let deadline = self.deadline.unwrap_or(self.period);
        for (setting, value) in [("period", self.period), ("deadline", deadline)] {
            if value.is_zero() {
                return Err(OutOfRange::new(setting, value, "above zero"));
            }
        }
        match self.work {
            Some(work) if work > deadline => Err(OutOfRange::new(
                "work",
                work,
                format!("at most the deadline, {deadline:?}"),
            )),
            _ => Ok(deadline),
        }
    }
}

/// A periodic task's place on a worker, which it gives up when it ends.
struct Admission {
    shared: Arc<Executor>,
    group: Arc<GroupState>,
    worker: usize,
    demand: f64,
}

impl Admission {
    /// Chooses the worker with the most room, which leaves each the most slack.
    fn new(shared: &Arc<Executor>, demand: f64) -> Result<Self, PeriodicError> {
        let settings = shared.current_group();
        let group = shared.groups.state(settings.index, Some(&settings));
        let mut loads = shared.periodic_loads.lock();
        if let Some((name, free)) = group.refuses(demand).filter(|_| demand > 0.0) {
            return Err(PeriodicError::OverLimit {
                group: name.to_owned(),
                needed: demand,
                free,
            });
        }
        let emptiest = loads.iter_mut().enumerate().min_by(|(_, a), (_, b)| {
            a.declared
                .total_cmp(&b.declared)
                .then(a.tasks.cmp(&b.tasks))
        });
        let (worker, load) = emptiest.expect("a runtime has a worker");
        if load.declared + demand > 1.0 + ROUNDING {
            return Err(PeriodicError::DoesNotFit {
                needed: demand,
                free: (1.0 - load.declared).max(0.0),
            });
        }
        load.declared += demand;
        load.tasks += 1;
        group.reserve(demand);
        Ok(Self {
            shared: Arc::clone(shared),
            group,
            worker,
            demand,
        })
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.group.reserve(-self.demand);
        let load = &mut self.shared.periodic_loads.lock()[self.worker];
        load.tasks -= 1;
        load.declared = if load.tasks == 0 {
            0.0
        } else {
            load.declared - self.demand
        };
    }
}

/// The releases of a [`Periodic`] task. They are whole periods from the first, and never drift.
pub struct Ticks {
    state: Arc<PeriodicState>,
    clock: Arc<Clock>,
    period: Nanos,
    deadline: Nanos,
    /// Of the job that is running or awaited.
    release: Nanos,
    /// How long before the clock's start that release really was. It keeps the phase.
    lead: Nanos,
    in_job: bool,
}

impl Ticks {
    /// Ends the current job, waits for the next release, and returns that release's time.
    ///
    /// A job that ends after its deadline is one miss, and the releases that passed meanwhile are
    /// skipped. Dropping the future and calling again waits for the same release.
    pub async fn next(&mut self) -> Instant {
        let ended = std::mem::take(&mut self.in_job);
        if ended {
            self.end_job();
        }
        let release = Instant::from_std(self.clock.instant_at(self.release));
        let sleep = time::sleep_until(release);
        if ended && sleep.is_elapsed() {
            // The new job takes its place in the order only between polls.
            crate::yield_now().await;
        } else {
            sleep.await;
        }
        self.in_job = true;
        release
    }

    /// The counts so far. A job is counted when the following [`next`](Self::next) ends it.
    pub fn stats(&self) -> DeadlineStats {
        *self.state.stats.lock()
    }

    fn end_job(&mut self) {
        let elapsed = self
            .clock
            .now()
            .saturating_sub(self.release)
            .saturating_add(self.lead);
        let mut stats = DeadlineStats::default();
        let mut periods = 1;
        if elapsed <= self.deadline {
            stats.met += 1;
        } else {
            periods = elapsed.div_ceil(self.period);
            stats.missed += 1;
            stats.skipped += periods - 1;
            stats.lateness += Duration::from_nanos(elapsed - self.deadline);
        }
        self.state.stats.lock().add(stats);
        crate::worker::context::with_lease(|lease| lease.note_job(stats));
        let step = periods.saturating_mul(self.period);
        self.release = self.release.saturating_add(step.saturating_sub(self.lead));
        self.lead = self.lead.saturating_sub(step);
        self.state
            .reservation
            .lock()
            .end_job(self.release, self.release.saturating_add(self.deadline));
    }
}

impl fmt::Debug for Ticks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticks")
            .field("period", &Duration::from_nanos(self.period))
            .field("stats", &self.stats())
            .finish_non_exhaustive()
    }
}
