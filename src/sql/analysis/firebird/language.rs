//! Firebird's answers to the questions of the shared analysis.

use super::statement;
use crate::catalog::{Catalog, Comparison, Relation, Routine};

use crate::sql::analysis::dialect::{Behaviour, BuiltIn, Language, Wanted};
use crate::sql::analysis::syntax::{Command, Name, Parsed, Program};
use crate::sql::analysis::{Returning, Source, Unanalyzable};
use crate::sql::firebird::lexer::{Lexer, quote};
use crate::sql::firebird::value::read_text;
use crate::sql::token::{Lexing, Token};

pub struct Firebird;

impl Language for Firebird {
    fn behaviour(&self) -> &'static Behaviour {
        &Behaviour {
            caches_definitions: true,
            cascades_on_latest: false,
            rechecks_parent: true,
            frees_keys_early: true,
            writes_foreign_tables_at_once: true,
            evaluates_whole_rows: true,
            resolves_names_loosely: true,
            returns_one_row: true,
            takes_second_looks: false,
            has_read_committed: false,
            runs_procedures_lazily: true,
            read_by_column: Some(|text, ty| read_text(text, ty.comparison, ty.modifier.unwrap_or(0))),
            text: Comparison::Padded { ordered: false },
            system_schema: "",
        }
    }

    fn tokens<'t>(&self, text: &'t [u8], _: Lexing) -> Box<dyn Iterator<Item = Token<'t>> + 't> {
        Box::new(Lexer::new(text))
    }

    fn statement(&self, source: &Source, catalog: &Catalog) -> Result<Command, Unanalyzable> {
        statement::statement(source, catalog)
    }

    fn stored(&self, text: &str, catalog: &Catalog) -> Result<Parsed, Unanalyzable> {
        statement::view(text, catalog)
    }

    fn procedural(&self, text: &str, _: Lexing, catalog: &Catalog) -> Result<Program, Unanalyzable> {
        statement::procedural(text, catalog)
    }

    fn name(&self, text: &str, catalog: &Catalog) -> Result<Name, Unanalyzable> {
        statement::name(text, catalog)
    }

    fn may_commit(&self, source: &Source, catalog: &Catalog, is_declared: &dyn Fn(&Routine) -> bool) -> bool {
        statement::may_commit(source, catalog.routines(), is_declared)
    }

    fn built_in(&self, function: &str) -> BuiltIn {
        if function == "RDB$SET_CONTEXT" { BuiltIn::Irreversible } else { BuiltIn::Pure }
    }

    fn is_system_column(&self, name: &str) -> bool {
        matches!(name, "RDB$DB_KEY" | "RDB$RECORD_VERSION")
    }

    fn returning(&self, wanted: &[Wanted], _: &str, _: &Relation, _: &[&str], sole: bool) -> Returning {
        let column = |wanted: &Wanted| {
            let value = format!("{}{}", if wanted.old { "OLD." } else { "" }, quote(wanted.column));
            // As text it would be converted to the connection's character set, which may lack a character of it.
            match wanted.comparison.is_textual() {
                true => format!("CAST({value} AS VARCHAR(4096) CHARACTER SET OCTETS)"),
                false => value,
            }
        };
        Returning::of(wanted.iter().map(column).collect(), sole)
    }
}
