//! Groups, as the process and as one runtime know them.

mod settings;
mod table;
mod totals;

pub(crate) use settings::{DEFAULT_NAME, GroupSettings};
pub(crate) use table::{GroupState, GroupTable};
pub(crate) use totals::{GroupTotals, PollTotals};
