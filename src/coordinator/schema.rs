//! The catalog in force, and how sessions know that it still is.
//!
//! Sessions ask for checks, and the keeper answers them by comparing the backend's fingerprint. A check covers every
//! request made before it started, so any number of waiting sessions cost one round trip.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use dashmap::DashMap;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::Abort;
use super::alterations::Alterations;
use super::redefinitions::Redefinitions;
use crate::catalog::{Catalog, Dialect};
use crate::certify::Mode;
use crate::daemon::{Daemons, Rules};
use crate::footprint::Write;
use crate::sql::analysis::{Analyzer, Directives, Environment, Images};
use crate::telemetry::AbortReason;
use crate::transaction::Planned;

/// A catalog together with the rules compiled against it.
pub struct Version {
    number: u64,
    database: Arc<str>,
    /// Changes with the catalog but not with the rules.
    pub generation: u64,
    /// `None` if it could not be loaded.
    pub catalog: Option<Arc<Catalog>>,
    pub rules: Arc<Rules>,
    /// `None` without a catalog.
    pub daemons: Option<Arc<Daemons>>,
    /// For sessions that cannot trust the catalog.
    pub blind: Arc<Analyzer>,
    directives: Arc<Directives>,
    analyzers: DashMap<Option<Arc<Environment>>, Arc<Analyzer>>,
}

impl Version {
    /// Environments that keep their plans, such as one for each tenant's search path.
    const MAX_ANALYZERS: usize = 1024;

    fn new(
        number: u64,
        generation: u64,
        catalog: Option<Arc<Catalog>>,
        rules: Arc<Rules>,
        mode: Mode,
        database: Arc<str>,
    ) -> Self {
        let daemons = catalog.clone().map(|catalog| Arc::new(Daemons::compile(&rules, catalog, &database)));
        let mut directives = daemons.as_ref().map(|daemons| daemons.directives().clone()).unwrap_or_default();
        match mode {
            Mode::Daemon => (directives.images, directives.skip_reads) = (Images::DaemonKeysOnly, true),
            Mode::Observe => directives.daemon_keys.clear(),
            _ => {}
        }
        let directives = Arc::new(directives);
        let blind = Arc::new(Analyzer::new(None, None, directives.clone()));
        Self { number, generation, database, catalog, rules, daemons, blind, directives, analyzers: DashMap::new() }
    }

    pub fn analyzer(&self, environment: Option<&Arc<Environment>>) -> Arc<Analyzer> {
        if self.analyzers.len() > Self::MAX_ANALYZERS {
            self.analyzers.clear();
        }
        let build = || {
            Analyzer::new(self.catalog.clone(), environment.map(|shared| (**shared).clone()), self.directives.clone())
        };
        self.analyzers.entry(environment.cloned()).or_insert_with(|| Arc::new(build())).clone()
    }

    /// Forgets the plans of all environments if together they have grown too large.
    pub(super) fn trim(&self) {
        if self.analyzers.iter().map(|analyzer| analyzer.bytes()).sum::<usize>() > 4 * Analyzer::MAX_BYTES {
            self.analyzers.clear();
        }
    }

    /// Whether any write could raise a daemon. Without a catalog, any rule could.
    pub fn has_daemons(&self) -> bool {
        self.daemons.as_ref().map_or(self.rules.daemon_names().next().is_some(), |daemons| !daemons.is_empty())
    }

    pub fn raises_daemons(&self, writes: &[Write]) -> bool {
        let spared = |daemons: &Arc<Daemons>| daemons.raise(writes).is_ok_and(|raised| raised.is_empty());
        self.has_daemons() && !self.daemons.as_ref().is_some_and(spared)
    }

    /// This version's daemons and, if the rules have been reloaded since `older`, the old rules fitted to this catalog.
    pub fn daemons_for_rules_of(&self, older: &Self) -> Option<Vec<Arc<Daemons>>> {
        let mut daemons = vec![self.daemons.clone()?];
        if !Arc::ptr_eq(&self.rules, &older.rules) {
            daemons.push(Arc::new(Daemons::compile(&older.rules, self.catalog.clone()?, &self.database)));
        }
        Some(daemons)
    }

    /// The daemons that a transaction must obey, if it began under `first`. One that straddles a reload obeys both the
    /// old rules and the new, since its rival may have had either.
    pub fn daemons_since(&self, first: &Self) -> Result<Vec<Arc<Daemons>>, Box<Abort>> {
        let detail =
            "The catalog is not loaded, so the daemons that guard this write are unknown. See the proxy's log.";
        self.daemons_for_rules_of(first).ok_or_else(|| Box::new(Abort::new(AbortReason::Other, detail)))
    }

    /// Whether a statement that was planned on an older catalog has the same columns appended on this one.
    pub(crate) fn upholds_returning(&self, planned: &Planned) -> bool {
        self.analyzer(planned.environment.as_ref()).plan(&planned.source).0.returning == planned.plan.returning
    }

    /// Whether a statement that was planned on an older catalog has the same plan on this one.
    pub fn upholds(&self, planned: &Planned) -> bool {
        self.analyzer(planned.environment.as_ref()).plan(&planned.source).0 == planned.plan
    }
}

