//! Transparent retry: a transaction that meets a conflict is rolled back and its messages are handled again.
//!
//! The replay goes through the same code as the first attempt. The transcript swallows each reply that the client has
//! already seen, and the first one that differs ends the replay: the client then gets the error that was kept from it.

use std::time::Instant;

use bytes::BytesMut;

use super::link::Block;
use super::names::Checkpoint;
use super::transaction::End;
use super::{Batch, Flow, Interrupt, Session};
use crate::coordinator::{Abort, Signal, Turn};
use crate::postgres::wire::{Fields, Frame, code};
use crate::sql::control::{Level, Name};
use crate::telemetry::{AbortReason, RetryOutcome};

/// Fresh snapshots that a READ ONLY DEFERRABLE transaction may try, whatever `--retries` says.
const MAX_DEFERRALS: u32 = 100;

#[derive(Default)]
pub struct Retries {
    attempts: u32,
    first_started: Option<Instant>,
    /// The newest failure that the client could be given as it stands.
    withheld: Option<Box<Withheld>>,
    /// The conflict that ended the last attempt.
    conflict: Option<Abort>,
    turn: Option<Turn>,
}

/// A failure, with what it takes to put the session in the state that the client would expect after it.
struct Withheld {
    error: Fields,
    abort: Abort,
    /// The replies before the error that the client had not been sent.
    replies: BytesMut,
    requests_handled: usize,
    batch: Batch,
    in_block: bool,
    /// The level and whether it was READ ONLY, which a ROLLBACK AND CHAIN passes on.
    modes: (Level, bool),
    savepoints: Vec<Name>,
    statements: Checkpoint,
}

impl Retries {
    pub fn is_replaying(&self) -> bool {
        self.attempts > 0
    }

    pub fn first_started(&self) -> Option<Instant> {
        self.first_started
    }
}

impl Session {
    /// The next request may start a transaction, and is the place that a replay goes back to.
    pub(super) fn start_journal(&mut self) {
        self.inbox.forget();
        self.names.start_journal();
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
        if self.retries.is_replaying() {
            self.hide_withheld(RetryOutcome::Resumed);
            self.retries = Retries::default();
        }
    }

    fn hide_withheld(&mut self, outcome: RetryOutcome) {
        if let Some(withheld) = self.retries.withheld.take() {
            self.database.count_hidden(&withheld.abort, outcome);
        }
    }

    /// Gives the client an error that is no conflict.
    pub(super) fn fail(&mut self, error: Fields) -> Flow {
        self.fail_with(error, Abort::new(AbortReason::Other, ""))
    }

    /// Gives the client an error, unless a replay may spare it that.
    pub(super) fn fail_with(&mut self, error: Fields, abort: Abort) -> Flow {
        // A doomed transaction repeats an error that has been through here.
        if abort.reason != AbortReason::Other && self.open.is_protected() && self.open.abort.is_none() {
            if self.database.grants_retry(&abort, self.can_replay(), self.retries.attempts) {
                if !self.signals.is_raised(Signal::Cancel) {
                    return Err(self.withhold(error, abort));
                }
                self.proxy.services.telemetry.retry(RetryOutcome::Cancelled);
            }
            // The client is about to see this error, which a later replay would have to reproduce.
            self.open.transaction.effects.irreversible = true;
        }
        self.outbox.push(error.frame().as_bytes());
        self.batch.failed = true;
        self.open.abort.get_or_insert(abort);
        if self.outbox.transcript.has_diverged() { Err(Interrupt::Diverged) } else { Ok(()) }
    }

    /// Replays a transaction whose snapshot turned out unsafe. Returns if that cannot be done.
    pub(super) fn retry_regardless(&mut self, error: &Fields, abort: Abort) -> Flow {
        match self.can_replay() && self.retries.attempts < MAX_DEFERRALS {
            true => Err(self.withhold(error.clone(), abort)),
            false => Ok(()),
        }
    }

    fn can_replay(&self) -> bool {
        self.outbox.transcript.is_replayable() && !self.open.transaction.effects.irreversible && !self.link.simple_only
    }

