//! Retries that fought over the same thing go one at a time, in the order they failed.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A hash of what a failed transaction fought over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Contention(u64);

impl Contention {
    pub fn over(subject: impl std::hash::Hash) -> Self {
        Self(std::hash::BuildHasher::hash_one(&foldhash::quality::FixedState::default(), subject))
    }
}

pub struct Turns(Vec<Arc<Semaphore>>);

/// Held until the retried transaction ends.
pub struct Turn {
    pub contention: Contention,
    _permit: OwnedSemaphorePermit,
}

impl Turns {
    /// Unrelated retries that share a queue only wait a little longer.
    const QUEUES: usize = 1024;
    /// The holder of a turn may be waiting for its client, which may be waiting for us.
    const MAX_WAIT: Duration = Duration::from_millis(500);

    pub fn new() -> Self {
        Self((0..Self::QUEUES).map(|_| Arc::new(Semaphore::new(1))).collect())
    }

    /// Waits for a turn. If none comes in time, the retry goes ahead without one.
    pub async fn take(&self, contention: Contention) -> Option<Turn> {
        let queue = self.0[contention.0 as usize % Self::QUEUES].clone();
        let permit = tokio::time::timeout(Self::MAX_WAIT, queue.acquire_owned()).await.ok()?.ok()?;
        Some(Turn { contention, _permit: permit })
    }
}
