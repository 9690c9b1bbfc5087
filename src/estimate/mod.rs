//! El-Makky's model of abort rates under snapshot isolation, SSI and read validation, and the mode that it suggests.
//!
//! The model is an average-case analysis of a uniformly used database, good while aborts are rare. The numbers of
//! equations are those of the paper's section 5.

mod measured;

use std::fmt;

use crate::certify::Mode;

/// Beyond this chance of an abort, the terms that the model leaves out begin to count.
const RARE: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Parameters {
    pub objects: f64,
    pub updates_per_second: f64,
    pub queries_per_second: f64,
    /// Objects for each transaction.
    pub update_reads: f64,
    pub update_writes: f64,
    pub query_reads: f64,
    /// How long a transaction runs.
    pub update_seconds: f64,
    pub query_seconds: f64,
}

/// The chance that a transaction of each class aborts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Chances {
    pub update: f64,
    pub query: f64,
}

impl Parameters {
    /// The largest case of the paper's first study.
    pub const EXAMPLE: Self = Self {
        objects: 500_000.0,
        updates_per_second: 2000.0,
        queries_per_second: 8000.0,
        update_reads: 2.0,
        update_writes: 2.0,
        query_reads: 50.0,
        update_seconds: 0.04,
        query_seconds: 0.5,
    };

    /// Sets the durations as the paper does, from the time of one read or write.
    pub fn with_action_seconds(self, seconds: f64) -> Self {
        let update_seconds = (self.update_reads + self.update_writes) * seconds;
        Self { update_seconds, query_seconds: self.query_reads * seconds, ..self }
    }

    /// Equation 1.
    pub fn snapshot_isolation(&self) -> Chances {
        Chances::capped(self.update_writes * self.overwritten(self.update_seconds), 0.0)
    }

    /// Equation 2. The backend's write conflicts remain, which shows when updates write more than they read.
    pub fn validate(&self) -> Chances {
        Chances::capped(self.update_reads.max(self.update_writes) * self.overwritten(self.update_seconds), 0.0)
    }

    /// Equations 3 and 11.
    pub fn ssi(&self) -> Chances {
        let update_misses = self.update_reads * self.overwritten(self.update_seconds);
        let query_misses = self.query_reads * self.overwritten(self.query_seconds / 2.0);
        let reads_under_way = self.queries_per_second * self.query_seconds * self.query_reads
            + self.updates_per_second * self.update_seconds * self.update_reads;
        let update_is_missed = self.update_writes * reads_under_way / (2.0 * self.objects);
        // As the entry of a structure (5), as its exit (8), and as its pivot (9).
        let structures = update_misses.powi(2) / 2.0 + update_is_missed * (update_misses / 2.0 + update_misses);
        Chances::capped(structures + self.snapshot_isolation().update, query_misses * update_misses)
    }

    pub fn aborts_per_second(&self, chances: Chances) -> f64 {
        chances.update * self.updates_per_second + chances.query * self.queries_per_second
    }

    /// The model has no formula for `precise`, which lies between plain snapshot isolation and SSI.
    pub fn recommendation(&self) -> Mode {
        let validate_wins = self.aborts_per_second(self.validate()) < self.aborts_per_second(self.ssi());
        if validate_wins { Mode::Validate } else { Mode::Precise }
    }

    /// The chance that some update writes a given object within this time.
    fn overwritten(&self, seconds: f64) -> f64 {
        self.update_writes * self.updates_per_second * seconds / self.objects
    }
}

impl Chances {
    fn capped(update: f64, query: f64) -> Self {
        Self { update: update.min(1.0), query: query.min(1.0) }
    }
}

/// The parameters, the estimates and the recommendation.
impl fmt::Display for Parameters {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "objects   {:.0}", self.objects)?;
        let Self {
            updates_per_second: rate, update_reads: reads, update_writes: writes, update_seconds: seconds, ..
        } = self;
        writeln!(
            out,
            "updates   {rate:.1} a second, each with {reads:.1} reads and {writes:.1} writes in {seconds:.4} s"
        )?;
        let Self { queries_per_second: rate, query_reads: reads, query_seconds: seconds, .. } = self;
        writeln!(out, "queries   {rate:.1} a second, each with {reads:.1} reads in {seconds:.4} s\n")?;

        writeln!(out, "           updates abort  queries abort  aborts a second")?;
        let rows = [("plain SI", self.snapshot_isolation()), ("ssi", self.ssi()), ("validate", self.validate())];
        for (name, chances) in rows {
            let (updates, queries, rate) =
                (100.0 * chances.update, 100.0 * chances.query, self.aborts_per_second(chances));
            writeln!(out, "{name:<10} {updates:>12.4}% {queries:>13.4}% {rate:>16.4}")?;
        }
        writeln!(
            out,
            "\nRecommended: {}",
            match self.recommendation() {
                Mode::Validate => "--mode validate. It aborts less than ssi here, and never a query.",
                _ => "--mode precise. It lies between plain SI and ssi, and validate aborts no less than ssi here.",
            }
        )?;
        if rows.iter().any(|(_, chances)| chances.update.max(chances.query) > RARE) {
            writeln!(
                out,
                "The model assumes that aborts are rare, so read figures above {}% only as high.",
                100.0 * RARE
            )?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
