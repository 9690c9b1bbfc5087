//! One conflict, with names in place of numbers and no client's values: a line of the conflict log.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::AbortReason;
use crate::catalog::Catalog;
use crate::certify::{self, Conflict, Reason, TxnId};
use crate::footprint::{ColumnSet, Extent, Origin, TableId, Widening};

/// Turns the numbers in a conflict into names.
pub trait Names {
    fn table(&self, table: TableId) -> Option<String>;

    fn columns(&self, table: TableId, columns: ColumnSet) -> Vec<String>;
}

impl Names for Catalog {
    fn table(&self, table: TableId) -> Option<String> {
        self.table_name(table)
    }

    fn columns(&self, table: TableId, columns: ColumnSet) -> Vec<String> {
        self.column_names(table, columns)
    }
}

/// An abort by the backend: a write conflict, a deadlock, or a daemon's identity write that met another writer.
#[derive(Clone, Copy, Debug)]
pub struct Collision<'a> {
    pub reason: AbortReason,
    pub database: &'a str,
    pub application: &'a str,
    /// The statement that failed, or the one that raised the daemon.
    pub statement: &'a Origin,
    pub table: Option<&'a str>,
    pub daemon: Option<&'a str>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// Rises only when a reader of the older format would misread the newer. Fields may be added without that.
    pub version: u32,
    /// The group's id, a hyphen, and a serial number.
    pub id: String,
    /// RFC 3339, in UTC.
    #[serde(with = "rfc3339")]
    pub time: Timestamp,
    pub database: String,
    pub cause: Cause,
    /// Set in mode `observe`, where the transaction was let through.
    pub committed: bool,
    /// Set when the edges are inferred for a READ COMMITTED transaction.
    pub inferred: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub daemon: Option<String>,
    /// What a failed scheduling protocol said, or else whether a certifier's edges are certain.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    pub victim: Option<u64>,
    pub edges: Vec<Edge>,
    /// Edges beyond [`Record::MAX_EDGES`].
    #[serde(default)]
    pub omitted_edges: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    DangerousStructure,
    Cycle,
    StaleRead,
    Disrupted,
    Summarised,
    Protocol,
    WriteConflict,
    Deadlock,
    Daemon,
    #[serde(other)]
    Other,
}

/// `from` must come before `to` in any serial order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edge {
    pub dependency: Dependency,
    /// `None` when it may be any table.
    pub table: Option<String>,
    pub columns: Vec<String>,
    pub from: Party,
    pub to: Party,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Dependency {
    #[serde(rename = "rw")]
    ReadWrite,
    #[serde(rename = "wr")]
    WriteRead,
    #[serde(rename = "ww")]
    WriteWrite,
}

/// Whatever is unknown is `None` or empty, as the winner of a write conflict is. A certifier's summary
/// of old transactions has no number either.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Party {
    pub transaction: Option<u64>,
    pub application: String,
    pub statement: String,
}

impl Record {
    pub const VERSION: u32 = 1;
    pub const MAX_EDGES: usize = 16;

    fn new(database: &str, cause: Cause, edges: Vec<Edge>) -> Self {
        Self {
            version: Self::VERSION,
            id: String::new(),
            time: Timestamp::UNIX_EPOCH,
            database: clipped(database),
            cause,
            committed: false,
            inferred: false,
            daemon: None,
            message: None,
            victim: None,
            edges,
            omitted_edges: 0,
        }
    }

    pub(super) fn of_conflict(database: &str, conflict: &Conflict, names: &dyn Names, committed: bool) -> Self {
        let (cause, message) = match &conflict.reason {
            Reason::DangerousStructure => (Cause::DangerousStructure, None),
            Reason::Cycle => (Cause::Cycle, None),
            Reason::StaleRead => (Cause::StaleRead, None),
            Reason::Disrupted => (Cause::Disrupted, None),
            Reason::Summarised => (Cause::Summarised, None),
            Reason::Protocol(message) => (Cause::Protocol, message.as_deref().map(clipped)),
        };
        let edges = conflict.edges.iter().take(Self::MAX_EDGES).map(|edge| Edge::named(edge, names)).collect();
        Self {
            committed,
            inferred: conflict.inferred,
            message: message.or_else(|| certainty(conflict, names)),
            victim: Some(conflict.victim.0),
            omitted_edges: conflict.edges.len().saturating_sub(Self::MAX_EDGES),
            ..Self::new(database, cause, edges)
        }
    }

    pub(super) fn of_collision(collision: &Collision) -> Self {
        let cause = match collision.reason {
            AbortReason::WriteConflict => Cause::WriteConflict,
            AbortReason::Deadlock => Cause::Deadlock,
            AbortReason::Daemon => Cause::Daemon,
            AbortReason::Unsafe | AbortReason::Other => Cause::Other,
        };
        let edge = Edge {
            dependency: Dependency::WriteWrite,
            table: collision.table.map(str::to_owned),
            columns: Vec::new(),
            from: Party::default(),
            to: Party::new(None, collision.application, collision.statement),
        };
        Self { daemon: collision.daemon.map(str::to_owned), ..Self::new(collision.database, cause, vec![edge]) }
    }

