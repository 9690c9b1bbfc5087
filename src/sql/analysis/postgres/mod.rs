//! What the analysis knows of PostgreSQL in particular: its grammar, its built-in names and its formats for values.

mod built_ins;
mod codec;
mod command;
mod copy_data;
mod cursor;
mod ddl;
mod dynamic;
mod execute;
mod held;
mod in_place;
mod language;
mod lower;
mod plpgsql;
mod question;
mod reach;
mod returning;
mod rewrite;
mod session;
mod source;
mod type_name;
mod unlocking;

pub use self::held::hold_values;
pub use built_ins::comparison_of;
pub use language::Postgres;
pub use session::{names_replication_role, path_entries};

pub(crate) use self::question::{Inquiry, ask};
