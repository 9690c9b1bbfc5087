//! The open transaction, from the session's side: how it starts, and what its end sets right.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Session;
use super::link::Block;
use super::names::Portal;
use super::probe::Pin;
use super::reload::Reliance;
use crate::certify::Mode;
use crate::coordinator::{Abort, Alteration, InDoubt, PlanKey, SchemaChange, Ticket, Version};
use crate::postgres::wire::Fields;
use crate::sql::control::Level;
use crate::transaction::{Budget, Policy, Transaction};

pub struct Open {
    pub transaction: Transaction,
    policy: Policy,
    /// The level that the client asked for.
    pub level: Level,
    pub read_only: bool,
    pub deferrable: bool,
    /// It was chained to a failed transaction, so its level has to be stated again.
    pub lost_level: bool,
    /// A savepoint has been set, so no later READ ONLY can be relied on.
    pub access_settled: bool,
    pub tracking: Tracking,
    pub ticket: Option<Ticket>,
    /// The catalog and the rules at its first statement.
    pub version: Option<Arc<Version>>,
    /// The catalog did not come in time.
    pub lacks_catalog: bool,
    /// When its first data statement was sent.
    pub started: Option<Instant>,
    /// The plan of that statement, and how long it took to prove the snapshot.
    pub first_plan: Option<PlanKey>,
    pub first_reply: Option<Duration>,
    /// A statement has been executed, so the next is not the first.
    pub executed: bool,
    /// It did something beside reading that a commit makes last, such as SET or LISTEN.
    pub side_effects: bool,
    /// It changed settings, which a rollback or the end of a SET LOCAL changes again.
    pub changed_session: bool,
    /// It ran something that may have changed its isolation level or released its share of the fence.
    pub unverified: bool,
    /// Some of its statements may have run under other settings than they were planned for: a deferred trigger or a
    /// portal was waiting when they changed, or the server reloaded its configuration.
    pub outran_settings: bool,
    pub reliance: Reliance,
    /// `session_replication_role` may have been `replica` for some of its statements.
    pub may_be_replica: bool,
    pub read_settings: bool,
    /// It declared a cursor WITH HOLD, whose query runs during the commit.
    pub declared_held_cursor: bool,
    /// A portal that has been bound but not run, and may read or write all the same: a function can fetch from a named
    /// one, and planning calls routines.
    pub waiting_portal: Option<Arc<Portal>>,
    /// The backend's snapshot, as it was before the first statement that could have replaced it.
    pub pin: Pin,
    /// It has had its verdict, so a failure from here on leaves no block open.
    pub ending: bool,
    /// The error that its next data statement, or its commit, gets.
    pub doom: Option<Fields>,
    /// Why it failed, while that may still be mended by ROLLBACK TO.
    pub abort: Option<Abort>,
    pub schema_change: Option<SchemaChange>,
    /// The tables that its DDL has named. They are released after `schema_change`, which brings the new catalog.
    pub alterations: Vec<Alteration>,
    /// The name in a PREPARE TRANSACTION that is on its way.
    pub preparing: Option<Arc<str>>,
    /// When a COMMIT PREPARED or ROLLBACK PREPARED that is on its way was sent.
    pub finishing: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tracking {
    /// Nothing has been sent that could take the snapshot.
    Unopened,
    Tracked,
    /// It is declared read-only, and needs no verdict so long as it stays so.
    Exempt,
    /// It is a routine that commits by itself, certified before it started.
    Alone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Committed,
    Prepared,
    RolledBack,
}

impl Open {
    pub fn new(budget: &Arc<Budget>, policy: Policy) -> Self {
        Self {
            transaction: Transaction::new(budget),
            policy,
            level: Level::RepeatableRead,
            read_only: false,
            deferrable: false,
            lost_level: false,
            access_settled: false,
            tracking: Tracking::Unopened,
            ticket: None,
            version: None,
            lacks_catalog: false,
            started: None,
            first_plan: None,
            first_reply: None,
            executed: false,
            side_effects: false,
            changed_session: false,
            unverified: false,
            outran_settings: false,
            reliance: Reliance::default(),
            may_be_replica: false,
            read_settings: false,
            declared_held_cursor: false,
            waiting_portal: None,
            pin: Pin::Unasked,
            ending: false,
            doom: None,
            abort: None,
            schema_change: None,
            alterations: Vec::new(),
            preparing: None,
            finishing: None,
        }
    }

