//! Everything that happens between a client's wish to commit and the backend's commit.

use super::link::{Block, Step};
use super::outbox::Withdraw;
use super::statement::Run;
use super::transaction::{End, Tracking};
use super::{Batch, Flow, Interrupt, Session};
use crate::coordinator::Abort;
use crate::footprint::{Footprint, Origin};
use crate::postgres::wire::{Fields, backend, code};
use crate::sql::control::{Command, Level};
use crate::telemetry::AbortReason;
use crate::transaction::Policy;

/// Why a transaction may not commit: what the client is told, and if a retry might help, the conflict.
pub struct Veto {
    pub error: Fields,
    pub abort: Option<Box<Abort>>,
}

impl From<Fields> for Veto {
    fn from(error: Fields) -> Self {
        Self { error, abort: None }
    }
}

impl From<Abort> for Veto {
    fn from(abort: Abort) -> Self {
        let message = match abort.reason {
            AbortReason::Daemon => "could not serialize access due to concurrent update",
            _ => "could not serialize access due to read/write dependencies among transactions",
        };
        let error = Fields::error(code::SERIALIZATION_FAILURE, message)
            .with(Fields::DETAIL, &abort.detail)
            .with(Fields::HINT, "The transaction might succeed if retried.");
        Self { error, abort: Some(Box::new(abort)) }
    }
}

pub type Verdict<T = ()> = Flow<Result<T, Veto>>;

impl Session {
    pub(super) async fn on_sync(&mut self) -> Flow {
        self.batch.complete = true;
        self.presume_planned_portal_run();
        if self.link.block == Block::Implicit && !self.batch.failed && self.open.must_hold() {
            // A Flush in place of the Sync brings the results and leaves the transaction open.
            self.drain().await?;
            if !self.batch.failed {
                self.clear_implicit_commit().await?;
            }
        }
        self.send_sync();
        self.conclude().await
    }

