//! The session's prepared statements and portals, as the backend has them.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use foldhash::HashMap;
use smallvec::SmallVec;

use super::generated::Generating;
use super::outdated::FirstResult;
use super::rewrite::{Hidden, Rewrite};
use crate::certify::Tick;
use crate::postgres::wire::Frame;
use crate::postgres::wire::frontend::Bind;
use crate::sql::analysis::{Parameter, Plan, Source};
use crate::sql::postgres::control::{Command, Data, Statement};
use crate::sql::postgres::lexer::MAX_NAME_BYTES;
use crate::sql::token::Lexing;
use crate::transaction::Planned;

pub type Key = SmallVec<[u8; 24]>;

/// The backend tells names apart by their first bytes only.
fn significant(name: &[u8]) -> &[u8] {
    &name[..name.len().min(MAX_NAME_BYTES)]
}

/// A statement as the client prepared it.
pub struct Prepared {
    pub text: Bytes,
    pub lexing: Lexing,
    pub statement: Statement,
    /// Set for the commands that need one: data statements and EXECUTE.
    pub source: Option<Arc<Source>>,
    /// The PREPARE that made it, if SQL did. Such a statement is never rewritten.
    pub prepare: Option<Arc<Source>>,
    pub declared_types: Vec<u32>,
    /// From the backend, if the client asked it to describe the statement.
    pub types: OnceLock<Vec<u32>>,
    pub result: FirstResult,
}

impl Prepared {
    /// Stands for a name that we do not know. Dynamic SQL may have prepared it, and then it is a query or a write.
    pub fn unknown() -> Arc<Self> {
        let (text, lexing, source) = (Bytes::new(), Lexing::default(), Self::unknown_source());
        let statement =
            Statement { span: 0..text.len(), command: Command::Data(Data::Other), level_clauses: Vec::new() };
        let (prepare, types) = (Some(source.clone()), OnceLock::new());
        Arc::new(Self {
            text,
            lexing,
            statement,
            source: Some(source),
            prepare,
            declared_types: Vec::new(),
            types,
            result: FirstResult::default(),
        })
    }

    /// A statement that the analysis takes to touch everything.
    pub fn unknown_source() -> Arc<Source> {
        Arc::new(Source::new(b"EXECUTE unknown", Lexing::default()))
    }

    /// The values of a Bind. `None` if the backend casts them to the types that a PREPARE declared, which we know only once
    /// it has described them.
    pub fn parameters<'b>(&self, bind: &Bind<'b>) -> Option<SmallVec<[Parameter<'b>; 8]>> {
        let parameter = |(at, bytes)| Parameter {
            type_id: self.types().get(at).copied().unwrap_or(0),
            binary: bind.is_binary(at),
            bytes,
        };
        (self.prepare.is_none() || self.types.get().is_some())
            .then(|| bind.values().enumerate().map(parameter).collect())
    }

    pub fn types(&self) -> &[u32] {
        self.types.get().unwrap_or(&self.declared_types)
    }
}

/// A prepared statement, and the form in which the backend has it.
#[derive(Clone)]
pub struct Entry {
    pub prepared: Arc<Prepared>,
    pub rewrite: Option<Arc<Rewrite>>,
    pub hidden: Hidden,
    /// False after we closed it and could not prepare it again.
    pub installed: bool,
    /// The statement's source, marked with the changes of catalog and settings since it was prepared.
    pub source: Option<Arc<Source>>,
    /// Its plan when the backend parsed it, and inferred the types of its parameters.
    pub parsed_as: Option<Arc<Plan>>,
}

impl Entry {
    /// The text that the backend is given.
    pub fn text(&self) -> Cow<'_, [u8]> {
        self.rewrite.as_ref().map_or(Cow::Borrowed(&self.prepared.text), |rewrite| Cow::Owned(rewrite.text()))
    }

    pub fn plain(prepared: Arc<Prepared>) -> Self {
        Self {
            source: prepared.source.clone(),
            prepared,
            rewrite: None,
            hidden: Hidden::default(),
            installed: true,
            parsed_as: None,
        }
    }
}

pub struct Portal {
    pub entry: Entry,
    pub bind: Frame,
    /// Made at Bind, when the backend plans too.
    pub planned: Option<Planned>,
    /// The hidden columns are the ones that the plan asks for.
    pub has_images: bool,
    /// It holds a routine that commits by itself, and that has had its verdict.
    pub is_certified: bool,
    pub executed: AtomicBool,
    pub has_started: AtomicBool,
    /// The tick before its Bind, if it may have a snapshot of its own.
    pub sent: Option<Tick>,
    pub generating: Option<Generating>,
    /// The session's count of changes to its settings, at the Bind.
    pub settings_changes: u64,
}

impl Portal {
    pub fn is_named(&self) -> bool {
        self.bind.reader().string().is_ok_and(|name| !name.is_empty())
    }

    pub fn calls_routines(&self) -> bool {
        self.planned.as_ref().is_some_and(|planned| planned.plan.session_use.calls_routines)
    }
}

