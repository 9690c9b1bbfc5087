//! Relations, their families and everything that hangs on them.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::expression::References;
use super::rows::{
    ColumnRow, ForeignKeyRow, IndexKeyRow, IndexRow, PolicyRow, RelationRow, RelationRows, RoleRow, TriggerRow,
};
use super::types::Types;
use crate::catalog::{
    Action, Catalog, Column, Comparison, Event, Expression, Fill, ForeignKey, Index, PolicyScope, Readers, Relation,
    RelationId, RelationKind, RoutineId, Rule, Timing, Trigger, Uniqueness,
};
use crate::footprint::{ColumnId, ColumnSet, TableId};
use crate::sql::analysis::comparison_of;
use crate::sql::postgres::lexer::Lexer;
use crate::sql::token::{Lexing, Token};

/// Above the 1,600 columns that a table can have. Columns that a family's root lacks are numbered from here.
const FIRST_EXTRA_COLUMN: u16 = 2000;

struct Builder<'r> {
    types: &'r Types<'r>,
    roles: &'r HashMap<u32, &'r RoleRow>,
    relations: BTreeMap<u32, Relation>,
    /// Our number for each column, by the number of its relation and its own.
    columns: HashMap<(u32, i16), ColumnId>,
}

/// Adds those that are wanted, and gives the ones of which some definition could not be read.
pub fn add(rows: &RelationRows, types: &Types, roles: &HashMap<u32, &RoleRow>, catalog: &mut Catalog) -> Vec<u32> {
    let mut partial = Vec::new();
    let mut builder = Builder { types, roles, relations: BTreeMap::new(), columns: HashMap::default() };
    builder.relations = rows.relations.iter().map(|row| (row.id, builder.relation(row))).collect();
    builder.join_families(&rows.relations);
    builder.number_columns(&rows.columns);
    for row in &rows.columns {
        builder.attach(row.relation, |builder| builder.column(row), |relation, column| relation.columns.push(column));
    }
    for row in &rows.relations {
        let key = |builder: &Builder| {
            let mut references = References::of(&row.partition_expressions);
            references.columns.extend(row.partition_key.iter().flatten().filter(|number| **number != 0));
            row.partition_key.as_ref().map(|_| builder.expression(row.id, &references))
        };
        builder.attach(row.id, key, |relation, key| {
            relation.partition_key = key.columns;
            relation.checks.push(key);
        });
    }
    for row in &rows.indexes {
        builder.attach(
            row.relation,
            |builder| builder.index(row),
            |relation, (index, computed)| {
                relation.indexes.push(index);
                relation.checks.extend((!computed.routines.is_empty()).then_some(computed));
            },
        );
    }
    for row in &rows.checks {
        let check = |builder: &Builder| Some(builder.expression(row.relation, &References::of([&row.tree])));
        builder.attach(row.relation, check, |relation, check| relation.checks.push(check));
    }
    for row in &rows.foreign_keys {
        let (id, particulars) = (RelationId(row.relation), &mut catalog.particulars);
        particulars.unvalidated_foreign_keys.extend((!row.validated).then_some(id));
        particulars.deferrable_foreign_keys.extend(row.deferrable.then_some(id));
        builder.attach(
            row.relation,
            |builder| builder.foreign_key(row).filter(|_| !row.inherited),
            |relation, key| relation.foreign_keys.push(key),
        );
    }
    for row in &rows.triggers {
        builder.attach(
            row.relation,
            |builder| Some(builder.trigger(row, catalog)),
            |relation, each| relation.triggers.push(each),
        );
    }
    for row in &rows.rules {
        let Some(relation) = builder.relations.get_mut(&row.relation) else { continue };
        let (replaces, definition) = (row.replaces, row.definition.clone());
        partial.extend(definition.is_none().then_some(row.relation));
        match row.event {
            '1' => relation.definition = definition,
            '2' => relation.rules.push(Rule { event: Event::Update, replaces, definition }),
            '3' => relation.rules.push(Rule { event: Event::Insert, replaces, definition }),
            _ => relation.rules.push(Rule { event: Event::Delete, replaces, definition }),
        }
    }
    for row in &rows.policies {
        partial.extend(row.condition.is_none().then_some(row.relation));
        let PolicyRow { filters, permissive, for_all_commands, .. } = *row;
        let scope = PolicyScope { filters, permissive, for_all_commands, roles: builder.readers(&row.roles) };
        let (id, scopes) = (RelationId(row.relation), &mut catalog.particulars.policies);
        match scopes.get_mut(&id) {
            Some(scopes) => scopes.push(scope),
            None => scopes.insert_mut(id, vec![scope]),
        }
        builder.attach(
            row.relation,
            |_| Some(row.condition.clone()),
            |relation, policy| relation.policies.push(policy),
        );
    }
    for row in rows.relations.iter().filter(|row| row.is_wanted) {
        catalog.particulars.unchecked_foreign_keys.extend(row.skips_foreign_keys.then_some(RelationId(row.id)));
        if !row.valid_checks.is_empty() {
            catalog.particulars.valid_checks.insert_mut(RelationId(row.id), row.valid_checks.clone());
        }
        builder.relations.remove(&row.id).into_iter().for_each(|relation| catalog.add_relation(relation));
    }
    partial
}