    /// The statements that open a block of our own. The client is not idle in it, however long the verdict takes.
    pub(super) fn block_opening(&self) -> &'static [&'static str] {
        match self.context.limits_idling {
            true => &["BEGIN", "SET LOCAL idle_in_transaction_session_timeout = 0"],
            false => &["BEGIN"],
        }
    }

    /// Opens a block of our own around the work of this batch.
    pub(super) fn wrap(&mut self) {
        for sql in self.block_opening() {
            self.send_own(sql.as_bytes(), &[], Step::OwnResult);
        }
        (self.link.block, self.link.wrapped) = (Block::Explicit, true);
    }

    /// Ends a batch whose messages have all been sent: settles its autocommit, if any, and sends ReadyForQuery.
    pub(super) async fn conclude(&mut self) -> Flow {
        self.drain().await?;
        if self.link.wrapped
            && self.link.block == Block::Explicit
            && !self.batch.failed
            && self.clear_implicit_commit().await?
        {
            self.send_own(b"COMMIT", &[], Step::Result(Run::new(Command::Commit { chain: false })));
            if self.link.unsynced {
                self.send_sync();
            }
            self.drain().await?;
        }
        // What is still unsynced here has failed, and must not be committed by the Sync that it needs.
        if self.link.wrapped || self.link.block == Block::Implicit {
            Box::pin(self.roll_back()).await?;
        } else if self.link.unsynced {
            self.send_sync();
            self.drain().await?;
        }
        if self.link.block == Block::Idle {
            self.end_autocommit().await?;
        }
        let status = match self.link.block {
            Block::Idle | Block::Implicit => b'I',
            Block::Explicit => b'T',
            Block::Failed => b'E',
        };
        self.outbox.release_with_ready(&backend::ready(status), &mut self.client.output);
        self.batch = Batch::default();
        if self.outbox.transcript.has_diverged() { Err(Interrupt::Diverged) } else { Ok(()) }
    }

    /// The backend has ended a transaction without a COMMIT. If it only read, its verdict is still to come.
    async fn end_autocommit(&mut self) -> Flow {
        if !self.batch.failed && !self.open.ending && self.open.started.is_some() {
            if self.open.must_hold() {
                tracing::error!(database = ?self.database.name, "a transaction committed without a verdict");
                return Err(Interrupt::fatal(
                    code::PROTOCOL_VIOLATION,
                    "the transaction ended by a route that the proxy cannot certify",
                ));
            }
            self.clear_implicit_commit().await?;
        }
        self.end_transaction(if self.batch.failed { End::RolledBack } else { End::Committed }, false);
        Ok(())
    }

    /// Asks for the verdict on a COMMIT that is about to be sent. False if it must not be, and the client has its error.
    pub(super) async fn clear_explicit_commit(&mut self) -> Flow<bool> {
        if self.link.has_work_pending() {
            self.drain().await?;
        }
        match self.link.block {
            _ if self.batch.failed => Ok(false),
            // There, COMMIT means ROLLBACK.
            Block::Failed => Ok(true),
            _ => self.clear_commit(None).await,
        }
    }

    async fn clear_implicit_commit(&mut self) -> Flow<bool> {
        self.clear_commit(Some(if self.batch.simple { Withdraw::Tag } else { Withdraw::Result })).await
    }

    async fn clear_commit(&mut self, withdraw: Option<Withdraw>) -> Flow<bool> {
        if !self.outbox.transcript.is_caught_up() {
            return Err(Interrupt::Diverged);
        }
        let Err(veto) = self.seek_verdict().await? else {
            self.open.ending = true;
            return Ok(true);
        };
        if veto.abort.is_some() {
            self.note_refusal();
        }
        // The replies to the Parse and Bind of a COMMIT may still be on their way, and come before its error.
        Box::pin(self.drain()).await?;
        // One of them failed, so the backend would have skipped the COMMIT.
        if self.batch.failed {
            return Ok(false);
        }
        if let Some(withdraw) = withdraw {
            self.outbox.withdraw(withdraw);
        }
        Box::pin(self.refuse_commit(veto.error, veto.abort.map(|abort| *abort))).await?;
        Ok(false)
    }

    /// Fails the batch as a failed COMMIT does: an error, and the transaction rolled back.
    pub(super) async fn refuse_commit(&mut self, error: Fields, abort: Option<Abort>) -> Flow {
        self.open.ending = true;
        match &abort {
            _ if self.batch.failed => Ok(()),
            Some(abort) => self.fail_with(error, abort.clone()),
            None => self.fail(error),
        }?;
        self.roll_back().await?;
        self.end_transaction(End::RolledBack, false);
        if let Some(abort) = abort {
            self.signals.unless_cancelled(self.database.settle(&abort)).await;
        }
        Ok(())
    }

    async fn seek_verdict(&mut self) -> Verdict {
        self.presume_waiting_portal_run();
        if self.open.started.is_none() || self.open.tracking == Tracking::Alone {
            return Ok(self.open.doom.clone().map_or(Ok(()), |error| Err(error.into())));
        }
        let exempt_but_wrote =
            self.open.tracking == Tracking::Exempt && !self.open.transaction.ledger.writes().is_empty();
        let ledger = &self.open.transaction.ledger;
        let ran_unknown_code = self.open.unverified || ledger.writes_everything() || ledger.unbounded_by().is_some();
        if (ran_unknown_code || exempt_but_wrote || self.must_confirm_settings() || self.may_have_moved())
            && self.link.block != Block::Idle
            && let Err(veto) = Box::pin(self.verify()).await?
        {
            return Ok(Err(veto));
        }
        self.confirm_settings_while_idle().await?;
        if let Some(error) = self.open.doom.clone() {
            return Ok(Err(error.into()));
        }
        if self.open.outran_settings {
            self.open
                .transaction
                .ledger
                .record(Footprint::everything(&Origin::new("(statements that ran after a change of settings)")));
        }
        let first = self.open.version.clone().unwrap_or_else(|| self.context.version.clone());
        let last = self.database.recheck(&mut self.open.transaction, &first).await;
        self.settle_replication_role(&last);
        if self.open.is_protected()
            && !self.open.transaction.ledger.writes().is_empty()
            && (last.has_daemons() || first.has_daemons())
            && let Err(veto) = Box::pin(self.raise_daemons(&first, &last)).await?
        {
            return Ok(Err(veto));
        }
        let verdict = self.certify().await;
        if verdict.is_ok() && self.open.transaction.effects.changes_schema {
            self.open.schema_change = Some(self.database.schema.announce());
        }
        Ok(verdict)
    }

    /// Asks the backend what code that we cannot read has done to the transaction.
    async fn verify(&mut self) -> Verdict {
        self.drain().await?;
        if self.batch.failed {
            return Ok(Err(Fields::unsupported("the commit's own messages failed").into()));
        }
        let probe = match self.probe_in_transaction().await? {
            Ok(probe) => probe,
            Err(error) => return Ok(Err(error.into())),
        };
        // A held cursor runs during the commit, so it can still write.
        if !probe.wrote && !self.open.declared_held_cursor {
            self.open.transaction.ledger.forget_writes();
            self.open.transaction.effects.changes_schema = false;
            return Ok(Ok(()));
        }
        self.open.transaction.ledger.presume_checks();
        Ok(self.record_seized_tables().await?.map_err(Veto::from))
    }

    async fn certify(&mut self) -> Result<(), Veto> {
        let watched = self.open.is_protected() || self.proxy.services.policy == Policy::Observe;
        let read_committed = !self.open.is_protected() && self.open.level == Level::ReadCommitted;
        self.open.ending = true;
        let footprint = self.open.transaction.ledger.take();
        let Some(ticket) = self.open.ticket.as_mut().filter(|_| watched && !footprint.is_empty()) else {
            return Ok(());
        };
        // A role that has not been probed may be anybody's, so the transaction is taken for nobody else's.
        match self.context.stale {
            true => ticket.set_owner(ticket.id()),
            false => ticket.set_owner(self.context.roles()),
        }
        let verdict = self.database.certify(ticket, footprint, &self.context.application, read_committed);
        Ok(self.signals.unless_cancelled(verdict).await.ok_or_else(Fields::cancelled)??)
    }
}
