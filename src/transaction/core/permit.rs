//! The proof that a commit may be sent.

use std::marker::PhantomData;

use super::Core;

/// Allows one message that can commit. Each backend's connection asks for one before it sends such a message.
///
/// Only [`Core::permit`] makes one. It borrows the core, so no further statement can be noted while it exists, and it
/// cannot be kept for a later transaction.
#[must_use]
#[derive(Debug)]
pub struct Permit<'core>(PhantomData<&'core ()>);

impl<E> Core<E> {
    /// Whether the verdict must come before the backend commits.
    ///
    /// If the transaction only read, nothing is lost by letting the backend commit first and withholding the reply until
    /// the verdict, which saves a round trip.
    pub fn needs_verdict_first(&self) -> bool {
        !self.is_approved()
            && self.work.has_run
            && (self.effects().writes || self.work.has_side_effects || self.work.keeps_snapshot)
    }

    pub fn permit(&self) -> Option<Permit<'_>> {
        (!self.needs_verdict_first() && !self.work.has_run_since_verdict).then_some(Permit(PhantomData))
    }
}
