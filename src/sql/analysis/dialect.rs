//! What the shared analysis asks of a dialect. `postgres/` and `firebird/` each answer in their `language.rs`.
//!
//! A provided method describes a server that lacks the feature.

use std::borrow::Cow;
use std::fmt::Debug;
use std::sync::Arc;

use super::run::{Datum, Field};
use super::syntax::{Command, CopyFormat, Name, Parsed, Program};
use super::template::{AccessTemplate, Cell};
use super::{Environment, Returning, Source, Unanalyzable, question};
use crate::catalog::{Catalog, Comparison, Relation, Routine, Type};
use crate::footprint::{Origin, TableId, Value};
use crate::sql::token::{Lexing, Token};

/// Where servers differ in how they run the same statement.
pub struct Behaviour {
    /// A session keeps the routines and triggers that it has compiled, so it may run definitions that the catalog has
    /// since replaced.
    pub caches_definitions: bool,
    /// A cascade, and the triggers and checks that it sets off, run on the latest committed state.
    pub cascades_on_latest: bool,
    /// A foreign key check also tests whether the parent row still exists in the latest committed state. An exception
    /// handler that catches the failure learns of that state.
    pub rechecks_parent: bool,
    /// A transaction that removes a row frees its unique key for others at once, and not at its commit.
    pub frees_keys_early: bool,
    /// A rollback does not undo a write of a foreign table.
    pub writes_foreign_tables_at_once: bool,
    /// Every write evaluates the row's computed columns and checks, whichever columns it changes.
    pub evaluates_whole_rows: bool,
    /// The names in a common table expression are looked up where it is mentioned, and a table's name may be accepted
    /// beside its alias.
    pub resolves_names_loosely: bool,
    /// RETURNING fails a statement that writes a second row.
    pub returns_one_row: bool,
    /// Set if the server converts a string by the type of the column beside it alone, to the function that does the
    /// same. Otherwise a string is read according to its own type, by the rules of `run/text.rs`.
    pub read_by_column: Option<fn(&str, &Type) -> Option<Value>>,
    /// A transaction can be asked about its reads before it commits.
    pub takes_second_looks: bool,
    /// The proxy may run a protected transaction at READ COMMITTED.
    pub has_read_committed: bool,
    /// A procedure runs as its rows are fetched, so its statement may succeed and the procedure fail later.
    pub runs_procedures_lazily: bool,
    /// The type of a string literal that nothing else gives one.
    pub text: Comparison,
    /// The schema of the names that stored text leaves unqualified. Empty without schemas.
    pub system_schema: &'static str,
}

pub trait Language: Sync {
    fn behaviour(&self) -> &'static Behaviour;

    // Reading text.

