//! INSERT, UPDATE, DELETE and MERGE.

use std::sync::Arc;

use super::condition::own_slot;
use super::consequence::Request;
use super::formula::Formula;
use super::from::Joined;
use super::query::Audience;
use super::scope::{Heading, Range, Scope, Sym};
use super::target::Target;
use super::{PlanResult, Planner};
use crate::catalog::{Column, Comparison, Event, Fill, Type};
use crate::footprint::{ColumnSet, Visibility};
use crate::sql::analysis::syntax::{
    Assignment, Body, Change, ChangeKind, Expr, Insert, Item, Literal, MergeAction, MergeClause, Name, Query, Table,
};
use crate::sql::analysis::template::{Check, Filter, Term, Test};

/// The column that a value goes to, if we know it, and whether the value replaces all of it.
type Destination<'c> = Option<(&'c Column, bool)>;

impl<'c> Planner<'c> {
    /// Returns the columns of RETURNING.
    pub(super) fn change(&mut self, change: &Change, scope: &Scope, audience: Audience) -> PlanResult<Heading> {
        let (first_var, before) = (self.vars.len(), self.marks);
        let (mut target, mut joined) = self.target(&change.target, change.alias.as_deref())?;
        target.calls_routines = self.marks.routines + self.marks.volatile_calls
            > before.routines + before.volatile_calls
            || self.uses_own_operators && !target.is_plain();
        target.reported = audience == Audience::Client;
        if !matches!(change.kind, ChangeKind::Modify { .. }) {
            // A row that the policies keep out makes these statements fail, so it matters to them.
            target.scans().for_each(|scan| self.scans[scan].notes.policies.filter = None);
        }
        match &change.kind {
            ChangeKind::Insert(insert) => self.insert(&mut target, insert, scope)?,
            ChangeKind::Modify { assignments, from, filter } => {
                target.expect(if assignments.is_some() { Event::Update } else { Event::Delete });
                let with_target = self.marks;
                joined = self.tables(joined, from, scope)?;
                let scope = scope.with(&joined.ranges);
                self.filter(&mut joined.node, filter.as_ref(), &scope)?;
                self.guard_dropped_rows(joined.node.scans.iter().copied(), before);
                target.filtered = filter.is_some();
                let partners = self.marks.partners_since(with_target, 0);
                let deciding = target.scan().map(|scan| self.scans[scan].columns);
                let known = joined.node.known();
                let request = self.modification(&target, assignments.as_deref(), &known, &scope)?;
                self.attach_subqueries(&mut joined.node)?;
                let write = self.apply(&mut target, Request { claims: true, ..request })?;
                if let Some(write) = write {
                    self.follow_single_row(&target, write, &joined.node.scans);
                    deciding.into_iter().for_each(|deciding| self.note_target(&target, write, deciding, &known));
                    if let Some((scan, deciding)) = target.scan().zip(deciding).filter(|_| target.is_plain()) {
                        self.note_locked(scan, deciding, partners, self.template.writes[write].reported);
                    }
                    if self.marks.writing_calls > before.writing_calls && self.behaviour().has_read_committed {
                        target.scans().for_each(|scan| self.note_repeated_writes(scan));
                    }
                }
            }
            ChangeKind::Merge { source, on, clauses } => {
                let own = (joined, first_var..self.vars.len());
                joined = self.merge(&mut target, own, (source, on), clauses, scope)?;
            }
        }
        let mut heading = Heading::default();
        if let Some(items) = &change.returning {
            let mut ranges = joined.ranges.clone();
            ranges.extend(["old", "new"].map(|name| Range {
                name: Some(name.into()),
                qualified_only: true,
                ..target.range.clone()
            }));
            heading = self.returned(items, ranges, scope)?;
        }
        let shares_name = joined.ranges.iter().filter(|range| range.name == target.range.name).count() > 1;
        if target.reported && !shares_name && !matches!(change.kind, ChangeKind::Merge { .. }) {
            match self.behaviour().returns_one_row {
                true => self.plan_single_image(&target, change),
                false => self.plan_images(&target, change.returning.is_none()),
            }
        }
        Ok(heading)
    }

