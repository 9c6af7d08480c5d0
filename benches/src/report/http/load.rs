//! The load generator. It spins on a core of its own, so that its wake-ups add no latency.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use mio::{Events, Poll, Token};

use super::connection::{Connection, PATIENCE, Request, Route};

/// About 1% of what the server can take, so that what is measured is scheduling, not overload.
pub const OPEN_RATE: u16 = 1_000;
/// Enough that a request seldom waits for a connection, even behind 64 long polls.
const OPEN_CONNECTIONS: usize = 100;

#[derive(Clone, Copy)]
pub struct Load {
    /// The size of the light requests' pool.
    pub connections: usize,
    /// With a rate, the loop is open: light requests fall due whatever the server does, and latency
    /// counts from then. Without, it is closed: each reply sets off the next request.
    pub requests_a_second: Option<u16>,
    pub calls: Calls,
    /// Loads with the same seed have the same random times. Without one, each run has its own.
    pub seed: Option<u64>,
}

impl Load {
    pub const fn closed(connections: usize) -> Self {
        Self {
            connections,
            requests_a_second: None,
            calls: Calls::None,
            seed: None,
        }
    }

    pub const fn open(rate: u16) -> Self {
        Self {
            requests_a_second: Some(rate),
            ..Self::closed(OPEN_CONNECTIONS)
        }
    }
}

/// The heavy requests beside the light ones.
#[derive(Clone, Copy, PartialEq)]
pub enum Calls {
    None,
    /// This many callers each have a connection, and call again as soon as they have a reply.
    Callers(usize, Route),
    /// The same, but each call has a new connection.
    Reconnecting(usize, Route),
    /// This many calls a second fall due at random, and share the light requests' pool. It hands
    /// out the connection that came back last, so a light request follows each call on its own.
    Pooled(u16, Route),
}

#[derive(Default)]
pub struct Measured {
    /// Of the light requests that fell due in the window.
    pub latencies_in_micros: Vec<f64>,
    /// Of the heavy calls that ended in the window.
    pub calls_in_micros: Vec<f64>,
    pub requests_a_second: f64,
    /// The part of its time in which the generator had something to do.
    pub generator_busy: f64,
}

pub struct Generator {
    server: SocketAddr,
    load: Load,
    poll: Poll,
    /// The pool, and then one for each caller.
    connections: Vec<Connection>,
    /// The pool's idle connections. The next to be used is in front.
    free: VecDeque<usize>,
}

impl Generator {
    /// Opens the pool, and has one request answered on each connection.
    pub fn connect(server: SocketAddr, load: Load) -> Result<Self> {
        let mut generator = Self {
            server,
            load,
            poll: Poll::new()?,
            connections: Vec::new(),
            free: (0..load.connections).collect(),
        };
        for index in 0..load.connections {
            generator.connections.push(generator.open(index)?);
        }
        let one_each = vec![Request::light(Duration::ZERO); load.connections];
        generator.drive(one_each.into(), Duration::ZERO..Duration::ZERO, || Ok(()))?;
        Ok(generator)
    }

    fn open(&self, index: usize) -> Result<Connection> {
        Connection::open(self.server, self.poll.registry(), Token(index))
    }

    /// Sends requests until `window` ends, then waits for every light one, so that the slowest are
    /// counted. What comes before the window warms the server up. `mark` is called at both its ends.
    pub fn run(
        mut self,
        window: Range<Duration>,
        mark: impl FnMut() -> Result<()>,
    ) -> Result<Measured> {
        if let Calls::Callers(callers, route) | Calls::Reconnecting(callers, route) =
            self.load.calls
        {
            for _ in 0..callers {
                let mut connection = self.open(self.connections.len())?;
                connection.send(Request {
                    due: Duration::ZERO,
                    route,
                })?;
                self.connections.push(connection);
            }
        }
        self.drive(schedule(self.load, window.end), window, mark)
    }

