//! The certified transactions that still matter, and the dependency graph among them.
//!
//! No edge is stored. A hot row would give each commit an edge from every retained version, and nearly all of those
//! are never looked at: a cycle must leave a new transaction through an edge to a possibly concurrent one. So the
//! index works edges out on demand, and certification asks only for those among concurrent transactions.

mod index;
mod link;
mod moment;
mod record;
mod retention;
mod walk;

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::ops::ControlFlow::{self, Break, Continue};

use foldhash::HashMap;

use index::{Index, Keys, Posting, Side};
pub use link::{Link, Neighbour, Slot};
pub use record::{Access, At, Record};
use retention::Retention;
pub use walk::{Exhausted, Goal, PathStep, Walk};

use super::{Conflict, Dependency, Edge, Load, Outcome, Party, Reason, Request, Tick, TxnId};
use crate::footprint::{Extent, Read, Widening, Write};

/// The most pairs of accesses that one search compares at full precision.
pub const MAX_COMPARISONS: usize = 1 << 20;
/// The size that a footprint is widened to when a search exceeds [`MAX_COMPARISONS`]. The memory budget never widens a
/// request's footprint to less than this.
const COARSE_BYTES: usize = 4096;
/// The most writes that [`History::is_unreachable_reader`] examines before it gives up, and the reader is kept.
const MAX_READER_COMPARISONS: usize = 64;

/// The most that [`History::writes_since`] gives.
const MAX_LISTED_WRITES: usize = 256;

/// The slot of a transaction that has not been admitted.
const OUTSIDE: Slot = Slot::MAX;

pub type Neighbours = BTreeMap<Slot, Neighbour>;

#[derive(Clone, Copy, Debug)]
enum Stage {
    Running {
        began: Tick,
    },
    Certified(Slot),
    /// Refused, or certified and of no further interest.
    Answered,
}

#[derive(Debug)]
pub struct History {
    records: Vec<Record>,
    vacant: Vec<Slot>,
    index: Index,
    open: HashMap<TxnId, Stage>,
    running: BTreeSet<(Tick, TxnId)>,
    /// The records that have an `earliest_missed`, and so an edge that may lead back in time, in the order of
    /// certification.
    backward: BTreeSet<(Tick, Slot)>,
    retention: Retention,
}

impl std::ops::Index<Slot> for History {
    type Output = Record;

    fn index(&self, slot: Slot) -> &Record {
        &self.records[slot as usize]
    }
}

impl History {
    pub fn new(budget_bytes: usize) -> Self {
        Self {
            records: Vec::new(),
            vacant: Vec::new(),
            index: Index::default(),
            open: HashMap::default(),
            running: BTreeSet::new(),
            backward: BTreeSet::new(),
            retention: Retention::new(budget_bytes),
        }
    }

    pub fn begin(&mut self, id: TxnId, now: Tick) {
        self.open.insert(id, Stage::Running { began: now });
        self.running.insert((now, id));
    }

    /// No transaction that is yet to be certified took its snapshot before this tick.
    pub fn horizon(&self, now: Tick) -> Tick {
        self.running.first().map_or(Tick(now.0.saturating_add(1)), |(began, _)| *began)
    }

    /// Turns a request into a record. Unless that is admitted, the transaction leaves no trace.
    pub fn receive(&mut self, mut request: Request, now: Tick) -> Record {
        if let Some(Stage::Running { began }) = self.open.insert(request.id, Stage::Answered) {
            self.running.remove(&(began, request.id));
        }
        // Limit one footprint to an eighth of the budget, or a huge transaction would force all the others into the
        // summary.
        request.footprint.shrink_to((self.retention.budget_bytes / 8).max(COARSE_BYTES));
        Record::new(request, now)
    }

