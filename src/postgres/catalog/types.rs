//! Types, through their domains and with their collations.

use std::cell::RefCell;
use std::sync::Arc;

use foldhash::HashMap;

use super::FIRST_USER_ID;
use super::expression::References;
use super::routines::is_known;
use super::rows::{CastRow, CollationRow, ColumnRow, RelationRow, RelationRows, SharedRows, TypeRow};
use crate::catalog::{Body, Catalog, Comparison, RelationId, RoutineId, RowType, Type};
use crate::sql::analysis::comparison_of;

const TEXT: u32 = 25;
const DEFAULT_COLLATION: u32 = 100;
/// How deep domains, arrays and row types may be nested.
const MAX_DEPTH: usize = 64;
/// An id that no routine has. A statement that may run it is therefore unanalyzable.
const UNKNOWN_ROUTINE: RoutineId = RoutineId(0);

pub struct Types<'r> {
    rows: &'r SharedRows,
    relations: &'r [RelationRow],
    by_id: HashMap<u32, &'r TypeRow>,
    /// The row types of the relations at hand and their arrays, and those of relations that were loaded earlier.
    of_relations: HashMap<u32, TypeRow>,
    earlier: &'r HashMap<u32, Arc<Type>>,
    fields: HashMap<u32, Vec<u32>>,
    collations: HashMap<u32, &'r CollationRow>,
    /// The casts that run a routine, other than those of extensions that we know.
    casts: Vec<&'r CastRow>,
    resolved: RefCell<HashMap<u32, Arc<Type>>>,
}

impl<'r> Types<'r> {
    pub fn new(rows: &'r SharedRows, relations: &'r RelationRows, earlier: &'r HashMap<u32, Arc<Type>>) -> Self {
        let mut fields = HashMap::<u32, Vec<u32>>::default();
        let columns = relations.columns.iter().map(|column| (column.relation, column.type_id));
        columns
            .chain(rows.fields.iter().copied())
            .for_each(|(relation, ty)| fields.entry(relation).or_default().push(ty));
        Self {
            rows,
            relations: &relations.relations,
            earlier,
            of_relations: relations.relations.iter().flat_map(row_types).map(|row| (row.id, row)).collect(),
            by_id: rows.types.iter().map(|row| (row.id, row)).collect(),
            fields,
            collations: rows.collations.iter().map(|row| (row.id, row)).collect(),
            casts: rows.casts.iter().filter(|cast| cast.routine != 0 && !is_known(cast.extension.as_ref())).collect(),
            resolved: RefCell::default(),
        }
    }

    pub fn publish(&self, catalog: &mut Catalog) {
        for row in &self.rows.types {
            catalog.types.entry(row.name.clone()).or_default().push((row.schema.clone(), self.of_value(row.id)));
            self.note_checks(row.id, catalog);
            if self.collations.get(&row.collation).is_some_and(|collation| !collation.deterministic) {
                catalog.particulars.collated_types.insert(row.id);
            }
        }
        let is_own = |cast: &CastRow| {
            !is_known(cast.extension.as_ref()) && self.get(cast.target).comparison != Comparison::Opaque
        };
        catalog.particulars.sendable_types = self.rows.sendable_types.iter().copied().collect();
        let routines_of = |row: &TypeRow| {
            let ty = self.get(row.id);
            [self.routines(&References::of(&row.fill)), ty.checks.clone(), ty.casts.clone()].concat()
        };
        let casts = self.casts.iter().map(|cast| RoutineId(cast.routine));
        catalog.particulars.type_routines =
            distinct(self.rows.types.iter().flat_map(routines_of).chain(casts).collect());
        catalog.particulars.has_own_casts = self.rows.casts.iter().any(is_own);
        let between_built_ins = self.casts.iter().filter(|cast| cast.source.max(cast.target) < FIRST_USER_ID);
        catalog.ambient = between_built_ins.map(|cast| RoutineId(cast.routine)).collect();
    }

