//! Expressions, for their values and for what they read.

use std::sync::Arc;

use super::query::Rows;
use super::scope::{Scope, Sym};
use super::{PlanResult, Planner};
use crate::catalog::{Comparison, Relation, Type};
use crate::sql::analysis::Unanalyzable;
use crate::sql::analysis::syntax::{Expr, Literal, Members, Modifier, Query, TypeName};
use crate::sql::analysis::template::Term;

/// A larger term is not worth copying to wherever a view or a routine uses it.
const MAX_TERM_SIZE: usize = 5_000;

impl<'c> Planner<'c> {
    pub(super) fn values(&mut self, exprs: &[Expr], scope: &Scope) -> PlanResult<Vec<Sym>> {
        exprs.iter().map(|expr| self.value(expr, scope)).collect()
    }

    pub(super) fn value(&mut self, expr: &Expr, scope: &Scope) -> PlanResult<Sym> {
        let references = self.references;
        let sym = self.descend(|planner| planner.evaluate(expr, scope))?;
        let computes = matches!(
            expr,
            Expr::Arithmetic(..)
                | Expr::Cast(..)
                | Expr::Other(_)
                | Expr::Array(_)
                | Expr::Element(..)
                | Expr::Subquery(_)
        );
        let is_unknown = match &sym {
            Sym::Term(term) => term.is_learnt(),
            other => matches!(other, Sym::Opaque),
        };
        self.marks.fallible += usize::from(computes && is_unknown && self.references > references);
        self.touch(&sym);
        let Sym::Term(term) = &sym else { return Ok(sym) };
        let size = term.size();
        self.spend(size)?;
        Ok(if size > MAX_TERM_SIZE { Sym::Opaque } else { sym })
    }

    fn evaluate(&mut self, expr: &Expr, scope: &Scope) -> PlanResult<Sym> {
        Ok(match expr {
            Expr::Column(name) => self.resolve(name, scope)?,
            Expr::Slot(slot) => Sym::Term(Term::Slot(*slot)),
            Expr::Literal(Literal::Parameter(number)) => {
                self.frame.locals.positional.get(number - 1).cloned().unwrap_or(Sym::Opaque)
            }
            Expr::Literal(literal) => Sym::Term(Term::Constant(literal.clone())),
            Expr::Arithmetic(operator, left, right) => match (self.value(left, scope)?, self.value(right, scope)?) {
                (Sym::Term(left), Sym::Term(right)) if self.frame.trusts_operators => {
                    Sym::Term(Term::Arithmetic(*operator, Box::new(left), Box::new(right)))
                }
                _ => Sym::Opaque,
            },
            Expr::Cast(value, name) => {
                let sym = self.value(value, scope)?;
                self.cast(sym, name)?
            }
            Expr::Array(items) => {
                terms(self.values(items, scope)?).map_or(Sym::Opaque, |items| Sym::Term(Term::Array(items)))
            }
            Expr::Element(array, subscripts) => {
                let array = self.value(array, scope)?;
                self.values(subscripts, scope)?;
                elements(array).map_or(Sym::Opaque, Sym::Term)
            }
            _ => {
                self.consume(expr, scope)?;
                Sym::Opaque
            }
        })
    }

