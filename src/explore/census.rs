//! Counts both mistakes, anomalies and needless aborts, over every interleaving of a history's transactions.

use anyhow::ensure;

use super::{Explorer, History, Operation, Subject};

const MAX_INTERLEAVINGS: u64 = 100_000;

#[derive(Clone, Debug)]
pub struct Census {
    pub interleavings: u64,
    /// Those in which plain snapshot isolation commits no cycle.
    pub harmless: u64,
    pub counts: Vec<(Subject, Count)>,
}

/// Numbers of interleavings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    /// A cycle committed.
    pub anomalies: u64,
    /// Fewer transactions committed than under plain snapshot isolation.
    pub aborts: u64,
    /// That, although plain snapshot isolation committed no cycle.
    pub needless_aborts: u64,
}

impl Census {
    pub fn take(explorer: &mut Explorer, subjects: &[Subject], history: &History) -> anyhow::Result<Self> {
        let counts = subjects.iter().map(|subject| (*subject, Count::default())).collect();
        let mut census = Self { interleavings: 0, harmless: 0, counts };
        history.for_each_interleaving(|history| {
            let plain = explorer.run(Subject::SnapshotIsolation, history)?;
            let harmless = plain.graph().cycle().is_none();
            census.interleavings += 1;
            census.harmless += u64::from(harmless);
            for (subject, count) in &mut census.counts {
                let run = explorer.run(*subject, history)?;
                let aborted = run.committed().len() < plain.committed().len();
                count.anomalies += u64::from(run.graph().cycle().is_some());
                count.aborts += u64::from(aborted);
                count.needless_aborts += u64::from(aborted && harmless);
            }
            Ok(())
        })?;
        Ok(census)
    }
}

impl History {
    /// Visits every order of the operations that keeps each transaction's own.
    pub fn for_each_interleaving(&self, mut visit: impl FnMut(&Self) -> anyhow::Result<()>) -> anyhow::Result<()> {
        let programs: Vec<_> = self.programs().into_values().collect();
        // The multinomial coefficient, one factor at a time. It never falls, so it can be checked on the way.
        let mut count = 1;
        for (placed, own) in (1..).zip(programs.iter().flat_map(|program| 1..=program.len() as u64)) {
            count = count * placed / own;
            ensure!(
                count <= MAX_INTERLEAVINGS,
                "these transactions have more than {MAX_INTERLEAVINGS} interleavings; leave out some operations"
            );
        }
        interleave(&mut programs.iter().map(Vec::as_slice).collect::<Vec<_>>(), &mut Self::default(), &mut visit)
    }
}

fn interleave(
    left: &mut [&[&Operation]],
    prefix: &mut History,
    visit: &mut impl FnMut(&History) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    if left.iter().all(|program| program.is_empty()) {
        return visit(prefix);
    }
    for index in 0..left.len() {
        let program = left[index];
        let Some((next, rest)) = program.split_first() else { continue };
        left[index] = rest;
        prefix.0.push(Operation { joins_batch: false, ..(*next).clone() });
        interleave(left, prefix, visit)?;
        prefix.0.pop();
        left[index] = program;
    }
    Ok(())
}
