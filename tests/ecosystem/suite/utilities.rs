//! Each feature of tokio-util.

use std::io::Read;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::{AsyncReadExt as _, SinkExt, StreamExt};
use tokio::io::AsyncWriteExt;
use tokio::net::UdpSocket;
use tokio_util::codec::{Framed, LinesCodec};
use tokio_util::compat::TokioAsyncReadCompatExt;
use tokio_util::io::{ReaderStream, StreamReader, SyncIoBridge};
use tokio_util::sync::CancellationToken;
use tokio_util::task::{JoinMap, LocalPoolHandle, TaskTracker};
use tokio_util::time::{DelayQueue, FutureExt};
use tokio_util::udp::UdpFramed;

use crate::harness::on_each_flavor;
use crate::loopback::{connected_pair, payload};

/// A socket from which `payload()` can be read.
async fn incoming_payload() -> tokio::net::TcpStream {
    let (mut near, far) = connected_pair().await;
    tokio::spawn(async move { near.write_all(&payload()).await.unwrap() });
    far
}

#[test]
fn codec_frames_a_tcp_stream() {
    on_each_flavor(async || {
        let (near, far) = connected_pair().await;
        let mut sender = Framed::new(near, LinesCodec::new());
        tokio::spawn(async move {
            for line in ["one", "two"] {
                sender.send(line).await.unwrap();
            }
        });
        let lines = Framed::new(far, LinesCodec::new()).map(Result::unwrap);
        assert_eq!(lines.collect::<Vec<_>>().await, ["one", "two"]);
    });
}

#[test]
fn net_frames_datagrams() {
    on_each_flavor(async || {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let address = socket.local_addr().unwrap();
        let mut framed = UdpFramed::new(socket, LinesCodec::new());
        framed.send(("to myself", address)).await.unwrap();
        let received = framed.next().await.unwrap().unwrap();
        assert_eq!(received, ("to myself".to_owned(), address));
    });
}

#[test]
fn io_and_compat_adapt_a_socket() {
    on_each_flavor(async || {
        let chunks = ReaderStream::new(incoming_payload().await);
        let mut received = Vec::new();
        let mut reader = StreamReader::new(chunks).compat();
        reader.read_to_end(&mut received).await.unwrap();
        assert!(received == payload());
    });
}

#[test]
fn io_util_reads_a_socket_from_a_blocking_thread() {
    on_each_flavor(async || {
        let socket = incoming_payload().await;
        let received = tokio::task::spawn_blocking(|| {
            let mut received = Vec::new();
            let result = SyncIoBridge::new(socket).read_to_end(&mut received);
            result.map(|_| received)
        });
        assert!(received.await.unwrap().unwrap() == payload());
    });
}

#[test]
fn time_delays_items_and_bounds_futures() {
    on_each_flavor(async || {
        let start = Instant::now();
        let mut queue = DelayQueue::new();
        for millis in [10, 20, 30] {
            queue.insert(millis, Duration::from_millis(millis));
        }
        let removed = queue.insert(15, Duration::from_millis(15));
        queue.remove(&removed);
        let expired = queue.map(|item| item.into_inner());
        assert_eq!(expired.collect::<Vec<_>>().await, [10, 20, 30]);
        assert!(start.elapsed() >= Duration::from_millis(30));

        let never = std::future::pending::<()>();
        assert!(never.timeout(Duration::from_millis(1)).await.is_err());
    });
}

#[test]
fn rt_tracks_tasks_until_a_token_cancels_them() {
    on_each_flavor(async || {
        let (tracker, token) = (TaskTracker::new(), CancellationToken::new());
        for _ in 0..10 {
            tracker.spawn(token.child_token().cancelled_owned());
        }
        tracker.close();
        tokio::task::yield_now().await;
        assert_eq!(tracker.len(), 10);
        token.cancel();
        tracker.wait().await;
        assert!(tracker.is_empty());
    });
}

#[test]
fn rt_pins_futures_that_are_not_send() {
    on_each_flavor(async || {
        let pool = LocalPoolHandle::new(2);
        let task = pool.spawn_pinned(|| async {
            let local = Rc::new(7);
            tokio::task::yield_now().await;
            *local
        });
        assert_eq!(task.await.unwrap(), 7);
    });
}

#[test]
fn join_map_joins_and_aborts_by_key() {
    on_each_flavor(async || {
        let mut tasks = JoinMap::new();
        tasks.spawn("stuck", std::future::pending());
        tasks.spawn("quick", async { 1 });
        let (key, result) = tasks.join_next().await.unwrap();
        assert_eq!((key, result.unwrap()), ("quick", 1));
        assert!(tasks.abort("stuck"));
        let (key, result) = tasks.join_next().await.unwrap();
        assert_eq!((key, result.unwrap_err().is_cancelled()), ("stuck", true));
    });
}

/// On the rename route the library's `JoinHandle` is tokio's, and the application's is not.
#[cfg(feature = "whole-tree")]
#[test]
fn rt_takes_the_applications_join_handle() {
    on_each_flavor(async || {
        let (alive, dropped) = tokio::sync::oneshot::channel::<()>();
        drop(tokio_util::task::AbortOnDropHandle::new(tokio::spawn(
            async move {
                let _alive = alive;
                std::future::pending::<()>().await;
            },
        )));
        dropped.await.unwrap_err();
    });
}
