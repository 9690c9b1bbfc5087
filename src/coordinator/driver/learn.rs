//! What a failure says of the reads that led to it.

use super::Driver;
use crate::certify::{Conflict, Dependency, Tick, TxnId};
use crate::coordinator::lessons::StaleRead;
use crate::footprint::{ColumnSet, Extent, Footprint, Origin, Read, Visibility, Write};
use crate::transaction::Version;

/// Where the violation of a constraint stands to the serial order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Violation {
    /// A serial run would meet it too.
    Genuine,
    /// It is owed to a commit that the statement's snapshot may lack.
    Concurrent,
    /// It is owed to a commit that the transaction has read past. No serial run gives both results.
    Anomalous,
}

impl<E> Driver<E> {
    /// The transactions that have written what some reads cover, and that those may not have seen.
    pub(super) fn missed_writers<'r>(&self, reads: impl Iterator<Item = &'r Read>) -> Vec<TxnId> {
        self.missed_writers_if(reads, |_, _| true)
    }

    fn missed_writers_if<'r>(
        &self,
        reads: impl Iterator<Item = &'r Read>,
        counts: fn(&Read, &Write) -> bool,
    ) -> Vec<TxnId> {
        let Some(ticket) = &self.ticket else { return Vec::new() };
        let mut reads = reads.peekable();
        if reads.peek().is_none() {
            return Vec::new();
        }
        let opened = ticket.snapshot_so_far().opened;
        ticket
            .sequencer()
            .writers(reads.map(|read| (read, read.origin.timing().map_or(opened, |timing| Tick(timing.sent)))), counts)
    }

    /// The certifier has refused the transaction, which has written these tables.
    pub(super) fn learn_from_refusal(&mut self, conflict: &Conflict, written: &[Extent]) {
        let missed = conflict
            .edges
            .iter()
            .filter(|edge| edge.dependency == Dependency::ReadWrite && edge.from.id == conflict.victim);
        for edge in missed {
            self.learn(&edge.from.statement, edge.extent, written.contains(&edge.extent));
        }
    }

    /// The backend has failed a statement with these reads, because a concurrent transaction has written its row.
    /// `is_in_block` says that the client began the transaction.
    pub fn learn_from_write_conflict(&mut self, failed: &Footprint, version: &Version, is_in_block: bool) {
        if !self.core.expects_to_wait() {
            return;
        }
        let is_of_same_rows =
            |read: &&Read| failed.reads.iter().any(|own| own.extent == read.extent && own.rows.intersects(&read.rows));
        let earlier =
            self.core.ledger().reads().iter().filter(|read| read.sight == Visibility::Snapshot).filter(is_of_same_rows);
        let stale = self.first_stale(earlier, |_| true);
        stale.iter().for_each(|read| self.learn(&read.origin, read.extent, true));
        if is_in_block && self.core.may_switch(version) {
            self.core.switch_on_replay();
            if stale.is_none() {
                self.switch_came_late();
            }
        }
    }

    /// A statement with these reads has violated a constraint. `key` is the table and the columns of the constraint, if it
    /// is a unique one.
    pub fn judge_violation(&mut self, failed: &Footprint, key: Option<(Extent, ColumnSet)>) -> Violation {
        let checks_key = |read: &&Read| {
            key.is_some_and(|(table, columns)| {
                read.extent == table && read.sight == Visibility::Latest && read.columns.intersects(columns)
            })
        };
        let rivals = self.missed_writers(failed.reads.iter().filter(checks_key));
        if rivals.is_empty() {
            let is_stale = key.is_none()
                && !self
                    .missed_writers(failed.reads.iter().filter(|read| read.sight == Visibility::Snapshot))
                    .is_empty();
            return if is_stale { Violation::Concurrent } else { Violation::Genuine };
        }
        // Where the key is not known, the rival may have written another. Only a look at that key then counts.
        let is_of_key: fn(&Read, &Write) -> bool = |read, write| !read.rows.is_all() && read.certainly_overlaps(write);
        let is_certain = !self.missed_writers_if(failed.reads.iter().filter(checks_key), is_of_key).is_empty();
        let reads =
            self.core.ledger().reads().iter().chain(&failed.reads).filter(|read| read.sight == Visibility::Snapshot);
        let looks_at_key =
            |read: &&Read| key.is_some_and(|(table, columns)| read.extent == table && read.columns.intersects(columns));
        let stale =
            self.first_stale(reads.filter(|read| is_certain || looks_at_key(read)), |writer| rivals.contains(writer));
        let cause = stale.as_ref().or(failed.reads.iter().find(checks_key));
        cause.iter().for_each(|read| self.learn(&read.origin, read.extent, true));
        if stale.is_some() { Violation::Anomalous } else { Violation::Concurrent }
    }

    /// The first of some reads that has missed a write of a rival's.
    fn first_stale<'r>(
        &self,
        reads: impl Iterator<Item = &'r Read>,
        is_rival: impl Fn(&TxnId) -> bool,
    ) -> Option<Read> {
        const MAX_READS: usize = 256;
        reads.take(MAX_READS).find(|read| self.missed_writers([*read].into_iter()).iter().any(&is_rival)).cloned()
    }

    /// A wide read would keep many waiting, so it is queued only for failures that a replay does not hide.
    fn learn(&mut self, statement: &Origin, table: Extent, leads_to_write: bool) {
        if self.core.expects_to_wait() {
            let stale = StaleRead { statement: statement.clone(), table, leads_to_write };
            match statement.widening().is_some() && self.core.replays() < 2 {
                true => self.wide_stale_read = Some(stale),
                false => self.database.lessons.note_stale(&stale),
            }
        }
    }
}
