//! What an operator sees: metrics, health, and the reasons for aborts.
//!
//! One [`Telemetry`] is made at start and handed to whoever has something to report. Counting a commit takes no lock
//! and allocates nothing; only aborts and identity writes look anything up.

mod daemons;
mod detail;
mod groups;
mod http;
mod labels;
mod log_file;
mod logging;
mod metrics;
mod page;
mod record;
mod report;

use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

pub use crate::transaction::{AbortReason, RetryOutcome};
use daemons::Fits;
pub use groups::{Group, Groups};
pub use http::serve;
#[deprecated = "renamed to `AbortVisibility`"]
pub use labels::AbortVisibility as Visibility;
pub use labels::{AbortVisibility, ConnectionRefusal, Readiness, Scope};
use labels::{Access, Evidence, Label, Reload};
pub(crate) use labels::{Forecast, QueueOutcome};
use log_file::LogFile;
pub use logging::init_logging;
use metrics::Metrics;
pub use page::{Snapshot, Totals};
use parking_lot::Mutex;
use prometheus::IntGauge;
pub use record::{Collision, Names, Record};
pub use report::{Report, Selection, Skipped};

use crate::certify::{Conflict, Mode, Reason, TxnId, Workload};
use crate::daemon::{Daemons, Rules};
use crate::footprint::Widening;
use crate::transaction::Exemption;

/// The state of the whole proxy, summed over its databases.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vitals {
    pub active_transactions: usize,
    pub retained_transactions: usize,
    /// Transactions merged into a summary since the start.
    pub summarised_transactions: u64,
    /// The age of the oldest open transaction.
    pub oldest_transaction: Duration,
    pub memory_bytes: usize,
    pub memory_budget_bytes: usize,
    /// Measured in mode `observe`, for `unskew estimate`.
    pub workload: Option<Workload>,
}

/// A recorded conflict, as the client is told of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Explanation {
    /// Finds the conflict in the log and on the page.
    pub id: String,
    /// For the error's DETAIL field. It holds the id.
    pub detail: String,
    /// The table to count the abort under.
    pub table: Option<String>,
}

/// Counts as an open client connection until it is dropped.
#[derive(Debug)]
pub struct OpenConnection(IntGauge);

impl Drop for OpenConnection {
    fn drop(&mut self) {
        self.0.dec();
    }
}

pub struct Telemetry {
    mode: Mode,
    metrics: Metrics,
    readiness: Mutex<Readiness>,
    vitals: OnceLock<Box<dyn Fn() -> Vitals + Send + Sync>>,
    fits: Mutex<Fits>,
    groups: Mutex<Groups>,
    log: Option<LogFile>,
    /// Starts at random, so that ids stay distinct in a log that several runs append to.
    next_conflict: AtomicU64,
}

impl Telemetry {
    /// Groups kept for the page. Beyond this, the ones seen longest ago go.
    const MAX_GROUPS: usize = 500;

    pub fn new(mode: Mode, conflict_log: Option<&Path>) -> anyhow::Result<Self> {
        let metrics = Metrics::new(mode)?;
        let log = conflict_log.map(|path| LogFile::open(path, metrics.log_drops.clone())).transpose()?;
        Ok(Self {
            mode,
            metrics,
            readiness: Mutex::new(Readiness::Starting),
            vitals: OnceLock::new(),
            fits: Mutex::default(),
            groups: Mutex::new(Groups::new(Self::MAX_GROUPS)),
            log,
            next_conflict: AtomicU64::new(rand::random()),
        })
    }

    pub fn commit(&self, wrote: bool) {
        self.metrics.commits.get(if wrote { Access::ReadWrite } else { Access::ReadOnly }).inc();
    }

    /// One attempt of a transaction failed. A client's own ROLLBACK is not an abort.
    pub fn abort(&self, reason: AbortReason, visibility: AbortVisibility, table: Option<&str>, daemon: Option<&str>) {
        self.metrics.aborts(visibility).get(reason).inc();
        if let Some(table) = table {
            self.metrics.table_aborts.add(table, &[reason.text()], 1);
        }
        if let Some(daemon) = daemon {
            self.metrics.daemon_aborts.add(daemon, &[], 1);
        }
    }

