//! One database as its sessions see it: where they begin transactions and ask for verdicts.

use std::collections::{HashMap, HashSet};
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::timeout;

use super::arbiter::{Arbiter, Ticket};
use super::schema::{Schema, SchemaChange, Version};
use super::slow_plans::SlowPlans;
use super::turns::{Contention, Turn, Turns};
use super::{Services, Signal, Signals};
use crate::catalog::Catalog;
use crate::certify::{self, Conflict, Mode, Request, Tick, TxnId, Verdict};
use crate::daemon::IdentityWrite;
use crate::footprint::{Extent, Footprint, Origin, Write};
use crate::sql::analysis::Plan;
use crate::telemetry::{AbortReason, Collision, Explanation, Scope, Visibility};
use crate::transaction::Transaction;

pub struct Database {
    pub name: String,
    pub services: Arc<Services>,
    pub schema: Arc<Schema>,
    /// Names this proxy's tenure of the fence, so that a session can check with the backend that it still lasts.
    pub tenure: Option<i32>,
    pub(super) arbiter: Option<Arc<Arbiter>>,
    pub slow_plans: SlowPlans,
    turns: Turns,
    members: Mutex<HashMap<usize, Arc<Signals>>>,
    pub(super) in_doubt: Mutex<Vec<InDoubt>>,
    /// Stands for the transactions that were prepared before the proxy started, while any of them is left.
    pub(super) adopted: Mutex<Option<(Ticket, HashSet<String>)>>,
    closed: AtomicBool,
}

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

/// A certified transaction that no session waits on: it was prepared, or its session lost the backend during COMMIT.
/// It counts as on its way until neither its backend session nor its prepared name exists, and then as committed.
pub struct InDoubt {
    pub ticket: Option<Ticket>,
    pub since: Instant,
    pub session: Option<i64>,
    pub prepared: Option<Arc<str>>,
    pub changes_schema: bool,
    pub schema_change: Option<SchemaChange>,
}

impl Database {
    /// How long a commit waits for those that must land before it.
    const MAX_COMMIT_WAIT: Duration = Duration::from_secs(2);
    /// How long a victim waits for its rivals to land, and a deferrable reader for older transactions to end.
    const MAX_COURTESY_WAIT: Duration = Duration::from_secs(1);

    pub(super) fn new(name: String, services: Arc<Services>, tenure: Option<i32>) -> anyhow::Result<Self> {
        let arbiter = match certify::build(&services.certifier)? {
            Some(certifier) if services.config.mode == Mode::Declarative => Some(Arbiter::apart(certifier)?),
            certifier => certifier.map(Arbiter::inline),
        };
        let schema = Schema::new(&name, services.config.mode, services.rules.borrow().value.clone());
        let (members, in_doubt, adopted, closed) = Default::default();
        Ok(Self {
            name,
            services,
            schema,
            tenure,
            arbiter,
            slow_plans: SlowPlans::new(),
            turns: Turns::new(),
            members,
            in_doubt,
            adopted,
            closed,
        })
    }

    /// Registers a transaction, before anything that may take its snapshot is sent. `None` if the mode tracks none.
    pub fn begin(&self) -> Option<Ticket> {
        self.arbiter.as_ref().map(Arbiter::begin)
    }

    /// Registers a transaction that takes over an open one's snapshot. `None` if none has exported that name.
    pub fn begin_imported(&self, name: &str) -> Option<Ticket> {
        self.arbiter.as_ref()?.begin_imported(name)
    }

    /// Asks whether a transaction may commit. After `Ok` it is presumed to have, until [`Ticket::abort`].
    pub async fn certify(
        &self,
        ticket: &mut Ticket,
        footprint: Footprint,
        application: &Arc<str>,
        read_committed: bool,
    ) -> Result<(), Abort> {
        if read_committed {
            ticket.reopen_snapshot();
        }
        let (id, snapshot, application) = (ticket.id(), ticket.snapshot(), application.clone());
        self.decide(ticket, Request { id, snapshot, read_committed, footprint, application }).await
    }

