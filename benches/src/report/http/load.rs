//! The load generator. It spins on a core of its own, so that its wake-ups add no latency.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

/// A server that owes a reply for this long has hung.
pub const PATIENCE: Duration = Duration::from_secs(10);
const REQUEST: &[u8] = b"GET / HTTP/1.1\r\nhost: localhost\r\n\r\n";
const REPLY_START: &[u8] = b"HTTP/1.1 200 ";
const REPLY_END: &[u8] = b"\r\n\r\nHello, World!";
/// More than a whole reply.
const READ_BYTES: usize = 512;

#[derive(Clone, Copy)]
pub struct Load {
    pub connections: usize,
    /// With a rate, the loop is open: requests fall due whatever the server does, and latency
    /// counts from then. Without, it is closed: each reply sets off the next request.
    pub requests_a_second: Option<f64>,
}

pub struct Measured {
    pub latencies_in_micros: Vec<f64>,
    pub requests_a_second: f64,
    /// The part of its time in which the generator had something to do.
    pub generator_busy: f64,
}

struct Connection {
    stream: TcpStream,
    reply: Vec<u8>,
    /// When the request under way fell due.
    due: Option<Instant>,
}

impl Connection {
    fn request(&mut self, due: Instant) -> Result<()> {
        self.due = Some(due);
        Ok(self.stream.write_all(REQUEST)?)
    }

    /// Reads what has come. If that ends a reply, returns when its request fell due.
    fn read_reply(&mut self) -> Result<Option<Instant>> {
        let mut bytes = [0; READ_BYTES];
        while !self.reply.ends_with(REPLY_END) {
            match self.stream.read(&mut bytes) {
                Ok(0) => bail!("the server closed a connection"),
                Ok(count) => self.reply.extend(&bytes[..count]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                Err(error) => return Err(error.into()),
            }
        }
        ensure!(self.reply.starts_with(REPLY_START), "a request failed");
        self.reply.clear();
        Ok(self.due.take())
    }
}

pub struct Generator {
    load: Load,
    poll: Poll,
    connections: Vec<Connection>,
}

impl Generator {
    /// Opens the connections, and has one request answered on each.
    pub fn connect(server: SocketAddr, load: Load) -> Result<Self> {
        let poll = Poll::new()?;
        let mut connections = Vec::new();
        for index in 0..load.connections {
            let stream = std::net::TcpStream::connect_timeout(&server, PATIENCE)?;
            stream.set_nodelay(true)?;
            stream.set_nonblocking(true)?;
            let mut stream = TcpStream::from_std(stream);
            poll.registry()
                .register(&mut stream, Token(index), Interest::READABLE)?;
            connections.push(Connection {
                stream,
                reply: Vec::new(),
                due: None,
            });
        }
        let mut generator = Self {
            load,
            poll,
            connections,
        };
        let one_each = vec![Duration::ZERO; load.connections];
        generator.drive(one_each.into(), Duration::ZERO)?;
        Ok(generator)
    }

    /// Sends requests for `length`, then waits for every reply, so that the slowest are counted.
    pub fn run(&mut self, length: Duration) -> Result<Measured> {
        match self.load.requests_a_second {
            Some(rate) => self.drive(arrivals(rate, length), Duration::ZERO),
            None => self.drive(VecDeque::new(), length),
        }
    }

    /// Sends a request at each time in `schedule`, and on every free connection for `closed_for`.
    fn drive(
        &mut self,
        mut schedule: VecDeque<Duration>,
        closed_for: Duration,
    ) -> Result<Measured> {
        let mut free = VecDeque::from_iter(0..self.connections.len());
        let mut events = Events::with_capacity(self.connections.len());
        let mut latencies_in_micros = Vec::new();
        let mut idle = Duration::ZERO;
        let give_up = schedule.back().map_or(closed_for, |last| *last) + PATIENCE;
        let start = Instant::now();
        loop {
            while let Some(&index) = free.front() {
                let now = start.elapsed();
                let scheduled = schedule.pop_front_if(|due| *due <= now);
                let Some(due) = scheduled.or((now < closed_for).then_some(now)) else {
                    break;
                };
                self.connections[index].request(start + due)?;
                free.pop_front();
            }
            if schedule.is_empty() && free.len() == self.connections.len() {
                break;
            }
            let polled_at = start.elapsed();
            ensure!(polled_at < give_up, "the server stopped answering");
            match self.poll.poll(&mut events, Some(Duration::ZERO)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result?,
            }
            if events.is_empty() {
                idle += start.elapsed() - polled_at;
            }
            for event in &events {
                let Token(index) = event.token();
                if let Some(due) = self.connections[index].read_reply()? {
                    latencies_in_micros.push(due.elapsed().as_secs_f64() * 1e6);
                    free.push_back(index);
                }
            }
        }
        let elapsed = start.elapsed();
        Ok(Measured {
            requests_a_second: latencies_in_micros.len() as f64 / elapsed.as_secs_f64(),
            generator_busy: 1.0 - idle.div_duration_f64(elapsed),
            latencies_in_micros,
        })
    }
}

/// Poisson arrivals. An even pace could fall into step with the server's long polls.
fn arrivals(rate: f64, length: Duration) -> VecDeque<Duration> {
    let gap = || Duration::from_secs_f64(-(1.0 - fastrand::f64()).ln() / rate);
    std::iter::successors(Some(Duration::ZERO), |last| Some(*last + gap()))
        .take_while(|due| *due < length)
        .collect()
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, TcpListener};
    use std::thread;

    use super::*;

    /// Answers each request on one connection with `status`, after `delay`.
    fn serve(status: u16, delay: Duration) -> SocketAddr {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let address = listener.local_addr().unwrap();
        thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            stream.set_nodelay(true).unwrap();
            while stream.read_exact(&mut [0; REQUEST.len()]).is_ok() {
                write!(stream, "HTTP/1.1 {status} -").unwrap();
                thread::sleep(delay);
                stream.write_all(REPLY_END).unwrap();
            }
        });
        address
    }

    const ONE_CONNECTION: Load = Load {
        connections: 1,
        requests_a_second: None,
    };

    #[test]
    fn an_open_loop_counts_the_wait_for_a_free_connection() {
        let server = serve(200, Duration::from_millis(2));
        let mut generator = Generator::connect(server, ONE_CONNECTION).unwrap();
        let burst = [Duration::ZERO; 5].into();
        let measured = generator.drive(burst, Duration::ZERO).unwrap();
        assert_eq!(measured.latencies_in_micros.len(), 5);
        assert!(measured.latencies_in_micros[4] >= 10_000.0);
    }

    #[test]
    fn a_failed_request_is_an_error_and_not_a_sample() {
        let result = Generator::connect(serve(500, Duration::ZERO), ONE_CONNECTION);
        assert_eq!(result.err().unwrap().to_string(), "a request failed");
    }

    #[test]
    fn arrivals_keep_their_rate() {
        fastrand::seed(1);
        let count = arrivals(1000.0, Duration::from_secs(10)).len();
        assert!((9_700..10_300).contains(&count), "{count}");
    }
}
