//! Several workers against a fake kernel. Jobs arrive at random, threads come late or not at all,
//! and the bounds are checked after every step of the virtual clock.

use std::collections::VecDeque;

use flyball_control::Nanos;

use super::{Crew, Duty, Forecast, Forecasts, Front, History, LONG_POLL};
use super::{Observation, Site, Start, Work};

const MS: Nanos = 1_000_000;
const STEP: Nanos = MS / 10;
const TICK: Nanos = 5 * MS;
const STALL: Nanos = 10 * MS;

/// A task of one poll, which sleeps and then computes.
#[derive(Clone, Copy)]
struct Job {
    site: usize,
    arrival: Nanos,
    sleep: Nanos,
    work: Nanos,
    cpu: Nanos,
    began: Nanos,
}

impl Job {
    fn new(site: usize, arrival: Nanos, sleep: Nanos, work: Nanos) -> Self {
        let (cpu, began) = (0, 0);
        Self {
            site,
            arrival,
            sleep,
            work,
            cpu,
            began,
        }
    }

    fn history(&self) -> History {
        History {
            site: Site(self.site * size_of::<usize>(), 0),
            polls: 0,
            long_polls: 0,
        }
    }

    fn is_blocked(&self, now: Nanos) -> bool {
        now < self.began + self.sleep
    }
}

struct Worker {
    crew: Crew<usize>,
    forecasts: Forecasts,
    queue: VecDeque<usize>,
    back: VecDeque<usize>,
    unsure: VecDeque<usize>,
    front: Option<(usize, Front)>,
    /// When the thread that has been called arrives.
    called: Option<Nanos>,
}

#[derive(Default)]
struct Outcome {
    most_computing: usize,
    most_under_way: usize,
    take_overs: usize,
    /// By job.
    ends: Vec<Option<Nanos>>,
}

struct Machine {
    workers: Vec<Worker>,
    jobs: Vec<Job>,
    random: fastrand::Rng,
    grants_threads: bool,
    now: Nanos,
    outcome: Outcome,
}

impl Machine {
    fn run(workers: usize, jobs: Vec<Job>, grants_threads: bool, until: Nanos) -> Outcome {
        let worker = |_| Worker {
            crew: Crew::new(),
            forecasts: Forecasts::default(),
            queue: VecDeque::new(),
            back: VecDeque::new(),
            unsure: VecDeque::new(),
            front: None,
            called: None,
        };
        let mut machine = Self {
            workers: (0..workers).map(worker).collect(),
            outcome: Outcome::default(),
            random: fastrand::Rng::with_seed(jobs.len() as u64),
            jobs,
            grants_threads,
            now: 0,
        };
        machine.outcome.ends = vec![None; machine.jobs.len()];
        while machine.now < until && machine.outcome.ends.contains(&None) {
            machine.step();
        }
        machine.outcome
    }

    fn step(&mut self) {
        for job in (0..self.jobs.len()).filter(|&job| self.jobs[job].arrival == self.now) {
            let worker = job % self.workers.len();
            self.workers[worker].queue.push_back(job);
        }
        for index in 0..self.workers.len() {
            self.pick(index);
            self.watch(index);
            let work = self.work(index);
            let worker = &mut self.workers[index];
            if worker.crew.call(work) && self.grants_threads {
                worker.called = Some(self.now + self.random.u64(..3) * STEP);
            }
            if worker.called.take_if(|at| *at <= self.now).is_some() {
                self.serve(index, false);
            }
        }
        self.now += STEP;
        (0..self.workers.len()).for_each(|index| self.compute(index));
    }

    fn work(&self, index: usize) -> Work {
        let worker = &self.workers[index];
        Work {
            front: worker.front.map_or(Front::Free, |(_, front)| front),
            needs_slot: true,
            has_room: true,
            has_own_long: !worker.back.is_empty(),
            has_any_long: self.workers.iter().any(|it| !it.back.is_empty()),
            has_unsure: !worker.unsure.is_empty(),
        }
    }

