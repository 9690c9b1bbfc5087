//! Evaluates filters into sets of rows.

use std::ops::Bound::{Excluded, Included, Unbounded};

use super::collector::Collector;
use super::datum::{Datum, Span, Zone};
use super::term::Evaluation;
use crate::catalog::{Comparison, Type};
use crate::footprint::{ColumnId, ColumnSet, RowPattern, RowSet, Value, ValueSet};
use crate::sql::analysis::comparison_of;
use crate::sql::analysis::syntax::Comparator;
use crate::sql::analysis::template::{Cause, Check, Filter, Side, Term, Test};

impl<'a> Evaluation<'a> {
    fn all_of(&self, parts: &'a [Filter], cause: Option<Cause>) -> RowSet {
        match parts {
            [] => RowSet::all(),
            [only] => self.rows(only, cause),
            _ => {
                let (first, second) = parts.split_at(parts.len() / 2);
                self.all_of(first, cause).and(self.all_of(second, cause))
            }
        }
    }

    pub fn rows(&self, filter: &'a Filter, cause: Option<Cause>) -> RowSet {
        match filter {
            Filter::Any => RowSet::all(),
            Filter::Never => RowSet::none(),
            Filter::Test(column, test) => {
                self.test(test).map_or_else(RowSet::all, |values| RowSet::with(*column, values))
            }
            // Halves keep the cost of many conditions on one column near linear.
            Filter::And(parts) if parts.len() > 16 => self.all_of(parts, cause),
            Filter::And(parts) => {
                let (mut pattern, mut rest) = (RowPattern::any(), RowSet::all());
                for part in parts {
                    match part {
                        Filter::Test(column, test) => {
                            self.test(test).into_iter().for_each(|values| pattern.restrict(*column, values))
                        }
                        _ => rest = rest.and(self.rows(part, cause)),
                    }
                }
                rest.and(pattern.into())
            }
            Filter::Or(parts) => union(parts.iter().map(|part| self.rows(part, cause))),
            Filter::Each(slot, inner) => match self.source.and_then(|source| source.slots().get(*slot)) {
                Some(slot) if slot.count > 1 && self.spend(slot.count) => union(
                    (0..slot.count).map(|at| Self { repetition: Some((slot.group, at)), ..*self }.rows(inner, cause)),
                ),
                _ => self.rows(inner, cause),
            },
            Filter::Given(term, null) => {
                let may_hold = |datum: &Datum| {
                    matches!(datum, Datum::Unknown) || matches!(datum, Datum::Null(_)) == *null || is_composite(datum)
                };
                if self.values(term).iter().any(may_hold) { RowSet::all() } else { RowSet::none() }
            }
            Filter::Linked { side, pairs, nulls_match } => self.linked(cause, *side, pairs, *nulls_match),
        }
    }

    fn linked(&self, cause: Option<Cause>, side: Side, pairs: &[(ColumnId, ColumnId)], nulls_match: bool) -> RowSet {
        let Some((images, cause)) = cause.and_then(|cause| Some((self.images.get(cause.write)?, cause))) else {
            return RowSet::all();
        };
        let link = |image: &RowPattern| {
            let mut pattern = RowPattern::any();
            for (values, column) in pairs.iter().filter_map(|(from, to)| Some((image.get(*from)?, *to))) {
                let drops_null = !nulls_match && values.contains(&Value::Null);
                pattern.restrict(
                    column,
                    if drops_null { values.intersection(&ValueSet::not_null()) } else { values.clone() },
                );
            }
            pattern
        };
        images.rows(cause.attempted).side(side).patterns().iter().map(link).collect()
    }

    /// The values that pass a test, or `None` for any.
    fn test(&self, Test { ty, check }: &'a Test) -> Option<ValueSet> {
        let Some(term) = check.term() else {
            return Some(if *check == Check::IsNull(true) {
                ValueSet::point(Value::Null)
            } else {
                ValueSet::not_null()
            });
        };
        let mut data = self.values_beside(term, ty);
        let untyped = |datum: &Datum| matches!(datum, Datum::Raw(raw) if raw.type_id == 0);
        // A binary parameter of unknown type may take its type from any typed item of the list. Its bytes would then
        // mean something else, so it cannot be read.
        let bare_binary = |datum: &Datum| matches!(datum, Datum::Raw(raw) if raw.type_id == 0 && raw.binary);
        if data.iter().any(bare_binary) && !data.iter().all(untyped) {
            return check.rejects_null().then(ValueSet::not_null);
        }
        let retyped = if matches!(term, Term::List(_)) { self.retyped(&data, ty) } else { Vec::new() };
        if let Check::NoneOf(_) = check {
            return self.none_of(&data, ty).filter(|_| retyped.is_empty());
        }
        data.extend(retyped);
        let passing = |datum: &Datum| match (check, datum) {
            (Check::Stored(_), _) if self.template.has_own_casts && datum.is_converted_for(ty) => None,
            (Check::Stored(_), _) => stored(datum, ty, self.zone),
            (Check::Same(_), Datum::Null(_)) => Some(ValueSet::point(Value::Null)),
            (_, Datum::Null(_)) => Some(ValueSet::points([])),
            (Check::Like(_), _) => like(datum, ty, self.zone),
            (Check::Compare(comparator, _), _) => compared(*comparator, datum.beside(ty, self.zone)?, ty),
            _ => datum.beside(ty, self.zone).map(between),
        };
        let values = match &data[..] {
            [only] => passing(only),
            _ => data
                .iter()
                .map(passing)
                .collect::<Option<Vec<_>>>()
                .map(|sets| ValueSet::union(&sets).widened(RowSet::MAX_INTERVALS)),
        };
        if values.is_none() {
            self.zone.note_guess();
        }
        values.or_else(|| check.rejects_null().then(ValueSet::not_null))
    }

