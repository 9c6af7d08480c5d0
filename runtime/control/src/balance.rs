//! The slow loop that makes weights hold for the runtime as a whole.
//!
//! Each worker shares its own time exactly, but knows nothing of the others. This loop computes
//! the rate, in cores, that every group and task is entitled to, and integrates how far each
//! falls behind it: its *lag*. Entitlement plus a correction for lag is the rate that it wants.
//! The loop then moves tasks until the workers' wanted loads are level, and sets each group's
//! weight on each worker to the part of its rate that is wanted there.
//!
//! Three equal tasks on two workers can never be level. Their lags grow until a move pays, and
//! so each takes its turn at having a worker to itself.

use std::collections::BTreeMap;

use crate::Nanos;
use crate::tuning::{BOOST_RANGE, CATCH_UP, MOVES_PER_WORKER, WORTHWHILE};

/// Added to a group's index, this stands for the group with all its descendants.
pub const BRANCH: usize = 1 << (usize::BITS - 1);

/// One group's work on one worker. A branch has no tasks of its own.
#[derive(Clone, Debug, Default)]
pub struct LaneLoad {
    /// The worker.
    pub worker: usize,
    /// The group's lane, or its [`BRANCH`].
    pub lane: usize,
    /// The index of the group among whose members it competes.
    pub parent: Option<usize>,
    /// The group's weight.
    pub weight: f64,
    /// The group's limit, in cores.
    pub limit: Option<f64>,
    /// The poll time that the group has had on this worker so far.
    pub time: Nanos,
    /// The number of runnable tasks.
    pub runnable: usize,
    /// The sum of their weights.
    pub task_weight: f64,
    /// The tasks one by one, where they are so few that it matters which of them moves.
    pub tasks: Vec<TaskLoad>,
}

/// One runnable task that is free to move.
#[derive(Clone, Copy, Debug)]
pub struct TaskLoad {
    /// The task's id.
    pub id: u64,
    /// Its weight in its group.
    pub weight: f64,
    /// Its poll time so far.
    pub time: Nanos,
}

/// Tasks to move between workers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    /// The worker that has them.
    pub from: usize,
    /// The worker that gets them.
    pub to: usize,
    /// Their lane.
    pub lane: usize,
    /// The task, or `None` if any in the lane will do.
    pub task: Option<u64>,
    /// How many.
    pub count: usize,
}

/// What the workers should change.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// The moves.
    pub moves: Vec<Move>,
    /// The factor on each group's weight after the moves, by worker and by lane or branch.
    pub boosts: BTreeMap<(usize, usize), f64>,
}

/// The state of the loop.
#[derive(Debug, Default)]
pub struct Balancer {
    groups: BTreeMap<usize, Lag>,
    tasks: BTreeMap<u64, Lag>,
}

#[derive(Clone, Copy, Debug)]
struct Lag {
    time: Nanos,
    behind: f64,
}

/// Something that competes with its peers for a shared amount of CPU.
struct Claim<K> {
    key: K,
    weight: f64,
    /// The most that it can use, in cores.
    cap: f64,
    time: Nanos,
}

/// Tasks that want the same rate, and are on the same worker.
#[derive(Clone, Copy)]
struct Parcel {
    origin: usize,
    worker: usize,
    lane: usize,
    task: Option<u64>,
    count: usize,
    rate: Rate,
}

/// The lanes and branches of all workers.
struct Groups<'a> {
    loads: BTreeMap<usize, Vec<&'a LaneLoad>>,
    members: BTreeMap<Option<usize>, Vec<usize>>,
}

impl<'a> Groups<'a> {
    fn new(lanes: &'a [LaneLoad]) -> Self {
        let (mut loads, mut members) = (BTreeMap::new(), BTreeMap::new());
        for lane in lanes {
            loads.entry(lane.lane).or_insert_with(Vec::new).push(lane);
        }
        for (&node, lanes) in &loads {
            (members.entry(lanes[0].parent).or_insert_with(Vec::new)).push(node);
        }
        Self { loads, members }
    }

    /// The claims of those members of `parent` that have work.
    fn claims(&self, parent: Option<usize>) -> Vec<Claim<usize>> {
        let claim = |&key: &usize| {
            let lanes = &self.loads[&key];
            let usable: f64 = match key & BRANCH {
                0 => lanes.iter().map(|lane| lane.runnable as f64).sum(),
                _ => (self.claims(Some(key & !BRANCH)).iter().map(|it| it.cap)).sum(),
            };
            (usable > 0.0).then(|| Claim {
                key,
                weight: lanes[0].weight,
                cap: usable.min(lanes[0].limit.unwrap_or(f64::INFINITY)),
                time: lanes.iter().map(|lane| lane.time).sum(),
            })
        };
        let members = self.members.get(&parent).into_iter().flatten();
        members.filter_map(claim).collect()
    }

