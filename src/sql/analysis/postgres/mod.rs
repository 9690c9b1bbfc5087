//! What the analysis knows of PostgreSQL in particular: its grammar, its built-in names and its formats for values.

mod built_ins;
pub mod codec;
mod command;
pub mod copy_data;
mod cursor;
mod ddl;
mod execute;
mod plpgsql;
mod returning;
mod rewrite;
mod session;
mod type_name;
mod unlocking;

pub use built_ins::{
    BuiltIn, LARGE_OBJECTS, SYSTEM_SCHEMA, TEMPORARY_SCHEMA, built_in, built_in_type, comparison_of, declared_type,
    draws_new_value, element_type, holds_settings, is_grammar_call, is_system_column, is_system_name, is_temporary,
    is_unnest, may_read_undefined_setting, moves_cursor, reads_last_drawn, writes_files,
};
pub use command::{exports_snapshot, may_commit, origin, parse_name, parse_stored, rule, script, statement};
pub use execute::{arguments, declared_type_names, has_plain_arguments};
pub use plpgsql::procedural;
pub use returning::{Wanted, returning};
pub use session::{ROLE_SCHEMA, is_replica, is_utc, names_replication_role, path_entries, searched};
pub use unlocking::may_unlock_all;
