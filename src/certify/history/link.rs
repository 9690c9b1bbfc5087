//! When an access of one transaction orders it before another.
//!
//! Only windows are known, not exact times, so a pair of transactions has up to three possible *readings*, of which
//! exactly one is true: the first committed before the second took its snapshot, the reverse, or they were concurrent.
//! A [`Link`] says under which readings its edge exists.

use super::OUTSIDE;
use super::record::{Access, At, Record};
use crate::certify::Dependency;
use crate::footprint::{Read, Visibility, Write};

/// The position of a record in the history's vector of records.
pub type Slot = u32;

/// An edge of the dependency graph, with the two accesses that make it.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub from: (Slot, At),
    pub to: (Slot, At),
    pub dependency: Dependency,
    /// Set if the edge exists when `from` committed before `to` took its snapshot, and the windows allow that order.
    pub ordered: bool,
    /// Set if the edge exists when the two were concurrent, and they may have been concurrent.
    pub concurrent: bool,
}

impl Link {
    pub(super) fn between(source: &Record, from: (Slot, At), target: &Record, to: (Slot, At)) -> Option<Self> {
        let ordered = target.may_have_seen(source);
        let (dependency, when_concurrent) = match (source.access(from.1), target.access(to.1)) {
            (Access::Read(read), Access::Write(write)) if read.precedes(write) => {
                (Dependency::ReadWrite, !rereads(source, read, write))
            }
            (Access::Write(write), Access::Read(read)) => {
                // A constraint check sees the latest committed state, so it can see a concurrent transaction's write.
                // So can a READ COMMITTED statement.
                let checked = read.sight != Visibility::Snapshot && source.commit.opened <= target.commit.closed;
                let possible = (ordered || checked) && read.overlaps(write);
                possible.then_some((Dependency::WriteRead, checked || target.read_committed))?
            }
            (Access::Write(earlier), Access::Write(later)) => {
                // Concurrent writes get a ww edge only if one is disruptive or the later one ran at READ COMMITTED. Any
                // others only seem to overlap, because their row images are imprecise: had they shared a row, the
                // backend would have aborted one.
                let disruptive = earlier.disruptive || later.disruptive;
                let waited = (disruptive || target.read_committed) && source.commit.opened <= target.last_certified();
                let overlap = || disruptive && earlier.extent.intersects(later.extent) || earlier.precedes(later);
                ((ordered || waited) && overlap()).then_some((Dependency::WriteWrite, waited))?
            }
            _ => return None,
        };
        let concurrent = when_concurrent && source.may_be_concurrent(target);
        (ordered || concurrent).then_some(Self { from, to, dependency, ordered, concurrent })
    }

    /// Whether the edge exists however the two transactions lie within their windows.
    pub(super) fn is_order_certain(&self, source: &Record, target: &Record) -> bool {
        match (self.dependency, target.access(self.to.1)) {
            // `moment.rs` has worked it out from the times of the statements.
            _ if self.from.0 == OUTSIDE || self.to.0 == OUTSIDE => !self.concurrent,
            (Dependency::ReadWrite, _) => !source.may_have_seen(target),
            (_, Access::Read(read)) if read.sight != Visibility::Snapshot => true,
            _ => source.commit.closed < target.snapshot.opened || source.shares_claim(target),
        }
    }

    /// Whether `from` may have read from a snapshot that lacks the write of a concurrent `to`.
    pub fn is_vulnerable(&self) -> bool {
        self.concurrent && self.dependency == Dependency::ReadWrite
    }
}

/// Whether a READ COMMITTED statement that read these rows also wrote them. It then waits for the other writer and
/// reads its version, so `SET n = n + 1` misses nothing.
fn rereads(reader: &Record, read: &Read, theirs: &Write) -> bool {
    let same_rows = |ours: &Write| ours.origin == read.origin && (theirs.precedes(ours) || ours.precedes(theirs));
    reader.read_committed && reader.footprint.writes.iter().any(same_rows)
}

/// The edges between a transaction and one other. Only one example of each kind is kept for each direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Neighbour {
    pub outgoing: Witnesses,
    pub incoming: Witnesses,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Witnesses {
    /// A vulnerable edge if there is one.
    pub concurrent: Option<Link>,
    pub ordered: Option<Link>,
}

impl Witnesses {
    pub(super) fn add(&mut self, link: Link) {
        if link.concurrent && self.concurrent.is_none_or(|kept| link.is_vulnerable() && !kept.is_vulnerable()) {
            self.concurrent = Some(link);
        }
        if link.ordered {
            self.ordered.get_or_insert(link);
        }
    }

    pub fn any(&self) -> Option<Link> {
        self.concurrent.or(self.ordered)
    }

    pub fn vulnerable(&self) -> Option<Link> {
        self.concurrent.filter(Link::is_vulnerable)
    }
}
