//! The Prometheus metrics. `docs/monitoring.md` lists them.

use std::collections::HashSet;
use std::time::Instant;

use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{
    Gauge, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, Result,
    TextEncoder,
};

use super::Vitals;
use super::daemons::Fits;
use super::labels::{
    AbortVisibility, Access, ConnectionRefusal, Evidence, Forecast, Label, QueueOutcome, Readiness, Reload, Scope,
};
use crate::certify::{Mode, Workload};
use crate::footprint::Widening;
use crate::transaction::{AbortReason, Exemption, RetryOutcome};

/// A counter for each value of an enum.
pub(super) struct ByLabel<L>(Vec<(L, IntCounter)>);

impl<L: Label> ByLabel<L> {
    fn new(family: &IntCounterVec, other_labels: &[&str]) -> Self {
        let counter = |label: &L| (*label, family.with_label_values(&[&[label.text()], other_labels].concat()));
        Self(L::ALL.iter().map(counter).collect())
    }

    pub fn get(&self, label: L) -> &IntCounter {
        // `L::ALL` lists every value, so the search cannot fail.
        &self.0[self.0.iter().position(|(each, _)| *each == label).unwrap_or_default()].1
    }

    pub fn total(&self) -> u64 {
        self.0.iter().map(|(_, counter)| counter.get()).sum()
    }
}

/// Counters labelled by a name that users choose. A schema for each tenant must not flood Prometheus, so names
/// beyond the limit share one series.
pub(super) struct ByName {
    family: IntCounterVec,
    names: Mutex<HashSet<Box<str>>>,
}

impl ByName {
    pub const MAX_NAMES: usize = 200;
    const OTHERS: &str = "(other)";

    fn new(family: IntCounterVec) -> Self {
        Self { family, names: Mutex::default() }
    }

    pub fn add(&self, name: &str, other_labels: &[&str], count: u64) {
        let admitted = {
            let mut names = self.names.lock();
            names.contains(name) || names.len() < Self::MAX_NAMES && names.insert(name.into())
        };
        let name = if admitted { name } else { Self::OTHERS };
        self.family.with_label_values(&[&[name], other_labels].concat()).inc_by(count);
    }
}

pub(super) struct Metrics {
    registry: Registry,
    pub commits: ByLabel<Access>,
    visible_aborts: ByLabel<AbortReason>,
    hidden_aborts: ByLabel<AbortReason>,
    pub table_aborts: ByName,
    pub daemon_aborts: ByName,
    pub identity_writes: ByName,
    pub retries: ByLabel<RetryOutcome>,
    pub anomalies: ByLabel<Evidence>,
    pub fallbacks: ByLabel<Scope>,
    pub wide_statements: ByLabel<Widening>,
    pub doubtful_conflicts: ByLabel<Widening>,
    pub answered_questions: IntCounter,
    pub unanswered_questions: IntCounter,
    pub refusals_avoided: IntCounter,
    pub forecasts: ByLabel<Forecast>,
    pub queue_waits: ByLabel<QueueOutcome>,
    pub queue_seconds: Histogram,
    pub read_committed: IntCounter,
    pub exempt: ByLabel<Exemption>,
    pub widened: IntCounter,
    pub certification_seconds: Histogram,
    pub transaction_seconds: Histogram,
    pub rule_reloads: ByLabel<Reload>,
    pub rules_current: IntGauge,
    pub connections: IntGauge,
    pub connections_accepted: IntCounter,
    pub connections_refused: ByLabel<ConnectionRefusal>,
    pub bypassing_writers: IntCounter,
    pub log_drops: IntCounter,
    /// Locked, so that two scrapes do not add the same difference to a counter.
    sampled: Mutex<Sampled>,
}

/// Metrics that are set at each scrape.
struct Sampled {
    state: IntGaugeVec,
    active: Gauge,
    retained: Gauge,
    summarised: IntCounter,
    oldest_seconds: Gauge,
    memory_bytes: Gauge,
    budget_bytes: Gauge,
    idle_daemons: Gauge,
    rule_faults: Gauge,
    /// In the order of [`Workload::counters`]. Only mode `observe` has them.
    workload: Vec<IntCounter>,
    started: Instant,
    uptime_seconds: Gauge,
}

