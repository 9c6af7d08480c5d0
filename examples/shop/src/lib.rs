//! The shop's work, which is the same under both frameworks.

use std::hint::black_box;

/// A few milliseconds of arithmetic.
const ROWS_IN_A_REPORT: u64 = 7_000_000;

pub fn price(item: u64) -> String {
    format!("{}.50\n", item % 100)
}

pub fn report(id: u64) -> String {
    let sum = (0..ROWS_IN_A_REPORT).fold(id, |sum, row| black_box(sum.rotate_left(5) ^ row));
    format!("{sum}\n")
}
