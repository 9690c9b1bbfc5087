//! The waiting and counting around a replay. The replay itself is each backend's.

use tracing::debug;

use super::Driver;
use crate::coordinator::Signal;
use crate::transaction::core::retry::{self, Recovery};
use crate::transaction::core::{Characteristics, End};
use crate::transaction::{Abort, AbortReason};

impl<E> Driver<E> {
    pub fn forbid_replay(&mut self) {
        self.core.forbid_replay();
    }

    /// Whether to replay the transaction after this failure. `has_journal` says whether the session could.
    pub fn failed(&mut self, abort: &Abort, has_journal: bool) -> bool {
        let has_journal = has_journal && !self.database.has_lasting_rival(abort);
        match self.core.failed(abort, has_journal, self.signals.is_raised(Signal::Cancel)) {
            Recovery::Replay => true,
            Recovery::Report(outcome) => {
                outcome.into_iter().for_each(|outcome| self.database.services.telemetry.retry(outcome));
                false
            }
        }
    }

    /// The client may take any time to roll back, and other replays must not queue behind it meanwhile.
    pub fn failure_reported(&mut self, abort: Abort) {
        if abort.reason != AbortReason::Other {
            self.wide_stale_read.take().iter().for_each(|stale| self.database.lessons.note_stale(stale));
        }
        if abort.reason != AbortReason::Other || self.core.ledger().savepoints().next().is_none() {
            self.places = None;
        }
        self.core.failure_reported(abort);
        self.retry_slot = None;
    }

    pub fn recovered(&mut self) {
        self.core.recovered();
    }

    /// Call once the backend has rolled the failed attempt back. Waits until a replay has a chance. False if the client
    /// cancels meanwhile.
    pub async fn restart(&mut self, conflict: &Abort) -> bool {
        let budget = self.database.services.budget.clone();
        self.apply(|core| core.restarted(&budget));
        self.schema_change = None;
        let replays = self.core.replays();
        debug!(parent: self.span(), reason = ?conflict.reason, replays, "replaying");
        let pause = retry::max_pause(conflict, replays, self.core.setup().backend.conflicts_without_waiting);
        // The queue orders its replays already, and the holder of the slot may be waiting there for this transaction.
        if self.places.is_some() {
            self.retry_slot = None;
            return self.signals.unless_cancelled(self.database.await_rivals(conflict)).await.is_some()
                && !self.signals.take(Signal::Cancel);
        }
        let waiting = self.database.await_retry_slot(conflict, pause, self.retry_slot.take());
        let slot = self.signals.unless_cancelled(waiting).await;
        let is_cancelled = slot.is_none() || self.signals.take(Signal::Cancel);
        self.retry_slot = slot.flatten();
        !is_cancelled
    }

    /// The backend has rolled back a replay that went astray. What follows starts from nothing.
    pub fn abandon_replay(&mut self, next: Characteristics) {
        debug!(parent: self.span(), "the replay is abandoned");
        self.apply(|core| core.ended(End::RolledBack));
        self.reset(next);
    }

    /// Call before a client is told of a conflict. If it retries by itself, it then sees its rivals' commits.
    pub async fn await_rivals(&self, conflict: &Abort) {
        self.signals.unless_cancelled(self.database.await_rivals(conflict)).await;
    }
}
