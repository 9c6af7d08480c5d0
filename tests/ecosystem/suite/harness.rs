//! Runs a test as a Flyball task.

use std::time::Duration;

use tokio::runtime::Builder;

/// Only a hang takes this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Runs `test` on a current-thread runtime, then on two workers.
pub fn on_each_flavor<F: Future<Output = ()> + Send + 'static>(test: impl Fn() -> F) {
    run(&mut Builder::new_current_thread(), test());
    run(Builder::new_multi_thread().worker_threads(2), test());
}

pub fn run(builder: &mut Builder, test: impl Future<Output = ()> + Send + 'static) {
    let runtime = builder.enable_all().build().unwrap();
    let task = runtime.spawn(async {
        let on_flyball = flyball::task::try_id().is_some();
        assert!(on_flyball, "this is tokio: use scripts/ecosystem");
        let finished = tokio::time::timeout(PATIENCE, test).await;
        finished.expect("the test hung");
    });
    if let Err(error) = runtime.block_on(task) {
        std::panic::resume_unwind(error.into_panic());
    }
}

/// The current runtime's routes and their requests, by name.
pub fn routes() -> Vec<String> {
    let routes = flyball::Handle::current().snapshot().routes.into_iter();
    let mut routes = Vec::from_iter(routes.map(|it| format!("{}: {}", it.name, it.requests)));
    routes.sort();
    routes
}
