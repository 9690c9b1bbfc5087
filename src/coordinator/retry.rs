//! What a failed transaction waits for before it is tried again.

use std::time::Duration;

use rand::RngExt;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{Abort, Database, RetrySlot, Ticket};
use crate::certify::TxnId;
use crate::transaction::core::retry::{self, Recovery};

impl Database {
    /// How long a victim waits for its rivals to finish, and a deferrable reader for older transactions to end.
    const MAX_COURTESY_WAIT: Duration = Duration::from_secs(1);

    /// Whether a protected transaction is to be replayed after this failure. If a conflict is not, the reason is counted.
    pub fn grants_retry(&self, abort: &Abort, replayable: bool, attempts: u32) -> bool {
        let recovery = retry::recovery(abort, replayable, attempts, self.services.config.retries);
        if let Recovery::Report(Some(outcome)) = recovery {
            self.services.telemetry.retry(outcome);
        }
        recovery == Recovery::Replay
    }

    /// Waits until a retry has a chance. `held` is the slot of the attempt that failed.
    pub async fn await_retry(&self, conflict: &Abort, attempts: u32, held: Option<RetrySlot>) -> Option<RetrySlot> {
        self.await_retry_slot(conflict, retry::max_pause(conflict, attempts, false), held).await
    }

    pub(super) async fn await_retry_slot(
        &self,
        conflict: &Abort,
        max_pause: Duration,
        held: Option<RetrySlot>,
    ) -> Option<RetrySlot> {
        // Whoever has the slot keeps it, so that one transaction cannot lose to the whole queue again and again.
        let kept = held.filter(|slot| slot.contention == conflict.contention);
        self.await_rivals(conflict).await;
        if !max_pause.is_zero() {
            // Two that failed each other must not come back at the same moment.
            let share = self.jitter.lock().random();
            sleep(max_pause.mul_f64(share)).await;
        }
        match kept {
            Some(slot) => Some(slot),
            None => self.retry_queue.take(conflict.contention).await,
        }
    }

    /// Waits for the commits of a victim's rivals, so that its retry sees them.
    pub async fn await_rivals(&self, abort: &Abort) {
        self.await_commits(&abort.unsettled, Self::MAX_COURTESY_WAIT).await;
    }

    /// Waits for some commits that are on their way, unless one is overdue.
    pub(super) async fn await_commits(&self, ids: &[TxnId], longest: Duration) {
        let Some(sequencer) = self.sequencer.as_ref().filter(|_| !ids.is_empty()) else { return };
        if let Some(due) = sequencer.due(ids) {
            timeout_at(due.min(Instant::now() + longest), sequencer.finished(ids)).await.ok();
        }
    }

    /// Whether a rival's commit is overdue, so that a replay would only meet it again.
    pub(super) fn has_lasting_rival(&self, abort: &Abort) -> bool {
        let sequencer = self.sequencer.as_ref().filter(|_| !abort.unsettled.is_empty());
        sequencer.and_then(|sequencer| sequencer.due(&abort.unsettled)).is_some_and(|due| due <= Instant::now())
    }

    #[deprecated = "renamed to `await_rivals`"]
    pub async fn settle(&self, abort: &Abort) {
        self.await_rivals(abort).await;
    }

    /// Waits for the transactions that are open now, other than this one.
    pub async fn outwait_others(&self, ticket: &Ticket) {
        self.outwait(&ticket.sequencer().others(ticket.id())).await;
    }

    async fn outwait(&self, ids: &[TxnId]) {
        if let Some(sequencer) = self.sequencer.as_ref().filter(|_| !ids.is_empty()) {
            timeout(Self::MAX_COURTESY_WAIT, sequencer.finished(ids)).await.ok();
        }
    }
}
