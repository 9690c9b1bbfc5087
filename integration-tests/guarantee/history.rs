//! A workload for real concurrency whose dependency graph can be read off its results, and the check of that graph.
//!
//! Every write adds a token that nobody else uses to a place. A read returns all the tokens of a place, so it follows
//! the writers whose tokens it saw and precedes the others. A *trail* keeps its tokens in one row, in the order of its
//! updates; a *pile* has a row for each, so a missed token there is a phantom.
//!
//! ```ignore
//! let run = Run::new(seed());
//! let faults = async {
//!     run.wait_for_commits(100).await;
//!     forwarder.cut();
//!     run.wait_for_commits(100).await;
//!     run.stop();
//! };
//! tokio::join!(run.drive(8, async |client| Connection::open(&proxy, client).await), faults);
//! run.check(&mut direct).await.unwrap();
//! ```

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::session::{Failure, Session, Statement};
use crate::support::eventually;

/// Two statements, to be run before [`fill`].
pub const TABLES: &str = "CREATE TABLE trail (id integer NOT NULL PRIMARY KEY, tokens varchar(8000));
    CREATE TABLE pile (id integer NOT NULL, token integer NOT NULL, PRIMARY KEY (id, token))";

/// Ids in use at one time. They move on, wrapping at `IDS`, so that places stay small.
const HOT_IDS: i32 = 3;
const IDS: i32 = 128;
const TRANSACTIONS_PER_ID: i32 = 40;

pub async fn fill(direct: &mut impl Session) {
    direct.script("INSERT INTO trail VALUES (0, '')").await;
    for doubling in 0..IDS.ilog2() {
        direct.script(&format!("INSERT INTO trail SELECT id + {}, '' FROM trail", 1 << doubling)).await;
    }
}

