//! Where planning depends on whose SQL it is.

use super::{Context, Planned, Planner};
use crate::catalog::{Catalog, Dialect, Relation, RelationKind, Routine};
use crate::footprint::Sight;
use crate::sql::analysis::syntax::{Command, Name, Parsed, Program};
use crate::sql::analysis::{Source, firebird, postgres};
use crate::sql::lexer::Lexing;

/// Whether a statement that is not understood may commit inside.
pub fn may_commit(context: Context, source: &Source) -> bool {
    if source.dialect == Dialect::Postgres {
        return postgres::may_commit(source);
    }
    let empty = Catalog::default();
    let planner = Planner::new(context, context.catalog.unwrap_or(&empty), source);
    firebird::may_commit(source, planner.catalog.routines(), |routine: &Routine| planner.declaration(routine).is_some())
}

/// The names differ in case, so neither dialect can mean the other's.
pub fn is_system_column(name: &str) -> bool {
    postgres::is_system_column(name) || firebird::is_system_column(name)
}

impl Planner<'_> {
    pub(super) fn is_firebird(&self) -> bool {
        self.recipe.dialect == Dialect::Firebird
    }

    pub(super) fn parse_statement(&self, source: &Source) -> Planned<Command> {
        if self.is_firebird() { firebird::statement(source, self.catalog) } else { postgres::statement(source) }
    }

    pub(super) fn parse_stored(&self, text: &str) -> Planned<Parsed> {
        if self.is_firebird() { firebird::view(text, self.catalog) } else { postgres::parse_stored(text) }
    }

    pub(super) fn parse_procedural(&self, text: &str, lexing: Lexing) -> Planned<Program> {
        if self.is_firebird() { firebird::procedural(text, self.catalog) } else { postgres::procedural(text, lexing) }
    }

    pub(super) fn parse_name(&self, text: &str) -> Planned<Name> {
        if self.is_firebird() { firebird::name(text, self.catalog) } else { postgres::parse_name(text) }
    }

    /// The schema of the names that stored text leaves unqualified.
    pub(super) fn system_schema(&self) -> &'static str {
        if self.is_firebird() { "" } else { postgres::SYSTEM_SCHEMA }
    }

    /// Where a foreign key looks for its parent row. PostgreSQL looks in the snapshot, but for a partitioned parent
    /// it takes a new one. Firebird also looks whether the row is still there, which a handler of the error learns.
    pub(super) fn parent_sight(&self, parent: &Relation) -> Sight {
        let sees_latest = self.is_firebird() && self.frame.catches || parent.kind == RelationKind::Partitioned;
        if sees_latest { Sight::Latest } else { Sight::Snapshot }
    }
}
