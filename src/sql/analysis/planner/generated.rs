//! Finds the values that a statement makes up, and whether a replay can be given the same.
//!
//! A value may be given again only if it owes nothing to the snapshot of the attempt that made it. So it must come from
//! compiled functions alone, with no table or user's routine behind it.

use super::routine::is_users;
use super::target::Target;
use super::{Marks, Planner};
use crate::catalog::{Body, Column, Comparison, Event, Fill, Routine};
use crate::footprint::{ColumnId, ColumnSet};
use crate::sql::analysis::dialect::Generator;
use crate::sql::analysis::generated::{Generated, GeneratedInsert};
use crate::sql::analysis::syntax::{self, Insert, Parsed};
use crate::sql::analysis::template::{Cell, Side};

#[derive(Default)]
pub struct GeneratedNotes {
    /// The client's statement returns rows.
    pub shows_rows: bool,
    /// It is a SELECT that can be given a LIMIT.
    pub is_unlimited_select: bool,
    /// It is an INSERT whose VALUES go to these columns.
    pub given: Option<Vec<String>>,
    /// The columns which that fills with generated values.
    pub columns: Vec<(String, ColumnId)>,
}

impl Marks {
    /// Whether what has been planned since `before` gives a result that follows from its generated values alone.
    pub fn is_self_contained_since(self, before: Self) -> bool {
        (self.relations, self.routines) == (before.relations, before.routines)
            && self.mutable_calls - before.mutable_calls == self.holdable_calls - before.holdable_calls
    }
}

impl<'c> Planner<'c> {
    pub(super) fn note_generator(&mut self, routine: &Routine) {
        let is_compiled = matches!(routine.body, Body::BuiltIn | Body::Harmless);
        let Some(generator) = self.language().generator(&routine.name).filter(|_| is_compiled) else { return };
        self.marks.generators += usize::from(!self.level.in_condition);
        self.marks.holdable_calls += usize::from(generator != Generator::TransactionId);
        self.note_session_use(|session| match generator {
            Generator::Clock | Generator::TransactionId => session.reads_transaction = true,
            Generator::Draw => session.may_draw = true,
        });
    }

    pub(super) fn note_result(&mut self, parsed: &Parsed) {
        let query = &parsed.query;
        self.generated.shows_rows = !matches!(&query.body, syntax::Body::Change(change) if change.returning.is_none());
        self.generated.is_unlimited_select = matches!(query.body, syntax::Body::Select(_))
            && query.limits.is_empty()
            && parsed.creates.is_none()
            && !parsed.locks.takes_every_row;
    }

    /// Notes the client's INSERT of VALUES. `made` are the positions in its rows that hold generated values, and `defaults`
    /// the columns that may take their defaults.
    pub(super) fn note_insert(
        &mut self,
        target: &Target<'c>,
        insert: &Insert,
        width: usize,
        made: &[usize],
        defaults: ColumnSet,
    ) {
        let Some(table) = target.table().filter(|_| target.is_plain()) else { return };
        let interference = self.interference(&self.members(table), &[Event::Insert]);
        let is_simple = insert.conflict.is_none()
            && !insert.ignores_identities
            && insert.columns.iter().all(|name| name.len() == 1);
        let given: Vec<_> = match &insert.columns[..] {
            [] => table.columns.iter().take(width).map(|column| column.name.clone()).collect(),
            names => names.iter().map(|name| name[0].clone()).collect(),
        };
        let mut columns = Vec::new();
        for column in &table.columns {
            let is_made = made.iter().any(|at| given.get(*at) == Some(&column.name));
            match if defaults.contains(column.id) { self.generates(column) } else { Some(false) } {
                None => return,
                Some(is_drawn) if is_drawn || is_made => columns.push((column.name.clone(), column.id)),
                Some(_) => {}
            }
        }
        // A trigger would get the value that it has itself produced.
        let is_assigned = |(_, column): &(String, ColumnId)| interference.assigned.contains(*column);
        if is_simple && self.generated.shows_rows && !interference.may_skip && !columns.iter().any(is_assigned) {
            (self.generated.given, self.generated.columns) = (Some(given), columns);
        }
    }

    /// Whether a column's default is a generated value. `None` if it may be one that a replay cannot be given.
    fn generates(&self, column: &Column) -> Option<bool> {
        let Fill::Default(default) = &column.fill else { return Some(matches!(column.fill, Fill::Identity { .. })) };
        // CURRENT_TIMESTAMP and its kind call no routine.
        let mut generates =
            matches!(column.ty.comparison, Comparison::Instant | Comparison::Timestamp | Comparison::Time);
        for id in &default.routines {
            let routine = self.catalog.routine(*id).filter(|routine| !is_users(routine))?;
            match self.language().generator(&routine.name) {
                Some(Generator::TransactionId) => return None,
                Some(_) => generates = true,
                None if self.catalog.particulars.of_routine(*id).volatile => return None,
                None if self.language().names_setting(&routine.name) && generates => return None,
                None => {}
            }
        }
        Some(generates)
    }

    /// The generated columns that RETURNING is to report.
    pub(super) fn generated_columns(&self) -> ColumnSet {
        self.generated.columns.iter().map(|(_, column)| *column).collect()
    }

    pub(super) fn generated_values(&mut self, shape: &str) -> Generated {
        let names_clock = self.language().names_clock(shape);
        let inserts = self.template.writes.iter().any(|write| write.event == Event::Insert);
        self.note_session_use(|session| {
            session.reads_transaction |= names_clock;
            session.may_draw |= inserts;
        });
        let GeneratedNotes { shows_rows, is_unlimited_select, given, columns } = std::mem::take(&mut self.generated);
        let reports = |cell: &Option<Cell>, column| {
            cell.as_ref().is_some_and(|cell| cell.column == column && cell.side == Side::After && cell.is_exact_text())
        };
        let place = |(name, column)| Some((name, self.template.cells.iter().position(|cell| reports(cell, column))?));
        match (given, columns.into_iter().map(place).collect::<Option<Vec<_>>>()) {
            (Some(given), Some(generated)) if !generated.is_empty() => {
                Generated::Columns(GeneratedInsert { given, generated })
            }
            _ if !shows_rows || self.marks.generators == 0 && !names_clock => Generated::Nothing,
            _ if is_unlimited_select && self.marks.is_self_contained_since(Marks::default()) => Generated::Rows,
            _ => Generated::Unrepeatable,
        }
    }
}
