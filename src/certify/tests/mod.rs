mod bounds;
mod interleavings;
mod protocols;
mod scenarios;
mod statement_snapshots;
mod world;

use smallvec::smallvec;

use super::*;
use crate::footprint::{
    ColumnId, ColumnSet, Extent, Origin, Read, RowSet, TableId, Value, ValueSet, Visibility, Write,
};

const ENFORCING: [Mode; 4] = [Mode::Ssi, Mode::Precise, Mode::Validate, Mode::Declarative];
const AMPLE: usize = 1 << 30;
const TABLE: TableId = TableId(1);
const KEY: ColumnId = ColumnId(1);

fn certifier(mode: Mode, budget_bytes: usize) -> Box<dyn Certifier> {
    build(&Settings { mode, budget_bytes, protocol: None }).unwrap().unwrap()
}

fn row(key: i64) -> RowSet {
    RowSet::with(KEY, ValueSet::point(Value::Int(key)))
}

fn read(key: i64) -> Read {
    Read::new(TABLE, ColumnSet::ALL, row(key), Origin::new("SELECT"))
}

fn check(key: i64, sight: Visibility) -> Read {
    Read { sight, ..read(key) }
}

fn write(key: i64) -> Write {
    Write::update(TABLE, ColumnSet::ALL, row(key), row(key), Origin::new("UPDATE"))
}

fn claim(key: i64) -> Write {
    Write { claims: vec![smallvec![Value::Int(key)]], ..write(key) }
}

fn truncate(table: TableId) -> Write {
    Write { disruptive: true, ..Write::whole(Extent::Table(table), Origin::new("TRUNCATE")) }
}

fn footprint(reads: impl IntoIterator<Item = Read>, writes: impl IntoIterator<Item = Write>) -> Footprint {
    Footprint { reads: reads.into_iter().collect(), writes: writes.into_iter().collect() }
}

/// Reads one row and writes another.
fn copy(from: i64, to: i64) -> Footprint {
    footprint([read(from)], [write(to)])
}

fn increment(key: i64) -> Footprint {
    footprint([read(key)], [claim(key)])
}

#[track_caller]
fn refusal(verdict: Verdict) -> Box<Conflict> {
    let Verdict::Refuse(conflict) = verdict else { panic!("{verdict:?} is no refusal") };
    conflict
}

/// A running transaction whose snapshot is taken.
#[derive(Clone, Copy)]
struct Txn {
    id: TxnId,
    snapshot: Window,
    read_committed: bool,
}

/// Calls a certifier as the relay would, and keeps the clock.
struct Caller {
    certifier: Box<dyn Certifier>,
    clock: u64,
}

impl Caller {
    fn new(mode: Mode, budget_bytes: usize) -> Self {
        Self { certifier: certifier(mode, budget_bytes), clock: 0 }
    }

    fn tick(&mut self) -> Tick {
        self.clock += 1;
        Tick(self.clock)
    }

    fn begin(&mut self) -> Txn {
        let now = self.tick();
        self.certifier.begin(TxnId(now.0), now);
        Txn { id: TxnId(now.0), snapshot: Window { opened: now, closed: now }, read_committed: false }
    }

    /// The transaction with its window stretched to the present.
    fn stretch(&mut self, txn: Txn) -> Txn {
        Txn { snapshot: Window { closed: self.tick(), ..txn.snapshot }, ..txn }
    }

    fn certify(&mut self, txn: Txn, footprint: Footprint) -> Verdict {
        let now = self.tick();
        self.certifier.certify(request(txn, footprint), now)
    }

    fn finish(&mut self, txn: Txn, outcome: Outcome) {
        let now = self.tick();
        self.certifier.finish(txn.id, outcome, now);
    }

    fn commit(&mut self, txn: Txn, footprint: Footprint) -> Verdict {
        let verdict = self.certify(txn, footprint);
        self.finish(txn, if matches!(verdict, Verdict::Refuse(_)) { Outcome::Aborted } else { Outcome::Committed });
        verdict
    }

    /// Runs a whole transaction, which must commit.
    #[track_caller]
    fn run(&mut self, footprint: Footprint) {
        let txn = self.begin();
        assert_eq!(self.commit(txn, footprint), Verdict::Commit);
    }

    fn load(&self) -> Load {
        self.certifier.load()
    }
}

fn request(Txn { id, snapshot, read_committed }: Txn, footprint: Footprint) -> Request {
    Request { id, snapshot, read_committed, footprint, application: "test".into() }
}
