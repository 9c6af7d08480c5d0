//! Every tuning constant of the scheduler and the policies. Times are in nanoseconds.

use crate::Nanos;

const MICROSECOND: Nanos = 1_000;
const MILLISECOND: Nanos = 1_000_000;

// Rounds.

/// No round, budget or allotment exceeds this many τr°. It leaves the loop linear for ordinary
/// steps, and keeps one huge poll from winding it up.
pub(crate) const LONGEST_ROUND: f64 = 4.0;

/// A round stretches to give each task at least this. Smaller budgets would put every task into
/// debt with every poll.
pub(crate) const LEAST_SHARE: Nanos = MICROSECOND;

/// The same for a group. Passing the turn among very many costs a microsecond in cache misses.
pub(crate) const LEAST_TURN: Nanos = 10 * MICROSECOND;

// Allowances. `docs/scheduling.md` says what each does to the shares.

/// A poll is *short* up to this, which covers a small request. It is also the least that a poll
/// runs before it is preempted, which costs a fifth of that.
pub const SLICE: Nanos = 100 * MICROSECOND;

/// A preempted poll with less budget left than this waits, rather than overrun by most of a slice.
pub(crate) const LEAST_SLICE: f32 = SLICE as f32 / 2.0;

/// After a poll of this length, or this far into its first, a task waits behind the short ones.
/// Shorter ones are billed to a limit in batches of this much, since all workers share its meter.
pub const LONG_POLL: f32 = (2 * SLICE) as f32;

/// The same during the poll of a task that has woken. A small request that meets cold caches or an
/// interrupt can take several slices, and would otherwise wait for every heavy one.
pub(crate) const LONG_WAKE: f32 = (6 * SLICE) as f32;

/// The bound on debt and on credit. After a longer poll a task is not held out for seconds.
pub const MAX_BALANCE: Nanos = 250 * MILLISECOND;

/// A task is *light* while its polls take this fraction of its sleeps, give or take a few slices.
/// It then runs when it wakes, however many compete and whatever it owes.
pub(crate) const LIGHT_DUTY: f32 = 1.0 / 16.0;
pub(crate) const LIGHT_ALLOWANCE: f32 = (4 * SLICE) as f32;

/// A poll this young runs on past its budget rather than give way to another long one. Sharing
/// the worker among heavy requests would make all of them late, and take a thread for each.
pub(crate) const RUN_ON: f32 = (10 * MILLISECOND) as f32;

/// A process that has waited this long gets a poll anyway. Such polls take at most one part in
/// [`OVERDUE_SPACING`] of the time, so that weights still hold.
pub(crate) const LONGEST_WAIT: Nanos = 500 * MILLISECOND;
pub(crate) const OVERDUE_SPACING: f32 = 32.0;

/// Ordinary tasks get one poll this often, even if periodic jobs fill the worker.
pub(crate) const LONGEST_WAIT_BEHIND_JOBS: Nanos = 100 * MILLISECOND;

// New tasks.

/// More new tasks than this from one poll are a flood, which waits behind the long polls.
pub(crate) const FLOOD: u32 = 16;

/// The woken tasks in a row that may go ahead of the queue. It is tokio's number, and makes a wait
/// behind tasks that pass messages at most four times as long.
pub(crate) const MOST_HAND_OFFS: u8 = 3;

// The default order.

/// While two lists wait, each is served for this long in turn, so that a flood of wakes cannot
/// starve the tasks that never sleep. It is long enough for an ordinary burst to pass whole.
pub(crate) const PHASE: Nanos = 500 * MICROSECOND;

/// A phase also ends after this many polls, since polls on a virtual clock may take no time.
pub(crate) const PHASE_POLLS: u32 = 4096;

// Limits.

/// A quiet group saves up this much poll time, for each core of its limit or part of one. It
/// covers the delays that other groups and the operating system impose.
pub(crate) const BURST: Nanos = 20 * MILLISECOND;

/// A group may run this far ahead of its allowance, so that its pauses are worth a sleep.
pub(crate) const LEAD: Nanos = 2 * MILLISECOND;

/// In each pause, tasks that wake may borrow this much. One that is handed a lock can then pass
/// it on.
pub(crate) const HELD_SLACK: i64 = MILLISECOND as i64;

// Reservations.

/// Declared rates are raised by up to this factor where the worker has room, since measured
/// time always runs a little over the work itself.
pub(crate) const HEADROOM: f64 = 1.1;

/// Feedback raises a rate to at most this many times what was declared.
pub(crate) const MOST_OVER_DECLARED: f64 = 2.0;

/// Feedback books no more of a worker than this, which leaves slack for the declared work.
pub(crate) const BOOKABLE: f64 = 0.95;

/// Every task keeps this rate, so that its overdraft stays finite.
pub(crate) const LEAST_RATE: f64 = 0.001;

/// The estimate of a job's work follows a longer job quickly and a shorter one slowly, since
/// too little costs a deadline and too much costs nothing.
pub(crate) const ESTIMATE_RISE: f64 = 1.0 / 2.0;
pub(crate) const ESTIMATE_FALL: f64 = 1.0 / 16.0;

/// An overdrawn job is reordered this often.
pub(crate) const OVERDRAWN_SLOT: Nanos = 50 * MICROSECOND;

// The balance loop.

/// Lag is made up over this long: several runs of the loop, so that it does not ring.
pub(crate) const CATCH_UP: f64 = (40 * MILLISECOND) as f64;

/// A move must narrow the gap between two workers by this many cores, so noise moves nothing.
pub(crate) const WORTHWHILE: f64 = 0.05;

/// The range of the factor on a group's local weight. The floor keeps every lane progressing.
pub(crate) const BOOST_RANGE: (f64, f64) = (1.0 / 1024.0, 4.0);

/// The most moves in one run, for each worker, which bounds the run's cost.
pub(crate) const MOVES_PER_WORKER: usize = 4;

// Memory.

/// Up to this many processes are likely to be in the cache. A longer list is sorted in bulk, is not
/// kept twice, and has the process that is [`PREFETCH_DISTANCE`] ahead fetched meanwhile.
pub(crate) const FEW: usize = 64;
pub(crate) const PREFETCH_DISTANCE: usize = 8;
