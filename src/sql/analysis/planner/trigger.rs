//! Triggers and rules.
//!
//! A write's images are taken from its statement except in the columns that a trigger may assign. Those are found in the
//! trigger's text, where NEW can change only by an assignment that names it: routines get copies of their arguments.
//! A body that has an alias, hides NEW or OLD, returns another record or cannot be read may assign every column.

use std::rc::Rc;

use super::consequence::Written;
use super::frame::{Frame, Locals, Manner, Path, Subject};
use super::from::hidden;
use super::scope::{Heading, Output, Sym};
use super::{PlanResult, Planner};
use crate::catalog::{Body, Column, Comparison, Event, Fill, Relation, Timing, Trigger};
use crate::footprint::ColumnSet;
use crate::sql::analysis::syntax::{Name, Outcome};
use crate::sql::analysis::template::{Cause, Side, Term};

/// What triggers do to the rows of the write that fires them.
#[derive(Clone, Copy, Default)]
pub struct Interference {
    /// Columns whose new values the statement does not decide.
    pub assigned: ColumnSet,
    /// Columns of the row that they look at.
    pub inspected: ColumnSet,
    pub may_skip: bool,
    /// They may keep the old row.
    pub may_revert: bool,
}

impl Interference {
    const UNKNOWN: Self =
        Self { assigned: ColumnSet::ALL, inspected: ColumnSet::ALL, may_skip: true, may_revert: true };
}

impl<'c> Planner<'c> {
    pub(super) fn interference(&self, members: &[&Relation], events: &[Event]) -> Interference {
        let (mut all, mut seen) = (Interference::default(), Vec::new());
        for (member, trigger) in
            members.iter().flat_map(|member| member.triggers.iter().map(move |each| (member, each)))
        {
            let Some(&event) = trigger.events.iter().find(|event| events.contains(event)) else { continue };
            if !trigger.transition_tables.is_empty() {
                all.inspected = ColumnSet::ALL;
            }
            if !trigger.for_each_row || !member.inheritance && seen.contains(&trigger) {
                continue;
            }
            seen.push(trigger);
            let own = self.interference_of(member, trigger, if events.len() > 1 { Event::Update } else { event });
            all.inspected |= own.inspected | trigger.condition.columns;
            if trigger.timing != Timing::After {
                all.assigned |= own.assigned;
                all.may_skip |= own.may_skip || events.len() > 1;
                all.may_revert |= own.may_revert;
            }
        }
        all
    }

    /// What one trigger's routine would do to the row if it ran before the write.
    fn interference_of(&self, table: &Relation, trigger: &Trigger, event: Event) -> Interference {
        let routine = self.catalog.routine(trigger.routine);
        if let Some(declaration) = routine.and_then(|routine| self.declaration(routine)) {
            return if declaration.inert { Interference::default() } else { Interference::UNKNOWN };
        }
        let text = match routine.map(|routine| &routine.body) {
            Some(Body::Procedural(text)) => text,
            // The compiled triggers that we know change only the columns that their arguments name.
            Some(Body::BuiltIn | Body::Harmless) => {
                let named = table.columns.iter().filter(|column| trigger.arguments.contains(&column.name));
                return Interference {
                    assigned: named.map(|column| column.id).collect(),
                    may_revert: false,
                    ..Interference::UNKNOWN
                };
            }
            _ => return Interference::UNKNOWN,
        };
        let Ok(program) = self.language().procedural(text, self.frame.stored(false).lexing, self.catalog) else {
            return Interference::UNKNOWN;
        };
        let returns = |outcome| program.outcomes.contains(&outcome);
        let shadowed = program.has_aliases || program.declared.iter().any(|name| name == "new" || name == "old");
        if shadowed || returns(Outcome::Other) && trigger.timing != Timing::After {
            return Interference::UNKNOWN;
        }
        let fields = |names: &[Name], record| fields(table, names, record);
        let reverts = returns(Outcome::Old) && event == Event::Update;
        // A record that is assigned as a whole may become NULL, and returning that skips the row.
        let replaced =
            program.assigned.iter().any(|name| name.last().is_some_and(|last| last == "new" || last == "old"));
        Interference {
            assigned: fields(&program.assigned, "new") | fields(&program.assigned, "old"),
            inspected: fields(&program.mentioned, "new") | fields(&program.mentioned, "old"),
            may_skip: replaced
                || returns(Outcome::Null)
                || returns(Outcome::Old) && event == Event::Insert
                || returns(Outcome::New) && event == Event::Delete,
            may_revert: reverts,
        }
    }

