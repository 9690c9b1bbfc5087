//! Queries: WITH, SELECT, VALUES and set operations.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use super::formula::Formula;
use super::node::{Node, ScanId};
use super::page::Selection;
use super::routine::is_users;
use super::scope::{Binding, Heading, Output, Range, Scope, Sym};
use super::{PlanResult, Planner};
use crate::catalog::{Relation, Type};
use crate::sql::analysis::syntax::{Body, Comparator, Expr, Item, Parsed, Query, Select};
use crate::sql::analysis::template::Term;

/// The result of a query.
#[derive(Default)]
pub struct Rows<'c> {
    pub node: Node,
    pub heading: Heading,
    pub lineage: Lineage<'c>,
}

/// Where a write through a view would go: the relations from the view inwards, each of which selects from the next
/// alone, and the scan of the last if that is a table.
#[derive(Clone, Default)]
pub struct Lineage<'c> {
    pub relations: Vec<&'c Relation>,
    pub scan: Option<ScanId>,
    /// The columns of those views that have triggers or rules, which an outer view may leave out.
    pub exposed: Vec<Sym>,
}

/// Who gets a statement's row count and result.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Client,
    Nobody,
}

impl<'c> Planner<'c> {
    pub(super) fn parsed(&mut self, parsed: &Parsed, scope: &Scope, audience: Audience) -> PlanResult<Rows<'c>> {
        // Without a catalog, any operator may be one that the transaction has just made.
        if self.context.catalog.is_none() && !parsed.operators.is_empty() {
            return Err(self.missing("operator", &[]));
        }
        (self.frame.trusts_operators, self.frame.has_session_operators) = (true, true);
        self.look.skips_locked |= parsed.skips_locked;
        self.note_session_use(|session| {
            session.takes_locks |= parsed.locks.takes_every_row;
            session.skips_locked |= parsed.skips_locked;
            session.never_waits |= parsed.skips_locked || parsed.locks.fails_at_once;
        });
        for symbol in &parsed.operators {
            let understood =
                Comparator::from_symbol(symbol).is_some() || ["+", "-", "*", "~~"].contains(&symbol.as_str());
            for operator in self.operators(symbol, parsed.qualifies_operator) {
                self.frame.trusts_operators &= !(understood && operator.shadows);
                self.pending_routines.insert(operator.routine);
                // Stored text names the built-in operators without a schema, and the session's path may find this one.
                self.frame.has_session_operators &= !self.frame.bound || understood && !operator.shadows;
                self.returns_sets |= self.catalog.particulars.of_routine(operator.routine).returns_set;
                self.uses_own_operators |= self.catalog.routine(operator.routine).is_none_or(is_users);
            }
        }
        parsed.types.iter().for_each(|name| drop(self.make_value_of(name)));
        self.query_for(&parsed.query, scope, audience)
    }

    pub(super) fn query(&mut self, query: &Query, scope: &Scope) -> PlanResult<Rows<'c>> {
        self.query_for(query, scope, Audience::Nobody)
    }

    fn query_for(&mut self, query: &Query, outer: &Scope, audience: Audience) -> PlanResult<Rows<'c>> {
        let locks = self.next_locks.take();
        let (rows, _) = self.on_new_level(|planner| {
            planner.level.locks = locks.filter(|_| matches!(query.body, Body::Select(_)));
            let ctes = planner.bind(query, outer)?;
            let scope = Scope { parent: Some(outer), ranges: &[], ctes: &ctes };
            let (first_var, before) = (planner.vars.len(), planner.marks);
            let mut rows = match &query.body {
                Body::Select(select) => planner.select(select, &scope, Some((query, audience)))?,
                body => planner.body(body, &scope, audience)?,
            };
            if !query.order.is_empty() {
                planner.touch_all(&rows.heading);
                planner.values(&query.order, &scope.with(&[Range::new(None, Heading::unknown())]))?;
            }
            planner.values(&query.limits, &scope)?;
            rows.node.scans.append(&mut planner.level.subqueries);
            let may_fail = planner.marks.fallible > before.fallible || planner.uses_own_operators;
            if !query.limits.is_empty() || planner.marks.writes > before.writes || query.materialized && may_fail {
                planner.seal(&mut rows.node, first_var..planner.vars.len());
            }
            Ok(rows)
        })?;
        Ok(rows)
    }

    fn bind<'a>(&mut self, query: &'a Query, outer: &Scope) -> PlanResult<Vec<Binding<'a>>> {
        let binding = |cte| Binding {
            cte,
            result: None,
            recursive: query.recursive,
            open: Cell::new(false),
            recursed: Cell::new(false),
            working: Rc::default(),
        };
        let mut bindings: Vec<_> = query.with.iter().map(binding).collect();
        let writing = || query.with.iter().enumerate().filter(|(_, cte)| matches!(cte.query.body, Body::Change(_)));
        writing().for_each(|(at, _)| bindings[at].result = Some(Heading::unknown()));
        for (at, cte) in writing() {
            let ctes = if query.recursive { &bindings[..] } else { &bindings[..at] };
            let mut heading = self.query(&cte.query, &Scope { parent: Some(outer), ranges: &[], ctes })?.heading;
            self.blur_all(&mut heading);
            bindings[at].result = Some(heading);
        }
        Ok(bindings)
    }

    /// One mention of a common table expression. Each is planned anew, so that each is narrowed by its own conditions.
    pub(super) fn mention(&mut self, binding: &Binding, scope: &Scope) -> PlanResult<Rows<'c>> {
        let mut rows = Rows::default();
        if let Some(heading) = &binding.result {
            self.spend(heading.size())?;
            rows.heading = heading.clone();
        } else if binding.open.replace(true) {
            binding.recursed.set(true);
            rows.heading = binding.working.borrow().clone().unwrap_or_else(Heading::unknown);
        } else {
            let (first_var, before) = (self.vars.len(), self.marks);
            let outer = std::mem::replace(&mut self.frame.in_cte, true);
            self.expect_recursion(binding, scope);
            rows = self.query(&binding.cte.query, scope)?;
            self.frame.in_cte = outer;
            binding.open.set(false);
            // A volatile call also makes PostgreSQL materialize the CTE, so it computes every row, and any of them may
            // fail.
            if self.marks.volatile_calls > before.volatile_calls && self.marks.fallible > before.fallible {
                self.seal(&mut rows.node, first_var..self.vars.len());
            }
            if binding.recursed.get() {
                // In a recursive CTE, rows that the outer query drops still produce further rows, so outer conditions
                // must not narrow its scans. Its columns are unknown, because SEARCH and CYCLE add some.
                self.touch_all(&rows.heading);
                rows = Rows {
                    heading: binding.working.borrow().clone().unwrap_or_else(Heading::unknown),
                    ..Rows::default()
                };
            }
        }
        if !binding.recursed.get() || binding.working.borrow().is_none() {
            self.rename(&mut rows.heading, &binding.cte.alias.columns);
        }
        Ok(rows)
    }

    fn body(&mut self, body: &Body, scope: &Scope, audience: Audience) -> PlanResult<Rows<'c>> {
        match body {
            Body::Select(select) => self.select(select, scope, None),
            Body::Query(query) => self.query(query, scope),
            Body::Values(rows) => self.value_rows(rows, scope),
            Body::Combined(branches) => self.combined(branches, scope),
            Body::Change(change) => Ok(Rows { heading: self.change(change, scope, audience)?, ..Rows::default() }),
        }
    }

    /// `whole` is the query whose body it is, with its audience.
    fn select(&mut self, select: &Select, outer: &Scope, whole: Option<(&Query, Audience)>) -> PlanResult<Rows<'c>> {
        let (first_var, before) = (self.vars.len(), self.marks);
        let mut from = self.tables(Default::default(), &select.from, outer)?;
        let scope = outer.with(&from.ranges);
        self.level.conjuncts.clear();
        self.filter(&mut from.node, select.filter.as_ref(), &scope)?;
        let conjuncts = std::mem::take(&mut self.level.conjuncts);
        self.guard_dropped_rows(from.node.scans.iter().copied(), before);

        (self.level.aggregates, self.level.windows, self.level.grouping_sets) = (false, false, false);
        self.level.calls.clear();
        let (locks, partners) = (self.level.locks.take(), self.marks.partners_since(before, 1));
        let mut locked = locks.as_ref().map(|tables| self.locked_scans(&from.ranges, tables));
        let mut heading = self.items(&select.items, &scope)?;
        for key in select.group.iter().chain(&select.order).chain(select.distinct.iter().flatten()) {
            self.sort_key(key, &heading, &scope)?;
        }
        // A sort key may stand for any item, and so for the columns in it.
        if !select.order.is_empty() {
            locked = locks.map(|tables| self.locked_scans(&from.ranges, &tables));
        }
        let is_counted = whole.is_some_and(|(_, audience)| audience == Audience::Client);
        for (scan, deciding) in locked.into_iter().flatten() {
            match self.marks.writes > before.writes {
                true => self.note_repeated_writes(scan),
                // A function among the items may give no row for a version.
                false if self.returns_sets => {}
                false => self.note_locked(scan, deciding, partners, is_counted),
            }
        }
        // The part of HAVING that has no aggregate becomes one more condition on the rows.
        let before_having = self.marks;
        self.values(&select.others, &scope)?;
        self.guard_dropped_rows(from.node.scans.iter().copied(), before_having);
        if select.distinct.as_ref().is_some_and(Vec::is_empty) {
            self.touch_all(&heading);
        }
        self.note_page(
            &Selection { select, whole, conjuncts: &conjuncts, heading: &heading, scope: &scope },
            &from.node,
        );
        // A row of totals is produced even from no input, and has NULL in the grouping columns. So what is known of the
        // input rows does not hold for the output.
        if self.level.grouping_sets || select.group.is_empty() && (self.level.aggregates || select.has_having) {
            from.node.forget();
            self.blur_all(&mut heading);
        }
        self.attach_subqueries(&mut from.node)?;
        if self.level.windows || select.distinct.as_ref().is_some_and(|keys| !keys.is_empty()) {
            self.seal(&mut from.node, first_var..self.vars.len());
        }
        Ok(Rows { node: from.node, heading, lineage: from.lineage })
    }

    /// Applies a WHERE clause.
    pub(super) fn filter(&mut self, node: &mut Node, condition: Option<&Expr>, scope: &Scope) -> PlanResult<()> {
        let Some(condition) = condition else { return Ok(()) };
        self.filters = true;
        let formula = self.requirement(condition, scope)?;
        self.attach_subqueries(node)?;
        self.restrict(node, formula)
    }

    pub(super) fn items(&mut self, items: &[Item], scope: &Scope) -> PlanResult<Heading> {
        let mut heading = Heading::default();
        for Item { value, alias } in items {
            let sym = match value {
                Expr::Star(qualifiers) => {
                    let more = self.star(qualifiers, scope)?;
                    self.spend(more.size())?;
                    // The columns may have been in another order when the text was compiled.
                    heading.open |= more.open || self.frame.dependencies.is_some();
                    heading.columns.extend(more.columns);
                    continue;
                }
                Expr::Column(name) => self.resolve(name, scope)?,
                _ => match self.value(value, scope)? {
                    Sym::Term(term @ (Term::Slot(_) | Term::Constant(_))) => Sym::Term(Term::Unified(vec![term])),
                    Sym::Var(var) => {
                        self.vars[var].is_recast = true;
                        Sym::Var(var)
                    }
                    sym => sym,
                },
            };
            self.spend(sym.size())?;
            heading.open |= value.expands();
            heading.columns.push(Output::new(alias.as_deref().or(value.column_name()).map(Rc::from), sym));
        }
        Ok(heading)
    }

    /// A key of GROUP BY, ORDER BY or DISTINCT ON, which may also be the name or the number of a result column.
    fn sort_key(&mut self, key: &Expr, heading: &Heading, scope: &Scope) -> PlanResult<()> {
        match key {
            Expr::Slot(_) | Expr::Literal(_) => self.touch_all(heading),
            Expr::GroupingSets(keys) | Expr::Row(keys) => {
                self.level.grouping_sets |= matches!(key, Expr::GroupingSets(_));
                keys.iter().try_for_each(|key| self.descend(|planner| planner.sort_key(key, heading, scope)))?;
            }
            Expr::Column(name) if let [label] = name.as_slice() => {
                let output = heading.find(label).inspect(|sym| self.touch(sym));
                let input = self.value(key, scope);
                if output.is_none() && !heading.may_hide_names() {
                    input?;
                }
            }
            _ => drop(self.value(key, scope)?),
        }
        Ok(())
    }

    fn value_rows(&mut self, rows: &[Vec<Expr>], scope: &Scope) -> PlanResult<Rows<'c>> {
        let syms = rows.iter().map(|row| self.values(row, scope)).collect::<PlanResult<Vec<_>>>()?;
        let column = |at: usize| {
            let term = |row: &Vec<Sym>| match row.get(at) {
                Some(Sym::Term(term)) => Some(term.clone()),
                _ => None,
            };
            let terms = syms.iter().map(term).collect::<Option<_>>();
            let sym = terms.map_or(Sym::Opaque, |terms| Sym::Term(Term::Varying(Box::new(Term::Unified(terms)))));
            Output::new(Some(format!("column{}", at + 1).into()), sym)
        };
        let heading = match rows.iter().flatten().any(Expr::expands) {
            true => Heading::unknown(),
            false => Heading { columns: (0..rows.first().map_or(0, Vec::len)).map(column).collect(), open: false },
        };
        Ok(Rows { node: Node::of(std::mem::take(&mut self.level.subqueries)), heading, ..Rows::default() })
    }

    /// Under every set operation, whether a row is in the result depends only on the equal rows of the branches.
    fn combined(&mut self, branches: &[Body], scope: &Scope) -> PlanResult<Rows<'c>> {
        let (bodies, mut branches, mut recursion) = (branches, Vec::new(), self.look.recursion.take());
        for body in bodies {
            let branch = self.descend(|planner| planner.body(body, scope, Audience::Nobody))?;
            recursion.iter_mut().for_each(|recursion| self.add_branch(recursion, &branch.heading));
            branches.push(branch);
        }
        branches.iter().for_each(|branch| self.touch_all(&branch.heading));
        let mut heading = branches.first().map(|first| first.heading.clone()).unwrap_or_default();
        let mut links = vec![Vec::new(); branches.len()];
        for (at, column) in heading.columns.iter_mut().enumerate() {
            let var = |branch: &Rows| match branch.heading.columns.get(at) {
                Some(Output { sym: Sym::Var(var), .. }) if !branch.heading.open => Some(*var),
                _ => None,
            };
            let vars = branches.iter().map(var).collect::<Option<Vec<_>>>().unwrap_or_default();
            let ty = vars.first().map(|first| self.vars[*first].ty.clone());
            let shared = ty.filter(|ty| vars.iter().all(|var| self.vars[*var].ty.comparison == ty.comparison));
            column.sym = shared.filter(|ty| ty.comparison.agrees_with(ty.comparison)).map_or(Sym::Opaque, |ty| {
                let own = self.new_var(Arc::new(Type { modifier: None, ..Type::clone(&ty) }), None);
                links.iter_mut().zip(vars).for_each(|(links, var)| links.push(Formula::Same(own, var)));
                Sym::Var(own)
            });
        }
        let (mut node, mut facts) = (Node::default(), Vec::new());
        for (mut branch, links) in branches.into_iter().zip(links) {
            self.restrict(&mut branch.node, Formula::all(links))?;
            facts.push(branch.node.known());
            node.scans.extend(branch.node.scans);
        }
        node.facts.push(Formula::any(facts));
        Ok(Rows { node, heading, ..Rows::default() })
    }
}