    fn pick(&mut self, index: usize) {
        while self.workers[index].front.is_none() {
            let (worker, now) = (&mut self.workers[index], self.now);
            let released = worker.crew.has_slot().then(|| worker.unsure.pop_front());
            let Some(job) = released.flatten().or_else(|| worker.queue.pop_front()) else {
                return;
            };
            let site = self.jobs[job].site;
            let ends = self.jobs.iter().zip(&self.outcome.ends);
            let is_familiar = || (ends.clone()).any(|(it, end)| it.site == site && end.is_some());
            let forecast = worker.forecasts.of(self.jobs[job].history(), is_familiar);
            match worker.crew.start(forecast, now) {
                Start::Beside => worker.back.push_back(job),
                Start::Later => worker.unsure.push_back(job),
                Start::Here if forecast == Forecast::Long => {
                    worker.front = Some((job, Front::Busy))
                }
                Start::Here => worker.front = Some((job, Front::Free)),
            }
            self.jobs[job].began = now;
        }
    }

    fn watch(&mut self, index: usize) {
        let (work, now) = (self.work(index), self.now);
        let (worker, jobs) = (&mut self.workers[index], &self.jobs);
        if now % TICK != 0 && !worker.crew.is_wary(now) {
            return;
        }
        if let Some((job, front)) = &mut worker.front {
            let Job { cpu, began, .. } = jobs[*job];
            if cpu >= worker.crew.patience(now) || now >= began + STALL {
                *front = Front::Overdue;
            }
        }
        worker.crew.observe(|&job| {
            let Job { cpu, began, .. } = jobs[job];
            let idle_since = jobs[job].is_blocked(now).then_some(began);
            Some(Observation { cpu, idle_since })
        });
        if worker.crew.review(work, STALL, now) {
            worker.queue.extend(worker.back.drain(..));
        }
    }

    fn serve(&mut self, index: usize, has_polled: bool) {
        let (work, now) = (self.work(index), self.now);
        let worker = &mut self.workers[index];
        worker.crew.arrive();
        match worker.crew.duty(work, has_polled) {
            Some(Duty::Front) => {
                let (job, _) = worker.front.take().unwrap();
                worker.crew.add(job, false);
                worker.crew.note_surprise(self.jobs[job].cpu, now);
                if self.jobs[job].cpu >= LONG_POLL {
                    (worker.forecasts).note(self.jobs[job].history(), true, || false);
                }
                self.outcome.take_overs += 1;
            }
            Some(Duty::Back) => {
                let own = worker.back.pop_front();
                let job =
                    own.or_else(|| self.workers.iter_mut().find_map(|it| it.back.pop_front()));
                self.workers[index].crew.release_back();
                self.workers[index].crew.add_back(job.unwrap());
                self.jobs[job.unwrap()].began = now;
            }
            None => {}
        }
    }

    /// Every thread has a core.
    fn compute(&mut self, index: usize) {
        let (worker, now) = (&self.workers[index], self.now);
        let front = worker.front.map(|(job, _)| job);
        let mut polls = Vec::from_iter(worker.crew.polls().copied().chain(front));
        let outcome = &mut self.outcome;
        outcome.most_under_way = outcome.most_under_way.max(polls.len());
        polls.retain(|&job| !self.jobs[job].is_blocked(now));
        outcome.most_computing = outcome.most_computing.max(polls.len());
        for job in polls {
            self.jobs[job].cpu += STEP;
            if self.jobs[job].cpu < self.jobs[job].work {
                continue;
            }
            assert!(self.outcome.ends[job].replace(now).is_none());
            let (worker, is_long) = (&mut self.workers[index], self.jobs[job].cpu >= LONG_POLL);
            (worker.forecasts).note(self.jobs[job].history(), is_long, || true);
            if !is_long {
                worker.crew.note_light(now);
            }
            match worker.crew.remove(|&it| it == job) {
                Some(_) => self.serve(index, true),
                None => worker.front = None,
            }
        }
    }
}