    pub(super) fn stamped(self, serial: u64, time: Timestamp) -> Self {
        Self { id: format!("{}-{:08x}", self.digest(), serial as u32), time, ..self }
    }

    /// The id that all conflicts among the same statement shapes share, in every run of the proxy.
    pub fn group(&self) -> &str {
        self.id.split('-').next().unwrap_or_default()
    }

    /// Whether it committed in mode `observe`, and its dependencies may not all be real.
    pub(super) fn is_doubtful_anomaly(&self) -> bool {
        self.committed && self.message.as_ref().is_some_and(|message| message.starts_with("not certain"))
    }

    /// The edges are sorted first, so a cycle is one group whichever of its transactions lost.
    fn digest(&self) -> String {
        let mut shapes: Vec<_> = self
            .edges
            .iter()
            .map(|edge| (edge.dependency, &edge.table, &edge.from.statement, &edge.to.statement))
            .collect();
        shapes.sort_unstable();
        let key = (&self.database, self.cause, self.committed, self.inferred, &self.daemon, shapes);
        let mut bytes = serde_json::to_vec(&key).unwrap_or_default();
        bytes.extend(self.is_doubtful_anomaly().then_some(b'?'));
        let digest = Sha256::digest(bytes);
        digest.iter().take(5).map(|byte| format!("{byte:02x}")).collect()
    }

    pub fn parties(&self) -> impl Iterator<Item = &Party> {
        self.edges.iter().flat_map(|edge| [&edge.from, &edge.to])
    }
}

impl Edge {
    fn named(edge: &certify::Edge, names: &dyn Names) -> Self {
        let (table, columns) = match edge.extent {
            Extent::Table(table) => (
                Some(names.table(table).unwrap_or_else(|| format!("table {}", table.0))),
                names.columns(table, edge.columns),
            ),
            Extent::Everything => (None, Vec::new()),
        };
        let dependency = match edge.dependency {
            certify::Dependency::ReadWrite => Dependency::ReadWrite,
            certify::Dependency::WriteRead => Dependency::WriteRead,
            certify::Dependency::WriteWrite => Dependency::WriteWrite,
        };
        let party = |party: &certify::Party| {
            Party::new(Some(party.id.0).filter(|id| *id != TxnId::SUMMARY.0), &party.application, &party.statement)
        };
        Self { dependency, table, columns, from: party(&edge.from), to: party(&edge.to) }
    }
}

impl Party {
    fn new(transaction: Option<u64>, application: &str, statement: &Origin) -> Self {
        Self { transaction, application: clipped(application), statement: statement.to_string() }
    }
}

/// Clients choose these names, and their length.
fn clipped(text: &str) -> String {
    text[..text.floor_char_boundary(256)].to_owned()
}

impl fmt::Display for Cause {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::DangerousStructure => "two read-write dependencies in a row between concurrent transactions",
            Self::Cycle => "a cycle of dependencies",
            Self::StaleRead => "an updater read what a concurrent transaction wrote",
            Self::Disrupted => "a table was truncated, rewritten or altered under a running transaction",
            Self::Summarised => "a transaction so old that its rivals survive only in a summary",
            Self::Protocol => "a request refused by the scheduling protocol",
            Self::WriteConflict => "two concurrent writes of one row",
            Self::Deadlock => "a deadlock",
            Self::Daemon => "a daemon's identity write met a concurrent write",
            Self::Other => "a serialization failure",
        })
    }
}

pub(super) mod rfc3339 {
    use jiff::Timestamp;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(time: &Timestamp, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(&format_args!("{time:.3}"))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Timestamp, D::Error> {
        String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
    }
}

/// Says whether the rows of all edges are known, or else why those of one are not.
fn certainty(conflict: &Conflict, names: &dyn Names) -> Option<String> {
    if conflict.edges.is_empty()
        || !matches!(conflict.reason, Reason::Cycle | Reason::DangerousStructure | Reason::StaleRead)
    {
        return None;
    }
    let Some((edge, (_, cause, is_read))) = conflict.edges.iter().find_map(|edge| Some((edge, edge.doubt()?))) else {
        return Some("the rows of every dependency are certain".into());
    };
    if cause == Widening::Timing {
        return Some(format!("not certain, because {}", cause.describe()));
    }
    let table = Edge::named(edge, names).table.unwrap_or_else(|| "some table".into());
    Some(format!(
        "not certain, because a {} of {table} is wide: {}",
        if is_read { "read" } else { "write" },
        cause.describe()
    ))
}