    /// A lane, and the branches above it.
    fn lineage(&self, lane: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(lane), |node| {
            Some(self.loads[node][0].parent? | BRANCH)
        })
    }
}

impl Balancer {
    /// Runs the loop once. `reserved` is the fraction of each worker that periodic tasks have.
    pub fn plan(&mut self, reserved: &[f64], lanes: &[LaneLoad]) -> Plan {
        let groups = Groups::new(lanes);
        let capacity = reserved
            .iter()
            .map(|reserved| (1.0 - reserved).max(WORTHWHILE))
            .sum();
        let before = std::mem::take(self);

        let (mut parcels, mut entitled) = (Vec::new(), BTreeMap::new());
        let mut undivided = vec![(None, capacity, 1.0)];
        while let Some((parent, capacity, correction)) = undivided.pop() {
            let claims = groups.claims(parent);
            let rates = regulate(&claims, capacity, &before.groups, &mut self.groups);
            for (Claim { key, .. }, mut rate) in claims.into_iter().zip(rates) {
                rate.wanted *= correction;
                entitled.insert(key, rate.entitled);
                if key & BRANCH == 0 {
                    self.parcel_out(&groups.loads[&key], rate, &before.tasks, &mut parcels);
                } else {
                    let correction = rate.wanted / rate.entitled;
                    undivided.push((Some(key & !BRANCH), rate.entitled, correction));
                }
            }
        }
        level(reserved, &mut parcels);

        let mut plan = Plan::default();
        for Parcel {
            origin,
            worker,
            lane,
            task,
            count,
            rate,
        } in parcels
        {
            if count > 0 {
                for node in groups.lineage(lane) {
                    *plan.boosts.entry((worker, node)).or_default() +=
                        rate.wanted * count as f64 / entitled[&node];
                }
                if origin != worker {
                    plan.moves.push(Move {
                        from: origin,
                        to: worker,
                        lane,
                        task,
                        count,
                    });
                }
            }
        }
        for boost in plan.boosts.values_mut() {
            *boost = boost.clamp(BOOST_RANGE.0, BOOST_RANGE.1);
        }
        plan
    }

    /// Divides a group's rate among its tasks.
    fn parcel_out(
        &mut self,
        lanes: &[&LaneLoad],
        rate: Rate,
        before: &BTreeMap<u64, Lag>,
        parcels: &mut Vec<Parcel>,
    ) {
        let total_weight: f64 = lanes.iter().map(|lane| lane.task_weight).sum();
        let correction = rate.wanted / rate.entitled;
        let known = || {
            lanes
                .iter()
                .flat_map(|lane| lane.tasks.iter().map(move |task| (lane, task)))
        };
        let parcel = |lane: &LaneLoad, task, count, rate: Rate| Parcel {
            origin: lane.worker,
            worker: lane.worker,
            lane: lane.lane,
            task,
            count,
            rate: Rate {
                wanted: rate.wanted * correction,
                ..rate
            },
        };

        let claims: Vec<_> = known()
            .map(|(_, task)| Claim {
                key: task.id,
                weight: task.weight,
                cap: 1.0,
                time: task.time,
            })
            .collect();
        let known_weight: f64 = claims.iter().map(|claim| claim.weight).sum();
        let rates = regulate(
            &claims,
            rate.entitled * known_weight / total_weight,
            before,
            &mut self.tasks,
        );
        parcels.extend(
            known()
                .zip(rates)
                .map(|((lane, task), rate)| parcel(lane, Some(task.id), 1, rate)),
        );

        for lane in lanes {
            let count = lane.runnable.saturating_sub(lane.tasks.len());
            if count > 0 {
                let weight =
                    lane.task_weight - lane.tasks.iter().map(|task| task.weight).sum::<f64>();
                let entitled = rate.entitled * weight / total_weight / count as f64;
                parcels.push(parcel(
                    lane,
                    None,
                    count,
                    Rate {
                        entitled,
                        wanted: entitled,
                    },
                ));
            }
        }
    }
}

#[derive(Clone, Copy)]
struct Rate {
    entitled: f64,
    wanted: f64,
}

