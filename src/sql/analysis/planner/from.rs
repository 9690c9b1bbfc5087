//! FROM clauses: tables, views and joins.

use std::ops;

use super::formula::{Formula, Var};
use super::frame::Frame;
use super::node::{Node, Scan};
use super::query::{Audience, Lineage, Rows};
use super::scope::{Heading, Output, Range, Scope, Sym, visible};
use super::second_look::ScanNotes;
use super::temporary::is_private;
use super::value::terms;
use super::{PlanResult, Planner};
use crate::catalog::{Comparison, Dependent, Relation, RelationKind};
use crate::footprint::{ColumnSet, Visibility};
use crate::sql::analysis::Unanalyzable;
use crate::sql::analysis::syntax::{Alias, Comparator, Expr, Join, JoinKind, JoinOn, Literal, Name, Table};
use crate::sql::analysis::template::{Term, Waiting};

/// Some items of a FROM clause, joined.
#[derive(Default)]
pub struct Joined<'c> {
    pub node: Node,
    pub ranges: Vec<Range>,
    pub lineage: Lineage<'c>,
}

impl<'c> Joined<'c> {
    fn single(rows: Rows<'c>, name: Option<&str>) -> Self {
        Self { node: rows.node, ranges: vec![Range::new(name, rows.heading)], lineage: rows.lineage }
    }
}

impl<'c> Planner<'c> {
    /// Adds the items of a list to those that come before it.
    pub(super) fn tables(&mut self, mut joined: Joined<'c>, tables: &[Table], outer: &Scope) -> PlanResult<Joined<'c>> {
        for table in tables {
            let next = self.table(table, outer, &outer.with(&joined.ranges))?;
            joined.lineage = if joined.ranges.is_empty() { next.lineage } else { Lineage::default() };
            self.inner_join(&mut joined.node, next.node, Formula::True)?;
            joined.ranges.extend(next.ranges);
        }
        Ok(joined)
    }

    /// Plans one item of a FROM clause. `lateral` is the scope `outer` plus the items to its left.
    pub(super) fn table(&mut self, table: &Table, outer: &Scope, lateral: &Scope) -> PlanResult<Joined<'c>> {
        self.marks.row_sources += 1;
        self.marks.derived_tables += usize::from(matches!(table, Table::Query { .. } | Table::Function { .. }));
        let (mut joined, alias) = self.descend(|planner| {
            Ok(match table {
                Table::Named { name, alias } => (planner.named(name, outer)?, alias),
                Table::Query { query, lateral: sees_left, alias } => {
                    (Joined::single(planner.query(query, if *sees_left { lateral } else { outer })?, None), alias)
                }
                Table::Function { call, alias } => (planner.function(call, alias.as_ref(), lateral)?, &None),
                Table::Joined { first, joins, alias } => (planner.joins(first, joins, outer, lateral)?, alias),
            })
        })?;
        self.alias(&mut joined, alias.as_ref());
        Ok(joined)
    }

