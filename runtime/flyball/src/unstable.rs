//! The parts of tokio's unstable API that flyball-tokio exports under tokio's names.
//!
//! None of it, nor what it adds to a poll or a spawn, is compiled without `--cfg tokio_unstable`.

pub use crate::raw::UnhandledPanic;
pub use crate::raw::probe::TaskMeta;
pub use crate::runtime::dump::{Dump, Task, Tasks, Trace};
pub use crate::task::join_set::builder::JoinSetBuilder;
pub use crate::task::named::TaskBuilder;
pub use crate::worker::{Buckets, Options, TaskHook};
