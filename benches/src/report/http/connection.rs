//! One of the load generator's connections, which carries one request at a time.

use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use mio::net::TcpStream;
use mio::{Interest, Registry, Token};

/// A server that owes a reply for this long has hung.
pub const PATIENCE: Duration = Duration::from_secs(10);
const REPLY_START: &[u8] = b"HTTP/1.1 200 ";
const REPLY_END: &[u8] = b"\r\n\r\nHello, World!";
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
}

impl Route {
    fn message(self) -> &'static [u8] {
        match self {
            Self::Light => b"GET / HTTP/1.1\r\nhost: localhost\r\n\r\n",
            Self::Compute => b"GET /compute HTTP/1.1\r\nhost: localhost\r\n\r\n",
            Self::FanOut => b"GET /fan-out HTTP/1.1\r\nhost: localhost\r\n\r\n",
            Self::Blocking => b"GET /blocking HTTP/1.1\r\nhost: localhost\r\n\r\n",
        }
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
        Ok(self.stream.write_all(request.route.message())?)
    }

    /// Reads what has come. If that ends a reply, returns its request.
    pub fn read_reply(&mut self) -> Result<Option<Request>> {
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
        Ok(self.under_way.take())
    }
}
