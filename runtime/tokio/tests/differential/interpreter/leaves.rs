//! The other steps that contain no steps.

use std::hint::black_box;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use super::{attempt, describe, ms, tokio};
use crate::program::{Deadline, Missed, Misuse, Span};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::{self, coop::unconstrained, yield_now};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, sleep_until, timeout};

const PATIENCE: Duration = Duration::from_secs(20);

pub async fn yields(count: usize) -> usize {
    for _ in 0..count {
        yield_now().await;
    }
    count
}

/// Returns when each tick was due and when it came.
pub async fn ticks(
    period: Span,
    missed: Missed,
    lags: Vec<Span>,
    resets: bool,
) -> Vec<[Duration; 2]> {
    let (start, mut interval) = (Instant::now(), interval(ms(period)));
    interval.set_missed_tick_behavior(match missed {
        Missed::Burst => MissedTickBehavior::Burst,
        Missed::Delay => MissedTickBehavior::Delay,
        Missed::Skip => MissedTickBehavior::Skip,
    });
    let mut times = Vec::new();
    for (index, lag) in lags.into_iter().enumerate() {
        times.push([interval.tick().await - start, start.elapsed()]);
        sleep(ms(lag)).await;
        match index % 3 {
            0 if resets => interval.reset(),
            1 if resets => interval.reset_immediately(),
            _ => {}
        }
    }
    times
}

struct Wakes(Semaphore);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.add_permits(1);
    }
}

/// Returns whether a reset to the past woke at once, and whether any reset woke in the end.
pub async fn reset(from: Deadline, to: Deadline, past: Instant) -> (bool, bool) {
    let instant = |deadline| match deadline {
        Deadline::Past => past,
        Deadline::In(span) => Instant::now() + ms(span),
    };
    let wakes = Arc::new(Wakes(Semaphore::new(0)));
    let waker = Waker::from(wakes.clone());
    let mut timer = pin!(sleep_until(instant(from)));
    let _ = pin!(unconstrained(timer.as_mut())).poll(&mut Context::from_waker(&waker));
    timer.as_mut().reset(instant(to));
    let at_once = matches!(to, Deadline::Past) && wakes.0.available_permits() > 0;
    if matches!(to, Deadline::Past) {
        return (at_once, at_once);
    }
    (at_once, timeout(PATIENCE, wakes.0.acquire()).await.is_ok())
}

/// Returns the sum of the messages, and whether each producer's came in order.
pub async fn channel(capacity: usize, producers: usize, messages: usize) -> (usize, bool) {
    let (sender, mut receiver) = mpsc::channel(capacity);
    for producer in 0..producers {
        let sender = sender.clone();
        tokio::spawn(async move {
            for message in 0..messages {
                let _ = sender.send((producer, message)).await;
            }
        });
    }
    drop(sender);
    let (mut next, mut sum, mut in_order) = (vec![0; producers], 0, true);
    while let Some((producer, message)) = receiver.recv().await {
        in_order &= next[producer] == message;
        next[producer] += 1;
        sum += message;
    }
    (sum, in_order)
}

/// Returns how many bytes came.
pub async fn socket(count: usize) -> usize {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        let mut stream = TcpStream::connect(address).await?;
        for _ in 0..count {
            stream.write_u8(1).await?;
        }
        std::io::Result::Ok(())
    });
    let (mut stream, mut received) = (listener.accept().await.unwrap().0, 0);
    while stream.read_u8().await.is_ok() {
        received += 1;
    }
    received
}

pub async fn file() -> bool {
    let metadata = timeout(PATIENCE, tokio::fs::metadata("."));
    metadata.await.is_ok()
}

/// Returns whether each poll ended on the thread, and with the budget, that it began with.
pub async fn compute(polls: usize) -> String {
    const LENGTH: Duration = Duration::from_millis(1);
    static SHARED: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let context = || {
        (
            std::thread::current().id(),
            task::coop::has_budget_remaining(),
        )
    };
    let task = tokio::spawn(async move {
        let mut is_undisturbed = true;
        for _ in 0..polls {
            yield_now().await;
            let (before, _held) = (context(), SHARED.lock().unwrap());
            let start = std::time::Instant::now();
            while start.elapsed() < LENGTH {}
            is_undisturbed &= context() == before;
        }
        is_undisturbed
    });
    describe(task.await)
}

pub fn misuse(misuse: Misuse) -> String {
    let (sender, receiver) = oneshot::channel();
    sender.send(()).unwrap();
    match misuse {
        Misuse::BlockOn => attempt(|| Handle::current().block_on(async {})),
        Misuse::BlockingRecv => attempt(|| receiver.blocking_recv()),
        Misuse::BlockInPlace => attempt(|| task::block_in_place(|| receiver.blocking_recv())),
        Misuse::DropRuntime => attempt(|| drop(Builder::new_current_thread().build())),
        Misuse::TaskId => attempt(|| task::try_id().is_some()),
    }
}

pub async fn large() -> String {
    async fn hold() -> u8 {
        let mut bytes = [1; 256 << 10];
        black_box(&mut bytes);
        yield_now().await;
        bytes[0]
    }
    // A thread of its own, so that the steps around this one take none of its stack.
    let job = || {
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .enable_time()
            .build();
        let runtime = runtime.unwrap();
        let task = runtime.spawn(async { timeout(Duration::from_secs(3600), hold()).await });
        describe(runtime.block_on(task))
    };
    let spawner = std::thread::Builder::new().stack_size(16 << 20);
    spawner.spawn(job).unwrap().join().unwrap()
}
