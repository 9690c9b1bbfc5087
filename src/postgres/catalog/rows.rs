//! What the queries return. Numbers of objects are 0 where there is none, and expressions are stored trees.

use foldhash::HashMap;
use serde::Deserialize;

#[derive(Deserialize)]
pub struct BuiltInRows {
    /// Number, schema, name, kind, volatility, and whether it returns a set.
    pub routines: Vec<(u32, String, String, char, char, bool)>,
    /// Number, schema and name.
    pub relations: Vec<(u32, String, String)>,
}

#[derive(Deserialize)]
pub struct SharedRows {
    pub unicode: bool,
    pub collations: Vec<CollationRow>,
    pub schemas: Vec<(u32, String)>,
    pub roles: Vec<RoleRow>,
    pub types: Vec<TypeRow>,
    /// The relation of a composite type, and the type of one of its fields.
    pub fields: Vec<(u32, u32)>,
    pub casts: Vec<CastRow>,
    pub operators: Vec<OperatorRow>,
    pub routines: Vec<RoutineRow>,
    pub sendable_types: Vec<u32>,
    pub shows_locks: bool,
    pub default_levels: Vec<(Option<String>, String)>,
    pub shows_used_tables: bool,
    pub flushes_counters: bool,
    pub event_triggers: Vec<u32>,
}

impl SharedRows {
    pub fn roles_by_id(&self) -> HashMap<u32, &RoleRow> {
        self.roles.iter().map(|role| (role.id, role)).collect()
    }

    /// Whether all is as it was that a relation holds a copy of, or names in a printed definition.
    pub fn only_adds_or_drops_since<'r>(&'r self, old: &'r Self) -> bool {
        fn agree<'r, R, V: PartialEq>(new: &'r [R], old: &'r [R], entry: impl Fn(&'r R) -> (u32, V)) -> bool {
            let old: HashMap<_, _> = old.iter().map(&entry).collect();
            new.iter().map(&entry).all(|(id, value)| old.get(&id).is_none_or(|old| *old == value))
        }
        let fields = |rows: &'r Self| {
            let of_type = rows.fields.chunk_by(|one, other| one.0 == other.0);
            of_type.map(|fields| (fields[0].0, fields)).collect::<HashMap<_, _>>()
        };
        let (new_fields, old_fields) = (fields(self), fields(old));
        (&self.casts, &self.collations) == (&old.casts, &old.collations)
            && self.types.iter().all(|ty| {
                new_fields.get(&ty.relation) == old_fields.get(&ty.relation)
                    || old.types.iter().all(|old| old.id != ty.id)
            })
            && agree(&self.schemas, &old.schemas, |(id, name)| (*id, name))
            && agree(&self.roles, &old.roles, |role| (role.id, &role.name))
            && agree(&self.types, &old.types, |ty| (ty.id, ty))
            && agree(&self.routines, &old.routines, |routine| {
                (routine.id, (&routine.schema, &routine.name, &routine.argument_names))
            })
            && old.operators.iter().all(|operator| self.operators.contains(operator))
    }
}

#[derive(Default, Deserialize)]
pub struct RelationRows {
    pub relations: Vec<RelationRow>,
    pub columns: Vec<ColumnRow>,
    pub indexes: Vec<IndexRow>,
    pub checks: Vec<CheckRow>,
    pub foreign_keys: Vec<ForeignKeyRow>,
    pub triggers: Vec<TriggerRow>,
    pub rules: Vec<RuleRow>,
    pub policies: Vec<PolicyRow>,
}

#[derive(Deserialize, PartialEq)]
pub struct CollationRow {
    pub id: u32,
    pub deterministic: bool,
    pub by_bytes: bool,
}

#[derive(Deserialize)]
pub struct RoleRow {
    pub id: u32,
    pub name: String,
    pub superuser: bool,
    pub bypasses_row_security: bool,
    pub inherits: Vec<u32>,
}

#[derive(Default, Deserialize, PartialEq)]
pub struct TypeRow {
    pub id: u32,
    pub schema: String,
    pub name: String,
    pub spelling: String,
    pub kind: char,
    pub base: u32,
    pub modifier: i32,
    pub array_id: u32,
    pub collation: u32,
    /// Of an array or a range.
    pub element: u32,
    pub relation: u32,
    pub fill: Option<String>,
    pub extension: Option<String>,
    pub labels: Option<Vec<String>>,
    pub checks: Option<Vec<String>>,
}

