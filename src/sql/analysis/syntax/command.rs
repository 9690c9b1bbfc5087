//! Whole statements, and the bodies of routines.

use std::collections::BTreeSet;

use super::{Name, Parsed, TypeName};

/// One statement.
#[derive(Debug)]
pub enum Command {
    Nothing,
    /// LOCK TABLE.
    Lock,
    Query(Box<Parsed>),
    /// A statement whose rows and row count do not reach the client as they are, as under EXPLAIN ANALYZE.
    Unreported(Box<Command>),
    /// A statement that is planned and not run. Planning may call the routines in it.
    Explained(Box<Command>),
    /// FETCH, MOVE or CLOSE in a routine.
    MoveCursor,
    /// The query of a cursor, which runs as it is fetched.
    Cursor(Box<Command>),
    /// A statement that also acts outside the database, as COPY to a file does.
    Outside(Box<Command>),
    Block(Program),
    /// A query whose result goes into variables.
    Assign {
        targets: Vec<String>,
        assigned: Assigned,
        query: Box<Command>,
    },
    /// EXECUTE in a routine, of a text that is put together from these parts. `arguments` selects those of USING.
    Dynamic {
        text: Vec<TextPart>,
        arguments: Option<Box<Parsed>>,
    },
    CopyOut {
        table: Name,
        columns: Vec<String>,
    },
    /// `format` is `None` if the data will not pass through us in a form that we read.
    CopyIn {
        table: Name,
        columns: Vec<String>,
        format: Option<CopyFormat>,
        condition: Option<Box<Parsed>>,
    },
    Truncate {
        tables: Vec<Name>,
        cascade: bool,
    },
    Refresh(Name),
    Define(Definition),
    /// It touches no row, but a commit publishes it, as it does NOTIFY and ANALYZE.
    Publish,
    Set,
    /// SET CONSTRAINTS … IMMEDIATE.
    CheckDeferred,
    EndTransaction,
}

/// What a DDL statement does to rows that exist already.
#[derive(Debug, Default)]
pub struct Definition {
    /// Tables that it may rewrite, rename or drop.
    pub tables: Vec<Name>,
    /// The same, for names that are most likely of views, indexes or sequences.
    pub perhaps_tables: Vec<Name>,
    /// The same, for all tables in some schemas.
    pub schemas: Vec<String>,
    /// The same, for any table.
    pub anything: bool,
    pub drops: bool,
    /// Tables that it validates a constraint against.
    pub checked: Vec<Name>,
    /// It may validate the foreign keys that lead from or to its tables.
    pub validates: bool,
    /// Tables that it checks for rows that would make it fail, such as a duplicate or a value that cannot be indexed.
    pub cleared: Vec<Name>,
    /// The same, for any table.
    pub clears_any: bool,
    /// Names that may be of types, and of routines, in expressions that it evaluates.
    pub mentioned: Vec<Name>,
    pub called: Vec<Name>,
    pub operators: BTreeSet<String>,
    /// It may try the checks of its tables on the rows that they hold.
    pub rechecks: bool,
    /// Set if it changes only the relations that it names, and the objects that it makes. These are all the words in
    /// it, and then the names of those objects.
    pub confined_to: Option<(Vec<String>, Vec<String>)>,
    pub defines_routines: bool,
    /// Set for an ALTER TABLE that leaves every row as older snapshots show it, unless a default has to be worked out for each.
    pub in_place: Option<InPlace>,
    /// It is a DETACH PARTITION CONCURRENTLY of this partition.
    pub detached: Option<Name>,
    pub temporary: Option<TemporaryDdl>,
}

#[derive(Debug, Default)]
pub struct InPlace {
    pub adds_column: bool,
    /// It tries a constraint on the rows.
    pub checks_rows: bool,
}

/// DDL that concerns no other session if its tables are temporary and it gives them no code of a user's to run.
#[derive(Debug, Default)]
pub struct TemporaryDdl {
    /// The temporary table that it makes.
    pub created: Option<Name>,
    /// The tables that it drops, indexes or adds to.
    pub tables: Vec<Name>,
    /// It is a DROP TABLE IF EXISTS, as a routine runs before it makes its table.
    pub may_miss: bool,
    /// The tables whose defaults and checks it may copy.
    pub copied: Vec<Name>,
    pub called: Vec<Name>,
    pub operators: BTreeSet<String>,
}

/// What an assignment takes from its query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Assigned {
    /// Its one value, as `:=` does.
    Value,
    /// Its columns, which go into as many variables or into one record.
    Columns,
    /// Each element of its one value.
    Elements,
}

#[derive(Debug)]
pub struct Variable {
    pub name: String,
    pub ty: VariableType,
}

#[derive(Debug)]
pub enum VariableType {
    Named(TypeName),
    /// `table.column%TYPE`.
    LikeColumn(Name),
    /// `table%ROWTYPE`.
    LikeRow(Name),
    Record,
}

/// A part of the text of dynamic SQL.
#[derive(Clone, Debug)]
pub enum TextPart {
    Text(String),
    TriggerArgument(usize),
    TableName,
    TableSchema,
    /// The trigger's table, as a name that finds it.
    Table,
    /// These parts, quoted as one identifier.
    Identifier(Vec<TextPart>),
    /// Some value, quoted as a literal.
    Literal,
}

/// The body of a routine, without its control flow.
#[derive(Debug, Default)]
pub struct Program {
    /// Its statements, and each of its expressions as a query.
    pub commands: Vec<Command>,
    /// The variables and labels that it introduces.
    pub declared: Vec<String>,
    /// Variables, and fields of them, that it may assign.
    pub assigned: Vec<Name>,
    /// The variables whose declarations were understood.
    pub variables: Vec<Variable>,
    /// Those entries of `assigned` for which there is a [`Command::Assign`].
    pub followed: Vec<String>,
    /// Every name in the commands.
    pub mentioned: Vec<Name>,
    /// Names that may be the types of its variables.
    pub types: Vec<Name>,
    /// It may assign to a variable under a name that we do not connect with it.
    pub has_aliases: bool,
    pub catches: bool,
    pub outcomes: Vec<Outcome>,
}

/// What a RETURN hands back, as far as a trigger cares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    New,
    Old,
    Null,
    Other,
}

/// The options of `COPY … FROM STDIN`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CopyFormat {
    pub csv: bool,
    pub binary: bool,
    pub header: bool,
    /// The slots that hold the values of these four options.
    pub delimiter: Option<usize>,
    pub null: Option<usize>,
    pub quote: Option<usize>,
    pub escape: Option<usize>,
}
