//! Whether a task's next poll will be long, from its own history or that of its spawn site.

use std::collections::BTreeMap;

use flyball_control::Nanos;

/// A poll that computes for this long is *long*. Moving one to another thread costs two changes of
/// thread, which is a few percent of this.
pub(crate) const LONG_POLL: Nanos = 300_000;

/// A task goes by its site for this many polls, and it takes this many long ones to expect another.
/// That covers a request which is read and parsed before the work begins.
const SAMPLE: usize = 4;

/// One site may serve heavy and light requests, and a light one that is taken for heavy waits for
/// all of those. So it takes this many long polls in a row to expect the same of a new task.
const SITE_SAMPLE: u32 = 16;

/// The sites of tasks with short polls are remembered in a table of this size. A program has few
/// that are busy.
const LIGHT_SITES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::worker) enum Forecast {
    Short,
    /// There is no history, or it is mixed.
    Unsure,
    Long,
}

/// The addresses of a spawn's location, and of its future's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::worker) struct Site(pub(in crate::worker) usize, pub(in crate::worker) usize);

impl Site {
    /// Locations are aligned to words, so the lowest bits tell none apart.
    #[inline]
    fn hash(self) -> usize {
        self.0 / size_of::<usize>()
    }

    #[inline]
    fn bit(self) -> u64 {
        1_u64.rotate_left(self.hash() as u32)
    }
}

/// What a task has done so far.
#[derive(Clone, Copy, Debug)]
pub(in crate::worker) struct History {
    pub(in crate::worker) site: Site,
    pub(in crate::worker) polls: u64,
    /// A bit for each of its last polls that was long, with the latest lowest.
    pub(in crate::worker) long_polls: u8,
}

impl History {
    #[inline]
    fn is_young(self) -> bool {
        self.polls < SAMPLE as u64
    }
}

/// The sites whose young tasks have had a long poll lately.
#[derive(Default)]
pub(in crate::worker) struct Forecasts {
    /// For the first poll of a site's tasks, the second and so on: a bit for each that was long.
    sites: BTreeMap<Site, [u64; SAMPLE]>,
    /// The bits of those sites, which spare most polls a look at the map.
    filter: u64,
    has_met_long_poll: bool,
    light_sites: [usize; LIGHT_SITES],
}

impl Forecasts {
    /// Whether the task has a history to consult and keep up. Otherwise its poll needs no note
    /// unless it turns out long.
    #[inline(always)]
    pub(in crate::worker) fn follows(&self, task: impl FnOnce() -> History) -> bool {
        self.has_met_long_poll && {
            let task = task();
            task.long_polls != 0 || task.is_young() && self.filter & task.site.bit() != 0
        }
    }

    /// A site is familiar too once one of its tasks has lived long with short polls.
    #[inline]
    pub(in crate::worker) fn note_pick(&mut self, task: History) {
        if !task.is_young() && task.long_polls == 0 {
            self.light_sites[task.site.hash() % LIGHT_SITES] = task.site.0;
        }
    }

    fn is_light(&self, site: Site) -> bool {
        self.light_sites[site.hash() % LIGHT_SITES] == site.0
    }

    /// `is_familiar` says whether any task of the site has ended.
    pub(in crate::worker) fn of(&self, task: History, is_familiar: impl Fn() -> bool) -> Forecast {
        if !task.is_young() {
            let is_current = task.long_polls & 0b11 != 0;
            return match task.long_polls.count_ones() as usize {
                0 => Forecast::Short,
                SAMPLE.. if is_current => Forecast::Long,
                _ => Forecast::Unsure,
            };
        }
        // Its first poll may only have begun to wait for a request.
        if task.long_polls & 1 == 1 && u64::from(task.long_polls.count_ones()) + 1 >= task.polls {
            return Forecast::Long;
        }
        let is_familiar = || self.is_light(task.site) || is_familiar();
        match (self.sites.get(&task.site)).map(|polls| polls[task.polls as usize]) {
            Some(long) if long.trailing_ones() >= SITE_SAMPLE => Forecast::Long,
            None | Some(0) if task.long_polls == 0 && (task.polls > 0 || is_familiar()) => {
                Forecast::Short
            }
            _ => Forecast::Unsure,
        }
    }

