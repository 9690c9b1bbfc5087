//! What the simulated clients do.

use rand::RngExt;
use rand::rngs::SmallRng;

use super::schema::{KEYS, Row};

/// A row's value is the list of tokens that have been appended to it. No two appends have the same token.
pub type Token = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read(Row),
    Append(Row, Token),
    /// Reads a row FOR UPDATE.
    Lock(Row),
    /// Reads a row by a condition that only a second look can narrow.
    Search(Row),
    /// Reads a row through the function.
    Lookup(usize),
    /// DDL that switches the function to the other table.
    Redefine,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Plain,
    /// One statement without BEGIN.
    Autocommit,
    RolledBack,
    ReadOnly {
        deferrable: bool,
    },
    /// It is prepared, and then committed or rolled back.
    TwoPhase {
        commits: bool,
    },
    /// A procedure that commits after each of its operations.
    Routine,
}

/// One transaction of one client.
#[derive(Clone, Debug)]
pub struct Script {
    pub kind: Kind,
    pub operations: Vec<Operation>,
    /// Otherwise it asks for SERIALIZABLE.
    pub asks_read_committed: bool,
}

/// What the client is told in the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Told {
    Committed,
    NotCommitted,
    /// Its connection broke, or a routine failed halfway.
    Nothing,
}

impl Script {
    pub fn random(random: &mut SmallRng, last_token: &mut Token) -> Self {
        let kind = match random.random_range(0..20) {
            0 | 1 => {
                let kind =
                    if random.random_ratio(1, 5) { Kind::TwoPhase { commits: random.random() } } else { Kind::Plain };
                return Self { kind, operations: vec![Operation::Redefine], asks_read_committed: false };
            }
            2..6 => Kind::Autocommit,
            6 => Kind::RolledBack,
            7 | 8 => Kind::ReadOnly { deferrable: random.random() },
            9 => Kind::TwoPhase { commits: random.random_ratio(3, 4) },
            10 => Kind::Routine,
            _ => Kind::Plain,
        };
        let length = if kind == Kind::Autocommit { 1 } else { random.random_range(2..=3) };
        let operation = |at| {
            let row = Row { table: random.random_range(0..2), key: random.random_range(0..KEYS) };
            // Reading first and writing last is what makes write skew.
            let writes = random.random_ratio(if at + 1 == length { 3 } else { 1 }, 5);
            match kind {
                Kind::ReadOnly { .. } => Operation::Read(row),
                _ if writes => {
                    *last_token += 1;
                    Operation::Append(row, *last_token)
                }
                _ if kind != Kind::Routine && random.random_ratio(1, 4) => Operation::Lookup(row.key),
                _ if kind != Kind::Routine && random.random_ratio(1, 5) => Operation::Lock(row),
                _ if random.random_ratio(1, 3) => Operation::Search(row),
                _ => Operation::Read(row),
            }
        };
        Self { kind, operations: (0..length).map(operation).collect(), asks_read_committed: random.random() }
    }

    pub fn tokens(&self) -> impl Iterator<Item = Token> {
        self.operations.iter().filter_map(|operation| match operation {
            Operation::Append(_, token) => Some(*token),
            _ => None,
        })
    }
}
