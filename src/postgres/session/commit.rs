//! Finds the moments at which the backend could commit, and gets the transaction its verdict before each.
//!
//! There are three: a COMMIT or PREPARE TRANSACTION, a Sync in autocommit, and the end of a Query in autocommit. The
//! last cannot be held, so a Query that may write is wrapped in a block of ours, which we then commit.

use super::facts::Facts;
use super::outbox::Withdraw;
use super::server::{Block, Clearance, Internal, Uncertified};
use super::{Batch, Flow, Interrupt, Session};
use crate::coordinator::Participant;
use crate::postgres::wire::{Fields, backend, code};
use crate::transaction::AbortReason;
use crate::transaction::core::commit::CommitError;
use crate::transaction::core::{Characteristics, End};

/// What the client is told of a refusal.
pub fn fields_of(refusal: &CommitError<Fields>) -> Fields {
    match refusal {
        CommitError::Conflict(abort) => {
            let message = match abort.reason {
                AbortReason::Daemon => "could not serialize access due to concurrent update",
                _ => "could not serialize access due to read/write dependencies among transactions",
            };
            Fields::error(code::SERIALIZATION_FAILURE, message)
                .with(Fields::DETAIL, &abort.detail)
                .with(Fields::HINT, "The transaction might succeed if retried.")
        }
        CommitError::Daemon(refusal) => {
            Fields::error(refusal.sqlstate(), format!("unskew: {refusal}")).with(Fields::HINT, refusal.hint())
        }
        CommitError::Unsupported(reason) => Fields::unsupported(reason),
        CommitError::Cancelled => Fields::cancelled(),
        CommitError::Backend(error) => error.clone(),
    }
}

impl Session {
    pub(super) async fn on_sync(&mut self) -> Flow {
        self.batch.is_complete = true;
        self.presume_planned_portal_run();
        if self.server.for_sync().is_none() && self.transaction.needs_verdict_first() && !self.batch.failed {
            // A Flush in place of the Sync brings the results and leaves the transaction open.
            self.drain().await?;
            if !self.batch.failed {
                self.certify_implicit_commit().await?;
            }
        }
        // If the batch has failed with its transaction still alive, `conclude` rolls that back.
        if !self.batch.failed || self.server.for_sync().is_some() {
            self.sync()?;
        }
        self.conclude().await
    }

    pub(super) fn sync(&mut self) -> Flow {
        self.server.sync(Clearance::of(self.server.for_sync(), self.transaction.permit())?);
        Ok(())
    }

    /// Whether a Query or FunctionCall in autocommit needs a block of ours. After an Execute it always does: version 18
    /// would leave the transaction open, call that a block, and commit it at the next Sync.
    pub(super) fn must_wrap(&self) -> bool {
        self.transaction.needs_verdict_first() || self.facts.has_executed
    }

