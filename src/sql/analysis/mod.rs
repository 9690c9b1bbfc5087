//! From one statement to what it reads and writes.
//!
//! A [`Source`] is a statement taken apart into its shape and its literals. An [`Analyzer`] makes one [`Plan`] per
//! shape. Each run of the statement is an [`Execution`], which joins the plan with that run's literals, parameters
//! and returned rows to give a footprint. `docs/analysis.md` describes the parts.

mod analyzer;
mod dialect;
mod firebird;
mod generated;
mod unanalyzable;

mod look_template;
mod planner;
mod postgres;
pub(crate) mod question;
mod run;
mod source;
mod syntax;
mod template;

use std::collections::{BTreeMap, BTreeSet};

pub use self::analyzer::Analyzer;
pub(crate) use self::analyzer::Plans;
use self::dialect::Language;
pub use self::firebird::add_built_ins as add_firebird_built_ins;
pub(crate) use self::generated::Generated;
use self::look_template::LookTemplate;
pub use self::postgres::{comparison_of, path_entries};
pub use self::run::Execution;
pub(crate) use self::run::{SecondLook, Snapshot, SnapshotKind};
pub use self::source::Source;
use self::template::{AccessTemplate, Term, WriteTemplate};
use self::unanalyzable::Unanalyzable;
use crate::catalog::{Comparison, Dialect, Event, Names, Reach};
use crate::footprint::{ColumnSet, Extent, Origin, TableId, Value, Widening};

pub(crate) use self::postgres::{Inquiry, ask as inquiry, hold_values, names_replication_role};

impl Dialect {
    /// The only place where the shared analysis meets the dialects by name.
    fn language(self) -> &'static dyn Language {
        match self {
            Self::Postgres => &postgres::Postgres,
            Self::Firebird => &firebird::Firebird,
        }
    }
}

/// The state of a session that decides what its statements mean.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Environment {
    /// `current_schemas(true)`: the schemas searched, in order, with `pg_catalog` and the temporary one.
    pub schemas: Vec<String>,
    /// `current_user`.
    pub role: String,
    /// The values of [`Environment::SETTINGS`].
    pub settings: BTreeMap<String, String>,
}

impl Environment {
    /// The settings, in lower case, that the analysis depends on. The relay reads them from the backend.
    pub const SETTINGS: &[&str] = &["timezone", "search_path", "session_replication_role"];
}

/// What the operator's rule file and the mode ask of the analysis.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Directives {
    pub functions: Vec<DeclaredFunction>,
    /// Columns whose values daemons need, exactly, in the images both before and after every write of the table.
    pub daemon_keys: BTreeMap<TableId, ColumnSet>,
    pub images: Images,
    /// Leave out reads, for a mode that tracks none.
    pub skip_reads: bool,
}

/// When a RETURNING clause may be appended to learn row images.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Images {
    #[default]
    WhereUseful,
    DaemonKeysOnly,
}

/// The footprint of a routine that cannot be analysed. Names are as the operator wrote them, in SQL's spelling.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DeclaredFunction {
    pub name: String,
    pub reads: Vec<String>,
    pub writes: Vec<String>,
    /// It is known to do nothing else: it changes no setting, is safe to run again, and leaves a trigger's row alone.
    pub inert: bool,
}

/// What a statement shape reads and writes. Two plans are equal when they give the same footprints.
#[derive(Debug)]
pub struct Plan {
    pub origin: Origin,
    pub effects: Effects,
    pub returning: Option<Returning>,
    /// Where the analysis gave up, if it did.
    pub fallbacks: Vec<Fallback>,
    /// Its result may hold the name of a snapshot that it has exported.
    pub exports_snapshot: bool,
    pub(crate) session_use: SessionUse,
    /// The relations and routines that it uses, directly or not. Only for a server whose sessions cache definitions.
    pub(crate) reached: Reached,
    /// The sum of the revisions of the routines that it runs. It tells a routine that was replaced and then put back,
    /// while the statement ran, from one that was left alone.
    pub(crate) revisions: u64,
    pub(crate) schema_use: SchemaUse,
    /// The tables of which it covers more rows than it may touch, and why.
    pub(crate) widenings: Vec<(String, Widening)>,
    pub(crate) generated: Generated,
    /// `None` if a second look could not narrow it.
    look: Option<LookTemplate>,
    /// The names of the settings that it reads or sets. `None` stands for one that is not known.
    named_settings: Vec<Option<Term>>,
    template: AccessTemplate,
}

