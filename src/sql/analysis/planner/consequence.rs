//! A write of a table, and what the database does because of it: defaults, constraints and cascades.

use super::frame::{Manner, Subject};
use super::trigger::Interference;
use super::{PlanResult, Planner};
use crate::catalog::{Comparison, Event, Fill, Relation, RelationKind, Timing};
use crate::footprint::{ColumnId, ColumnSet, Extent};
use crate::sql::analysis::look_template::WriteFilters;
use crate::sql::analysis::template::{Cause, Filter, WriteTemplate};

/// A write as a statement or a cascade asks for it.
#[derive(Clone)]
pub struct Request {
    pub event: Event,
    pub columns: ColumnSet,
    pub before: Filter,
    pub after: Filter,
    /// The columns that may take their defaults.
    pub defaults: ColumnSet,
    /// The write whose images the filters refer to.
    pub cause: Option<Cause>,
    /// Some rows may be left out after the BEFORE triggers have seen them.
    pub may_skip: bool,
    pub reported: bool,
    /// Every reported row was updated or deleted.
    pub claims: bool,
}

impl Request {
    pub fn wide(event: Event) -> Self {
        let (columns, defaults, before, after) = (ColumnSet::ALL, ColumnSet::ALL, Filter::Any, Filter::Any);
        Self { event, columns, before, after, defaults, cause: None, may_skip: false, reported: false, claims: false }
    }
}

/// A write that has been added to the template.
pub struct Written<'c> {
    pub index: usize,
    pub table: &'c Relation,
    /// The table with everything that inherits from it.
    pub members: Vec<&'c Relation>,
    pub event: Event,
    pub columns: ColumnSet,
    /// An update may move rows between partitions, which is a delete and an insert to their triggers.
    pub moves: bool,
    pub interference: Interference,
}

impl Written<'_> {
    pub fn fires(&self, event: Event) -> bool {
        event == self.event || self.moves && matches!(event, Event::Insert | Event::Delete)
    }

    pub fn cause(&self) -> Option<Cause> {
        Some(Cause { write: self.index, attempted: false })
    }

    pub fn changes(&self, columns: impl IntoIterator<Item = ColumnId>) -> bool {
        self.moves || self.columns.intersects(columns.into_iter().collect())
    }
}

impl<'c> Planner<'c> {
    pub(super) fn members(&self, table: &'c Relation) -> Vec<&'c Relation> {
        let descends = |member: &&'c Relation| self.ancestors(member).iter().any(|ancestor| ancestor.id == table.id);
        std::iter::once(table).chain(self.catalog.family(table.table).filter(descends)).collect()
    }

    pub(super) fn ancestors(&self, relation: &Relation) -> Vec<&'c Relation> {
        let (mut found, mut pending) = (Vec::<&Relation>::new(), relation.parents.clone());
        while let Some(id) = pending.pop() {
            if let Some(parent) = self.catalog.relation_by_id(id).filter(|_| found.iter().all(|each| each.id != id)) {
                pending.extend(&parent.parents);
                found.push(parent);
            }
        }
        found
    }

    /// Returns the write's number, and the columns of the old rows that its consequences look at.
    pub(super) fn write(&mut self, table: &'c Relation, request: Request) -> PlanResult<(usize, ColumnSet)> {
        let (event, columns, defaults) = (request.event, request.columns, request.defaults);
        let written = self.add_write(table, request)?;
        self.visit(Subject::Write(table.id, event, columns), |planner, manner| match manner {
            Manner::Exact => planner.consequences(&written, defaults),
            Manner::Wide => {
                planner.fall_back(table, "its writes lead back to themselves, or are reached in many ways");
                let wide = planner.add_write(table, Request { columns, ..Request::wide(event) })?;
                planner.consequences(&wide, ColumnSet::ALL)
            }
        })?;
        Ok((written.index, self.inspected(&written)))
    }

