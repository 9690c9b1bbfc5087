//! Lets the SQL queries of a protocol decide (Tilgner, Glavic, Böhlen and Kanne).
//!
//! The backend has run a transaction's reads and writes by the time it is certified, so those go straight into H and
//! only the commit is a pending request. The history's index compares the predicates, and hands the result to the
//! queries as the relation Conflicts.

mod confine;
mod scheduler;

use foldhash::HashSet;

pub use scheduler::{DSSI, Execution, Iteration, Op, Revocation, Scheduler};

use super::history::{History, Neighbours, Slot};
use super::ssi::dangerous_structures;
use super::{Certifier, Conflict, Load, Outcome, Reason, Request, Tick, TxnId, Verdict, Window};

/// Commits between two runs of Irrelevant, or a quarter of those retained if that is more.
const MIN_PRUNE_INTERVAL: usize = 16;

pub(super) struct Declarative {
    scheduler: Scheduler,
    history: History,
    commits_since_pruning: usize,
    /// An error that arose where there was no commit to refuse. It refuses the next one.
    deferred_error: Option<anyhow::Error>,
}

/// A request that awaits the protocol's decision.
struct Applicant {
    /// Its place in the batch.
    position: usize,
    id: TxnId,
    slot: Slot,
    neighbours: Neighbours,
}

impl Declarative {
    pub fn new(protocol: &str, budget_bytes: usize) -> anyhow::Result<Self> {
        let (scheduler, history) = (Scheduler::new(protocol)?, History::new(budget_bytes));
        Ok(Self { scheduler, history, commits_since_pruning: 0, deferred_error: None })
    }

    /// Enters a request into the relations, unless it can be answered without the protocol.
    fn apply(&mut self, position: usize, request: Request, now: Tick) -> Result<Applicant, Verdict> {
        let record = self.history.receive(request, now);
        if let Some(conflict) = self.history.disruption(&record) {
            return Err(Verdict::Refuse(conflict));
        }
        if record.footprint.is_empty() {
            return Err(Verdict::Commit);
        }
        let id = record.id;
        let (slot, neighbours) = self.history.admit(record);
        let applicant = Applicant { position, id, slot, neighbours };
        let barrier = self.history[slot].is_barrier();
        if !barrier && let Some(conflict) = self.beyond_the_relations(&applicant) {
            return Err(self.refuse(&applicant, conflict));
        }
        if let Err(error) = self.enter(&applicant) {
            return Err(self.fail(&applicant, &error));
        }
        self.history.confirm(slot, &applicant.neighbours);
        match barrier {
            true => Err(Verdict::after(self.history.unfinished_among(slot, &applicant.neighbours))),
            false => Ok(applicant),
        }
    }

    /// The protocol's queries cannot see the transactions that were merged into the summary. So if the applicant or one
    /// of its neighbours may overlap the summary in time, a dangerous structure could go unseen, and the applicant must
    /// pass the test of `ssi` as well.
    fn beyond_the_relations(&self, Applicant { slot, neighbours, .. }: &Applicant) -> Option<Box<Conflict>> {
        let history = &self.history;
        let summary = &history[history.summary()?];
        neighbours.keys().chain([slot]).find(|near| history[**near].may_overlap(summary))?;
        let structure = dangerous_structures(history, *slot, neighbours).next()?;
        Some(history.explain(Reason::DangerousStructure, &history[*slot], &structure))
    }

    fn enter(&mut self, Applicant { id, slot, neighbours, .. }: &Applicant) -> anyhow::Result<()> {
        let (record, scheduler) = (&self.history[*slot], &mut self.scheduler);
        let (reads, writes) = (!record.footprint.reads.is_empty(), !record.footprint.writes.is_empty());
        let mut seq = 1;
        for op in [reads.then_some(Op::Read), writes.then_some(Op::Write)].into_iter().flatten() {
            scheduler.record(*id, seq, op, record.snapshot)?;
            seq += 1;
        }
        let links = neighbours.values().flat_map(|each| [each.outgoing.concurrent, each.incoming.concurrent]);
        for link in links.flatten() {
            let (from, to) = (&self.history[link.from.0], &self.history[link.to.0]);
            if !from.is_summary() && !to.is_summary() {
                scheduler.conflict(from.id, to.id, link.is_vulnerable())?;
            }
        }
        match record.is_barrier() {
            true => scheduler.record(*id, seq, Op::Commit, record.commit),
            false => scheduler.submit(*id, seq, Op::Commit, None),
        }
    }

    /// Iterates until every applicant has its verdict. One that is scheduled keeps the [`Verdict::Commit`] it has.
    fn decide(&mut self, mut waiting: Vec<Applicant>, verdicts: &mut [Verdict], now: Tick) {
        while !waiting.is_empty() {
            let iteration = match self.deferred_error.take() {
                Some(error) => Err(error),
                None => self.scheduler.iterate(Some(Window { opened: now, closed: Tick::NEVER })),
            };
            let Iteration { revoked, executed } = match iteration {
                Ok(idle) if idle.revoked.is_empty() && idle.executed.is_empty() => {
                    let error = anyhow::anyhow!("neither Schedule nor Revoked selects the commit");
                    return self.fail_all(&waiting, verdicts, &error);
                }
                Ok(iteration) => iteration,
                Err(error) => return self.fail_all(&waiting, verdicts, &error),
            };
            // Explain every revocation before removing any revoked transaction from the history, since one of them may
            // be part of another's conflict.
            let cause_of = |applicant: &Applicant| revoked.iter().find(|each| each.txn == applicant.id);
            let conflicts: Vec<_> = waiting.iter().map(|each| Some(self.blame(each, &cause_of(each)?.cause))).collect();
            let mut conflicts = conflicts.into_iter();
            waiting.retain(|applicant| match conflicts.next().flatten() {
                Some(conflict) => {
                    verdicts[applicant.position] = self.refuse(applicant, conflict);
                    false
                }
                None => executed.iter().all(|each| each.txn != applicant.id),
            });
        }
    }