    /// Plans the client's RETURNING clause. It sees the new rows, for which the statement's conditions need not hold,
    /// so its columns get fresh variables.
    fn returned(&mut self, items: &[Item], mut ranges: Vec<Range>, scope: &Scope) -> PlanResult<Heading> {
        for column in ranges.iter_mut().flat_map(|range| &mut range.heading.columns) {
            if let Sym::Var(var) = &mut column.sym {
                *var = self.new_var(self.vars[*var].ty.clone(), self.vars[*var].column);
            }
        }
        let heading = self.items(items, &scope.with(&ranges))?;
        self.touch_all(&heading);
        self.level.subqueries.clear();
        Ok(heading)
    }

    /// An update, or a delete if there are no assignments, of the rows of which `known` holds.
    pub(super) fn modification(
        &mut self,
        target: &Target<'c>,
        assignments: Option<&[Assignment]>,
        known: &Formula,
        scope: &Scope,
    ) -> PlanResult<Request> {
        let before = known.project(&self.row_vars(target));
        let Some(assignments) = assignments else { return Ok(Request { before, ..Request::wide(Event::Delete) }) };
        let (mut destinations, mut syms, mut defaults) = (Vec::new(), Vec::new(), ColumnSet::NONE);
        for Assignment { columns, value } in assignments {
            let fields = match value {
                Expr::Row(fields) if columns.len() > 1 && !fields.iter().any(Expr::expands) => {
                    fields.iter().map(Some).collect()
                }
                _ if columns.len() == 1 => vec![Some(value)],
                _ => self.value(value, scope).map(|_| Vec::new())?,
            };
            for (at, name) in columns.iter().enumerate() {
                let (destination, field) = (self.destination(target, name)?, fields.get(at).copied().flatten());
                if let (Some((column, _)), Some(Expr::Default)) = (destination, field) {
                    defaults |= ColumnSet::of(column.id);
                }
                // Assigning to a field or an element of a column reads the rest of that column.
                target
                    .range
                    .heading
                    .find(&name[0])
                    .filter(|_| name.len() > 1)
                    .into_iter()
                    .for_each(|sym| self.touch(sym));
                syms.push(field.map_or(Ok(Sym::Opaque), |field| self.value_or_default(field, scope))?);
                destinations.push(destination);
            }
        }
        let columns =
            destinations.iter().map(|each| each.map_or(ColumnSet::ALL, |(column, _)| ColumnSet::of(column.id)));
        let columns = columns.fold(ColumnSet::NONE, |all, each| all | each);
        let after = self.stored(&destinations, &syms, known);
        Ok(Request { columns, before, after, defaults, ..Request::wide(Event::Update) })
    }

    /// The caller accounts for the column's default.
    fn value_or_default(&mut self, value: &Expr, scope: &Scope) -> PlanResult<Sym> {
        if matches!(value, Expr::Default) { Ok(Sym::Opaque) } else { self.value(value, scope) }
    }

