//! The schema of one database, as plain data.

mod changes;
mod compiled;
mod dependencies;
mod describe;
mod particulars;
mod relation;
mod relations;
mod routine;
mod types;

use std::collections::BTreeSet;
use std::sync::Arc;

pub(crate) use changes::{Names, Reach, Series};
pub(crate) use compiled::{CompiledFact, triggers_of};
pub(crate) use dependencies::{Dependencies, Dependent};
use foldhash::HashMap;
pub(crate) use particulars::{Particulars, PolicyScope, RoutineTraits};
pub use relation::{
    Action, Column, Event, Expression, Fill, ForeignKey, Index, Readers, Relation, RelationId, RelationKind, Rule,
    Timing, Trigger, Uniqueness,
};
pub(crate) use relations::{Relations, RowType};
pub use routine::{Argument, Body, Operator, Routine, RoutineId, RoutineKind};
pub use types::{Comparison, EPOCH_UNIX_MICROS, MICROS_A_DAY, Type};

use crate::footprint::{ColumnSet, TableId};

/// Whose SQL a schema or a statement is in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    Postgres,
    Firebird,
}

#[derive(Clone, Debug, Default)]
pub struct Catalog {
    pub dialect: Dialect,
    pub(crate) relations: Relations,
    routines: Arc<Routines>,
    dependencies: HashMap<Dependent, Arc<Dependencies>>,
    /// Every type that a cast can name, by its name.
    pub types: HashMap<String, Vec<(String, Arc<Type>)>>,
    /// The operators that are not built in, by their symbol.
    pub operators: HashMap<String, Vec<Operator>>,
    /// Routines that any statement may run: users' casts between built-in types.
    pub ambient: Vec<RoutineId>,
    pub event_triggers: Vec<RoutineId>,
    pub roles: HashMap<String, Role>,
    /// The schemas that the connection which loaded the catalog searches, in order.
    pub search_path: Vec<String>,
    /// Whether the database stores text as Unicode. If not, only ASCII values are compared.
    pub unicode: bool,
    /// Set when a definition could not be read because another session held a lock. The analysis stays safe, but a
    /// later load may give narrower footprints.
    pub partial: bool,
    pub(crate) particulars: Particulars,
    pub(crate) series: Series,
}

#[derive(Clone, Debug, Default)]
struct Routines {
    by_id: HashMap<RoutineId, Routine>,
    by_name: HashMap<String, Vec<RoutineId>>,
}

#[derive(Clone, Debug, Default)]
pub struct Role {
    /// The roles whose privileges it has, itself among them.
    pub holds: BTreeSet<String>,
    pub reads_everything: bool,
    pub bypasses_row_security: bool,
}

impl Role {
    pub(crate) fn is_among(&self, grantees: &Readers) -> bool {
        grantees.public || grantees.roles.iter().any(|each| self.holds.contains(each))
    }
}

impl Catalog {
    pub fn of(dialect: Dialect) -> Self {
        Self { dialect, ..Self::default() }
    }

    /// For a database that does not number its routines itself.
    pub fn next_routine_id(&self) -> RoutineId {
        RoutineId(self.routines.by_id.len() as u32)
    }
    pub fn add_relation(&mut self, relation: Relation) {
        self.relations.add(relation);
    }

    pub fn add_routine(&mut self, routine: Routine) {
        let routines = Arc::make_mut(&mut self.routines);
        routines.by_name.entry(routine.name.clone()).or_default().push(routine.id);
        routines.by_id.insert(routine.id, routine);
    }

    pub(crate) fn set_dependencies(&mut self, dependent: Dependent, dependencies: Arc<Dependencies>) {
        self.dependencies.insert(dependent, dependencies);
    }

    /// The columns that a view or a routine was compiled against. `None` if its names can be resolved against the
    /// current schema.
    pub(crate) fn dependencies(&self, dependent: Dependent) -> Option<Arc<Dependencies>> {
        self.dependencies.get(&dependent).cloned()
    }

    /// Every relation, the system's own included.
    pub fn relations(&self) -> impl Iterator<Item = &Relation> {
        self.relations.all()
    }

    /// The table ids that a disruption of `relation` must name: the id of its family, and the ids under which other
    /// transactions may know its rows once DDL has taken it out of that family.
    pub fn disrupted_with(&self, relation: &Relation) -> BTreeSet<TableId> {
        let rowless = matches!(relation.kind, RelationKind::View | RelationKind::Sequence | RelationKind::System);
        if rowless || relation.temporary {
            return BTreeSet::new();
        }
        let heads = self.family(relation.table).filter(|member| member.parents.is_empty());
        heads.chain([relation]).map(|member| TableId(member.id.0)).chain([relation.table]).collect()
    }