    fn tokens<'t>(&self, text: &'t [u8], lexing: Lexing) -> Box<dyn Iterator<Item = Token<'t>> + 't>;

    fn statement(&self, source: &Source, catalog: &Catalog) -> Result<Command, Unanalyzable>;

    /// A view's query or an expression, as the catalog stores it.
    fn stored(&self, text: &str, catalog: &Catalog) -> Result<Parsed, Unanalyzable>;

    /// The body of a routine in the procedural language.
    fn procedural(&self, text: &str, lexing: Lexing, catalog: &Catalog) -> Result<Program, Unanalyzable>;

    /// The body of a routine in plain SQL.
    fn script(&self, _text: &str, _lexing: Lexing) -> Result<Program, Unanalyzable> {
        Err(Unanalyzable::new("its code cannot be read"))
    }

    /// The condition and the actions of a rewrite rule.
    fn rule(&self, _text: &str) -> Result<Vec<Command>, Unanalyzable> {
        Err(Unanalyzable::new("its rule cannot be read"))
    }

    /// A name as an operator writes it in the rule file.
    fn name(&self, text: &str, catalog: &Catalog) -> Result<Name, Unanalyzable>;

    // What can be told of a statement without analysing it.

    /// Whether the statement may commit while it runs. `is_declared` says which routines the rule file declares.
    fn may_commit(&self, source: &Source, catalog: &Catalog, is_declared: &dyn Fn(&Routine) -> bool) -> bool;

    /// Whether it may release all of the session's advisory locks.
    fn may_unlock_all(&self, _source: &Source, _catalog: &Catalog) -> bool {
        false
    }

    fn exports_snapshot(&self, _statement: &Origin) -> bool {
        false
    }

    // The server's own names.

    fn built_in(&self, function: &str) -> BuiltIn;

    fn is_system_column(&self, name: &str) -> bool;

    /// Whether a name is the server's own by its spelling, so that it is known without a catalog.
    fn is_system_name(&self, _name: &[String]) -> bool {
        false
    }

    /// A built-in type, for when there is no catalog to ask.
    fn built_in_type(&self, _name: &[String]) -> Option<Arc<Type>> {
        None
    }

    /// Whether what looks like a call of an unknown function is part of the grammar.
    fn is_grammar_call(&self, _name: &[String]) -> bool {
        false
    }

    /// Whether a call that may mean these routines certainly turns arrays into rows.
    fn is_unnest(&self, _candidates: &[&Routine]) -> bool {
        false
    }

    /// Whether a default that runs these routines gives a value that no row has had.
    fn draws_new_value(&self, _routines: &[Option<&Routine>]) -> bool {
        false
    }

    /// Whether a compiled function that is not immutable gives the same result throughout a transaction, so long as the
    /// session's settings stay the same.
    fn is_constant_in_transaction(&self, _function: &str) -> bool {
        false
    }

    /// Whether a built-in function takes a lock that the application has named.
    fn takes_lock(&self, _function: &str) -> bool {
        false
    }

    /// Whether a compiled function makes up its result, so that a replay would get another.
    fn generator(&self, _function: &str) -> Option<Generator> {
        None
    }

    /// Whether a statement reads the clock by a keyword, which is no call.
    fn names_clock(&self, _shape: &str) -> bool {
        false
    }

    /// Whether a word of an expression, after the `last`, may give the time of the transaction without calling a routine.
    fn may_give_time(&self, _last: &str, _word: &str) -> bool {
        true
    }

    /// Whether the first argument of a built-in function names a setting.
    fn names_setting(&self, _function: &str) -> bool {
        false
    }

    /// Whether the server may have read a string otherwise when it parsed the statement than it would now. `is_stored`
    /// says that this was under other settings, for all we know.
    fn may_read_anew(&self, _literal: &str, _is_stored: bool) -> bool {
        true
    }

    /// The type of the same values as an operand of this one.
    fn operand_type(&self, type_id: u32) -> u32 {
        type_id
    }

    // The session's settings.

    fn may_read_undefined_setting(&self, _routine: &Routine, _arguments: usize) -> bool {
        false
    }

    /// Whether writing this system relation changes settings, and nothing else.
    fn holds_settings(&self, _relation: &Relation) -> bool {
        false
    }

    fn is_utc(&self, _environment: &Environment) -> bool {
        false
    }

    /// Whether ordinary rules and triggers, those behind foreign keys included, are switched off.
    fn is_replica(&self, _environment: &Environment) -> bool {
        false
    }

    fn may_set_replica(&self, _code: &[u8]) -> bool {
        false
    }

    /// Every schema that a search path may search, whoever runs under it. Without a path, it is the session's own.
    fn searched(&self, _path: Option<&Vec<String>>, _environment: &Environment) -> Option<Vec<String>> {
        None
    }

    fn schema_kind(&self, _name: &str) -> SchemaKind {
        SchemaKind::Ordinary
    }

    // Values.

    fn binary_value(&self, _comparison: Comparison, _bytes: &[u8]) -> Option<Value> {
        None
    }

    /// The number of a parameter's type, or 0 for one that takes its type from where it stands.
    fn parameter_type(&self, type_id: u32) -> u32 {
        type_id
    }

    fn comparison_of(&self, _type_id: u32) -> Option<Comparison> {
        None
    }

    fn element_type(&self, _array_id: u32) -> Option<u32> {
        None
    }

    /// The elements of an array, and the number of their type if the format has it.
    fn array_elements<'v>(&self, _bytes: &'v [u8], _binary: bool) -> Option<(Vec<Element<'v>>, u32)> {
        None
    }

    /// The arguments of `EXECUTE name (…)`. `None` if one of them may run a routine.
    fn execute_arguments<'s>(
        &self,
        _execute: &'s Source,
        _prepare: Option<&Source>,
        _template: &AccessTemplate,
    ) -> Option<Vec<Datum<'s>>> {
        None
    }

    // Row images.

    /// The clause that returns these columns. `target` is what the statement calls `relation`, and `key` finds a row
    /// in it. `sole` says that the statement has no RETURNING of its own.
    fn returning(&self, wanted: &[Wanted], target: &str, relation: &Relation, key: &[&str], sole: bool) -> Returning;

    /// A further column for that clause: see [`CascadeCell`](super::template::CascadeCell).
    fn cascaded_keys(&self, _target: &str, _hops: &[Hop], _key: &str) -> Option<String> {
        None
    }

    fn records(&self, _bytes: &[u8]) -> Option<Vec<Vec<question::Field>>> {
        None
    }

    fn copy_data(
        &self,
        _format: &CopyFormat,
        _source: &Source,
        _cells: &[Option<Cell>],
        _utf8: bool,
    ) -> Option<Box<dyn CopyData>> {
        None
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Generator {
    Clock,
    /// A sequence or a source of random values.
    Draw,
    /// Its value belongs to the backend's transaction, so no other may be given it.
    TransactionId,
}

/// What a built-in function does besides computing its result.
pub enum BuiltIn {
    Pure,
    RunsQueries,
    ChecksAnyDomain,
    ChangesSession,
    Notifies,
    /// A rollback does not undo it.
    Irreversible,
    /// It reads what the session last drew from a sequence.
    ReadsLastDrawn,
    MovesCursor,
    Reads(TableId),
    /// It reads the table into a file.
    Exports(TableId),
    /// It reads the table as last committed, and not on the snapshot.
    ReadsLatest(TableId),
    /// It reads the table as last committed, and writes it.
    Writes(TableId),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SchemaKind {
    Ordinary,
    /// The temporary schema of some session.
    Temporary,
    /// The name by which each session means its own temporary schema.
    OwnTemporary,
    /// The entry of a search path that stands for the schema named after the current role, such as `$user`.
    OwnRole,
}

/// A column to return.
pub struct Wanted<'a> {
    pub column: &'a str,
    pub comparison: Comparison,
    /// Its value before the update.
    pub old: bool,
    /// The number of characters to keep.
    pub cut_at: Option<usize>,
}

/// One foreign key on the way of a cascade.
pub struct Hop<'a> {
    pub child: &'a Relation,
    pub column: &'a str,
    pub parent_column: &'a str,
}

/// One element of an array.
pub enum Element<'a> {
    Null,
    /// The bare word NULL, which a setting can turn into a string.
    NullWord,
    Value(Cow<'a, [u8]>),
}

/// Takes the fields of one row.
pub type Sink<'s> = dyn FnMut(&mut dyn Iterator<Item = Field<'_>>) + 's;

/// Splits the data of a bulk load into rows.
pub trait CopyData: Debug + Send + Sync + std::panic::UnwindSafe + std::panic::RefUnwindSafe {
    /// Takes the next piece, which may be cut anywhere.
    fn feed(&mut self, data: &[u8], sink: &mut Sink);

    /// Ends the last row, and says whether all the data was understood.
    fn finish(&mut self, sink: &mut Sink) -> bool;
}
