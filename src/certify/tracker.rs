//! What the modes that decide in Rust have in common: the calling order, disruptions, and the upkeep of the history.

use super::history::{History, Neighbours, Record, Slot};
use super::{Certifier, Conflict, Load, Outcome, Reason, Request, Tick, TxnId, Verdict, Workload};
use crate::footprint::{Read, Write};

/// The part in which modes differ.
pub trait Rule: Send {
    /// Whether conflicts are refused, or only reported.
    const ENFORCES: bool = true;
    /// Whether it follows edges beyond a transaction's neighbours, so that what they lead to must be kept.
    const FOLLOWS_PATHS: bool = true;

    fn began(&mut self, _id: TxnId) {}

    /// Sees every transaction that asks to commit, and says whether it may do so unexamined and be forgotten.
    fn exempts(&mut self, history: &History, record: &Record) -> bool {
        history.is_unreachable_reader(record)
    }

    /// Why the transaction in `slot` must not commit.
    fn objection(&self, history: &History, slot: Slot, neighbours: &Neighbours) -> Option<Box<Conflict>>;

    /// Whether a commit must wait for the unfinished transactions that precede it.
    fn orders_commits(&self) -> bool {
        false
    }

    fn finished(&mut self, _id: TxnId) {}

    fn workload(&self) -> Option<Workload> {
        None
    }
}

pub struct Tracker<R> {
    rule: R,
    history: History,
}

impl<R> Tracker<R> {
    pub fn new(rule: R, budget_bytes: usize) -> Self {
        Self { rule, history: History::new(budget_bytes) }
    }
}

impl<R: Rule> Certifier for Tracker<R> {
    fn begin(&mut self, id: TxnId, now: Tick) {
        self.rule.began(id);
        self.history.begin(id, now);
    }

    fn certify(&mut self, request: Request, now: Tick) -> Verdict {
        let Self { rule, history } = self;
        let mut record = history.receive(request, now);
        let disruption = history.disruption(&record);
        if R::ENFORCES
            && let Some(conflict) = disruption
        {
            return Verdict::Refuse(conflict);
        }
        let objection = match record.read_committed.then(|| history.find_moment(&mut record)) {
            Some(Err(conflict)) if R::ENFORCES => return Verdict::Refuse(conflict),
            // To have no one snapshot is not yet an anomaly, so the search for a cycle decides.
            Some(Err(conflict)) if conflict.reason == Reason::Cycle => disruption.or(Some(conflict)),
            _ => disruption,
        };
        if rule.exempts(history, &record) {
            return objection.map_or(Verdict::Commit, Verdict::Observe);
        }
        // A barrier's commit waits for its predecessors, and any later transaction that touches its tables without
        // having seen it is refused. So a barrier closes no cycle, and the rule is not asked.
        let barrier = record.is_barrier();
        let (slot, neighbours) = history.admit(record);
        let conflict = objection.or_else(|| if barrier { None } else { rule.objection(history, slot, &neighbours) });
        if R::ENFORCES
            && let Some(conflict) = conflict
        {
            history.expel(slot);
            return Verdict::Refuse(conflict);
        }
        if R::FOLLOWS_PATHS {
            history.confirm(slot, &neighbours);
        }
        match conflict {
            Some(conflict) => Verdict::Observe(conflict),
            None if R::ENFORCES && (barrier || rule.orders_commits()) => {
                Verdict::after(history.unfinished_among(slot, &neighbours))
            }
            None => Verdict::Commit,
        }
    }

    fn finish(&mut self, id: TxnId, outcome: Outcome, now: Tick) {
        self.rule.finished(id);
        self.history.finish(id, outcome, now);
        self.history.tidy(now);
    }

    fn writes_since(&self, read: &Read, since: Tick) -> Vec<(TxnId, Write)> {
        self.history.writes_since(read, since)
    }

    fn set_budget(&mut self, bytes: usize) {
        self.history.set_budget(bytes);
        while !self.history.summarise_some(0).is_empty() {}
    }

    fn load(&self) -> Load {
        self.history.load()
    }

    fn workload(&self) -> Option<Workload> {
        self.rule.workload()
    }
}

impl Verdict {
    pub(super) fn after(predecessors: Vec<TxnId>) -> Self {
        if predecessors.is_empty() { Self::Commit } else { Self::CommitAfter(predecessors) }
    }
}
