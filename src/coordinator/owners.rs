//! Whose transactions recent ones were, so that a refusal shows a client only the statements of its own role.
//!
//! The database keeps one role's statements from another, in `pg_stat_activity` and in MON$STATEMENTS.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::certify::TxnId;

/// A digest of the roles that a transaction ran as.
#[derive(Clone, Copy, Debug)]
pub struct Owner(u64);

/// A ring of digests, each of a transaction's number and its owner. One that has been overwritten matches nobody, so
/// the statements of a transaction that is older than the ring are withheld from all.
pub struct Owners {
    /// Keyed at random, so that no client can choose a role whose digest is another's.
    hasher: RandomState,
    ring: Box<[AtomicU32]>,
}

impl Owners {
    const SLOTS: u64 = 16_384;

    pub fn new() -> Self {
        Self { hasher: RandomState::new(), ring: (0..Self::SLOTS).map(|_| AtomicU32::new(0)).collect() }
    }

    pub fn owner(&self, roles: impl Hash) -> Owner {
        Owner(self.hasher.hash_one(roles))
    }

    pub fn record(&self, id: TxnId, owner: Owner) {
        self.slot(id).store(digest(id, owner), Relaxed);
    }

    pub fn is_owned_by(&self, id: TxnId, owner: Owner) -> bool {
        self.slot(id).load(Relaxed) == digest(id, owner)
    }

    fn slot(&self, id: TxnId) -> &AtomicU32 {
        &self.ring[(id.0 % Self::SLOTS) as usize]
    }
}

fn digest(id: TxnId, owner: Owner) -> u32 {
    (owner.0 ^ (id.0 / Owners::SLOTS)) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_that_has_been_reused_says_nothing_of_its_old_transaction() {
        let owners = Owners::new();
        let (ann, bob, later) = (owners.owner("ann"), owners.owner("bob"), TxnId(1 + Owners::SLOTS));
        owners.record(TxnId(1), ann);
        assert!(owners.is_owned_by(TxnId(1), ann) && !owners.is_owned_by(TxnId(1), bob));
        owners.record(later, bob);
        assert!(owners.is_owned_by(later, bob) && !owners.is_owned_by(TxnId(1), bob));
    }
}
