//! What one run of one contender measured.

use std::time::Duration;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sample {
    pub commits_per_second: f64,
    pub p50_ms: Option<f64>,
    pub p99_ms: Option<f64>,
    pub aborted_percent: f64,
    pub broken: Option<f64>,
    /// Processor time of the proxy or pooler, for each commit.
    pub cpu_us: Option<f64>,
    pub peak_mib: Option<f64>,
}

impl Sample {
    /// `latencies` may be those of a random part of the commits.
    pub fn new(commits_per_second: f64, aborted_percent: f64, latencies: &[Duration]) -> Self {
        let milliseconds = || latencies.iter().map(|latency| latency.as_secs_f64() * 1e3);
        let (p50_ms, p99_ms) = (quantile(milliseconds(), 0.5), quantile(milliseconds(), 0.99));
        Self { commits_per_second, aborted_percent, p50_ms, p99_ms, ..Self::default() }
    }

    /// The median of each figure; but broken invariants add up, since a median could hide them.
    pub fn summarise(turns: &[Self]) -> Self {
        let median = |figure: fn(&Self) -> Option<f64>| quantile(turns.iter().filter_map(figure), 0.5);
        Self {
            commits_per_second: median(|turn| Some(turn.commits_per_second)).unwrap_or(f64::NAN),
            p50_ms: median(|turn| turn.p50_ms),
            p99_ms: median(|turn| turn.p99_ms),
            aborted_percent: median(|turn| Some(turn.aborted_percent)).unwrap_or(f64::NAN),
            broken: turns.iter().map(|turn| turn.broken).sum(),
            cpu_us: median(|turn| turn.cpu_us),
            peak_mib: median(|turn| turn.peak_mib),
        }
    }
}

/// By nearest rank.
fn quantile(values: impl Iterator<Item = f64>, share: f64) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(((values.len() as f64 * share).ceil() as usize).checked_sub(1)?).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn latencies_go_by_nearest_rank() {
        let sample = Sample::new(1.0, 0.0, &Vec::from_iter((1..=200).rev().map(Duration::from_secs)));
        assert_eq!((sample.p50_ms, sample.p99_ms), (Some(100_000.0), Some(198_000.0)));
        assert_eq!(Sample::new(0.0, 100.0, &[]).p50_ms, None);
    }

    #[test]
    fn one_bad_turn_is_not_averaged_away() {
        let turn = |rate, broken| Sample { broken: Some(broken), ..Sample::new(rate, 0.0, &[]) };
        assert_eq!(Sample::summarise(&[turn(9.0, 0.0), turn(1.0, 2.0), turn(5.0, 0.0)]), turn(5.0, 2.0));
    }
}
