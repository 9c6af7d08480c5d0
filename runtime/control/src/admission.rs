//! The regulator that decides which requests to refuse, so that the others do not wait for long.
//!
//! The plant is a queue, which sums admissions less completions. By Little's law its waiting time
//! is its length over the rate of admissions, in whatever order it is served. `docs/overload.md`
//! has the equations.

use crate::Nanos;

/// The regulator's time scale, in targets. An overload must last this long and have queued this
/// much work before anything is refused, and rates are averaged over as long.
const PATIENCE: f64 = 10.0;

/// An overload must also have this many tasks waiting, through this many requests. Random arrivals
/// that use 80% of the capacity seldom queue so many, whatever each of them costs.
const CROWD: usize = 32;

/// A queue is watched from this length on, which leaves out the few tasks that any burst has.
const WATCHED_QUEUE: usize = CROWD / 4;

/// A queue that is this fraction of its peak or more is not draining.
const STANDING: f64 = 15.0 / 16.0;

/// The room in the queue at any rate of admissions, so that the worker always has its next task.
const LEAST_ROOM: f64 = 4.0;

/// With this share of requests refused, the wait is held at the target. With less it may be longer
/// in proportion. A short queue overflows by chance even below capacity, and refusals would
/// otherwise go on for ever once they had begun.
const FULL_REFUSAL: f64 = 0.2;

/// A request costs 2 where the queue settles. At a much higher price, the first of a batch of
/// requests would spend the credit of all, and the worker would then be idle.
const HIGHEST_BATCH_PRICE: f64 = 2.5;

/// Random requests almost never pause for this many times their mean spacing. A queue that stays
/// empty for so long has seen the end of its overload.
const LULL: f64 = 16.0;

/// What the caller of [`Regulator::decide`] finds.
#[derive(Clone, Copy, Debug)]
pub struct Queue {
    /// The tasks that want the CPU, apart from the caller.
    pub waiting: usize,
    /// How long the queue has been empty since the last request.
    pub idle: Nanos,
}

/// A request that is turned away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// When the queue may have room again, from now.
    pub retry_after: Nanos,
}

/// Holds one queue's waiting time at a target.
#[derive(Debug, Default)]
pub struct Regulator {
    last_request: Nanos,
    /// The recent admissions, each weighed down by its age.
    admissions: f64,
    mode: Mode,
}

#[derive(Debug, Default)]
enum Mode {
    #[default]
    Open,
    Watching(Watch),
    Refusing(Valve),
}

/// A long queue, which may be a burst.
#[derive(Debug)]
struct Watch {
    since: Nanos,
    requests: usize,
    peak: usize,
}

#[derive(Debug)]
struct Valve {
    /// What admissions are paid from.
    credit: f64,
    /// Whether the queue was over half full at once, when it last stopped being empty.
    is_batch: bool,
    /// The recent requests, the refusals among them and the time between them, each weighed down
    /// by its age.
    requests: f64,
    refusals: f64,
    time: f64,
}

/// One request's measurements, in nanoseconds.
struct Reading {
    target: f64,
    patience: f64,
    elapsed: f64,
    /// Admissions in a nanosecond.
    rate: f64,
    waiting: usize,
}

impl Reading {
    fn wait(&self) -> f64 {
        self.waiting as f64 / self.rate
    }
}

impl Regulator {
    /// Admits or refuses one request. `target` is above zero.
    pub fn decide(&mut self, queue: Queue, target: Nanos, now: Nanos) -> Result<(), Refusal> {
        let elapsed = now.saturating_sub(self.last_request) as f64;
        let patience = PATIENCE * target as f64;
        self.last_request = self.last_request.max(now);
        // The valve needs the rate that the worker could serve. Counting the idle time that its own
        // refusals have caused would hold it at whatever rate it had fallen to.
        let busy = match self.mode {
            Mode::Refusing(_) => (elapsed - queue.idle as f64).max(0.0),
            _ => elapsed,
        };
        self.admissions *= (-busy / patience).exp();
        let reading = Reading {
            target: target as f64,
            patience,
            elapsed,
            // Counting this request keeps the rate above zero.
            rate: (self.admissions + 1.0) / patience,
            waiting: queue.waiting,
        };
        self.mode = std::mem::take(&mut self.mode).next(&reading, queue.idle, now);
        if let Mode::Refusing(valve) = &mut self.mode {
            if !valve.admits(&reading, queue.idle) {
                let retry_after = reading.wait().clamp(patience, PATIENCE * patience) as Nanos;
                return Err(Refusal { retry_after });
            }
        }
        self.admissions += 1.0;
        Ok(())
    }
}