    /// Whether a transaction only read, and no edge leads to it or ever will, so that it is on no cycle.
    ///
    /// Edges into a reader come from writers that it may have seen. Once its snapshot is taken, all of those have been
    /// certified, and the ones that are no longer here are on no cycle themselves.
    pub fn is_unreachable_reader(&self, record: &Record) -> bool {
        if !record.is_reader() || record.snapshot.closed == Tick::NEVER {
            return false;
        }
        let mut comparisons = 0;
        record.footprint.reads.iter().all(|read| {
            let keys = Keys::of(Access::Read(read));
            let search = self.index.search(Side::Writes, read.extent, &keys, Tick::default(), |posting| {
                let writer = &self[posting.slot];
                let seen = record.may_have_seen(writer)
                    && matches!(writer.access(posting.at), Access::Write(write) if read.overlaps(write));
                comparisons += 1;
                if seen || comparisons > MAX_READER_COMPARISONS { Break(()) } else { Continue(()) }
            });
            search.is_continue()
        })
    }

    /// The newest writes that overlap a read, of transactions that had not finished at a tick.
    pub fn writes_since(&self, read: &Read, since: Tick) -> Vec<(TxnId, Write)> {
        let (mut writes, mut comparisons) = (Vec::new(), 0);
        let _ = self.index.search(Side::Writes, read.extent, &Keys::of(Access::Read(read)), since, |posting| {
            let writer = &self[posting.slot];
            if let Access::Write(write) = writer.access(posting.at)
                && read.overlaps(write)
            {
                writes.push((writer.id, write.clone()));
            }
            comparisons += 1;
            if writes.len() >= MAX_LISTED_WRITES || comparisons >= 16 * MAX_LISTED_WRITES {
                Break(())
            } else {
                Continue(())
            }
        });
        writes
    }

    /// The conflict of a transaction with a possibly concurrent one that disrupts a table it touches.
    pub fn disruption(&self, record: &Record) -> Option<Box<Conflict>> {
        if self.index.is_empty(Side::Disruptions) || record.is_barrier() {
            return None;
        }
        let (anywhere, since) = (Keys::default(), record.snapshot.opened);
        record.accesses().find_map(|(at, access)| {
            let found = self.index.search(Side::Disruptions, access.extent(), &anywhere, since, |posting| {
                let Access::Write(disruption) = self[posting.slot].access(posting.at) else { return Break(posting) };
                // One that only takes some rows away, as the detaching of a partition does, leaves the others as they are.
                let (rows, is_partial) = (
                    &disruption.before,
                    disruption.after.is_none() && !disruption.before.is_none() && !disruption.before.is_all(),
                );
                let meets = match access {
                    Access::Read(read) => read.rows.intersects(rows),
                    Access::Write(write) => {
                        write.disruptive || write.before.intersects(rows) || write.after.intersects(rows)
                    }
                };
                if is_partial && !meets { Continue(()) } else { Break(posting) }
            });
            let found = found.break_value()?;
            let dependency = if let At::Read(_) = at { Dependency::WriteRead } else { Dependency::WriteWrite };
            let (from, to) = ((found.slot, found.at), (OUTSIDE, at));
            let link = Link { from, to, dependency, ordered: false, concurrent: true };
            Some(self.explain(Reason::Disrupted, record, &[link]))
        })
    }

