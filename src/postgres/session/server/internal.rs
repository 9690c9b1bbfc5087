//! Every statement that the proxy itself runs in a client's session, except COMMIT, which needs a permit.

use std::borrow::Cow;

use super::{Block, Reply, Status};
use crate::daemon::IdentityWrite;
use crate::sql::Level;
use crate::sql::analysis::question::Argument;
use crate::sql::analysis::{Inquiry, Parameter};

#[derive(Clone, Copy)]
pub enum Internal<'a> {
    /// Opens a block of ours around work that the client sent in autocommit.
    Begin,
    /// The client's own, which it has had the answer to.
    HeldBegin,
    /// The client is not idle in our block, however long the verdict takes.
    IgnoreIdleTimeout,
    Rollback,
    /// Does nothing but take the snapshot.
    TakeSnapshot,
    IdentifySnapshot,
    RestateLevel,
    /// These two move the transaction to another level, the first only if it already has a snapshot.
    StartOver,
    SetLevel(Level),
    /// The text comes from `probe.rs`.
    Probe(&'a str),
    ListRewrittenRelations,
    FireDeferredTriggers,
    /// The text comes from the daemons.
    ListWrittenTables(&'a str),
    IdentityWrite(&'a IdentityWrite),
    SetSavepoint,
    RollBackToSavepoint,
    ReleaseSavepoint,
    /// These run behind that savepoint.
    LimitQuestionTime,
    SearchOnlyCatalog,
    Question(&'a Inquiry),
    /// These three rebuild the client's failed block after a replay that went astray.
    BeginForClient {
        read_only: bool,
    },
    SavepointForClient(&'a [u8]),
    Fail,
}

/// The relations that the transaction has truncated, rewritten or dropped. All of those take an exclusive lock, and
/// leave the relation gone or its definition no older than the transaction. A mere LOCK TABLE leaves neither sign.
const REWRITTEN_RELATIONS: &str = "/* unskew */ SELECT pg_catalog.array_to_string(ARRAY(\
    SELECT relation FROM pg_catalog.pg_lock_status() \
    WHERE pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() AND relation IS NOT NULL \
    AND mode OPERATOR(pg_catalog.=) 'AccessExclusiveLock' \
    AND (pg_catalog.pg_table_is_visible(relation) IS NULL OR 0 OPERATOR(pg_catalog.>=) ANY (\
    SELECT pg_catalog.age(xmin) FROM pg_catalog.pg_class WHERE oid OPERATOR(pg_catalog.=) relation UNION ALL \
    SELECT pg_catalog.age(xmin) FROM pg_catalog.pg_attribute WHERE attrelid OPERATOR(pg_catalog.=) relation))), ' ')";

impl Internal<'_> {
    pub fn text(&self) -> Cow<'_, [u8]> {
        let text = match self {
            Self::Begin | Self::HeldBegin => "BEGIN",
            Self::IgnoreIdleTimeout => "SET LOCAL idle_in_transaction_session_timeout = 0",
            Self::Rollback => "ROLLBACK",
            Self::TakeSnapshot => "/* unskew */ SELECT",
            Self::IdentifySnapshot => "/* unskew */ SELECT pg_catalog.txid_current_snapshot()",
            Self::RestateLevel => "SET transaction_isolation = 'repeatable read'",
            Self::StartOver => "ROLLBACK AND CHAIN",
            Self::SetLevel(level) => {
                return format!("SET TRANSACTION ISOLATION LEVEL {}", level.name()).into_bytes().into();
            }
            Self::Probe(text) | Self::ListWrittenTables(text) => text,
            Self::ListRewrittenRelations => REWRITTEN_RELATIONS,
            Self::FireDeferredTriggers => "SET CONSTRAINTS ALL IMMEDIATE",
            Self::IdentityWrite(write) => &write.sql,
            // The second setting would have an index return a random part of the rows.
            Self::LimitQuestionTime => {
                "/* unskew */ SELECT pg_catalog.set_config('statement_timeout', '250ms', true), \
                pg_catalog.set_config('gin_fuzzy_search_limit', '0', true)"
            }
            Self::Question(inquiry) => &inquiry.sql,
            Self::SearchOnlyCatalog => "SET LOCAL search_path = pg_catalog, pg_temp",
            Self::SetSavepoint => "SAVEPOINT \"unskew:own\"",
            Self::RollBackToSavepoint => "ROLLBACK TO \"unskew:own\"",
            Self::ReleaseSavepoint => "RELEASE \"unskew:own\"",
            Self::BeginForClient { read_only: false } => "BEGIN ISOLATION LEVEL REPEATABLE READ",
            Self::BeginForClient { read_only: true } => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
            Self::SavepointForClient(name) => {
                let doubled = name.split(|byte| *byte == b'"').collect::<Vec<_>>().join(&b"\"\""[..]);
                return [b"SAVEPOINT \"", &doubled[..], b"\""].concat().into();
            }
            Self::Fail => "EXECUTE \"unskew could not replay this transaction\"",
        };
        text.as_bytes().into()
    }

    pub(super) fn parameters(&self) -> Vec<Parameter<'_>> {
        match self {
            Self::IdentityWrite(write) => write
                .parameters
                .iter()
                .map(|text| Parameter { type_id: 0, binary: false, bytes: Some(text.as_bytes()) })
                .collect(),
            Self::Question(inquiry) => inquiry.arguments.iter().map(Argument::parameter).collect(),
            _ => Vec::new(),
        }
    }

    /// The status that follows it, if it begins or ends a block.
    pub(super) fn status(&self) -> Option<Status> {
        match self {
            Self::Begin => Some(Status::WRAPPED),
            Self::HeldBegin | Self::BeginForClient { .. } => Some(Status { block: Block::Explicit, is_wrapped: false }),
            Self::Rollback => Some(Status::default()),
            _ => None,
        }
    }

    pub fn reply(&self) -> Reply {
        match self {
            Self::IdentifySnapshot => Reply::SnapshotId,
            Self::SetLevel(_) => Reply::LevelSet,
            _ => Reply::Internal(self.status()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clients_savepoint_is_quoted() {
        assert_eq!(*Internal::SavepointForClient(b"a\";b").text(), *b"SAVEPOINT \"a\"\";b\"");
    }
}
