//! Every workload on every executor, as `workload/flavor/executor`.

mod brief;

use clap::ValueEnum;
use criterion::{BenchmarkId, Criterion, SamplingMode, Throughput};
use flyball_benches::{Flavor, Runtime, Workload};

fn main() {
    let mut criterion = brief::criterion().configure_from_args();
    for &workload in Workload::value_variants() {
        bench(&mut criterion, workload);
    }
    criterion.final_summary();
}

fn bench(criterion: &mut Criterion, workload: Workload) {
    let mut group = criterion.benchmark_group(workload.to_string());
    group.sampling_mode(SamplingMode::Flat);
    group.throughput(Throughput::Elements(workload.operations() as u64));
    for &flavor in Flavor::value_variants() {
        for &runtime in Runtime::value_variants() {
            if runtime == Runtime::TokioAgain || !runtime.supports(workload, flavor) {
                continue;
            }
            let mut runner = None;
            group.bench_function(BenchmarkId::new(flavor.to_string(), runtime), |bencher| {
                let runner =
                    runner.get_or_insert_with(|| runtime.start(flavor).expect("a runtime"));
                bencher.iter_custom(|runs| (0..runs).map(|_| runner.run(workload)).sum());
            });
        }
    }
    group.finish();
}
