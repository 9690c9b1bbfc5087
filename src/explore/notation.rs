//! Reads and prints histories such as `r1(x) r2(y) w1(y) w2(x) c1 c2`.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use anyhow::{Context, bail, ensure};

use super::Txn;

const MAX_OPERATIONS: usize = 200;
const MAX_NAME_BYTES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Read(String),
    Write(String),
    /// A daemon's write, which changes nothing but conflicts like any other.
    IdentityWrite(String),
    Commit,
    Abort,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Operation {
    pub txn: Txn,
    pub action: Action,
    /// Whether the declarative scheduler receives it in the same iteration as the one before.
    pub joins_batch: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History(pub Vec<Operation>);

impl History {
    /// Each transaction's operations, in their order.
    pub fn programs(&self) -> BTreeMap<Txn, Vec<&Operation>> {
        let mut programs = BTreeMap::<_, Vec<_>>::new();
        self.0.iter().for_each(|operation| programs.entry(operation.txn).or_default().push(operation));
        programs
    }

    pub fn batches(&self) -> impl Iterator<Item = &[Operation]> {
        self.0.chunk_by(|_, next| next.joins_batch)
    }

    fn push(&mut self, operation: Operation) -> anyhow::Result<()> {
        ensure!(self.0.len() < MAX_OPERATIONS, "a history may have at most {MAX_OPERATIONS} operations");
        let txn = operation.txn;
        let ended =
            |earlier: &&Operation| earlier.txn == txn && matches!(earlier.action, Action::Commit | Action::Abort);
        if let Some(end) = self.0.iter().find(ended) {
            bail!("{operation} comes after {end}, which ended the transaction");
        }
        let batch = self.batches().last().filter(|_| operation.joins_batch).unwrap_or_default();
        ensure!(batch.iter().all(|other| other.txn != txn), "a batch may hold only one request of T{txn}");
        self.0.push(operation);
        Ok(())
    }
}

impl FromStr for History {
    type Err = anyhow::Error;

    fn from_str(mut text: &str) -> anyhow::Result<Self> {
        // Inside brackets, where the batch began.
        let (mut history, mut batch) = (Self::default(), None);
        loop {
            text = text.trim_start_matches(|c: char| c.is_whitespace() || c == ',' || c == ';');
            match (text.chars().next(), batch) {
                (None, None) => break,
                (None, Some(_)) => bail!("a batch lacks its closing ]"),
                (Some('['), None) => (text, batch) = (&text[1..], Some(history.0.len())),
                (Some(']'), Some(_)) => (text, batch) = (&text[1..], None),
                _ => {
                    let word: String = text.chars().take_while(|c| !c.is_whitespace()).take(40).collect();
                    let (txn, actions) = operation(&mut text).with_context(|| {
                        format!("cannot read {word:?}; operations look like r1(x), w1(x), c1 and a1")
                    })?;
                    for action in actions {
                        let joins_batch = batch.is_some_and(|start| history.0.len() > start);
                        history.push(Operation { txn, action, joins_batch })?;
                    }
                }
            }
        }
        ensure!(!history.0.is_empty(), "the history is empty; try \"r1(x) r2(y) w1(y) w2(x) c1 c2\"");
        Ok(history)
    }
}

/// Takes one operation off the text. It may name several objects, with values that play no part: `r1(x=50, y=50)`.
fn operation(text: &mut &str) -> Option<(Txn, Vec<Action>)> {
    let (letter, rest) = text.split_at_checked(1)?;
    let rest = rest.strip_prefix('_').unwrap_or(rest);
    let (number, rest) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len()));
    let txn = number.parse().ok()?;
    *text = rest;
    let (action, closing): (fn(String) -> Action, _) = match (letter.to_ascii_lowercase().as_str(), rest.chars().next())
    {
        ("c", _) => return Some((txn, vec![Action::Commit])),
        ("a", _) => return Some((txn, vec![Action::Abort])),
        ("r", Some('(')) => (Action::Read, ')'),
        ("r", Some('[')) => (Action::Read, ']'),
        ("w", Some('(')) => (Action::Write, ')'),
        ("w", Some('[')) => (Action::Write, ']'),
        ("w", Some('{')) => (Action::IdentityWrite, '}'),
        _ => return None,
    };
    let objects;
    (objects, *text) = rest[1..].split_once(closing)?;
    let name = |object: &str| {
        let name = object.split('=').next()?.trim();
        let fits = (1..=MAX_NAME_BYTES).contains(&name.len()) && name.chars().all(|c| c.is_alphanumeric() || c == '_');
        fits.then(|| action(name.to_owned()))
    };
    Some((txn, objects.split(',').map(name).collect::<Option<_>>()?))
}

impl fmt::Display for Operation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let txn = self.txn;
        match &self.action {
            Action::Read(object) => write!(out, "r{txn}({object})"),
            Action::Write(object) => write!(out, "w{txn}({object})"),
            Action::IdentityWrite(object) => write!(out, "w{txn}{{{object}}}"),
            Action::Commit => write!(out, "c{txn}"),
            Action::Abort => write!(out, "a{txn}"),
        }
    }
}

impl fmt::Display for History {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let batch = |batch: &[Operation]| {
            let words = batch.iter().map(Operation::to_string).collect::<Vec<_>>().join(" ");
            if batch.len() > 1 { format!("[{words}]") } else { words }
        };
        out.write_str(&self.batches().map(batch).collect::<Vec<_>>().join(" "))
    }
}