    fn drive(
        &mut self,
        mut schedule: VecDeque<Request>,
        window: Range<Duration>,
        mut mark: impl FnMut() -> Result<()>,
    ) -> Result<Measured> {
        let closed = self.load.requests_a_second.is_none();
        let mut marks = VecDeque::from([window.start, window.end]);
        let mut events = Events::with_capacity(self.connections.len());
        let mut measured = Measured::default();
        let mut idle = Duration::ZERO;
        let start = Instant::now();
        while !(marks.is_empty() && schedule.is_empty() && self.free.len() == self.load.connections)
        {
            while let Some(&index) = self.free.front() {
                let now = start.elapsed();
                let scheduled = schedule.pop_front_if(|request| request.due <= now);
                let at_once = (closed && now < window.end).then_some(Request::light(now));
                let Some(request) = scheduled.or(at_once) else {
                    break;
                };
                self.connections[index].send(request)?;
                self.free.pop_front();
            }
            let polled_at = start.elapsed();
            ensure!(
                polled_at < window.end + PATIENCE,
                "the server stopped answering"
            );
            if marks.pop_front_if(|due| *due <= polled_at).is_some() {
                mark()?;
            }
            match self.poll.poll(&mut events, Some(Duration::ZERO)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result?,
            }
            if events.is_empty() {
                idle += start.elapsed() - polled_at;
            }
            for event in &events {
                let Token(index) = event.token();
                if let Some(request) = self.connections[index].read_reply()? {
                    let now = start.elapsed();
                    measured.record(request, now, &window);
                    self.reuse(
                        index,
                        Request {
                            due: now,
                            ..request
                        },
                    )?;
                }
            }
        }
        let length = window.end - window.start;
        measured.requests_a_second =
            measured.latencies_in_micros.len() as f64 / length.as_secs_f64();
        measured.generator_busy = 1.0 - idle.div_duration_f64(start.elapsed());
        Ok(measured)
    }

    /// Returns a connection that has had its reply to the pool. A caller makes its `next` call.
    fn reuse(&mut self, index: usize, next: Request) -> Result<()> {
        match self.load.calls {
            Calls::Pooled(..) => self.free.push_front(index),
            _ if index < self.load.connections => self.free.push_back(index),
            calls => {
                if let Calls::Reconnecting(..) = calls {
                    self.connections[index] = self.open(index)?;
                }
                self.connections[index].send(next)?;
            }
        }
        Ok(())
    }
}

impl Measured {
    fn record(&mut self, request: Request, answered: Duration, window: &Range<Duration>) {
        let (samples, counts_at) = match request.route {
            Route::Light => (&mut self.latencies_in_micros, request.due),
            _ => (&mut self.calls_in_micros, answered),
        };
        if window.contains(&counts_at) {
            samples.push((answered - request.due).as_secs_f64() * 1e6);
        }
    }
}

/// The requests that fall due at set times, in order.
fn schedule(load: Load, length: Duration) -> VecDeque<Request> {
    let mut random = load.seed.map_or_else(Rng::new, Rng::with_seed);
    let light = load.requests_a_second.map(|rate| (rate, Route::Light));
    let heavy = match load.calls {
        Calls::Pooled(rate, route) => Some((rate, route)),
        _ => None,
    };
    let mut requests = Vec::new();
    for (rate, route) in light.into_iter().chain(heavy) {
        let times = arrivals(rate.into(), &mut random).take_while(|due| *due < length);
        requests.extend(times.map(|due| Request { due, route }));
    }
    requests.sort_by_key(|request| request.due);
    requests.into()
}