    /// What came of an abort that a replay might have hidden.
    pub fn retry(&self, outcome: RetryOutcome) {
        self.metrics.retries.get(outcome).inc();
    }

    /// A statement ran whose analysis gave up.
    pub fn fallback(&self, scope: Scope) {
        self.metrics.fallbacks.get(scope).inc();
    }

    /// A statement ran that covers more rows of some table than it may touch.
    pub(crate) fn wide_statement(&self, cause: Widening) {
        self.metrics.wide_statements.get(cause).inc();
    }

    pub(crate) fn question(&self, is_answered: bool) {
        if is_answered { &self.metrics.answered_questions } else { &self.metrics.unanswered_questions }.inc();
    }

    pub(crate) fn refusal_avoided(&self) {
        self.metrics.refusals_avoided.inc();
    }

    pub(crate) fn queue_wait(&self, outcome: QueueOutcome, took: Duration) {
        self.metrics.queue_waits.get(outcome).inc();
        self.metrics.queue_seconds.observe(took.as_secs_f64());
    }

    /// A transaction has ended.
    pub(crate) fn transaction_kind(&self, exemption: Option<Exemption>, had_statement_snapshots: bool) {
        exemption.into_iter().for_each(|exemption| self.metrics.exempt.get(exemption).inc());
        if had_statement_snapshots {
            self.metrics.read_committed.inc();
        }
    }

    /// A footprint was widened to fit the memory budget.
    pub fn widened(&self) {
        self.metrics.widened.inc();
    }

    /// From asking for a verdict to having it.
    pub fn certification_latency(&self, took: Duration) {
        self.metrics.certification_seconds.observe(took.as_secs_f64());
    }

    /// From a transaction's first statement to its end, replays included.
    pub fn transaction_latency(&self, took: Duration) {
        self.metrics.transaction_seconds.observe(took.as_secs_f64());
    }

    pub fn identity_writes(&self, daemon: &str, rows: u64) {
        self.metrics.identity_writes.add(daemon, &[], rows);
        // A series that starts at zero lets `rate` see the daemon's first abort.
        self.metrics.daemon_aborts.add(daemon, &[], 0);
    }

    pub fn rule_reload(&self, accepted: bool) {
        self.metrics.rule_reloads.get(if accepted { Reload::Success } else { Reload::Failure }).inc();
        self.metrics.rules_current.set(accepted.into());
    }

    /// The rules were fitted to a database's catalog. Rules that fit badly are logged, once, and counted.
    pub fn rules_fitted(&self, database: &str, rules: &Rules, daemons: &Daemons) {
        self.fits.lock().update(database, rules, daemons);
    }

    /// The proxy no longer keeps a database's catalog.
    pub fn database_closed(&self, database: &str) {
        self.fits.lock().close(database);
    }

    pub fn connection(&self) -> OpenConnection {
        self.metrics.connections_accepted.inc();
        self.metrics.connections.inc();
        OpenConnection(self.metrics.connections.clone())
    }

    /// The clients that are logged in.
    pub(crate) fn connections(&self) -> i64 {
        self.metrics.connections.get()
    }

    pub fn refused_connection(&self, why: ConnectionRefusal) {
        self.metrics.connections_refused.get(why).inc();
    }

    /// This many more writing transactions were seen that did not come through the proxy.
    pub fn bypassing_writers(&self, count: u64) {
        self.metrics.bypassing_writers.inc_by(count);
    }

    pub fn set_readiness(&self, readiness: Readiness) {
        *self.readiness.lock() = readiness;
    }

    pub fn readiness(&self) -> Readiness {
        *self.readiness.lock()
    }

