//! When a table gives memory back.

use slab::Slab;

/// A table with room for this many items is kept, so that ordinary bursts allocate nothing.
pub(crate) const SMALL: usize = 1024;

pub(super) fn is_wasteful(items: usize, room: usize) -> bool {
    room > SMALL && items < room / 4
}

/// Gives back the unused end of a table that is large and mostly empty, and returns whether it was.
///
/// Keys stay as they are, so a live item may keep the end. The lowest free keys are used next.
pub(crate) fn shrink<T>(table: &mut Slab<T>) -> bool {
    let is_wasteful = is_wasteful(table.len(), table.capacity());
    if is_wasteful {
        table.compact(|_, _, _| false);
    }
    is_wasteful
}