#[derive(Deserialize, PartialEq)]
pub struct CastRow {
    pub source: u32,
    pub target: u32,
    pub routine: u32,
    pub extension: Option<String>,
}

#[derive(Deserialize, PartialEq)]
pub struct OperatorRow {
    pub schema: u32,
    pub symbol: String,
    pub operands: [u32; 2],
    pub routine: u32,
    pub extension: Option<String>,
}

#[derive(Deserialize)]
pub struct RoutineRow {
    pub id: u32,
    pub schema: String,
    pub name: String,
    pub kind: char,
    pub language: String,
    pub source: String,
    pub parsed_body: Option<String>,
    pub volatility: char,
    pub returns_set: bool,
    pub definer: bool,
    pub settings: Option<Vec<String>>,
    pub argument_types: Vec<u32>,
    pub argument_modes: Option<Vec<char>>,
    pub argument_names: Option<Vec<String>>,
    pub optional: usize,
    pub defaults: Option<String>,
    pub result: u32,
    pub revision: u32,
    pub extension: Option<String>,
    /// The routines that make up an aggregate.
    pub parts: Option<Vec<u32>>,
}

#[derive(Deserialize)]
pub struct RelationRow {
    pub id: u32,
    pub schema: String,
    pub name: String,
    pub kind: char,
    pub temporary: bool,
    pub owner: u32,
    pub row_security: bool,
    pub forces_policies: bool,
    /// Otherwise it is given only for the sake of another.
    pub is_wanted: bool,
    pub row_type: u32,
    pub row_spelling: String,
    pub array_type: Option<u32>,
    /// The triggers behind its foreign keys are disabled.
    pub skips_foreign_keys: bool,
    pub valid_checks: Vec<u32>,
    /// A routine with a parsed body uses it.
    pub is_in_routine: bool,
    /// A column, a routine or another type has the type of its rows.
    pub has_used_row_type: bool,
    pub runs_as_caller: bool,
    pub parents: Vec<u32>,
    pub readers: Vec<u32>,
    pub partition_key: Option<Vec<i16>>,
    pub partition_expressions: Option<String>,
    /// The quoted name of the parent's key, if that is one column under its usual order, and the FOR VALUES clause.
    pub bound: Option<(String, Option<String>)>,
}

#[derive(Deserialize)]
pub struct ColumnRow {
    pub relation: u32,
    pub number: i16,
    pub name: String,
    pub type_id: u32,
    pub modifier: i32,
    pub collation: u32,
    pub not_null: bool,
    pub identity: String,
    pub generated: bool,
    pub is_virtual: bool,
    pub fill: Option<String>,
    pub readers: Option<Vec<u32>>,
}

#[derive(Deserialize)]
pub struct IndexRow {
    pub relation: u32,
    pub name: String,
    pub primary: bool,
    pub unique: bool,
    pub deferrable: bool,
    pub nulls_clash: bool,
    pub expressions: Option<String>,
    pub predicate: Option<String>,
    pub keys: Vec<IndexKeyRow>,
}

#[derive(Deserialize)]
pub struct IndexKeyRow {
    pub column: i16,
    /// The type that its operator class compares.
    pub class_type: u32,
    /// Rows clash only if that type's usual equality holds for this key.
    pub by_equality: bool,
}

#[derive(Deserialize)]
pub struct CheckRow {
    pub relation: u32,
    pub tree: String,
}

#[derive(Deserialize)]
pub struct ForeignKeyRow {
    pub relation: u32,
    pub parent: u32,
    pub columns: Vec<i16>,
    pub parent_columns: Vec<i16>,
    pub on_update: char,
    pub on_delete: char,
    /// It is a partition's copy of another.
    pub inherited: bool,
    pub validated: bool,
    pub deferrable: bool,
}

#[derive(Deserialize)]
pub struct TriggerRow {
    pub relation: u32,
    pub name: String,
    pub flags: u16,
    pub deferrable: bool,
    pub columns: Vec<i16>,
    pub routine: u32,
    /// In hexadecimal, with a zero byte after each.
    pub arguments: String,
    pub condition: Option<String>,
    pub transition_tables: Vec<String>,
}

#[derive(Deserialize)]
pub struct RuleRow {
    pub relation: u32,
    pub event: char,
    pub replaces: bool,
    pub definition: Option<String>,
}

#[derive(Deserialize)]
pub struct PolicyRow {
    pub relation: u32,
    pub filters: bool,
    pub permissive: bool,
    pub for_all_commands: bool,
    pub roles: Vec<u32>,
    pub condition: Option<String>,
}
