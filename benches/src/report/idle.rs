//! What a tick costs a program that does nothing else.

use std::io;
use std::time::Duration;

use anyhow::Result;
use flyball_benches::{Runtime, Usage};

use crate::Selection;
use crate::markdown::{figure, print_header, print_row};
use crate::samples::Samples;

const PAIRS: usize = 3;
/// Periods under, near and far over the 5 ms at which Flyball's watchdog looks, with their ticks.
const TICKS: [(Duration, u32); 3] = [
    (Duration::from_millis(2), 100),
    (Duration::from_millis(10), 30),
    (Duration::from_millis(100), 6),
];

pub fn report(selection: &Selection) -> Result<()> {
    let runtimes = selection.flyball_and_tokio()?;
    let columns = [
        "period",
        "flavor",
        "flyball's wakes",
        "tokio's wakes",
        "flyball / tokio",
        "noise: tokio / tokio",
        "flyball's CPU, µs",
        "tokio's CPU, µs",
    ];
    print_header("One tick of a mostly idle program", columns);
    for (period, ticks) in TICKS {
        for flavor in selection.flavors() {
            let used = Samples::take(&runtimes, selection.pairs_or(PAIRS), |runtime| {
                Ok((runtime.start_probes(flavor)?).usage_in_ticks(period, ticks, usage)?)
            })?;
            let wakes = used.map(|used| used.wakes as f64 / f64::from(ticks));
            let micros = used.map(|used| (used.cpu / ticks).as_secs_f64() * 1e6);
            print_row(&[
                format!("{} ms", period.as_millis()),
                flavor.to_string(),
                figure(wakes.median(Runtime::Flyball)),
                figure(wakes.median(Runtime::Tokio)),
                figure(wakes.ratio(Runtime::Flyball, Runtime::Tokio)),
                figure(wakes.ratio(Runtime::TokioAgain, Runtime::Tokio)),
                figure(micros.median(Runtime::Flyball)),
                figure(micros.median(Runtime::Tokio)),
            ]);
        }
    }
    Ok(())
}

#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "the standard library has no `getrusage`")]
fn usage() -> io::Result<Usage> {
    // SAFETY: an `rusage` is all integers, so zero is a value of it, and the call writes only it.
    let (status, usage) = unsafe {
        let mut usage = std::mem::zeroed();
        (libc::getrusage(libc::RUSAGE_SELF, &mut usage), usage)
    };
    if status != 0 {
        return Err(io::Error::last_os_error());
    }
    let time = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    Ok(Usage {
        // A thread that goes to sleep makes a voluntary switch.
        wakes: usage.ru_nvcsw as u64,
        cpu: time(usage.ru_utime) + time(usage.ru_stime),
    })
}

#[cfg(not(target_os = "linux"))]
fn usage() -> io::Result<Usage> {
    Err(io::Error::other("counting wakes needs Linux"))
}
