//! The workloads that every executor can run.
//!
//! Each module in `runtimes/` compiles this file against its own `spawn`, `timeout` and sockets.
//! A trait could not do that: it would have to say whether futures are `Send`, and monoio's are not.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};

use super::{Connection, completes_within, detach, spawn, yield_now};
use crate::Workload;

/// Tasks alive at once in `spawn`: more than tokio's local queue holds, but few enough for the cache.
const SPAWN_BATCH: usize = 1_000;
/// Tasks, or pairs of tasks, that share the other workloads, so that two workers both have work.
const TASKS: usize = 100;
const CONNECTIONS: usize = 10;
const MESSAGE_BYTES: usize = 64;
/// A typical request timeout, which no run reaches.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Runs `workload` once, and checks that every operation was done.
pub async fn run(workload: Workload, operations: usize) -> Duration {
    match workload {
        Workload::Spawn => timed(operations, spawn_and_join(operations)).await,
        Workload::Yield => timed(operations, shared(operations, yields)).await,
        Workload::Chain => timed(operations, chain(operations)).await,
        Workload::PingPong => timed(operations, shared(operations, ping_pong)).await,
        Workload::Timeout => timed(operations, shared(operations, timeouts)).await,
        Workload::TcpEcho => {
            let connections = (0..CONNECTIONS).map(|_| connected_pair()).collect();
            timed(operations, tcp_echo(connections, operations / CONNECTIONS)).await
        }
        Workload::SpawnOutside | Workload::SpawnBlocking => {
            unreachable!("{workload} is in cross_thread.rs")
        }
    }
}

/// Times `body`, which returns how many operations it did.
pub async fn timed(operations: usize, body: impl Future<Output = usize>) -> Duration {
    let start = Instant::now();
    let done = body.await;
    let elapsed = start.elapsed();
    assert_eq!(done, operations, "the executor lost work");
    elapsed
}

/// Joins the tasks in order, and adds up their results.
pub async fn total(tasks: Vec<impl Future<Output = usize>>) -> usize {
    let mut sum = 0;
    for task in tasks {
        sum += task.await;
    }
    sum
}

/// Divides `operations` among `TASKS` tasks.
async fn shared<F>(operations: usize, body: fn(usize) -> F) -> usize
where
    F: super::Spawnable<Output = usize>,
{
    let tasks = (0..TASKS).map(|_| spawn(body(operations / TASKS)));
    total(tasks.collect()).await
}

async fn spawn_and_join(tasks: usize) -> usize {
    let mut joined = 0;
    for _ in 0..tasks / SPAWN_BATCH {
        joined += total((0..SPAWN_BATCH).map(|_| spawn(async { 1 })).collect()).await;
    }
    joined
}

async fn yields(count: usize) -> usize {
    for _ in 0..count {
        yield_now().await;
    }
    count
}

async fn chain(length: usize) -> usize {
    fn link(spawned: usize, length: usize, end: oneshot::Sender<usize>) {
        if spawned == length {
            end.send(spawned).expect("the chain's owner waits");
        } else {
            detach(async move { link(spawned + 1, length, end) });
        }
    }
    let (end, ended) = oneshot::channel();
    link(0, length, end);
    ended.await.expect("the chain reaches its end")
}

async fn ping_pong(round_trips: usize) -> usize {
    let (ping, mut pings) = mpsc::channel(1);
    let (pong, mut pongs) = mpsc::channel(1);
    let partner = spawn(async move {
        while let Some(count) = pings.recv().await {
            pong.send(count + 1).await.expect("the pinger waits");
        }
    });
    let mut count = 0;
    for _ in 0..round_trips {
        ping.send(count).await.expect("the partner waits");
        count = pongs.recv().await.expect("the partner answers");
    }
    drop(ping);
    partner.await;
    count
}

async fn timeouts(count: usize) -> usize {
    let mut cancelled = 0;
    for _ in 0..count {
        // Around a future that is ready at once, no timer would ever be set.
        cancelled += usize::from(completes_within(TIMEOUT, yield_now()).await);
    }
    cancelled
}

fn connected_pair() -> (Connection, Connection) {
    let connect = || {
        let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let client = std::net::TcpStream::connect(listener.local_addr()?)?;
        let (server, _) = listener.accept()?;
        for stream in [&client, &server] {
            stream.set_nodelay(true)?;
            stream.set_nonblocking(true)?;
        }
        std::io::Result::Ok((Connection::new(client)?, Connection::new(server)?))
    };
    connect().expect("a loopback connection")
}

async fn tcp_echo(connections: Vec<(Connection, Connection)>, round_trips: usize) -> usize {
    let mut tasks = Vec::new();
    let mut servers = Vec::new();
    for (mut client, mut server) in connections {
        servers.push(spawn(async move {
            let mut message = vec![0; MESSAGE_BYTES];
            for _ in 0..round_trips {
                message = server.receive(message).await.expect("a request");
                message[0] = 1;
                message = server.send(message).await.expect("room for a reply");
            }
        }));
        tasks.push(spawn(async move {
            let mut message = vec![0; MESSAGE_BYTES];
            let mut replies = 0;
            for _ in 0..round_trips {
                message[0] = 0;
                message = client.send(message).await.expect("room for a request");
                message = client.receive(message).await.expect("a reply");
                replies += usize::from(message[0]);
            }
            replies
        }));
    }
    let replies = total(tasks).await;
    for server in servers {
        server.await;
    }
    replies
}
