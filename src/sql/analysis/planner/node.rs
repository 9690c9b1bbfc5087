//! Which conditions may narrow which tables.
//!
//! Each mention of a table is a [`Scan`]. It collects conditions that a row must be able to meet if it is to have any
//! effect on the statement. A condition on the output of a join or a subquery is such a condition for every scan
//! inside, with two exceptions, in which a row has an effect by being *absent* from the output:
//!
//! - On the optional side of an outer join, a matching row prevents the NULL-extended row.
//! - Under LIMIT, a window function or DISTINCT ON, and in a subquery that is an operand, a row displaces other rows.
//!
//! The same goes for a subquery that writes, or must compute rows that can fail: its rows have an effect even if they
//! are dropped afterwards.
//!
//! There the scan is shielded: it ignores what later conditions say of the variables on its side of the boundary.
//! What they say of other variables holds with and without the row, and still narrows it through its equalities.

use std::ops::Range;

use super::formula::{Formula, Var};
use super::second_look::ScanNotes;
use super::{Marks, PlanResult, Planner};
use crate::catalog::Relation;
use crate::footprint::{ColumnId, ColumnSet, Visibility};
use crate::sql::analysis::template::{Cause, Waiting};

pub type ScanId = usize;

pub struct Scan<'c> {
    pub relation: &'c Relation,
    pub vars: Vec<(Var, ColumnId)>,
    pub columns: ColumnSet,
    pub visibility: Visibility,
    /// An error of the statement may come from a row that the conditions leave out.
    pub may_fail_on_others: bool,
    pub needs: Vec<Formula>,
    pub shields: Vec<Shield>,
    pub cause: Option<Cause>,
    /// Why every row may matter, whatever the conditions say.
    pub unfiltered: Option<&'static str>,
    /// A condition mentions one of its columns, so reading the whole table is reported as a fallback.
    pub conditioned: bool,
    /// It only gives names to the columns of a write, and reads nothing.
    pub discarded: bool,
    /// A write that this scan is joined with, and what is known of the written row if there is only one.
    pub partner: Option<(usize, Formula)>,
    pub waiting: Waiting,
    pub notes: ScanNotes,
}

impl Scan<'_> {
    /// What must hold for one of its rows to matter.
    pub fn need(&self) -> Formula {
        if self.unfiltered.is_some() { Formula::True } else { Formula::all(self.needs.iter().cloned()) }
    }

    /// As much of a condition as gets past the shields.
    fn admit(&self, formula: &Formula) -> Formula {
        match self.shields.is_empty() {
            true => formula.clone(),
            false => formula.without(&|var| self.shields.iter().any(|shield| shield.vars.contains(&var))),
        }
    }
}

#[derive(Clone, PartialEq)]
pub struct Shield {
    vars: Range<Var>,
    of_outer_join: bool,
}

/// A table, a join or a subquery, as far as its rows go.
#[derive(Clone, Default)]
pub struct Node {
    pub scans: Vec<ScanId>,
    /// What holds in every row of the output.
    pub facts: Vec<Formula>,
    optional: Vec<Optional>,
}

/// A side of an outer join that may be NULL-extended.
#[derive(Clone)]
struct Optional {
    vars: Range<Var>,
    /// What holds in the rows where it is present.
    facts: Formula,
    /// For a full join, what narrows the scans of the other side once only such rows count.
    opposite: Vec<(ScanId, Formula)>,
}

impl Node {
    pub fn of(scans: Vec<ScanId>) -> Self {
        Self { scans, ..Self::default() }
    }

    pub fn known(&self) -> Formula {
        Formula::all(self.facts.iter().cloned())
    }

    /// Drops all that is known of the output. For an output whose rows do not each come from an input row, such as
    /// totals.
    pub fn forget(&mut self) {
        self.facts.clear();
        self.optional.clear();
    }

    pub fn absorb(&mut self, other: Self) {
        self.scans.extend(other.scans);
        self.facts.extend(other.facts);
        self.optional.extend(other.optional);
    }
}

