//! Which catalog a statement is planned on.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Core;
use crate::catalog::Reach;
use crate::sql::analysis::{Analyzer, Effects, Environment, Plan, Source};
use crate::transaction::{Planned, Version};

/// What a session plans its statements for. It outlives the session's transactions.
pub struct PlanningContext {
    version: Arc<Version>,
    /// `None` until the backend has been asked, and always on a backend without search paths.
    environment: Option<Arc<Environment>>,
    /// The session's settings may differ from `environment`, so statements are planned for any settings.
    pub is_stale: bool,
    /// The analyzer of `version` and `environment`, which spares each statement a lookup.
    analyzer: Option<Arc<Analyzer>>,
    /// The names under which the session may have temporary tables that the catalog need not know.
    private_tables: BTreeSet<String>,
}

impl PlanningContext {
    /// Creating a temporary table under yet another name is a change of the schema.
    const MAX_PRIVATE_TABLES: usize = 256;

    pub fn new(version: Arc<Version>) -> Self {
        Self { version, environment: None, is_stale: true, analyzer: None, private_tables: BTreeSet::new() }
    }

    pub fn version(&self) -> &Arc<Version> {
        &self.version
    }

    pub fn environment(&self) -> Option<&Arc<Environment>> {
        self.environment.as_ref()
    }

    pub fn set_version(&mut self, version: Arc<Version>) {
        // A schema that the search path names may have come or gone.
        self.is_stale |= !version.is_in_series_of(&self.version);
        if !Arc::ptr_eq(&version, &self.version) {
            (self.version, self.analyzer) = (version, None);
        }
    }

    pub fn set_environment(&mut self, environment: Environment) {
        (self.environment, self.analyzer) = (Some(Arc::new(environment)), None);
    }

    /// The analyzer that would have to make a new plan for a statement, if any would.
    pub fn analyzer_lacking(&mut self, source: &Source) -> Option<Arc<Analyzer>> {
        let Self { version, environment, analyzer, is_stale, .. } = self;
        let lacking = |analyzer: &Arc<Analyzer>| analyzer.remembered(source).is_none().then(|| analyzer.clone());
        match environment.as_ref().filter(|_| !*is_stale) {
            None => lacking(&version.analyzer(None)),
            known => lacking(analyzer.get_or_insert_with(|| version.analyzer(known))),
        }
    }

    fn plan(&mut self, mut source: Arc<Source>, is_being_altered: impl Fn(&Plan) -> bool) -> (Planned, bool) {
        let Self { version, environment, analyzer, is_stale, private_tables } = self;
        let environment = environment.clone().filter(|_| !*is_stale);
        let mut plan_of = |source: &Source| match &environment {
            None => version.analyzer(None).plan(source),
            known => analyzer.get_or_insert_with(|| version.analyzer(known.as_ref())).plan(source),
        };
        let (mut plan, mut is_new) = plan_of(&source);
        // Most statements use no private table, and share their plans with all sessions.
        let is_unanalyzed = || plan.fallbacks.iter().any(|fallback| fallback.table.is_none());
        if !private_tables.is_empty()
            && (plan.effects.unknown_name || is_unanalyzed() || !private_tables.is_disjoint(&plan.schema_use.names))
        {
            source = Arc::new(source.with_private_tables(private_tables.iter().cloned().collect()));
            (plan, is_new) = plan_of(&source);
        }
        // The write will wait for that DDL, which may drop a column of our RETURNING clause. The plan that is made
        // without the session's settings appends none.
        if is_being_altered(&plan) {
            let (plan, is_new) = version.analyzer(None).plan(&source);
            return (Planned { plan, source, environment: None }, is_new);
        }
        (Planned { plan, source, environment }, is_new)
    }
}

impl<E> Core<E> {
    /// Whether its statements are planned on a catalog. The proxy's own connection, which loads the catalog, cannot see
    /// a transaction's uncommitted DDL. Without a catalog, a statement that names a table touches everything, so
    /// [`Self::plan`] still uses it for a statement that the DDL has left alone.
    pub fn uses_catalog(&self) -> bool {
        !self.effects().changes_schema && !self.work.lacks_catalog
    }

    /// Whether some of them may be.
    pub fn may_use_catalog(&self) -> bool {
        !self.work.lacks_catalog && self.work.transaction.altered.names().is_some()
    }

    /// Whether the schema may have changed between two versions in a way that concerns the transaction.
    pub fn is_overtaken(&self, first: &Version, last: &Version) -> bool {
        first.generation != last.generation && self.may_have_plan(|plan| last.has_changed_for(plan, first))
    }

    /// Whether it may have met some DDL.
    pub fn is_within(&self, reach: &Reach) -> bool {
        self.may_have_plan(|plan| plan.is_within(reach))
    }

    /// A statement that was planned without the catalog may have used anything, so it meets every test.
    fn may_have_plan(&self, test: impl Fn(&Plan) -> bool) -> bool {
        !self.may_use_catalog() || self.work.has_plan_without_catalog || self.work.transaction.has_plan(test)
    }

    pub fn catalog_timed_out(&mut self) {
        self.work.lacks_catalog = true;
    }

    /// Plans a statement on what the session has now, and says whether the plan is new. `is_being_altered` tells whether
    /// another transaction is altering a table whose columns a plan returns.
    pub fn plan(
        &self,
        context: &mut PlanningContext,
        source: Arc<Source>,
        is_being_altered: impl Fn(&Plan) -> bool,
    ) -> (Planned, bool) {
        if self.uses_catalog() {
            return context.plan(source, is_being_altered);
        }
        let transaction = &self.work.transaction;
        if self.may_use_catalog() {
            let (planned, is_new) = context.plan(source.clone(), is_being_altered);
            if transaction.leaves_alone(&planned.plan) {
                return (planned, is_new);
            }
            // Further DDL is sure to disrupt whatever its names may mean to others, which the catalog still tells.
            // Nobody else can have used a table that the transaction made.
            let (plan, is_new) = context.version.analyzer(None).plan(&source);
            let has_own_routines = matches!(transaction.altered, Reach::Named { routines: true, .. });
            if plan.schema_use.is_only_ddl && !has_own_routines {
                return (Planned { plan, source, environment: None }, is_new);
            }
        }
        let (plan, is_new) = context.version.analyzer_without_catalog().plan(&source);
        (Planned { plan, source, environment: None }, is_new)
    }

    /// Whether to compare the catalog with the backend's and plan again. A name that the catalog lacks may come from
    /// DDL that bypassed the proxy.
    pub fn wants_catalog_check(&self, planned: &Planned) -> bool {
        planned.plan.effects.unknown_name && self.uses_catalog()
    }

    /// The statement will be sent with this plan. The commit checks that no DDL has changed the plan since.
    pub fn plan_chosen(&mut self, context: &mut PlanningContext, planned: &Planned) {
        self.work.first_version.get_or_insert_with(|| context.version.clone());
        if self.uses_catalog() || planned.plan.schema_use.has_catalog {
            self.work.transaction.rely_on(planned);
        } else {
            self.work.has_plan_without_catalog = true;
        }
        for name in &planned.plan.schema_use.private_tables {
            if context.private_tables.len() < PlanningContext::MAX_PRIVATE_TABLES {
                context.private_tables.insert(name.clone());
            } else if !context.private_tables.contains(name) {
                self.work.transaction.expect(Effects { writes: true, changes_schema: true, ..Effects::default() });
                context.is_stale = true;
            }
        }
    }
}
