//! What happens before a statement of an application that expects to wait: the queue, and the move to READ COMMITTED.

use std::time::Duration;

use tokio::time::Instant;
use tracing::debug;

use super::Driver;
use crate::certify::Tick;
use crate::coordinator::queue::Wait;
use crate::footprint::{ColumnSet, Footprint, Read, Visibility};
use crate::sql::Level;
use crate::sql::analysis::{Plan, Snapshot, SnapshotKind};
use crate::telemetry::QueueOutcome;
use crate::transaction::core::snapshots::{Need, Switch};
use crate::transaction::{Abort, AbortReason, Contention, Policy};

/// How long a statement waits for the replies to commits that it may or may not see.
const MAX_COMMIT_WAIT: Duration = Duration::from_millis(250);

impl<E> Driver<E> {
    /// Whether a statement needs a new snapshot, by its plan and by earlier conflicts.
    pub fn need(&self, plan: &Plan) -> Need {
        let learnt = if self.database.lessons.switches_at(&plan.origin) { Need::Learnt } else { Need::None };
        learnt.max(self.core.need_of(plan))
    }

    /// Waits for the statement's places in the queue, and says whether the transaction's snapshot is then too old for it.
    /// `foresee` gives its footprint. `None` if the client cancels.
    pub async fn queue(
        &mut self,
        plan: &Plan,
        foresee: impl FnOnce() -> Footprint,
        is_in_block: bool,
        patience: Option<Duration>,
    ) -> Option<Need> {
        self.places.iter().for_each(|places| places.renew());
        // A transaction that cannot go on to write loses nothing by reading an old snapshot.
        let may_write = plan.effects.writes || is_in_block && !self.core.characteristics().read_only;
        if !self.core.expects_to_wait() || !self.database.queue.is_on() || !may_write {
            return Some(Need::None);
        }
        let mut reads = Vec::new();
        let rounds = self.database.lessons.places(plan, || {
            let footprint = foresee();
            reads.clone_from(&footprint.reads);
            footprint
        });
        for wanted in rounds.into_iter().filter(|wanted| !wanted.is_empty()) {
            let (database, started) = (&self.database, Instant::now());
            let places = self.places.get_or_insert_with(|| database.queue.enter());
            let outcome = match Box::pin(self.signals.unless_cancelled(places.take(wanted, patience))).await {
                Some(Wait::Needless) => continue,
                Some(Wait::Granted) => {
                    database.lessons.note_wait(&plan.origin);
                    QueueOutcome::Granted
                }
                Some(Wait::Expired) => QueueOutcome::Expired,
                Some(Wait::Deadlocked(mut statements)) => {
                    statements.sort();
                    statements.dedup();
                    statements.iter().for_each(|statement| database.lessons.note_deadlock(statement));
                    QueueOutcome::Deadlocked
                }
                None => QueueOutcome::Cancelled,
            };
            database.services.telemetry.queue_wait(outcome, started.elapsed());
            debug!(parent: self.span(), ?outcome, "queued");
            if outcome == QueueOutcome::Cancelled {
                self.places = None;
                return None;
            }
        }
        Some(self.staleness(&reads))
    }

    pub fn staleness(&self, reads: &[Read]) -> Need {
        let reads = reads.iter().filter(|read| read.sight != Visibility::Absence || !read.rows.is_all());
        let is_stale = !self.core.has_statement_snapshots() && !self.missed_writers(reads).is_empty();
        if is_stale { Need::Stale } else { Need::None }
    }

    pub fn note_lock(&mut self) {
        self.core.note_lock();
    }

    /// Whether the transaction has read nothing by key that has changed since, so that a replay is likely to hold.
    pub fn has_current_reads(&self) -> bool {
        let is_narrow = |read: &&Read| read.origin.widening().is_none() && read.sight == Visibility::Snapshot;
        self.missed_writers(self.core.ledger().reads().iter().filter(is_narrow)).is_empty()
    }

    /// The session is about to make this switch, other than by a replay.
    pub fn switching(&mut self, switch: Switch) {
        debug!(parent: self.span(), ?switch, "moving to read committed");
        if let Some(window) = self.ticket.as_ref().map(|ticket| ticket.snapshot_so_far()) {
            self.ledger_mut().time_shared_snapshot(window.opened.0, window.closed.0);
        }
        if switch == Switch::StartOver {
            self.ledger_mut().forget_looks_at_clock();
        }
        self.core.switched();
    }

    pub fn switch_failed(&mut self) {
        self.core.switch_failed();
    }

    /// The switch needs a replay, or cannot be made. Later transactions of this kind will switch in time.
    pub fn switch_came_late(&mut self) {
        self.core.first_holder().into_iter().for_each(|statement| self.database.lessons.note_switch(statement));
    }

    /// The failure to replay for, in order to switch. Such replays have nothing to wait for.
    pub fn switch_by_replay(&mut self) -> Abort {
        self.core.switch_on_replay();
        let contention = Contention::over(self.ticket.as_ref().map(|ticket| ticket.id()));
        Abort { contention, ..Abort::new(AbortReason::WriteConflict, "") }
    }

    /// Whether its statements are timed, so that [`Self::await_commits`] is of use.
    pub fn wants_settled_commits(&self) -> bool {
        self.core.has_statement_snapshots() || self.is_observed_at_read_committed() && self.core.holds_something()
    }

    fn is_observed_at_read_committed(&self) -> bool {
        self.core.setup().policy == Policy::Observe && self.core.characteristics().level == Level::ReadCommitted
    }

    /// Waits for the replies to commits that touch some accesses. The backend lets go of a transaction's locks before it
    /// answers, so the next holder could otherwise not be shown to have seen that commit.
    pub async fn await_commits(&self, footprint: &Footprint) {
        let Some(sequencer) = &self.database.sequencer else { return };
        let replaced = footprint.writes.iter().filter(|write| !write.before.is_none());
        let replaced = Vec::from_iter(replaced.map(|write| Read {
            columns: ColumnSet::ALL,
            rows: write.before.clone(),
            ..Read::whole(write.extent, write.origin.clone())
        }));
        let reads = footprint.reads.iter().filter(|read| read.sight != Visibility::Absence).chain(&replaced);
        let unfinished = sequencer.writers(reads.map(|read| (read, Tick::NEVER)), |_, _| true);
        self.database.await_commits(&unfinished, MAX_COMMIT_WAIT).await;
    }

    /// The tick for a statement that is about to be sent, if it may have a snapshot of its own.
    pub fn time_statement(&self) -> Option<Tick> {
        let is_timed = self.core.has_statement_snapshots() || self.core.setup().policy == Policy::Observe;
        Some(self.database.sequencer.as_ref().filter(|_| is_timed)?.now())
    }

    /// The snapshot of a statement that has just been answered, if the transaction has more than one. `sent` is what
    /// [`Self::time_statement`] gave for it.
    pub fn snapshot_of(&self, sent: Option<Tick>, may_go_on: bool) -> Option<Snapshot> {
        let (kind, sent, answered) = match (sent, self.core.has_statement_snapshots()) {
            (None, true) => {
                let window = self.ticket.as_ref()?.snapshot_so_far();
                (SnapshotKind::Shared, window.opened, window.closed)
            }
            (Some(sent), true) => (SnapshotKind::Own, sent, self.time_statement()?),
            (Some(sent), false) if self.is_observed_at_read_committed() => {
                (SnapshotKind::Observed, sent, self.time_statement()?)
            }
            _ => return None,
        };
        Some(Snapshot { kind, sent: sent.0, answered: answered.0, may_go_on })
    }
}