enum Change<T> {
    Set(Key, Option<T>),
    /// Removes every name but the empty one.
    Clear,
}

/// A map whose changes are visible at once, but count only when the backend confirms them.
pub struct Table<T> {
    /// Kept apart, since most statements go through the unnamed portal.
    unnamed: Option<T>,
    named: HashMap<Key, T>,
    pending: VecDeque<Change<T>>,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { unnamed: None, named: HashMap::default(), pending: VecDeque::new() }
    }
}

impl<T> Table<T> {
    pub fn get(&self, name: &[u8]) -> Option<&T> {
        let name = significant(name);
        for change in self.pending.iter().rev() {
            match change {
                Change::Set(key, value) if **key == *name => return value.as_ref(),
                Change::Clear if !name.is_empty() => return None,
                _ => {}
            }
        }
        self.confirmed(name)
    }

    fn confirmed(&self, name: &[u8]) -> Option<&T> {
        if name.is_empty() { self.unnamed.as_ref() } else { self.named.get(name) }
    }

    pub fn propose(&mut self, name: &[u8], value: Option<T>) {
        self.pending.push_back(Change::Set(Key::from_slice(significant(name)), value));
    }

    pub fn has_named(&self) -> bool {
        !self.named.is_empty()
    }

    pub fn propose_clear(&mut self) {
        self.pending.push_back(Change::Clear);
    }

    /// Makes the oldest pending change count. Returns the name that it set, and what that held before.
    fn confirm(&mut self) -> Option<(Key, Option<T>)> {
        match self.pending.pop_front()? {
            Change::Set(key, value) if key.is_empty() => {
                let changes = value.is_some() || self.unnamed.is_some();
                changes.then_some((key, std::mem::replace(&mut self.unnamed, value)))
            }
            Change::Set(key, Some(value)) => Some((key.clone(), self.named.insert(key, value))),
            Change::Set(key, None) => self.named.remove_entry(&key).map(|(key, old)| (key, Some(old))),
            Change::Clear => {
                self.named.clear();
                None
            }
        }
    }
}

/// What some statement names held at one moment.
pub type Checkpoint = HashMap<Key, Option<Entry>>;

#[derive(Default)]
pub struct Names {
    pub statements: Table<Entry>,
    pub portals: Table<Arc<Portal>>,
    /// What the statements that this transaction has changed were at its start. A rollback does not restore them.
    before: Checkpoint,
}

impl Names {
    pub fn confirm_statement(&mut self, journalling: bool) {
        if let Some((key, old)) = self.statements.confirm().filter(|_| journalling) {
            self.before.entry(key).or_insert(old);
        }
    }

    pub fn confirm_portal(&mut self) {
        self.portals.confirm();
    }

    /// After an error, the backend skips whatever was pending.
    pub fn cancel_pending(&mut self) {
        self.statements.pending.clear();
        self.portals.pending.clear();
    }

    /// A Query destroys the unnamed statement and, unless it is empty, the unnamed portal. Nothing may be pending.
    pub fn drop_unnamed(&mut self, journalling: bool, portal_too: bool) {
        if self.statements.unnamed.is_some() {
            self.statements.propose(b"", None);
            self.confirm_statement(journalling);
        }
        if portal_too {
            self.portals.unnamed = None;
        }
    }

    pub fn drop_portals(&mut self) {
        self.portals.unnamed = None;
        self.portals.named.clear();
    }

    pub fn forget(&mut self, name: &[u8]) {
        self.statements.named.remove(name);
    }

    /// Marks every statement as older than a change of the catalog or the settings. The backend may go on using what it
    /// made of them before.
    pub fn outlive(&mut self, mark: fn(&mut Source)) {
        let pending = self.statements.pending.iter_mut().filter_map(|change| match change {
            Change::Set(_, entry) => entry.as_mut(),
            Change::Clear => None,
        });
        let confirmed = self.statements.named.values_mut().chain(&mut self.statements.unnamed);
        let entries = confirmed.chain(pending).chain(self.before.values_mut().flatten());
        entries.filter_map(|entry| entry.source.as_mut()).for_each(|source| mark(Arc::make_mut(source)));
    }

    pub fn outlive_one(&mut self, name: &[u8], mark: fn(&mut Source)) {
        let pending = self.statements.pending.iter_mut().filter_map(|change| match change {
            Change::Set(key, entry) if **key == *significant(name) => entry.as_mut(),
            _ => None,
        });
        let entries = pending.chain(self.statements.named.get_mut(significant(name)));
        entries.filter_map(|entry| entry.source.as_mut()).for_each(|source| mark(Arc::make_mut(source)));
    }

    pub fn start_journal(&mut self) {
        self.before.clear();
    }

    /// The changed names, as they were when the transaction started.
    pub fn at_start(&self) -> Checkpoint {
        self.before.clone()
    }

    /// The changed names, as they are now.
    pub fn now(&self) -> Checkpoint {
        self.before.keys().map(|key| (key.clone(), self.statements.confirmed(key).cloned())).collect()
    }
}