    pub fn is_protected(&self) -> bool {
        self.policy.protects(self.level)
    }

    /// Whether the verdict must come before the backend commits. If the transaction only read, nothing is lost by
    /// letting the backend commit first and withholding the reply, which saves a round trip.
    pub fn must_hold(&self) -> bool {
        let effects = self.transaction.effects;
        self.started.is_some()
            && self.tracking != Tracking::Alone
            && (effects.writes || self.side_effects || self.unverified)
    }

    /// Whether a Query or FunctionCall in autocommit needs a block of ours. After an Execute it always does: version 18
    /// would leave the transaction open, call that a block, and commit it at the next Sync.
    pub fn must_wrap(&self) -> bool {
        self.must_hold() || self.executed
    }

    pub fn snapshot_taken(&mut self) {
        self.first_reply.get_or_insert_with(|| self.started.map(|started| started.elapsed()).unwrap_or_default());
        if let Some(ticket) = &mut self.ticket {
            ticket.snapshot_taken();
        }
    }
}

impl Session {
    /// Call before sending anything that may take the snapshot.
    pub(super) fn open_snapshot(&mut self) {
        if self.open.tracking != Tracking::Unopened {
            return;
        }
        if self.is_exempt() {
            self.open.tracking = Tracking::Exempt;
        } else {
            (self.open.tracking, self.open.ticket) = (Tracking::Tracked, self.database.begin());
        }
    }

    /// Whether the snapshot is still unproved, and this statement is known to be slow in proving it.
    pub(super) fn wants_early_snapshot(&self, plan: PlanKey) -> bool {
        self.open.first_reply.is_none() && self.database.slow_plans.contains(plan)
    }

    /// Learns from a refusal whether the first statement's slowness may be to blame.
    pub(super) fn note_refusal(&self) {
        const SLOW: Duration = Duration::from_millis(2);
        if let Some(plan) = self.open.first_plan.filter(|_| self.open.first_reply > Some(SLOW)) {
            self.database.slow_plans.insert(plan);
        }
    }

    pub(super) fn is_exempt(&self) -> bool {
        self.open.read_only && self.proxy.services.config.mode == Mode::Validate
    }

    /// The backend's transaction is over. With `chain`, the next one has begun with the same modes.
    pub(super) fn end_transaction(&mut self, end: End, chain: bool) {
        let mut ended = self.replace_transaction();
        if chain {
            (self.open.level, self.open.read_only, self.open.deferrable) =
                (ended.level, ended.read_only, ended.deferrable);
        }
        self.link.wrapped = false;
        self.link.block = if chain { Block::Explicit } else { Block::Idle };

        let started = ended.started.map(|started| self.retries.first_started().unwrap_or(started));
        self.database.count_end(&ended.transaction, end != End::RolledBack, started, ended.abort.as_ref());
        let changes_schema = ended.transaction.effects.changes_schema;
        if end == End::Prepared {
            let (ticket, prepared, since) = (ended.ticket.take(), ended.preparing.take(), Instant::now());
            self.database.leave_in_doubt(InDoubt {
                ticket,
                since,
                session: None,
                prepared,
                changes_schema,
                schema_change: None,
            });
        } else if changes_schema
            && ended.schema_change.is_none()
            && (end == End::Committed || ended.tracking == Tracking::Alone)
        {
            drop(self.database.schema.announce());
        }
        // The rivals must be able to see the outcome before the next retry gets its turn.
        drop(ended);
        self.end_journal();
    }

    /// Starts a blank transaction in place of the open one, which is returned.
    pub(super) fn replace_transaction(&mut self) -> Open {
        let services = &self.proxy.services;
        let ended = std::mem::replace(&mut self.open, Open::new(&services.budget, services.policy));
        self.open.level = self.context.default_level;
        self.context.stale |= ended.changed_session;
        self.names.drop_portals();
        ended
    }
}
