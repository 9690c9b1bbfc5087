//! The model's parameters from the metrics of a proxy in `observe` mode.

use anyhow::ensure;

use super::Parameters;
use crate::certify::Workload;

const UPTIME: &str = "unskew_uptime_seconds";

impl Parameters {
    /// Reads the text of `/metrics`. Samples that differ only in their labels are added up.
    pub fn from_metrics(text: &str) -> anyhow::Result<Self> {
        let total = |name: &str| -> f64 {
            let samples = text.lines().filter_map(|line| line.strip_prefix(name));
            let values = samples.filter_map(|rest| match rest.starts_with('{') {
                true => rest.rsplit_once('}').map(|(_, value)| value),
                false => rest.strip_prefix(' '),
            });
            let numbers = values.filter_map(|value| value.split_whitespace().next()?.parse::<f64>().ok());
            numbers.filter(|number| number.is_finite() && *number >= 0.0).sum()
        };
        let (workload, seconds) = (Workload::from_counters(|name| total(name) as u64), total(UPTIME));
        ensure!(
            workload.updates > 0 && seconds > 0.0,
            "these metrics count no update; take them from a proxy that has served your workload with --mode observe"
        );
        Ok(Self::from_workload(&workload, seconds))
    }

    /// Idle time lowers the rates and lengthens the durations alike, so the chances of an abort do not depend on it.
    pub fn from_workload(workload: &Workload, seconds: f64) -> Self {
        let mean = |total: u64, count: u64| total as f64 / count.max(1) as f64;
        let updates_per_second = workload.updates as f64 / seconds;
        Self {
            // With no overlap seen, the database is taken to be as small as the sample allows.
            objects: mean(workload.sampled_pairs, workload.overlapping_pairs).max(1.0),
            updates_per_second,
            queries_per_second: workload.queries as f64 / seconds,
            update_reads: mean(workload.update_reads, workload.updates),
            update_writes: mean(workload.update_writes, workload.updates),
            query_reads: mean(workload.query_reads, workload.queries),
            update_seconds: mean(workload.updates_during_updates, workload.updates) / updates_per_second,
            query_seconds: mean(workload.updates_during_queries, workload.queries) / updates_per_second,
        }
    }
}
