//! The figures of a comparison as tables and plots.

use super::sample::Sample;
use crate::bench::contender::Contender;
use crate::bench::plot::{Panel, Plot};
use crate::bench::table::{Table, figure};
use crate::certify::Mode;

#[derive(Debug)]
pub struct Measured {
    pub workload: &'static str,
    pub clients: u32,
    pub samples: Vec<(Contender, Sample)>,
}

impl Measured {
    /// The default mode's commits per second over those of `peer`.
    fn ratio_to(&self, peer: Contender) -> Option<f64> {
        let rate =
            |wanted| self.samples.iter().find(|(who, _)| *who == wanted).map(|(_, sample)| sample.commits_per_second);
        Some(rate(Contender::Unskew(Mode::default()))? / rate(peer)?)
    }
}

pub fn figures(all: &[Measured]) -> Table {
    let titles = ["Commits/s", "p50 ms", "p99 ms", "Aborted %", "Broken", "CPU µs/commit", "Peak MiB"];
    let mut table = Table::new(&["Workload", "Contender"], titles);
    for measured in all {
        for (contender, sample) in &measured.samples {
            table.push([
                measured.workload.into(),
                contender.to_string(),
                figure(sample.commits_per_second, 0),
                figure(sample.p50_ms, 2),
                figure(sample.p99_ms, 2),
                figure(sample.aborted_percent, 1),
                figure(sample.broken, 0),
                figure(sample.cpu_us, 0),
                figure(sample.peak_mib, 1),
            ]);
        }
    }
    table
}

pub fn ratios(all: &[Measured]) -> Table {
    let titles =
        ["Clients", "To PgBouncer", "To direct serializable", "To direct repeatable read", "Literals to prepared"];
    let mut table = Table::new(&["Workload"], titles);
    for measured in all {
        let peers = [Contender::PgBouncer, Contender::Serializable, Contender::RepeatableRead];
        let prepared = all.iter().find(|other| measured.workload.strip_suffix("-literals") == Some(other.workload));
        let kept = prepared.and_then(|prepared| Some(measured.ratio_to(peers[0])? / prepared.ratio_to(peers[0])?));
        let ratios = peers.map(|peer| measured.ratio_to(peer)).into_iter().chain([kept]).map(|ratio| figure(ratio, 2));
        table.push([measured.workload.into(), measured.clients.to_string()].into_iter().chain(ratios));
    }
    table
}

/// Each plot with the name of its file.
pub fn plots(all: &[Measured]) -> Vec<(&'static str, String)> {
    let plot = |title: &str, decimals, value: fn(&Sample) -> Option<f64>| {
        let panel = |measured: &Measured| Panel {
            title: format!("{}, {} clients", measured.workload, measured.clients),
            bars: measured.samples.iter().filter_map(|(who, sample)| Some((*who, value(sample)?))).collect(),
        };
        Plot { title: format!("{title} (grey allows anomalies)"), decimals, panels: all.iter().map(panel).collect() }
            .to_string()
    };
    vec![
        ("throughput.svg", plot("Commits per second", 0, |sample| Some(sample.commits_per_second))),
        ("latency.svg", plot("99th percentile of latency, in ms", 2, |sample| sample.p99_ms)),
        ("aborts.svg", plot("Transactions aborted, in percent", 1, |sample| Some(sample.aborted_percent))),
        ("cpu.svg", plot("Processor time of the hop, in µs per commit", 0, |sample| sample.cpu_us)),
    ]
}
