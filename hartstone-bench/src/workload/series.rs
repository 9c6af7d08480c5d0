//! Hartstone's baselines, and the four tests that add load to them.

use std::time::Duration;

use clap::ValueEnum;

use super::{Background, KILO_WHET, Task, TaskSet};

/// Hertz and Kilo-Whets of the PH baseline: 64 KWIPS each, 40% in all.
const HARMONIC: [(u32, u32); 5] = [(2, 32), (4, 16), (8, 8), (16, 4), (32, 2)];

/// Prime frequencies, each with the workload that comes nearest to 64 KWIPS.
const NON_HARMONIC: [(u32, u32); 5] = [(3, 21), (5, 13), (7, 9), (17, 4), (31, 2)];

/// 40 requests a second of 4 Kilo-Whets: 20% of the CPU on average.
const BACKGROUND: Background = Background {
    mean_gap: Duration::from_millis(25),
    work: KILO_WHET.saturating_mul(4),
    seed: 1,
};

/// What test I adds to the fastest task at each step.
const HERTZ_A_STEP: u32 = 8;

/// Test II scales frequencies in tenths, so they are all kept in tenths.
const TENTHS: u32 = 10;

/// Test IV adds copies of the third task.
const COPIED_TASK: usize = 2;

/// The task set that a test starts from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Series {
    /// Hartstone's PH series: periodic tasks with harmonic frequencies
    Ph,
    /// Hartstone-style, with frequencies of 3, 5, 7, 17 and 31 Hz
    NonHarmonic,
    /// Hartstone-style: PH beside aperiodic requests that want 20% of the CPU
    Background,
}

/// A way to add load, step by step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Test {
    /// The fastest task gains 8 Hz a step
    #[value(name = "1", alias = "I")]
    I = 1,
    /// Every frequency gains a tenth of its baseline a step
    #[value(name = "2", alias = "II")]
    II,
    /// Every job gains a Kilo-Whet a step
    #[value(name = "3", alias = "III")]
    Iii,
    /// A copy of the third task joins at each step
    #[value(name = "4", alias = "IV")]
    IV,
}

impl Test {
    pub const ALL: [Self; 4] = [Self::I, Self::II, Self::Iii, Self::IV];

    pub fn numeral(self) -> &'static str {
        match self {
            Self::I => "I",
            Self::II => "II",
            Self::Iii => "III",
            Self::IV => "IV",
        }
    }
}

impl Series {
    pub fn title(self) -> &'static str {
        match self {
            Self::Ph => "Hartstone PH series",
            Self::NonHarmonic => "Hartstone-style series with non-harmonic periods",
            Self::Background => "Hartstone-style series with aperiodic background work",
        }
    }

    /// The task set of one step. Step 0 is the baseline.
    pub fn step(self, test: Test, step: u32) -> TaskSet {
        let baseline = match self {
            Self::Ph | Self::Background => HARMONIC,
            Self::NonHarmonic => NON_HARMONIC,
        };
        let mut rows = baseline
            .map(|(hertz, work)| (hertz * TENTHS, work))
            .to_vec();
        match test {
            Test::I => rows[baseline.len() - 1].0 += step * HERTZ_A_STEP * TENTHS,
            Test::II => rows
                .iter_mut()
                .for_each(|row| row.0 += row.0 / TENTHS * step),
            Test::Iii => rows.iter_mut().for_each(|row| row.1 += step),
            Test::IV => rows.resize(rows.len() + step as usize, rows[COPIED_TASK]),
        }
        let tasks = rows.iter().zip(1..).map(|(&(tenths, kilo_whets), number)| {
            Task::new(
                format!("task {number}"),
                period(tenths),
                KILO_WHET * kilo_whets,
            )
        });
        TaskSet {
            background: (self == Self::Background).then_some(BACKGROUND),
            ..TaskSet::periodic(tasks.collect())
        }
    }

    /// The last step with a load of at most 100%. No scheduler can hold more.
    pub fn limit(self, test: Test) -> u32 {
        (1..)
            .take_while(|&step| self.step(test, step).fits())
            .count() as u32
    }
}

/// Rounded up to a nanosecond, so that a load of exactly 100% still fits.
fn period(tenths_of_hertz: u32) -> Duration {
    let nanos = Duration::from_secs(TENTHS.into()).as_nanos() as u64;
    Duration::from_nanos(nanos.div_ceil(tenths_of_hertz.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_ph_test_starts_from_the_papers_baseline() {
        for test in Test::ALL {
            let set = Series::Ph.step(test, 0);
            let rows: Vec<_> = set
                .tasks
                .iter()
                .map(|t| (t.hertz(), t.kilo_whets()))
                .collect();
            assert_eq!(rows, [(2., 32.), (4., 16.), (8., 8.), (16., 4.), (32., 2.)]);
            assert!((set.load() - 0.4).abs() < 1e-9);
        }
    }

    #[test]
    fn the_limits_are_the_last_steps_within_the_cpu() {
        assert_eq!(Test::ALL.map(|test| Series::Ph.limit(test)), [30, 15, 7, 7]);
        let percent = |test| Series::Ph.step(test, Series::Ph.limit(test)).load() * 100.0;
        let loads = Test::ALL.map(|test| format!("{:.2}", percent(test)));
        assert_eq!(loads, ["100.00", "100.00", "94.25", "96.00"]);
    }
}
