//! A database at snapshot isolation and READ COMMITTED, as plain data. It keeps what each transaction really read and wrote.

use std::collections::{BTreeMap, BTreeSet};

use super::schema::{self, Row};
use super::script::{Operation, Token};

/// An index into [`Model::transactions`].
pub type Xid = usize;

#[derive(Default)]
pub struct Model {
    pub transactions: Vec<Transaction>,
    /// The committed writers of each row, in order.
    pub versions: BTreeMap<Row, Vec<Xid>>,
    /// When each row was last written. Identity writes count here, but make no version.
    written_at: BTreeMap<Row, u64>,
    locks: BTreeMap<Row, Xid>,
    commits: u64,
    pub redefinitions: u32,
    pub prepared: BTreeMap<String, Xid>,
}

#[derive(Default)]
pub struct Transaction {
    /// The number of commits that it sees.
    snapshot: Option<u64>,
    pub is_read_committed: bool,
    pub committed_at: Option<u64>,
    /// Each row that it read, and how many versions of it there were in its snapshot.
    pub reads: Vec<(Row, usize)>,
    pub appends: Vec<(Row, Token)>,
    pub identity_writes: BTreeSet<Row>,
    pub redefines: bool,
    waits_for: Option<Row>,
}

impl Transaction {
    pub fn has_written(&self) -> bool {
        !self.appends.is_empty() || !self.identity_writes.is_empty()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// A transaction that is still open has written the row.
    Locked,
    Deadlock,
    /// A concurrent transaction has written the row and committed.
    Conflict,
}

impl Model {
    pub fn begin(&mut self) -> Xid {
        self.transactions.push(Transaction::default());
        self.transactions.len() - 1
    }

    pub fn take_snapshot(&mut self, xid: Xid) -> u64 {
        *self.transactions[xid].snapshot.get_or_insert(self.commits)
    }

    /// Gives the value that the operation reads, if any.
    pub fn run(&mut self, xid: Xid, operation: Operation) -> Result<Vec<Token>, Obstacle> {
        if self.transactions[xid].is_read_committed {
            self.transactions[xid].snapshot = None;
        }
        match operation {
            Operation::Read(row) | Operation::Search(row) => return Ok(self.read(xid, row)),
            // A function's definition is the latest, whatever the snapshot, and calling it takes no lock.
            Operation::Lookup(key) => {
                return Ok(self.read(xid, Row { table: schema::looked_up(self.redefinitions), key }));
            }
            Operation::Lock(row) => return self.lock(xid, row).map(|()| self.read(xid, row)),
            Operation::Append(row, token) => {
                self.lock(xid, row)?;
                self.transactions[xid].appends.push((row, token));
            }
            Operation::Redefine => self.transactions[xid].redefines = true,
        }
        Ok(Vec::new())
    }

    pub fn write_identity(&mut self, xid: Xid, row: Row) -> Result<(), Obstacle> {
        self.lock(xid, row)?;
        self.transactions[xid].identity_writes.insert(row);
        Ok(())
    }

    fn read(&mut self, xid: Xid, row: Row) -> Vec<Token> {
        let snapshot = Some(self.take_snapshot(xid));
        let versions = self.versions.get(&row).into_iter().flatten().copied();
        let seen: Vec<_> = versions.filter(|writer| self.transactions[*writer].committed_at <= snapshot).collect();
        self.transactions[xid].reads.push((row, seen.len()));
        let appends = seen.iter().chain([&xid]).flat_map(|writer| &self.transactions[*writer].appends);
        appends.filter(|(written, _)| *written == row).map(|(_, token)| *token).collect()
    }

    fn lock(&mut self, xid: Xid, row: Row) -> Result<(), Obstacle> {
        let snapshot = self.take_snapshot(xid);
        self.transactions[xid].waits_for = None;
        if self.written_at.get(&row).is_some_and(|written| *written > snapshot) {
            return Err(Obstacle::Conflict);
        }
        let holder = *self.locks.entry(row).or_insert(xid);
        if holder == xid {
            return Ok(());
        }
        let awaited = |holder: &Xid| self.locks.get(&self.transactions[*holder].waits_for?).copied();
        if std::iter::successors(Some(holder), awaited).take(self.locks.len() + 1).any(|each| each == xid) {
            return Err(Obstacle::Deadlock);
        }
        self.transactions[xid].waits_for = Some(row);
        Err(Obstacle::Locked)
    }

    pub fn commit(&mut self, xid: Xid) {
        self.commits += 1;
        let transaction = &mut self.transactions[xid];
        transaction.committed_at = Some(self.commits);
        self.redefinitions += u32::from(transaction.redefines);
        let appended: BTreeSet<_> = transaction.appends.iter().map(|(row, _)| *row).collect();
        appended.iter().for_each(|row| self.versions.entry(*row).or_default().push(xid));
        self.written_at.extend(appended.union(&transaction.identity_writes).map(|row| (*row, self.commits)));
        self.roll_back(xid);
    }

    /// Lets go of the transaction's locks. What it wrote counts only if it has committed.
    pub fn roll_back(&mut self, xid: Xid) {
        self.transactions[xid].waits_for = None;
        self.locks.retain(|_, holder| *holder != xid);
    }
}