/// Shares `capacity` among the claims, and corrects each rate by its lag.
fn regulate<K: Ord + Copy>(
    claims: &[Claim<K>],
    capacity: f64,
    before: &BTreeMap<K, Lag>,
    after: &mut BTreeMap<K, Lag>,
) -> Vec<Rate> {
    let entitled = fill(claims, capacity);
    let used =
        |claim: &Claim<K>| Some(claim.time.saturating_sub(before.get(&claim.key)?.time) as f64);
    // Lag is measured against what the peers really got, so the lags sum to zero even when the
    // operating system takes time away from all of them.
    let (mut total_used, mut total_entitled) = (0.0, 0.0);
    for (claim, entitled) in claims.iter().zip(&entitled) {
        if let Some(used) = used(claim) {
            total_used += used;
            total_entitled += entitled;
        }
    }
    let correct = |(claim, entitled): (&Claim<K>, f64)| {
        let error = used(claim).map_or(0.0, |used| total_used * entitled / total_entitled - used);
        let bound = entitled * CATCH_UP;
        let behind =
            (before.get(&claim.key).map_or(0.0, |lag| lag.behind) + error).clamp(-bound, bound);
        after.insert(
            claim.key,
            Lag {
                time: claim.time,
                behind,
            },
        );
        Rate {
            entitled,
            wanted: entitled + behind / CATCH_UP,
        }
    };
    claims.iter().zip(entitled).map(correct).collect()
}

/// Shares `capacity` among `(weight, cap)` claims as the balance loop does, for reports.
pub fn divide(claims: impl IntoIterator<Item = (f64, f64)>, capacity: f64) -> Vec<f64> {
    let claim = |(weight, cap)| Claim {
        key: (),
        weight,
        cap,
        time: 0,
    };
    fill(&Vec::from_iter(claims.into_iter().map(claim)), capacity)
}

/// Shares `capacity` by weight. What a claim cannot use goes to the others.
fn fill<K>(claims: &[Claim<K>], mut capacity: f64) -> Vec<f64> {
    let mut order: Vec<usize> = (0..claims.len()).collect();
    let saturation = |index: usize| claims[index].cap / claims[index].weight;
    order.sort_by(|&a, &b| saturation(a).total_cmp(&saturation(b)));
    let mut weight: f64 = claims.iter().map(|claim| claim.weight).sum();
    let mut rates = vec![0.0; claims.len()];
    for index in order {
        let claim = &claims[index];
        rates[index] = (capacity * claim.weight / weight)
            .min(claim.cap)
            .max(f64::MIN_POSITIVE);
        capacity -= rates[index];
        weight -= claim.weight;
    }
    rates
}

/// Reassigns parcels from the most loaded workers to the least, while that pays.
fn level(reserved: &[f64], parcels: &mut Vec<Parcel>) {
    let mut loads = reserved.to_vec();
    for parcel in parcels.iter() {
        loads[parcel.worker] += parcel.rate.wanted * parcel.count as f64;
    }
    let mut donors: Vec<usize> = (0..loads.len()).collect();
    for _ in 0..MOVES_PER_WORKER * loads.len() {
        let by_load = |a: &usize, b: &usize| loads[*a].total_cmp(&loads[*b]);
        let (Some(from), Some(to)) = (
            donors.iter().copied().max_by(by_load),
            (0..loads.len()).min_by(by_load),
        ) else {
            return;
        };
        let gap = loads[from] - loads[to];
        let candidates = parcels
            .iter()
            .enumerate()
            .filter(|(_, parcel)| parcel.worker == from && parcel.count > 0);
        let best = candidates
            .map(|(index, parcel)| {
                let count = ((gap / 2.0 / parcel.rate.entitled) as usize).clamp(1, parcel.count);
                let (size, load) = (
                    parcel.rate.entitled * count as f64,
                    parcel.rate.wanted * count as f64,
                );
                // The fall in the squared loads, and between equals, the one furthest ahead.
                (index, count, load, size * (gap - load))
            })
            .filter(|&(_, _, load, _)| gap - load > WORTHWHILE)
            .max_by(|a, b| a.3.total_cmp(&b.3));
        let Some((index, count, load, _)) = best else {
            donors.retain(|&donor| donor != from);
            continue;
        };
        parcels[index].count -= count;
        parcels.push(Parcel {
            worker: to,
            count,
            ..parcels[index]
        });
        loads[from] -= load;
        loads[to] += load;
    }
}