    /// Certifies, before it starts, a routine that commits by itself, so that we cannot hold its commits.
    ///
    /// It is declared to disrupt every table that it touches. Earlier commits on those tables land before this
    /// returns, and later ones are refused until the ticket is dropped, so the routine has those tables to itself.
    pub async fn certify_alone(
        &self,
        ticket: &mut Ticket,
        footprint: &Footprint,
        application: &Arc<str>,
    ) -> Result<(), Abort> {
        let reads = footprint.reads.iter().map(|read| (read.extent, &read.origin));
        let touched = reads.chain(footprint.writes.iter().map(|write| (write.extent, &write.origin)));
        let seize =
            |(extent, origin): (Extent, &Origin)| Write { disruptive: true, ..Write::whole(extent, origin.clone()) };
        let footprint = Footprint { reads: Vec::new(), writes: touched.map(seize).collect() };
        let mut snapshot = ticket.snapshot();
        snapshot.closed = Tick(u64::MAX);
        let (id, application) = (ticket.id(), application.clone());
        self.decide(ticket, Request { id, snapshot, read_committed: false, footprint, application }).await
    }

    async fn decide(&self, ticket: &mut Ticket, request: Request) -> Result<(), Abort> {
        let asked = Instant::now();
        let verdict = ticket.arbiter().certify(request).await;
        self.services.telemetry.certification_latency(asked.elapsed());
        match verdict {
            Some(Verdict::Commit) => {}
            Some(Verdict::CommitAfter(earlier)) => {
                if timeout(Self::MAX_COMMIT_WAIT, ticket.arbiter().finished(&earlier)).await.is_err() {
                    let detail = "A commit that must come before this one is still on its way.";
                    return Err(Abort { unsettled: earlier, ..Abort::new(AbortReason::Unsafe, detail) });
                }
            }
            Some(Verdict::Observe(conflict)) => drop(self.explain(&conflict)),
            Some(Verdict::Refuse(conflict)) => {
                let Explanation { detail, table, .. } = self.explain(&conflict);
                let contention = Contention::over(conflict.edges.iter().map(|edge| edge.extent).min());
                let unsettled = conflict.unsettled;
                return Err(Abort { table, contention, unsettled, ..Abort::new(AbortReason::Unsafe, detail) });
            }
            None => return Err(Abort::new(AbortReason::Other, "The certifier has stopped. See the proxy's log.")),
        }
        if self.is_closed() && self.tenure.is_some() {
            return Err(Abort::new(AbortReason::Other, "The proxy has lost its fence on the database. Connect again."));
        }
        ticket.presume_committed();
        Ok(())
    }

    fn explain(&self, conflict: &Conflict) -> Explanation {
        let catalog = self.schema.latest().catalog.clone().unwrap_or_default();
        self.services.telemetry.conflict(&self.name, conflict, &*catalog as &Catalog)
    }

    /// Records an abort that the backend decided, in a statement with this footprint.
    pub fn collide(&self, reason: AbortReason, application: &str, statement: &Origin, footprint: &Footprint) -> Abort {
        // The first read of a write is its WHERE, which is as near as we can get to the row that was fought over.
        let target = footprint.reads.first();
        let table = target.and_then(|read| match read.extent {
            Extent::Table(table) => self.schema.latest().catalog.as_ref()?.table_name(table),
            Extent::Everything => None,
        });
        let contention = target.map_or(Contention::over(statement), |read| Contention::over((read.extent, &read.rows)));
        let collision =
            Collision { reason, database: &self.name, application, statement, table: table.as_deref(), daemon: None };
        let detail = self.services.telemetry.collision(&collision).detail;
        Abort { table, contention, ..Abort::new(reason, detail) }
    }

    /// Call for every run of a plan.
    pub fn count_fallbacks(&self, plan: &Plan) {
        for fallback in &plan.fallbacks {
            self.services.telemetry.fallback(if fallback.table.is_some() { Scope::Table } else { Scope::Everything });
        }
    }

    /// Call for every new plan. Each shape is logged once, however often the catalog changes.
    pub fn log_fallbacks(&self, plan: &Plan) {
        for fallback in &plan.fallbacks {
            let (database, statement, why) = (&self.name, plan.origin.as_str(), &fallback.why);
            let covers = fallback.table.as_deref().unwrap_or("everything");
            if self.services.is_news((database, statement, covers)) {
                tracing::warn!(?database, ?statement, ?covers, ?why, "footprint widened");
            }
        }
    }

