//! PostgreSQL's own schemas, columns, types and functions.

use std::sync::Arc;

use crate::catalog::{Body, Comparison, Routine, Type};
use crate::footprint::TableId;
use crate::sql::analysis::dialect::{BuiltIn, Generator};

pub const SYSTEM_SCHEMA: &str = "pg_catalog";
/// What every session calls its own temporary schema.
pub const TEMPORARY_SCHEMA: &str = "pg_temp";
/// `pg_largeobject`, which stands for all large objects together.
const LARGE_OBJECTS: TableId = TableId(2613);

pub fn is_temporary(schema: &str) -> bool {
    schema.starts_with("pg_temp_")
}

pub fn is_system_name(name: &[String]) -> bool {
    matches!(name, [.., schema, _] if schema == SYSTEM_SCHEMA)
}

/// The types whose values we compare: name, number, number of the array type. Text is ordered by its collation.
const COMPARED: &[(&str, u32, u32, Comparison)] = &[
    ("int4", 23, 1007, Comparison::Integer),
    ("int8", 20, 1016, Comparison::Integer),
    ("int2", 21, 1005, Comparison::Integer),
    ("text", 25, 1009, Comparison::Text { ordered: false }),
    ("varchar", 1043, 1015, Comparison::Text { ordered: false }),
    ("uuid", 2950, 2951, Comparison::Uuid),
    ("bool", 16, 1000, Comparison::Boolean),
    ("numeric", 1700, 1231, Comparison::Decimal),
    ("float4", 700, 1021, Comparison::Float4),
    ("float8", 701, 1022, Comparison::Float8),
    ("bpchar", 1042, 1014, Comparison::Padded { ordered: false }),
    ("bytea", 17, 1001, Comparison::Bytes),
    ("date", 1082, 1182, Comparison::Date),
    ("time", 1083, 1183, Comparison::Time),
    ("timestamp", 1114, 1115, Comparison::Timestamp),
    ("timestamptz", 1184, 1185, Comparison::Instant),
];

/// Others that drivers name in casts.
const UNCOMPARED: &[&str] = &["interval", "json", "jsonb", "name", "oid", "regclass", "regtype", "timetz", "inet"];

/// How the values of a built-in type compare.
pub fn comparison_of(type_id: u32) -> Option<Comparison> {
    COMPARED.iter().find(|entry| entry.1 == type_id).map(|entry| entry.3)
}

pub fn element_type(array_id: u32) -> Option<u32> {
    COMPARED.iter().find(|entry| entry.2 == array_id).map(|entry| entry.1)
}

/// A built-in type, for when there is no catalog to ask.
pub fn built_in_type(name: &[String]) -> Option<Arc<Type>> {
    let last = name.last().filter(|_| name.len() == 1 || is_system_name(name))?;
    let compared = COMPARED.iter().find(|entry| entry.0 == last);
    let ty = compared.map(|&(name, id, array_id, comparison)| Type {
        ids: vec![id],
        array_ids: vec![array_id],
        ..Type::new(name, comparison)
    });
    ty.or_else(|| UNCOMPARED.contains(&last.as_str()).then(|| Type::new(last, Comparison::Opaque))).map(Arc::new)
}

/// The beginnings of the names of functions whose effect outlasts a rollback.
const IRREVERSIBLE: &str = "pg_advisory_lock pg_advisory_unlock pg_try_advisory_lock setval setseed pg_cancel_backend \
    pg_terminate_backend pg_reload_conf pg_rotate_logfile pg_promote pg_switch_wal pg_create_ pg_copy_ pg_drop_ \
    pg_backup_ pg_start_backup pg_stop_backup pg_logical_ pg_replication_ pg_wal_replay_ pg_stat_reset pg_log_ \
    pg_export_snapshot pg_sync_replication_slots";