    /// The columns of a function are not known, except for those of `unnest` over arrays that the statement gives.
    fn function(&mut self, call: &Expr, alias: Option<&Alias>, scope: &Scope) -> PlanResult<Joined<'c>> {
        let (arrays, level) = self.on_new_level(|planner| match call {
            Expr::Call(call) if planner.language().is_unnest(&planner.routines(&call.name)) => {
                planner.values(&call.arguments, scope)
            }
            _ => planner.value(call, scope).map(|_| Vec::new()),
        })?;
        let name = alias.map(|alias| alias.name.as_str()).or(call.column_name());
        let mut names: Vec<_> = alias.iter().flat_map(|alias| &alias.columns).map(String::as_str).collect();
        names.extend(name.filter(|_| names.is_empty() && arrays.len() == 1));
        // The shorter arrays are padded with NULL, and an array of rows would make several columns.
        let padding = (arrays.len() > 1).then_some(Term::Constant(Literal::Null));
        let elements = terms(arrays).unwrap_or_default().into_iter().take_while(
            |array| matches!(array, Term::Cast { ty, array: true, .. } if ty.comparison != Comparison::Opaque),
        );
        let column = |(array, name): (Term, &str)| {
            let values = Term::List([Term::Elements(Box::new(array))].into_iter().chain(padding.clone()).collect());
            Output::new(Some(name.into()), Sym::Term(Term::Varying(Box::new(values))))
        };
        let heading = Heading { columns: elements.zip(names).map(column).collect(), open: true };
        Ok(Joined::single(Rows { node: Node::of(level.subqueries), heading, ..Rows::default() }, name))
    }

    fn alias(&mut self, joined: &mut Joined, alias: Option<&Alias>) {
        if alias.is_some() && joined.ranges.len() > 1 {
            joined.ranges = vec![Range::new(None, visible(&joined.ranges))];
        }
        joined.ranges.iter_mut().for_each(|range| self.apply_alias(range, alias));
    }

    fn named(&mut self, name: &Name, scope: &Scope) -> PlanResult<Joined<'c>> {
        let label = name.last().map(String::as_str);
        if let [only] = name.as_slice() {
            if let Some((binding, own_scope)) = scope.cte(only) {
                return Ok(Joined::single(self.mention(binding, &own_scope)?, label));
            }
            if self.frame.locals.transition_tables.contains(only) {
                return Ok(Joined::single(Rows { heading: Heading::unknown(), ..Rows::default() }, label));
            }
        }
        Ok(self.any_relation(name)?.0)
    }

    /// The relation of a name. If the name may mean several, all are read whole, and each one's lineage is listed.
    pub(super) fn any_relation(&mut self, name: &Name) -> PlanResult<(Joined<'c>, Vec<Lineage<'c>>)> {
        let candidates = self.relations(name);
        name.last().into_iter().for_each(|last| self.note_name(last));
        if let [relation] = candidates[..] {
            let mut joined = self.relation(relation)?;
            if is_private(relation) {
                joined.ranges[0] = Range::new(name.last().map(String::as_str), Heading::unknown());
            }
            return Ok((joined, Vec::new()));
        }
        if candidates.is_empty() && !(self.context.catalog.is_none() && self.language().is_system_name(name)) {
            return Err(self.missing("relation", name));
        }
        let mut lineages = Vec::new();
        for relation in candidates {
            lineages.push(self.read_whole(relation)?);
            self.fall_back(relation, "its name may mean any of several relations");
        }
        let mut joined =
            Joined::single(Rows { heading: Heading::unknown(), ..Rows::default() }, name.last().map(String::as_str));
        joined.ranges[0].schema = name.iter().rev().nth(1).map(|schema| schema.as_str().into());
        Ok((joined, lineages))
    }

    pub(super) fn read_whole(&mut self, relation: &'c Relation) -> PlanResult<Lineage<'c>> {
        let joined = self.relation(relation)?;
        joined.ranges.iter().for_each(|range| self.touch_row(range));
        Ok(joined.lineage)
    }

    pub(super) fn relation(&mut self, relation: &'c Relation) -> PlanResult<Joined<'c>> {
        self.reach(&relation.name);
        self.marks.unrepeatable += 1;
        self.marks.relations += 1;
        let mut rows = match relation.kind {
            _ if is_private(relation) => self.private_rows(),
            // Snapshots do not cover system tables or sequences, so the guarantee does not either, and they get no
            // read.
            RelationKind::System | RelationKind::Sequence => Rows { heading: Heading::unknown(), ..Rows::default() },
            RelationKind::View => self.definition(relation)?,
            _ => self.scan(relation)?,
        };
        for column in &mut rows.heading.columns {
            let name = column.name.as_deref().unwrap_or_default();
            column.unconfirmed =
                self.frame.dependencies.as_ref().is_some_and(|known| !known.includes(&relation.name, name));
        }
        rows.lineage.relations.insert(0, relation);
        if relation.kind == RelationKind::View && !(relation.triggers.is_empty() && relation.rules.is_empty()) {
            rows.lineage.exposed.extend(rows.heading.columns.iter().map(|column| column.sym.clone()));
        }
        self.cast_rows_of(relation);
        let scan = rows.lineage.scan.filter(|_| relation.kind != RelationKind::View);
        let mut joined = Joined::single(rows, Some(&relation.name));
        (joined.ranges[0].schema, joined.ranges[0].scan) = (Some(relation.schema.as_str().into()), scan);
        if let Some(bound) = &relation.bound {
            // All partitions share one table id. Restrict the scan to this partition's bound, or it would conflict with
            // writes to the other partitions.
            let rows =
                self.stored_query(relation, Some(bound), "SELECT WHERE ", &Scope::default().with(&joined.ranges))?;
            self.restrict(&mut joined.node, rows.node.known())?;
        }
        if relation.row_security {
            let scans = self.policies(relation, Some(&joined.ranges[0]))?;
            joined.node.scans.extend(scans);
        }
        Ok(joined)
    }

    /// The query of a view.
    pub(super) fn definition(&mut self, view: &'c Relation) -> PlanResult<Rows<'c>> {
        let mut rows = self.stored_query(view, view.definition.as_deref(), "", &Scope::default())?;
        self.rename(&mut rows.heading, &view.columns.iter().map(|column| column.name.clone()).collect::<Vec<_>>());
        Ok(rows)
    }

    pub(super) fn stored_query(
        &mut self,
        owner: &Relation,
        text: Option<&str>,
        prefix: &str,
        scope: &Scope,
    ) -> PlanResult<Rows<'c>> {
        let text = format!("{prefix}{}", text.ok_or_else(|| hidden(owner))?);
        let mut frame =
            Frame { dependencies: self.catalog.dependencies(Dependent::View(owner.id)), ..self.frame.stored(true) };
        frame.has_session_privileges &= owner.kind != RelationKind::View || owner.runs_as_caller;
        let planned = self.within(frame, |planner| {
            planner.spend(text.len())?;
            let parsed = planner.language().stored(&text, planner.catalog)?;
            planner.parsed(&parsed, scope, Audience::Nobody)
        });
        planned.map_err(|cause| cause.inside(&owner.qualified_name()))
    }

    fn scan(&mut self, relation: &'c Relation) -> PlanResult<Rows<'c>> {
        self.spend(relation.columns.len())?;
        let id = self.scans.len();
        let (mut vars, mut heading) = (Vec::new(), Heading::default());
        for column in &relation.columns {
            let var = self.new_var(column.ty.clone(), Some((id, column.id)));
            vars.push((var, column.id));
            heading.columns.push(Output::new(Some(column.name.as_str().into()), Sym::Var(var)));
        }
        self.scans.push(Scan {
            relation,
            vars,
            // Which partition holds a row decides whether a query of that partition finds it.
            columns: self.ancestors(relation).iter().fold(ColumnSet::NONE, |all, parent| all | parent.partition_key),
            visibility: if self.frame.sees_latest { Visibility::Latest } else { Visibility::Snapshot },
            may_fail_on_others: false,
            needs: Vec::new(),
            shields: Vec::new(),
            cause: self.frame.cause,
            unfiltered: None,
            conditioned: false,
            discarded: false,
            waiting: Waiting::No,
            partner: None,
            notes: ScanNotes::in_frame(&self.frame),
        });
        Ok(Rows { node: Node::of(vec![id]), heading, lineage: Lineage { scan: Some(id), ..Lineage::default() } })
    }

    fn joins(&mut self, first: &Table, joins: &[Join], outer: &Scope, lateral: &Scope) -> PlanResult<Joined<'c>> {
        let first_var = self.vars.len();
        let mut left = self.table(first, outer, lateral)?;
        for join in joins {
            let middle = self.vars.len();
            let right = self.table(&join.table, outer, &lateral.with(&left.ranges))?;
            let sides = (first_var..middle, middle..self.vars.len());
            self.join(&mut left, right, (join.kind, &join.on), sides, outer)?;
        }
        left.lineage = Lineage::default();
        Ok(left)
    }

    /// `sides` are the variables of the left and the right one.
    fn join(
        &mut self,
        left: &mut Joined<'c>,
        mut right: Joined<'c>,
        (kind, on): (JoinKind, &JoinOn),
        sides: (ops::Range<Var>, ops::Range<Var>),
        outer: &Scope,
    ) -> PlanResult<()> {
        let split = left.ranges.len();
        left.ranges.append(&mut right.ranges);
        self.spend(left.ranges.iter().map(|range| range.heading.size()).sum())?;
        let (shared, condition) = match on {
            JoinOn::Condition(condition) => (Some(Vec::new()), self.requirement(condition, &outer.with(&left.ranges))?),
            JoinOn::Using(names) => self.equate(left.ranges.split_at(split), Some(names)),
            JoinOn::Natural => self.equate(left.ranges.split_at(split), None),
        };
        let (left_ranges, right_ranges) = left.ranges.split_at_mut(split);
        if matches!(kind, JoinKind::Left | JoinKind::Full) {
            self.make_nullable(right_ranges, &sides.1);
        }
        if matches!(kind, JoinKind::Right | JoinKind::Full) {
            self.make_nullable(left_ranges, &sides.0);
        }
        match kind {
            JoinKind::Inner => self.inner_join(&mut left.node, right.node, condition)?,
            JoinKind::Left => self.outer_join(&mut left.node, right.node, sides.1, condition)?,
            JoinKind::Right => {
                let optional = std::mem::replace(&mut left.node, right.node);
                self.outer_join(&mut left.node, optional, sides.0, condition)?;
            }
            JoinKind::Full => self.full_join(&mut left.node, right.node, sides, &condition)?,
        }
        if shared.as_ref().is_none_or(|names| !names.is_empty()) {
            self.merge_columns(&mut left.ranges, split, shared, kind);
        }
        Ok(())
    }

    /// The columns that USING or NATURAL compares, if they are known, and the condition on them.
    fn equate(&mut self, sides: (&[Range], &[Range]), names: Option<&Vec<String>>) -> (Option<Vec<String>>, Formula) {
        let (left, right) = (visible(sides.0), visible(sides.1));
        if names.is_none() && (left.may_hide_names() || right.may_hide_names()) {
            [left, right].iter().for_each(|side| self.touch_all(side));
            return (None, Formula::True);
        }
        let common =
            left.columns.iter().filter_map(|column| column.name.as_deref()).filter(|name| right.find(name).is_some());
        let names = names.cloned().unwrap_or_else(|| common.map(str::to_owned).collect());
        let was_in_condition = std::mem::replace(&mut self.level.in_condition, true);
        let equal = |name: &String| {
            let [a, b] = [&left, &right].map(|side| side.find(name).cloned().unwrap_or(Sym::Opaque));
            [&a, &b].into_iter().for_each(|sym| self.touch(sym));
            self.compare(Comparator::Equal, &a, &b)
        };
        let condition = Formula::all(names.iter().map(equal));
        self.level.in_condition = was_in_condition;
        (Some(names), condition)
    }

    /// Forgets the values of an outer join's optional columns that are constants or come from outside that side. In a
    /// NULL-extended row, those are NULL too.
    fn make_nullable(&mut self, ranges: &mut [Range], own: &ops::Range<Var>) {
        for column in ranges.iter_mut().flat_map(|range| &mut range.heading.columns) {
            if !matches!(column.sym, Sym::Var(var) if own.contains(&var)) {
                self.blur(&mut column.sym);
            }
        }
    }

    /// Puts the columns of a join with USING in the order and under the names that SQL gives them.
    fn merge_columns(&mut self, ranges: &mut Vec<Range>, split: usize, shared: Option<Vec<String>>, kind: JoinKind) {
        let (left, right, all) = (visible(&ranges[..split]), visible(&ranges[split..]), visible(ranges));
        let heading = shared.map_or_else(Heading::unknown, |names| {
            let merged = |name: &String| {
                // The merged column has the common type of the two, so it is one of them only if they compare alike.
                let sym = match (left.find(name), right.find(name)) {
                    (Some(&Sym::Var(a)), Some(&Sym::Var(b)))
                        if kind != JoinKind::Full && self.vars[a].ty.comparison == self.vars[b].ty.comparison =>
                    {
                        let var = if kind == JoinKind::Right { b } else { a };
                        self.vars[var].is_recast |= self.vars[a].ty != self.vars[b].ty;
                        Sym::Var(var)
                    }
                    _ => Sym::Opaque,
                };
                Output::new(Some(name.as_str().into()), sym)
            };
            let is_own = |column: &Output| !names.iter().any(|name| column.name.as_deref() == Some(name));
            Heading { columns: names.iter().map(merged).chain(all.columns.into_iter().filter(is_own)).collect(), ..all }
        });
        ranges.iter_mut().for_each(|range| range.qualified_only = true);
        ranges.push(Range::new(None, heading));
    }
}

pub fn hidden(owner: &Relation) -> Unanalyzable {
    Unanalyzable::new(format!("a definition of {} was locked when the schema was read", owner.qualified_name()))
}
