//! Finds the breakdown step: the first at which a deadline is missed.

use crate::Result;

/// The order in which steps are tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    /// Every step from the first, as Hartstone does.
    Walk,
    /// Halves the range, which assumes that no step holds above one that fails.
    Bisect,
}

impl Strategy {
    /// The last step of `0..=limit` that `holds`, if step 0 does.
    pub fn last_held(
        self,
        limit: u32,
        mut holds: impl FnMut(u32) -> Result<bool>,
    ) -> Result<Option<u32>> {
        let mut unknown = 0..limit + 1;
        while !unknown.is_empty() {
            let step = match self {
                Self::Walk => unknown.start,
                Self::Bisect => unknown.start.midpoint(unknown.end),
            };
            if holds(step)? {
                unknown.start = step + 1;
            } else {
                unknown.end = step;
            }
        }
        Ok(unknown.start.checked_sub(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_strategies_find_every_breakdown_and_try_the_steps_beside_it() {
        for strategy in [Strategy::Walk, Strategy::Bisect] {
            for first_miss in 0..=31 {
                let mut tried = Vec::new();
                let held = strategy.last_held(30, |step| {
                    tried.push(step);
                    Ok(step < first_miss)
                });
                let held = held.unwrap();
                assert_eq!(held, first_miss.checked_sub(1));
                assert!(held.is_none_or(|step| tried.contains(&step)));
                assert_eq!(tried.contains(&first_miss), first_miss <= 30);
                assert!(strategy == Strategy::Walk || tried.len() <= 5);
            }
        }
    }

    #[test]
    fn a_walk_stops_at_the_first_miss() {
        assert_eq!(
            Strategy::Walk.last_held(30, |step| Ok(step != 3)).unwrap(),
            Some(2)
        );
    }
}
