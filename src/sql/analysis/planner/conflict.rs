//! INSERT … ON CONFLICT.

use super::consequence::Request;
use super::formula::Formula;
use super::scope::{Range, Scope, Sym};
use super::target::Target;
use super::{PlanResult, Planner};
use crate::catalog::{Column, Event, Fill, Index, Relation, RelationKind};
use crate::footprint::{ColumnId, ColumnSet};
use crate::sql::analysis::syntax::{Arbiter, Conflict, Name};
use crate::sql::analysis::template::{Cause, Filter, ReadTemplate, Side, Waiting};

impl<'c> Planner<'c> {
    /// Plans an ON CONFLICT clause. Under snapshot isolation it fails if the conflicting row is not in the snapshot, so
    /// looking for that row is an ordinary snapshot read.
    pub(super) fn conflict(
        &mut self,
        target: &mut Target<'c>,
        conflict: &Conflict,
        given: &[Name],
        insert: Option<usize>,
        scope: &Scope,
    ) -> PlanResult<()> {
        let (Some(table), Some(write)) = (target.table(), insert) else {
            target.scans().for_each(|scan| self.scans[scan].discarded = false);
            return self.conflict_update(target, conflict, None, scope);
        };
        let cause = Some(Cause { write, attempted: true });
        let is_arbiter = |index: &&Index| match &conflict.arbiter {
            Arbiter::Columns(names) if target.is_plain() => {
                let named = |name: &String| table.column(name).map(|column| column.id);
                index.columns.iter().all(|column| column.is_some() && names.iter().any(|name| named(name) == *column))
            }
            Arbiter::Constraint(name) if table.kind != RelationKind::Partitioned => index.name == *name,
            _ => true,
        };
        let indexes = self.members(table).into_iter().flat_map(|member| &member.indexes).filter(is_arbiter);
        let (mut clashing, mut involved) = (Vec::new(), ColumnSet::NONE);
        let drawn = self.drawn_columns(table, if target.is_plain() && conflict.update.is_none() { given } else { &[] });
        let constraints = indexes.filter_map(|index| index.unique.as_ref());
        for unique in constraints.filter(|unique| !unique.equal.iter().any(|column| drawn.contains(column))) {
            let pairs = unique.equal.iter().map(|column| (*column, *column)).collect();
            let rows = Filter::Linked { side: Side::After, pairs, nulls_match: unique.nulls_clash };
            clashing.extend((!clashing.contains(&rows)).then_some(rows));
            involved |= unique.involved;
        }
        let rows = Filter::any(clashing);
        self.conflict_update(target, conflict, Some((rows.clone(), cause)), scope)?;
        // RETURNING is planned later, and may show any column of an updated row.
        let columns = if conflict.update.is_some() { ColumnSet::ALL } else { involved };
        let only_on_conflict = conflict.update.is_none() && target.reported && !self.template.proposed_rows.is_empty();
        let waiting = match &conflict.update {
            _ if self.frame.catches => Waiting::No,
            // It inserts the row or locks it, whatever its condition says.
            Some(_) => Waiting::ForRows { deciding: ColumnSet::NONE, counted_keys: Vec::new() },
            None => Waiting::ForInserts,
        };
        self.constraint_read(table, |read| ReadTemplate { columns, rows, cause, only_on_conflict, waiting, ..read });
        Ok(())
    }

    fn conflict_update(
        &mut self,
        target: &mut Target<'c>,
        conflict: &Conflict,
        rows: Option<(Filter, Option<Cause>)>,
        scope: &Scope,
    ) -> PlanResult<()> {
        let Some((assignments, condition)) = &conflict.update else { return Ok(()) };
        let mut proposed = target.range.heading.clone();
        proposed.columns.iter_mut().for_each(|column| column.sym = Sym::Opaque);
        let ranges = [target.range.clone(), Range::new(Some("excluded"), proposed)];
        let scope = scope.with(&ranges);
        condition.iter().try_for_each(|condition| self.value(condition, &scope).map(drop))?;
        let request = self.modification(target, Some(assignments), &Formula::True, &scope)?;
        self.level.subqueries.clear();
        let (before, cause) = rows.unwrap_or((Filter::Any, None));
        self.apply(target, Request { before, cause, ..request }).map(drop)
    }

    /// The columns that an insert fills with a new value from a sequence or a uuid generator. A conflict on such a
    /// column depends on the value drawn and not on the order of the transactions, so it needs no read.
    fn drawn_columns(&self, table: &'c Relation, given: &[Name]) -> Vec<ColumnId> {
        let assigned = self.interference(&self.members(table), &[Event::Insert]).assigned;
        let drawn = |column: &&Column| match &column.fill {
            _ if given.is_empty()
                || given.iter().any(|name| name[0] == column.name)
                || assigned.contains(column.id) =>
            {
                false
            }
            Fill::Identity { .. } => true,
            Fill::Default(default) => {
                let routines: Vec<_> = default.routines.iter().map(|id| self.catalog.routine(*id)).collect();
                self.language().draws_new_value(&routines)
            }
            Fill::Null | Fill::Generated(_) => false,
        };
        table.columns.iter().filter(drawn).map(|column| column.id).collect()
    }
}
