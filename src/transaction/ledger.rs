//! A transaction's footprint as it grows, through savepoints and within its share of memory.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::sync::Arc;

use super::looks::{Looks, TouchedTables};
use super::{Budget, Charge};
use crate::footprint::{Extent, Footprint, Manner, Origin, Read, Timing, Visibility, Write, reads_through_undone};
use crate::sql::Name;
use crate::sql::analysis::SecondLook;

#[derive(Debug)]
pub struct Ledger {
    footprint: Footprint,
    savepoints: Vec<Savepoint>,
    /// Where the transaction may have made a row of its own, or given one another key.
    new_keys: BTreeSet<Extent>,
    looks: Looks,
    bytes: usize,
    charge: Charge,
    widened: bool,
}

#[derive(Debug)]
struct Savepoint {
    name: Name,
    /// How many reads and writes came before it. `None` once those cannot be told from later ones.
    mark: Option<(usize, usize)>,
}

impl Ledger {
    /// Comparing two footprints can cost the product of their lengths, so long ones are merged even if they fit.
    const MAX_ACCESSES: usize = 4096;

    pub fn new(budget: &Arc<Budget>) -> Self {
        let (footprint, charge) = (Footprint::default(), Charge::new(budget));
        Self {
            footprint,
            savepoints: Vec::new(),
            new_keys: BTreeSet::new(),
            looks: Looks::default(),
            bytes: 0,
            charge,
            widened: false,
        }
    }

    pub fn record(&mut self, mut statement: Footprint) {
        // A claim says that the row was in the snapshot, which a row of our own making was not.
        for write in statement.writes.iter().filter(|write| write.claims.is_empty() && !write.after.is_none()) {
            self.new_keys.insert(write.extent);
        }
        for write in &mut statement.writes {
            if self.new_keys.contains(&write.extent) || self.new_keys.contains(&Extent::Everything) {
                write.claims = Vec::new();
            }
        }
        self.bytes += statement.bytes();
        // Whatever this stands for may not have happened when the backend was asked.
        self.looks.touched.take_if(|_| !statement.is_empty());
        match self.footprint.is_empty() {
            true => self.footprint = statement,
            false => self.footprint.append(&mut statement),
        }
        if !self.charge.set(self.bytes) || self.footprint.reads.len() + self.footprint.writes.len() > Self::MAX_ACCESSES
        {
            self.widen();
        }
    }

    /// Records a statement that may get a second look.
    pub(crate) fn record_with_look(&mut self, statement: Footprint, look: Option<SecondLook>) {
        if let Some(mut look) = look.filter(|_| self.looks.statements.len() < Looks::MAX_STATEMENTS) {
            // A look is not worth widening the footprint for.
            if self.charge.set(self.bytes + 2 * look.bytes() + statement.bytes()) {
                look.shift(self.footprint.reads.len(), self.footprint.writes.len());
                self.bytes += look.bytes();
                self.looks.statements.push(look);
            }
        }
        self.record(statement);
    }

    /// Confines what unknown code did to these tables. Call once nothing more will run.
    pub(crate) fn confine_unknown_code(&mut self, touched: TouchedTables) {
        self.looks.touched = Some(touched);
    }

    pub(crate) fn forget_looks(&mut self) {
        self.looks = Looks::default();
    }

    pub(crate) fn forget_second_looks(&mut self) {
        self.looks.statements.clear();
    }

    pub(crate) fn has_open_looks(&self) -> bool {
        self.looks.are_open()
    }

    /// Lends the statements for their second looks, with a copy of the footprint. Those that are not given back to
    /// [`Self::return_looks`] stay wide.
    pub(crate) fn lend_looks(&mut self) -> (Vec<SecondLook>, Footprint) {
        (take(&mut self.looks.statements), self.footprint.clone())
    }

    pub(crate) fn return_looks(&mut self, statements: Vec<SecondLook>) {
        self.looks.statements = statements;
    }

    pub(crate) fn open_looks(&self) -> impl Iterator<Item = &Origin> {
        self.looks.statements.iter().filter(|look| look.is_open()).map(SecondLook::origin)
    }

    /// The footprint, narrowed by all that has been learnt. With `keeps`, it stays here for another look.
    pub(crate) fn narrowed(&mut self, keeps: bool) -> Footprint {
        let footprint = if keeps { self.footprint.clone() } else { take(&mut self.footprint) };
        let narrowed = if self.looks.is_empty() { footprint } else { self.looks.narrow(footprint) };
        if !keeps {
            self.forget_looks();
        }
        narrowed
    }

    /// Records writes that a rollback to a savepoint that is already set must not forget.
    pub fn record_for_good(&mut self, statement: Footprint) {
        self.record(statement);
        self.savepoints.iter_mut().for_each(|savepoint| savepoint.mark = None);
    }

    fn widen(&mut self) {
        self.forget_looks();
        self.footprint.shrink_to(self.bytes / 2);
        self.bytes = self.footprint.bytes();
        self.charge.set(self.bytes);
        self.savepoints.iter_mut().for_each(|savepoint| savepoint.mark = None);
        self.widened = true;
    }

