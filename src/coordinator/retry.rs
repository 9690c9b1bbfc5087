//! Whether a failed attempt gets another, and what it waits for first. The replay itself is each backend's.

use std::time::Duration;

use tokio::time::timeout;

use super::{Contention, Database, Ticket, Turn};
use crate::certify::TxnId;
use crate::telemetry::{AbortReason, RetryOutcome};

/// Why an attempt at a transaction failed.
#[derive(Clone, Debug)]
pub struct Abort {
    pub reason: AbortReason,
    /// For the client. It holds no values.
    pub detail: String,
    pub table: Option<String>,
    pub daemon: Option<String>,
    pub contention: Contention,
    /// Rivals whose commits a retry must see.
    pub unsettled: Vec<TxnId>,
}

impl Abort {
    pub fn new(reason: AbortReason, detail: impl Into<String>) -> Self {
        let (detail, contention) = (detail.into(), Contention::default());
        Self { reason, detail, table: None, daemon: None, contention, unsettled: Vec::new() }
    }
}

impl Database {
    /// How long a victim waits for its rivals to land, and a deferrable reader for older transactions to end.
    const MAX_COURTESY_WAIT: Duration = Duration::from_secs(1);

    /// Whether a protected transaction is to be replayed after this failure. If a conflict is not, the reason is counted.
    pub fn grants_retry(&self, abort: &Abort, replayable: bool, attempts: u32) -> bool {
        let outcome = match self.services.config.retries {
            limit if limit == 0 || abort.reason == AbortReason::Other => return false,
            _ if !replayable => RetryOutcome::Ineligible,
            limit if attempts >= limit => RetryOutcome::Exhausted,
            _ => return true,
        };
        self.services.telemetry.retry(outcome);
        false
    }

    /// Waits until a retry has a chance. `held` is the turn of the attempt that failed.
    pub async fn await_retry(&self, conflict: &Abort, attempts: u32, held: Option<Turn>) -> Option<Turn> {
        // Whoever has the turn keeps it, so that one transaction cannot lose to the whole queue again and again.
        let kept = held.filter(|turn| turn.contention == conflict.contention);
        self.settle(conflict).await;
        if conflict.reason == AbortReason::Daemon {
            // The rival holds a row lock and is not known to us, so all we can do is give it time.
            tokio::time::sleep(Duration::from_micros(rand::random_range(0..500 << attempts.min(5)))).await;
        }
        match kept {
            Some(turn) => Some(turn),
            None => self.turns.take(conflict.contention).await,
        }
    }

    /// Waits for a victim's rivals to land, so that its retry sees them.
    pub async fn settle(&self, abort: &Abort) {
        self.outwait(&abort.unsettled).await;
    }

    /// Waits for the transactions that are open now, other than this one.
    pub async fn outwait_others(&self, ticket: &Ticket) {
        self.outwait(&ticket.arbiter().others(ticket.id())).await;
    }

    async fn outwait(&self, ids: &[TxnId]) {
        if let Some(arbiter) = self.arbiter.as_ref().filter(|_| !ids.is_empty()) {
            timeout(Self::MAX_COURTESY_WAIT, arbiter.finished(ids)).await.ok();
        }
    }
}
