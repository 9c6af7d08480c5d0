//! A spawn allocates once, and steady rounds not at all.
//!
//! Allocations are counted for the whole process, so there is only one test here.

use std::time::Duration;

use flyball::time::{consume, sleep};
use flyball::{Builder, Group, spawn, yield_now};
use flyball_tests::census::CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator::system();

/// The fewest allocations in a few tries. The first grows the queues, and the test harness may
/// allocate during any one.
async fn allocations_in(body: impl AsyncFn()) -> usize {
    const TRIES: usize = 4;
    let count = || ALLOCATOR.stats().allocations + ALLOCATOR.stats().reallocations;
    let mut fewest = usize::MAX;
    for _ in 0..TRIES {
        let before = count();
        body().await;
        fewest = fewest.min(count() - before);
    }
    fewest
}

#[test]
fn a_spawn_allocates_once_and_steady_rounds_not_at_all() {
    const SPAWNS: usize = 1000;
    let runtime = Builder::new_current_thread().start_paused(true).build();
    runtime.unwrap().block_on(async {
        let spawning = allocations_in(async || {
            for _ in 0..SPAWNS {
                spawn(async {}).await.unwrap();
            }
        });
        // A release build reuses the memory of finished tasks.
        assert_eq!(
            spawning.await,
            if cfg!(debug_assertions) { SPAWNS } else { 0 }
        );

        for poll in [10, 200, 3000].map(Duration::from_micros) {
            let group = Group::builder("busy").build();
            for sleeps in [false, false, true] {
                group.spawn(async move {
                    loop {
                        consume(poll);
                        if sleeps {
                            sleep(poll).await
                        } else {
                            yield_now().await
                        }
                    }
                });
            }
        }
        let rounds = allocations_in(async || sleep(Duration::from_millis(300)).await);
        assert_eq!(rounds.await, 0);
    });
}
