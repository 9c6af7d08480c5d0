//! One of the load generator's connections, which carries one request at a time.

use std::borrow::Cow;
use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use mio::net::TcpStream;
use mio::{Interest, Registry, Token};

/// A server that owes a reply for this long has hung.
pub const PATIENCE: Duration = Duration::from_secs(10);
const REPLY_START: &[u8] = b"HTTP/1.1 200 ";
const REPLY_END: &[u8] = b"\r\n\r\nHello, World!";
const REFUSAL_START: &[u8] = b"HTTP/1.1 503 ";
const REFUSAL_END: &[u8] = b"\r\n\r\n";
/// More than a whole reply.
const READ_BYTES: usize = 512;

/// The server's handlers. All give the same reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    /// Answers at once.
    Light,
    /// Computes for 5 ms.
    Compute,
    /// Spawns and awaits 32 tasks of 1 ms.
    FanOut,
    /// Awaits a `spawn_blocking` of 5 ms.
    Blocking,
    /// Computes for this many microseconds. Only the overload benchmark's server has it.
    Work(u32),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Answer {
    Served,
    Refused,
}

impl Route {
    fn message(self) -> Cow<'static, [u8]> {
        Cow::Borrowed(match self {
            Self::Light => b"GET / HTTP/1.1\r\nhost: localhost\r\n\r\n",
            Self::Compute => b"GET /compute HTTP/1.1\r\nhost: localhost\r\n\r\n",
            Self::FanOut => b"GET /fan-out HTTP/1.1\r\nhost: localhost\r\n\r\n",
            Self::Blocking => b"GET /blocking HTTP/1.1\r\nhost: localhost\r\n\r\n",
            Self::Work(micros) => {
                let text = format!("GET /work/{micros} HTTP/1.1\r\nhost: localhost\r\n\r\n");
                return text.into_bytes().into();
            }
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    /// From the start of the run.
    pub due: Duration,
    pub route: Route,
}

impl Request {
    pub fn light(due: Duration) -> Self {
        Self {
            due,
            route: Route::Light,
        }
    }
}

pub struct Connection {
    stream: TcpStream,
    reply: Vec<u8>,
    under_way: Option<Request>,
}

impl Connection {
    pub fn open(server: SocketAddr, registry: &Registry, token: Token) -> Result<Self> {
        let stream = std::net::TcpStream::connect_timeout(&server, PATIENCE)?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        let mut stream = TcpStream::from_std(stream);
        registry.register(&mut stream, token, Interest::READABLE)?;
        Ok(Self {
            stream,
            reply: Vec::new(),
            under_way: None,
        })
    }

    pub fn send(&mut self, request: Request) -> Result<()> {
        self.under_way = Some(request);
        Ok(self.stream.write_all(&request.route.message())?)
    }

    /// Has one light request answered, and spins until then.
    pub fn greet(&mut self) -> Result<()> {
        self.send(Request::light(Duration::ZERO))?;
        let start = Instant::now();
        while self.read_reply()?.is_none() {
            ensure!(start.elapsed() < PATIENCE, "the server does not answer");
        }
        Ok(())
    }

    /// As `read_answer`, but a refusal is an error.
    pub fn read_reply(&mut self) -> Result<Option<Request>> {
        match self.read_answer()? {
            Some((_, Answer::Refused)) => bail!("a request was refused"),
            reply => Ok(reply.map(|(request, _)| request)),
        }
    }

    /// Reads what has come. If that ends a reply, returns its request.
    pub fn read_answer(&mut self) -> Result<Option<(Request, Answer)>> {
        let mut bytes = [0; READ_BYTES];
        let is_refusal =
            |reply: &[u8]| reply.starts_with(REFUSAL_START) && reply.ends_with(REFUSAL_END);
        while !self.reply.ends_with(REPLY_END) && !is_refusal(&self.reply) {
            match self.stream.read(&mut bytes) {
                Ok(0) => bail!("the server closed a connection"),
                Ok(count) => self.reply.extend(&bytes[..count]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                Err(error) => return Err(error.into()),
            }
        }
        let answer = if is_refusal(&self.reply) {
            Answer::Refused
        } else {
            ensure!(self.reply.starts_with(REPLY_START), "a request failed");
            Answer::Served
        };
        self.reply.clear();
        Ok(self.under_way.take().map(|request| (request, answer)))
    }
}