impl Planner<'_> {
    /// Says that rows matter only where the formula can hold.
    pub(super) fn narrow(&mut self, scans: &[ScanId], formula: &Formula) -> PlanResult<()> {
        self.spend(scans.len() * formula.size())?;
        for &scan in scans {
            let need = self.scans[scan].admit(formula);
            self.scans[scan].needs.push(need);
        }
        Ok(())
    }

    /// Keeps only the rows of the output that meet a condition.
    pub(super) fn restrict(&mut self, node: &mut Node, condition: Formula) -> PlanResult<()> {
        let mut pending = vec![condition];
        while let Some(condition) = pending.pop() {
            self.spend(node.optional.len() * condition.size())?;
            // An outer join whose NULL-extended rows are all thrown away is an inner join.
            for Optional { vars, facts, opposite } in
                node.optional.extract_if(.., |side| condition.rejects_nulls(&side.vars))
            {
                opposite.into_iter().for_each(|(scan, need)| self.scans[scan].needs.push(need));
                let lifted = Shield { vars, of_outer_join: true };
                node.scans.iter().for_each(|scan| self.scans[*scan].shields.retain(|shield| *shield != lifted));
                pending.push(facts);
            }
            self.narrow(&node.scans, &condition)?;
            node.facts.push(condition);
        }
        Ok(())
    }

    pub(super) fn seal(&mut self, node: &mut Node, vars: Range<Var>) {
        node.optional.iter_mut().for_each(|side| side.opposite.clear());
        self.shield(&node.scans, &Shield { vars, of_outer_join: false });
    }

    fn shield(&mut self, scans: &[ScanId], shield: &Shield) {
        scans.iter().for_each(|scan| self.scans[*scan].shields.push(shield.clone()));
    }

    /// Takes in the subqueries met since the last call, which run for the node's rows.
    pub(super) fn attach_subqueries(&mut self, node: &mut Node) -> PlanResult<()> {
        let scans = std::mem::take(&mut self.level.subqueries);
        self.narrow(&scans, &node.known())?;
        node.scans.extend(scans);
        Ok(())
    }

    pub(super) fn inner_join(&mut self, left: &mut Node, right: Node, on: Formula) -> PlanResult<()> {
        self.narrow(&left.scans, &right.known())?;
        self.narrow(&right.scans, &left.known())?;
        left.absorb(right);
        self.attach_subqueries(left)?;
        self.restrict(left, on)
    }

    /// Joins so that every row of `kept` stays. `vars` are those of `optional`.
    pub(super) fn outer_join(
        &mut self,
        kept: &mut Node,
        mut optional: Node,
        vars: Range<Var>,
        on: Formula,
    ) -> PlanResult<()> {
        self.attach_subqueries(&mut optional)?;
        self.restrict(&mut optional, on.clone())?;
        // If ON rejects the NULLs of an earlier outer join, then a row that finds a match is not NULL-extended there,
        // and that side's facts hold.
        let present = kept.optional.iter().filter(|side| on.rejects_nulls(&side.vars)).map(|side| side.facts.clone());
        self.narrow(&optional.scans, &Formula::all(present.chain([kept.known()])))?;
        self.shield(&optional.scans, &Shield { vars: vars.clone(), of_outer_join: true });
        kept.optional.push(Optional { vars, facts: optional.known(), opposite: Vec::new() });
        optional.facts.clear();
        kept.absorb(optional);
        Ok(())
    }

    /// Joins so that every row of both sides stays. `vars` are those of each.
    pub(super) fn full_join(
        &mut self,
        left: &mut Node,
        right: Node,
        vars: (Range<Var>, Range<Var>),
        on: &Formula,
    ) -> PlanResult<()> {
        let mut sides = Vec::new();
        for (own, vars, other) in [(&*left, vars.0, &right), (&right, vars.1, &*left)] {
            let matched = Formula::all([on.clone(), own.known()]);
            self.spend(other.scans.len() * matched.size())?;
            let opposite = other.scans.iter().map(|scan| (*scan, self.scans[*scan].admit(&matched))).collect();
            sides.push(Optional { vars, facts: own.known(), opposite });
        }
        for (node, side) in [&*left, &right].into_iter().zip(&sides) {
            self.shield(&node.scans, &Shield { vars: side.vars.clone(), of_outer_join: true });
        }
        // A subquery of the condition decides which rows of either side are NULL-extended, so nothing narrows it.
        self.level.subqueries.clear();
        left.absorb(right);
        left.facts.clear();
        left.optional.extend(sides);
        Ok(())
    }

    /// Call once the conditions on some scans have been planned. The database tests them in an order of its choosing,
    /// so whatever has been planned since `before` may be evaluated for rows that another condition then drops.
    ///
    /// If a routine writes, its writes depend on the dropped rows too, so those count as read. An error may also come
    /// from a dropped row, so they count as read if the statement fails or if a handler may catch the error. Otherwise
    /// they do not: a serial run could drop those rows first and give the same result.
    pub(super) fn guard_dropped_rows(&mut self, scans: impl IntoIterator<Item = ScanId>, before: Marks) {
        let fallible = self.marks.fallible > before.fallible;
        for scan in scans {
            let scan = &mut self.scans[scan];
            scan.may_fail_on_others |= fallible;
            if self.marks.writes > before.writes {
                scan.unfiltered = Some("a routine that writes may run for rows that its conditions leave out");
            } else if fallible && self.frame.catches {
                scan.unfiltered = Some("a handler may catch an error from a row that its conditions leave out");
            }
        }
    }
}