impl PartialEq for Plan {
    /// Ignores what a plan assumes of its session and catalog. A new table of the same name in another schema, for
    /// example, changes those assumptions but no footprint.
    fn eq(&self, other: &Self) -> bool {
        let Self {
            origin,
            effects,
            returning,
            fallbacks,
            exports_snapshot,
            session_use: _,
            reached: _,
            revisions: _,
            schema_use: _,
            widenings: _,
            generated: _,
            look: _,
            named_settings: _,
            template,
        } = self;
        (origin, effects, returning, fallbacks, exports_snapshot, template)
            == (
                &other.origin,
                &other.effects,
                &other.returning,
                &other.fallbacks,
                &other.exports_snapshot,
                &other.template,
            )
    }
}

impl Plan {
    /// The widenings that no fallback reports.
    pub(crate) fn partial_widenings(&self) -> impl Iterator<Item = &(String, Widening)> {
        self.widenings.iter().filter(|(table, _)| self.fallbacks.iter().all(|each| each.table.as_ref() != Some(table)))
    }

    /// Whether a change of the objects with these names could give its statement another plan.
    pub(crate) fn depends_on(&self, names: &Names) -> bool {
        let SchemaUse { has_catalog, names: own, alters_only, .. } = &self.schema_use;
        let Effects { unknown_name, changes_schema, commits, .. } = self.effects;
        !has_catalog || unknown_name || commits || changes_schema && alters_only.is_none() || !own.is_disjoint(names)
    }

    pub(crate) fn is_within(&self, reach: &Reach) -> bool {
        reach.names().is_none_or(|names| self.depends_on(names))
    }

    /// Whether the server can tell more of its reads than the plan does.
    pub(crate) fn can_ask_server(&self) -> bool {
        self.look.as_ref().is_some_and(|look| look.asks)
    }

    /// Whether it claims rows with SKIP LOCKED inside a routine, where no second look can tell which. Two runs of such a
    /// statement always conflict if they overlap.
    pub(crate) fn claims_unseen(&self) -> bool {
        self.session_use.skips_locked
            && self.session_use.calls_routines
            && self.effects.writes
            && !self.look.as_ref().is_some_and(|look| look.scans.iter().any(|scan| scan.page.is_some()))
    }

    /// Whether it may make a sequence or restart one.
    pub(crate) fn may_reset_sequences(&self) -> bool {
        self.effects.changes_schema || self.template.writes.iter().any(|write| write.disruptive)
    }

    /// The tables that it may write.
    pub(crate) fn written(&self) -> impl Iterator<Item = Extent> {
        self.template.writes.iter().filter_map(|write| write.extent)
    }

    /// The tables whose columns the statement may change.
    pub(crate) fn altered(&self) -> impl Iterator<Item = Extent> {
        let writes = self.template.writes.iter().filter(|write| self.effects.changes_schema && write.disruptive);
        writes.filter_map(|write| write.extent)
    }

    /// The tables whose columns its [`Returning`] names.
    pub(crate) fn returned_from(&self) -> impl Iterator<Item = Extent> {
        // The lists of a cascade's keys name the tables on its way.
        let is_named = |write: &&WriteTemplate| {
            write.reported || !self.template.cascade_cells.is_empty() && write.event == Event::Delete
        };
        self.template
            .writes
            .iter()
            .filter(move |write| self.returning.is_some() && is_named(write))
            .filter_map(|write| write.extent)
    }

    /// Whether each parameter stands beside the same kind of value in both plans. The backend infers the types of
    /// parameters once, when a statement is prepared, and keeps them when the columns beside them change.
    pub(crate) fn types_parameters_like(&self, other: &Self) -> bool {
        self.template.slot_uses == other.template.slot_uses
            && self.template.widens_columns == other.template.widens_columns
    }
}

/// The names of the relations and routines that a plan uses. The flag is set if a routine or a cascade uses the name,
/// and not only the statement itself.
pub(crate) type Reached = BTreeMap<String, bool>;

/// What a statement takes from the catalog, and what it does to it.
#[derive(Debug, Default)]
pub(crate) struct SchemaUse {
    pub has_catalog: bool,
    /// The relations, routines and types that it uses, directly or not.
    pub names: BTreeSet<String>,
    /// Set for DDL that leaves every plan as it is which uses none of these names.
    pub alters_only: Option<Reach>,
    /// The tables that it may add a column to, without rewriting them.
    pub extended: Vec<TableId>,
    /// The tables in which it looks for the parent rows of a foreign key, while it leaves the rows in place.
    pub referenced: Vec<TableId>,
    /// It is such DDL, and runs no query and no routine of a user's.
    pub is_only_ddl: bool,
    /// The private tables that it may create: see `planner/temporary.rs`.
    pub private_tables: BTreeSet<String>,
}

