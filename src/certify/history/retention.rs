//! Drops finished transactions that no cycle can pass through any more, and merges old ones to stay within the budget.

use std::collections::VecDeque;
use std::mem::take;

use foldhash::HashSet;

use super::{History, PathStep, Record, Slot, Walk};
use crate::certify::{Load, Tick, TxnId};

/// The fewest transactions that must have newly passed the horizon before a sweep is worth its cost. Unit tests sweep
/// at once, so that even a short history shows when a transaction is dropped too early.
const MIN_SWEEP: usize = if cfg!(test) { 1 } else { 32 };
/// Transactions dropped or merged in one go, so that the end of a long transaction does not stall the others.
const BATCH: usize = 256;
/// A sweep that needs more comparisons than this gives up and drops nothing. Merging into the summary then keeps memory
/// within the budget.
const MAX_SWEEP_COMPARISONS: usize = 1 << 16;
const MAX_SUMMARY_BYTES: usize = 64 * 1024;

/// Finished transactions, each in one of three queues in the order of finishing, and what they cost.
#[derive(Debug, Default)]
pub struct Retention {
    pub budget_bytes: usize,
    /// A transaction that is still running may be concurrent with these.
    recent: VecDeque<Slot>,
    /// These finished before the horizon. Only a path through recent ones can lead to them.
    old: VecDeque<Slot>,
    /// No path from a running or future transaction can reach these. They are waiting to be removed.
    dead: VecDeque<Slot>,
    /// How many old ones the last sweep had to keep.
    survivors: usize,
    summary: Option<Slot>,
    summarised: u64,
    finished_bytes: usize,
    unfinished_bytes: usize,
}

impl Retention {
    pub fn new(budget_bytes: usize) -> Self {
        Self { budget_bytes, ..Self::default() }
    }

    pub fn charge(&mut self, record: &Record) {
        *self.account(record) += record.bytes;
    }

    pub fn refund(&mut self, record: &Record) {
        *self.account(record) -= record.bytes;
    }

    pub fn mark_committed(&mut self, slot: Slot, bytes: usize) {
        self.unfinished_bytes -= bytes;
        self.finished_bytes += bytes;
        self.recent.push_back(slot);
    }

    pub fn load(&self) -> Load {
        Load {
            active: 0,
            retained: self.recent.len() + self.old.len() + self.dead.len(),
            bytes: self.finished_bytes + self.unfinished_bytes,
            summarised: self.summarised,
        }
    }

    fn account(&mut self, record: &Record) -> &mut usize {
        if record.is_finished() { &mut self.finished_bytes } else { &mut self.unfinished_bytes }
    }

    /// Whether the finished transactions and `extra_bytes` exceed the budget. Unfinished transactions cannot be merged,
    /// and count for at most half of it. Otherwise they could force recently finished ones into the summary.
    fn exceeds(&self, extra_bytes: usize) -> bool {
        self.finished_bytes + extra_bytes > self.budget_bytes - self.unfinished_bytes.min(self.budget_bytes / 2)
    }
}

impl History {
    pub fn summary(&self) -> Option<Slot> {
        self.retention.summary
    }

    pub fn set_budget(&mut self, bytes: usize) {
        self.retention.budget_bytes = bytes;
    }

    /// Drops what is dead, and keeps the rest within the budget.
    pub fn tidy(&mut self, now: Tick) {
        let horizon = self.horizon(now);
        while let Some(&slot) = self.retention.recent.front()
            && self[slot].commit.closed < horizon
        {
            self.retention.recent.pop_front();
            self.retention.old.push_back(slot);
        }
        let (Retention { old, survivors, summary, .. }, idle) = (&self.retention, self.open.is_empty());
        let fresh = old.len().saturating_sub(*survivors);
        let due = fresh >= MIN_SWEEP.max(*survivors).max(self.backward.len() / 4);
        if due || idle && (!old.is_empty() || summary.is_some()) || fresh > 0 && self.is_tight() {
            self.sweep(now);
        }
        let mut quota = if idle { usize::MAX } else { BATCH };
        while (quota > 0 || self.retention.exceeds(0))
            && let Some(slot) = self.retention.dead.pop_front()
        {
            self.remove(slot);
            quota = quota.saturating_sub(1);
        }
        while !self.summarise_some(0).is_empty() {}
    }

