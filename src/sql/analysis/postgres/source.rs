//! Takes a PostgreSQL statement apart.

use super::execute;
use crate::catalog::{Catalog, Dialect};
use crate::sql::analysis::Source;
use crate::sql::postgres::lexer::Lexer;
use crate::sql::token::Lexing;

impl Source {
    /// `text` is exactly one PostgreSQL statement, from its first token to its last.
    pub fn new(text: &[u8], lexing: Lexing) -> Self {
        let mut tokens = Lexer::new(text, lexing).peekable();
        // The code of a DO block decides its footprint, so it belongs to the shape.
        match tokens.peek().is_some_and(|first| first.is("do")) {
            true => Self::verbatim(text, Dialect::Postgres, lexing),
            false => Self::of_tokens(text, Dialect::Postgres, lexing, tokens),
        }
    }

    /// For a `PREPARE name (…)`: whether one of the types that it declares has a check or a collation of its own.
    pub(crate) fn declares_type_with_check_or_collation(&self, catalog: &Catalog) -> bool {
        let particulars = &catalog.particulars;
        if particulars.checked_types.is_empty() && particulars.collated_types.is_empty() {
            return false;
        }
        let names = execute::declared_type_names(self);
        names
            .iter()
            .flat_map(|name| catalog.types_named(name))
            .flat_map(|(_, ty)| &ty.ids)
            .any(|id| particulars.has_check_or_collation(*id))
    }

    /// For an `EXECUTE name (…)`: whether its arguments are constants, which run no routine.
    pub fn has_plain_arguments(&self) -> bool {
        execute::has_plain_arguments(self)
    }
}
