//! Transparent retry: a transaction that meets a conflict is rolled back and its messages are handled again.
//!
//! The replay goes through the same code as the first attempt. The transcript swallows each reply that the client has
//! already seen, and the first one that differs ends the replay: the client then gets the error that was kept from it.

use bytes::BytesMut;

use super::names::Checkpoint;
use super::server::{Block, Internal, Protocol};
use super::{Batch, Flow, Interrupt, Session};
use crate::coordinator::{Abort, Signal};
use crate::postgres::wire::{Fields, Frame, code};
use crate::sql::Name;
use crate::transaction::core::{Characteristics, End};
use crate::transaction::{AbortReason, RetryOutcome};

/// A failure, with what it takes to put the session in the state that the client would expect after it.
pub struct Withheld {
    error: Fields,
    abort: Abort,
    /// The replies before the error that the client had not been sent.
    replies: BytesMut,
    requests_handled: usize,
    batch: Batch,
    /// The failure leaves the client in a failed block.
    stays_in_block: bool,
    /// A ROLLBACK AND CHAIN passes them on.
    characteristics: Characteristics,
    savepoints: Vec<Name>,
    statements: Checkpoint,
}

impl Session {
    pub(super) fn is_replaying(&self) -> bool {
        self.transaction.replays() > 0
    }

    /// The next request may start a transaction, and is the place that a replay goes back to.
    pub(super) fn start_journal(&mut self) {
        self.inbox.forget();
        self.names.start_journal();
        self.generated = Default::default();
        self.outbox.transcript.start();
    }

    pub(super) fn journal(&mut self, frame: &Frame) {
        self.outbox.transcript.count_request(size_of::<Frame>() + frame.as_bytes().len());
        match self.outbox.transcript.is_replayable() {
            true => self.inbox.keep(frame),
            false => self.inbox.forget(),
        }
    }

    pub(super) fn end_journal(&mut self) {
        self.outbox.transcript.abandon();
        self.hide_withheld(RetryOutcome::Resumed);
    }

    fn hide_withheld(&mut self, outcome: RetryOutcome) {
        if let Some(withheld) = self.withheld.take() {
            self.database.count_hidden(&withheld.abort, outcome);
        }
    }

    /// Gives the client an error that is no conflict.
    pub(super) fn fail(&mut self, error: Fields) -> Flow {
        self.fail_statement(error, Abort::new(AbortReason::Other, ""))
    }

    /// Gives the client an error from the backend, unless a replay may spare it that.
    pub(super) fn fail_statement(&mut self, error: Fields, abort: Abort) -> Flow {
        self.fail_or_replay(error, abort, self.server.confirmed().is_clients_block())
    }

    pub(super) fn fail_or_replay(&mut self, error: Fields, abort: Abort, stays_in_block: bool) -> Flow {
        if self.transaction.failed(&abort, self.has_journal()) {
            return Err(self.withhold(error, abort, stays_in_block));
        }
        self.outbox.push(error.frame().as_bytes());
        self.batch.failed = true;
        self.transaction.failure_reported(abort);
        if self.outbox.transcript.has_diverged() { Err(Interrupt::Diverged) } else { Ok(()) }
    }

    /// Replays the transaction after a failure of the proxy's own making. Returns if that cannot be done.
    pub(super) fn restart_if_possible(&mut self, error: &Fields, abort: Abort) -> Flow {
        match self.transaction.may_restart(self.has_journal()) {
            true => Err(self.withhold(error.clone(), abort, self.server.confirmed().is_clients_block())),
            false => Ok(()),
        }
    }

    pub(super) fn has_journal(&self) -> bool {
        self.outbox.transcript.is_replayable() && self.server.protocol() == Protocol::Full
    }

