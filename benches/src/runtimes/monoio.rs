//! Monoio, a thread-per-core executor, without its `sync` feature: that is its fastest form.

use std::io;
use std::time::Duration;

use ::monoio::io::{AsyncReadRentExt, AsyncWriteRentExt};
use ::monoio::net::TcpStream;
use ::monoio::{FusionDriver, RuntimeBuilder, spawn};
// Monoio has no `yield_now` of its own.
use futures_lite::future::yield_now;

use crate::{Runner, Workload};

#[path = "../bodies/same_thread.rs"]
mod same_thread;

/// Monoio's tasks need not be `Send`.
trait Spawnable: Future + 'static {}
impl<F: Future + 'static> Spawnable for F {}

/// Holds a closure, because the type of monoio's runtime differs between platforms.
struct Monoio<F>(F);

impl<F: FnMut(Workload, usize) -> Duration> Runner for Monoio<F> {
    fn run_sized(&mut self, workload: Workload, operations: usize) -> Duration {
        self.0(workload, operations)
    }
}

pub fn start() -> io::Result<impl Runner> {
    let mut runtime = RuntimeBuilder::<FusionDriver>::new().enable_all().build()?;
    Ok(Monoio(move |workload, operations| {
        runtime.block_on(async { spawn(same_thread::run(workload, operations)).await })
    }))
}

fn detach(future: impl Spawnable) {
    spawn(future);
}

async fn completes_within(limit: Duration, future: impl Future) -> bool {
    ::monoio::time::timeout(limit, future).await.is_ok()
}

struct Connection(TcpStream);

impl Connection {
    fn new(stream: std::net::TcpStream) -> io::Result<Self> {
        TcpStream::from_std(stream).map(Self)
    }

    async fn send(&mut self, message: Vec<u8>) -> io::Result<Vec<u8>> {
        let (result, message) = self.0.write_all(message).await;
        result.map(|_| message)
    }

    async fn receive(&mut self, message: Vec<u8>) -> io::Result<Vec<u8>> {
        let (result, message) = self.0.read_exact(message).await;
        result.map(|_| message)
    }
}
