//! Runs a history on a model of snapshot isolation, with a certifier in front of it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Action, Graph, History, Operation, Txn, stepwise};
use crate::certify::declarative::{DSSI, Scheduler};
use crate::certify::{self, Certifier, Conflict, Mode, Outcome, Request, Settings, Tick, TxnId, Verdict, Window};
use crate::footprint::{ColumnId, ColumnSet, Footprint, Origin, Read, RowSet, TableId, Value, ValueSet, Write};

/// What a history is run through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// The backend without the proxy.
    SnapshotIsolation,
    Mode(Mode),
}

impl Subject {
    pub fn all() -> Vec<Self> {
        let modes = <Mode as clap::ValueEnum>::value_variants().iter().copied().map(Self::Mode);
        [Self::SnapshotIsolation].into_iter().chain(modes).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    /// The history does not end it.
    Running,
    Committed,
    /// Committed, and `observe` reported this.
    Reported(Box<Conflict>),
    RolledBack,
    /// A concurrent transaction wrote the same object and committed first.
    LostTo(Txn, String),
    Refused(Box<Conflict>),
    /// The protocol revoked its request, and blamed this path.
    Revoked(Vec<Txn>),
}

impl Fate {
    pub fn is_committed(&self) -> bool {
        matches!(self, Self::Committed | Self::Reported(_))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Run {
    /// Each read, with the writer of the version that it got, or `None` for the initial one.
    pub reads: Vec<(Txn, String, Option<Txn>)>,
    /// Each object's committed writers, in order.
    pub writers: BTreeMap<String, Vec<Txn>>,
    pub fates: BTreeMap<Txn, Fate>,
    /// For `declarative`, if they were asked for.
    pub iterations: Vec<stepwise::Relations>,
}

impl Run {
    pub fn committed(&self) -> BTreeSet<Txn> {
        self.fates.iter().filter(|(_, fate)| fate.is_committed()).map(|(txn, _)| *txn).collect()
    }

    pub fn graph(&self) -> Graph<String> {
        let committed = self.committed();
        Graph::new(&self.writers, self.reads.iter().filter(|(reader, ..)| committed.contains(reader)).cloned())
    }
}

pub struct Explorer {
    scheduler: Scheduler,
    keeps_relations: bool,
}

impl Explorer {
    /// `protocol` stands in for DSSI in `declarative`.
    pub fn new(protocol: Option<&str>, keeps_relations: bool) -> anyhow::Result<Self> {
        Ok(Self { scheduler: Scheduler::new(protocol.unwrap_or(DSSI))?, keeps_relations })
    }

    pub fn run(&mut self, subject: Subject, history: &History) -> anyhow::Result<Run> {
        let certifier = match subject {
            Subject::Mode(Mode::Declarative) => {
                return stepwise::run(&mut self.scheduler, history, self.keeps_relations);
            }
            Subject::Mode(mode) => certify::build(&Settings { mode, budget_bytes: usize::MAX, protocol: None })?,
            Subject::SnapshotIsolation => None,
        };
        let daemons = subject == Subject::Mode(Mode::Daemon);
        let mut backend = Backend { certifier, daemons, ..Backend::default() };
        history.0.iter().for_each(|operation| backend.apply(operation));
        Ok(backend.run)
    }
}

#[derive(Default)]
struct Backend {
    certifier: Option<Box<dyn Certifier>>,
    /// Whether identity writes take effect.
    daemons: bool,
    clock: u64,
    open: BTreeMap<Txn, Transaction>,
    committed: Vec<(Txn, Transaction)>,
    run: Run,
}

#[derive(Default)]
struct Transaction {
    began: Tick,
    /// How many had committed by then.
    snapshot: usize,
    written: BTreeSet<String>,
    /// What first-committer-wins compares: `written`, and the identity writes.
    locked: BTreeSet<String>,
    footprint: Footprint,
}

impl Backend {
    fn apply(&mut self, operation: &Operation) {
        let txn = operation.txn;
        let mut transaction = self.open.remove(&txn).unwrap_or_else(|| self.begin(txn));
        let origin = Origin::new(&operation.to_string());
        let row = |object: &str| RowSet::with(ColumnId(0), ValueSet::point(Value::bytes(object)));
        match &operation.action {
            Action::Read(object) if transaction.written.contains(object) => {
                self.run.reads.push((txn, object.clone(), Some(txn)));
            }
            Action::Read(object) => {
                let version =
                    self.committed[..transaction.snapshot].iter().rfind(|(_, each)| each.written.contains(object));
                self.run.reads.push((txn, object.clone(), version.map(|(writer, _)| *writer)));
                transaction.footprint.reads.push(Read::new(TableId(0), ColumnSet::ALL, row(object), origin));
            }
            Action::Write(object) => {
                transaction.written.insert(object.clone());
                transaction.locked.insert(object.clone());
                let write = Write::update(TableId(0), ColumnSet::ALL, row(object), row(object), origin);
                transaction.footprint.writes.push(write);
            }
            Action::IdentityWrite(object) => transaction.locked.extend(self.daemons.then(|| object.clone())),
            Action::Commit => {
                let fate = self.decide(txn, &transaction);
                return self.end(txn, transaction, fate);
            }
            Action::Abort => return self.end(txn, transaction, Fate::RolledBack),
        }
        self.open.insert(txn, transaction);
    }

    fn begin(&mut self, txn: Txn) -> Transaction {
        let began = self.tick();
        self.run.fates.insert(txn, Fate::Running);
        if let Some(certifier) = &mut self.certifier {
            certifier.begin(TxnId(txn.into()), began);
        }
        Transaction { began, snapshot: self.committed.len(), ..Transaction::default() }
    }

    fn decide(&mut self, txn: Txn, transaction: &Transaction) -> Fate {
        for (rival, theirs) in &self.committed[transaction.snapshot..] {
            if let Some(object) = theirs.locked.intersection(&transaction.locked).next() {
                return Fate::LostTo(*rival, object.clone());
            }
        }
        let request = Request {
            id: TxnId(txn.into()),
            snapshot: Window { opened: transaction.began, closed: transaction.began },
            read_committed: false,
            footprint: transaction.footprint.clone(),
            application: Arc::default(),
        };
        let now = self.tick();
        // Commits are instants here, so there is never one to wait for.
        match self.certifier.as_mut().map(|certifier| certifier.certify(request, now)) {
            None | Some(Verdict::Commit | Verdict::CommitAfter(_)) => Fate::Committed,
            Some(Verdict::Observe(conflict)) => Fate::Reported(conflict),
            Some(Verdict::Refuse(conflict)) => Fate::Refused(conflict),
        }
    }

    fn end(&mut self, txn: Txn, transaction: Transaction, fate: Fate) {
        let (now, outcome) = (self.tick(), if fate.is_committed() { Outcome::Committed } else { Outcome::Aborted });
        if let Some(certifier) = &mut self.certifier {
            certifier.finish(TxnId(txn.into()), outcome, now);
        }
        if fate.is_committed() {
            transaction.written.iter().for_each(|object| self.run.writers.entry(object.clone()).or_default().push(txn));
            self.committed.push((txn, transaction));
        }
        self.run.fates.insert(txn, fate);
    }

    fn tick(&mut self) -> Tick {
        self.clock += 1;
        Tick(self.clock)
    }
}