    /// The column and the items of an IN list are all cast to one type, which any item may decide: with one float among
    /// them, a numeric column is compared as a float with every item. Gives each item as it would be under the type of
    /// each other item that is not the column's.
    fn retyped(&self, items: &[Datum], ty: &Type) -> Vec<Datum<'a>> {
        let mut kinds = Vec::new();
        for kind in items
            .iter()
            .filter(|item| items.len() > 1 && item.is_converted_for(ty))
            .filter_map(|item| item.own_kind(ty))
        {
            kinds.extend((!kinds.contains(&kind)).then_some(kind));
        }
        let cast_all = |kind| {
            let (target, others) =
                (Type::new("", kind), items.iter().filter(move |item| item.own_kind(ty) != Some(kind)));
            others.map(move |item| item.cast(&target, None, self.zone))
        };
        kinds.into_iter().flat_map(cast_all).collect()
    }

    /// The values that pass NOT IN, or `None` for any. If one item cannot be read exactly, nothing is excluded, since
    /// that item may change the type in which all are compared.
    fn none_of(&self, data: &[Datum], ty: &Type) -> Option<ValueSet> {
        let point = |datum: &Datum| datum.beside(ty, self.zone)?.as_point().cloned();
        let points =
            data.iter().filter(|datum| !matches!(datum, Datum::Null(_))).map(point).collect::<Option<Vec<_>>>()?;
        (!points.is_empty() && ty.comparison != Comparison::Caseless)
            .then(|| all_but(points).widened(RowSet::MAX_INTERVALS))
    }
}

/// Whether a value may be a row. A row of NULLs passes IS NULL, and a value of a type that we do not know may be one.
fn is_composite(datum: &Datum) -> bool {
    let Datum::Raw(raw) = datum else { return false };
    if raw.binary { comparison_of(raw.type_id).is_none() } else { raw.bytes.trim_ascii_start().starts_with(b"(") }
}

fn union(sets: impl Iterator<Item = RowSet>) -> RowSet {
    let mut collector = Collector::new(ColumnSet::ALL);
    for rows in sets {
        if rows.is_all() {
            return rows;
        }
        rows.patterns().iter().for_each(|pattern| collector.add(pattern.clone()));
    }
    collector.finish()
}

pub fn between(span: Span) -> ValueSet {
    match span.as_point() {
        Some(_) => ValueSet::point(span.low),
        None => ValueSet::range(Included(span.low), Included(span.high)),
    }
}

/// What a column holds once a value has been assigned to it.
pub fn stored(datum: &Datum, ty: &Type, zone: &Zone) -> Option<ValueSet> {
    match datum.cast(ty, ty.modifier, zone) {
        Datum::Null(_) => Some(ValueSet::point(Value::Null)),
        Datum::Known(_, span) => Some(between(span)),
        _ => None,
    }
}

/// The values that differ from all of these, which NULL does not.
fn all_but(mut points: Vec<Value>) -> ValueSet {
    points.push(Value::Null);
    ValueSet::all_but(points)
}

pub fn compared(comparator: Comparator, span: Span, ty: &Type) -> Option<ValueSet> {
    let exact = span.as_point().is_some();
    let strict = |value| if exact { Excluded(value) } else { Included(value) };
    Some(match (comparator, ty.comparison) {
        (Comparator::Equal, _) => between(span),
        (_, Comparison::Caseless) => return None,
        (Comparator::NotEqual, _) => all_but(Vec::from_iter(exact.then_some(span.low))),
        (_, Comparison::Text { ordered: false } | Comparison::Padded { ordered: false }) => return None,
        // Exclude the labels that fail, instead of listing those that pass, so that a label added later is still
        // covered.
        (_, Comparison::Enum) => {
            let (earlier, rest) = ty.labels.split_at(ty.labels.iter().position(|label| span.as_text() == Some(label))?);
            let failing = match comparator {
                Comparator::Less => rest,
                Comparator::LessOrEqual => &rest[1..],
                Comparator::Greater => &ty.labels[..=earlier.len()],
                _ => earlier,
            };
            all_but(failing.iter().map(Value::bytes).collect())
        }
        (Comparator::Less, _) => ValueSet::range(Unbounded, strict(span.high)),
        (Comparator::LessOrEqual, _) => ValueSet::range(Unbounded, Included(span.high)),
        (Comparator::Greater, _) => ValueSet::range(strict(span.low), Unbounded),
        (Comparator::GreaterOrEqual, _) => ValueSet::range(Included(span.low), Unbounded),
    })
}

/// Under a deterministic collation LIKE compares bytes, whatever order the collation sorts them in.
fn like(pattern: &Datum, ty: &Type, zone: &Zone) -> Option<ValueSet> {
    let span = pattern.beside(ty, zone)?;
    let text = span.as_text()?;
    let end = text.find(['%', '_', '\\']);
    Some(match (end, ty.comparison) {
        (_, Comparison::Padded { .. }) => {
            between(Span::prefix(text[..end.unwrap_or(text.len())].trim_end_matches(' ').as_bytes()))
        }
        (Some(end), _) => between(Span::prefix(&text.as_bytes()[..end])),
        (None, _) => between(span.clone()),
    })
}