    /// Adds a transaction to the graph, and returns its edges with those that had not finished when it began.
    pub fn admit(&mut self, record: Record) -> (Slot, Neighbours) {
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.records.push(Record::default());
            (self.records.len() - 1) as Slot
        });
        self.open.insert(record.id, Stage::Certified(slot));
        self.records[slot as usize] = record;
        let neighbours = self.neighbours(slot, MAX_COMPARISONS).unwrap_or_else(|| {
            self.records[slot as usize].footprint.shrink_to(COARSE_BYTES);
            self.neighbours(slot, usize::MAX).unwrap_or_default()
        });
        self.file(slot);
        (slot, neighbours)
    }

    /// Notes which edges of a certified transaction lead back in time. Retention and walks rely on it.
    pub fn confirm(&mut self, slot: Slot, neighbours: &Neighbours) {
        for (&other, neighbour) in neighbours {
            if neighbour.outgoing.any().is_some() {
                self.note_missed(slot, other);
            }
            if neighbour.incoming.concurrent.is_some() {
                self.note_missed(other, slot);
            }
        }
    }

    /// Takes a refused transaction out of the graph again.
    pub fn expel(&mut self, slot: Slot) {
        self.open.insert(self[slot].id, Stage::Answered);
        self.remove(slot);
    }

    /// Records an outcome, and says whether the transaction had been admitted.
    pub fn finish(&mut self, id: TxnId, outcome: Outcome, now: Tick) -> bool {
        let stage = self.open.remove(&id);
        match (stage, outcome) {
            (Some(Stage::Running { began }), _) => drop(self.running.remove(&(began, id))),
            (Some(Stage::Certified(slot)), Outcome::Aborted) => drop(self.remove(slot)),
            (Some(Stage::Certified(slot)), Outcome::Committed) => self.mark_committed(slot, now),
            (Some(Stage::Answered) | None, _) => {}
        }
        matches!(stage, Some(Stage::Certified(_)))
    }

    /// The neighbours whose commits may yet land on either side of this one's.
    pub fn unfinished_among(&self, slot: Slot, neighbours: &Neighbours) -> Vec<TxnId> {
        let records = neighbours.keys().map(|other| &self[*other]);
        let racing = records.filter(|other| !other.is_finished() && other.may_be_concurrent(&self[slot]));
        racing.map(|other| other.id).collect()
    }

    /// Visits the edges to and from one access whose other end had not finished before `since`. Each candidate that
    /// the index offers makes one call.
    pub fn links_of<B>(
        &self,
        end: (Slot, At),
        since: Tick,
        mut visit: impl FnMut(Candidate<'_>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let access = self[end.0].access(end.1);
        let keys = Keys::of(access);
        let sides: &[Side] = if let Access::Read(_) = access { &[Side::Writes] } else { &[Side::Reads, Side::Writes] };
        sides.iter().try_for_each(|side| {
            self.index.search(*side, access.extent(), &keys, since, |posting| match posting.slot == end.0 {
                true => Continue(()),
                false => visit(Candidate { history: self, ours: end, theirs: (posting.slot, posting.at) }),
            })
        })
    }

    /// Visits the candidates for edges between a transaction and those that had not finished before `since`.
    pub fn links<B>(
        &self,
        slot: Slot,
        since: Tick,
        mut visit: impl FnMut(Candidate<'_>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self[slot].accesses().try_for_each(|(at, _)| self.links_of((slot, at), since, &mut visit))
    }

    /// An edge between the transaction in `slot` and `other` that exists if the two were concurrent. `link` picks the
    /// direction.
    pub fn concurrent_link(&self, slot: Slot, other: TxnId, link: fn(Candidate<'_>) -> Option<Link>) -> Option<Link> {
        let search = self.links(slot, self[slot].snapshot.opened, |candidate| {
            let found = (self[candidate.slot()].id == other).then(|| link(candidate)).flatten();
            found.filter(|link| link.concurrent).map_or(Continue(()), Break)
        });
        search.break_value()
    }

    /// Describes a path or a cycle. One that passes through the summary may not be real, so its reason becomes
    /// [`Reason::Summarised`].
    pub fn explain(&self, reason: Reason, victim: &Record, links: &[Link]) -> Box<Conflict> {
        let record = |slot| if slot == OUTSIDE { victim } else { &self[slot] };
        let party = |(slot, at): (Slot, At)| {
            let record = record(slot);
            let mut statement = record.access(at).origin().with_widening(record.access(at).origin().widening());
            statement.set_timing(None);
            Party { id: record.id, application: record.application.clone(), statement }
        };
        let edge = |link: &Link| {
            let [from, to] = [link.from, link.to].map(|(slot, at)| record(slot).access(at));
            let extent = if from.extent() == Extent::Everything { to.extent() } else { from.extent() };
            let shared = from.columns().intersection(to.columns());
            let columns = if link.dependency == Dependency::WriteWrite { to.columns() } else { shared };
            let [mut source, mut target] = [link.from, link.to].map(party);
            let (is_certain, writer) = match (from, to) {
                (Access::Read(read), Access::Write(write)) => (read.certainly_overlaps(write), &mut target),
                (Access::Write(write), Access::Read(read)) => (read.certainly_overlaps(write), &mut source),
                _ => (record(link.from.0).shares_claim(record(link.to.0)), &mut target),
            };
            let doubt = (!is_certain).then_some(Widening::Images);
            let doubt =
                doubt.or((!link.is_order_certain(record(link.from.0), record(link.to.0))).then_some(Widening::Timing));
            writer.statement = writer.statement.with_widening(writer.statement.widening().or(doubt));
            Edge { from: source, to: target, dependency: link.dependency, extent, columns }
        };
        let members = || links.iter().flat_map(|link| [record(link.from.0), record(link.to.0)]);
        let unfinished = members().filter(|member| !member.is_finished() && member.id != victim.id);
        Box::new(Conflict {
            reason: if members().any(Record::is_summary) { Reason::Summarised } else { reason },
            victim: victim.id,
            edges: links.iter().map(edge).collect(),
            unsettled: unfinished.map(|member| member.id).collect::<BTreeSet<_>>().into_iter().collect(),
            inferred: members().any(|member| member.is_inferred),
        })
    }

    pub fn load(&self) -> Load {
        Load { active: self.open.len(), ..self.retention.load() }
    }

    fn neighbours(&self, slot: Slot, mut comparisons: usize) -> Option<Neighbours> {
        let mut neighbours = Neighbours::new();
        let search = self.links(slot, self[slot].snapshot.opened, |candidate| {
            if let Some(link) = candidate.outgoing() {
                neighbours.entry(candidate.slot()).or_default().outgoing.add(link);
            }
            if let Some(link) = candidate.incoming() {
                neighbours.entry(candidate.slot()).or_default().incoming.add(link);
            }
            comparisons -= 1;
            if comparisons == 0 { Break(()) } else { Continue(()) }
        });
        search.is_continue().then_some(neighbours)
    }

    fn note_missed(&mut self, from: Slot, to: Slot) {
        let certified = self[to].commit.opened;
        let record = &mut self.records[from as usize];
        if record.earliest_missed.is_none() {
            self.backward.insert((record.commit.opened, from));
        }
        record.earliest_missed = Some(record.earliest_missed.map_or(certified, |earliest| earliest.min(certified)));
    }

    fn mark_committed(&mut self, slot: Slot, now: Tick) {
        let record = &mut self.records[slot as usize];
        for (at, access) in record.accesses() {
            self.index.finish(access, Posting { finished: Tick::NEVER, slot, at }, now);
        }
        record.snapshot.closed = record.snapshot.closed.min(now);
        record.commit.closed = now;
        self.retention.mark_committed(slot, record.bytes);
    }

    fn file(&mut self, slot: Slot) {
        let record = &mut self.records[slot as usize];
        let finished = record.commit.closed;
        let postings = record.accesses().map(|(at, access)| self.index.insert(access, Posting { finished, slot, at }));
        record.bytes = postings.sum::<usize>() + record.measure();
        self.retention.charge(record);
        if record.earliest_missed.is_some() {
            self.backward.insert((record.commit.opened, slot));
        }
    }

    fn unfile(&mut self, slot: Slot) -> Record {
        let record = take(&mut self.records[slot as usize]);
        for (at, access) in record.accesses() {
            self.index.remove(access, Posting { finished: record.commit.closed, slot, at });
        }
        self.retention.refund(&record);
        if record.earliest_missed.is_some() {
            self.backward.remove(&(record.commit.opened, slot));
        }
        record
    }

    fn remove(&mut self, slot: Slot) -> Record {
        let record = self.unfile(slot);
        self.vacant.push(slot);
        if self.vacant.len() == self.records.len() && self.records.len() > 1024 {
            (self.records, self.vacant) = (Vec::new(), Vec::new());
        }
        record
    }
}

/// An access of another transaction that the index returned because it may overlap ours. It has not been compared yet.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    history: &'a History,
    ours: (Slot, At),
    theirs: (Slot, At),
}

impl Candidate<'_> {
    pub fn slot(&self) -> Slot {
        self.theirs.0
    }

    pub fn outgoing(&self) -> Option<Link> {
        Link::between(&self.history[self.ours.0], self.ours, &self.history[self.theirs.0], self.theirs)
    }

    pub fn incoming(&self) -> Option<Link> {
        Self { ours: self.theirs, theirs: self.ours, ..*self }.outgoing()
    }
}
