//! What is kept of one certified transaction.

use std::mem::take;
use std::sync::Arc;

use crate::certify::{Request, Tick, TxnId, Window};
use crate::footprint::{ColumnSet, Extent, Footprint, Origin, Read, RowKey, Visibility, Write};

/// What the allocator adds to a block.
const ALLOCATION_BYTES: usize = 16;

#[derive(Debug, Default)]
pub struct Record {
    pub id: TxnId,
    pub application: Arc<str>,
    pub snapshot: Window,
    /// From certification to the reply.
    pub commit: Window,
    pub read_committed: bool,
    /// It ran at READ COMMITTED, even if it has since been given one snapshot.
    pub is_inferred: bool,
    pub footprint: Footprint,
    /// The claims of all writes, sorted.
    claims: Vec<(Extent, RowKey)>,
    /// The earliest tick of certification among the possibly concurrent transactions that this one has an edge to.
    /// Only through such an edge can a path lead back in time.
    pub earliest_missed: Option<Tick>,
    /// The memory charged for this record.
    pub(super) bytes: usize,
}

/// The position of an access in a footprint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum At {
    Read(u32),
    Write(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access<'a> {
    Read(&'a Read),
    Write(&'a Write),
}

impl<'a> Access<'a> {
    pub fn extent(self) -> Extent {
        match self {
            Self::Read(read) => read.extent,
            Self::Write(write) => write.extent,
        }
    }

    pub fn columns(self) -> ColumnSet {
        match self {
            Self::Read(read) => read.columns,
            Self::Write(write) => write.columns,
        }
    }

    pub fn origin(self) -> &'a Origin {
        match self {
            Self::Read(read) => &read.origin,
            Self::Write(write) => &write.origin,
        }
    }
}

impl Record {
    pub(super) fn new(request: Request, now: Tick) -> Self {
        let Request { id, mut snapshot, read_committed, mut footprint, application } = request;
        let mut claims = Vec::new();
        for write in &mut footprint.writes {
            claims.extend(take(&mut write.claims).into_iter().map(|key| (write.extent, key)));
        }
        claims.sort_unstable();
        if snapshot.closed > now {
            snapshot.closed = Tick::NEVER;
        }
        let commit = Window { opened: now, closed: Tick::NEVER };
        Self {
            id,
            application,
            snapshot,
            commit,
            read_committed,
            is_inferred: read_committed,
            footprint,
            claims,
            earliest_missed: None,
            bytes: 0,
        }
    }

    pub fn is_summary(&self) -> bool {
        self.id == TxnId::SUMMARY
    }

    pub fn is_finished(&self) -> bool {
        self.commit.closed != Tick::NEVER
    }

    /// Whether the transaction only read from its snapshot, so that it does not matter when it commits.
    pub fn is_reader(&self) -> bool {
        self.footprint.writes.is_empty() && self.footprint.reads.iter().all(|read| read.sight == Visibility::Snapshot)
    }

    /// Whether the transaction disrupts tables and reads nothing. Such a *barrier* can always be ordered after every
    /// transaction that was certified before it.
    pub fn is_barrier(&self) -> bool {
        self.footprint.reads.is_empty() && self.footprint.writes.iter().any(|write| write.disruptive)
    }

    /// The tick of certification or, for a summary, a tick by which all its members had been certified.
    pub fn last_certified(&self) -> Tick {
        if self.is_summary() { self.commit.closed } else { self.commit.opened }
    }

    /// Whether it may have an edge that leads back to a transaction certified by that tick.
    pub fn reaches_back_to(&self, tick: Tick) -> bool {
        self.earliest_missed.is_some_and(|earliest| earliest <= tick)
    }

    pub fn may_have_seen(&self, other: &Self) -> bool {
        other.commit.opened <= self.snapshot.closed
    }

    /// Whether their times allow that neither saw the other.
    pub fn may_overlap(&self, other: &Self) -> bool {
        self.snapshot.opened <= other.commit.closed && other.snapshot.opened <= self.commit.closed
    }

    pub fn shares_claim(&self, other: &Self) -> bool {
        let (few, many) = if self.claims.len() <= other.claims.len() { (self, other) } else { (other, self) };
        few.claims.iter().any(|claim| many.claims.binary_search(claim).is_ok())
    }

    /// Whether both may have run without seeing each other. The backend rules that out for writers of one row.
    pub fn may_be_concurrent(&self, other: &Self) -> bool {
        let (first, second) = if self.commit.opened <= other.commit.opened { (self, other) } else { (other, self) };
        let ordered = || !second.read_committed && second.may_have_seen(first) && self.shares_claim(other);
        self.may_overlap(other) && !ordered()
    }

    pub fn access(&self, at: At) -> Access<'_> {
        match at {
            At::Read(index) => Access::Read(&self.footprint.reads[index as usize]),
            At::Write(index) => Access::Write(&self.footprint.writes[index as usize]),
        }
    }

    pub fn accesses(&self) -> impl Iterator<Item = (At, Access<'_>)> {
        let reads = (0..).zip(&self.footprint.reads).map(|(index, read)| (At::Read(index), Access::Read(read)));
        let writes = (0..).zip(&self.footprint.writes).map(|(index, write)| (At::Write(index), Access::Write(write)));
        reads.chain(writes)
    }

    /// Turns this record into a summary whose only member is this transaction.
    pub(super) fn anonymise(&mut self) {
        (self.id, self.application, self.claims) = (TxnId::SUMMARY, Arc::default(), Vec::new());
    }

    /// Makes a summary stand for `other` too: whatever overlapped either, in rows or in time, overlaps the summary.
    pub(super) fn absorb(&mut self, mut other: Self) {
        let hull = |a: Window, b: Window| Window { opened: a.opened.min(b.opened), closed: a.closed.max(b.closed) };
        self.snapshot = hull(self.snapshot, other.snapshot);
        self.commit = hull(self.commit, other.commit);
        self.read_committed |= other.read_committed;
        self.is_inferred |= other.is_inferred;
        self.earliest_missed = self.earliest_missed.into_iter().chain(other.earliest_missed).min();
        self.footprint.append(&mut other.footprint);
    }

    pub(super) fn measure(&self) -> usize {
        let Footprint { reads, writes } = &self.footprint;
        let spare = (reads.capacity() - reads.len()) * size_of::<Read>()
            + (writes.capacity() - writes.len()) * size_of::<Write>();
        let keys = self.claims.iter().flat_map(|(_, key)| key).map(|value| size_of_val(value) + value.heap_bytes());
        let claims = self.claims.capacity() * size_of::<(Extent, RowKey)>() + keys.sum::<usize>();
        let allocations = 3 + reads.len() + 2 * writes.len();
        // Twice its own size, for the slack of the vector that holds it.
        2 * size_of::<Self>() + self.footprint.bytes() + spare + claims + allocations * ALLOCATION_BYTES
    }
}
