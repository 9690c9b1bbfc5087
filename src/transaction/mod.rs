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

use std::collections::BTreeSet;
use std::sync::Arc;

pub use abort::{Abort, AbortReason, Contention, RetryOutcome};
pub use budget::{Budget, Charge};
pub use ledger::Ledger;
pub(crate) use looks::TouchedTables;
pub(crate) use policy::Exemption;
pub use policy::Policy;
pub use transcript::Transcript;
pub use version::Version;

use crate::footprint::Footprint;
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
    /// The names whose meaning its own DDL may have changed, or `None` if that may be any.
    altered: Option<BTreeSet<String>>,
}

impl Transaction {
    const MAX_PLANS: usize = 256;

    pub fn new(budget: &Arc<Budget>) -> Self {
        Self {
            ledger: Ledger::new(budget),
            effects: Effects::default(),
            plans: Some(Vec::new()),
            altered: Some(BTreeSet::new()),
        }
    }

    /// Notes what a statement that is about to be sent may do.
    pub fn expect(&mut self, effects: Effects) {
        self.altered.take_if(|_| effects.changes_schema);
        self.effects.writes |= effects.writes;
        self.effects.changes_schema |= effects.changes_schema;
        self.effects.changes_session |= effects.changes_session;
        self.effects.irreversible |= effects.irreversible;
        self.effects.defers |= effects.defers;
    }

    /// The same for a statement with a plan, which may tell how far its DDL reaches.
    pub(crate) fn expect_plan(&mut self, plan: &Plan) {
        let confined = self.altered.take_if(|_| plan.effects.changes_schema).zip(plan.schema_use.alters_only.as_ref());
        self.expect(plan.effects);
        if let Some((mut altered, more)) = confined {
            altered.extend(more.iter().cloned());
            self.altered = Some(altered);
        }
    }

    pub(crate) fn knows_what_it_altered(&self) -> bool {
        self.altered.is_some()
    }

    /// Whether a plan that was made on the catalog holds in spite of the transaction's own DDL.
    pub(crate) fn leaves_alone(&self, plan: &Plan) -> bool {
        !plan.effects.unknown_name
            && self.altered.as_ref().is_some_and(|altered| altered.is_disjoint(&plan.schema_use.names))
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