    /// Notes the poll that follows `task`'s history. Returns whether its site was expected to be
    /// long, and is no more.
    pub(in crate::worker) fn note(
        &mut self,
        task: History,
        is_long: bool,
        is_familiar: impl FnOnce() -> bool,
    ) -> bool {
        self.has_met_long_poll |= is_long;
        if !task.is_young() {
            return false;
        }
        let ordinal = task.polls as usize;
        if is_long && !self.sites.contains_key(&task.site) {
            // With nothing to say otherwise, one long poll speaks for all that the site will have.
            let prior = if self.is_light(task.site) || is_familiar() {
                0
            } else {
                u64::MAX
            };
            let polls = std::array::from_fn(|poll| if poll < ordinal { 0 } else { prior });
            self.sites.insert(task.site, polls);
            self.filter |= task.site.bit();
        }
        let Some(polls) = self.sites.get_mut(&task.site) else {
            return false;
        };
        let is_refuted = !is_long && polls[ordinal].trailing_ones() >= SITE_SAMPLE;
        let end = if is_refuted { SAMPLE } else { ordinal + 1 };
        (polls[ordinal..end].iter_mut()).for_each(|long| *long = *long << 1 | u64::from(is_long));
        if *polls == [0; SAMPLE] {
            self.sites.remove(&task.site);
            self.filter = (self.sites.keys()).fold(0, |filter, site| filter | site.bit());
        }
        is_refuted
    }
}

#[cfg(all(test, not(flyball_loom)))]
mod tests {
    use super::Forecast::{Long, Short, Unsure};
    use super::*;

    fn task(polls: u64, long_polls: u8) -> History {
        History {
            site: Site(8, 8),
            polls,
            long_polls,
        }
    }

    #[test]
    fn an_old_task_goes_by_its_last_polls() {
        let of = |long_polls| Forecasts::default().of(task(100, long_polls), || true);
        let histories = [0, 0b1, 0b0111, 0b1111, 0b1010_1010, 0b1111_1100];
        assert_eq!(
            histories.map(of),
            [Short, Unsure, Unsure, Long, Long, Unsure]
        );
    }

    #[test]
    fn a_young_task_is_long_if_every_poll_after_its_first_has_been() {
        let of = |(polls, long_polls)| Forecasts::default().of(task(polls, long_polls), || true);
        let tasks = [(1, 0b1), (2, 0b01), (3, 0b011), (2, 0b10), (3, 0b001)];
        assert_eq!(tasks.map(of), [Long, Long, Long, Unsure, Unsure]);
    }

    #[test]
    fn a_first_poll_is_known_to_be_short_only_at_a_familiar_site() {
        let of = |polls, is_familiar| Forecasts::default().of(task(polls, 0), || is_familiar);
        assert_eq!(
            [of(0, false), of(0, true), of(1, false)],
            [Unsure, Short, Short]
        );
    }

    #[test]
    fn one_long_poll_speaks_for_a_new_site_until_a_short_one_follows() {
        let mut forecasts = Forecasts::default();
        forecasts.note(task(1, 0), true, || false);
        let of = |forecasts: &Forecasts, polls| forecasts.of(task(polls, 0), || true);
        assert_eq!([0, 1].map(|polls| of(&forecasts, polls)), [Short, Long]);
        assert!(forecasts.note(task(1, 0), false, || true));
        assert_eq!([1, 2].map(|polls| of(&forecasts, polls)), [Unsure; 2]);
    }

    #[test]
    fn one_long_poll_does_not_speak_for_a_site_that_has_an_old_light_task() {
        let mut forecasts = Forecasts::default();
        forecasts.note_pick(task(100, 0));
        forecasts.note(task(0, 0), true, || false);
        assert_eq!(forecasts.of(task(0, 0), || false), Unsure);
    }

    #[test]
    fn a_familiar_site_needs_several_long_polls_and_is_forgotten_after_many_short_ones() {
        let (mut forecasts, new) = (Forecasts::default(), task(0, 0));
        let mut after = |polls, is_long| {
            (0..polls).for_each(|_| _ = forecasts.note(new, is_long, || true));
            (forecasts.of(new, || true), forecasts.follows(|| new))
        };
        assert_eq!(after(15, true), (Unsure, true));
        assert_eq!(after(1, true), (Long, true));
        assert_eq!(after(63, false), (Unsure, true));
        assert_eq!(after(1, false), (Short, false));
    }
}