    fn destination(&self, target: &Target<'c>, name: &Name) -> PlanResult<Destination<'c>> {
        match target.range.heading.columns.iter().find(|output| output.name.as_deref() == Some(&name[0])) {
            Some(output) => Ok(self.base_column(target, output).map(|column| (column, name.len() == 1))),
            None if target.range.heading.open => Ok(None),
            None => Err(self.missing("column", name)),
        }
    }

    /// What the columns hold after the values have been assigned to them.
    fn stored(&mut self, destinations: &[Destination], syms: &[Sym], known: &Formula) -> Filter {
        let (mut tests, mut copied) = (Vec::new(), Vec::new());
        for (destination, sym) in destinations.iter().zip(syms) {
            let Some((Column { id, ty, .. }, true)) = destination else { continue };
            match sym {
                Sym::Term(term) => {
                    self.note_use(term, ty);
                    let is_null = *term == Term::Constant(Literal::Null);
                    if ty.comparison != Comparison::Opaque || is_null {
                        tests.push(Filter::Test(
                            *id,
                            Arc::new(Test { ty: ty.clone(), check: Check::Stored(term.clone()) }),
                        ));
                    }
                }
                Sym::Var(var) if keeps_value(&self.vars[*var].ty, ty) => copied.push((*var, *id)),
                _ => {}
            }
        }
        let copied = if copied.is_empty() { Filter::Any } else { known.project(&copied) };
        Filter::all([Filter::each(own_slot(syms), Filter::all(tests)), copied])
    }

    /// An insert of rows with these values, each with the positions that take their default.
    fn insertion(
        &mut self,
        target: &Target<'c>,
        names: &[Name],
        rows: &[Proposal],
        known: &Formula,
    ) -> PlanResult<Request> {
        let destinations: Vec<_> = match names {
            [] => target
                .range
                .heading
                .columns
                .iter()
                .map(|column| Some((self.base_column(target, column)?, true)))
                .collect(),
            _ => names.iter().map(|name| self.destination(target, name)).collect::<PlanResult<_>>()?,
        };
        let (mut images, mut defaults) = (Vec::new(), ColumnSet::NONE);
        for Proposal { syms, defaulted, open, .. } in rows {
            let given = destinations.iter().take(if *open { 0 } else { syms.len() }).enumerate();
            let given: Vec<_> = given
                .filter(|(at, _)| !defaulted.contains(at))
                .filter_map(|(_, each)| Some(each.as_ref()?.0.id))
                .collect();
            let omitted = target
                .table()
                .into_iter()
                .flat_map(|table| &table.columns)
                .filter(|column| !given.contains(&column.id));
            let mut image = vec![if *open { Filter::Any } else { self.stored(&destinations, syms, known) }];
            for column in omitted {
                defaults |= ColumnSet::of(column.id);
                if column.fill == Fill::Null && !open && target.is_plain() {
                    image.push(holds_null(column));
                }
            }
            self.spend(image.len() + syms.len())?;
            images.push(Filter::all(image));
        }
        Ok(Request { after: Filter::any(images), defaults, ..Request::wide(Event::Insert) })
    }

    fn proposal(&mut self, row: &[Expr], scope: &Scope) -> PlanResult<Proposal> {
        let defaulted =
            row.iter().enumerate().filter(|(_, value)| matches!(value, Expr::Default)).map(|(at, _)| at).collect();
        let (mut syms, mut generated) = (Vec::new(), Some(Vec::new()));
        for (at, value) in row.iter().enumerate() {
            let before = self.marks;
            syms.push(self.value_or_default(value, scope)?);
            if self.marks.generators > before.generators {
                generated = generated.filter(|_| self.marks.is_self_contained_since(before));
                generated.iter_mut().for_each(|generated| generated.push(at));
            }
        }
        Ok(Proposal { syms, defaulted, generated, open: row.iter().any(Expr::expands) })
    }

    fn insert(&mut self, target: &mut Target<'c>, insert: &Insert, scope: &Scope) -> PlanResult<()> {
        if insert.conflict.is_none() {
            target.expect(Event::Insert);
        }
        let (mut known, mut spelt_out, before) = (Formula::True, true, self.marks);
        let rows = match &insert.source {
            None => vec![self.proposal(&[], scope)?],
            Some(Query { body: Body::Values(rows), with, order, limits, .. })
                if with.len() + order.len() + limits.len() == 0 =>
            {
                rows.iter().map(|row| self.proposal(row, scope)).collect::<PlanResult<_>>()?
            }
            Some(query) => {
                let rows = self.query(query, scope)?;
                self.touch_all(&rows.heading);
                (known, spelt_out) = (rows.node.known(), false);
                let syms = rows.heading.columns.into_iter().map(|column| column.sym).collect();
                vec![Proposal { syms, defaulted: Vec::new(), generated: None, open: rows.heading.open }]
            }
        };
        // A set-returning function can turn one row of VALUES into any number of rows.
        let spelt_out = spelt_out && !self.returns_sets;
        self.level.subqueries.clear();
        let mut request = self.insertion(target, &insert.columns, &rows, &known)?;
        let generated = rows.iter().map(|row| row.generated.clone().filter(|_| !row.open)).collect::<Option<Vec<_>>>();
        // In the other rows, a column that one row generates would be replaced too, though its value may come from a table.
        if let Some(generated) = generated
            .filter(|_| spelt_out && target.reported && (rows.len() == 1 || self.marks.is_self_contained_since(before)))
        {
            self.note_insert(
                target,
                insert,
                rows.first().map_or(0, |row| row.syms.len()),
                &generated.concat(),
                request.defaults,
            );
        }
        if insert.ignores_identities {
            let columns = target.table().into_iter().flat_map(|table| &table.columns);
            let identities =
                columns.filter(|column| matches!(column.fill, Fill::Identity { .. })).map(|column| column.id);
            request.after = request.after.without(identities.collect());
        }
        target.scans().for_each(|scan| self.scans[scan].discarded = true);
        let write = self.apply(target, Request { may_skip: insert.conflict.is_some(), ..request })?;
        let Some(conflict) = &insert.conflict else { return Ok(()) };
        if spelt_out && target.reported {
            self.template.proposed_rows =
                rows.iter().map(|row| own_slot(&row.syms)).collect::<Option<_>>().unwrap_or_default();
        }
        self.conflict(target, conflict, &insert.columns, write, scope)
    }

    fn merge(
        &mut self,
        target: &mut Target<'c>,
        (own, own_vars): (Joined<'c>, std::ops::Range<usize>),
        (source, on): (&Table, &Expr),
        clauses: &[MergeClause],
        outer: &Scope,
    ) -> PlanResult<Joined<'c>> {
        let before = self.marks;
        let mut joined = self.table(source, outer, outer)?;
        let (source_ranges, source_facts) = (joined.ranges.clone(), joined.node.known());
        let (target_facts, source_vars) = (own.node.known(), own_vars.end..self.vars.len());
        joined.ranges.extend(own.ranges);
        self.filters = true;
        let on = self.requirement(on, &outer.with(&joined.ranges))?;
        match clauses.iter().any(|clause| clause.unmatched_target) {
            true => self.full_join(&mut joined.node, own.node, (source_vars, own_vars), &on)?,
            false => self.outer_join(&mut joined.node, own.node, own_vars, on.clone())?,
        }
        self.guard_dropped_rows(joined.node.scans.iter().copied(), before);
        let matched = Formula::all([on, source_facts.clone(), target_facts]);
        let alters = |clause: &MergeClause| matches!(clause.action, MergeAction::Update(_) | MergeAction::Delete);
        // On some PostgreSQL releases, MERGE goes on with a row that a concurrent transaction has updated, where it
        // should fail. Recording a read of the latest state orders the MERGE both before and after that transaction, so
        // the certifier refuses it, as a fixed release would.
        if self.catalog.particulars.merge_follows_updates && clauses.iter().any(alters) {
            for scan in target.scans() {
                (self.scans[scan].visibility, self.scans[scan].columns) = (Visibility::Latest, ColumnSet::ALL);
            }
        }
        let target_ranges = [target.range.clone()];
        for MergeClause { unmatched_target, condition, action } in clauses {
            let (ranges, facts) = match action {
                _ if *unmatched_target => (&target_ranges[..], &Formula::True),
                MergeAction::Insert { .. } => (&source_ranges[..], &source_facts),
                _ => (&joined.ranges[..], &matched),
            };
            let scope = outer.with(ranges);
            let condition = condition.as_ref().map(|condition| self.requirement(condition, &scope)).transpose()?;
            let known = Formula::all(condition.into_iter().chain([facts.clone()]));
            let request = match action {
                MergeAction::Insert { columns, values } => {
                    let row = self.proposal(values, &scope)?;
                    self.insertion(target, columns, &[row], &known)?
                }
                MergeAction::Update(assignments) => self.modification(target, Some(assignments), &known, &scope)?,
                MergeAction::Delete => self.modification(target, None, &known, &scope)?,
                MergeAction::Nothing => continue,
            };
            self.apply(target, request)?;
        }
        self.level.subqueries.clear();
        Ok(joined)
    }
}

/// One row of an insert.
struct Proposal {
    syms: Vec<Sym>,
    /// The positions that say DEFAULT.
    defaulted: Vec<usize>,
    /// The positions that hold generated values. `None` if a replay could not be given one of them.
    generated: Option<Vec<usize>>,
    /// Which value goes where is not known.
    open: bool,
}

pub fn holds_null(column: &Column) -> Filter {
    Filter::Test(column.id, Arc::new(Test { ty: column.ty.clone(), check: Check::IsNull(true) }))
}

/// Whether assigning a value of one type to a column of another leaves it as it is.
pub fn keeps_value(from: &Type, to: &Type) -> bool {
    let alike = std::mem::discriminant(&from.comparison) == std::mem::discriminant(&to.comparison);
    let widens = (from.comparison, to.comparison) == (Comparison::Integer, Comparison::Decimal);
    from.comparison != Comparison::Opaque
        && (alike || widens)
        && to.modifier.is_none_or(|_| to.modifier == from.modifier)
}
