//! Set points, and the shares that they are compared with.

use std::time::Duration;

use flyball_control::balance::divide;

use super::{GroupSnapshot, Snapshot, TaskSnapshot, WorkerSnapshot};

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
        for task in &mut self.tasks {
            let Ok(index) = self.groups.binary_search_by_key(&task.group, |it| it.id) else {
                continue;
            };
            self.groups[index].tasks += 1;
            self.groups[index].current_polls += task.current_poll.unwrap_or_default();
            match task.set_point {
                Some(share) => reserved[index] += share * workers,
                None if task.runnable && Some(task.id) != observer => competing[index].push(task),
                None => {}
            }
        }

        let mut claims = Vec::new();
        for ((group, reserved), tasks) in self.groups.iter().zip(&mut reserved).zip(&competing) {
            let limit = group.limit.unwrap_or(workers);
            *reserved = limit.min(*reserved);
            let cap = (limit - *reserved).min(tasks.len() as f64);
            claims.push((f64::from(group.weight), cap));
        }
        let granted = divide(claims, workers - reserved.iter().sum::<f64>());

        for (index, tasks) in competing.into_iter().enumerate() {
            let has_work = reserved[index] > 0.0 || !tasks.is_empty();
            self.groups[index].set_point =
                has_work.then(|| (reserved[index] + granted[index]) / workers);
            let claims = tasks.iter().map(|task| (f64::from(task.weight), 1.0));
            let parts = divide(claims, granted[index]);
            for (task, cores) in tasks.into_iter().zip(parts) {
                task.set_point = Some(cores / workers);
            }
        }
    }
}

fn find<T>(sorted: &[T], id: u64, id_of: impl FnMut(&T) -> u64) -> Option<&T> {
    sorted.get(sorted.binary_search_by_key(&id, id_of).ok()?)
}