    /// Plans an expression whose value we do not follow.
    fn consume(&mut self, expr: &Expr, scope: &Scope) -> PlanResult<()> {
        let operands: Vec<&Expr> = match expr {
            Expr::Star(qualifiers) => return self.star(qualifiers, scope).map(|heading| self.use_as_record(&heading)),
            Expr::Call(call) => return self.call(call, scope),
            Expr::Spelt(spelt) => vec![&spelt.condition],
            Expr::Exists(query) => return self.subquery(query, scope, |_, _| Ok(())).map(drop),
            Expr::Subquery(query) => {
                return self.subquery(query, scope, |_, _| Ok(())).map(|rows| self.touch_all(&rows.heading));
            }
            // Plan it as a condition that is false. That reads every row which can decide the result, true or false.
            Expr::Any(_, _, Members::Query(_)) => return self.condition(expr, false, scope).map(drop),
            Expr::Any(_, value, Members::List(items)) => items.iter().chain([value.as_ref()]).collect(),
            Expr::And(parts) | Expr::Or(parts) | Expr::Row(parts) | Expr::GroupingSets(parts) | Expr::Other(parts) => {
                parts.iter().collect()
            }
            Expr::Field(value, field) => {
                field.iter().try_for_each(|field| self.call_as_attribute(field).map(drop))?;
                vec![value]
            }
            Expr::Not(value) | Expr::IsNull(value, _) | Expr::Is(value, _) => vec![value],
            Expr::Like(value, pattern) => {
                return self.value(value, scope).and_then(|_| self.pattern(pattern, scope)).map(drop);
            }
            Expr::Compare(_, a, b) | Expr::Same(a, b) | Expr::Any(_, a, Members::Array(b)) => {
                vec![a, b]
            }
            Expr::Between { value, low, high, .. } => vec![value, low, high],
            Expr::Default => return Err(Unanalyzable::new("it has DEFAULT in a place where its column is not known")),
            Expr::Column(_)
            | Expr::Slot(_)
            | Expr::Literal(_)
            | Expr::Arithmetic(..)
            | Expr::Cast(..)
            | Expr::Element(..)
            | Expr::Array(_) => {
                vec![expr]
            }
        };
        operands.into_iter().try_for_each(|operand| self.value(operand, scope).map(drop))
    }

    /// The pattern of a LIKE. One that comes from a row may be malformed in some rows.
    pub(super) fn pattern(&mut self, pattern: &Expr, scope: &Scope) -> PlanResult<Sym> {
        let sym = self.value(pattern, scope)?;
        self.marks.fallible += usize::from(matches!(sym, Sym::Var(_)));
        Ok(sym)
    }

    /// Plans a subquery that is an operand. `narrow` may say which of its rows matter to the operator.
    pub(super) fn subquery(
        &mut self,
        query: &Query,
        scope: &Scope,
        narrow: impl FnOnce(&mut Self, &mut Rows<'c>) -> PlanResult<()>,
    ) -> PlanResult<Rows<'c>> {
        let first_var = self.vars.len();
        let before = self.marks;
        self.marks.row_sources += 1;
        let mut rows = self.query(query, scope)?;
        // The database may compute all rows of the subquery before it compares any with the other operand.
        if self.marks.fallible > before.fallible {
            self.seal(&mut rows.node, first_var..self.vars.len());
        }
        narrow(self, &mut rows)?;
        self.seal(&mut rows.node, first_var..self.vars.len());
        self.level.subqueries.extend(&rows.node.scans);
        Ok(rows)
    }

    /// Notes that a value is made of whichever type has this name, and returns the candidates.
    pub(super) fn make_value_of(&mut self, name: &[String]) -> Vec<Arc<Type>> {
        name.last().into_iter().for_each(|last| self.reach(last));
        let types = self.types(name);
        self.pending_routines.extend(types.iter().flat_map(|ty| ty.checks.iter().chain(&ty.casts)));
        types
    }

    /// We do not follow the types of whole rows, so a user's cast from one may run wherever its relation is used.
    pub(super) fn cast_rows_of(&mut self, relation: &Relation) {
        self.pending_routines.extend(self.catalog.particulars.row_casts.get(&relation.id).into_iter().flatten());
    }

