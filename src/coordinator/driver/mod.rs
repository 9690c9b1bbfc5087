//! Carries out what a transaction's core decides: tells the certifier, waits for the catalog, counts and logs.
//!
//! A session reports what happens on its connections by calling these methods. It can ask the core anything, through
//! `Deref`, but it cannot change the core's state except through here, so no action of the core goes unperformed.

mod commit;
mod learn;
mod look;
mod retry;
mod schedule;

use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

use tracing::{Span, debug, debug_span};

pub use self::commit::{Client, Participant, StepResult};
pub use self::learn::Violation;
use super::lessons::StaleRead;
use super::queue::Places;
use super::{Database, InDoubt, RetrySlot, SchemaChange, Signals, Ticket};
use crate::catalog::Reach;
use crate::certify::Outcome;
use crate::footprint::Write;
use crate::sql::analysis::{Effects, Plan, Source};
use crate::transaction::core::{
    BackendTraits, Characteristics, Core, End, PlanningContext, Registration, Setup, State,
};
use crate::transaction::{Ledger, Planned, Transaction};

/// One transaction after another of one client. `E` is the backend's kind of error.
pub struct Driver<E> {
    core: Core<E>,
    database: Arc<Database>,
    signals: Arc<Signals>,
    ticket: Option<Ticket>,
    /// Held while a commit that may change the schema is on its way.
    schema_change: Option<SchemaChange>,
    retry_slot: Option<RetrySlot>,
    /// Its places in the queue, which it keeps through replays.
    places: Option<Places>,
    /// A wide read behind its last failure, to be queued in future if the client gets to see that.
    wide_stale_read: Option<StaleRead>,
    /// When the first attempt sent its first data statement.
    started: Option<Instant>,
    /// The name in a command that finishes somebody's prepared transaction, and when that was sent.
    finishing: Option<(Arc<str>, Instant)>,
    /// Made at the transaction's first event.
    span: Option<Span>,
}

impl<E> Deref for Driver<E> {
    type Target = Core<E>;

    fn deref(&self) -> &Core<E> {
        &self.core
    }
}

/// Notes that need no action.
impl<E> Driver<E> {
    pub fn new(
        database: Arc<Database>,
        signals: Arc<Signals>,
        backend: BackendTraits,
        characteristics: Characteristics,
    ) -> Self {
        let services = &database.services;
        let setup = Setup {
            mode: services.config.mode,
            policy: services.policy,
            max_retries: services.config.retries,
            statement_snapshots: services.read_committed.statement_snapshots,
            backend,
        };
        let core = Core::new(setup, characteristics, &services.budget);
        Self {
            core,
            database,
            signals,
            ticket: None,
            schema_change: None,
            retry_slot: None,
            places: None,
            wide_stale_read: None,
            started: None,
            finishing: None,
            span: None,
        }
    }

    /// The span of the transaction's log lines. It is numbered only if those are wanted.
    fn span(&mut self) -> &Span {
        self.span.get_or_insert_with(|| debug_span!("transaction", number = self.database.services.next_span_number()))
    }

    pub fn started(&self) -> Option<Instant> {
        self.started
    }

    /// Call before a client's data statement is planned. The proxy's own do not start the transaction's clock.
    pub fn mark_started(&mut self) {
        self.started.get_or_insert_with(Instant::now);
    }

    pub fn characteristics_mut(&mut self) -> &mut Characteristics {
        self.core.characteristics_mut()
    }

    pub fn transaction_mut(&mut self) -> &mut Transaction {
        self.core.transaction_mut()
    }

    pub fn ledger_mut(&mut self) -> &mut Ledger {
        &mut self.core.transaction_mut().ledger
    }

    pub fn note_side_effect(&mut self) {
        self.core.note_side_effect();
    }

    pub fn note_moving_snapshot(&mut self) {
        self.core.note_moving_snapshot();
    }

    pub fn record_unguarded(&mut self, write: Write) {
        self.core.record_unguarded(write);
    }
}

/// Planning.
impl<E> Driver<E> {
    /// Whether [`Self::refresh_catalog`] has anything to do.
    pub fn needs_catalog(&self, context: &PlanningContext) -> bool {
        !self.database.schema.is_current(context.version()) && self.core.may_use_catalog()
    }

    /// Takes the latest catalog. It waits for DDL that has committed only if that may concern any statement.
    pub async fn refresh_catalog(&mut self, context: &mut PlanningContext) {
        if self.needs_catalog(context) {
            match Box::pin(self.database.schema.current_for(|reach| *reach == Reach::Anything)).await {
                Some(version) => context.set_version(version),
                None => self.core.catalog_timed_out(),
            }
        }
    }

