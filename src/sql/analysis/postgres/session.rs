//! What a session's settings mean for the analysis.

use super::{SYSTEM_SCHEMA, is_temporary};
use crate::sql::analysis::Environment;

pub fn is_utc(environment: &Environment) -> bool {
    let zone = environment.settings.get("timezone").map_or("", |zone| zone.trim_start_matches("Etc/"));
    ["UTC", "UCT", "GMT", "GMT0", "Universal", "Zulu"].iter().any(|name| zone.eq_ignore_ascii_case(name))
}

pub fn prints_floats_exactly(environment: &Environment) -> bool {
    environment.settings.get("extra_float_digits").and_then(|digits| digits.parse::<i32>().ok()) > Some(0)
}

/// Every schema that a routine's `SET search_path` may search, or `None` if that depends on who runs it.
pub fn searched(path: &[String], environment: &Environment) -> Option<Vec<String>> {
    let implicit =
        environment.schemas.iter().filter(|schema| is_temporary(schema)).cloned().chain([SYSTEM_SCHEMA.into()]);
    path.iter().all(|schema| schema != "$user").then(|| path.iter().cloned().chain(implicit).collect())
}
