//! Quantities with units, as people type them.

use std::time::Duration;

use super::KILO_WHET;

/// Each unit's spellings in lower case, and its size in the base unit.
type Units = [(&'static [&'static str], f64)];

const NANOSECONDS: &Units = &[
    (&["ns"], 1.0),
    // The micro sign and the Greek letter look alike.
    (&["us", "\u{b5}s", "\u{3bc}s"], 1e3),
    (&["ms"], 1e6),
    (&["s", "sec"], 1e9),
    (&["min"], 60e9),
];
const HERTZ: &Units = &[(&["hz"], 1.0), (&["khz"], 1e3)];
const KILO_WHETS: &Units = &[(
    &[
        "kwhet",
        "kwhets",
        "kilowhet",
        "kilowhets",
        "kilo-whet",
        "kilo-whets",
    ],
    KILO_WHET.as_nanos() as f64,
)];

/// Longer than anyone would simulate, and far from any overflow.
const LONGEST: Duration = Duration::from_secs(24 * 60 * 60);

/// Reads a time such as `2.5 ms`.
pub fn duration(text: &str) -> Result<Duration, String> {
    let nanos = quantity(text, &[NANOSECONDS], "ns, us, ms, s or min")?;
    bounded(text, nanos.round())
}

/// Reads a time, or an amount such as `2 kwhet`.
pub fn work(text: &str) -> Result<Duration, String> {
    let nanos = quantity(
        text,
        &[NANOSECONDS, KILO_WHETS],
        "ns, us, ms, s, min or kwhet",
    )?;
    bounded(text, nanos.round())
}

/// Reads a rate such as `32 Hz`, and gives its period. That is rounded up, so
/// that a load of exactly 100% still fits.
pub fn period_of_rate(text: &str) -> Result<Duration, String> {
    let nanos = 1e9 / quantity(text, &[HERTZ], "Hz or kHz")?;
    bounded(text, if nanos < 1.0 { 0.0 } else { nanos.ceil() })
}

fn quantity(text: &str, units: &[&Units], expected: &str) -> Result<f64, String> {
    let trimmed = text.trim();
    let number = trimmed.trim_end_matches(|c: char| c.is_alphabetic() || c == '-');
    let unit = trimmed[number.len()..].to_lowercase();
    let number = number.trim_end();
    let Ok(value) = number.parse::<f64>() else {
        let hint = match number.contains(',') {
            true => "write a decimal point and no thousands separator",
            false => &format!("write a number and then {expected}"),
        };
        return Err(format!("{text:?} is not a number with a unit; {hint}"));
    };
    if unit.is_empty() {
        return Err(format!("{text:?} has no unit; add {expected}"));
    }
    let mut known = units.iter().copied().flatten();
    let Some((_, size)) = known.find(|(names, _)| names.contains(&unit.as_str())) else {
        return Err(format!("{text:?} has an unknown unit; use {expected}"));
    };
    if value.is_nan() || value <= 0.0 {
        return Err(format!("{text:?} must be greater than zero"));
    }
    Ok(value * size)
}

fn bounded(text: &str, nanos: f64) -> Result<Duration, String> {
    if (1.0..=LONGEST.as_nanos() as f64).contains(&nanos) {
        Ok(Duration::from_nanos(nanos as u64))
    } else {
        Err(format!(
            "{text:?} is out of range; times run from 1 ns to 24 hours"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_and_spacing_do_not_matter() {
        for text in [
            "2.5ms",
            " 2.5  MS ",
            "2.5\u{a0}ms",
            "2500 µs",
            "2500μS",
            "2.5e-3 s",
            "2 KWhet",
            "2 Kilo-Whets",
        ] {
            assert_eq!(work(text), Ok(Duration::from_micros(2500)), "{text}");
        }
        for text in ["500Hz", "500 HZ", "0.5 khz"] {
            assert_eq!(period_of_rate(text), Ok(Duration::from_millis(2)), "{text}");
        }
    }

    #[test]
    fn each_fault_is_named() {
        for (text, cause) in [
            ("10", "has no unit"),
            ("10 Hz", "unknown unit"),
            ("2 kwhet", "unknown unit"),
            ("0 ms", "greater than zero"),
            ("-1 ms", "greater than zero"),
            ("1,5 ms", "decimal point"),
            ("", "not a number"),
            ("ms", "not a number"),
            ("nan ms", "greater than zero"),
            ("0.1 ns", "out of range"),
            ("1e300 s", "out of range"),
        ] {
            let error = duration(text).unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
