//! Conditions and operands that the server can evaluate again, in a second look.
//!
//! The text is the statement's own, so the server gives it the meaning that it had, provided that four things hold. It
//! uses no table. Every routine in it gives the same result throughout a transaction. It runs under the session's role
//! and settings, which the look compares with those of the statement. And each name in it is a column of one scan in
//! that column's own type, or a value that the statement supplies.

use std::rc::Rc;
use std::sync::Arc;

use super::formula::{Formula, Var};
use super::node::ScanId;
use super::routine::is_users;
use super::scope::{Scope, Sym};
use super::{PlanResult, Planner};
use crate::catalog::{Body, Comparison, Routine};
use crate::sql::analysis::look_template::{Condition, Part, Unknown};
use crate::sql::analysis::syntax::{Bound, Literal, Modifier, Name, Piece, Spelt};
use crate::sql::analysis::template::{Check, Term};

#[derive(Debug)]
pub struct Conjunct {
    /// `None` if it uses no column.
    pub scan: Option<ScanId>,
    pub vars: Vec<Var>,
    pub condition: Arc<Condition>,
}

impl Planner<'_> {
    pub(super) fn spelt(&mut self, spelt: &Spelt, truth: bool, scope: &Scope) -> PlanResult<Formula> {
        let before = self.marks;
        let mut known = vec![self.condition(&spelt.condition, truth, scope)?];
        let is_repeatable = truth
            && self.marks.unrepeatable == before.unrepeatable
            && self.frame.has_session_settings
            && self.frame.has_session_operators;
        // Looking the names up again must not make the condition look as if it could fail.
        let marks = self.marks;
        let is_approximate = marks.approximations > before.approximations;
        let runs_users_code = marks.users_code > before.users_code;
        self.look.needs_same_transaction |= runs_users_code || marks.mutable_calls > before.mutable_calls;
        let conjunct =
            spelt.text.as_ref().filter(|_| is_repeatable).and_then(|text| self.conjunct(text, scope, runs_users_code));
        known.extend(conjunct.clone().filter(|each| is_approximate && each.scan.is_some()).map(Formula::Spelt));
        self.level.conjuncts.extend(spelt.is_conjunct.then_some(conjunct));
        for bound in spelt.bounds.iter().filter(|_| is_repeatable && is_approximate) {
            known.extend(self.bound(bound, scope));
        }
        self.marks = marks;
        Ok(Formula::all(known))
    }

    fn conjunct(&mut self, text: &[Piece], scope: &Scope, runs_users_code: bool) -> Option<Rc<Conjunct>> {
        let (text, vars) = self.parts(text, scope)?;
        let mut places = vars.iter().map(|var| self.vars[*var].column).collect::<Option<Vec<_>>>()?;
        places.sort();
        places.dedup();
        let scan = places.first().map(|(scan, _)| *scan);
        let condition =
            Condition { text, columns: places.iter().map(|(_, column)| *column).collect(), runs_users_code };
        let is_of_one = places.iter().all(|(each, _)| Some(*each) == scan);
        is_of_one.then(|| Rc::new(Conjunct { scan, vars, condition: Arc::new(condition) }))
    }

    /// A comparison of a column with an operand whose value the server is to tell.
    fn bound(&mut self, Bound { column, comparator, operand, is_array }: &Bound, scope: &Scope) -> Option<Formula> {
        let Sym::Var(var) = self.value(column, scope).ok()? else { return None };
        let (mut text, vars) = self.parts(operand, scope)?;
        let comparison = self.vars[var].ty.comparison;
        let is_collate = |part: &Part| matches!(part, Part::Text(word) if word.eq_ignore_ascii_case("collate"));
        // The value comes back without its collation, under which other text may be equal to it.
        let may_be_collated = text.iter().any(is_collate) || !self.catalog.particulars.collated_types.is_empty();
        if !vars.is_empty() || comparison == Comparison::Opaque || comparison.is_textual() && may_be_collated {
            return None;
        }
        let is_bare = text.iter().all(|part| !matches!(part, Part::Text(word) if word != "(" && word != ")"));
        if comparison == Comparison::Instant && !is_array {
            // This gives a local time its zone, as the comparison does.
            text.insert(0, Part::Text("COALESCE (".into()));
            text.push(Part::Text(", NULL::pg_catalog.timestamptz)".into()));
        } else if is_bare {
            return None;
        }
        let unknown = self.unknown(Unknown::Operand { text, is_array: *is_array });
        Some(self.test(var, Check::Compare(*comparator, Term::Learnt(unknown))))
    }

    /// The text with its names resolved, and the columns among those.
    fn parts(&mut self, pieces: &[Piece], scope: &Scope) -> Option<(Vec<Part>, Vec<Var>)> {
        let (mut parts, mut vars) = (Vec::new(), Vec::new());
        for piece in pieces {
            let sym = match piece {
                Piece::Text(text) => {
                    let last = if let Some(Part::Text(last)) = parts.last() { last.as_str() } else { "" };
                    self.look.needs_same_transaction |= self.language().may_give_time(last, text);
                    parts.push(Part::Text(text.clone()));
                    continue;
                }
                Piece::List(slot) => {
                    parts.push(Part::List(*slot));
                    continue;
                }
                Piece::Slot(slot) => {
                    parts.push(Part::Value(Term::Slot(*slot)));
                    continue;
                }
                Piece::Literal(Literal::Parameter(number)) => self.frame.locals.positional.get(number - 1)?.clone(),
                Piece::Literal(literal) => {
                    parts.push(self.constant(literal, self.frame.stored && !self.frame.bound)?);
                    continue;
                }
                Piece::Name(name) => self.resolve(name, scope).ok()?,
            };
            match sym {
                Sym::Var(var) if !self.vars[var].is_recast => {
                    parts.push(Part::Column(self.vars[var].column?.1));
                    vars.push(var);
                }
                Sym::Term(term) if !self.frame.has_foreign_collation => self.argument(&term, &mut parts)?,
                _ => return None,
            }
        }
        Some((parts, vars))
    }

    fn constant(&self, literal: &Literal<String>, is_stored: bool) -> Option<Part> {
        match literal {
            Literal::Text(text) if self.language().may_read_anew(text, is_stored) => None,
            Literal::Parameter(_) | Literal::Unknown => None,
            _ => Some(Part::Value(Term::Constant(literal.clone()))),
        }
    }

    /// Spells the argument of a routine, if it is a value of the statement under some casts.
    fn argument(&self, term: &Term, parts: &mut Vec<Part>) -> Option<()> {
        let Term::Varying(cast) = term else { return None };
        matches!(**cast, Term::Cast { .. }).then(|| self.cast_value(cast, parts))?
    }

    fn cast_value(&self, term: &Term, parts: &mut Vec<Part>) -> Option<()> {
        match term {
            Term::Slot(_) => parts.push(Part::Value(term.clone())),
            Term::Constant(literal) => parts.push(self.constant(literal, true)?),
            // The name of any other type may mean something else in a cast, as `character` means one character.
            Term::Cast { value, ty, modifier: Modifier::None, array }
                if !ty.name.starts_with("any") && !["character", "bit"].contains(&ty.name.as_str()) =>
            {
                parts.push(Part::Text("((".into()));
                self.cast_value(value, parts)?;
                parts.push(Part::Text(format!(")::{}{})", ty.name, if *array { "[]" } else { "" })));
            }
            _ => self.argument(term, parts)?,
        }
        Some(())
    }

    /// Whether a call might mean another routine in a new statement of the session's than it did here.
    pub(super) fn may_resolve_otherwise(&self, name: &Name, candidates: &[&Routine]) -> bool {
        let mut namesakes = name.last().into_iter().flat_map(|last| self.catalog.routines_named(last));
        // The server may have chosen among the overloads before one of them was created.
        let is_own =
            |routine: &&Routine| is_users(routine) && !self.catalog.particulars.of_routine(routine.id).from_extension;
        match self.frame.bound && name.len() == 1 {
            true => namesakes.any(|routine| routine.body != Body::BuiltIn),
            false => {
                (self.outlives_catalog || self.frame.stored) && candidates.len() > 1 && candidates.iter().any(is_own)
            }
        }
    }
}
