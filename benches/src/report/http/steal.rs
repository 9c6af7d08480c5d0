//! The time for which a virtual machine's host has kept its cores from it.

use std::time::Duration;

use core_affinity::CoreId;

/// The unit of `/proc/stat`.
pub const TICK: Duration = Duration::from_millis(10);
/// Where steal stands in a core's line, after its name.
const FIELD: usize = 8;

/// The sum for `cores` so far. It is zero on a system that does not say.
pub fn stolen(cores: [CoreId; 2]) -> Duration {
    let stat = std::fs::read_to_string("/proc/stat").unwrap_or_default();
    TICK * cores
        .iter()
        .filter_map(|core| ticks(&stat, core.id))
        .sum::<u32>()
}

fn ticks(stat: &str, core: usize) -> Option<u32> {
    let name = format!("cpu{core} ");
    let line = stat.lines().find(|line| line.starts_with(&name))?;
    line.split(' ').nth(FIELD)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steal_is_read_from_the_cores_own_line() {
        let stat =
            "cpu  9 9 9 9 9 9 9 99 0 0\ncpu10 1 2 3 4 5 6 7 80 0 0\ncpu1 1 2 3 4 5 6 7 19 0 0\n";
        assert_eq!(
            [1, 10, 2].map(|core| ticks(stat, core)),
            [Some(19), Some(80), None]
        );
    }
}
