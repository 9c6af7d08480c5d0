//! Measuring in alternating turns, so that a machine's drift falls on every entrant alike.

use anyhow::Result;

/// For each entrant, one result from each turn.
pub struct Samples<K, T = f64>(Vec<(K, Vec<T>)>);

impl<K: Copy + PartialEq, T> Samples<K, T> {
    /// Measures every entrant `turns` times, in a new random order each time.
    pub fn take(
        entrants: &[K],
        turns: usize,
        mut measure: impl FnMut(K) -> Result<T>,
    ) -> Result<Self> {
        let mut results: Vec<_> = entrants.iter().map(|&key| (key, Vec::new())).collect();
        for _ in 0..turns {
            fastrand::shuffle(&mut results);
            for (entrant, results) in &mut results {
                results.push(measure(*entrant)?);
            }
        }
        Ok(Self(results))
    }

    pub fn of(&self, entrant: K) -> Option<&[T]> {
        let (_, results) = self.0.iter().find(|(key, _)| *key == entrant)?;
        Some(results)
    }

    /// One figure from each result.
    pub fn map(&self, figure: impl Fn(&T) -> f64) -> Samples<K> {
        let figures = |(key, results): &(K, Vec<T>)| (*key, results.iter().map(&figure).collect());
        Samples(self.0.iter().map(figures).collect())
    }

    /// An entrant's values from all its turns together.
    pub fn pooled(&self, entrant: K, values: impl Fn(&T) -> &[f64]) -> Option<Distribution> {
        Some(self.of(entrant)?.iter().flat_map(values).copied().collect())
    }
}

impl<K: Copy + PartialEq> Samples<K> {
    pub fn median(&self, entrant: K) -> Option<f64> {
        Some(Distribution::from_iter(self.of(entrant)?.iter().copied()).median())
    }

    /// The median of the ratios within each turn.
    pub fn ratio(&self, over: K, under: K) -> Option<f64> {
        let pairs = self.of(over)?.iter().zip(self.of(under)?);
        Some(Distribution::from_iter(pairs.map(|(over, under)| over / under)).median())
    }
}

/// Values in rising order.
pub struct Distribution(Vec<f64>);

impl FromIterator<f64> for Distribution {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

impl Distribution {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// The least value with `fraction` of the values at or under it. NaN if there are none.
    pub fn quantile(&self, fraction: f64) -> f64 {
        let rank = (fraction * self.0.len() as f64).ceil() as usize;
        *self.0.get(rank.saturating_sub(1)).unwrap_or(&f64::NAN)
    }

    pub fn median(&self) -> f64 {
        (self.quantile(0.5) + self.0.get(self.0.len() / 2).unwrap_or(&f64::NAN)) / 2.0
    }

    pub fn p99(&self) -> f64 {
        self.quantile(0.99)
    }
}

pub fn geometric_mean(ratios: &[f64]) -> Option<f64> {
    let logarithms: f64 = ratios.iter().map(|ratio| ratio.ln()).sum();
    (!ratios.is_empty()).then(|| (logarithms / ratios.len() as f64).exp())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drift_between_turns_cancels_in_a_ratio() {
        let mut calls = 0;
        let samples = Samples::take(&[1, 3], 9, |cost| {
            let slowdown = 1 << (calls / 2);
            calls += 1;
            Ok(f64::from(cost * slowdown))
        });
        let samples = samples.unwrap();
        assert_eq!(samples.ratio(3, 1), Some(3.0));
        assert_eq!(samples.median(1), Some(16.0));
        assert_eq!(samples.ratio(3, 2), None);
    }

    #[test]
    fn quantiles_are_nearest_ranks() {
        let values: Distribution = (1..=200).rev().map(f64::from).collect();
        assert_eq!(values.quantile(0.0), 1.0);
        assert_eq!(values.median(), 100.5);
        assert_eq!(values.p99(), 198.0);
        assert_eq!(values.quantile(1.0), 200.0);
        assert!(Distribution::from_iter([]).median().is_nan());
    }

    #[test]
    fn a_gain_and_an_equal_loss_cancel_in_the_mean() {
        assert_eq!(geometric_mean(&[0.25, 4.0]), Some(1.0));
        assert_eq!(geometric_mean(&[]), None);
    }
}
