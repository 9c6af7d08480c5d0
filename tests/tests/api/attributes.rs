//! `#[flyball::main]` and `#[flyball::test]`.

use std::num::ParseIntError;
use std::rc::Rc;
use std::time::Duration;

use flyball as renamed;
use flyball::Handle;
use flyball::runtime::RuntimeFlavor;
use flyball::time::{Instant, sleep};
use flyball_tests::panic_of;

#[test]
fn main_is_multi_thread_and_keeps_the_signature() {
    #[flyball::main]
    async fn parse<T: std::str::FromStr>(text: &str) -> Result<(T, RuntimeFlavor), T::Err> {
        #![allow(unused_variables)]
        let unused = ();
        Ok((text.parse()?, Handle::current().runtime_flavor()))
    }
    assert_eq!(parse("7"), Ok((7, RuntimeFlavor::MultiThread)));
    assert!(parse::<u8>("seven").is_err());
}

#[test]
fn main_fits_methods_and_opaque_or_diverging_returns() {
    struct Number(u8);
    impl Number {
        #[flyball::main(flavor = "current_thread")]
        async fn shown(&self) -> impl ToString {
            self.0
        }
    }
    #[flyball::main(flavor = "current_thread")]
    async fn diverge() -> ! {
        panic!("diverged")
    }
    assert_eq!(Number(3).shown().to_string(), "3");
    assert_eq!(panic_of(diverge), "diverged");
}

#[flyball::test]
async fn test_is_current_thread_and_may_return_a_result() -> Result<(), ParseIntError> {
    let flavor = Handle::current().runtime_flavor();
    assert_eq!((flavor, "1".parse()?), (RuntimeFlavor::CurrentThread, 1));
    Ok(())
}

#[flyball::test]
#[should_panic(expected = "on purpose")]
async fn other_attributes_are_kept() {
    panic!("on purpose");
}

#[flyball::test(flavor = "multi_thread", worker_threads = 3, name = "three")]
async fn options_reach_the_builder() {
    assert_eq!(Handle::current().name(), Some("three"));
    assert_eq!(Handle::current().metrics().num_workers(), 3);
}

#[renamed::test(crate = "renamed", start_paused = true)]
async fn start_paused_uses_the_virtual_clock() {
    let start = Instant::now();
    sleep(Duration::from_secs(3600)).await;
    assert_eq!(start.elapsed(), Duration::from_secs(3600));
}

#[flyball::test(flavor = "local")]
async fn the_local_flavor_spawns_local_tasks() {
    let task = flyball::task::spawn_local(async { Rc::new(2) });
    assert_eq!(*task.await.unwrap(), 2);
}

macro_rules! generated_test {
    ($name:ident, $body:block) => {
        #[flyball::test]
        async fn $name() $body
    };
}

generated_test!(a_body_may_come_from_a_macro, {
    assert_eq!(flyball::spawn(async { 1 }).await.unwrap(), 1);
});
