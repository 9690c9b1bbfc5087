//! Runs a history through the declarative scheduler request by request, as in the paper. There is no model of a
//! backend: the protocol's queries choose the versions and enforce first-committer-wins.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::ensure;

use super::{Action, Fate, History, Operation, Run, Txn};
use crate::certify::declarative::{Execution, Op, Revocation, Scheduler};
use crate::certify::{Tick, TxnId};

pub const REQUEST_COLUMNS: [&str; 4] = ["ta", "seq", "op", "ob"];
pub const HISTORY_COLUMNS: [&str; 7] = ["id", "ta", "seq", "op", "ob", "ota", "oseq"];

/// R as an iteration found it, and E and H as it left them.
#[derive(Clone, Debug, Default)]
pub struct Relations {
    pub pending: Vec<Vec<String>>,
    pub executable: Vec<Vec<String>>,
    pub history: Vec<Vec<String>>,
}

/// Leaves the scheduler empty, ready for the next history.
pub fn run(scheduler: &mut Scheduler, history: &History, keeps_relations: bool) -> anyhow::Result<Run> {
    let mut driver = Driver { scheduler, keeps_relations, submitted: BTreeMap::new(), run: Run::default() };
    let result = history.batches().try_for_each(|batch| driver.schedule(batch));
    driver.run.fates.keys().try_for_each(|txn| driver.scheduler.forget(TxnId((*txn).into())))?;
    result.map(|()| driver.run)
}

struct Driver<'a> {
    scheduler: &'a mut Scheduler,
    keeps_relations: bool,
    submitted: BTreeMap<Txn, Vec<Action>>,
    run: Run,
}

impl Driver<'_> {
    fn schedule(&mut self, batch: &[Operation]) -> anyhow::Result<()> {
        for Operation { txn, action, .. } in batch {
            let (op, object) = match action {
                _ if *self.run.fates.entry(*txn).or_insert(Fate::Running) != Fate::Running => continue,
                Action::IdentityWrite(_) => continue,
                Action::Read(object) => (Op::Read, Some(object.as_str())),
                Action::Write(object) => (Op::Write, Some(object.as_str())),
                Action::Commit => (Op::Commit, None),
                Action::Abort => (Op::Abort, None),
            };
            let program = self.submitted.entry(*txn).or_default();
            program.push(action.clone());
            self.scheduler.submit(TxnId((*txn).into()), program.len() as u32, op, object)?;
        }
        while self.scheduler.pending() > 0 {
            ensure!(self.iterate()?, "the protocol neither schedules nor revokes {}", History(batch.to_vec()));
        }
        Ok(())
    }

    /// Says whether anything happened.
    fn iterate(&mut self) -> anyhow::Result<bool> {
        let pending = self.relation("R", &REQUEST_COLUMNS)?;
        let iteration = self.scheduler.iterate(None)?;
        for Revocation { txn, cause } in &iteration.revoked {
            self.run.fates.insert(txn.0 as Txn, Fate::Revoked(cause.iter().map(|each| each.0 as Txn).collect()));
        }
        iteration.executed.iter().for_each(|execution| self.executed(execution));
        // With the horizon at the start of time, H keeps every committed version for later reads.
        for txn in self.scheduler.irrelevant(Tick::default())? {
            if self.run.fates.get(&(txn.0 as Txn)).is_some_and(|fate| *fate != Fate::Running) {
                self.scheduler.forget(txn)?;
            }
        }
        if self.keeps_relations {
            let (executable, history) = (self.relation("E", &HISTORY_COLUMNS)?, self.relation("H", &HISTORY_COLUMNS)?);
            self.run.iterations.push(Relations { pending, executable, history });
        }
        Ok(!iteration.revoked.is_empty() || !iteration.executed.is_empty())
    }

    fn executed(&mut self, execution: &Execution) {
        let txn = execution.txn.0 as Txn;
        let Some(program) = self.submitted.get(&txn) else { return };
        match program.last() {
            Some(Action::Read(object)) => {
                self.run.reads.push((txn, object.clone(), execution.version.map(|writer| writer.0 as Txn)));
            }
            Some(Action::Commit) => {
                let written = program.iter().filter_map(|action| match action {
                    Action::Write(object) => Some(object),
                    _ => None,
                });
                for object in written.collect::<BTreeSet<_>>() {
                    self.run.writers.entry(object.clone()).or_default().push(txn);
                }
                self.run.fates.insert(txn, Fate::Committed);
            }
            Some(Action::Abort) => drop(self.run.fates.insert(txn, Fate::RolledBack)),
            _ => {}
        }
    }

    fn relation(&self, name: &str, columns: &[&str]) -> anyhow::Result<Vec<Vec<String>>> {
        match self.keeps_relations {
            true => self.scheduler.show(&format!("SELECT {} FROM {name} ORDER BY 1, 2", columns.join(", "))),
            false => Ok(Vec::new()),
        }
    }
}
