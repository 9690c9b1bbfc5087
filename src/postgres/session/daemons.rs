//! Runs a transaction's identity writes, just before its commit.

use super::internal::cells;
use super::server::{Block, Internal, Protocol};
use super::{Flow, Session};
use crate::coordinator::StepResult;
use crate::daemon::{Daemons, IdentityWrite};
use crate::footprint::Write;
use crate::postgres::wire::{Fields, Frame, code};
use crate::transaction::core::commit::CommitError;

impl Session {
    /// Where the footprint only guesses at what was written, asks the backend which tables it was.
    pub(super) async fn narrow_writes(&mut self, daemons: &Daemons) -> StepResult<Self, Option<Vec<Write>>> {
        // It only read, and the backend has committed it. The writes are there because its footprint was widened.
        if self.server.predicted().block == Block::Idle {
            return Ok(Ok(Some(Vec::new())));
        }
        // A held cursor runs during the commit, so nothing that the backend says before then covers its writes.
        let query = daemons.probe(self.transaction.ledger().writes()).filter(|_| !self.facts.declared_held_cursor);
        let Some(query) = query else { return Ok(Ok(None)) };
        Ok(match self.ask_about_writes(Internal::ListWrittenTables(query)).await? {
            Ok(row) => Ok(Some(daemons.narrow(self.transaction.ledger().writes(), &cells(row.as_ref())?))),
            Err(error) => Err(CommitError::Backend(error)),
        })
    }

    pub(super) async fn run_identity_write(&mut self, write: &IdentityWrite) -> StepResult<Self, u64> {
        if self.server.protocol() != Protocol::Full && !write.parameters.is_empty() {
            return Ok(Err(CommitError::Unsupported(
                "a replication connection cannot write a table that a daemon guards",
            )));
        }
        if write.looks_up && self.facts.declared_held_cursor {
            let reason = "a daemon cannot find the rows written in a transaction that declares a cursor WITH HOLD";
            return Ok(Err(CommitError::Unsupported(reason)));
        }
        if write.looks_up
            && let Err(error) = self.fire_deferred_triggers().await?
        {
            return Ok(Err(CommitError::Backend(error)));
        }
        Ok(match self.ask_before_commit(Internal::IdentityWrite(write)).await? {
            Ok(row) => write.judge(&cells(row.as_ref())?).map_err(CommitError::from),
            Err(error)
                if [code::LOCK_NOT_AVAILABLE, code::SERIALIZATION_FAILURE, code::DEADLOCK].contains(&error.code()) =>
            {
                Err(self.database.daemon_conflict(write, &self.settings.application).into())
            }
            Err(error) => {
                let context = format!("identity write of daemon {:?} on {}", write.daemon, write.table);
                Err(CommitError::Backend(error.without(Fields::POSITION).with(Fields::CONTEXT, context)))
            }
        })
    }

    async fn ask_about_writes(&mut self, query: Internal<'_>) -> Flow<Result<Option<Frame>, Fields>> {
        match self.fire_deferred_triggers().await? {
            Ok(()) => self.ask_before_commit(query).await,
            Err(error) => Ok(Err(error)),
        }
    }

    /// Brings forward the writes that the commit would make, so that the backend can be asked about them.
    pub(super) async fn fire_deferred_triggers(&mut self) -> Flow<Result<(), Fields>> {
        match std::mem::replace(&mut self.facts.fired_deferred_triggers, true) {
            true => Ok(Ok(())),
            false => Ok(self.ask_before_commit(Internal::FireDeferredTriggers).await?.map(drop)),
        }
    }

    async fn ask_before_commit(&mut self, statement: Internal<'_>) -> Flow<Result<Option<Frame>, Fields>> {
        let drained = self.drain().await?;
        match self.batch.failed {
            true => Ok(Err(Fields::unsupported("a message that was sent just before the COMMIT has failed"))),
            false => self.ask(drained, statement).await,
        }
    }
}
