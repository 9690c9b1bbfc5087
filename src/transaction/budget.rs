//! The memory that open transactions share.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Debug)]
pub struct Budget {
    limit_bytes: usize,
    used_bytes: AtomicUsize,
}

impl Budget {
    pub fn new(limit_bytes: usize) -> Arc<Self> {
        Arc::new(Self { limit_bytes, used_bytes: AtomicUsize::new(0) })
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes.load(Relaxed)
    }
}

/// One holder's share of a budget, given back on drop.
#[derive(Debug)]
pub struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Charge {
    /// What anyone may hold uncounted. Ordinary transactions stay below it, and so never touch the shared counter.
    pub const FREE_BYTES: usize = 16 << 10;
    /// One holder gets at most this fraction of the budget, so that a bulk load leaves room for the others.
    const MAX_SHARE: usize = 8;

    pub fn new(budget: &Arc<Budget>) -> Self {
        Self { budget: budget.clone(), bytes: 0 }
    }

    /// Records that the holder now has `bytes`, and says whether it may keep that much.
    pub fn set(&mut self, bytes: usize) -> bool {
        let counted = bytes.saturating_sub(Self::FREE_BYTES);
        if counted == self.bytes {
            return true;
        }
        let change = counted.wrapping_sub(std::mem::replace(&mut self.bytes, counted));
        let used = self.budget.used_bytes.fetch_add(change, Relaxed).wrapping_add(change);
        counted == 0 || used <= self.budget.limit_bytes && counted <= self.budget.limit_bytes / Self::MAX_SHARE
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
