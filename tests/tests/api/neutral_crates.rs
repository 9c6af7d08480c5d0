//! Crates that assume no executor run as they are.

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_io::{Async, Timer};
use flyball::time::{sleep, timeout};
use flyball::{JoinSet, spawn, yield_now};
use flyball_tests::in_each_flavor;
use futures::channel::mpsc;
use futures::future::{Either, select};
use futures::{AsyncReadExt, AsyncWriteExt, SinkExt, StreamExt, stream};

#[test]
fn futures_channels_and_locks_work_across_tasks() {
    in_each_flavor(async |_| {
        let (sender, receiver) = mpsc::channel(1);
        let next = Arc::new(futures::lock::Mutex::new(0));
        for _ in 0..10 {
            let (mut sender, next) = (sender.clone(), Arc::clone(&next));
            spawn(async move {
                for _ in 0..100 {
                    let mut next = next.lock().await;
                    yield_now().await;
                    sender.send(*next).await.unwrap();
                    *next += 1;
                }
            });
        }
        drop(sender);
        assert_eq!(receiver.collect::<Vec<_>>().await, Vec::from_iter(0..1000));
    });
}

#[test]
fn futures_combinators_drive_handles_and_sleeps() {
    in_each_flavor(async |_| {
        let doubled = stream::iter(0..1000).map(|n| async move {
            sleep(Duration::from_micros(n % 50)).await;
            yield_now().await;
            spawn(async move { 2 * n }).await.unwrap()
        });
        let sum = doubled
            .buffer_unordered(300)
            .fold(0, async |sum, n| sum + n);
        assert_eq!(sum.await, 999_000);
    });
}

#[test]
fn async_io_timers_mix_with_ours() {
    in_each_flavor(async |_| {
        let (start, short) = (Instant::now(), Duration::from_millis(2));
        let never = Box::pin(sleep(Duration::MAX));
        let first = spawn(select(Timer::after(short), never)).await.unwrap();
        assert!(matches!(first, Either::Left(_)) && start.elapsed() >= short);
        timeout(short, Timer::never()).await.unwrap_err();
    });
}

#[test]
fn async_io_sockets_echo_over_loopback() {
    in_each_flavor(async |_| {
        let listener = Async::<TcpListener>::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let address = listener.get_ref().local_addr().unwrap();
        spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                spawn(async move { futures::io::copy(&socket, &mut &socket).await });
            }
        });
        let mut clients = JoinSet::new();
        for byte in 0..8 {
            clients.spawn(async move {
                let mut socket = Async::<TcpStream>::connect(address).await.unwrap();
                let (sent, mut echoed) = ([byte; 1024], [u8::MAX; 1024]);
                for _ in 0..20 {
                    socket.write_all(&sent).await.unwrap();
                    socket.read_exact(&mut echoed).await.unwrap();
                    assert_eq!(echoed, sent);
                }
            });
        }
        clients.join_all().await;
    });
}
