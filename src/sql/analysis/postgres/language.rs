//! PostgreSQL's answers to the questions of the shared analysis.

use std::sync::Arc;

use super::copy_data::CopyReader;
use super::{built_ins, codec, command, execute, plpgsql, returning, session, unlocking};
use crate::catalog::{Catalog, Comparison, Relation, Routine, Type};
use crate::footprint::{Origin, Value};
use crate::sql::analysis::dialect::{
    Behaviour, BuiltIn, CopyData, Element, Generator, Hop, Language, SchemaKind, Wanted,
};
use crate::sql::analysis::question::Field;
use crate::sql::analysis::run::Datum;
use crate::sql::analysis::syntax::{Command, CopyFormat, Name, Parsed, Program};
use crate::sql::analysis::template::{AccessTemplate, Cell};
use crate::sql::analysis::{Environment, Returning, Source, Unanalyzable};
use crate::sql::postgres::lexer::Lexer;
use crate::sql::token::{Lexing, Token};

pub struct Postgres;

impl Language for Postgres {
    fn behaviour(&self) -> &'static Behaviour {
        &Behaviour {
            caches_definitions: false,
            cascades_on_latest: true,
            rechecks_parent: false,
            frees_keys_early: false,
            writes_foreign_tables_at_once: false,
            evaluates_whole_rows: false,
            resolves_names_loosely: false,
            returns_one_row: false,
            takes_second_looks: true,
            has_read_committed: true,
            runs_procedures_lazily: false,
            read_by_column: None,
            text: Comparison::Text { ordered: false },
            system_schema: built_ins::SYSTEM_SCHEMA,
        }
    }

    fn tokens<'t>(&self, text: &'t [u8], lexing: Lexing) -> Box<dyn Iterator<Item = Token<'t>> + 't> {
        Box::new(Lexer::new(text, lexing))
    }

    fn statement(&self, source: &Source, _: &Catalog) -> Result<Command, Unanalyzable> {
        command::statement(source)
    }

    fn stored(&self, text: &str, _: &Catalog) -> Result<Parsed, Unanalyzable> {
        command::parse_stored(text)
    }

    fn procedural(&self, text: &str, lexing: Lexing, _: &Catalog) -> Result<Program, Unanalyzable> {
        plpgsql::procedural(text, lexing)
    }

    fn script(&self, text: &str, lexing: Lexing) -> Result<Program, Unanalyzable> {
        command::script(text, lexing)
    }

    fn rule(&self, text: &str) -> Result<Vec<Command>, Unanalyzable> {
        command::rule(text)
    }

    fn name(&self, text: &str, _: &Catalog) -> Result<Name, Unanalyzable> {
        command::parse_name(text)
    }

    fn may_commit(&self, source: &Source, _: &Catalog, _: &dyn Fn(&Routine) -> bool) -> bool {
        command::may_commit(source)
    }

    fn may_unlock_all(&self, source: &Source, catalog: &Catalog) -> bool {
        unlocking::may_unlock_all(source, catalog)
    }

    fn exports_snapshot(&self, statement: &Origin) -> bool {
        command::exports_snapshot(statement)
    }

    fn built_in(&self, function: &str) -> BuiltIn {
        built_ins::built_in(function)
    }

    fn is_system_column(&self, name: &str) -> bool {
        matches!(name, "ctid" | "xmin" | "xmax" | "cmin" | "cmax" | "tableoid")
    }

    fn is_system_name(&self, name: &[String]) -> bool {
        built_ins::is_system_name(name)
    }

    fn built_in_type(&self, name: &[String]) -> Option<Arc<Type>> {
        built_ins::built_in_type(name)
    }

    /// `json_array` is grammar from version 16 on, and may be a user's function before.
    fn is_grammar_call(&self, name: &[String]) -> bool {
        name == ["json_array"]
    }

    fn is_unnest(&self, candidates: &[&Routine]) -> bool {
        built_ins::is_unnest(candidates)
    }

    fn draws_new_value(&self, routines: &[Option<&Routine>]) -> bool {
        built_ins::draws_new_value(routines.iter().copied())
    }

    fn takes_lock(&self, function: &str) -> bool {
        built_ins::takes_lock(function)
    }

    fn generator(&self, function: &str) -> Option<Generator> {
        built_ins::generator(function)
    }

    fn names_clock(&self, shape: &str) -> bool {
        built_ins::names_clock(shape)
    }

    /// A cast can read `now` from any text, also into a domain, a range or an array.
    fn may_give_time(&self, last: &str, word: &str) -> bool {
        const TIMELESS: &str =
            "bigint bool boolean character int int2 int4 int8 integer json jsonb numeric smallint text uuid varchar";
        let word = word.to_ascii_lowercase();
        let is_cast = last == "::" || last.eq_ignore_ascii_case("as");
        is_cast && !TIMELESS.split(' ').any(|name| name == word)
            || word.starts_with("current_")
            || word.starts_with("localtime")
    }

    fn is_constant_in_transaction(&self, function: &str) -> bool {
        built_ins::is_constant_in_transaction(function)
    }

    fn names_setting(&self, function: &str) -> bool {
        matches!(function, "current_setting" | "set_config")
    }

    /// A date may be relative to the moment of parsing, and its digits are read by the time zone and the date style.
    fn may_read_anew(&self, literal: &str, is_stored: bool) -> bool {
        let is_relative =
            |word: &str| ["now", "today", "tomorrow", "yesterday"].iter().any(|each| word.eq_ignore_ascii_case(each));
        let numbers = literal.split(|letter: char| !letter.is_ascii_digit()).filter(|digits| !digits.is_empty());
        let may_be_date = numbers.clone().count() > 1 || numbers.map(str::len).sum::<usize>() >= 6;
        literal.split(|letter: char| !letter.is_ascii_alphabetic()).any(is_relative) || is_stored && may_be_date
    }

    fn operand_type(&self, type_id: u32) -> u32 {
        const NAME: u32 = 19;
        const TEXT: u32 = 25;
        if type_id == NAME { TEXT } else { type_id }
    }

    /// With one argument, `current_setting` fails for an undefined setting. A count of 0 means that it is not known.
    fn may_read_undefined_setting(&self, routine: &Routine, arguments: usize) -> bool {
        routine.name == "current_setting" && arguments != 1
    }

    /// Updating this view is a way to write SET.
    fn holds_settings(&self, relation: &Relation) -> bool {
        relation.schema == built_ins::SYSTEM_SCHEMA && relation.name == "pg_settings"
    }

    fn is_utc(&self, environment: &Environment) -> bool {
        session::is_utc(environment)
    }

    fn is_replica(&self, environment: &Environment) -> bool {
        environment.is_replica()
    }

    fn may_set_replica(&self, code: &[u8]) -> bool {
        session::names_replication_role(code)
    }

    fn searched(&self, path: Option<&Vec<String>>, environment: &Environment) -> Option<Vec<String>> {
        session::searched(path, environment)
    }

    fn schema_kind(&self, name: &str) -> SchemaKind {
        match name {
            built_ins::TEMPORARY_SCHEMA => SchemaKind::OwnTemporary,
            "$user" => SchemaKind::OwnRole,
            _ if built_ins::is_temporary(name) => SchemaKind::Temporary,
            _ => SchemaKind::Ordinary,
        }
    }

    fn binary_value(&self, comparison: Comparison, bytes: &[u8]) -> Option<Value> {
        codec::binary(comparison, bytes)
    }

    fn parameter_type(&self, type_id: u32) -> u32 {
        const UNKNOWN: u32 = 705;
        if type_id == UNKNOWN { 0 } else { type_id }
    }

    fn comparison_of(&self, type_id: u32) -> Option<Comparison> {
        built_ins::comparison_of(type_id)
    }

    fn element_type(&self, array_id: u32) -> Option<u32> {
        built_ins::element_type(array_id)
    }

    fn array_elements<'v>(&self, bytes: &'v [u8], binary: bool) -> Option<(Vec<Element<'v>>, u32)> {
        codec::elements(bytes, binary)
    }

    fn execute_arguments<'s>(
        &self,
        execute: &'s Source,
        prepare: Option<&Source>,
        template: &AccessTemplate,
    ) -> Option<Vec<Datum<'s>>> {
        execute.has_plain_arguments().then(|| execute::arguments(execute, prepare, template))
    }

    fn returning(&self, wanted: &[Wanted], target: &str, relation: &Relation, key: &[&str], sole: bool) -> Returning {
        returning::returning(wanted, target, relation, key, sole)
    }

    fn cascaded_keys(&self, target: &str, hops: &[Hop], key: &str) -> Option<String> {
        Some(returning::cascaded_keys(target, hops, key))
    }

    fn records(&self, bytes: &[u8]) -> Option<Vec<Vec<Field>>> {
        codec::records(bytes)
    }

    fn copy_data(
        &self,
        format: &CopyFormat,
        source: &Source,
        cells: &[Option<Cell>],
        utf8: bool,
    ) -> Option<Box<dyn CopyData>> {
        Some(Box::new(CopyReader::new(format, source, cells, utf8)?))
    }
}