const CERTIFICATION_BUCKETS: &[f64] =
    &[2.5e-6, 5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 0.001, 0.0025, 0.01, 0.05, 0.25, 1.0, 5.0];
const TRANSACTION_BUCKETS: &[f64] =
    &[1e-4, 2.5e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];

impl Metrics {
    pub fn new(mode: Mode) -> Result<Self> {
        let new = Builder(Registry::new_custom(Some("unskew".into()), None)?);
        new.gauges("build_info", &["version", "mode"], "Always 1; the labels describe this proxy.")?
            .with_label_values(&[env!("CARGO_PKG_VERSION"), mode.text()])
            .set(1);
        let workload = Workload::default().counters().into_iter().filter(|_| mode == Mode::Observe);
        let workload = workload.map(|(name, help, _)| new.counter(name.trim_start_matches("unskew_"), help));
        let aborts = new.family("aborts_total", &["reason", "visibility"], "Attempts of transactions that failed.")?;
        let questions =
            new.family("second_look_questions_total", &["result"], "Queries that second looks have run.")?;
        let metrics = Self {
            commits: new.by_label("commits_total", "access", "Transactions committed.")?,
            visible_aborts: ByLabel::new(&aborts, &[AbortVisibility::Visible.text()]),
            hidden_aborts: ByLabel::new(&aborts, &[AbortVisibility::Hidden.text()]),
            table_aborts: new.by_name("table_aborts_total", &["table", "reason"], "Aborts whose table is known.")?,
            daemon_aborts: new.by_name("daemon_aborts_total", &["daemon"], "Aborts at a daemon's identity write.")?,
            identity_writes: new.by_name("identity_writes_total", &["daemon"], "Rows written by a daemon.")?,
            retries: new.by_label("retries_total", "outcome", "What came of aborts that a replay might hide.")?,
            anomalies: new.by_label("anomalies_total", "evidence", "Cycles that committed in mode observe.")?,
            fallbacks: new.by_label("fallbacks_total", "scope", "Statements assumed to touch more than is known.")?,
            wide_statements: new.by_label(
                "wide_statements_total",
                "cause",
                "Statements that cover more rows than they may touch.",
            )?,
            doubtful_conflicts: new.by_label(
                "doubtful_conflicts_total",
                "cause",
                "Conflicts that rest on a wide read or write.",
            )?,
            answered_questions: questions.with_label_values(&["answered"]),
            unanswered_questions: questions.with_label_values(&["failed"]),
            refusals_avoided: new.counter("refusals_avoided_total", "Commits that a second look has saved.")?,
            forecasts: new.by_label(
                "enforcement_forecasts_total",
                "outcome",
                "What enforcement would do with observed conflicts.",
            )?,
            queue_waits: new.by_label("queue_waits_total", "outcome", "Statements that met others in the queue.")?,
            queue_seconds: new.histogram(
                "queue_wait_duration_seconds",
                TRANSACTION_BUCKETS,
                "Time that those waited.",
            )?,
            read_committed: new.counter(
                "statement_snapshot_transactions_total",
                "Protected transactions that moved to READ COMMITTED.",
            )?,
            exempt: new.by_label(
                "exempt_transactions_total",
                "by",
                "Transactions that ran unprotected by exemption.",
            )?,
            widened: new.counter("footprints_widened_total", "Footprints widened to fit the memory budget.")?,
            certification_seconds: new.histogram(
                "certification_duration_seconds",
                CERTIFICATION_BUCKETS,
                "Time taken to reach a verdict.",
            )?,
            transaction_seconds: new.histogram(
                "transaction_duration_seconds",
                TRANSACTION_BUCKETS,
                "Time from a transaction's first statement to its end.",
            )?,
            rule_reloads: new.by_label("rule_reloads_total", "result", "Reloads of the rule file.")?,
            rules_current: new.add(IntGauge::new(
                "rules_last_reload_successful",
                "0 while the rule file is broken and older rules are in force.",
            )?)?,
            connections: new.add(IntGauge::new("connections", "Client connections open.")?)?,
            connections_accepted: new.counter("connections_accepted_total", "Client connections accepted.")?,
            connections_refused: new.by_label("connections_refused_total", "reason", "Clients turned away.")?,
            bypassing_writers: new.counter("bypassing_writers_total", "Writers seen that bypassed the proxy.")?,
            log_drops: new.counter("conflict_log_dropped_total", "Conflicts that the log could not take.")?,
            sampled: Mutex::new(Sampled {
                state: new.gauges("state", &["state"], "1 for the state that /readyz reports, 0 for the others.")?,
                active: new.gauge("active_transactions", "Transactions open.")?,
                retained: new.gauge("retained_transactions", "Finished transactions that may still conflict.")?,
                summarised: new.counter("summarised_transactions_total", "Transactions merged into a summary.")?,
                oldest_seconds: new
                    .gauge("oldest_transaction_age_seconds", "The age of the oldest open transaction.")?,
                memory_bytes: new.gauge("memory_used_bytes", "Memory held by footprints.")?,
                budget_bytes: new.gauge("memory_budget_bytes", "Memory that footprints may hold.")?,
                idle_daemons: new.gauge("idle_daemons", "Daemons that guard a table in no database.")?,
                rule_faults: new
                    .gauge("rule_faults", "Rules that do not fit their table, whose writes are refused.")?,
                workload: workload.collect::<Result<_>>()?,
                started: Instant::now(),
                uptime_seconds: new.gauge("uptime_seconds", "Time since the proxy started.")?,
            }),
            registry: new.0,
        };
        metrics.rules_current.set(1);
        Ok(metrics)
    }