struct State {
    version: Arc<Version>,
    /// Checks asked for, and how many of them the keeper has answered.
    requested: u64,
    answered: u64,
    /// The last request that follows a change. Until it is answered, the catalog may be out of date.
    required: u64,
    /// Schema changes whose commits are on their way.
    changes: BTreeSet<u64>,
    last_change: u64,
}

pub struct Schema {
    mode: Mode,
    state: watch::Sender<State>,
    /// The number of the version in force while nothing is pending, or else zero. Read for every statement.
    calm: AtomicU64,
    wanted: Notify,
    pub(crate) alterations: Arc<Alterations>,
    pub(crate) redefinitions: Arc<Redefinitions>,
}

impl Schema {
    /// How long a session waits for the catalog before it does without.
    const MAX_WAIT: Duration = Duration::from_secs(5);

    pub fn new(database: &str, mode: Mode, rules: Arc<Rules>) -> Arc<Self> {
        let version = Arc::new(Version::new(1, 0, None, rules, mode, database.into()));
        let state = State { version, requested: 1, answered: 0, required: 1, changes: BTreeSet::new(), last_change: 0 };
        Arc::new(Self {
            mode,
            state: watch::Sender::new(state),
            calm: AtomicU64::new(0),
            wanted: Notify::new(),
            alterations: Arc::default(),
            redefinitions: Arc::default(),
        })
    }

    fn update<T: Default>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut result = T::default();
        self.state.send_modify(|state| {
            result = change(state);
            let calm = state.answered >= state.required && state.changes.is_empty();
            self.calm.store(if calm { state.version.number } else { 0 }, SeqCst);
        });
        result
    }

    /// Whether this version is in force and no change is under way.
    pub fn is_current(&self, version: &Version) -> bool {
        self.calm.load(SeqCst) == version.number
    }

    /// The newest version, which may be out of date.
    pub fn latest(&self) -> Arc<Version> {
        self.state.borrow().version.clone()
    }

    /// A version that includes every change whose commit has been answered.
    pub async fn current(&self) -> Option<Arc<Version>> {
        let required = self.state.borrow().required;
        self.answer(required).await
    }

    /// A version that also includes the changes whose commits are on their way, since a statement that has just run
    /// may have met one of them.
    pub async fn settled(&self) -> Option<Arc<Version>> {
        let (mut states, last) = (self.state.subscribe(), self.state.borrow().last_change);
        let landed = states.wait_for(|state| state.changes.first().is_none_or(|first| *first > last));
        drop(timeout(Self::MAX_WAIT, landed).await.ok()?);
        self.current().await
    }

    /// A version checked against the backend from now on. Other sessions do not wait for it.
    pub async fn checked(&self) -> Option<Arc<Version>> {
        let request = self.update(|state| {
            state.requested += 1;
            state.requested
        });
        self.answer(request).await
    }

    async fn answer(&self, request: u64) -> Option<Arc<Version>> {
        let mut states = self.state.subscribe();
        if states.borrow().answered < request {
            self.wanted.notify_one();
        }
        let answered = timeout(Self::MAX_WAIT, states.wait_for(|state| state.answered >= request)).await;
        Some(answered.ok()?.ok()?.version.clone())
    }

    /// Call before a commit that may change the schema leaves, and drop the guard once its outcome is known.
    pub fn announce(self: &Arc<Self>) -> SchemaChange {
        let number = self.update(|state| {
            state.last_change += 1;
            state.changes.insert(state.last_change);
            state.last_change
        });
        SchemaChange { schema: self.clone(), number }
    }

    pub(super) async fn wanted(&self) {
        self.wanted.notified().await;
    }

    /// The keeper calls this before it looks at the backend, and passes the result to [`Schema::answer_with`].
    pub(super) fn requested(&self) -> u64 {
        self.state.borrow().requested
    }

    pub(super) fn answer_with(&self, requested: u64) {
        self.update(|state| state.answered = requested);
    }

    pub(super) fn publish(&self, catalog: Option<Arc<Catalog>>, rules: Arc<Rules>) -> Arc<Version> {
        let old = self.latest();
        let same = catalog.as_ref().zip(old.catalog.as_ref()).is_some_and(|(new, old)| Arc::ptr_eq(new, old));
        if let Some(catalog) = catalog.as_ref().filter(|catalog| !same && catalog.dialect == Dialect::Firebird) {
            self.redefinitions.note_catalog(catalog);
        }
        let version = Arc::new(Version::new(
            old.number + 1,
            old.generation + u64::from(!same),
            catalog,
            rules,
            self.mode,
            old.database.clone(),
        ));
        self.update(|state| state.version = version.clone());
        version
    }
}

/// A commit that may change the schema is on its way.
pub struct SchemaChange {
    schema: Arc<Schema>,
    number: u64,
}

impl Drop for SchemaChange {
    fn drop(&mut self) {
        self.schema.update(|state| {
            state.changes.remove(&self.number);
            state.requested += 1;
            state.required = state.requested;
        });
    }
}
