//! Set points, and the shares that they are compared with.

use std::time::Duration;

use flyball_control::balance::divide;

use super::{GroupSnapshot, Snapshot, SubtreeSnapshot, TaskSnapshot, WorkerSnapshot};

impl Snapshot {
    /// Makes shares, and the workers' `busy`, cover only the time since `earlier`, which is a
    /// snapshot of the same runtime. Counts, times and percentiles stay as they are.
    #[must_use]
    pub fn since(mut self, earlier: &Self) -> Self {
        self.measure_shares(Some(earlier));
        self
    }

    pub(crate) fn measure_shares(&mut self, earlier: Option<&Self>) {
        let start = earlier.map_or(Duration::ZERO, |earlier| earlier.uptime);
        self.window = self.uptime.saturating_sub(start);
        let window = self.window;
        // A poll that the earlier snapshot just missed can bring in time from before the window.
        let fraction = |now: Duration, before: Option<Duration>, workers: usize| {
            let used = now.saturating_sub(before.unwrap_or_default());
            if window.is_zero() {
                return 0.0;
            }
            (used.div_duration_f64(window) / workers as f64).min(1.0)
        };

        let busy =
            |worker: &WorkerSnapshot| worker.busy_time + worker.current_poll.unwrap_or_default();
        for (index, worker) in self.workers.iter_mut().enumerate() {
            let before = earlier.and_then(|earlier| earlier.workers.get(index));
            worker.busy = fraction(busy(worker), before.map(busy), 1);
        }
        let workers = self.workers.len();
        let group_time = |group: &GroupSnapshot| group.polls.time + group.current_polls;
        let task_time =
            |task: &TaskSnapshot| task.polls.time + task.current_poll.unwrap_or_default();
        for group in &mut self.groups {
            let before = earlier.and_then(|earlier| find(&earlier.groups, group.id, |it| it.id));
            group.share = fraction(group_time(group), before.map(group_time), workers);
            let time = |subtree: SubtreeSnapshot| subtree.polls.time + subtree.current_polls;
            let before = before.map(|before| time(before.with_descendants()));
            if let Some(subtree) = &mut group.subtree {
                subtree.share = fraction(time(*subtree), before, workers);
            }
        }
        for task in &mut self.tasks {
            let before = earlier.and_then(|earlier| find(&earlier.tasks, task.id, |it| it.id));
            task.share = fraction(task_time(task), before.map(task_time), workers);
        }
    }

    /// Divides the workers as the scheduler aims to: reservations first, then by weight, with no
    /// group above its limit and no task above one worker. Periodic tasks have their set points
    /// already. The task that takes the snapshot always finds itself running, so it is left out.
    pub(crate) fn assign_set_points(&mut self, observer: Option<u64>) {
        let workers = self.workers.len() as f64;
        let mut reserved = vec![0.0; self.groups.len()];
        let mut competing: Vec<_> = self.groups.iter().map(|_| Vec::new()).collect();
        for (place, task) in self.tasks.iter().enumerate() {
            let Ok(index) = self.groups.binary_search_by_key(&task.group, |it| it.id) else {
                continue;
            };
            self.groups[index].tasks += 1;
            self.groups[index].current_polls += task.current_poll.unwrap_or_default();
            match task.set_point {
                Some(share) => reserved[index] += share * workers,
                None if task.runnable && Some(task.id) != observer => competing[index].push(place),
                None => {}
            }
        }

        let counts = Vec::from_iter(competing.iter().map(|tasks| tasks.len() as f64));
        let granted = self.divide_among_groups(&mut reserved, &counts);

        for (index, tasks) in competing.into_iter().enumerate() {
            let has_work = reserved[index] > 0.0 || !tasks.is_empty();
            self.groups[index].set_point =
                has_work.then(|| (reserved[index] + granted[index]) / workers);
            let claims = tasks
                .iter()
                .map(|&task| (f64::from(self.tasks[task].weight), 1.0));
            let parts = divide(claims, granted[index]);
            for (task, cores) in tasks.into_iter().zip(parts) {
                self.tasks[task].set_point = Some(cores / workers);
            }
        }
        self.sum_subtrees();
    }

    fn parent_of(&self, index: usize) -> Option<usize> {
        let parent = self.groups[index].parent?;
        self.groups.binary_search_by_key(&parent, |it| it.id).ok()
    }

    /// The cores for each group's own `competing` tasks, once `reserved` is cut to the limits.
    fn divide_among_groups(&self, reserved: &mut [f64], competing: &[f64]) -> Vec<f64> {
        let (workers, count) = (self.workers.len() as f64, self.groups.len());
        // The top of the tree comes after the groups, each of which comes after its parent.
        let mut members = vec![Vec::new(); count + 1];
        let (mut all_reserved, mut usable) = (vec![0.0; count + 1], vec![0.0; count + 1]);
        for (index, group) in self.groups.iter().enumerate().rev() {
            let limit = group.limit.unwrap_or(workers);
            reserved[index] = limit.min(reserved[index]);
            all_reserved[index] = limit.min(all_reserved[index] + reserved[index]);
            usable[index] = (limit - all_reserved[index]).min(usable[index] + competing[index]);
            let parent = self.parent_of(index).unwrap_or(count);
            members[parent].push(index);
            all_reserved[parent] += all_reserved[index];
            usable[parent] += usable[index];
        }
        let mut granted = vec![workers - all_reserved[count]; count + 1];
        for parent in std::iter::once(count).chain(0..count) {
            let claim = |&member: &usize| (f64::from(self.groups[member].weight), usable[member]);
            let own = (1.0, competing.get(parent).copied().unwrap_or(0.0));
            let parts = divide(
                members[parent].iter().map(claim).chain([own]),
                granted[parent],
            );
            for (&index, part) in members[parent].iter().chain([&parent]).zip(parts) {
                granted[index] = part;
            }
        }
        granted
    }

    /// Adds each group to its ancestors, which so far have only their descendants that have gone.
    fn sum_subtrees(&mut self) {
        for index in (0..self.groups.len()).rev() {
            let group = &mut self.groups[index];
            if let Some(mut below) = group.subtree.take() {
                below.add(group.with_descendants());
                group.subtree = Some(below);
            }
            let sum = group.with_descendants();
            if let Some(parent) = self.parent_of(index) {
                self.groups[parent].subtree.get_or_insert_default().add(sum);
            }
        }
    }
}

impl GroupSnapshot {
    /// Its [`subtree`](Self::subtree), or its own figures if it has no descendants.
    pub fn with_descendants(&self) -> SubtreeSnapshot {
        self.subtree.unwrap_or(SubtreeSnapshot {
            tasks: self.tasks,
            polls: self.polls,
            current_polls: self.current_polls,
            set_point: self.set_point,
            share: self.share,
        })
    }
}

impl SubtreeSnapshot {
    fn add(&mut self, other: Self) {
        self.tasks += other.tasks;
        self.polls.add(other.polls);
        self.current_polls += other.current_polls;
        if let Some(more) = other.set_point {
            *self.set_point.get_or_insert(0.0) += more;
        }
    }
}

fn find<T>(sorted: &[T], id: u64, id_of: impl FnMut(&T) -> u64) -> Option<&T> {
    sorted.get(sorted.binary_search_by_key(&id, id_of).ok()?)
}