    /// Gives the types that it has added, by their numbers.
    pub fn publish_row_types(&self, catalog: &mut Catalog) -> Vec<(u32, Arc<Type>)> {
        let mut published = Vec::new();
        for relation in self.relations.iter().filter(|relation| relation.is_wanted && relation.row_type != 0) {
            let (id, array) = (RelationId(relation.id), relation.array_type.filter(|id| *id != 0));
            catalog
                .relations
                .set_row_type(id, RowType { row: self.get(relation.row_type), array: array.map(|id| self.get(id)) });
            for id in array.into_iter().chain([relation.row_type]) {
                self.note_checks(id, catalog);
                published.push((id, self.get(id)));
            }
            for cast in self.casts.iter().filter(|cast| cast.source == relation.row_type) {
                catalog.particulars.row_casts.entry(id).or_default().push(RoutineId(cast.routine));
            }
        }
        published
    }

    fn note_checks(&self, id: u32, catalog: &mut Catalog) {
        let is_users = |id: &RoutineId| {
            catalog.routine(*id).is_none_or(|routine| !matches!(routine.body, Body::BuiltIn | Body::Harmless))
        };
        if self.get(id).checks.iter().any(is_users) {
            catalog.particulars.checked_types.insert(id);
        }
    }

    pub fn is_pseudo(&self, id: u32) -> bool {
        self.by_id.get(&id).is_some_and(|row| row.kind == 'p')
    }

