//! The worker's lock, for which loom's mutex stands in everywhere else.

use std::sync::Arc;

use loom::cell::Cell;

use super::Preemptions::{Three, Two};
use super::{check, explore, outsider};
use crate::sys::spin_lock::SpinLock;
use crate::sys::sync::thread;

/// Loom reports any two accesses to the count that the lock has not ordered.
fn counter() -> Arc<SpinLock<Cell<u32>>> {
    Arc::new(SpinLock::new(Cell::new(0)))
}

fn bump(count: &Cell<u32>) {
    count.set(count.get() + 1);
}

/// The two that wait both count. The third only tries.
#[test]
fn three_threads_take_turns() {
    explore(Two, [false, true], || {
        let lock = counter();
        let (waiting, trying) = (Arc::clone(&lock), Arc::clone(&lock));
        let waiter = outsider(move || bump(&waiting.lock()));
        let trier = outsider(move || trying.try_lock().map(|count| bump(&count)).is_some());
        bump(&lock.lock());
        waiter.join().unwrap();
        let has_counted = trier.join().unwrap();
        assert_eq!(lock.lock().get(), 2 + u32::from(has_counted));
        has_counted
    });
}

/// The holder keeps the lock until the other thread has given up.
#[test]
fn lock_soon_gives_up() {
    check(Three, || {
        let lock = counter();
        let (held, wanted) = (lock.lock(), Arc::clone(&lock));
        let waiter = outsider(move || wanted.lock_soon().is_none());
        assert!(waiter.join().unwrap());
        drop(held);
        assert!(lock.lock_soon().is_some());
    });
}

/// The holder keeps the lock for longer than a waiter spins.
#[test]
fn a_waiter_that_has_napped_gets_the_lock() {
    check(Two, || {
        let lock = counter();
        let (held, wanted) = (lock.lock(), Arc::clone(&lock));
        let waiter = outsider(move || bump(&wanted.lock()));
        (0..25).for_each(|_| thread::yield_now());
        bump(&held);
        drop(held);
        waiter.join().unwrap();
        assert_eq!(lock.lock().get(), 2);
    });
}