    pub fn savepoint(&mut self, name: Name) {
        self.savepoints.push(Savepoint { name, mark: Some((self.footprint.reads.len(), self.footprint.writes.len())) });
    }

    pub fn release(&mut self, name: &[u8]) {
        if let Some(at) = self.find(name) {
            self.savepoints.truncate(at);
        }
    }

    /// Forgets the writes since the savepoint. The reads stay: the client may act on what it saw.
    pub fn roll_back_to(&mut self, name: &[u8]) {
        let found = self.find(name);
        let (first_read, undone) = match found.and_then(|at| self.savepoints[at].mark) {
            Some((reads, writes)) => (reads, self.footprint.writes.split_off(writes.min(self.footprint.writes.len()))),
            // We cannot tell which writes were undone. Keeping them all is safe; claiming their rows is not.
            None => {
                self.footprint.writes.iter_mut().for_each(|write| write.claims.clear());
                (0, self.footprint.writes.clone())
            }
        };
        // A second look counts on the transaction's writes to stand, and to be in the ledger.
        if !undone.is_empty() {
            self.forget_looks();
        }
        // The undone writes no longer keep the answers of their constraint checks true.
        self.expire_checks_from(first_read);
        // The locks have been given back too.
        for read in self.footprint.reads.iter_mut().skip(first_read) {
            if let Some(timing) = read.origin.timing().filter(|timing| timing.manner != Manner::OneSnapshot) {
                read.origin.set_timing(Some(Timing { manner: Manner::Unknown, ..timing }));
            }
        }
        if let Some(at) = found {
            self.savepoints.truncate(at + 1);
        }
        let reads = reads_through_undone(&self.footprint.reads, &undone);
        self.record(Footprint { reads, writes: Vec::new() });
    }

    #[deprecated = "renamed to `expire_checks`"]
    pub fn unsettle_checks(&mut self) {
        self.expire_checks();
    }

    /// Stops counting on constraints to keep the answers of their checks true.
    ///
    /// Call when a deferred constraint has failed. The check may be that of any earlier statement.
    pub fn expire_checks(&mut self) {
        self.expire_checks_from(0);
    }

    /// For a backend whose unique indexes keep a key for the transaction only while its row has that key. Once one of
    /// `writes` has removed the row or changed the key, a concurrent transaction can take it, and must then come after
    /// this one. PostgreSQL keeps the key to the end, so there the other's own check finds the edge.
    pub(crate) fn expire_checks_undone_by(&mut self, writes: &[Write]) {
        for write in writes.iter().filter(|write| !write.before.is_none()) {
            let lapses = |read: &&mut Read| read.sight == Visibility::Absence && read.overlaps(write);
            self.footprint.reads.iter_mut().filter(lapses).for_each(|read| read.sight = Visibility::Latest);
        }
    }

    fn expire_checks_from(&mut self, first_read: usize) {
        for read in self.footprint.reads.iter_mut().skip(first_read).filter(|read| read.sight == Visibility::Absence) {
            read.sight = Visibility::Latest;
        }
    }

    /// Call if code that was not understood has tried to write. Its constraint checks saw past the snapshot.
    pub fn presume_checks(&mut self) {
        for read in self.footprint.reads.iter_mut().filter(|read| is_unanalyzed(read)) {
            read.sight = Visibility::Latest;
        }
    }

    /// Call if the reads of some tables may have seen past the snapshot.
    pub(crate) fn presume_latest(&mut self, is_doubtful: impl Fn(Extent) -> bool) {
        let mut known = BTreeMap::new();
        for read in self.footprint.reads.iter_mut().filter(|read| read.sight == Visibility::Snapshot) {
            if *known.entry(read.extent).or_insert_with(|| is_doubtful(read.extent)) {
                read.sight = Visibility::Latest;
            }
        }
    }

    /// Call if rows may have been written without the checks of their foreign keys. `refers` says which tables have any.
    pub(crate) fn presume_unchecked(&mut self, refers: impl Fn(Extent) -> bool) {
        let unchecked = |write: &&mut Write| !write.after.is_none() && refers(write.extent);
        self.footprint.writes.iter_mut().filter(unchecked).for_each(|write| write.disruptive = true);
    }

    /// Call before something runs whose writes are recorded only later. Any row may be its own making.
    pub fn presume_new_keys(&mut self) {
        self.new_keys.insert(Extent::Everything);
    }

    /// Forgets every write, when the backend has confirmed that there was none.
    pub fn forget_writes(&mut self) {
        self.forget_second_looks();
        self.footprint.writes.clear();
        self.savepoints.iter_mut().filter_map(|savepoint| savepoint.mark.as_mut()).for_each(|mark| mark.1 = 0);
    }

    fn find(&self, name: &[u8]) -> Option<usize> {
        self.savepoints.iter().rposition(|savepoint| *savepoint.name == *name)
    }

    pub fn savepoints(&self) -> impl Iterator<Item = &Name> {
        self.savepoints.iter().map(|savepoint| &savepoint.name)
    }

