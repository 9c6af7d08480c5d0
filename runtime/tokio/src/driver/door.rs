//! Has tokio's reactor watch the socket at which `cargo flyball` attaches, so that an idle process
//! answers. The reactor calls a waker for it, so a turn or a park pays nothing.

use std::future::{Future, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use flyball::driver::Door;
use parking_lot::Mutex;
use real_tokio::io::Interest;
use real_tokio::io::unix::AsyncFd;
use real_tokio::task::unconstrained;

/// The registration holds this as its waker, until [`stop`](Self::stop).
pub(super) struct DoorWatch(Mutex<Option<AsyncFd<Arc<Door>>>>);

impl DoorWatch {
    /// Must be called in the context of a tokio runtime that has I/O.
    #[allow(
        deprecated,
        reason = "`with_interest` is sound for an owned descriptor, and older tokios have no other"
    )]
    pub(super) fn start() -> Option<Arc<Self>> {
        let door = AsyncFd::with_interest(Door::current()?, Interest::READABLE).ok()?;
        let watch = Arc::new(Self(Mutex::new(Some(door))));
        watch.wake_by_ref();
        Some(watch)
    }

    pub(super) fn stop(&self) {
        let _door = self.0.lock().take();
    }
}

impl Wake for DoorWatch {
    fn wake(self: Arc<Self>) {
        let Some(door) = &*self.0.lock() else { return };
        let answer_all = poll_fn(|cx| {
            while let Poll::Ready(Ok(mut edge)) = door.poll_read_ready(cx) {
                edge.clear_ready();
                // A caller that could not be let in waits for the next, or for a look.
                _ = door.get_ref().answer();
            }
            Poll::Ready(())
        });
        // With its budget spent, tokio would call this again from inside itself.
        let waker = Waker::from(Arc::clone(&self));
        _ = pin!(unconstrained(answer_all)).poll(&mut Context::from_waker(&waker));
    }
}
