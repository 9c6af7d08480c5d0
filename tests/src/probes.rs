//! Small instruments for observing tasks.

use std::any::Any;
use std::future::poll_fn;
use std::panic::{self, AssertUnwindSafe};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::Poll;
use std::time::{Duration, Instant};

/// A count that its clones share.
#[derive(Clone, Debug, Default)]
pub struct Counter(Arc<AtomicUsize>);

impl Counter {
    /// Adds one.
    pub fn bump(&self) {
        self.0.fetch_add(1, SeqCst);
    }

    /// The count so far.
    pub fn get(&self) -> usize {
        self.0.load(SeqCst)
    }

    /// A value that adds one when it is dropped.
    pub fn on_drop(&self) -> OnDrop<impl FnOnce() + use<>> {
        let counter = self.clone();
        OnDrop::new(move || counter.bump())
    }

    /// Lets the runtime run until the count is at least `count`.
    pub async fn reaches(&self, count: usize) {
        while self.get() < count {
            flyball::time::sleep(Duration::from_micros(200)).await;
        }
    }
}

/// Calls a closure when it is dropped.
pub struct OnDrop<F: FnOnce()>(Option<F>);

impl<F: FnOnce()> OnDrop<F> {
    /// A value whose destructor is `action`.
    pub fn new(action: F) -> Self {
        Self(Some(action))
    }

    /// A future that owns this value and never finishes.
    pub async fn held_for_ever(self) {
        std::future::pending().await
    }
}

impl<F: FnOnce()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        if let Some(action) = self.0.take() {
            action();
        }
    }
}

/// The text of a panic's payload, which must be a string.
pub fn message_of(payload: Box<dyn Any + Send>) -> String {
    match payload.downcast::<&str>() {
        Ok(text) => text.to_string(),
        Err(payload) => *payload.downcast().expect("the payload should be a string"),
    }
}

/// The message with which `action` panics. Fails if it does not.
#[track_caller]
pub fn panic_of<T>(action: impl FnOnce() -> T) -> String {
    match panic::catch_unwind(AssertUnwindSafe(action)) {
        Ok(_) => panic!("expected a panic"),
        Err(payload) => message_of(payload),
    }
}

/// Polls `future` once with the current task's waker.
pub async fn poll_once<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    poll_fn(|cx| Poll::Ready(Pin::new(&mut *future).poll(cx))).await
}

/// Suspends once by waking the current task during its poll, as executor-neutral code yields.
pub async fn wake_self() {
    let mut woken = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut woken, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Keeps the thread busy for `duration`, and returns how long that really took.
pub fn spin(duration: Duration) -> Duration {
    let start = Instant::now();
    loop {
        let elapsed = start.elapsed();
        if elapsed >= duration {
            return elapsed;
        }
    }
}

/// Fails unless `message` contains each of `words`.
#[track_caller]
pub fn assert_mentions(message: &str, words: &[&str]) {
    for word in words {
        assert!(message.contains(word), "no {word:?} in {message:?}");
    }
}
