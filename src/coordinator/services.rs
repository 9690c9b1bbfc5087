//! What every database and every session of one proxy has in common.

use std::collections::HashSet;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Context;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::catalog::Catalog;
use crate::certify::{self, Mode};
use crate::config::{self, Config, Protect, ReadCommitted, Versioned};
use crate::daemon::{self, Rules};
use crate::telemetry::Telemetry;
use crate::transaction::{Budget, Policy};

pub struct Services {
    pub config: Config,
    pub policy: Policy,
    pub(crate) read_committed: ReadCommitted,
    pub telemetry: Arc<Telemetry>,
    /// Memory for open transactions. The other half of the operator's budget is for finished ones.
    pub budget: Arc<Budget>,
    logged: Mutex<HashSet<u64>>,
    spans: AtomicU64,
    /// The catalog of the URL's database, which reloaded rules must fit.
    pub(super) home_catalog: Arc<Mutex<Option<Arc<Catalog>>>>,
    pub(super) certifier: certify::Settings,
    pub(super) rules: watch::Receiver<Versioned<Rules>>,
}

impl Services {
    /// Reads the operator's files, so that a bad one is refused before anything listens.
    pub fn new(config: Config) -> anyhow::Result<Arc<Self>> {
        Self::with(config, ReadCommitted::default())
    }

    pub(crate) fn with(config: Config, read_committed: ReadCommitted) -> anyhow::Result<Arc<Self>> {
        let telemetry = Arc::new(Telemetry::new(config.mode, config.conflict_log.as_deref())?);
        let protocol = config.protocol.as_deref().map(config::text::read).transpose()?.map(Into::into);
        let certifier = certify::Settings { mode: config.mode, budget_bytes: config.memory_budget_bytes / 2, protocol };
        certify::build(&certifier).with_context(|| match &config.protocol {
            Some(path) => format!("cannot use the protocol file {}", path.display()),
            None => "cannot start the certifier".to_owned(),
        })?;
        let (reloads, home) = (telemetry.clone(), config.backend.database.clone());
        let home_catalog = Arc::<Mutex<Option<Arc<Catalog>>>>::default();
        let catalog = home_catalog.clone();
        let accepted = Mutex::new(Rules::default());
        let parse = move |text: &str| {
            let (rules, catalog) = (Rules::parse(text)?, catalog.lock().clone());
            if let Some(catalog) = catalog {
                daemon::vet(&rules, &accepted.lock(), &catalog, &home)?;
            }
            *accepted.lock() = rules.clone();
            Ok(rules)
        };
        let rules = match config.rules.clone() {
            Some(path) => config::watch(path, parse, move |accepted| reloads.rule_reload(accepted))?,
            None => watch::channel(Versioned { version: 0, value: Arc::default() }).1,
        };
        let policy = match (config.mode, config.protect) {
            (Mode::Observe, _) => Policy::Observe,
            (_, Protect::All) => Policy::All,
            (_, Protect::Requested) => Policy::Requested,
        };
        let budget = Budget::new(config.memory_budget_bytes / 2);
        Ok(Arc::new(Self {
            config,
            policy,
            read_committed,
            telemetry,
            budget,
            logged: Mutex::default(),
            spans: AtomicU64::new(0),
            home_catalog,
            certifier,
            rules,
        }))
    }

    /// Whether this is the first time that a thing is worth a log line. Past 100,000 things, none is.
    pub(crate) fn is_news(&self, thing: impl Hash) -> bool {
        let mut logged = self.logged.lock();
        let hash = logged.hasher().hash_one(thing);
        logged.len() < 100_000 && logged.insert(hash)
    }

    /// A number by which to find the log lines of one connection or transaction.
    pub(crate) fn next_span_number(&self) -> u64 {
        self.spans.fetch_add(1, Relaxed) + 1
    }

    /// Whether the guarantee rests on this proxy seeing every transaction, so that no second one may serve.
    pub fn needs_fence(&self) -> bool {
        !matches!(self.config.mode, Mode::Daemon | Mode::Observe)
    }
}
