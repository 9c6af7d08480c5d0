//! Auto traits that code written for tokio relies on. The compiler checks them.

use std::cell::Cell;
use std::fmt::Debug;
use std::future::Ready;
use std::marker::PhantomPinned;

use flyball::task::{AbortHandle, JoinError, JoinHandle, JoinSet, LocalSet};
use flyball::time::error::Elapsed;
use flyball::time::{Instant, Interval, Timeout};
use flyball::{Handle, Runtime};

/// `Send`, but not `Sync`, `Unpin` or `Debug`.
struct Awkward((Cell<()>, PhantomPinned));

const fn shareable<T: Send + Sync + Unpin + Debug>() {}
const fn movable<T: Unpin + Debug + Default>() {}

const _: () = {
    shareable::<AbortHandle>();
    shareable::<Elapsed>();
    shareable::<Handle>();
    shareable::<Instant>();
    shareable::<Interval>();
    shareable::<JoinError>();
    shareable::<JoinHandle<Cell<u8>>>();
    shareable::<JoinSet<Awkward>>();
    shareable::<Runtime>();
    shareable::<Timeout<Ready<()>>>();
    movable::<LocalSet>();
};