    pub fn relation_by_id(&self, id: RelationId) -> Option<&Relation> {
        self.relations.get(id)
    }

    pub fn relation(&self, schema: &str, name: &str) -> Option<&Relation> {
        self.relations_named(name).find(|relation| relation.schema == schema)
    }

    /// The relations of one name, in any schema.
    pub fn relations_named(&self, name: &str) -> impl Iterator<Item = &Relation> {
        self.relations.named(name)
    }

    /// The relation that an unqualified name means under a search path.
    pub fn search(&self, path: &[String], name: &str) -> Option<&Relation> {
        path.iter().find_map(|schema| self.relation(schema, name))
    }

    /// The table that gives a family its id and its column numbers.
    pub fn root(&self, table: TableId) -> Option<&Relation> {
        self.relation_by_id(RelationId(table.0))
    }

    /// A table with all its partitions or inheritance relatives.
    pub fn family(&self, table: TableId) -> impl Iterator<Item = &Relation> {
        self.relations.family(table)
    }

    /// The foreign keys that point into a family, each with the relation that holds it.
    pub fn references_to(&self, table: TableId) -> impl Iterator<Item = (&Relation, &ForeignKey)> {
        self.relations.referrers(table).flat_map(move |child| {
            child.foreign_keys.iter().filter(move |key| key.parent_table == table).map(move |key| (child, key))
        })
    }

    /// The types of one name, each with its schema. The array of a relation's rows has an underscore before the name.
    pub(crate) fn types_named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = (&'a String, &'a Arc<Type>)> {
        let of_rows = |relation: &'a Relation| Some((&relation.schema, self.relations.row_type(relation.id)?));
        let rows = self.relations.named(name).filter_map(of_rows).map(|(schema, ty)| (schema, &ty.row));
        let arrays = name.strip_prefix('_').into_iter().flat_map(|name| self.relations.named(name)).filter_map(of_rows);
        let listed = self.types.get(name).into_iter().flatten().map(|(schema, ty)| (schema, ty));
        listed.chain(rows).chain(arrays.filter_map(|(schema, ty)| Some((schema, ty.array.as_ref()?))))
    }

    pub fn routines(&self) -> impl Iterator<Item = &Routine> {
        self.routines.by_id.values()
    }

    pub fn routine(&self, id: RoutineId) -> Option<&Routine> {
        self.routines.by_id.get(&id)
    }

    /// The routines of one name, in any schema and with any arguments.
    pub fn routines_named(&self, name: &str) -> impl Iterator<Item = &Routine> {
        self.routines.by_name.get(name).into_iter().flatten().filter_map(|id| self.routine(*id))
    }

    /// Whether a role may select a column and sees every row when it does.
    pub fn may_read(&self, role: &str, relation: &Relation, column: &Column) -> bool {
        self.may_select(role, relation, column) && !self.policies_bind(role, relation)
    }

    pub(crate) fn may_select(&self, role: &str, relation: &Relation, column: &Column) -> bool {
        let Some(role) = self.roles.get(role) else { return false };
        role.reads_everything || role.is_among(&relation.readers) || role.is_among(&column.readers)
    }

    /// Whether row security applies to a role that uses the relation.
    pub(crate) fn policies_bind(&self, role: &str, relation: &Relation) -> bool {
        let is_exempt = |role: &Role| {
            role.bypasses_row_security || role.holds.contains(&relation.owner) && !relation.forces_policies
        };
        relation.row_security && !self.roles.get(role).is_some_and(is_exempt)
    }

    /// The table's name with its schema, for people to read.
    pub fn table_name(&self, table: TableId) -> Option<String> {
        self.root(table).map(Relation::qualified_name)
    }

    /// The names of the table's columns in the set.
    pub fn column_names(&self, table: TableId, columns: ColumnSet) -> Vec<String> {
        let all = self.root(table).into_iter().flat_map(|root| &root.columns);
        all.filter(|column| columns.contains(column.id)).map(|column| column.name.clone()).collect()
    }
}

/// A name for people to read. Firebird has no schemas.
fn qualified(schema: &str, name: &str) -> String {
    if schema.is_empty() { name.to_owned() } else { format!("{schema}.{name}") }
}