    fn withhold(&mut self, error: Fields, abort: Abort, stays_in_block: bool) -> Interrupt {
        let is_caught_up = self.outbox.transcript.is_caught_up();
        let (replies, replay) = (self.outbox.rewind(), Interrupt::Replay(Box::new(abort.clone())));
        if !is_caught_up {
            // This attempt failed at a statement that the client has seen succeed, so the older failure stands.
            self.database.count_hidden(&abort, RetryOutcome::Conflicted);
            return replay;
        }
        self.hide_withheld(RetryOutcome::Conflicted);
        self.withheld = Some(Box::new(Withheld {
            error,
            abort,
            replies,
            requests_handled: self.inbox.kept(),
            batch: self.batch,
            stays_in_block,
            characteristics: self.transaction.characteristics(),
            savepoints: self.transaction.ledger().savepoints().cloned().collect(),
            statements: self.names.now(),
        }));
        replay
    }

    pub(super) async fn replay(&mut self, conflict: &Abort) -> Flow {
        self.undo_attempt(self.names.at_start()).await?;
        *self.transaction.characteristics_mut() = self.default_characteristics();
        if !self.transaction.restart(conflict).await {
            return self.abandon_replay(true).await;
        }
        self.inbox.rewind(0);
        self.generated.rewind();
        self.outbox.transcript.forget_requests();
        Ok(())
    }

    /// Rolls back, and puts the prepared statements, which no rollback touches, as they were at some earlier point.
    async fn undo_attempt(&mut self, statements: Checkpoint) -> Flow {
        self.batch = Batch::default();
        self.roll_back().await?;
        self.server.take_lost_begin();
        for (name, entry) in statements {
            self.uninstall(&name, entry.clone());
            if let Some(entry) = entry.filter(|entry| entry.installed) {
                self.install(&name, entry, true, None);
            }
            // Parsing can run the check of a domain, so it is not let commit. A statement that no longer parses, for want
            // of a table that the transaction made, is tried again when it is used.
            if self.sync_after(&[Internal::Begin, Internal::Rollback], None).await?.is_err() {
                self.roll_back().await?;
            }
        }
        self.forget_facts();
        Ok(())
    }

    /// Ends a replay that has gone astray or been cancelled, and delivers the failure that it was to hide.
    pub(super) async fn abandon_replay(&mut self, is_cancelled: bool) -> Flow {
        let lost = || Interrupt::fatal(code::PROTOCOL_VIOLATION, "lost track of a replay");
        let Withheld {
            error,
            abort,
            replies,
            requests_handled,
            batch,
            stays_in_block,
            characteristics,
            savepoints,
            statements,
        } = *self.withheld.take().ok_or_else(lost)?;
        let is_cancelled = self.signals.take(Signal::Cancel) || is_cancelled;
        self.proxy.services.telemetry.retry(if is_cancelled {
            RetryOutcome::Cancelled
        } else {
            RetryOutcome::Diverged
        });
        self.outbox.rewind();
        let mut restored = self.names.at_start();
        restored.extend(statements);
        self.undo_attempt(restored).await?;
        self.inbox.rewind(requests_handled);
        self.outbox.transcript.abandon();

        self.transaction.abandon_replay(characteristics);
        self.transaction.failure_reported(abort);
        if stays_in_block {
            self.open_failed_block(savepoints).await?;
            self.transaction.doomed(error.clone());
        } else {
            self.end_transaction(End::RolledBack, false);
        }
        self.outbox.push(&replies);
        self.outbox.push(error.frame().as_bytes());
        self.batch = Batch { failed: true, ..batch };
        if batch.is_complete { self.conclude().await } else { Ok(()) }
    }

    /// Leaves the backend in a failed block with the client's savepoints, so that its ROLLBACK TO still works.
    pub(super) async fn open_failed_block(&mut self, savepoints: Vec<Name>) -> Flow {
        let mut statements = vec![Internal::BeginForClient { read_only: self.transaction.characteristics().read_only }];
        for name in &savepoints {
            statements.push(Internal::SavepointForClient(name));
            self.transaction.ledger_mut().savepoint(name.clone());
        }
        statements.push(Internal::Fail);
        let drained = self.drain().await?;
        self.ask_and_sync(drained, &statements).await?.ok();
        match self.server.confirmed().block {
            Block::Failed => Ok(()),
            _ => Err(Interrupt::fatal(code::SERIALIZATION_FAILURE, "the transaction failed and could not be replayed")),
        }
    }
}
