//! Certifiers: events in, verdicts out.
//!
//! A certifier is a deterministic state machine with no socket and no clock. It hears of a transaction three times:
//!
//! 1. [`Certifier::begin`], before the backend can have taken the snapshot;
//! 2. [`Certifier::certify`], with the whole footprint, before COMMIT leaves for the backend;
//! 3. [`Certifier::finish`], once the outcome is known. This always comes, also after a refusal or without step 2.
//!
//! After a refusal, step 1 may be taken again at once, with the same tick. The transaction is then running as before.
//!
//! A proxy knows only intervals. The snapshot falls inside [`Request::snapshot`], and the commit between the ticks of
//! steps 2 and 3, so commits can land in another order than they were certified.

mod conflict;
pub mod declarative;
mod history;
mod mode;
mod precise;
mod speed;
mod ssi;
mod tracker;
mod validate;
mod workload;

use std::sync::Arc;

pub use conflict::{Conflict, Dependency, Edge, Party, Reason};
pub use mode::{Mode, Settings, build};
pub use speed::time_keyed_transaction;
pub use workload::Workload;

use crate::footprint::{Footprint, Read, Write};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TxnId(pub u64);

impl TxnId {
    /// Stands in a conflict for all the transactions that were merged into a summary.
    pub const SUMMARY: Self = Self(u64::MAX);
}

/// A moment on the database's logical clock. The ticks of successive events rise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tick(pub u64);

impl Tick {
    /// The end of a window that is still open.
    pub const NEVER: Self = Self(u64::MAX);
}

/// The two moments between which something happened in the backend.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Window {
    pub opened: Tick,
    pub closed: Tick,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub id: TxnId,
    /// It closes at [`Tick::NEVER`] if the backend has not yet answered the statement that takes the snapshot.
    pub snapshot: Window,
    /// Set for a READ COMMITTED transaction: it took many snapshots within the window. Mode `declarative` cannot certify one.
    pub read_committed: bool,
    pub footprint: Footprint,
    /// The client's `application_name`, for explanations.
    pub application: Arc<str>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Commit,
    /// Certified, but COMMIT may leave only when these transactions, all certified earlier, have finished.
    CommitAfter(Vec<TxnId>),
    /// Certified, although an enforcing mode would have refused.
    Observe(Box<Conflict>),
    Refuse(Box<Conflict>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Also the outcome of a commit whose reply was lost.
    Committed,
    Aborted,
}

/// What a certifier holds at the moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    pub active: usize,
    /// Finished transactions that are kept one by one.
    pub retained: usize,
    pub bytes: usize,
    /// Transactions merged into a summary since the start.
    pub summarised: u64,
}

pub trait Certifier: Send {
    fn begin(&mut self, id: TxnId, now: Tick);

    fn certify(&mut self, request: Request, now: Tick) -> Verdict;

    /// Certifies requests that arrived together, and answers in their order.
    fn certify_batch(&mut self, requests: Vec<Request>, now: Tick) -> Vec<Verdict> {
        requests.into_iter().map(|request| self.certify(request, now)).collect()
    }

    fn finish(&mut self, id: TxnId, outcome: Outcome, now: Tick);

    fn load(&self) -> Load;

    /// Changes [`Settings::budget_bytes`].
    fn set_budget(&mut self, _bytes: usize) {}

    /// Some of the writes that overlap a read, of the transactions that had not finished at a tick.
    fn writes_since(&self, _read: &Read, _since: Tick) -> Vec<(TxnId, Write)> {
        Vec::new()
    }

    /// What `observe` has measured of the workload so far.
    fn workload(&self) -> Option<Workload> {
        None
    }
}

#[cfg(test)]
mod tests;
