//! Groups, as the process and as one runtime know them.

pub(crate) mod gate;
mod settings;
mod state;
mod table;
mod totals;

pub(crate) use settings::{DEFAULT_NAME, GroupSettings, MOST_LEVELS};
pub(crate) use state::{GroupState, ROUNDING};
pub(crate) use table::GroupTable;
pub(crate) use totals::{GroupTotals, PollTotals};
