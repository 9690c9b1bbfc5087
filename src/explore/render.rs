//! Runs and censuses as text, and graphs as DOT.

use std::fmt::{self, Display, Formatter};

use clap::ValueEnum;

use super::stepwise::{HISTORY_COLUMNS, REQUEST_COLUMNS, Relations};
use super::{Census, Fate, Run, Subject, Txn};
use crate::certify::{Conflict, Dependency, Reason};

impl Display for Subject {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::SnapshotIsolation => out.pad("plain SI"),
            Self::Mode(mode) => out.pad(mode.to_possible_value().unwrap_or_else(|| "?".into()).get_name()),
        }
    }
}

impl Display for Fate {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Running => write!(out, "is still running"),
            Self::Committed => write!(out, "commits"),
            Self::Reported(conflict) => write!(out, "commits, and is reported: {}", objection(conflict)),
            Self::RolledBack => write!(out, "rolls back"),
            Self::LostTo(rival, object) => write!(out, "aborts: T{rival} also wrote {object} and committed first"),
            Self::Refused(conflict) => write!(out, "aborts: {}", objection(conflict)),
            Self::Revoked(cause) if cause.is_empty() => write!(out, "aborts: revoked by the protocol"),
            Self::Revoked(cause) => write!(out, "aborts: revoked by the protocol, for {}", path(cause, " -> ")),
        }
    }
}

impl Display for Run {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        for (number, relations) in (1..).zip(&self.iterations) {
            write!(out, "  iteration {number}\n{relations}")?;
        }
        for (reader, object, version) in &self.reads {
            let version =
                version.map_or("the initial version".to_owned(), |writer| format!("the version of T{writer}"));
            writeln!(out, "  r{reader}({object}) reads {version}")?;
        }
        self.fates.iter().try_for_each(|(txn, fate)| writeln!(out, "  T{txn} {fate}"))?;
        let graph = self.graph();
        for edge in &graph.edges {
            writeln!(out, "  edge T{} -{}({})-> T{}", edge.from, label(edge.dependency), edge.object, edge.to)?;
        }
        match (graph.cycle(), graph.serial_order(self.committed()).unwrap_or_default()) {
            (Some(cycle), _) => {
                let members: Vec<_> = cycle.iter().chain(cycle.first()).map(|edge| edge.from).collect();
                writeln!(out, "  NOT SERIALIZABLE: cycle {}", path(&members, " -> "))
            }
            (None, order) if order.is_empty() => writeln!(out, "  serializable: nothing commits"),
            (None, order) => writeln!(out, "  serializable as {}", path(&order, ", ")),
        }
    }
}

impl Display for Relations {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let relations = [
            ("R", &REQUEST_COLUMNS[..], &self.pending),
            ("E", &HISTORY_COLUMNS, &self.executable),
            ("H", &HISTORY_COLUMNS, &self.history),
        ];
        for (name, columns, rows) in relations {
            writeln!(out, "    {name}{}", columns.iter().map(|column| format!(" {column:>4}")).collect::<String>())?;
            for row in rows {
                writeln!(out, "     {}", row.iter().map(|cell| format!(" {cell:>4}")).collect::<String>())?;
            }
        }
        Ok(())
    }
}

impl Display for Census {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        writeln!(out, "{} interleavings, {} of them harmless under plain SI\n", self.interleavings, self.harmless)?;
        writeln!(out, "mode          anomalies  extra aborts  needless aborts")?;
        self.counts.iter().try_for_each(|(subject, count)| {
            writeln!(out, "{subject:<12} {:>10} {:>13} {:>16}", count.anomalies, count.aborts, count.needless_aborts)
        })
    }
}

impl Run {
    /// One digraph with a cluster for each run. As in the papers, rw edges are dashed. A cycle is red, and a
    /// transaction that did not commit is grey.
    pub fn dot(runs: &[(Subject, Self)]) -> impl Display {
        fmt::from_fn(move |out| {
            writeln!(out, "digraph dependencies {{")?;
            for (cluster, (subject, run)) in runs.iter().enumerate() {
                writeln!(out, "  subgraph cluster_{cluster} {{\n    label=\"{subject}\";")?;
                for (txn, fate) in &run.fates {
                    let colour = if fate.is_committed() { "black" } else { "grey" };
                    writeln!(out, "    n{cluster}_{txn} [label=\"T{txn}\", color={colour}, fontcolor={colour}];")?;
                }
                let graph = run.graph();
                let cycle = graph.cycle().unwrap_or_default();
                for edge in &graph.edges {
                    let style = if edge.dependency == Dependency::ReadWrite { "dashed" } else { "solid" };
                    let colour = if cycle.contains(&edge) { "red" } else { "black" };
                    let text = format!("{}({})", label(edge.dependency), edge.object);
                    let ends = format!("n{cluster}_{} -> n{cluster}_{}", edge.from, edge.to);
                    writeln!(out, "    {ends} [label=\"{text}\", style={style}, color={colour}];")?;
                }
                writeln!(out, "  }}")?;
            }
            writeln!(out, "}}")
        })
    }
}

fn objection(conflict: &Conflict) -> String {
    let reason = match conflict.reason {
        Reason::DangerousStructure => "dangerous structure",
        Reason::Cycle => "cycle",
        Reason::StaleRead => "stale read",
        Reason::Disrupted | Reason::Summarised | Reason::Protocol(_) => "conflict",
    };
    let start = conflict.edges.first().map(|edge| format!(" T{}", edge.from.id.0));
    let steps = conflict.edges.iter().map(|edge| format!(" -{}-> T{}", label(edge.dependency), edge.to.id.0));
    format!("{reason}{}", start.into_iter().chain(steps).collect::<String>())
}

fn path(txns: &[Txn], separator: &str) -> String {
    txns.iter().map(|txn| format!("T{txn}")).collect::<Vec<_>>().join(separator)
}

fn label(dependency: Dependency) -> &'static str {
    match dependency {
        Dependency::ReadWrite => "rw",
        Dependency::WriteRead => "wr",
        Dependency::WriteWrite => "ww",
    }
}
