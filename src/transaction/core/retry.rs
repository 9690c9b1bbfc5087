//! Whether a failed attempt is replayed.

use std::sync::Arc;
use std::time::Duration;

use super::{Core, Registration, State, Work};
use crate::transaction::{Abort, AbortReason, Budget, RetryOutcome};

/// Fresh snapshots that a transaction may try for reasons of the proxy's own, whatever `--retries` says.
const MAX_RESTARTS: u32 = 100;

#[must_use]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// Roll back and run the transaction again. The client is not told.
    Replay,
    /// Give the client the error. If it is a conflict that replays are meant to hide, this says why there is none.
    Report(Option<RetryOutcome>),
}

/// The rule for a protected transaction.
pub fn recovery(abort: &Abort, is_replayable: bool, replays: u32, max_retries: u32) -> Recovery {
    match abort.reason {
        _ if max_retries == 0 => Recovery::Report(None),
        AbortReason::Other => Recovery::Report(None),
        _ if !is_replayable => Recovery::Report(Some(RetryOutcome::Ineligible)),
        _ if replays >= max_retries => Recovery::Report(Some(RetryOutcome::Exhausted)),
        _ => Recovery::Replay,
    }
}

/// The longest pause before a replay. It is for rivals that are still running and that the certifier cannot name, so
/// that all we can do is give them time.
pub fn max_pause(conflict: &Abort, replays: u32, conflicts_without_waiting: bool) -> Duration {
    Duration::from_micros(match conflict.reason {
        AbortReason::Daemon => 500 << replays.min(5),
        AbortReason::WriteConflict if conflicts_without_waiting && replays > 1 => 250 << replays.min(6),
        _ => 0,
    })
}

impl<E> Core<E> {
    pub fn replays(&self) -> u32 {
        self.replays
    }

    /// It has done something that a rollback does not undo, or that a replay would find changed.
    pub fn forbid_replay(&mut self) {
        self.work.transaction.effects.irreversible = true;
    }

    /// A transaction that has its verdict may have committed, and a replay would then do its work twice.
    fn is_replayable(&self, has_journal: bool) -> bool {
        has_journal && !self.effects().irreversible && !self.is_approved()
    }

    /// A statement or the commit has failed. `has_journal` says whether the session has kept what a replay needs.
    pub fn failed(&mut self, abort: &Abort, has_journal: bool, is_cancelled: bool) -> Recovery {
        // A doomed transaction only repeats the error that the client has had.
        if !self.is_protected() || self.doom().is_some() && self.failure.is_some() {
            return Recovery::Report(None);
        }
        let recovery = match recovery(abort, self.is_replayable(has_journal), self.replays, self.setup.max_retries) {
            Recovery::Replay if is_cancelled => Recovery::Report(Some(RetryOutcome::Cancelled)),
            recovery => recovery,
        };
        // The client is about to see a conflict, which a later replay would have to reproduce.
        if recovery != Recovery::Replay && abort.reason != AbortReason::Other {
            self.forbid_replay();
        }
        recovery
    }

    /// Whether it may start again after a failure that is the proxy's own doing, such as an unsafe snapshot.
    pub fn may_restart(&self, has_journal: bool) -> bool {
        self.is_replayable(has_journal) && self.replays < MAX_RESTARTS
    }

    /// The client has been given this failure. An error that merely follows another does not replace it.
    pub fn failure_reported(&mut self, abort: Abort) {
        if self.failure.is_none() || abort.reason != AbortReason::Other {
            self.failure = Some(abort);
        }
    }

    /// The client has rolled back to a savepoint.
    pub fn recovered(&mut self) {
        if self.doom().is_none() {
            self.failure = None;
        }
    }

    /// The backend has rolled the attempt back, and a replay is about to start.
    pub fn restarted(&mut self, budget: &Arc<Budget>) -> Registration {
        let registration = self.ended(super::End::RolledBack);
        self.starts_switched |= self.has_statement_snapshots();
        if !self.setup.backend.replay_keeps_footprint {
            (self.work, self.failure) = (Work::new(budget), None);
        }
        (self.state, self.replays) = (State::NoSnapshot, self.replays + 1);
        registration
    }
}