    /// Records that an identity write met a concurrent writer.
    pub fn daemon_conflict(&self, write: &IdentityWrite, application: &str) -> Abort {
        let collision = Collision {
            reason: AbortReason::Daemon,
            database: &self.name,
            application,
            statement: &write.origin,
            table: Some(&write.table),
            daemon: Some(&write.daemon),
        };
        Abort {
            table: Some(write.table.clone()),
            daemon: Some(write.daemon.to_string()),
            contention: Contention::over((&write.table, &write.parameters)),
            ..Abort::new(AbortReason::Daemon, self.services.telemetry.collision(&collision).detail)
        }
    }

    pub fn count_abort(&self, abort: &Abort, visibility: Visibility) {
        self.services.telemetry.abort(abort.reason, visibility, abort.table.as_deref(), abort.daemon.as_deref());
    }

    /// Widens a transaction's footprint if DDL has overtaken one of its plans since `first`. Gives the version in force.
    pub async fn recheck(&self, transaction: &mut Transaction, first: &Arc<Version>) -> Arc<Version> {
        // Rules are in force from the moment that they are accepted, which is before the keeper has compiled them.
        let reloadable = transaction.effects.writes && self.services.config.rules.is_some();
        if reloadable && !Arc::ptr_eq(&self.services.rules.borrow().value, &self.schema.latest().rules) {
            Box::pin(self.schema.checked()).await;
        }
        if self.schema.is_current(first) {
            return first.clone();
        }
        let settled = Box::pin(self.schema.settled()).await;
        if settled.as_ref().is_none_or(|last| last.generation != first.generation) {
            transaction.recheck(|planned| settled.as_ref().is_some_and(|last| last.upholds(planned)));
        }
        settled.unwrap_or_else(|| self.schema.latest())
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

    pub fn leave_in_doubt(&self, transaction: InDoubt) {
        let mut in_doubt = self.in_doubt.lock();
        // The backend accepted the name, so whoever had it before has finished.
        if transaction.session.is_none() {
            in_doubt
                .iter_mut()
                .filter(|older| older.prepared == transaction.prepared)
                .for_each(|older| older.prepared = None);
        }
        in_doubt.push(transaction);
    }

    /// Whether the prepared transaction of this name may change the schema.
    pub fn prepared_changes_schema(&self, name: &str) -> bool {
        self.in_doubt.lock().iter().any(|each| each.changes_schema && each.prepared.as_deref() == Some(name))
    }

    /// Takes the ticket of a prepared transaction whose outcome has become known.
    pub fn resolve_prepared(&self, name: &str) -> Option<Ticket> {
        let mut in_doubt = self.in_doubt.lock();
        let at = in_doubt.iter().position(|each| each.session.is_none() && each.prepared.as_deref() == Some(name))?;
        in_doubt.remove(at).ticket
    }

    pub(super) fn admit(self: &Arc<Self>, signals: &Arc<Signals>) -> Member {
        let key = Arc::as_ptr(signals).addr();
        self.members.lock().insert(key, signals.clone());
        if self.is_closed() && self.tenure.is_some() {
            signals.raise(Signal::Fenced);
        }
        Member { database: self.clone(), key }
    }

    pub(super) fn is_unused(&self) -> bool {
        self.members.lock().is_empty() && self.in_doubt.lock().is_empty()
    }

    pub(super) fn signal(&self, signal: Signal) {
        self.members.lock().values().for_each(|member| member.raise(signal));
    }

    /// Certifies nothing more, and ends the sessions.
    pub(super) fn close(&self) {
        self.closed.store(true, SeqCst);
        self.signal(Signal::Fenced);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }
}

/// A session's hold on its database.
pub struct Member {
    database: Arc<Database>,
    key: usize,
}

impl Deref for Member {
    type Target = Arc<Database>;

    fn deref(&self) -> &Self::Target {
        &self.database
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.database.members.lock().remove(&self.key);
    }
}