    pub fn aborts(&self, visibility: AbortVisibility) -> &ByLabel<AbortReason> {
        match visibility {
            AbortVisibility::Visible => &self.visible_aborts,
            AbortVisibility::Hidden => &self.hidden_aborts,
        }
    }

    pub fn render(&self, vitals: Vitals, readiness: Readiness, fits: &Fits) -> String {
        let sampled = self.sampled.lock();
        for state in Readiness::ALL {
            sampled.state.with_label_values(&[state.text()]).set((*state == readiness).into());
        }
        sampled.active.set(vitals.active_transactions as f64);
        sampled.retained.set(vitals.retained_transactions as f64);
        advance(&sampled.summarised, vitals.summarised_transactions);
        sampled.oldest_seconds.set(vitals.oldest_transaction.as_secs_f64());
        sampled.memory_bytes.set(vitals.memory_bytes as f64);
        sampled.budget_bytes.set(vitals.memory_budget_bytes as f64);
        sampled.idle_daemons.set(fits.idle() as f64);
        sampled.rule_faults.set(fits.faults() as f64);
        sampled.uptime_seconds.set(sampled.started.elapsed().as_secs_f64());
        for (counter, (.., total)) in sampled.workload.iter().zip(vitals.workload.unwrap_or_default().counters()) {
            advance(counter, total);
        }
        // Encoding fails only for a family without a name or a sample, and `gather` returns none such.
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

fn advance(counter: &IntCounter, total: u64) {
    counter.inc_by(total.saturating_sub(counter.get()));
}

struct Builder(Registry);

impl Builder {
    fn add<M: Collector + Clone + 'static>(&self, metric: M) -> Result<M> {
        self.0.register(Box::new(metric.clone()))?;
        Ok(metric)
    }

    fn counter(&self, name: &str, help: &str) -> Result<IntCounter> {
        self.add(IntCounter::new(name, help)?)
    }

    fn family(&self, name: &str, labels: &[&str], help: &str) -> Result<IntCounterVec> {
        self.add(IntCounterVec::new(Opts::new(name, help), labels)?)
    }

    fn by_label<L: Label>(&self, name: &str, label: &str, help: &str) -> Result<ByLabel<L>> {
        Ok(ByLabel::new(&self.family(name, &[label], help)?, &[]))
    }

    fn by_name(&self, name: &str, labels: &[&str], help: &str) -> Result<ByName> {
        self.family(name, labels, help).map(ByName::new)
    }

    fn gauge(&self, name: &str, help: &str) -> Result<Gauge> {
        self.add(Gauge::new(name, help)?)
    }

    fn gauges(&self, name: &str, labels: &[&str], help: &str) -> Result<IntGaugeVec> {
        self.add(IntGaugeVec::new(Opts::new(name, help), labels)?)
    }

    fn histogram(&self, name: &str, buckets: &[f64], help: &str) -> Result<Histogram> {
        self.add(Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets.to_vec()))?)
    }
}
