//! The simulated database's schema, and the SQL that the proxy's planner is given for each operation.
//!
//! There are two tables `(id, value)` with the same few keys. The function `lookup(id)` reads one of them, and DDL
//! switches it to the other. A daemon, in some runs, ties each row of the first table to that of the second.

use std::fmt;
use std::sync::Arc;

use super::script::Operation;
use crate::catalog::{
    Argument, Body, Catalog, Column, Comparison, Index, Relation, RelationKind, Role, Routine, RoutineId, Type,
    Uniqueness,
};
use crate::footprint::{ColumnId, ColumnSet, TableId};

pub const KEYS: usize = 2;
pub const ROLE: &str = "client";
const TABLES: [&str; 2] = ["a", "b"];

pub const RULES: &str = "
daemons:
  - name: tie
    table: a
    columns: [value]
    path:
      - { key: [id], references: b, columns: [id], write: true }
";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Row {
    pub table: usize,
    pub key: usize,
}

impl fmt::Debug for Row {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}", TABLES[self.table], self.key)
    }
}

pub fn table_id(table: usize) -> TableId {
    TableId(table as u32 + 1)
}

/// The table that `lookup` reads after this many redefinitions.
pub fn looked_up(redefinitions: u32) -> usize {
    redefinitions as usize % TABLES.len()
}

pub fn catalog(redefinitions: u32) -> Catalog {
    let (mut catalog, integer, id) = (Catalog::default(), Type::new("integer", Comparison::Integer), ColumnId(1));
    (catalog.search_path, catalog.unicode) = (vec!["pg_catalog".into(), "public".into()], true);
    catalog.roles.insert(ROLE.into(), Role { reads_everything: true, ..Role::default() });
    for (at, name) in TABLES.into_iter().enumerate() {
        let mut table = Relation::new(table_id(at).0, "public", name, RelationKind::Table);
        table.columns = vec![Column::new(1, "id", integer.clone()), Column::new(2, "value", integer.clone())];
        let unique = Some(Uniqueness { equal: vec![id], involved: ColumnSet::of(id), ..Uniqueness::default() });
        table.indexes.push(Index { columns: vec![Some(id)], primary: true, unique, ..Index::default() });
        catalog.add_relation(table);
    }
    let body = Body::Sql(format!("SELECT value FROM {} WHERE id = $1", TABLES[looked_up(redefinitions)]));
    let arguments = vec![Argument { name: String::new(), ty: Arc::new(integer), input: true }];
    catalog.add_routine(Routine { schema: "public".into(), arguments, ..Routine::new(RoutineId(1), "lookup", body) });
    catalog.particulars.routines.entry(RoutineId(1)).or_default().revision = redefinitions;
    catalog
}

pub fn sql(operation: Operation) -> String {
    match operation {
        Operation::Read(Row { table, key }) => format!("SELECT value FROM {} WHERE id = {key}", TABLES[table]),
        Operation::Search(Row { table, key }) => format!("SELECT value FROM {} WHERE id / 1 = {key}", TABLES[table]),
        Operation::Append(Row { table, key }, _) => {
            format!("UPDATE {} SET value = value + 1 WHERE id = {key}", TABLES[table])
        }
        Operation::Lock(row) => sql(Operation::Read(row)) + " FOR UPDATE",
        Operation::Lookup(key) => format!("SELECT lookup({key})"),
        Operation::Redefine => "CREATE OR REPLACE FUNCTION lookup(int) RETURNS int LANGUAGE sql AS ''".into(),
    }
}