    /// Drops the finished ones among `irrelevant` and returns them, for a caller that decides itself what to keep. The
    /// summary is dropped once a running or future transaction can overlap neither it nor a transaction that overlaps
    /// it.
    pub fn release(&mut self, irrelevant: &HashSet<TxnId>, now: Tick) -> Vec<TxnId> {
        let recent = take(&mut self.retention.recent).into_iter();
        let (dead, kept): (VecDeque<_>, _) = recent.partition(|slot| irrelevant.contains(&self[*slot].id));
        self.retention.recent = kept;
        let released = dead.into_iter().map(|slot| self.remove(slot).id).collect();
        if let Some(summary) = self.retention.summary {
            let near = |slot| self.is_recent(slot, now) && self[slot].may_overlap(&self[summary]);
            if !(0..self.records.len() as Slot).any(near) {
                self.retention.summary = None;
                self.remove(summary);
            }
        }
        released
    }

    /// Whether the budget is exceeded while a sweep would be cheap. Sweeping first may then avoid a merge into the
    /// summary.
    fn is_tight(&self) -> bool {
        self.retention.exceeds(0) && self.retention.old.len() + self.backward.len() < BATCH
    }

    /// If the finished transactions do not fit the budget beside `extra_bytes`, merges some of the oldest into the
    /// summary and returns them.
    ///
    /// Only a transaction that began before they finished has an edge to the summary, so young ones meet it only at
    /// the end of a path into the past.
    pub fn summarise_some(&mut self, extra_bytes: usize) -> Vec<TxnId> {
        let Some(first) = self.retention.exceeds(extra_bytes).then(|| self.oldest()).flatten() else {
            return Vec::new();
        };
        let mut merged = vec![self[first].id];
        let slot = *self.retention.summary.get_or_insert(first);
        let mut summary = self.unfile(slot);
        match slot == first {
            true => summary.anonymise(),
            false => summary.absorb(self.remove(first)),
        }
        // Indexing the summary again is the costly part, so merge a batch now to make room for many more commits.
        for _ in 1..(self.retention.load().retained / 16).min(BATCH) {
            let Some(next) = self.oldest() else { break };
            merged.push(self[next].id);
            summary.absorb(self.remove(next));
        }
        summary.footprint.shrink_to((self.retention.budget_bytes / 32).min(MAX_SUMMARY_BYTES));
        summary.footprint.reads.shrink_to_fit();
        summary.footprint.writes.shrink_to_fit();
        self.records[slot as usize] = summary;
        self.file(slot);
        merged
    }

    fn oldest(&mut self) -> Option<Slot> {
        let retention = &mut self.retention;
        let slot = retention.old.pop_front().or_else(|| retention.recent.pop_front())?;
        retention.survivors = retention.survivors.saturating_sub(1);
        retention.summarised += 1;
        Some(slot)
    }

    /// Moves the transactions that no path can reach from `old` to `dead`. Drops the summary too if it is before the
    /// horizon and no path can reach it.
    fn sweep(&mut self, now: Tick) {
        let (old, summary) = (take(&mut self.retention.old), self.retention.summary);
        let walk = self.reachable(now);
        let alive = |slot: &Slot| walk.as_ref().is_none_or(|walk| walk.has_reached(*slot));
        let (kept, dead): (VecDeque<_>, VecDeque<_>) = old.into_iter().partition(alive);
        let dead_summary = summary.filter(|slot| !alive(slot) && !self.is_recent(*slot, now));
        drop(walk);
        (self.retention.survivors, self.retention.old) = (kept.len(), kept);
        self.retention.dead.extend(dead);
        if let Some(slot) = dead_summary {
            self.retention.summary = None;
            self.remove(slot);
        }
    }

    fn is_recent(&self, slot: Slot, now: Tick) -> bool {
        self[slot].commit.closed >= self.horizon(now)
    }

    /// A walk over what future transactions can reach before the horizon, or `None` if that is too much work.
    ///
    /// A future transaction has edges only to transactions that commit after the horizon, and an ordered edge from one
    /// of those leads to another that commits after it. So a path can cross the horizon only by a concurrent edge, from
    /// a transaction that began before the horizon. The walk starts from those transactions.
    fn reachable(&self, now: Tick) -> Option<Walk<'_>> {
        let (horizon, mut walk) = (self.horizon(now), Walk::new(self, MAX_SWEEP_COMPARISONS));
        // No transaction that was certified after the ceiling has a path to an older one, so the walk skips them all.
        walk.ceiling = self.ceiling_above(horizon);
        for &(_, slot) in self.backward.range(..=(walk.ceiling, Slot::MAX)) {
            if self.is_recent(slot, now) && self[slot].snapshot.opened <= horizon {
                walk.start(PathStep { slot, floor: horizon, turned: true, origin: None, link: None });
            }
        }
        walk.run(None).ok().map(|_| walk)
    }
}
