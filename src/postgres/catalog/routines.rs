//! Routines and operators.

use super::expression::References;
use super::rows::{BuiltInRows, RoutineRow, SharedRows};
use super::types::{Types, distinct};
use crate::catalog::{Argument, Body, Catalog, Comparison, Operator, Routine, RoutineId, RoutineKind, RoutineTraits};
use crate::sql::analysis::path_entries;

/// Extensions whose compiled functions touch no table of a user's, and whose operators leave built-in types alone.
const KNOWN_EXTENSIONS: &str = "autoinc btree_gin btree_gist citext cube earthdistance fuzzystrmatch hstore \
    insert_username intarray isn ltree moddatetime pg_buffercache pg_stat_statements pg_trgm pgcrypto seg sslinfo \
    unaccent uuid-ossp vector";

pub fn is_known(extension: Option<&String>) -> bool {
    extension.is_some_and(|extension| KNOWN_EXTENSIONS.split(' ').any(|known| known == extension))
}

pub fn is_harmless(row: &RoutineRow) -> bool {
    let compiled = row.language == "c" || row.language == "internal";
    compiled && (row.volatility == 'i' || row.parts.is_some() || is_known(row.extension.as_ref()))
}

pub fn add(built_ins: &BuiltInRows, rows: &SharedRows, types: &Types, catalog: &mut Catalog) {
    let traits = |volatility: char, returns_set: bool| RoutineTraits {
        volatile: volatility == 'v',
        immutable: volatility == 'i',
        returns_set,
        ..RoutineTraits::default()
    };
    for (id, schema, name, kind, volatility, returns_set) in &built_ins.routines {
        catalog.add_routine(bare(*id, schema, name, *kind));
        catalog.particulars.routines.insert(RoutineId(*id), traits(*volatility, *returns_set));
    }
    for row in &rows.routines {
        catalog.partial |= row.language == "sql" && row.source.is_empty() && row.parsed_body.is_none();
        catalog.add_routine(routine(row, types));
        let mut names = row.settings.iter().flatten().filter_map(|setting| setting.split('=').next());
        let traits = RoutineTraits {
            revision: row.revision,
            from_extension: row.extension.is_some(),
            has_settings: row.settings.is_some(),
            defines_settings: names.any(|name| name.contains('.')),
            sets_replication_role: setting(row, "session_replication_role").is_some(),
            ..traits(row.volatility, row.returns_set)
        };
        catalog.particulars.routines.insert(RoutineId(row.id), traits);
    }
    for row in &rows.operators {
        let compared = |id: &u32| *id == 0 || types.is_pseudo(*id) || types.get(*id).comparison != Comparison::Opaque;
        let schema = rows.schemas.iter().find(|(id, _)| *id == row.schema).map(|(_, name)| name.clone());
        catalog.particulars.operator_schemas.entry(row.symbol.clone()).or_default().push(schema.unwrap_or_default());
        let shadows = !is_known(row.extension.as_ref()) && row.operands.iter().all(compared);
        catalog
            .operators
            .entry(row.symbol.clone())
            .or_default()
            .push(Operator { routine: RoutineId(row.routine), shadows });
    }
}

fn bare(id: u32, schema: &str, name: &str, kind: char) -> Routine {
    Routine {
        id: RoutineId(id),
        schema: schema.into(),
        name: name.into(),
        kind: match kind {
            'a' => RoutineKind::Aggregate,
            'p' => RoutineKind::Procedure,
            _ => RoutineKind::Function,
        },
        arguments: Vec::new(),
        optional: 0,
        variadic: false,
        body: Body::BuiltIn,
        helpers: Vec::new(),
        search_path: None,
        changes_role: false,
        autonomous: false,
    }
}

/// The value that a routine's SET clause gives a setting.
fn setting<'r>(row: &'r RoutineRow, wanted: &str) -> Option<&'r str> {
    let mut settings = row.settings.iter().flatten().filter_map(|setting| setting.split_once('='));
    settings.find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value)
}

fn routine(row: &RoutineRow, types: &Types) -> Routine {
    let setting = |name| setting(row, name);
    let mode = |at: usize| row.argument_modes.as_ref().and_then(|modes| modes.get(at).copied()).unwrap_or('i');
    let argument = |(at, id): (usize, &u32)| Argument {
        name: row.argument_names.as_ref().and_then(|names| names.get(at).cloned()).unwrap_or_default(),
        ty: types.of_value(*id),
        input: matches!(mode(at), 'i' | 'b' | 'v'),
    };
    let mut helpers = types.routines(&References::of(&row.defaults));
    helpers.extend(row.parts.iter().flatten().filter(|id| **id != 0).map(|id| RoutineId(*id)));
    for ty in row.argument_types.iter().chain([&row.result]).map(|id| types.get(*id)) {
        helpers.extend(ty.checks.iter().chain(&ty.casts).filter(|helper| helper.0 != row.id));
    }
    Routine {
        arguments: row.argument_types.iter().enumerate().map(argument).collect(),
        optional: row.optional,
        variadic: (0..row.argument_types.len()).any(|at| mode(at) == 'v'),
        body: match (row.language.as_str(), &row.parsed_body) {
            _ if is_harmless(row) => Body::Harmless,
            (_, Some(text)) => Body::BoundSql(text.clone()),
            _ if row.source.is_empty() || setting("standard_conforming_strings").is_some() => Body::Opaque,
            ("sql", _) => Body::Sql(row.source.clone()),
            ("plpgsql", _) => Body::Procedural(row.source.clone()),
            _ => Body::Opaque,
        },
        helpers: distinct(helpers),
        search_path: setting("search_path").map(path_entries),
        changes_role: row.definer || setting("role").or(setting("session_authorization")).is_some(),
        ..bare(row.id, &row.schema, &row.name, row.kind)
    }
}