    /// Notes when the snapshot was taken that all reads so far have shared.
    pub(crate) fn time_shared_snapshot(&mut self, sent: u64, answered: u64) {
        for read in self.footprint.reads.iter_mut().filter(|read| read.sight == Visibility::Snapshot) {
            read.origin.set_timing(Some(Timing { sent, answered, manner: Manner::OneSnapshot }));
        }
    }

    /// The backend's transaction is about to be replaced by one with another `now()`.
    pub(crate) fn forget_looks_at_clock(&mut self) {
        self.looks.statements.retain(|look| !look.needs_same_transaction());
    }

    pub(crate) fn reads(&self) -> &[Read] {
        &self.footprint.reads
    }

    pub fn writes(&self) -> &[Write] {
        &self.footprint.writes
    }

    pub fn writes_everything(&self) -> bool {
        self.new_keys.contains(&Extent::Everything)
    }

    /// The statement that made the footprint cover every table, if one did.
    pub fn unbounded_by(&self) -> Option<&Origin> {
        let read = self.footprint.reads.iter().find(|read| is_unanalyzed(read)).map(|read| &read.origin);
        read.or_else(|| Some(&self.writes().iter().find(|write| write.extent == Extent::Everything)?.origin))
    }

    /// Whether the footprint had to be widened to fit.
    pub fn was_widened(&self) -> bool {
        self.widened
    }

    pub(super) fn any_origin(&self) -> Option<Origin> {
        let read = self.footprint.reads.first().map(|read| &read.origin);
        read.or(self.footprint.writes.first().map(|write| &write.origin)).cloned()
    }

    pub fn take(&mut self) -> Footprint {
        self.forget_looks();
        take(&mut self.footprint)
    }
}

/// Whether a read stands for code that was not understood.
fn is_unanalyzed(read: &Read) -> bool {
    read.extent == Extent::Everything && read.sight == Visibility::Snapshot
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::footprint::{ColumnId, ColumnSet, RowSet, TableId, Value, ValueSet};

    fn row(key: i64) -> RowSet {
        RowSet::with(ColumnId(1), ValueSet::point(Value::Int(key)))
    }

    fn read(key: i64) -> Read {
        Read::new(TableId(1), ColumnSet::ALL, row(key), Origin::new("read"))
    }

    fn update(key: i64) -> Footprint {
        let mut write = Write::update(TableId(1), ColumnSet::ALL, row(key), row(key), Origin::new("update"));
        write.claims.push([Value::Int(key)].into());
        Footprint { reads: vec![read(key)], writes: vec![write] }
    }

    fn insert(key: i64) -> Footprint {
        let check = Read { sight: Visibility::Absence, ..read(key) };
        Footprint { reads: vec![check], writes: vec![Write::insert(TableId(1), row(key), Origin::new("insert"))] }
    }

    fn ledger() -> Ledger {
        Ledger::new(&Budget::new(1 << 20))
    }

    #[test]
    fn a_rollback_drops_later_writes_and_keeps_reads() {
        let mut ledger = ledger();
        ledger.savepoint(Name::from(*b"a"));
        ledger.record(update(1));
        ledger.savepoint(Name::from(*b"a"));
        ledger.record(insert(2));
        ledger.roll_back_to(b"a");
        assert_eq!(ledger.writes(), update(1).writes);
        ledger.release(b"a");
        ledger.roll_back_to(b"a");
        assert_eq!(
            ledger.take(),
            Footprint { reads: vec![read(1), Read { sight: Visibility::Latest, ..read(2) }], writes: vec![] }
        );
    }

    #[test]
    fn a_row_that_may_be_our_own_is_not_claimed() {
        let mut ledger = ledger();
        [update(1), insert(2), update(2)].into_iter().for_each(|statement| ledger.record(statement));
        assert_eq!(ledger.writes().iter().map(|write| write.claims.len()).collect::<Vec<_>>(), [1, 0, 0]);
    }

    #[test]
    fn no_row_is_claimed_after_code_whose_writes_are_not_yet_known() {
        let mut ledger = ledger();
        ledger.presume_new_keys();
        ledger.record(update(1));
        assert!(ledger.writes()[0].claims.is_empty());
    }

    #[test]
    fn a_long_transaction_stays_in_its_share_and_forgets_nothing() {
        let budget = Budget::new(1 << 20);
        let mut ledger = Ledger::new(&budget);
        for key in 0..5000 {
            ledger.record(update(key * 2));
            assert!(budget.used_bytes() <= 1 << 17);
            if key == 2500 {
                ledger.savepoint(Name::from(*b"a"));
            }
        }
        ledger.roll_back_to(b"a");
        assert!(ledger.was_widened() && ledger.writes().iter().all(|write| write.claims.is_empty()));
        assert!((0..=2500).all(|key| ledger.writes().iter().any(|write| read(key * 2).overlaps(write))));
        drop(ledger);
        assert_eq!(budget.used_bytes(), 0);
    }
}