const LIGHT: usize = 0;
const HEAVY: usize = 1;

/// A light job every millisecond.
fn heartbeat(until: Nanos) -> impl Iterator<Item = Job> {
    (0..until / MS).map(|beat| Job::new(LIGHT, beat * MS, 0, STEP))
}

fn latencies(jobs: &[Job], outcome: &Outcome) -> Vec<Nanos> {
    let ends = jobs.iter().zip(&outcome.ends);
    (ends.map(|(job, end)| end.expect("every job ends") - job.arrival)).collect()
}

#[test]
fn any_mix_of_jobs_ends_with_at_most_three_computing_on_a_worker() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let job = |_| {
            let work = STEP << random.u32(..8);
            Job::new(random.usize(..5), random.u64(..500) * STEP, 0, work)
        };
        let jobs = Vec::from_iter((0..60 + seed).map(job));
        let outcome = Machine::run(1 + seed as usize % 4, jobs, true, 1000 * MS);
        assert!(!outcome.ends.contains(&None), "seed {seed}");
        assert!(outcome.most_computing <= 3, "seed {seed}");
    }
}

#[test]
fn a_batch_changes_threads_once_on_each_worker() {
    let outcome = Machine::run(3, vec![Job::new(HEAVY, 0, 0, 20 * MS); 60], true, 500 * MS);
    assert!(!outcome.ends.contains(&None));
    assert_eq!((outcome.take_overs, outcome.most_under_way), (3, 1));
}

#[test]
fn jobs_of_a_few_milliseconds_change_no_thread_while_nothing_light_comes() {
    let jobs = (0..100).map(|job| Job::new(HEAVY, job * MS, 0, 2 * MS));
    let outcome = Machine::run(2, jobs.collect(), true, 500 * MS);
    assert_eq!((outcome.take_overs, outcome.most_under_way), (0, 1));
}

#[test]
fn light_jobs_wait_for_no_heavy_one_once_its_site_is_known() {
    let heavy = (0..40).map(|job| Job::new(HEAVY, job * MS, 0, 8 * MS));
    let jobs = Vec::from_iter(heartbeat(150 * MS).chain(heavy));
    let outcome = Machine::run(2, jobs.clone(), true, 500 * MS);
    assert_eq!(latencies(&jobs, &outcome)[10..150], [STEP; 140]);
}

#[test]
fn threads_for_blocked_polls_come_at_growing_intervals() {
    let blocked = vec![Job::new(HEAVY, 0, 5000 * MS, STEP); 50];
    let under_way = |until| Machine::run(1, blocked.clone(), true, until * MS).most_under_way;
    assert_eq!([15, 100, 400, 1400].map(under_way), [2, 5, 7, 11]);
}

#[test]
fn waiters_get_hardly_any_thread_while_a_poll_computes() {
    let mut jobs = vec![Job::new(2, MS, 5000 * MS, STEP); 50];
    jobs.push(Job::new(HEAVY, 0, 0, 400 * MS));
    assert_eq!(Machine::run(1, jobs, true, 240 * MS).most_under_way, 2);
}

#[test]
fn endless_polls_make_room_slowly_and_starve_no_new_task() {
    let mut jobs = vec![Job::new(HEAVY, 0, 0, Nanos::MAX); 60];
    jobs.push(Job::new(LIGHT, 1900 * MS, 0, STEP));
    let outcome = Machine::run(1, jobs, true, 2000 * MS);
    assert_eq!(outcome.ends[60], Some(1900 * MS + STEP));
    assert_eq!(outcome.most_under_way, 4);
}

#[test]
fn with_no_thread_to_be_had_the_front_does_everything() {
    let heavy = (0..20).map(|job| Job::new(HEAVY, job * MS, 0, 3 * MS));
    let jobs = Vec::from_iter(heartbeat(50 * MS).chain(heavy));
    let outcome = Machine::run(2, jobs, false, 1000 * MS);
    assert!(!outcome.ends.contains(&None));
    assert_eq!(outcome.most_under_way, 1);
}
