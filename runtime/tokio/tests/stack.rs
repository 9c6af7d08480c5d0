//! A large future, closure or output needs about as little stack as on tokio, however it is passed.

#![cfg(target_os = "linux")]

use std::fs::File;
use std::hint::black_box;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

const LARGE: usize = 128 << 10;

/// Room for more copies of a large value than either runtime makes.
const DEEPEST: usize = 48 * LARGE;

/// Each thread gets a stack of a new size, since the C library would hand out a used one again.
fn fresh_stack_size() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(1);
    DEEPEST + (1 << 20) + THREADS.fetch_add(1, Relaxed) * (64 << 10)
}

/// The most copies of a large value that the stack of any thread has held.
#[derive(Clone, Default)]
struct Gauge(Arc<AtomicUsize>);

impl Gauge {
    /// A new stack is all zeros, and the deepest call has left its return address in it.
    fn read_this_thread(&self) {
        let mut stack = vec![0_u8; DEEPEST];
        let start = (&raw const stack).addr() - DEEPEST;
        let memory = File::open("/proc/self/mem").unwrap();
        memory.read_exact_at(&mut stack, start as u64).unwrap();
        let blank = vec![0; 4096];
        let untouched = stack.chunks(blank.len()).take_while(|page| *page == blank);
        let used = DEEPEST - untouched.count() * blank.len();
        self.0.fetch_max(used / LARGE, Relaxed);
    }
}

async fn large() -> usize {
    let bytes = [1_u8; LARGE];
    std::future::ready(()).await;
    black_box(&bytes).len()
}

fn large_job() -> impl FnOnce() -> usize {
    let bytes = [1_u8; LARGE];
    move || black_box(&bytes).len()
}

fn large_output() -> [u8; LARGE] {
    black_box([1; LARGE])
}

/// Defines `copies`, which measures each way on the runtime of this crate.
macro_rules! ways {
    ($module:ident, $tokio:ident) => {
        mod $module {
            use std::time::Duration;

            use $tokio::runtime::{Builder, Runtime};
            use $tokio::task::{JoinSet, LocalSet, coop, spawn_blocking, spawn_local};
            use $tokio::time::{Instant, timeout, timeout_at};
            use $tokio::{spawn, task};

            use super::*;

            const HOUR: Duration = Duration::from_secs(3600);

            const WAYS: &[(&str, fn(&Runtime))] = &[
                ("block_on", |rt| _ = rt.block_on(large())),
                ("Handle::block_on", |rt| _ = rt.handle().block_on(large())),
                ("LocalSet::block_on", |rt| {
                    LocalSet::new().block_on(rt, large());
                }),
                ("spawn", |rt| _ = rt.block_on(spawn(large()))),
                ("Runtime::spawn", |rt| _ = rt.block_on(rt.spawn(large()))),
                ("Handle::spawn", |rt| {
                    rt.block_on(rt.handle().spawn(large())).unwrap();
                }),
                ("spawn_local", |rt| {
                    let set = LocalSet::new();
                    let _entered = set.enter();
                    set.block_on(rt, spawn_local(large())).unwrap();
                }),
                ("JoinSet::spawn", |rt| {
                    let mut set = JoinSet::new();
                    set.spawn(large());
                    rt.block_on(set.join_all());
                }),
                ("JoinSet::spawn_on", |rt| {
                    let mut set = JoinSet::new();
                    set.spawn_on(large(), rt.handle());
                    rt.block_on(set.join_all());
                }),
                ("timeout", |rt| {
                    _ = rt.block_on(async { timeout(HOUR, large()).await });
                }),
                ("timeout_at", |rt| {
                    _ = rt.block_on(async { timeout_at(Instant::now() + HOUR, large()).await });
                }),
                ("unconstrained", |rt| {
                    rt.block_on(async { coop::unconstrained(large()).await });
                }),
                ("run_until", |rt| {
                    rt.block_on(async { LocalSet::new().run_until(large()).await });
                }),
                ("spawn_blocking", |rt| {
                    rt.block_on(spawn_blocking(large_job())).unwrap();
                }),
                ("Runtime::spawn_blocking", |rt| {
                    rt.block_on(rt.spawn_blocking(large_job())).unwrap();
                }),
                ("block_in_place", |rt| {
                    let blocks = async { task::block_in_place(large_job()) };
                    rt.handle().block_on(blocks);
                }),
                ("the output of block_on", |rt| {
                    rt.block_on(async { large_output() });
                }),
                ("the output of block_in_place", |rt| {
                    let blocks = async { task::block_in_place(large_output).len() };
                    rt.handle().block_on(blocks);
                }),
                ("the output of a task", |rt| {
                    rt.block_on(async { spawn(async { large_output() }).await.is_ok() });
                }),
                ("the output of a blocking job", |rt| {
                    rt.block_on(async { spawn_blocking(large_output).await.is_ok() });
                }),
                ("the output of a task in a set", |rt| {
                    let mut set = JoinSet::new();
                    set.spawn(async { large_output() });
                    rt.block_on(async { set.join_next().await.is_some() });
                }),
            ];

            fn measure(way: fn(&Runtime)) -> usize {
                let gauge = Gauge::default();
                let (ours, theirs) = (gauge.clone(), gauge.clone());
                let run = move || {
                    let runtime = Builder::new_current_thread()
                        .enable_all()
                        .thread_stack_size(fresh_stack_size())
                        .on_thread_stop(move || theirs.read_this_thread())
                        .build()
                        .unwrap();
                    let _context = runtime.enter();
                    way(&runtime);
                    ours.read_this_thread();
                };
                let thread = thread::Builder::new().stack_size(fresh_stack_size());
                thread.spawn(run).unwrap().join().unwrap();
                gauge.0.load(Relaxed)
            }

            pub fn copies() -> impl Iterator<Item = (&'static str, usize)> {
                WAYS.iter().map(|&(name, way)| (name, measure(way)))
            }
        }
    };
}

ways!(on_tokio, real_tokio);
ways!(on_flyball, flyball_tokio);

#[test]
fn the_stack_holds_at_most_one_more_copy_than_on_tokio() {
    let mut deeper = Vec::new();
    for ((way, tokio), (_, flyball)) in on_tokio::copies().zip(on_flyball::copies()) {
        println!("{way}: {tokio} copies on tokio, {flyball} on Flyball");
        assert!((1..DEEPEST / LARGE).contains(&tokio), "the gauge is wrong");
        deeper.extend((flyball > tokio + 1).then_some(way));
    }
    assert!(deeper.is_empty(), "{deeper:?}");
}
