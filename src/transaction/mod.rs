//! The life of a transaction, whatever the backend: what it has done so far, and what it needs in order to commit.
//!
//! `core/` holds the state machine that both backends drive. Nothing here has a socket, a clock or a dialect.

mod abort;
mod budget;
pub(crate) mod core;
mod ledger;
mod looks;
mod policy;
mod transcript;
mod version;

use std::sync::Arc;

pub use abort::{Abort, AbortReason, Contention, RetryOutcome};
pub use budget::{Budget, Charge};
pub use ledger::Ledger;
pub(crate) use looks::TouchedTables;
pub(crate) use policy::Exemption;
pub use policy::Policy;
pub use transcript::Transcript;
pub use version::Version;

use crate::catalog::Reach;
use crate::footprint::{Extent, Footprint, Read, Visibility, Write};
use crate::sql::analysis::{Effects, Environment, Plan, Source};

/// A statement as it was planned, with what it takes to plan it again.
#[derive(Clone, Debug)]
pub struct Planned {
    pub plan: Arc<Plan>,
    pub source: Arc<Source>,
    pub environment: Option<Arc<Environment>>,
}

/// What one attempt at a transaction has done.
#[derive(Debug)]
pub struct Transaction {
    pub ledger: Ledger,
    /// Everything that the statements sent so far may do.
    pub effects: Effects,
    /// The distinct plans that rested on a catalog, or `None` once there are too many to keep.
    plans: Option<Vec<Planned>>,
    /// What its own DDL may have changed.
    pub(crate) altered: Reach,
    /// For each table that it has added a column to, the disruption that this is if it writes the table too.
    extended: Vec<Write>,
    /// For each table that a foreign key of its making or validating refers to, the read of the rows that the check has found.
    referenced: Vec<Read>,
}

impl Transaction {
    const MAX_PLANS: usize = 256;

    pub fn new(budget: &Arc<Budget>) -> Self {
        Self {
            ledger: Ledger::new(budget),
            effects: Effects::default(),
            plans: Some(Vec::new()),
            altered: Reach::default(),
            extended: Vec::new(),
            referenced: Vec::new(),
        }
    }

    /// Notes what a statement that is about to be sent may do.
    pub fn expect(&mut self, effects: Effects) {
        if effects.changes_schema {
            self.altered = Reach::Anything;
        }
        self.effects.writes |= effects.writes;
        self.effects.changes_schema |= effects.changes_schema;
        self.effects.changes_session |= effects.changes_session;
        self.effects.irreversible |= effects.irreversible;
        self.effects.defers |= effects.defers;
    }

    /// The same for a statement with a plan, which may tell how far its DDL reaches.
    pub(crate) fn expect_plan(&mut self, plan: &Plan) {
        self.expect(Effects { changes_schema: false, ..plan.effects });
        if plan.effects.changes_schema {
            self.effects.changes_schema = true;
            self.altered.add(plan.schema_use.alters_only.as_ref().unwrap_or(&Reach::Anything));
            let disruption = |table: &_| Write::disruption(Extent::Table(*table), plan.origin.clone());
            self.extended.extend(plan.schema_use.extended.iter().map(disruption));
            let check = |table: &_| Read {
                sight: Visibility::Latest,
                ..Read::whole(Extent::Table(*table), plan.origin.clone())
            };
            self.referenced.extend(plan.schema_use.referenced.iter().map(check));
        }
    }

    /// Records what an ALTER TABLE that leaves the rows in place amounts to, together with the rest of the transaction.
    ///
    /// An older snapshot shows a new column at once, and so would show it without the values that were written into it.
    /// The check of a foreign key comes after whoever inserted the parent rows. That order closes no cycle if nothing comes
    /// after this transaction, and nothing does if it has only made checks.
    pub(crate) fn complete_alterations(&mut self) {
        let is_written =
            |extension: &Write| self.ledger.writes().iter().any(|write| write.extent.intersects(extension.extent));
        let writes = Vec::from_iter(self.extended.iter().filter(|extension| is_written(extension)).cloned());
        let has_only_checked = || {
            self.ledger.writes().is_empty() && self.ledger.reads().iter().all(|read| read.sight == Visibility::Absence)
        };
        let reads = if self.referenced.is_empty() || has_only_checked() { Vec::new() } else { self.referenced.clone() };
        if !(reads.is_empty() && writes.is_empty()) {
            self.ledger.record(Footprint { reads, writes });
        }
    }

    /// Whether a plan that was made on the catalog holds in spite of the transaction's own DDL.
    pub(crate) fn leaves_alone(&self, plan: &Plan) -> bool {
        !plan.effects.unknown_name
            && self.altered.names().is_some_and(|altered| altered.is_disjoint(&plan.schema_use.names))
    }

    /// Whether one of its plans meets a test, or may.
    pub(crate) fn has_plan(&self, test: impl Fn(&Plan) -> bool) -> bool {
        self.plans.as_ref().is_none_or(|plans| plans.iter().any(|planned| test(&planned.plan)))
    }

    /// Notes that a statement's footprint is right only if its plan holds until the commit.
    pub fn rely_on(&mut self, planned: &Planned) {
        let Some(plans) = &mut self.plans else { return };
        if plans.iter().rev().any(|known| Arc::ptr_eq(&known.plan, &planned.plan)) {
            return;
        }
        match plans.len() < Self::MAX_PLANS {
            true => plans.push(planned.clone()),
            false => self.plans = None,
        }
    }

    /// Widens the footprint if a schema change may have altered what a statement did, and says whether it did so.
    ///
    /// A statement is planned before the backend runs it, and DDL can commit in between: the statement then fires a
    /// trigger or reads through a view that its plan knows nothing of. `holds` plans it again on the newest catalog.
    pub fn recheck(&mut self, holds: impl Fn(&Planned) -> bool) -> bool {
        let origin = match &self.plans {
            Some(plans) => plans.iter().find(|planned| !holds(planned)).map(|planned| planned.plan.origin.clone()),
            None => self.ledger.any_origin(),
        };
        origin.map(|origin| self.ledger.record(Footprint::everything(&origin))).is_some()
    }
}