impl Builder<'_> {
    fn attach<T>(&mut self, relation: u32, make: impl FnOnce(&Self) -> Option<T>, put: impl FnOnce(&mut Relation, T)) {
        if let Some((part, relation)) = make(self).zip(self.relations.get_mut(&relation)) {
            put(relation, part);
        }
    }

    fn relation(&self, row: &RelationRow) -> Relation {
        let kind = match row.kind {
            'p' => RelationKind::Partitioned,
            'f' => RelationKind::Foreign,
            'v' => RelationKind::View,
            'm' => RelationKind::MaterializedView,
            'S' => RelationKind::Sequence,
            _ => RelationKind::Table,
        };
        Relation {
            temporary: row.temporary,
            parents: row.parents.iter().copied().map(RelationId).collect(),
            bound: row.bound.as_ref().and_then(|(key, clause)| bound(key, clause.as_deref()?)),
            row_security: row.row_security,
            forces_policies: row.forces_policies,
            owner: self.roles.get(&row.owner).map(|role| role.name.clone()).unwrap_or_default(),
            runs_as_caller: row.runs_as_caller,
            readers: self.readers(&row.readers),
            ..Relation::new(row.id, &row.schema, &row.name, kind)
        }
    }

    fn readers(&self, grantees: &[u32]) -> Readers {
        let roles = grantees.iter().filter_map(|id| self.roles.get(id)).map(|role| role.name.clone());
        Readers { public: grantees.contains(&0), roles: roles.collect() }
    }

    /// Gives all relatives the number of their oldest ancestor without a parent.
    fn join_families(&mut self, rows: &[RelationRow]) {
        let mut relatives = HashMap::<u32, Vec<u32>>::default();
        for (child, parent) in rows.iter().flat_map(|row| row.parents.iter().map(|parent| (row.id, *parent))) {
            relatives.entry(child).or_default().push(parent);
            relatives.entry(parent).or_default().push(child);
        }
        for root in rows.iter().filter(|row| row.parents.is_empty()) {
            let mut pending = vec![root.id];
            while let Some(id) = pending.pop() {
                if let Some((next, relation)) = relatives.remove(&id).zip(self.relations.get_mut(&id)) {
                    (relation.table, relation.inheritance) = (TableId(root.id), root.kind != 'p');
                    pending.extend(next);
                }
            }
        }
    }

    /// Numbers the columns so that each has one id throughout its family. A column that the root has gets its number
    /// there. Any other gets a number from a hash of its name, since only the name is the same in other members and in
    /// other versions of the catalog.
    fn number_columns(&mut self, rows: &[ColumnRow]) {
        let family =
            |row: &ColumnRow| self.relations.get(&row.relation).map_or(row.relation, |relation| relation.table.0);
        let roots = rows.iter().filter(|row| family(row) == row.relation);
        let mut by_name: HashMap<_, _> =
            roots.map(|row| ((row.relation, &row.name), row.number.unsigned_abs())).collect();
        let mut taken = HashSet::default();
        for row in rows {
            let number = *by_name.entry((family(row), &row.name)).or_insert_with(|| {
                let hash = row.name.bytes().fold(0u16, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
                let mut candidates = (hash.max(FIRST_EXTRA_COLUMN)..=u16::MAX).chain(FIRST_EXTRA_COLUMN..hash);
                candidates.find(|number| taken.insert((family(row), *number))).unwrap_or(u16::MAX)
            });
            self.columns.insert((row.relation, row.number), ColumnId(number));
        }
    }

    fn id(&self, relation: u32, number: i16) -> Option<ColumnId> {
        self.columns.get(&(relation, number)).copied()
    }

    fn expression(&self, relation: u32, references: &References) -> Expression {
        let column = |number: &i16| self.id(relation, *number).map_or(ColumnSet::ALL, ColumnSet::of);
        let columns = references.columns.iter().map(column).fold(ColumnSet::NONE, |all, each| all | each);
        Expression { columns, routines: self.types.routines(references) }
    }

    fn column(&self, row: &ColumnRow) -> Option<Column> {
        let tree = row.fill.as_ref().or(self.types.fill(row.type_id));
        let fill = match tree.map(|tree| self.expression(row.relation, &References::of([tree]))) {
            _ if !row.identity.is_empty() => Fill::Identity { always: row.identity == "a" },
            Some(expression) if row.generated => Fill::Generated(expression),
            Some(expression) => Fill::Default(expression),
            None => Fill::Null,
        };
        Some(Column {
            id: self.id(row.relation, row.number)?,
            name: row.name.clone(),
            ty: self.types.of_column(row),
            not_null: row.not_null,
            fill,
            readers: self.readers(row.readers.as_deref().unwrap_or_default()),
        })
    }

    /// The index, and what it computes from a row.
    fn index(&self, row: &IndexRow) -> Option<(Index, Expression)> {
        let relation = self.relations.get(&row.relation)?;
        let computed = self.expression(row.relation, &References::of(row.expressions.iter().chain(&row.predicate)));
        let columns: Vec<_> = row.keys.iter().map(|key| self.id(row.relation, key.column)).collect();
        let equal = |key: &IndexKeyRow| {
            let column = relation.column_by_id(self.id(row.relation, key.column)?)?;
            let own = column.ty.comparison;
            let alike = comparison_of(key.class_type).is_some_and(|class| class.agrees_with(own));
            (key.by_equality && (alike || matches!(own, Comparison::Enum | Comparison::Caseless))).then_some(column.id)
        };
        let unique = row.unique.then(|| Uniqueness {
            equal: row.keys.iter().filter_map(equal).collect(),
            involved: computed.columns | columns.iter().flatten().copied().collect(),
            nulls_clash: row.nulls_clash,
            deferrable: row.deferrable,
        });
        Some((
            Index { name: row.name.clone(), columns, primary: row.primary, partial: row.predicate.is_some(), unique },
            computed,
        ))
    }

    fn foreign_key(&self, row: &ForeignKeyRow) -> Option<ForeignKey> {
        let pair = |(own, theirs): (&i16, &i16)| self.id(row.relation, *own).zip(self.id(row.parent, *theirs));
        let action = |code| match code {
            'c' => Action::Cascade,
            'n' => Action::SetNull,
            'd' => Action::SetDefault,
            _ => Action::Refuse,
        };
        Some(ForeignKey {
            parent: RelationId(row.parent),
            parent_table: self.relations.get(&row.parent)?.table,
            columns: row.columns.iter().zip(&row.parent_columns).filter_map(pair).collect(),
            on_update: action(row.on_update),
            on_delete: action(row.on_delete),
        })
    }

    fn trigger(&self, row: &TriggerRow, catalog: &Catalog) -> Trigger {
        let flag = |bit: u16| row.flags & 1 << bit != 0;
        let events = [(2, Event::Insert), (3, Event::Delete), (4, Event::Update), (5, Event::Truncate)];
        let byte = |at| u8::from_str_radix(row.arguments.get(at..at + 2)?, 16).ok();
        let arguments: Vec<_> = (0..row.arguments.len()).step_by(2).filter_map(byte).collect();
        let routine = RoutineId(row.routine);
        Trigger {
            name: row.name.clone(),
            timing: match (flag(1), flag(6)) {
                (true, _) => Timing::Before,
                (_, true) => Timing::Instead,
                _ => Timing::After,
            },
            events: events.into_iter().filter(|(bit, _)| flag(*bit)).map(|(_, event)| event).collect(),
            for_each_row: flag(0),
            deferrable: row.deferrable,
            columns: row.columns.iter().filter_map(|number| self.id(row.relation, *number)).collect(),
            routine,
            routine_name: catalog.routine(routine).map(|routine| routine.name.clone()).unwrap_or_default(),
            arguments: String::from_utf8_lossy(&arguments).split_terminator('\0').map(str::to_owned).collect(),
            condition: self.expression(row.relation, &References::of(&row.condition)),
            transition_tables: row.transition_tables.clone(),
        }
    }
}

/// A FOR VALUES clause as a condition on the partition key.
fn bound(key: &str, clause: &str) -> Option<String> {
    let tokens: Vec<_> = Lexer::new(clause.as_bytes(), Lexing::default()).collect();
    let text = |token: &Token| &clause[token.span()];
    match tokens.get(2..)? {
        [word, list @ ..] if word.is("in") => {
            let null =
                if list.iter().any(|token| token.is("null")) { format!(" OR {key} IS NULL") } else { String::new() };
            Some(format!("{key} {}{null}", &clause[word.start..]))
        }
        [word, _, low, _, _, _, high, _] if word.is("from") => {
            let ends =
                [(">=", low), ("<", high)].into_iter().filter(|(_, end)| !end.is("minvalue") && !end.is("maxvalue"));
            ends.map(|(operator, end)| format!("{key} {operator} {}", text(end)))
                .reduce(|low, high| format!("{low} AND {high}"))
        }
        _ => None,
    }
}
