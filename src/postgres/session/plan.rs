//! Gets a statement its plan, on the catalog and the settings that are in force.

use std::sync::Arc;

use super::context::Context;
use super::link::Block;
use super::names::{Entry, Prepared};
use super::{Flow, Session};
use crate::coordinator::Version;
use crate::sql::analysis::Source;
use crate::transaction::Planned;

impl Session {
    pub(super) fn adopt(&mut self, version: Arc<Version>) {
        if version.generation != self.context.version.generation {
            // A schema that the search path names may have come or gone, and a new table may hide an old one.
            self.context.stale = true;
            self.names.outlive(Source::outlive_catalog);
        }
        if !Arc::ptr_eq(&version, &self.context.version) {
            (self.context.version, self.context.analyzer) = (version, None);
        }
    }

    /// Brings the catalog and the session's settings up to date for a data statement that is about to be sent.
    /// This can fail the batch.
    pub(super) async fn refresh_for_statement(&mut self) -> Flow {
        if self.context.stale || !self.database.schema.is_current(&self.context.version) {
            Box::pin(self.refresh(true)).await?;
        }
        Ok(())
    }

    /// As above. Without `may_probe`, settings in doubt stay so, and statements are planned for any settings.
    pub(super) async fn refresh(&mut self, may_probe: bool) -> Flow {
        let blind = self.open.transaction.effects.changes_schema;
        if !blind && !self.database.schema.is_current(&self.context.version) {
            match self.database.schema.current().await {
                Some(version) => self.adopt(version),
                None => self.open.lacks_catalog = true,
            }
        }
        if !self.context.stale {
            return Ok(());
        }
        if self.link.block == Block::Idle {
            return self.probe_between_transactions().await;
        }
        if may_probe {
            self.drain().await?;
            if !self.batch.failed
                && self.link.block != Block::Failed
                && let Err(error) = self.probe_in_transaction().await?
            {
                self.fail(error)?;
            }
        }
        Ok(())
    }

    /// Plans a statement. A name that the catalog lacks may come from DDL that bypassed the proxy, so it is looked for.
    pub(super) async fn plan(&mut self, source: Arc<Source>) -> Planned {
        let (mut planned, mut new) = self.plan_as_is(source);
        if planned.plan.effects.unknown_name
            && !self.is_blind()
            && let Some(version) = Box::pin(self.database.schema.checked()).await
            && version.generation != self.context.version.generation
        {
            self.adopt(version);
            (planned, new) = self.plan_as_is(planned.source);
        }
        if new {
            self.database.log_fallbacks(&planned.plan);
        }
        self.open.version.get_or_insert_with(|| self.context.version.clone());
        if !self.is_blind() {
            self.open.transaction.rely_on(&planned);
        }
        planned
    }

    /// Plans a prepared statement, whose parameters keep the types that they were declared with or first given.
    pub(super) async fn plan_prepared(&mut self, entry: &Entry, source: Arc<Source>) -> Planned {
        let Prepared { declared_types, prepare, .. } = &*entry.prepared;
        let acts_unseen = self.context.version.catalog.as_ref().is_some_and(|catalog| {
            declared_types.iter().any(|id| catalog.particulars.acts_unseen(*id))
                || prepare.as_ref().is_some_and(|prepare| prepare.declares_type_that_acts(catalog))
        });
        let mut planned = self.plan(if acts_unseen { Prepared::unknown_source() } else { source }).await;
        if entry
            .parsed_as
            .as_ref()
            .is_some_and(|first| !Arc::ptr_eq(first, &planned.plan) && !first.types_parameters_like(&planned.plan))
        {
            Arc::make_mut(&mut planned.source).outlive_types();
        }
        planned
    }

    /// The proxy's own connection cannot see a transaction's uncommitted DDL.
    pub(super) fn is_blind(&self) -> bool {
        self.open.transaction.effects.changes_schema || self.open.lacks_catalog
    }

    pub(super) fn plan_as_is(&mut self, source: Arc<Source>) -> (Planned, bool) {
        let blind = self.is_blind();
        let Context { version, environment, analyzer, stale, .. } = &mut self.context;
        let environment = environment.clone().filter(|_| !*stale && !blind);
        let (plan, new) = match &environment {
            _ if blind => version.blind.plan(&source),
            None => version.analyzer(None).plan(&source),
            known => analyzer.get_or_insert_with(|| version.analyzer(known.as_ref())).plan(&source),
        };
        // A plan for any settings appends no columns, which the DDL that the write will wait for could take away.
        if self.database.schema.alterations.touch(plan.returned_from()) {
            let (plan, new) = version.analyzer(None).plan(&source);
            return (Planned { plan, source, environment: None }, new);
        }
        (Planned { plan, source, environment }, new)
    }
}