type Token = i32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Trail(i32),
    Pile(i32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Committed,
    Aborted,
    /// The connection broke while the commit was on its way.
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Transaction {
    /// Also the token of all its writes.
    pub id: Token,
    pub reads: Vec<(Place, Vec<Token>)>,
    pub writes: Vec<Place>,
    pub fate: Fate,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Fault {
    Cycle(String),
    /// A write that was acknowledged is missing, one that was refused is there, or only some of a transaction's are.
    Durability(String),
    /// A read returned a state that its place was never in.
    Read(String),
}

#[derive(Debug, Default)]
pub struct Summary {
    pub committed_updaters: usize,
    pub aborted_updaters: usize,
    pub aborted_readers: usize,
    pub unknown: usize,
}

pub struct Run {
    seed: u64,
    started: Cell<i32>,
    commits: Cell<u64>,
    stopped: Cell<bool>,
    history: RefCell<Vec<Transaction>>,
}

impl Run {
    pub fn new(seed: u64) -> Self {
        Self { seed, started: 0.into(), commits: 0.into(), stopped: false.into(), history: RefCell::default() }
    }

    /// Runs `clients` until [`Run::stop`]. Each gets its session from `connect`, again whenever it is lost.
    pub async fn drive<S: Session>(&self, clients: usize, connect: impl AsyncFn(usize) -> Result<S, Failure>) {
        join_all((0..clients).map(async |client| {
            let random = &mut StdRng::seed_from_u64(self.seed << 16 | client as u64);
            while !self.stopped.get() {
                match connect(client).await {
                    Ok(mut session) => while !self.stopped.get() && self.transact(&mut session, random).await {},
                    Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
                }
            }
        }))
        .await;
    }

    /// Waits until `more` further transactions have committed.
    pub async fn wait_for_commits(&self, more: u64) {
        let goal = self.commits.get() + more;
        while self.commits.get() < goal {
            let before = self.commits.get();
            eventually("any commit", async || self.commits.get() > before).await;
        }
    }

    pub fn stop(&self) {
        self.stopped.set(true);
    }

    /// Gives whether the session is still connected.
    async fn transact(&self, session: &mut impl Session, random: &mut StdRng) -> bool {
        let id = self.started.replace(self.started.get() + 1);
        let (reads, writes) =
            [(1, 1), (1, 1), (1, 1), (2, 1), (1, 2), (0, 1), (3, 0), (1, 0)][random.random_range(0..8)];
        let mut places: Vec<Place> = Vec::new();
        while places.len() < reads + writes {
            let key = (id / TRANSACTIONS_PER_ID + random.random_range(0..HOT_IDS)) % IDS;
            let place = if random.random() { Place::Trail(key) } else { Place::Pile(key) };
            places.extend((!places.contains(&place)).then_some(place));
        }
        let mut transaction =
            Transaction { id, reads: Vec::new(), writes: places.split_off(reads), fate: Fate::Aborted };
        // Locks taken in one order cannot deadlock.
        transaction.writes.sort();
        let result = attempt(session, &places, &mut transaction, random).await;
        transaction.fate = match &result {
            Ok(()) => Fate::Committed,
            Err(Failure::Disconnected) => transaction.fate,
            Err(Failure::Serialization | Failure::Lock) => Fate::Aborted,
            Err(failure) => panic!("{transaction:?} met {failure:?}"),
        };
        self.commits.set(self.commits.get() + u64::from(result.is_ok()));
        self.history.borrow_mut().push(transaction);
        result.is_ok() || session.rollback().await.is_ok()
    }

    /// Judges the finished run against the tables, which `direct` reads.
    pub async fn check(&self, direct: &mut impl Session) -> Result<Summary, Fault> {
        let mut stored: BTreeMap<Place, Vec<Token>> = BTreeMap::new();
        let tables = direct.script("SELECT id, tokens FROM trail; SELECT id, token FROM pile").await;
        for (table, place) in tables.iter().zip([Place::Trail, Place::Pile]) {
            for row in &table.rows {
                stored.entry(place(row[0].parse().unwrap())).or_default().extend(tokens(&row[1]));
            }
        }
        check(&self.history.borrow(), &stored)
    }
}

fn tokens(text: &str) -> impl Iterator<Item = Token> {
    text.split_whitespace().map(|token| token.parse().unwrap())
}

async fn attempt(
    session: &mut impl Session,
    reads: &[Place],
    own: &mut Transaction,
    random: &mut StdRng,
) -> Result<(), Failure> {
    let autocommit = reads.len() + own.writes.len() == 1;
    if autocommit {
        own.fate = Fate::Unknown;
    } else {
        session.begin(own.writes.is_empty() && random.random()).await?;
    }
    let writes_first = random.random_ratio(1, 4);
    if writes_first {
        write(session, own).await?;
    }
    for &place in reads {
        let statement = match place {
            Place::Trail(id) => Statement::new("SELECT tokens FROM trail WHERE id = $1", &[id]),
            Place::Pile(id) => Statement::new("SELECT token FROM pile WHERE id >= $1 AND id < $2", &[id, id + 1]),
        };
        own.reads
            .push((place, session.execute(&statement).await?.rows.iter().flat_map(|row| tokens(&row[0])).collect()));
    }
    if !writes_first {
        write(session, own).await?;
    }
    own.fate = Fate::Unknown;
    if autocommit { Ok(()) } else { session.commit().await }
}

async fn write(session: &mut impl Session, own: &Transaction) -> Result<(), Failure> {
    for &place in &own.writes {
        let (sql, id) = match place {
            Place::Trail(id) => {
                ("UPDATE trail SET tokens = tokens || ' ' || CAST($1 AS varchar(11)) WHERE id = $2", id)
            }
            Place::Pile(id) => ("INSERT INTO pile (token, id) VALUES ($1, $2)", id),
        };
        assert_eq!(session.execute(&Statement::new(sql, &[own.id, id])).await?.affected, 1);
    }
    Ok(())
}

/// Judges a history against the tokens that ended up `stored`.
pub fn check(history: &[Transaction], stored: &BTreeMap<Place, Vec<Token>>) -> Result<Summary, Fault> {
    let tokens_of = |place: &Place| stored.get(place).map_or(&[][..], Vec::as_slice);
    let mut summary = Summary::default();
    let mut committed: HashMap<Token, &Transaction> = HashMap::new();
    for transaction in history {
        let copies = |place| tokens_of(place).iter().filter(|token| **token == transaction.id).count();
        let all = |count| transaction.writes.iter().all(|place| copies(place) == count);
        let updater = !transaction.writes.is_empty();
        summary.unknown += usize::from(transaction.fate == Fate::Unknown);
        match transaction.fate {
            Fate::Aborted if !updater => summary.aborted_readers += 1,
            Fate::Aborted | Fate::Unknown if all(0) => summary.aborted_updaters += usize::from(updater),
            Fate::Committed | Fate::Unknown if all(1) => {
                summary.committed_updaters += usize::from(updater);
                committed.insert(transaction.id, transaction);
            }
            _ => return Err(Fault::Durability(format!("the tables disagree with {transaction:?}"))),
        }
    }

    let mut successors: BTreeMap<Token, Vec<Token>> = BTreeMap::new();
    let mut order = |earlier, later| successors.entry(earlier).or_default().push(later);
    for (place, tokens) in stored {
        if let Place::Trail(_) = place {
            tokens.windows(2).for_each(|pair| order(pair[0], pair[1]));
        }
    }
    for reader in committed.values() {
        for (place, seen) in &reader.reads {
            let last = tokens_of(place);
            let possible = match place {
                Place::Trail(_) => last.starts_with(seen),
                Place::Pile(_) => seen.iter().all(|token| last.contains(token)),
            };
            if !possible {
                return Err(Fault::Read(format!("{place:?} ended as {last:?}, against {reader:?}")));
            }
            for &writer in last {
                if seen.contains(&writer) { order(writer, reader.id) } else { order(reader.id, writer) }
            }
        }
    }
    match find_cycle(&successors) {
        Some(cycle) => Err(Fault::Cycle(cycle.iter().map(|id| format!("{:?}; ", committed.get(id))).collect())),
        None => Ok(summary),
    }
}

/// Depth-first search, with the path kept on the heap.
fn find_cycle(successors: &BTreeMap<Token, Vec<Token>>) -> Option<Vec<Token>> {
    let mut on_path: HashMap<Token, bool> = HashMap::new();
    let mut path: Vec<Token> = Vec::new();
    let roots: Vec<Token> = successors.keys().copied().collect();
    let mut untried = vec![roots.iter()];
    while let Some(candidates) = untried.last_mut() {
        match candidates.next().map(|&next| (next, on_path.get(&next))) {
            Some((next, Some(true))) => return Some(path.into_iter().skip_while(|id| *id != next).collect()),
            Some((_, Some(false))) => {}
            Some((next, None)) => {
                on_path.insert(next, true);
                path.push(next);
                untried.push(successors.get(&next).map_or([].iter(), |later| later.iter()));
            }
            None => {
                untried.pop();
                on_path.extend(path.pop().map(|done| (done, false)));
            }
        }
    }
    None
}