/// Poisson arrivals. An even pace could fall into step with the server's long polls.
pub fn arrivals(rate: f64, random: &mut Rng) -> impl Iterator<Item = Duration> {
    let mut gap = move || Duration::from_secs_f64(-(1.0 - random.f64()).ln() / rate);
    std::iter::successors(Some(Duration::ZERO), move |last| Some(*last + gap()))
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::net::{Ipv4Addr, TcpListener};
    use std::sync::mpsc::{Receiver, channel};
    use std::thread;

    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// Answers each request with `status`, after `delay`, and tells its connection's number and path.
    fn serve(status: u16, delay: Duration) -> (SocketAddr, Receiver<(usize, String)>) {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let address = listener.local_addr().unwrap();
        let (tell, told) = channel();
        thread::spawn(move || {
            for (number, stream) in listener.incoming().enumerate() {
                let (stream, tell) = (stream.unwrap(), tell.clone());
                stream.set_nodelay(true).unwrap();
                thread::spawn(move || {
                    for line in BufReader::new(&stream).lines().map_while(Result::ok) {
                        if let ["GET", path, _] = line.split(' ').collect::<Vec<_>>()[..] {
                            _ = tell.send((number, path.to_owned()));
                            _ = write!(&stream, "HTTP/1.1 {status} -");
                            thread::sleep(delay);
                            _ = write!(&stream, "\r\n\r\nHello, World!");
                        }
                    }
                });
            }
        });
        (address, told)
    }

    /// A generator with a pool of two, and the requests that follow its first on each connection.
    fn connected(calls: Calls) -> (Generator, Receiver<(usize, String)>) {
        let (server, told) = serve(200, Duration::ZERO);
        let load = Load {
            connections: 2,
            calls,
            ..Load::open(1)
        };
        let generator = Generator::connect(server, load).unwrap();
        assert_eq!(told.try_iter().count(), 2);
        (generator, told)
    }

    fn send_all(generator: &mut Generator, requests: &[Request]) -> Measured {
        let schedule = requests.iter().copied().collect();
        generator
            .drive(schedule, Duration::ZERO..MS, || Ok(()))
            .unwrap()
    }

    #[test]
    fn an_open_loop_counts_the_wait_for_a_free_connection() {
        let load = Load {
            connections: 1,
            ..Load::open(1)
        };
        let mut generator = Generator::connect(serve(200, 2 * MS).0, load).unwrap();
        let measured = send_all(&mut generator, &[Request::light(Duration::ZERO); 5]);
        assert_eq!(measured.latencies_in_micros.len(), 5);
        assert!(measured.latencies_in_micros[4] >= 10_000.0);
    }

    #[test]
    fn a_failed_request_is_an_error_and_not_a_sample() {
        let result = Generator::connect(serve(500, Duration::ZERO).0, Load::closed(1));
        assert_eq!(result.err().unwrap().to_string(), "a request failed");
    }

    #[test]
    fn a_light_request_follows_a_pooled_call_on_its_connection() {
        let (mut generator, told) = connected(Calls::Pooled(1, Route::Compute));
        for route in [Route::Compute, Route::Light] {
            send_all(
                &mut generator,
                &[Request {
                    due: Duration::ZERO,
                    route,
                }],
            );
        }
        let (connection, path) = told.recv().unwrap();
        assert_eq!(path, "/compute");
        assert_eq!(told.recv().unwrap(), (connection, "/".to_owned()));
    }

    #[test]
    fn a_caller_changes_its_connection_only_if_it_reconnects() {
        for (calls, next) in [
            (Calls::Callers(1, Route::FanOut), 2),
            (Calls::Reconnecting(1, Route::FanOut), 3),
        ] {
            let (mut generator, told) = connected(calls);
            generator.connections.push(generator.open(2).unwrap());
            let call = Request {
                due: Duration::ZERO,
                route: Route::FanOut,
            };
            generator.reuse(2, call).unwrap();
            assert_eq!(told.recv().unwrap(), (next, "/fan-out".to_owned()));
        }
    }

    #[test]
    fn a_light_request_counts_when_it_falls_due_and_a_call_when_it_ends() {
        let mut measured = Measured::default();
        for route in [Route::Light, Route::Compute] {
            for (due, answered) in [(5, 11), (19, 50)] {
                measured.record(
                    Request {
                        due: due * MS,
                        route,
                    },
                    answered * MS,
                    &(10 * MS..20 * MS),
                );
            }
        }
        assert_eq!(measured.latencies_in_micros, [31_000.0]);
        assert_eq!(measured.calls_in_micros, [6_000.0]);
    }

    #[test]
    fn a_seed_fixes_a_schedule_that_keeps_both_rates() {
        let load = Load {
            calls: Calls::Pooled(100, Route::Compute),
            seed: Some(1),
            ..Load::open(1_000)
        };
        let requests = schedule(load, 10_000 * MS);
        assert_eq!(requests, schedule(load, 10_000 * MS));
        assert!(requests.iter().is_sorted_by_key(|request| request.due));
        let count = |route| requests.iter().filter(|one| one.route == route).count();
        assert!((9_700..10_300).contains(&count(Route::Light)));
        assert!((900..1_100).contains(&count(Route::Compute)));
    }
}
