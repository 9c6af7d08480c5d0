//! What the examples share: stand-ins for real work and for real clients.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

/// A server that takes this long to answer has hung.
const PATIENCE: Duration = Duration::from_secs(30);

/// These clients are impatient, and ignore `Retry-After`.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_millis(50);

/// Keeps the CPU busy for `length`.
pub fn compute(length: Duration) {
    let start = Instant::now();
    while start.elapsed() < length {}
}

/// The replies that a set of clients got.
#[derive(Default)]
pub struct Replies {
    /// Of the answers. Shortest first, and never empty.
    latencies: Vec<Duration>,
    refused: usize,
}

impl Replies {
    /// How many requests were answered.
    pub fn count(&self) -> usize {
        self.latencies.len()
    }

    /// How many requests got `503 Service Unavailable`.
    pub fn refused(&self) -> usize {
        self.refused
    }

    /// The median time from connecting to the end of the reply.
    pub fn median(&self) -> Duration {
        self.latencies[self.count() / 2]
    }
}

/// Loads `server` for `length` with each `(path, clients)` at once, and returns each one's replies.
///
/// Every client is a thread that asks again as soon as it has its answer.
pub fn load<const N: usize>(
    server: SocketAddr,
    length: Duration,
    visitors: [(&str, usize); N],
) -> io::Result<Vec<Replies>> {
    let end = Instant::now() + length;
    thread::scope(|scope| {
        let threads = visitors.map(|(path, clients)| {
            let start = |_| scope.spawn(move || ask_until(end, server, path));
            Vec::from_iter((0..clients).map(start))
        });
        let gather = |clients: Vec<thread::ScopedJoinHandle<'_, io::Result<Replies>>>| {
            let mut all = Replies::default();
            for client in clients {
                let replies = client.join().expect("a client does not panic")?;
                all.latencies.extend(replies.latencies);
                all.refused += replies.refused;
            }
            all.latencies.sort();
            Ok(all)
        };
        threads.into_iter().map(gather).collect()
    })
}

fn ask_until(end: Instant, server: SocketAddr, path: &str) -> io::Result<Replies> {
    let mut replies = Replies::default();
    while replies.latencies.is_empty() || Instant::now() < end {
        let start = Instant::now();
        let mut stream = TcpStream::connect(server)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
        let mut reply = String::new();
        stream.read_to_string(&mut reply)?;
        if reply.starts_with("HTTP/1.0 200") {
            replies.latencies.push(start.elapsed());
        } else if reply.starts_with("HTTP/1.0 503") {
            replies.refused += 1;
            thread::sleep(PAUSE_AFTER_REFUSAL);
        } else {
            return Err(io::Error::other(format!("GET {path} failed: {reply}")));
        }
    }
    Ok(replies)
}
