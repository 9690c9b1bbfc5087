//! The schema of one database, as plain data.

use crate::footprint::{ColumnSet, TableId};

#[derive(Debug, Default)]
pub struct Catalog {}

impl Catalog {
    /// The table's name with its schema, for people to read.
    pub fn table_name(&self, _table: TableId) -> Option<String> {
        None
    }

    /// The names of the table's columns in the set.
    pub fn column_names(&self, _table: TableId, _columns: ColumnSet) -> Vec<String> {
        Vec::new()
    }
}