    /// Runs a trigger: for each row of a write, or else for anything at all.
    pub(super) fn fire(&mut self, holder: &'c Relation, at: usize, rows: Option<&Written>) -> PlanResult<()> {
        let trigger = &holder.triggers[at];
        let routine = self.routine_by_id(trigger.routine)?;
        self.run_routines(&trigger.condition.routines)?;
        self.effects.defers |= trigger.deferrable && self.declaration(routine).is_none();
        // A deferred trigger runs later, when the routine that set the current search path may have returned. So do not
        // rely on that path.
        let outer_path = self.frame.path.clone();
        if trigger.deferrable && outer_path != self.context.path() {
            self.frame.path = if outer_path == self.path_of_any_role(None) { outer_path.clone() } else { Path::Any };
        }
        // A trigger runs once its row is locked, so a wait does not repeat it.
        let writing_calls = self.marks.writing_calls;
        let fired = self.visit(Subject::Trigger(holder.id, at), |planner, manner| {
            planner.cast_rows_of(holder);
            let mut locals = Locals { transition_tables: trigger.transition_tables.clone(), ..Locals::default() };
            locals.records = vec![("old", Heading::unknown()), ("new", Heading::unknown())];
            locals.trigger = Some(planner.trigger_call(holder, trigger));
            let outer_cause = planner.frame.cause;
            if let Some(written) = rows.filter(|_| manner == Manner::Exact) {
                let before = trigger.timing != Timing::After;
                let mut unknown = planner.interference_of(holder, trigger, written.event).assigned;
                if before {
                    // Generated columns are computed after the BEFORE triggers, which see NULL in their place.
                    let generated = holder.columns.iter().filter(|column| matches!(column.fill, Fill::Generated(_)));
                    unknown |= written.interference.assigned | generated.map(|column| column.id).collect();
                }
                let cause = Cause { write: written.index, attempted: before && written.interference.may_skip };
                if !written.moves {
                    locals.records = records(holder, cause, unknown);
                }
                planner.frame.cause = Some(cause);
            }
            let ran = planner.run(routine, locals);
            planner.frame.cause = outer_cause;
            ran
        });
        (self.frame.path, self.marks.writing_calls) = (outer_path, writing_calls);
        fired
    }

    /// A rule's actions are joined with the rows that the statement asks for, and may run even if there are none.
    pub(super) fn rules(&mut self, relation: &'c Relation, event: Event, rows: Option<&Written>) -> PlanResult<()> {
        let mut rules = relation.rules.iter().filter(|rule| rule.event == event).peekable();
        if rules.peek().is_none() {
            return Ok(());
        }
        self.visit(Subject::Rules(relation.id, event), |planner, manner| {
            let bound = |written: &Written| {
                records(relation, Cause { write: written.index, attempted: true }, written.interference.assigned)
            };
            let records = rows.filter(|_| manner == Manner::Exact).map(bound).unwrap_or_default();
            rules.try_for_each(|rule| {
                let text = rule.definition.as_deref().ok_or_else(|| hidden(relation))?;
                planner.spend(text.len())?;
                let locals = Locals { records: records.clone(), procedural: true, ..Locals::default() };
                let frame = Frame { locals, has_session_privileges: false, ..planner.frame.stored(true) };
                let ran = planner
                    .language()
                    .rule(text)
                    .and_then(|commands| planner.within(frame, |planner| planner.commands(&commands)));
                ran.map_err(|cause| cause.inside(&format!("a rule on {}", relation.qualified_name())))
            })
        })
    }
}

/// The columns of NEW or OLD among some names.
fn fields(table: &Relation, names: &[Name], record: &str) -> ColumnSet {
    let field = |name: &Name| {
        let at = name.iter().position(|part| part == record)?;
        Some(match name.get(at + 1) {
            Some(field) => table.column(field).map_or(ColumnSet::NONE, |column| ColumnSet::of(column.id)),
            None => ColumnSet::ALL,
        })
    };
    names.iter().filter_map(field).fold(ColumnSet::NONE, |all, each| all | each)
}

/// OLD and NEW.
fn records(table: &Relation, of: Cause, unknown: ColumnSet) -> Vec<(&'static str, Heading)> {
    [("old", Side::Before), ("new", Side::After)].map(|(name, side)| (name, record(table, of, side, unknown))).into()
}

fn record(table: &Relation, of: Cause, side: Side, unknown: ColumnSet) -> Heading {
    let known = table
        .columns
        .iter()
        .filter(|column| !unknown.contains(column.id) && column.ty.comparison != Comparison::Opaque);
    let output = |column: &Column| {
        let image = Term::Image { of, side, column: column.id, comparison: column.ty.comparison };
        Output::new(Some(Rc::from(column.name.as_str())), Sym::Term(image))
    };
    Heading { columns: known.map(output).collect(), open: true }
}