    /// Plans a statement that the transaction is going to send.
    pub async fn plan(&mut self, context: &mut PlanningContext, source: Arc<Source>) -> Planned {
        let mut is_new = false;
        if self.core.setup().backend.plans_off_thread
            && self.core.may_use_catalog()
            && let Some(analyzer) = context.analyzer_lacking(&source)
        {
            let source = source.clone();
            is_new = tokio::task::spawn_blocking(move || analyzer.plan(&source).1).await.unwrap_or(false);
        }
        let (mut planned, is_made_here) = self.plan_provisionally(context, source);
        is_new |= is_made_here;
        // A newer plan may use further names, so this goes on until the catalog is new enough for the plan that is made on it.
        let mut oldest = None;
        while self.needs_catalog(context) {
            let schema = &self.database.schema;
            let since = *oldest.get_or_insert_with(|| schema.last_request());
            match Box::pin(schema.current_as_of(since, |reach| planned.plan.is_within(reach))).await {
                Some(version) if Arc::ptr_eq(&version, context.version()) => break,
                Some(version) => context.set_version(version),
                None => self.core.catalog_timed_out(),
            }
            let again = self.plan_provisionally(context, planned.source);
            (planned, is_new) = (again.0, is_new || again.1);
        }
        if self.core.wants_catalog_check(&planned)
            && let Some(version) = Box::pin(self.database.schema.checked()).await
            && version.generation != context.version().generation
        {
            context.set_version(version);
            (planned, is_new) = self.plan_provisionally(context, planned.source);
        }
        if is_new {
            self.database.log_fallbacks(&planned.plan);
        }
        self.core.plan_chosen(context, &planned);
        planned
    }

    /// Plans a statement on what the session has now. The transaction does not come to rely on the plan. Also says whether the plan is new.
    pub fn plan_provisionally(&self, context: &mut PlanningContext, source: Arc<Source>) -> (Planned, bool) {
        let alterations = &self.database.schema.alterations;
        self.core.plan(context, source, |plan| alterations.touch(plan.returned_from()))
    }

    /// Call before a data statement with this plan is sent.
    pub fn statement_sent(&mut self, context: &PlanningContext, plan: &Plan) {
        debug!(parent: self.span(), sql = ?plan.origin.as_str(), "statement");
        self.database.count_fallbacks(plan);
        self.core.planned_statement_sent(context.version(), plan);
        // An autocommit read is then held for its verdict, so that its snapshot is still there for a second look.
        if plan.can_ask_server() && self.database.suspects.contains(&plan.origin) {
            self.core.keep_snapshot();
        }
    }

    /// The same for something that has no plan.
    pub fn unplanned_statement_sent(&mut self, context: &PlanningContext, effects: Effects) {
        self.core.statement_sent(context.version(), effects);
    }
}

/// The registration with the certifier, from the snapshot to the end.
impl<E> Driver<E> {
    fn apply(&mut self, event: impl FnOnce(&mut Core<E>) -> Registration) {
        match event(&mut self.core) {
            Registration::Keep => {}
            Registration::Open => {
                debug_assert!(self.ticket.is_none(), "an earlier attempt is still registered");
                self.register(self.database.begin());
            }
            Registration::CloseWindow => {
                self.ticket.iter_mut().for_each(Ticket::snapshot_taken);
                debug!(parent: self.span(), "snapshot taken");
            }
            Registration::ReopenWindow => self.ticket.iter_mut().for_each(Ticket::reopen_snapshot),
            Registration::Finish(Outcome::Aborted) => self.ticket.take().into_iter().for_each(Ticket::abort),
            Registration::Finish(Outcome::Committed) => self.ticket = None,
            Registration::LeaveInDoubt => self.leave_in_doubt(None),
        }
    }

    fn register(&mut self, ticket: Option<Ticket>) {
        // Conflicts name transactions by this id. Each attempt has its own.
        debug!(parent: self.span(), id = ticket.as_ref().map(|ticket| ticket.id().0), "registered");
        self.ticket = ticket;
    }

    /// `session` is `None` for a transaction that the backend has detached from its session.
    fn leave_in_doubt(&mut self, session: Option<i64>) {
        debug!(parent: self.span(), "left in doubt");
        self.ticket.iter().filter(|_| session.is_none()).for_each(Ticket::note_prepared);
        self.database.leave_in_doubt(InDoubt {
            ticket: self.ticket.take().filter(Ticket::is_certified),
            since: Instant::now(),
            session,
            prepared: self.core.prepared_name().cloned(),
            changes_schema: self.core.effects().changes_schema,
            // A prepared transaction may stay for days, and all statements wait while a change is announced.
            schema_change: self.schema_change.take().filter(|_| session.is_some()),
        });
    }

    /// Call before sending anything that may take the snapshot.
    pub fn before_snapshot(&mut self) {
        self.apply(Core::before_snapshot);
    }

    /// Call on a reply which proves that the backend has taken the snapshot.
    pub fn snapshot_seen(&mut self) {
        self.apply(Core::snapshot_seen);
    }

