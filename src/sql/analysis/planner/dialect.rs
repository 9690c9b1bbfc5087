//! Where planning depends on whose SQL it is.

use super::scope::Scope;
use super::{Context, Planned, Planner};
use crate::catalog::{Catalog, Dialect, Relation, RelationKind, Routine, triggers_of};
use crate::footprint::Sight;
use crate::sql::analysis::syntax::{Command, Name, Parsed, Program};
use crate::sql::analysis::{Source, firebird, postgres};
use crate::sql::lexer::Lexing;

/// Whether a statement that is not understood may commit inside.
pub fn may_commit(context: Context, source: &Source) -> bool {
    match source.dialect {
        Dialect::Postgres => postgres::may_commit(source),
        Dialect::Firebird => {
            let empty = Catalog::default();
            let planner = Planner::new(context, context.catalog.unwrap_or(&empty), source);
            let is_declared = |routine: &Routine| planner.declaration(routine).is_some();
            firebird::may_commit(source, planner.catalog.routines(), is_declared)
        }
    }
}

pub fn may_unlock_all(context: Context, source: &Source) -> bool {
    source.dialect == Dialect::Postgres
        && postgres::may_unlock_all(source, context.catalog.unwrap_or(&Catalog::default()))
}

/// The names differ in case, so neither dialect can mean the other's.
pub fn is_system_column(name: &str) -> bool {
    postgres::is_system_column(name) || firebird::is_system_column(name)
}

impl Planner<'_> {
    pub(super) fn is_firebird(&self) -> bool {
        self.recipe.dialect == Dialect::Firebird
    }

    /// Notes the use of something whose definition a Firebird attachment may hold in another form than the catalog.
    pub(super) fn reach(&mut self, name: &str) {
        if self.is_firebird() {
            *self.reached.entry(name.to_owned()).or_default() |= self.frame.is_cached;
        }
    }

    pub(super) fn reach_written(&mut self, relation: &Relation) {
        if self.is_firebird() {
            self.reach(&relation.name);
            self.reach(&triggers_of(&relation.name));
        }
    }

    /// Whether a name that is no column in sight may be one all the same, and so must not pass for a variable. Firebird
    /// looks the names of a CTE up where the CTE is mentioned, and can be set to accept a table's name beside its alias.
    pub(super) fn may_be_hidden_column(&self, name: &[String], scope: &Scope) -> bool {
        let is_scanned = |table: &String| scope.scans().any(|scan| self.scans[scan].relation.name == *table);
        self.is_firebird()
            && match name {
                [only] => self.frame.in_cte && !only.starts_with(':'),
                [record, ..] if record == "new" || record == "old" => false,
                [table, ..] => self.frame.in_cte || is_scanned(table),
                [] => false,
            }
    }

    pub(super) fn parse_statement(&self, source: &Source) -> Planned<Command> {
        match self.recipe.dialect {
            Dialect::Postgres => postgres::statement(source),
            Dialect::Firebird => firebird::statement(source, self.catalog),
        }
    }

    pub(super) fn parse_stored(&self, text: &str) -> Planned<Parsed> {
        match self.recipe.dialect {
            Dialect::Postgres => postgres::parse_stored(text),
            Dialect::Firebird => firebird::view(text, self.catalog),
        }
    }

    pub(super) fn parse_procedural(&self, text: &str, lexing: Lexing) -> Planned<Program> {
        match self.recipe.dialect {
            Dialect::Postgres => postgres::procedural(text, lexing),
            Dialect::Firebird => firebird::procedural(text, self.catalog),
        }
    }

    pub(super) fn parse_name(&self, text: &str) -> Planned<Name> {
        match self.recipe.dialect {
            Dialect::Postgres => postgres::parse_name(text),
            Dialect::Firebird => firebird::name(text, self.catalog),
        }
    }

    /// The schema of the names that stored text leaves unqualified.
    pub(super) fn system_schema(&self) -> &'static str {
        match self.recipe.dialect {
            Dialect::Postgres => postgres::SYSTEM_SCHEMA,
            Dialect::Firebird => "",
        }
    }

    /// Where a foreign key looks for its parent row. PostgreSQL looks in the snapshot, but for a partitioned parent
    /// it takes a new one. Firebird also looks whether the row is still there, which a handler of the error learns.
    pub(super) fn parent_sight(&self, parent: &Relation) -> Sight {
        let sees_latest = self.is_firebird() && self.frame.catches || parent.kind == RelationKind::Partitioned;
        if sees_latest { Sight::Latest } else { Sight::Snapshot }
    }
}
