//! Settings from the environment, for programs whose code sets none.

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use flyball_control::OutOfRange;

use super::{CpuQuota, Preemption};

const CPU_QUOTA: &str = "FLYBALL_CPU_QUOTA";
const PREEMPT: &str = "FLYBALL_PREEMPT";
const RULES: &str = "FLYBALL_RULES";
pub(super) const ROUND: &str = "FLYBALL_ROUND";
pub(super) const STALL_THRESHOLD: &str = "FLYBALL_STALL_THRESHOLD";

/// The seconds in each unit.
const UNITS: [(&str, f64); 6] = [
    ("ns", 1e-9),
    ("us", 1e-6),
    ("µs", 1e-6),
    ("μs", 1e-6),
    ("ms", 1e-3),
    ("s", 1.0),
];

/// Reads a duration such as `500us`.
pub(super) fn duration(variable: &'static str) -> Result<Option<Duration>, OutOfRange> {
    let allowed = "a number with a unit of ns, us, ms or s, such as 500us";
    read(variable, parse, allowed)
}

pub(super) fn preemption() -> Result<Option<Preemption>, OutOfRange> {
    let parse = |text: &str| match &*text.trim().to_lowercase() {
        "off" => Some(Preemption::Off),
        "polls" => Some(Preemption::Polls),
        "all" => Some(Preemption::All),
        _ => None,
    };
    read(PREEMPT, parse, "off, polls or all")
}

pub(super) fn cpu_quota() -> Result<Option<CpuQuota>, OutOfRange> {
    let parse = |text: &str| match &*text.trim().to_lowercase() {
        "auto" => Some(CpuQuota::Auto),
        "off" => Some(CpuQuota::Off),
        cores => cores.parse().ok().map(CpuQuota::Cores),
    };
    let quota = read(CPU_QUOTA, parse, "auto, off or a number of cores")?;
    quota.map(|quota| quota.check(CPU_QUOTA)).transpose()
}

pub(super) fn rules() -> Option<PathBuf> {
    let path = env::var_os(RULES).filter(|path| !path.is_empty());
    path.map(PathBuf::from)
}

/// An empty variable counts as unset.
fn read<T>(
    variable: &'static str,
    parse: fn(&str) -> Option<T>,
    allowed: &'static str,
) -> Result<Option<T>, OutOfRange> {
    let value = env::var_os(variable).filter(|value| !value.is_empty());
    let parsed = value.map(|value| {
        (value.to_str().and_then(parse)).ok_or_else(|| OutOfRange::new(variable, value, allowed))
    });
    parsed.transpose()
}

fn parse(text: &str) -> Option<Duration> {
    let text = text.trim().to_lowercase();
    let (number, seconds) = UNITS
        .iter()
        .find_map(|&(unit, seconds)| Some((text.strip_suffix(unit)?, seconds)))?;
    Duration::try_from_secs_f64(number.trim().parse::<f64>().ok()? * seconds).ok()
}

#[cfg(all(test, not(flyball_loom)))]
mod tests {
    use super::*;

    #[test]
    fn units_are_read_in_any_case_and_spacing() {
        for text in ["500us", " 500 US ", "500µs", "0.5ms", "500000ns", "0.0005s"] {
            assert_eq!(parse(text), Some(Duration::from_micros(500)), "{text}");
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["500", "ms", "-1ms", "1 minute", "NaNs", "infs", "1,5ms"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
