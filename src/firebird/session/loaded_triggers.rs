//! The database triggers that an attachment may be running.
//!
//! Firebird loads the triggers ON TRANSACTION START and COMMIT, and those on DDL, when a client attaches. It loads them
//! again only after DDL of that same attachment. So one that somebody else has dropped or altered since still fires in
//! its old form, and the catalogs of those moments count beside the current one.

use std::sync::Arc;

use crate::catalog::Body;
use crate::coordinator::Version;
use crate::firebird::catalog::TRANSACTION_TRIGGERS;

pub struct LoadedTriggers {
    /// `None` once there are too many to keep, after which the triggers count as touching everything.
    versions: Option<Vec<Arc<Version>>>,
}

impl LoadedTriggers {
    const MAX_VERSIONS: usize = 8;

    pub fn new() -> Self {
        Self { versions: Some(Vec::new()) }
    }

    /// Call with the catalog of a moment at which the backend may have loaded the triggers.
    pub fn note(&mut self, version: Option<Arc<Version>>) {
        let Some((version, versions)) =
            version.filter(|version| has_database_triggers(version)).zip(self.versions.as_mut())
        else {
            return;
        };
        if versions.last().is_none_or(|last| sources(last) != sources(&version)) {
            versions.push(version);
        }
        self.versions.take_if(|versions| versions.len() > Self::MAX_VERSIONS);
    }

    pub fn versions(&self) -> Option<&[Arc<Version>]> {
        self.versions.as_deref()
    }

    pub fn is_empty(&self) -> bool {
        self.versions().is_some_and(<[_]>::is_empty)
    }
}

/// Without a catalog, there may be some.
pub fn has_database_triggers(version: &Version) -> bool {
    sources(version).is_none_or(|sources| !sources.is_empty())
}

fn sources(version: &Version) -> Option<Vec<&Body>> {
    let catalog = version.catalog.as_ref()?;
    let of_transactions = catalog.routines_named(TRANSACTION_TRIGGERS).flat_map(|all| &all.helpers);
    let triggers = of_transactions.chain(&catalog.event_triggers).filter_map(|id| catalog.routine(*id));
    Some(triggers.map(|trigger| &trigger.body).collect())
}