    pub fn snapshot_failed(&mut self) {
        self.apply(Core::snapshot_failed);
    }

    pub fn snapshot_released(&mut self) {
        self.apply(Core::snapshot_released);
    }

    /// Lets other transactions import this one's snapshot under these names.
    pub fn export_snapshot(&mut self, names: Vec<Arc<str>>) {
        // At READ COMMITTED it is the snapshot of the latest statement.
        self.ticket.iter_mut().filter(|_| self.core.has_statement_snapshots()).for_each(Ticket::reopen_snapshot);
        self.ticket.iter_mut().for_each(|ticket| ticket.export(names.clone()));
    }

    /// False if no open transaction has exported a snapshot of this name.
    pub fn import_snapshot(&mut self, name: &str) -> bool {
        let Some(ticket) = self.database.begin_imported(name) else { return false };
        if self.core.snapshot_imported() {
            self.register(Some(ticket));
        }
        true
    }

    /// Gives all further statements, and the commit, this error.
    pub fn doomed(&mut self, error: E) {
        debug!(parent: self.span(), "doomed");
        self.apply(|core| core.doomed(error));
    }

    /// Call when the backend answers with an error. If a commit was on its way, it has not happened.
    pub fn commit_failed(&mut self, error: impl FnOnce() -> E) {
        self.apply(|core| core.commit_failed(error));
        self.schema_change = None;
        if !self.holds_prepared() {
            self.finishing = None;
        }
    }

    fn holds_prepared(&self) -> bool {
        matches!(self.core.state(), State::Prepared(_))
    }

    pub fn prepare_sent(&mut self, name: Arc<str>) {
        self.core.prepare_sent(name);
    }

    /// The first phase has succeeded. A change of the schema is announced again before the second.
    pub fn prepared(&mut self) {
        self.core.prepared();
        self.schema_change = None;
    }

    /// The session has taken up a transaction that another one prepared.
    pub fn take_over_prepared(&mut self, name: Arc<str>) {
        self.core.prepared_taken_over(name.clone(), self.database.prepared_changes_schema(&name));
        self.finishing = Some((name, Instant::now()));
    }

    /// Call before sending a command that commits or rolls back a prepared transaction by its name.
    pub fn finish_prepared_sent(&mut self, name: Arc<str>) {
        if self.database.prepared_changes_schema(&name) {
            self.schema_change = Some(self.database.schema.announce());
        }
        self.finishing = Some((name, Instant::now()));
    }

    /// That command has succeeded.
    pub fn finished_prepared(&mut self, end: End) {
        let ticket = self.finishing.take().and_then(|(name, sent)| self.database.resolve_prepared_before(&name, sent));
        ticket.filter(|_| end == End::RolledBack).into_iter().for_each(Ticket::abort);
    }

    /// The backend's transaction is over. The next one starts with these characteristics.
    pub fn ended(&mut self, end: End, next: Characteristics) {
        debug_assert!(end == End::RolledBack || !self.core.is_protected() || !self.core.needs_verdict_first());
        if self.core.has_changed_schema(end) && self.schema_change.is_none() {
            self.database.schema.invalidate();
        }
        if self.holds_prepared() {
            self.finished_prepared(end);
        }
        self.apply(|core| core.ended(end));
        self.database.count_end(self.core.transaction(), end != End::RolledBack, self.started, self.core.failure());
        if self.started.is_some() {
            let telemetry = &self.database.services.telemetry;
            telemetry.transaction_kind(self.core.characteristics().exemption, self.core.has_statement_snapshots());
        }
        self.wide_stale_read = None;
        if let Some(span) = &self.span {
            debug!(parent: span, ?end, failure = self.core.failure().map(|abort| tracing::field::debug(abort.reason)), "ended");
        }
        self.reset(next);
        self.span = None;
    }

    /// The certifier has the outcome by now, and the next retry in the queue must not start before that.
    fn reset(&mut self, next: Characteristics) {
        debug_assert!(self.ticket.is_none(), "the certifier has not been told the outcome");
        self.core = Core::new(self.core.setup(), next, &self.database.services.budget);
        (self.schema_change, self.started, self.finishing) = (None, None, None);
        (self.retry_slot, self.places) = (None, None);
    }

    /// Whether the monitor would have to watch the backend's session if the connection were lost now.
    pub fn would_be_in_doubt(&self) -> bool {
        let is_awaited = self.ticket.as_ref().is_some_and(Ticket::is_certified);
        // Others wait for a change of the schema too, also in a mode without a certifier.
        self.core.connection_lost() == Registration::LeaveInDoubt && is_awaited || self.schema_change.is_some()
    }

    /// The session is closing. `backend_session` is the backend's number for it.
    pub fn connection_lost(mut self, backend_session: Option<i64>) {
        if self.would_be_in_doubt() {
            self.leave_in_doubt(backend_session);
        }
    }
}
