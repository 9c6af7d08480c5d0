//! The regulator's step and a whole round, as `what/tasks`.

mod brief;

use std::time::Duration;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use flyball_benches::{ROUND_SIZES, Regulator, Rounds};

fn regulator_step(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("regulator-step");
    for tasks in ROUND_SIZES {
        let mut regulator = Regulator::new(tasks);
        group.throughput(Throughput::Elements(tasks.into()));
        group.bench_function(BenchmarkId::from_parameter(tasks), |bencher| {
            bencher.iter(|| regulator.step());
        });
    }
    group.finish();
}

fn whole_round(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("round");
    for tasks in ROUND_SIZES {
        let mut rounds = None;
        group.bench_function(BenchmarkId::from_parameter(tasks), |bencher| {
            let rounds = rounds.get_or_insert_with(|| Rounds::start(tasks, 0).expect("a runtime"));
            bencher.iter_custom(|count| {
                let cost = rounds.run(count.try_into().unwrap_or(u32::MAX));
                Duration::from_secs_f64(cost.nanos * count as f64 / 1e9)
            });
        });
    }
    group.finish();
}

criterion_group! {
    name = benches;
    config = brief::criterion();
    targets = regulator_step, whole_round
}
criterion_main!(benches);