    /// The default of a domain.
    pub fn fill(&self, id: u32) -> Option<&'r String> {
        self.by_id.get(&id)?.fill.as_ref()
    }

    pub fn get(&self, id: u32) -> Arc<Type> {
        self.resolve(id, 0)
    }

    /// The type of a cast or an argument. A domain with a collation of its own is made opaque, because that collation
    /// would decide any comparison with the value.
    pub fn of_value(&self, id: u32) -> Arc<Type> {
        let ty = self.get(id);
        match self.by_id.get(&id).is_some_and(|row| ![0, DEFAULT_COLLATION].contains(&row.collation)) {
            true => Arc::new(Type { comparison: Comparison::Opaque, ..Type::clone(&ty) }),
            false => ty,
        }
    }

    pub fn of_column(&self, column: &ColumnRow) -> Arc<Type> {
        let ty = self.get(column.type_id);
        let collation = self.collations.get(&column.collation);
        let ordered = self.rows.unicode && collation.is_some_and(|collation| collation.by_bytes);
        let comparison = match ty.comparison {
            // A virtual generated column is computed when it is read, and that can fail. Making it opaque keeps it out
            // of the RETURNING clause that we append.
            _ if column.is_virtual => Comparison::Opaque,
            textual if textual.is_textual() && !collation.is_some_and(|collation| collation.deterministic) => {
                Comparison::Opaque
            }
            Comparison::Text { .. } => Comparison::Text { ordered },
            Comparison::Padded { .. } => Comparison::Padded { ordered },
            other => other,
        };
        let modifier = modifier(comparison, column.modifier).or(ty.modifier);
        if (comparison, modifier) == (ty.comparison, ty.modifier) {
            ty
        } else {
            Arc::new(Type { comparison, modifier, ..Type::clone(&ty) })
        }
    }

    /// The routines that an expression may run.
    pub fn routines(&self, references: &References) -> Vec<RoutineId> {
        self.routines_at(references, 0)
    }

    fn routines_at(&self, references: &References, depth: usize) -> Vec<RoutineId> {
        let checks = references.types.iter().flat_map(|id| self.resolve(*id, depth).checks.clone());
        distinct(references.routines.iter().copied().map(RoutineId).chain(checks).collect())
    }

    fn resolve(&self, id: u32, depth: usize) -> Arc<Type> {
        if let Some(known) = self.resolved.borrow().get(&id) {
            return known.clone();
        }
        // Cache a placeholder while the type is being resolved. Otherwise a domain whose check casts to the domain
        // itself would be resolved over and over.
        let unknown = Arc::new(Type { checks: vec![UNKNOWN_ROUTINE], ..Type::default() });
        let row = self.by_id.get(&id).copied().or(self.of_relations.get(&id));
        let Some(row) = row.filter(|_| depth < MAX_DEPTH) else {
            return self.earlier.get(&id).cloned().unwrap_or(unknown);
        };
        self.resolved.borrow_mut().insert(id, unknown);
        let ty = Arc::new(self.build(row, depth + 1));
        self.resolved.borrow_mut().insert(id, ty.clone());
        ty
    }

    fn build(&self, row: &TypeRow, depth: usize) -> Type {
        let mut ty = match (row.kind, row.extension.as_deref()) {
            ('d', _) => Type::clone(&self.resolve(row.base, depth)),
            ('e', _) => Type { labels: row.labels.clone().unwrap_or_default(), ..Type::new("", Comparison::Enum) },
            (_, Some("citext")) if row.name == "citext" => Type::new("", Comparison::Caseless),
            _ => Type::new("", comparison_of(row.id).unwrap_or_default()),
        };
        ty.name.clone_from(&row.spelling);
        ty.ids.insert(0, row.id);
        ty.array_ids.insert(0, row.array_id);
        ty.modifier = modifier(ty.comparison, row.modifier).or(ty.modifier);
        let own_checks = self.routines_at(&References::of(row.checks.iter().flatten()), depth);
        ty.checks.extend(own_checks);
        let fields = self.fields.get(&row.relation).into_iter().flatten();
        for part in fields.chain([&row.element]).filter(|id| **id != 0).map(|id| self.resolve(*id, depth)) {
            ty.checks.extend(&part.checks);
            ty.casts.extend(&part.casts);
        }
        // For a built-in type, only a user's cast to text counts. Our RETURNING clause casts values to text, so that
        // cast would change what we read back.
        let concerns = |cast: &&&CastRow| match row.id >= FIRST_USER_ID {
            true => cast.source == row.id || cast.target == row.id,
            false => cast.source == row.id && cast.target == TEXT,
        };
        ty.casts.extend(self.casts.iter().filter(concerns).map(|cast| RoutineId(cast.routine)));
        let comparison = if ty.casts.is_empty() { ty.comparison } else { Comparison::Opaque };
        Type { comparison, checks: distinct(ty.checks), casts: distinct(ty.casts), ..ty }
    }
}

/// The type of a relation's rows, and its array.
fn row_types(relation: &RelationRow) -> impl Iterator<Item = TypeRow> {
    let (id, array_id, spelling) = (relation.row_type, relation.array_type.unwrap_or(0), &relation.row_spelling);
    let row =
        TypeRow { id, array_id, spelling: spelling.clone(), kind: 'c', relation: relation.id, ..TypeRow::default() };
    let array =
        TypeRow { id: array_id, spelling: format!("{spelling}[]"), kind: 'b', element: id, ..TypeRow::default() };
    [row, array].into_iter().filter(|row| row.id != 0)
}

pub fn distinct(mut routines: Vec<RoutineId>) -> Vec<RoutineId> {
    routines.sort();
    routines.dedup();
    routines
}

/// Unpacks `atttypmod`. Those of text and numeric count a header of four bytes, and a scale is 11 bits with a sign.
fn modifier(comparison: Comparison, packed: i32) -> Option<i32> {
    match comparison {
        _ if packed < 0 => None,
        Comparison::Text { .. } | Comparison::Padded { .. } => Some(packed - 4),
        Comparison::Decimal => Some((((packed - 4) & 0x7ff) ^ 0x400) - 0x400),
        Comparison::Time | Comparison::Timestamp | Comparison::Instant => Some(packed),
        _ => None,
    }
}