    fn cast(&mut self, sym: Sym, name: &TypeName) -> PlanResult<Sym> {
        // Without a catalog, a cast of anything but a constant may be one that the transaction has just made.
        if self.context.catalog.is_none() && !matches!(sym, Sym::Term(Term::Slot(_) | Term::Constant(_))) {
            return Err(self.missing("cast", &[]));
        }
        let ty = match &self.make_value_of(&name.name)[..] {
            [] => return Err(self.missing("type", &name.name)),
            [only] => only.clone(),
            _ => return Ok(Sym::Opaque),
        };
        Ok(match sym {
            Sym::Term(term) => {
                self.note_use(&term, &ty);
                self.note_nested_checks(ty.ids.first().filter(|_| name.array));
                Sym::Term(Term::Cast { value: Box::new(term), ty, modifier: name.modifier, array: name.array })
            }
            Sym::Var(var) if name.modifier == Modifier::None && !name.array && ty.ids.len() == 1 => {
                use Comparison::{Decimal, Integer, Text};
                match (self.vars[var].ty.comparison, ty.comparison) {
                    (Text { .. }, Text { .. }) | (Decimal, Decimal) => sym,
                    (Integer, Integer) if holds_every_value(&ty, &self.vars[var].ty) => sym,
                    (Integer, Decimal) => {
                        self.template.widens_columns = true;
                        sym
                    }
                    _ => Sym::Opaque,
                }
            }
            _ => Sym::Opaque,
        })
    }

    /// Notes a type whose domain checks may run while the statement is parsed. A domain's own check waits until the
    /// statement runs, but the check of an array's element or a row's field does not.
    fn note_nested_checks(&self, type_id: Option<&u32>) {
        if !self.frame.stored && type_id.is_some_and(|id| self.catalog.particulars.checked_types.contains(id)) {
            self.note_session_use(|session| session.checks_literals = true);
        }
    }

    /// Notes the type that a term is taken for. A parameter that occurs twice can be read only if all its uses agree.
    pub(super) fn note_use(&mut self, term: &Term, ty: &Type) {
        // Stored text may have been read under another time zone, or run under one of its own.
        if self.frame.stored && ty.comparison.is_temporal() {
            self.template.utc = false;
        }
        self.note_nested_checks(ty.ids.last());
        match term {
            Term::Slot(slot) => {
                let rounding_domain = ty.ids.len() > 1 && ty.modifier.is_some();
                let comparison = if rounding_domain { Comparison::Opaque } else { ty.comparison };
                let uses = &mut self.template.slot_uses;
                uses.resize(uses.len().max(slot + 1), None);
                if uses[*slot].replace(comparison).is_some_and(|noted| noted != comparison) {
                    self.template.contested_slots.insert(*slot);
                }
            }
            Term::List(items) => items.iter().for_each(|item| self.note_use(item, ty)),
            Term::Elements(array) => self.note_use(array, ty),
            _ => {}
        }
    }
}

/// Whether a cast between integer types cannot fail. If it can, the statement also depends on the rows for which it
/// would fail, so a condition on the cast must not narrow the read.
fn holds_every_value(to: &Type, from: &Type) -> bool {
    const SMALLINT: u32 = 21;
    to.name.eq_ignore_ascii_case("bigint") || from.ids.last().is_some_and(|id| *id == SMALLINT || to.ids.contains(id))
}

/// Any element of a value that is known to be an array, or NULL, as a subscript out of range gives.
pub fn elements(array: Sym) -> Option<Term> {
    let Sym::Term(mut array) = array else { return None };
    while let Term::Varying(inner) = array {
        array = *inner;
    }
    let is_array = matches!(&array, Term::Cast { ty, array: true, .. } if ty.comparison != Comparison::Opaque);
    let values = Term::List(vec![Term::Elements(Box::new(array)), Term::Constant(Literal::Null)]);
    is_array.then(|| Term::Varying(Box::new(values)))
}

/// The terms of some values, if all are terms.
pub fn terms(syms: impl IntoIterator<Item = Sym>) -> Option<Vec<Term>> {
    let term = |sym| match sym {
        Sym::Term(term) => Some(term),
        _ => None,
    };
    syms.into_iter().map(term).collect()
}
