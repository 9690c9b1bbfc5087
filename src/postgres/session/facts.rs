//! The state of the open transaction that is particular to PostgreSQL. The rest is in the core.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::marks::Mark;
use super::names::Portal;
use super::reload::Reliance;

use crate::coordinator::{Alteration, PlanKey};
use crate::postgres::wire::Fields;

#[derive(Default)]
pub struct Facts {
    pub level: LevelCheck,
    pub snapshot_id: SnapshotId,
    pub settings: SettingsUse,
    pub first_reply: FirstReply,
    /// A savepoint has been set. Whatever is declared or changed after it can be undone unseen.
    pub has_savepoint: bool,
    /// The backend has been told to move to READ COMMITTED, and has not yet said that it has.
    pub is_switching: bool,
    /// Its first reads were in an earlier transaction of the backend's.
    pub has_started_over: bool,
    /// One of its statements has SKIP LOCKED or NOWAIT.
    pub skips_locks: bool,
    /// The longest wait in the queue that its SET LOCAL allows.
    pub patience: Option<Duration>,
    /// The query of one of its cursors WITH HOLD may run a routine.
    pub holds_routine: bool,
    /// A statement has completed, so the next is not the first.
    pub has_executed: bool,
    /// It declared a cursor WITH HOLD, whose query runs during the commit.
    pub declared_held_cursor: bool,
    pub fired_deferred_triggers: bool,
    /// A portal that has been bound but not run, and may read or write all the same: a function can fetch from a named
    /// one, and planning calls routines.
    pub waiting_portal: Option<Arc<Portal>>,
    /// The tables that its DDL has named.
    pub alterations: Vec<Alteration>,

    /// The error that has failed the backend's transaction during a second look.
    pub lost_in_question: Option<Fields>,
}

/// Whether the transaction is known to run at the level that the proxy gave it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum LevelCheck {
    #[default]
    Verified,
    /// It ran something that may have changed its level, or released the session's fence lock. A probe will tell.
    Unverified,
    /// It was chained to a failed transaction and may have the session's default, so its level has to be set again.
    MustBeSetAgain,
}

/// Before version 16, code can lower the isolation level, which gets the transaction a new snapshot. A rollback to a
/// savepoint or an exception handler then restores the level. Only the snapshot itself shows that this has happened, so
/// it is noted before the first statement that could do so, and compared at the next probe.
#[derive(Debug, Default, PartialEq, Eq)]
pub enum SnapshotId {
    #[default]
    Unasked,
    Asked,
    Known(Box<[u8]>),
}

/// What the transaction has done with the session's settings, and what it has taken them to be.
#[derive(Default)]
pub struct SettingsUse {
    /// It changed some, which a rollback or the end of a SET LOCAL changes again.
    pub has_changed: bool,
    /// It ran a SET or a RESET, of any setting.
    pub has_set: bool,
    /// It read one that may be undefined.
    pub has_read: bool,
    /// Some of its statements may have run under other settings than they were planned for: a deferred trigger or a
    /// portal was waiting when they changed, or the server reloaded its configuration.
    pub may_be_misplanned: bool,
    /// `session_replication_role` may have been `replica` for some of its statements.
    pub may_be_replica: bool,
    pub reliance: Reliance,
    /// Those that its statements with second looks ran under.
    pub marks: Vec<Mark>,
}

/// How long the first data statement took to answer. `coordinator/slow_plans.rs` says why that matters.
#[derive(Default)]
pub struct FirstReply {
    statement: Option<(PlanKey, Instant)>,
    took: Option<Duration>,
}

impl FirstReply {
    const SLOW: Duration = Duration::from_millis(2);

    pub fn statement_sent(&mut self, plan: PlanKey) {
        self.statement.get_or_insert_with(|| (plan, Instant::now()));
    }

    pub fn snapshot_seen(&mut self) {
        self.took.get_or_insert_with(|| self.statement.map(|(_, sent)| sent.elapsed()).unwrap_or_default());
    }

    pub fn is_pending(&self) -> bool {
        self.took.is_none()
    }

    pub fn plan(&self) -> Option<PlanKey> {
        self.statement.map(|(plan, _)| plan)
    }

    /// The plan, if it was slow enough to be a likely cause of a refusal.
    pub fn slow_plan(&self) -> Option<PlanKey> {
        self.plan().filter(|_| self.took > Some(Self::SLOW))
    }
}
