//! What a second look at a statement can find out from the server, and how that narrows its footprint.

use std::sync::Arc;

use super::question::Table;
use super::syntax::Direction;
use super::template::{Cause, Filter, Term};
use crate::catalog::{RelationId, Type};
use crate::footprint::{ColumnId, ColumnSet, TableId};

#[derive(Debug, Default)]
pub struct LookTemplate {
    /// One for each mention of a table. A join narrows a scan only by those before it.
    pub scans: Vec<ScanTemplate>,
    /// One for each write of the access template.
    pub writes: Vec<WriteFilters>,
    pub unknowns: Vec<Unknown>,
    /// The tables with row security, and whether the look takes their policies to bind the session's role.
    pub secured: Vec<(RelationId, bool)>,
    /// There is something to ask. Otherwise only the columns of [`ScanTemplate::columns`] narrow the reads.
    pub asks: bool,
    /// Its answers may depend on the time at which the transaction began.
    pub needs_same_transaction: bool,
}

#[derive(Debug)]
pub struct ScanTemplate {
    /// The planner's number for it, which a [`Source`] names.
    pub id: usize,
    pub family: TableId,
    /// Its read in the access template, which it may share with other scans.
    pub read: Option<usize>,
    pub cause: Option<Cause>,
    pub rows: Filter,
    /// For the target of an update or a delete, this leaves out the columns that are used only in the written rows.
    pub columns: ColumnSet,
    /// The columns besides those of `rows` that decide whether a row is among those which the server lists.
    pub deciding: ColumnSet,
    /// `None` if the server cannot be asked for its rows.
    pub table: Option<Arc<Table>>,
    /// Conditions that all its rows meet, for the server to evaluate.
    pub conditions: Vec<Arc<Condition>>,
    /// The columns that identify its rows, if it is worth listing them.
    pub key: Vec<ColumnId>,
    /// The columns whose values narrow other accesses.
    pub wanted: Vec<ColumnId>,
    pub page: Option<PageTemplate>,
    /// Once the server has answered, it covers no more rows than the statement depended on.
    pub becomes_exact: bool,
}

/// The filters of a write, with the terms that are learnt.
#[derive(Clone, Debug)]
pub struct WriteFilters {
    pub before: Filter,
    pub after: Filter,
    /// The scan that found its rows.
    pub scan: Option<usize>,
}

#[derive(Debug)]
pub enum Unknown {
    /// An expression with one value throughout the transaction, or an array of such values.
    Operand { text: Vec<Part>, is_array: bool },
    /// Any value from these sources, cast to the type if it has one.
    Union { ty: Option<Arc<Type>>, sources: Vec<Source> },
}

#[derive(Debug)]
pub enum Source {
    /// A column of the rows of a scan.
    Column(usize, ColumnId, Arc<Type>),
    Term(Term),
    Anything,
}

#[derive(Debug)]
pub struct Condition {
    pub text: Vec<Part>,
    pub columns: Vec<ColumnId>,
    /// It calls a routine that a user wrote, which must not be shown another transaction's values.
    pub runs_users_code: bool,
}

/// A part of an expression's text.
#[derive(Clone, Debug)]
pub enum Part {
    Text(String),
    Column(ColumnId),
    /// A slot or a constant.
    Value(Term),
    /// All values of a slot, with commas between them.
    List(usize),
}

/// A query that returns only the first rows of one table, in some order.
#[derive(Clone, Debug)]
pub struct PageTemplate {
    /// The count, and the offset if there is one.
    pub limits: Vec<Term>,
    pub order: Vec<(ColumnId, Direction)>,
    /// All conditions of the query. A row that meets them is certainly among those that it counts.
    pub conditions: Vec<Arc<Condition>>,
    pub kind: PageKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageKind {
    Plain,
    /// `min` or `max`, which pass over NULL.
    Extreme,
    /// SKIP LOCKED. The server cannot tell afterwards which rows it took, so their keys have to be seen.
    Skipping {
        key: ColumnId,
        seen: Option<Seen>,
        is_whole_order: bool,
    },
}

/// Where the keys of the rows that a statement has taken show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seen {
    /// In this column of its result.
    Result(usize),
    /// In the images of this write, which changes only such rows.
    Written(usize),
}

impl LookTemplate {
    /// An estimate of the memory held.
    pub fn bytes(&self) -> usize {
        let texts = self.scans.iter().flat_map(|scan| &scan.conditions).map(|condition| condition.text.len());
        let filters =
            self.scans.iter().map(|scan| scan.rows.size() + scan.table.as_ref().map_or(0, |table| table.columns.len()));
        let writes = self.writes.iter().map(|write| write.before.size() + write.after.size());
        (texts.chain(filters).chain(writes).sum::<usize>() + 8 * (self.scans.len() + self.unknowns.len()))
            * size_of::<Term>()
    }

    /// The column of the statement's result that holds the keys of a page with SKIP LOCKED.
    pub fn watched_column(&self) -> Option<usize> {
        self.scans.iter().find_map(|scan| match scan.page.as_ref()?.kind {
            PageKind::Skipping { seen: Some(Seen::Result(column)), .. } => Some(column),
            _ => None,
        })
    }
}
