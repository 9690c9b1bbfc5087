//! The statements, blobs and BLR programs that a client holds handles of.

use std::collections::HashMap;
use std::sync::Arc;

use super::statement::{Prepared, Run};
use crate::firebird::wire::Handle;
use crate::firebird::wire::format::Format;
use crate::firebird::wire::request::Declared;

#[derive(Default)]
pub struct Objects {
    newest: Handle,
    pub statements: HashMap<Handle, Statement>,
    pub programs: HashMap<Handle, Program>,
    /// Open blobs, each with its backend transaction.
    blobs: HashMap<Handle, Handle>,
    /// A statement of our own, for replays.
    pub scratch: Option<Handle>,
}

#[derive(Default)]
pub struct Statement {
    pub prepared: Option<Arc<Prepared>>,
    /// The formats last declared, which a client may then leave out.
    pub parameters: Option<Arc<Format>>,
    pub output: Option<Arc<Format>>,
    pub cursor: Option<Cursor>,
}

pub struct Cursor {
    /// The client's transaction, and the backend's on which the cursor is open.
    pub owner: Handle,
    pub backend: Handle,
    pub run: Run,
    /// Its place in the journal.
    pub step: usize,
    pub exhausted: bool,
}

pub struct Program {
    pub messages: HashMap<u16, Arc<Format>>,
    /// The client's transaction in which it was last started, and the backend's.
    pub started: Option<(Handle, Handle)>,
}

impl Objects {
    pub fn allocated(&mut self, statement: Handle) {
        self.newest = statement;
        self.statements.insert(statement, Statement::default());
    }

    pub fn compiled(&mut self, handle: Handle, messages: HashMap<u16, Arc<Format>>) {
        self.newest = handle;
        self.programs.insert(handle, Program { messages, started: None });
    }

    pub fn blob_opened(&mut self, blob: Handle, backend: Handle) {
        self.newest = blob;
        self.blobs.insert(blob, backend);
    }

    pub fn release(&mut self, handle: Handle) {
        self.programs.remove(&handle);
        self.blobs.remove(&handle);
    }

    pub fn cursor(&mut self, statement: Handle) -> Option<&mut Cursor> {
        self.statements.get_mut(&statement)?.cursor.as_mut()
    }

    /// The client's transaction that a statement's cursor belongs to, or 0.
    pub fn cursor_owner(&mut self, statement: Handle) -> Handle {
        self.cursor(statement).map_or(0, |cursor| cursor.owner)
    }

    /// Whether ending a backend transaction would close something that the client may still use.
    pub fn depend_on(&self, backend: Handle) -> bool {
        self.statements
            .values()
            .filter_map(|statement| statement.cursor.as_ref())
            .any(|cursor| cursor.backend == backend)
            || self.blobs.values().any(|own| *own == backend)
            || self.programs.values().any(|program| program.started.is_some_and(|(_, own)| own == backend))
    }

    /// A backend transaction has ended, and taken these with it.
    pub fn orphan(&mut self, backend: Handle) {
        for statement in self.statements.values_mut() {
            statement.cursor.take_if(|cursor| cursor.backend == backend);
        }
        for program in self.programs.values_mut() {
            program.started.take_if(|(_, own)| *own == backend);
        }
        self.blobs.retain(|_, own| *own != backend);
    }
}

impl Declared for Objects {
    fn newest(&self) -> Handle {
        self.newest
    }

    fn parameters(&self, statement: Handle) -> Option<Arc<Format>> {
        self.statements.get(&statement)?.parameters.clone()
    }

    fn message(&self, program: Handle, number: u16) -> Option<Arc<Format>> {
        self.programs.get(&program)?.messages.get(&number).cloned()
    }
}