    /// Turns the path that the protocol names into edges, by following it outwards from the victim.
    fn blame(&self, applicant: &Applicant, cause: &[TxnId]) -> Box<Conflict> {
        let (history, victim) = (&self.history, &self.history[applicant.slot]);
        let middle = cause.iter().position(|id| *id == applicant.id).unwrap_or(cause.len());
        let (mut links, mut slot) = (Vec::new(), applicant.slot);
        for id in cause[..middle].iter().rev() {
            let Some(link) = history.concurrent_link(slot, *id, |candidate| candidate.incoming()) else { break };
            links.insert(0, link);
            slot = link.from.0;
        }
        slot = applicant.slot;
        for id in cause.iter().skip(middle + 1) {
            let Some(link) = history.concurrent_link(slot, *id, |candidate| candidate.outgoing()) else { break };
            links.push(link);
            slot = link.to.0;
        }
        let mut conflict = history.explain(Reason::Protocol(None), victim, &links);
        // A retry should wait for every unfinished neighbour. The protocol may refuse it because of any of them, not
        // only the ones that it named this time.
        conflict.unsettled.extend(history.unfinished_among(applicant.slot, &applicant.neighbours));
        conflict.unsettled.sort_unstable();
        conflict.unsettled.dedup();
        conflict
    }

    fn fail_all(&mut self, waiting: &[Applicant], verdicts: &mut [Verdict], error: &anyhow::Error) {
        waiting.iter().for_each(|applicant| verdicts[applicant.position] = self.fail(applicant, error));
    }

    fn fail(&mut self, applicant: &Applicant, error: &anyhow::Error) -> Verdict {
        let reason = Reason::Protocol(Some(format!("{error:#}")));
        self.refuse(applicant, self.history.explain(reason, &self.history[applicant.slot], &[]))
    }

    fn refuse(&mut self, applicant: &Applicant, conflict: Box<Conflict>) -> Verdict {
        self.history.expel(applicant.slot);
        self.deferred_error = self.scheduler.forget(applicant.id).err().or(self.deferred_error.take());
        Verdict::Refuse(conflict)
    }

    fn prune(&mut self, now: Tick) -> anyhow::Result<()> {
        let Load { active, retained, .. } = self.history.load();
        let due = self.commits_since_pruning >= MIN_PRUNE_INTERVAL.max(retained / 4);
        if due || active == 0 && (retained > 0 || self.history.summary().is_some()) {
            self.commits_since_pruning = 0;
            let irrelevant: HashSet<_> = self.scheduler.irrelevant(self.history.horizon(now))?.into_iter().collect();
            self.history.release(&irrelevant, now).into_iter().try_for_each(|id| self.scheduler.forget(id))?;
        }
        Ok(())
    }

    /// Merges old transactions into the summary until the memory budget is met. This bounds memory whatever the
    /// protocol's Irrelevant query selects, and even if that query fails.
    fn keep_to_budget(&mut self) -> anyhow::Result<()> {
        loop {
            let merged = self.history.summarise_some(self.scheduler.bytes());
            if merged.is_empty() {
                return Ok(());
            }
            merged.into_iter().try_for_each(|id| self.scheduler.forget(id))?;
        }
    }
}

impl Certifier for Declarative {
    fn begin(&mut self, id: TxnId, now: Tick) {
        self.history.begin(id, now);
    }

    fn certify(&mut self, request: Request, now: Tick) -> Verdict {
        self.certify_batch(vec![request], now).swap_remove(0)
    }

    fn certify_batch(&mut self, requests: Vec<Request>, now: Tick) -> Vec<Verdict> {
        let (mut verdicts, mut waiting) = (vec![Verdict::Commit; requests.len()], Vec::new());
        for (position, request) in requests.into_iter().enumerate() {
            match self.apply(position, request, now) {
                Ok(applicant) => waiting.push(applicant),
                Err(verdict) => verdicts[position] = verdict,
            }
        }
        self.decide(waiting, &mut verdicts, now);
        verdicts
    }

    fn finish(&mut self, id: TxnId, outcome: Outcome, now: Tick) {
        let entered = match (self.history.finish(id, outcome, now), outcome) {
            (false, _) => Ok(()),
            (true, Outcome::Aborted) => self.scheduler.forget(id),
            (true, Outcome::Committed) => {
                self.commits_since_pruning += 1;
                self.scheduler.mark_committed(id, now)
            }
        };
        let upkeep = entered.and(self.prune(now)).and(self.keep_to_budget());
        self.deferred_error = upkeep.err().or(self.deferred_error.take());
    }

    /// It takes effect when the next transaction finishes.
    fn set_budget(&mut self, bytes: usize) {
        self.history.set_budget(bytes);
    }

    fn load(&self) -> Load {
        let load = self.history.load();
        Load { bytes: load.bytes + self.scheduler.bytes(), ..load }
    }
}
