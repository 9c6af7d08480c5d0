//! An open-loop load of more requests than the server can answer, with health checks beside it.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use mio::{Events, Poll, Token};

use crate::http::connection::{Answer, Connection, PATIENCE, Request, Route};
use crate::http::load::arrivals;

/// An answer counts only if it comes this soon after its request fell due. A request that has found
/// no free connection by then is given up.
pub const DEADLINE: Duration = Duration::from_millis(100);

/// More than a deadline's worth of the cheapest work, within the usual limit on descriptors.
const WORK_CONNECTIONS: usize = 800;
const HEALTH_CONNECTIONS: usize = 16;
const HEALTH_CHECKS_A_SECOND: f64 = 50.0;

/// A time in which requests have one rate and one cost.
#[derive(Clone, Copy)]
pub struct Phase {
    pub length: Duration,
    pub requests_a_second: f64,
    pub micros: u32,
}

#[derive(Clone, Copy)]
pub struct Outcome {
    pub request: Request,
    /// `None` if it was refused or given up.
    pub latency: Option<Duration>,
    pub was_refused: bool,
}

impl Outcome {
    pub fn is_in_time(&self) -> bool {
        self.latency.is_some_and(|latency| latency <= DEADLINE)
    }
}

/// The requests of one kind, and the connections that are free for them.
struct Pool {
    schedule: VecDeque<Request>,
    free: VecDeque<usize>,
}

/// Sends the phases' requests, and returns what became of each.
pub fn run(server: SocketAddr, phases: &[Phase], seed: u64) -> Result<Vec<Outcome>> {
    let mut poll = Poll::new()?;
    let all = WORK_CONNECTIONS + HEALTH_CONNECTIONS;
    let open = |index| {
        let mut connection = Connection::open(server, poll.registry(), Token(index))?;
        connection.greet()?;
        Ok(connection)
    };
    let mut connections = (0..all).map(open).collect::<Result<Vec<_>>>()?;
    let length = phases.iter().map(|phase| phase.length).sum();
    let mut random = Rng::with_seed(seed);
    let checks = arrivals(HEALTH_CHECKS_A_SECOND, &mut random).take_while(|due| *due < length);
    let health = Pool {
        schedule: checks.map(Request::light).collect(),
        free: (WORK_CONNECTIONS..all).collect(),
    };
    let work = Pool {
        schedule: schedule(phases, &mut random),
        free: (0..WORK_CONNECTIONS).collect(),
    };

    let mut pools = [work, health];
    let total = pools.iter().map(|pool| pool.schedule.len()).sum();
    let (mut outcomes, mut events) = (Vec::with_capacity(total), Events::with_capacity(all));
    let start = Instant::now();
    while outcomes.len() < total {
        let now = start.elapsed();
        ensure!(now < length + PATIENCE, "the server stopped answering");
        for pool in &mut pools {
            pool.send_due(&mut connections, &mut outcomes, now)?;
        }
        match poll.poll(&mut events, Some(Duration::ZERO)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            result => result?,
        }
        for Token(index) in events.iter().map(|event| event.token()) {
            if let Some((request, answer)) = connections[index].read_answer()? {
                let was_refused = answer == Answer::Refused;
                outcomes.push(Outcome {
                    request,
                    latency: (!was_refused).then(|| start.elapsed() - request.due),
                    was_refused,
                });
                pools[usize::from(index >= WORK_CONNECTIONS)]
                    .free
                    .push_back(index);
            }
        }
    }
    Ok(outcomes)
}

impl Pool {
    fn send_due(
        &mut self,
        connections: &mut [Connection],
        outcomes: &mut Vec<Outcome>,
        now: Duration,
    ) -> Result<()> {
        while let Some(request) = self.schedule.pop_front_if(|it| it.due + DEADLINE <= now) {
            outcomes.push(Outcome {
                request,
                latency: None,
                was_refused: false,
            });
        }
        while let Some(&index) = self.free.front() {
            let Some(request) = self.schedule.pop_front_if(|it| it.due <= now) else {
                break;
            };
            connections[index].send(request)?;
            self.free.pop_front();
        }
        Ok(())
    }
}

fn schedule(phases: &[Phase], random: &mut Rng) -> VecDeque<Request> {
    let (mut requests, mut start) = (VecDeque::new(), Duration::ZERO);
    for phase in phases {
        let times = arrivals(phase.requests_a_second, random).take_while(|due| *due < phase.length);
        requests.extend(times.map(|due| Request {
            due: start + due,
            route: Route::Work(phase.micros),
        }));
        start += phase.length;
    }
    requests
}
