//! One version of a database's catalog and rules, and the plans that were made on it.

use std::sync::Arc;

use dashmap::DashMap;

use super::{Abort, AbortReason, Planned};
use crate::catalog::Catalog;
use crate::certify::Mode;
use crate::daemon::{Daemons, Rules};
use crate::footprint::{Extent, Write};
use crate::sql::analysis::{Analyzer, Directives, Environment, Images, Plan, Plans};

/// A catalog together with the rules compiled against it.
pub struct Version {
    /// Changes with the catalog and with the rules.
    pub(crate) number: u64,
    pub(crate) database: Arc<str>,
    /// Changes with the catalog but not with the rules.
    pub generation: u64,
    /// `None` if it could not be loaded.
    pub catalog: Option<Arc<Catalog>>,
    pub rules: Arc<Rules>,
    /// `None` without a catalog.
    pub daemons: Option<Arc<Daemons>>,
    #[deprecated = "use `analyzer_without_catalog`"]
    pub blind: Arc<Analyzer>,
    directives: Arc<Directives>,
    analyzers: DashMap<Option<Arc<Environment>>, Arc<Analyzer>>,
    /// Their plans, which later versions take over for as long as only relations change.
    plans: Arc<DashMap<Option<Arc<Environment>>, Arc<Plans>>>,
}

impl Version {
    /// Environments that keep their plans, such as one for each tenant's search path.
    const MAX_ANALYZERS: usize = 8192;

    #[expect(deprecated, reason = "it fills the deprecated field")]
    pub(crate) fn new(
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
        Self {
            number,
            generation,
            database,
            catalog,
            rules,
            daemons,
            blind,
            directives,
            analyzers: DashMap::new(),
            plans: Arc::default(),
        }
    }

    /// Takes over the plans of the version before, if those that no change has touched still hold.
    pub(crate) fn following(self, old: &Self) -> Self {
        let shares = self.is_in_series_of(old)
            && Arc::ptr_eq(&self.rules, &old.rules)
            && self.rules.daemon_names().next().is_none();
        if shares { Self { plans: old.plans.clone(), ..self } } else { self }
    }

    /// Whether the two catalogs differ only in some relations.
    pub(crate) fn is_in_series_of(&self, other: &Self) -> bool {
        self.generation == other.generation
            || self
                .catalog
                .as_ref()
                .zip(other.catalog.as_ref())
                .is_some_and(|(own, other)| own.series.is_same_as(&other.series))
    }

    /// Whether the schema may have changed, since an older version, in a way that concerns a plan.
    pub(crate) fn has_changed_for(&self, plan: &Plan, older: &Self) -> bool {
        let catalogs = self.catalog.as_ref().zip(older.catalog.as_ref()).filter(|_| self.is_in_series_of(older));
        let steps = catalogs.and_then(|(own, older)| own.series.steps_since(older.series.position()));
        self.generation != older.generation && steps.is_none_or(|mut steps| steps.any(|names| plan.depends_on(names)))
    }

    /// Whether a CHECK or NOT NULL constraint of these tables has been validated since an older version.
    pub(crate) fn has_validated(&self, extent: Extent, older: &Self) -> bool {
        let Some((own, older)) = self.catalog.as_ref().zip(older.catalog.as_ref()) else { return false };
        let (valid, were_valid) = (&own.particulars.valid_checks, &older.particulars.valid_checks);
        let is_new = |id| {
            valid.get(id).into_iter().flatten().any(|check| !were_valid.get(id).is_some_and(|old| old.contains(check)))
        };
        match extent {
            Extent::Table(table) => own.family(table).any(|member| is_new(&member.id)),
            Extent::Everything => valid.keys().any(is_new),
        }
    }

    fn forget_plans(&self) {
        self.analyzers.clear();
        self.plans.clear();
    }

    /// For a transaction that cannot trust the catalog.
    #[expect(deprecated, reason = "it reads the deprecated field")]
    pub fn analyzer_without_catalog(&self) -> &Analyzer {
        &self.blind
    }

    pub fn analyzer(&self, environment: Option<&Arc<Environment>>) -> Arc<Analyzer> {
        if self.plans.len() > Self::MAX_ANALYZERS {
            self.forget_plans();
        }
        let build = || {
            Analyzer::new(self.catalog.clone(), environment.map(|shared| (**shared).clone()), self.directives.clone())
                .sharing(self.plans.entry(environment.cloned()).or_default().clone())
        };
        self.analyzers.entry(environment.cloned()).or_insert_with(|| Arc::new(build())).clone()
    }

    /// Forgets the plans of all environments if together they have grown too large.
    pub(crate) fn trim(&self) {
        if self.plans.iter().map(|plans| plans.bytes()).sum::<usize>() > 4 * Analyzer::MAX_BYTES {
            self.forget_plans();
        }
    }

    /// Whether any write could raise a daemon. Without a catalog, any rule could.
    pub fn has_daemons(&self) -> bool {
        self.daemons.as_ref().map_or(self.rules.daemon_names().next().is_some(), |daemons| !daemons.is_empty())
    }

    pub fn raises_daemons(&self, writes: &[Write]) -> bool {
        let raises_none = |daemons: &Arc<Daemons>| daemons.raise(writes).is_ok_and(|raised| raised.is_empty());
        self.has_daemons() && !self.daemons.as_ref().is_some_and(raises_none)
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

    /// Whether a statement that was planned on an older catalog has had the same plan ever since.
    ///
    /// A transaction locks the tables and views that it uses, so once a statement has met new DDL on one, no further DDL
    /// can undo that before the commit. It takes no lock on a routine, so the revisions of PostgreSQL's routines are
    /// compared too. For Firebird, `coordinator/redefinitions.rs` does that job.
    pub fn upholds(&self, planned: &Planned) -> bool {
        let (plan, _) = self.analyzer(planned.environment.as_ref()).plan(&planned.source);
        plan == planned.plan && plan.revisions == planned.plan.revisions
    }
}
