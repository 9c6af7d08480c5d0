//! Tokio's I/O, turned by Flyball's workers. A lost wake shows as a hang.

use std::time::{Duration, Instant};

use flyball_tokio as tokio;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::task::{JoinSet, block_in_place, spawn_blocking, yield_now};

fn runtimes() -> [Runtime; 3] {
    [
        Builder::new_current_thread().enable_all().build(),
        Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build(),
        Builder::new_multi_thread()
            .worker_threads(3)
            .enable_all()
            .build(),
    ]
    .map(Result::unwrap)
}

/// Sends bytes to and fro on several connections at once.
async fn echo() {
    const CONNECTIONS: u8 = 8;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut tasks = JoinSet::new();
    for _ in 0..CONNECTIONS {
        let address = listener.local_addr().unwrap();
        let mut client = TcpStream::connect(address).await.unwrap();
        let (mut server, _) = listener.accept().await.unwrap();
        tasks.spawn(async move {
            while let Ok(byte) = server.read_u8().await {
                server.write_all(&[byte]).await.unwrap();
            }
        });
        tasks.spawn(async move {
            for byte in 0..50 {
                client.write_all(&[byte]).await.unwrap();
                assert_eq!(client.read_u8().await.unwrap(), byte);
            }
        });
    }
    tasks.join_all().await;
}

#[test]
fn sockets_work_on_idle_workers() {
    for runtime in runtimes() {
        runtime.block_on(echo());
    }
}

#[test]
fn sockets_work_on_workers_that_never_park() {
    for runtime in runtimes() {
        for _ in 0..4 {
            runtime.spawn(async {
                loop {
                    yield_now().await;
                }
            });
        }
        runtime.block_on(echo());
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn sockets_work_inside_block_in_place() {
    let nested = || tokio::runtime::Handle::current().block_on(echo());
    tokio::spawn(async move { block_in_place(nested) })
        .await
        .unwrap();
    spawn_blocking(nested).await.unwrap();
}

#[test]
fn a_socket_can_be_made_under_an_enter_guard() {
    for runtime in runtimes() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let client = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let listener = {
            let _context = runtime.enter();
            TcpListener::from_std(listener).unwrap()
        };
        let (_, peer) = runtime.block_on(listener.accept()).unwrap();
        assert_eq!(peer, client.local_addr().unwrap());
    }
}

#[test]
fn sleeps_end_and_are_never_early_with_or_without_io() {
    let without_io = Builder::new_current_thread().enable_time().build().unwrap();
    for runtime in runtimes().into_iter().chain([without_io]) {
        // Long before short and short before long, for an alarm that is moved and one that is kept.
        let sleeps = async {
            for micros in [5000, 1, 300, 40, 2500, 0, 900] {
                let (start, duration) = (Instant::now(), Duration::from_micros(micros));
                let interrupted = spawn_blocking(|| ());
                let _ = tokio::time::timeout(Duration::from_secs(3600), interrupted).await;
                tokio::time::sleep(duration).await;
                assert!(start.elapsed() >= duration);
            }
        };
        runtime.block_on(runtime.spawn(sleeps)).unwrap();
    }
}

#[test]
fn wakes_from_another_thread_are_never_lost() {
    let without_io = Builder::new_current_thread().enable_time().build().unwrap();
    for runtime in runtimes().into_iter().chain([without_io]) {
        let (ask, mut asked) = tokio::sync::mpsc::channel(1);
        let (answer, answered) = std::sync::mpsc::channel();
        let asker = std::thread::spawn(move || {
            for number in 0..500 {
                ask.blocking_send(number).unwrap();
                assert_eq!(answered.recv(), Ok(number));
            }
        });
        let answerer = runtime.spawn(async move {
            while let Some(number) = asked.recv().await {
                answer.send(number).unwrap();
            }
        });
        runtime.block_on(answerer).unwrap();
        asker.join().unwrap();
    }
}

#[test]
fn a_socket_that_outlives_its_runtime_fails_and_does_not_hang() {
    for runtime in runtimes() {
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        drop(runtime);
        let other = Builder::new_current_thread().build().unwrap();
        assert!(other.block_on(listener.accept()).is_err());
    }
}