/// What a statement uses of its session, and what its plan takes for granted there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SessionUse {
    /// It calls a user's routine, which the backend may already do while it parses or plans the statement.
    pub calls_routines: bool,
    /// One of its values is an array or a row that holds a domain. If that is a literal, parsing it runs the checks.
    pub checks_literals: bool,
    /// One of its names would mean something else under another search path.
    pub relies_on_search_path: bool,
    /// A rule takes the place of its write, unless `session_replication_role` is `replica`.
    pub relies_on_replication_role: bool,
    /// One of its routines may set `session_replication_role`.
    pub sets_replication_role: bool,
    /// It reads a setting that may be undefined. After a rollback, a setting that the transaction defined is empty
    /// instead of undefined, so a replay could read something else.
    pub reads_settings: bool,
    /// One of its routines has a SET clause that may leave a setting defined.
    pub defines_settings: bool,
    /// It reads what the session last drew from a sequence, which a rollback does not restore.
    pub reads_last_drawn: bool,
    /// It moves or closes a cursor, which a rollback does not undo if the cursor is held.
    pub moves_cursors: bool,
    /// It may commit inside, and may release all of the session's advisory locks.
    pub commits_and_unlocks: bool,
    /// It takes an advisory, row or table lock, by which the application means to see what the last holder committed.
    pub takes_locks: bool,
    /// It has SKIP LOCKED or NOWAIT, so it is not to wait for anybody.
    pub never_waits: bool,
    /// It opens a cursor, or may do so, which reads after the statement has ended.
    pub opens_cursors: bool,
    /// It reads the time or the number of its transaction.
    pub reads_transaction: bool,
    /// It may draw from a sequence.
    pub may_draw: bool,
    /// It has SKIP LOCKED.
    pub skips_locked: bool,
}

/// What a statement may do, as far as the relay has to know beforehand.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Effects {
    /// It may do something that a commit publishes: change a row (in a temporary table too) or the schema, notify.
    pub writes: bool,
    /// It may change what a [`Catalog`](crate::catalog::Catalog) holds.
    pub changes_schema: bool,
    /// It may change the [`Environment`] or an isolation setting, as `set_config` does.
    pub changes_session: bool,
    /// It may do something that a rollback does not undo and a replay would repeat. Drawing from a sequence is not
    /// counted.
    pub irreversible: bool,
    /// It may commit or roll back inside: a DO or CALL, or a Firebird routine with an autonomous transaction.
    pub commits: bool,
    /// Some of its routines run later, at a FETCH or at the commit. If the [`Environment`] has changed by then, the
    /// names in them may mean other tables.
    pub defers: bool,
    /// It names something that the catalog lacks, so a newer catalog may give a better plan.
    pub unknown_name: bool,
}

/// Columns to append to a statement's result, and to strip from the reply, to learn the rows it wrote.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Returning {
    /// Goes straight after the statement's last token. It is ASCII only. On PostgreSQL, every column that it adds is of
    /// type text.
    pub suffix: String,
    pub columns: usize,
    /// Set when the statement has no RETURNING of its own, so the client expects no rows at all.
    pub sole: bool,
}

impl Returning {
    fn of(columns: Vec<String>, sole: bool) -> Self {
        let suffix = format!("{} {}", if sole { " RETURNING" } else { "," }, columns.join(", "));
        Self { suffix, columns: columns.len(), sole }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fallback {
    /// The table that is covered whole, or `None` for everything.
    pub table: Option<String>,
    /// The cause, in words for an operator and without values.
    pub why: String,
}

/// A parameter as a client bound it.
#[derive(Clone, Copy, Debug)]
pub struct Parameter<'a> {
    /// The type that the backend gave it, or 0 if we never learnt it.
    pub type_id: u32,
    pub binary: bool,
    /// `None` is NULL. Text is in the client's encoding.
    pub bytes: Option<&'a [u8]>,
}

/// A parameter that the relay has read itself, as the statement will see it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Typed {
    Null,
    Unknown,
    Known(Comparison, Value),
}

#[derive(Clone, Copy, Debug)]
pub enum Arguments<'a> {
    Bound(&'a [Parameter<'a>]),
    Typed(&'a [Typed]),
    /// The source is the body of a prepared statement, run by this `EXECUTE name (…)`. `prepare` is the
    /// `PREPARE name (…) AS …` that made it, if SQL did.
    Execute {
        execute: &'a Source,
        prepare: Option<&'a Source>,
    },
    /// Nothing is known of any parameter.
    Unknown,
}

/// How a statement ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// `rows` is the count in the command tag. `imaged` says that every returned row went through [`Execution::row`].
    Completed { rows: Option<u64>, imaged: bool },
    /// It wrote nothing, but has still read.
    Failed,
}