    fn withhold(&mut self, error: Fields, abort: Abort) -> Interrupt {
        let caught_up = self.outbox.transcript.is_caught_up();
        let replies = self.outbox.rewind();
        self.retries.conflict = Some(abort.clone());
        if !caught_up {
            // This attempt failed at a statement that the client has seen succeed, so the older failure stands.
            self.database.count_hidden(&abort, RetryOutcome::Conflicted);
            return Interrupt::Retry;
        }
        self.hide_withheld(RetryOutcome::Conflicted);
        self.retries.withheld = Some(Box::new(Withheld {
            error,
            abort,
            replies,
            requests_handled: self.inbox.kept(),
            batch: self.batch,
            in_block: !self.open.ending && !self.link.is_autocommit() && !self.link.wrapped,
            modes: (self.open.level, self.open.read_only),
            savepoints: self.open.transaction.ledger.savepoints().cloned().collect(),
            statements: self.names.now(),
        }));
        Interrupt::Retry
    }

    pub(super) async fn replay(&mut self) -> Flow {
        self.retries.attempts += 1;
        self.retries.first_started = self.retries.first_started.or(self.open.started);
        self.abandon_attempt(self.names.at_start()).await?;
        let Some(conflict) = self.retries.conflict.take() else { return Err(Interrupt::Diverged) };
        let waiting = self.database.await_retry(&conflict, self.retries.attempts, self.retries.turn.take());
        let Some(turn) =
            self.signals.unless_cancelled(waiting).await.filter(|_| !self.signals.is_raised(Signal::Cancel))
        else {
            self.signals.raise(Signal::Cancel);
            return Err(Interrupt::Diverged);
        };
        self.retries.turn = turn;
        self.inbox.rewind(0);
        self.outbox.transcript.forget_requests();
        Ok(())
    }

    /// Rolls back, and puts the prepared statements, which no rollback touches, as they were at some earlier point.
    async fn abandon_attempt(&mut self, statements: Checkpoint) -> Flow {
        self.batch = Batch::default();
        self.roll_back().await?;
        for (name, entry) in statements {
            self.uninstall(&name, entry.clone());
            if let Some(entry) = entry.filter(|entry| entry.installed) {
                self.install(&name, entry, true, None);
            }
            // One that no longer parses, for want of a table that the transaction made, is tried again when it is used.
            self.ask_and_sync(&[]).await?.ok();
        }
        if let Some(ticket) = self.replace_transaction().ticket {
            ticket.abort();
        }
        Ok(())
    }

    /// Ends a replay that has gone astray, and delivers the failure that it was to hide.
    pub(super) async fn give_up(&mut self) -> Flow {
        let lost = || Interrupt::fatal(code::PROTOCOL_VIOLATION, "lost track of a replay");
        let withheld = self.retries.withheld.take().ok_or_else(lost)?;
        let Withheld { error, abort, replies, requests_handled, batch, in_block, modes, savepoints, statements } =
            *withheld;
        let cancelled = self.signals.take(Signal::Cancel);
        self.proxy.services.telemetry.retry(if cancelled { RetryOutcome::Cancelled } else { RetryOutcome::Diverged });
        self.outbox.rewind();
        let mut restored = self.names.at_start();
        restored.extend(statements);
        self.abandon_attempt(restored).await?;
        self.inbox.rewind(requests_handled);
        self.outbox.transcript.abandon();
        self.retries = Retries::default();

        self.open.abort = Some(abort);
        if in_block {
            (self.open.level, self.open.read_only) = modes;
            self.fail_new_block(savepoints).await?;
            self.open.doom = Some(error.clone());
        } else {
            self.end_transaction(End::RolledBack, false);
        }
        self.outbox.push(&replies);
        self.outbox.push(error.frame().as_bytes());
        self.batch = Batch { failed: true, ..batch };
        if batch.complete { self.conclude().await } else { Ok(()) }
    }

    /// Leaves the backend in a failed block with the client's savepoints, so that its ROLLBACK TO still works.
    async fn fail_new_block(&mut self, savepoints: Vec<Name>) -> Flow {
        let access = if self.open.read_only { " READ ONLY" } else { "" };
        let mut statements = vec![format!("BEGIN ISOLATION LEVEL REPEATABLE READ{access}").into_bytes()];
        for name in savepoints {
            let doubled = name.iter().flat_map(|byte| std::iter::repeat_n(*byte, if *byte == b'"' { 2 } else { 1 }));
            statements.push(b"SAVEPOINT \"".iter().copied().chain(doubled).chain(*b"\"").collect());
            self.open.transaction.ledger.savepoint(name);
        }
        statements.push(b"EXECUTE \"unskew could not replay this transaction\"".to_vec());
        self.ask_and_sync(&statements.iter().map(Vec::as_slice).collect::<Vec<_>>()).await?.ok();
        match self.link.block {
            Block::Failed => Ok(()),
            _ => Err(Interrupt::fatal(code::SERIALIZATION_FAILURE, "the transaction failed and could not be replayed")),
        }
    }
}