    pub(super) fn add_write(&mut self, table: &'c Relation, request: Request) -> PlanResult<Written<'c>> {
        let Request { event, mut columns, before, after, cause, reported, .. } = request;
        self.reach_written(table);
        let members = self.members(table);
        self.spend(members.len())?;
        let partition_key = members.iter().fold(ColumnSet::NONE, |all, member| all | member.partition_key);
        let mut interference = self.interference(&members, &[event]);
        let moves = event == Event::Update && partition_key.intersects(columns | interference.assigned);
        if moves {
            interference = self.interference(&members, &[Event::Update, Event::Insert, Event::Delete]);
        }
        // If a trigger skips the insert into a row's new partition, the row has still been deleted from the old one,
        // but the command tag does not count it. So the count cannot be trusted.
        let reported = reported && !(moves && interference.may_skip);
        interference.may_skip |= request.may_skip;
        if members.iter().any(|member| member.kind == RelationKind::Foreign) {
            interference.assigned = ColumnSet::ALL;
            self.effects.irreversible |= self.behaviour().writes_foreign_tables_at_once;
        }
        columns |= interference.assigned;
        for column in members.iter().flat_map(|member| &member.columns) {
            if let Fill::Generated(from) = &column.fill
                && (from.columns.intersects(columns) || event == Event::Insert || moves)
            {
                columns |= ColumnSet::of(column.id);
                interference.assigned |= ColumnSet::of(column.id);
            }
        }
        if interference.may_revert {
            interference.assigned |= columns;
        }
        let root = self.catalog.root(table.table).filter(|root| reported && request.claims && !root.inheritance);
        let claim_key =
            root.and_then(|root| claim_key(root, if event == Event::Update { columns } else { ColumnSet::NONE }));
        // Daemons are raised by the columns that a statement sets, even to the same value. So in a table with daemon
        // keys, an assigned column always counts as changed.
        let compares = event == Event::Update && !self.context.directives.daemon_keys.contains_key(&table.table);
        let kept = table
            .columns
            .iter()
            .filter(|column| compares && columns.contains(column.id) && column.ty.has_one_spelling());
        let maybe_kept = kept.map(|column| column.id).collect();
        (self.effects.writes, self.marks.writes) = (true, self.marks.writes + 1);
        self.template.may_undo |= self.frame.catches;
        let disruptive = event != Event::Delete && self.skips_foreign_keys(table, &members);
        let after = after.without(interference.assigned);
        let (learnt_before, learnt_after) = (before, after);
        let (before, after) = (learnt_before.without_learnt(), learnt_after.without_learnt());
        let filters = WriteFilters { before: learnt_before, after: learnt_after, scan: None };
        let writes_every_row = !interference.may_skip
            && members.iter().all(|member| member.rules.is_empty() && member.kind != RelationKind::Foreign);
        self.look.writes.insert(self.template.writes.len(), (filters, writes_every_row));
        self.template.writes.push(WriteTemplate {
            extent: (!table.temporary && table.kind != RelationKind::View).then_some(Extent::Table(table.table)),
            event,
            columns,
            before,
            after,
            disruptive,
            cause: cause.or(self.frame.cause),
            reported,
            claim_key: claim_key.unwrap_or_default(),
            maybe_kept,
        });
        Ok(Written { index: self.template.writes.len() - 1, table, members, event, columns, moves, interference })
    }

    /// The columns of the old rows that the write's triggers, rules and constraints look at. They must count as read:
    /// if the write is rolled back, nothing else records that its outcome depended on them.
    fn inspected(&self, written: &Written) -> ColumnSet {
        let mut columns = written.interference.inspected;
        for member in &written.members {
            if !member.rules.is_empty() || written.moves {
                return ColumnSet::ALL;
            }
            // The partition that holds a row decides which triggers and checks it meets.
            columns |= member.partition_key;
            let generated = member.columns.iter().filter_map(|column| match &column.fill {
                Fill::Generated(expression) => Some(expression),
                _ => None,
            });
            let keys = member.foreign_keys.iter().map(|key| key.columns.iter().map(|(own, _)| *own).collect());
            let unique = member.indexes.iter().filter_map(|index| Some(index.unique.as_ref()?.involved));
            // An update evaluates every CHECK again. One that was never validated may fail on columns that the update
            // does not change.
            let checks = member.checks.iter().filter(|_| written.event == Event::Update);
            columns = checks.fold(columns, |all, check| all | check.columns);
            let together = generated.map(|each| each.columns).chain(keys).chain(unique);
            let rechecks = self.has_unvalidated_key(member);
            let changed = together
                .filter(|each| written.event == Event::Update && (rechecks || each.intersects(written.columns)));
            columns = changed.fold(columns, |all, each| all | each);
        }
        let referred = self.catalog.references_to(written.table.table).flat_map(|(_, key)| &key.columns);
        let referred = referred.map(|(_, parent)| *parent).collect::<ColumnSet>();
        if written.event == Event::Delete || referred.intersects(written.columns) {
            columns | referred
        } else {
            columns
        }
    }

    fn consequences(&mut self, written: &Written<'c>, defaults: ColumnSet) -> PlanResult<()> {
        let Written { table, event, .. } = *written;
        // A rule's actions are evaluated before the statement runs, when the rows of a cascade are not yet known. So
        // for a cascade, the rules are planned for any rows.
        self.rules(
            table,
            event,
            Some(written).filter(|_| self.template.writes[written.index].cause == self.frame.cause),
        )?;
        if event != Event::Delete {
            self.fill_defaults(table, defaults)?;
            self.check_row(written)?;
            self.check_unique(written);
            self.check_parents(written);
        }
        if event != Event::Insert {
            self.follow_references(written)?;
        }
        if self.behaviour().evaluates_whole_rows {
            self.evaluate_row(written)?;
        }
        self.fire_all(written)
    }

    /// Firebird tries the checks of all domains on an updated row, and works out a computed column whenever a trigger
    /// or a check looks at it.
    fn evaluate_row(&mut self, written: &Written<'c>) -> PlanResult<()> {
        let inspected = self.inspected(written);
        for column in &written.table.columns {
            if written.event == Event::Update {
                self.run_routines(&column.ty.checks)?;
            }
            if inspected.contains(column.id) {
                self.run_routines(&column.ty.casts)?;
            }
        }
        Ok(())
    }

    pub(super) fn fill_defaults(&mut self, relation: &'c Relation, columns: ColumnSet) -> PlanResult<()> {
        for column in relation.columns.iter().filter(|column| columns.contains(column.id)) {
            self.marks.generators += usize::from(matches!(column.fill, Fill::Identity { .. }));
            if let Fill::Default(expression) = &column.fill {
                self.run_routines(&expression.routines)?;
            }
        }
        Ok(())
    }

    /// Runs the routines that compute from a new row or test it.
    fn check_row(&mut self, written: &Written<'c>) -> PlanResult<()> {
        let mut routines = Vec::new();
        for member in written.members.iter().chain(&self.ancestors(written.table)) {
            routines.extend(member.checks.iter().flat_map(|check| &check.routines));
            for column in member.columns.iter().filter(|column| written.columns.contains(column.id)) {
                routines.extend(column.ty.checks.iter().chain(&column.ty.casts));
                if let Fill::Generated(expression) = &column.fill {
                    routines.extend(&expression.routines);
                }
            }
        }
        routines.sort();
        routines.dedup();
        self.run_routines(&routines)?;
        if written.table.row_security {
            self.policies(written.table, None)?;
        }
        Ok(())
    }

    fn fire_all(&mut self, written: &Written<'c>) -> PlanResult<()> {
        let mut fired = Vec::new();
        for &member in &written.members {
            for (at, trigger) in member.triggers.iter().enumerate() {
                let listens = |event: &Event| {
                    written.fires(*event)
                        && (*event != Event::Update
                            || trigger.columns.is_empty()
                            || written.changes(trigger.columns.iter().copied()))
                };
                // Every partition has a copy of its parent's triggers.
                if trigger.events.iter().any(listens) && !fired.contains(&trigger) {
                    fired.push(trigger);
                    let row = Some(written).filter(|_| trigger.for_each_row && trigger.timing != Timing::Instead);
                    self.fire(member, at, row)?;
                }
            }
        }
        Ok(())
    }
}

/// The primary key, if equal values of it certainly mean one row, both before and after a change of some columns.
fn claim_key(root: &Relation, changed: ColumnSet) -> Option<Vec<ColumnId>> {
    let index = root.primary_key().filter(|index| index.unique.as_ref().is_some_and(|unique| !unique.deferrable))?;
    let exact = |column: &ColumnId| {
        let comparison = root.column_by_id(*column).map_or(Comparison::Opaque, |column| column.ty.comparison);
        !changed.contains(*column) && !matches!(comparison, Comparison::Opaque | Comparison::Caseless)
    };
    index.columns.iter().map(|column| column.filter(exact)).collect()
}
