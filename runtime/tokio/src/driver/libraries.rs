//! The tasks that libraries spawn on tokio's own scheduler, which only the rename route has.
//!
//! Tokio runs them in passes, and checks for I/O after each pass. It times the passes itself, so
//! measuring them takes no further clock reads.

use std::io::Write;
use std::sync::Once;
use std::time::{Duration, Instant};

use real_tokio::runtime::RuntimeMetrics;

/// Polls in one pass. A worker cannot leave in mid-pass, so this bounds how long its own tasks
/// wait, at the price of one `epoll_wait` for this many polls.
pub(super) const POLLS_PER_PASS: u32 = 4;

/// Tokio does not say whether a pass found work. One that found none is shorter than this.
pub(super) const EMPTY_PASS: Duration =
    Duration::from_nanos(if cfg!(debug_assertions) { 3000 } else { 500 });

/// A turn starts no pass after this long. It exceeds the usual gap between turns, or the tasks
/// could not reach an equal share.
const SLICE: Duration = Duration::from_micros(200);

/// Load is judged over this long, so that a burst at start-up causes no warning.
const WINDOW: Duration = Duration::from_secs(1);

/// The load that fills a core. The rest goes to `epoll_wait`, which tokio does not count as work.
const FULL: f64 = 0.8;

/// Below this load there is no need to wake up just to judge the next window.
const IDLE: f64 = 0.01;

static WARNING: Once = Once::new();

/// Measures the libraries' tasks.
pub(super) struct Libraries {
    metrics: RuntimeMetrics,
    window_start: Instant,
    busy_at_window_start: Duration,
    idle: bool,
}

impl Libraries {
    pub(super) fn new(metrics: RuntimeMetrics) -> Self {
        Self {
            metrics,
            window_start: Instant::now(),
            busy_at_window_start: Duration::ZERO,
            idle: false,
        }
    }

    /// Starts to time a turn, if there are any tasks.
    pub(super) fn begin_turn(&self) -> Option<Turn<'_>> {
        have_tasks(&self.metrics).then(|| Turn {
            metrics: &self.metrics,
            busy_at_start: busy(&self.metrics),
            spent: Duration::ZERO,
        })
    }

    /// How soon a park must end for the load to be judged, if it must.
    pub(super) fn next_review(&mut self) -> Option<Duration> {
        let idle = std::mem::take(&mut self.idle);
        (!idle && may_warn() && have_tasks(&self.metrics))
            .then(|| WINDOW.saturating_sub(self.window_start.elapsed()))
    }

    /// Judges the load if a window has ended. `undisturbed` says that no event ended the park.
    pub(super) fn review(&mut self, undisturbed: bool) {
        if !may_warn() || !have_tasks(&self.metrics) {
            return;
        }
        let elapsed = self.window_start.elapsed();
        if elapsed < WINDOW {
            return;
        }
        let busy = busy(&self.metrics);
        let load = (busy - self.busy_at_window_start).div_duration_f64(elapsed);
        self.window_start += elapsed;
        self.busy_at_window_start = busy;
        self.idle = undisturbed && load < IDLE;
        if load >= FULL {
            WARNING.call_once(warn);
        }
    }
}

/// The libraries' part of one turn of the driver.
pub(super) struct Turn<'a> {
    metrics: &'a RuntimeMetrics,
    busy_at_start: Duration,
    spent: Duration,
}

impl Turn<'_> {
    /// Counts the pass that has just ended, and says whether to make another.
    pub(super) fn end_pass(&mut self) -> bool {
        let before = std::mem::replace(&mut self.spent, busy(self.metrics) - self.busy_at_start);
        self.spent - before > EMPTY_PASS && self.spent < SLICE
    }

    pub(super) fn spent(&self) -> Duration {
        self.spent
    }
}

pub(super) fn may_warn() -> bool {
    !cfg!(flyball_whole_tree) && !WARNING.is_completed()
}

pub(super) fn have_tasks(metrics: &RuntimeMetrics) -> bool {
    !cfg!(flyball_whole_tree) && metrics.num_alive_tasks() > 0
}

fn busy(metrics: &RuntimeMetrics) -> Duration {
    metrics.worker_total_busy_duration(0)
}

fn warn() {
    // A closed stderr must not bring a worker down.
    let _ = writeln!(
        std::io::stderr(),
        "warning: flyball-tokio: tasks that libraries spawned are filling the one core that they \
         can use. To put them on every worker, depend on tokio itself and build with \
         `cargo flyball run`, or switch for good with `cargo flyball adopt`."
    );
}