    /// Sets where gauges come from at each scrape. Only the first call counts.
    pub fn on_scrape(&self, vitals: impl Fn() -> Vitals + Send + Sync + 'static) {
        self.vitals.get_or_init(|| Box::new(vitals));
    }

    /// Records a certifier's conflict for the page and the log. In mode `observe` it also counts the anomaly; in the
    /// others, call [`Telemetry::abort`] as well.
    pub fn conflict(&self, database: &str, conflict: &Conflict, names: &dyn Names) -> Explanation {
        self.conflict_for(database, conflict, names, &|_| true, None)
    }

    /// As above, for a client that may see the statements of some transactions only.
    pub(crate) fn conflict_for(
        &self,
        database: &str,
        conflict: &Conflict,
        names: &dyn Names,
        may_see: &dyn Fn(TxnId) -> bool,
        forecast: Option<Forecast>,
    ) -> Explanation {
        let observed = self.mode == Mode::Observe;
        if observed {
            let evidence = match conflict.reason {
                Reason::Summarised | Reason::StaleRead => Evidence::Undecided,
                Reason::Cycle if conflict.edges.iter().any(|edge| edge.doubt().is_some()) => Evidence::Undecided,
                _ if conflict.inferred => Evidence::Inferred,
                _ => Evidence::Snapshot,
            };
            self.metrics.anomalies.get(evidence).inc();
        }
        if let Some((_, cause, _)) = conflict.edges.iter().find_map(|edge| edge.doubt()) {
            self.metrics.doubtful_conflicts.get(cause).inc();
        }
        let mut record = Record::of_conflict(database, conflict, names, observed);
        if let Some(forecast) = forecast {
            self.metrics.forecasts.get(forecast).inc();
            record.message =
                Some(Vec::from_iter(record.message.as_deref().into_iter().chain([forecast.describe()])).join("; "));
        }
        self.keep(record, may_see)
    }

    /// Records an abort that came from the backend, where only the loser is known. Call [`Telemetry::abort`] as well.
    pub fn collision(&self, collision: &Collision) -> Explanation {
        self.keep(Record::of_collision(collision), &|_| true)
    }

    fn keep(&self, record: Record, may_see: &dyn Fn(TxnId) -> bool) -> Explanation {
        let record = record.stamped(self.next_conflict.fetch_add(1, Ordering::Relaxed), jiff::Timestamp::now());
        let table = record.edges.iter().find_map(|edge| edge.table.clone());
        let explanation = Explanation { id: record.id.clone(), detail: detail::for_client(&record, may_see), table };
        let record = std::sync::Arc::new(record);
        self.groups.lock().add(&record);
        if let Some(log) = &self.log {
            log.append(record);
        }
        explanation
    }

    /// Waits, briefly, until the conflict log holds every conflict so far. Call it before the process exits.
    pub fn flush(&self) {
        self.log.iter().for_each(LogFile::flush);
    }

    /// Every metric, in Prometheus's text format.
    pub fn render(&self) -> String {
        let (vitals, readiness) = (self.vitals(), self.readiness());
        self.metrics.render(vitals, readiness, &self.fits.lock())
    }

    /// What the conflict page shows.
    pub fn snapshot(&self) -> Snapshot {
        let totals = Totals {
            mode: self.mode.text(),
            readiness: self.readiness().text(),
            commits: self.metrics.commits.total(),
            visible_aborts: self.metrics.aborts(AbortVisibility::Visible).total(),
            hidden_aborts: self.metrics.aborts(AbortVisibility::Hidden).total(),
            anomalies: [Evidence::Snapshot, Evidence::Inferred]
                .map(|each| self.metrics.anomalies.get(each).get())
                .iter()
                .sum(),
            active_transactions: self.vitals().active_transactions,
        };
        Snapshot::new(&self.groups.lock(), Some(totals))
    }

    fn vitals(&self) -> Vitals {
        self.vitals.get().map(|vitals| vitals()).unwrap_or_default()
    }
}

impl std::fmt::Debug for Telemetry {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Telemetry").field("mode", &self.mode).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests;