pub fn built_in(name: &str) -> BuiltIn {
    let exports = ["query_to_xml", "table_to_xml", "schema_to_xml", "database_to_xml"];
    match name {
        "ts_stat" | "ts_rewrite" | "currtid" | "currtid2" => BuiltIn::RunsQueries,
        _ if exports.iter().any(|prefix| name.starts_with(prefix)) => BuiltIn::RunsQueries,
        "pg_input_is_valid" | "pg_input_error_info" | "domain_in" => BuiltIn::ChecksAnyDomain,
        "set_config" => BuiltIn::ChangesSession,
        "pg_notify" => BuiltIn::Notifies,
        "lo_close" | "lo_tell" | "lo_tell64" => BuiltIn::Pure,
        // An object that is opened for writing is read as last committed, not on the snapshot.
        "lo_open" => BuiltIn::ReadsLatest(LARGE_OBJECTS),
        "loread" | "lo_get" | "lo_lseek" | "lo_lseek64" => BuiltIn::Reads(LARGE_OBJECTS),
        "lo_export" => BuiltIn::Exports(LARGE_OBJECTS),
        _ if name == "lowrite" || name.starts_with("lo_") => BuiltIn::Writes(LARGE_OBJECTS),
        "lastval" | "currval" => BuiltIn::ReadsLastDrawn,
        "cursor_to_xml" => BuiltIn::MovesCursor,
        _ if IRREVERSIBLE.split(' ').any(|prefix| name.starts_with(prefix)) => BuiltIn::Irreversible,
        _ => BuiltIn::Pure,
    }
}

/// The stable functions that depend only on the start of the transaction, on the role, and on settings that
/// `postgres/session/marks.rs` compares.
const CONSTANT_IN_TRANSACTION: &str = "array_to_string concat concat_ws convert_from convert_to current_database \
    current_schema current_setting date date_add date_part date_subtract date_trunc extract format json_build_array \
    json_build_object json_to_tsvector jsonb_build_array jsonb_build_object jsonb_to_tsvector length make_timestamptz now \
    overlaps phraseto_tsquery plainto_tsquery time timestamp timestamptz timetz timezone to_char to_date to_json to_jsonb \
    to_number to_timestamp to_tsquery to_tsvector transaction_timestamp unaccent websearch_to_tsquery";

pub fn is_constant_in_transaction(function: &str) -> bool {
    CONSTANT_IN_TRANSACTION.split(' ').any(|listed| listed == function)
}

/// Whether a call that may mean these routines certainly turns arrays into rows.
pub fn is_unnest(candidates: &[&Routine]) -> bool {
    !candidates.is_empty() && candidates.iter().all(|routine| routine.name == "unnest" && routine.body == Body::BuiltIn)
}

/// Whether an expression that runs these routines is a plain draw from a sequence, or a random uuid.
pub fn draws_new_value<'r>(routines: impl Iterator<Item = Option<&'r Routine>>) -> bool {
    let names = routines
        .map(|routine| routine.filter(|routine| routine.body == Body::BuiltIn).map(|routine| routine.name.as_str()));
    let names: Vec<_> = names.filter(|name| !matches!(name, Some("int2" | "int4"))).collect();
    matches!(names[..], [Some("nextval" | "gen_random_uuid" | "uuidv4" | "uuidv7")])
}

pub fn takes_lock(function: &str) -> bool {
    let locking = function.strip_prefix("pg_try_advisory_").or(function.strip_prefix("pg_advisory_"));
    locking.is_some_and(|rest| !rest.starts_with("unlock"))
}

pub fn generator(function: &str) -> Option<Generator> {
    match function {
        "now" | "transaction_timestamp" | "statement_timestamp" | "clock_timestamp" | "timeofday" => {
            Some(Generator::Clock)
        }
        "nextval" | "random" | "gen_random_uuid" | "gen_random_bytes" | "uuidv4" | "uuidv7" => Some(Generator::Draw),
        "uuid_generate_v1" | "uuid_generate_v1mc" | "uuid_generate_v4" => Some(Generator::Draw),
        "txid_current" | "pg_current_xact_id" => Some(Generator::TransactionId),
        _ => None,
    }
}

pub fn names_clock(shape: &str) -> bool {
    let shape = shape.to_ascii_lowercase();
    shape.contains("current_time") || shape.contains("localtime")
}
