//! What `load.sql` returns. Numbers of objects are 0 where there is none, and expressions are stored trees.

use serde::Deserialize;

#[derive(Deserialize)]
pub struct Rows {
    pub unicode: bool,
    pub collations: Vec<CollationRow>,
    pub roles: Vec<RoleRow>,
    pub types: Vec<TypeRow>,
    pub casts: Vec<CastRow>,
    pub operators: Vec<OperatorRow>,
    /// Number, schema, name and kind.
    pub built_in_routines: Vec<(u32, String, String, char)>,
    pub routines: Vec<RoutineRow>,
    pub volatile_routines: Vec<u32>,
    pub immutable_routines: Vec<u32>,
    pub sendable_types: Vec<u32>,
    pub shows_locks: bool,
    pub default_levels: Vec<(Option<String>, String)>,
    pub shows_used_tables: bool,
    pub flushes_counters: bool,
    pub set_returning_routines: Vec<u32>,
    pub unchecked_foreign_keys: Vec<u32>,
    pub unvalidated_foreign_keys: Vec<u32>,
    pub deferrable_foreign_keys: Vec<u32>,
    pub event_triggers: Vec<u32>,
    pub relations: Vec<RelationRow>,
    pub columns: Vec<ColumnRow>,
    pub indexes: Vec<IndexRow>,
    pub checks: Vec<CheckRow>,
    pub foreign_keys: Vec<ForeignKeyRow>,
    pub triggers: Vec<TriggerRow>,
    pub rules: Vec<RuleRow>,
    pub policies: Vec<PolicyRow>,
}

#[derive(Deserialize)]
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

#[derive(Deserialize)]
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

#[derive(Deserialize)]
pub struct CastRow {
    pub source: u32,
    pub target: u32,
    pub routine: u32,
    pub extension: Option<String>,
}

#[derive(Deserialize)]
pub struct OperatorRow {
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
    pub immutable: bool,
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
