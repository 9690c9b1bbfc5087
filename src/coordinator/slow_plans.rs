//! Statements that have cost a transaction its commit by being slow to answer.
//!
//! The snapshot's window closes with the first reply. If that takes long, every commit in the meantime may or may not
//! have been seen, which invites a refusal. For a statement listed here, the relay has the snapshot confirmed first.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::sql::analysis::Plan;

/// Plans are told apart by address. A mix-up costs a needless confirmation or a refusal, never safety.
#[derive(Clone, Copy, Debug)]
pub struct PlanKey(usize);

impl PlanKey {
    pub fn of(plan: &Arc<Plan>) -> Self {
        Self(Arc::as_ptr(plan).addr())
    }
}

pub struct SlowPlans([AtomicUsize; Self::SLOTS]);

impl SlowPlans {
    const SLOTS: usize = 251;

    pub(super) fn new() -> Self {
        Self([const { AtomicUsize::new(0) }; Self::SLOTS])
    }

    pub fn insert(&self, plan: PlanKey) {
        self.0[plan.0 % Self::SLOTS].store(plan.0, Relaxed);
    }

    pub fn contains(&self, plan: PlanKey) -> bool {
        self.0[plan.0 % Self::SLOTS].load(Relaxed) == plan.0
    }
}