    /// The statements that open a block of ours.
    pub(super) fn block_opening(&self) -> &'static [Internal<'static>] {
        if self.settings.limits_idling { &[Internal::Begin, Internal::IgnoreIdleTimeout] } else { &[Internal::Begin] }
    }

    /// Opens a block of ours around the work of this batch.
    pub(super) fn wrap(&mut self) {
        self.block_opening().iter().for_each(|statement| self.send_internal(*statement));
    }

    /// Ends a batch whose messages have all been sent: finishes its autocommit, if any, and sends ReadyForQuery.
    pub(super) async fn conclude(&mut self) -> Flow {
        self.hold_plain_begin();
        self.drain().await?;
        let status = self.server.confirmed();
        if status.is_wrapped && status.block == Block::Explicit && !self.batch.failed {
            self.certify_implicit_commit().await?;
            if !self.batch.failed {
                self.server.commit(Clearance::of(None, self.transaction.permit())?, self.batch.is_query);
                if self.server.is_unsynced() {
                    self.sync()?;
                }
                self.drain().await?;
            }
        }
        let status = self.server.predicted();
        if status.is_wrapped || status.block == Block::Implicit {
            // Only a batch that has failed leaves either of these behind.
            Box::pin(self.roll_back()).await?;
        } else if self.server.is_unsynced() {
            self.sync()?;
            self.drain().await?;
        }
        if self.server.take_lost_begin() {
            Box::pin(self.open_failed_block(Vec::new())).await?;
        }
        if self.server.confirmed().block == Block::Idle {
            self.end_autocommit().await?;
        }
        debug_assert_eq!(self.server.predicted(), self.server.confirmed());
        let status = match self.server.confirmed().block {
            Block::Idle | Block::Implicit => b'I',
            Block::Explicit => b'T',
            Block::Failed => b'E',
        };
        self.outbox.release_with_ready(&backend::ready(status), &mut self.client.output);
        self.batch = Batch::default();
        if self.outbox.transcript.has_diverged() { Err(Interrupt::Diverged) } else { Ok(()) }
    }

    /// Only a protected transaction's is held, since `observe` is to change nothing.
    pub(super) fn hold_plain_begin(&mut self) {
        if std::mem::take(&mut self.batch.ends_in_plain_begin)
            && !self.batch.has_several
            && self.transaction.is_protected()
        {
            self.server.hold_begin();
        }
    }

    /// Sends a BEGIN that has been held by itself. If it fails, the client will find its transaction failed.
    pub(super) async fn send_held_begin(&mut self) -> Flow {
        self.server.release_begin();
        self.sync_after(&[], None).await?.ok();
        if self.server.take_lost_begin() { self.open_failed_block(Vec::new()).await } else { Ok(()) }
    }

    /// The backend has ended a transaction without a COMMIT. If it only read, its verdict is still to come.
    async fn end_autocommit(&mut self) -> Flow {
        if !self.batch.failed && self.transaction.has_run() && !self.transaction.is_approved() {
            if self.transaction.needs_verdict_first() {
                return Err(Uncertified.into());
            }
            self.certify_implicit_commit().await?;
        }
        self.end_transaction(if self.batch.failed { End::RolledBack } else { End::Committed }, false);
        Ok(())
    }

    /// Gets the verdict on a COMMIT that is about to be sent. A refusal fails the batch.
    pub(super) async fn certify_explicit_commit(&mut self) -> Flow {
        if self.server.has_work_pending() {
            self.drain().await?;
        }
        // In a failed block, COMMIT means ROLLBACK.
        if self.batch.failed || self.server.predicted().block == Block::Failed {
            return Ok(());
        }
        self.certify_commit(None).await
    }

    async fn certify_implicit_commit(&mut self) -> Flow {
        self.certify_commit(Some(if self.batch.is_query { Withdraw::Tag } else { Withdraw::Result })).await
    }

    /// `withdraw` is what a refusal takes back of the last statement's result.
    async fn certify_commit(&mut self, withdraw: Option<Withdraw>) -> Flow {
        if !self.outbox.transcript.is_caught_up() {
            return Err(Interrupt::Diverged);
        }
        // Replies are read only as fast as the client takes them, and others are refused while that to a commit is unread.
        if self.client.is_congested() {
            Box::pin(self.await_client()).await?;
        }
        let verdict = self.certify().await?;
        let verdict = self.facts.lost_in_question.take().map_or(verdict, |error| {
            self.transaction.commit_failed(|| error.clone());
            Err(CommitError::Backend(error))
        });
        let Err(refusal) = verdict else { return Ok(()) };
        if let (CommitError::Conflict(_), Some(plan)) = (&refusal, self.facts.first_reply.slow_plan()) {
            self.database.slow_plans.insert(plan);
        }
        // The replies to the Parse and Bind of a COMMIT may still be on their way, and come before its error.
        Box::pin(self.drain()).await?;
        // One of them failed, so the backend would have skipped the COMMIT.
        if self.batch.failed {
            return Ok(());
        }
        withdraw.into_iter().for_each(|withdraw| self.outbox.withdraw(withdraw));
        Box::pin(self.refuse_commit(refusal)).await
    }

    /// Fails the batch as a failed COMMIT does: an error, and the transaction rolled back.
    pub(super) async fn refuse_commit(&mut self, refusal: CommitError<Fields>) -> Flow {
        let error = fields_of(&refusal);
        match &refusal {
            CommitError::Conflict(abort) => self.fail_or_replay(error, (**abort).clone(), false),
            _ => self.fail(error),
        }?;
        self.roll_back().await?;
        self.end_transaction(End::RolledBack, false);
        if let CommitError::Conflict(abort) = refusal {
            self.transaction.await_rivals(&abort).await;
        }
        Ok(())
    }

    /// The backend's transaction is over. With `chain`, the next one has begun with the same characteristics.
    pub(super) fn end_transaction(&mut self, end: End, chain: bool) {
        let next = if chain {
            Characteristics { exemption: self.settings.exemption, ..self.transaction.characteristics() }
        } else {
            self.default_characteristics()
        };
        self.transaction.ended(end, next);
        // Writers may name the columns of the altered tables again only now that the new catalog has been asked for.
        self.forget_facts();
        self.end_journal();
    }

    pub(super) fn forget_facts(&mut self) {
        let Facts { settings, .. } = std::mem::take(&mut self.facts);
        self.settings.planning.is_stale |= settings.has_changed || self.flushes_counters();
        if settings.has_changed || settings.has_set {
            self.settings.watch.may_change();
        }
        self.names.drop_portals();
    }
}