impl Mode {
    fn next(self, reading: &Reading, idle: Nanos, now: Nanos) -> Self {
        let is_long = reading.waiting >= WATCHED_QUEUE && reading.wait() > reading.target;
        let new_watch = Watch {
            since: now,
            requests: 0,
            peak: reading.waiting,
        };
        match self {
            Self::Refusing(valve) if valve.is_needed(reading, idle) => Self::Refusing(valve),
            Self::Watching(mut watch) if is_long && idle == 0 => {
                watch.requests += 1;
                watch.peak = watch.peak.max(reading.waiting);
                let age = now.saturating_sub(watch.since) as f64;
                if watch.requests < CROWD || age < reading.patience {
                    Self::Watching(watch)
                } else if watch.shows_overload(reading) {
                    Self::Refusing(Valve::shut(age / watch.requests as f64))
                } else {
                    Self::Watching(new_watch)
                }
            }
            _ if is_long => Self::Watching(new_watch),
            _ => Self::Open,
        }
    }
}

impl Watch {
    fn shows_overload(&self, reading: &Reading) -> bool {
        reading.waiting >= CROWD
            && reading.wait() >= reading.patience
            && reading.waiting as f64 >= STANDING * self.peak as f64
    }
}

impl Valve {
    /// `spacing` is the mean time between requests.
    fn shut(spacing: f64) -> Self {
        Self {
            credit: 0.0,
            is_batch: false,
            requests: CROWD as f64,
            refusals: CROWD as f64,
            time: CROWD as f64 * spacing,
        }
    }

    /// The waiting time to hold the queue at.
    fn set_point(&self, reading: &Reading) -> f64 {
        reading.target * (FULL_REFUSAL * self.requests / self.refusals).max(1.0)
    }

    fn is_needed(&self, reading: &Reading, idle: Nanos) -> bool {
        let lull = (LULL * self.time / self.requests).max(reading.patience / 2.0);
        self.set_point(reading) < reading.patience && (idle as f64) < lull
    }

    /// Admits `(room - waiting) / set_point` requests in a nanosecond.
    ///
    /// The queue's length sets the price of a request, and not the income. Where the callers
    /// themselves are the queue, each refusal then makes room at once for the next admission.
    fn admits(&mut self, reading: &Reading, idle: Nanos) -> bool {
        let set_point = self.set_point(reading);
        let room = LEAST_ROOM + 2.0 * set_point * reading.rate;
        if idle > 0 {
            self.is_batch = reading.waiting as f64 > room / 2.0;
        }
        let (most_credit, highest_price) = match self.is_batch {
            true => (room, HIGHEST_BATCH_PRICE),
            false => (room / 2.0, f64::INFINITY),
        };
        self.credit = (self.credit + room * reading.elapsed / set_point).min(most_credit);
        let price = room / (room - reading.waiting as f64).max(0.0);
        let is_admitted = price <= self.credit.min(highest_price);
        if is_admitted {
            self.credit -= price;
        }
        // A share of fewer requests than a crowd would be noise.
        let kept = 1.0 - (reading.elapsed / reading.patience).min(1.0 / CROWD as f64);
        self.requests = self.requests * kept + 1.0;
        self.time = self.time * kept + reading.elapsed;
        self.refusals = self.refusals * kept + f64::from(u8::from(!is_admitted));
        is_admitted
    }
}
