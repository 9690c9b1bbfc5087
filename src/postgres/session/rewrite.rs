//! Changes to a client's SQL. They are splices into its own bytes, and can be mapped back.

use std::ops::Range;

use bytes::Bytes;

use crate::postgres::encoding::Encoding;
use crate::postgres::wire::Fields;
use crate::sql::analysis::Returning;
use crate::sql::control::{Command, Level, Statement};
use crate::transaction::Policy;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Edit {
    pub span: Range<usize>,
    /// ASCII, so each byte is one character in any encoding.
    pub text: String,
}

impl Edit {
    pub fn insert(at: usize, text: impl Into<String>) -> Self {
        Self { span: at..at, text: text.into() }
    }

    /// The edits that give a statement the level that the policy wants. `default` is the transaction's level so far.
    pub fn levels(statement: &Statement, policy: Policy, default: Level) -> impl Iterator<Item = Self> {
        // Like an autocommit statement, a bare BEGIN can rest on the session's default. Naming the level would cost the
        // server a pass over all its settings at each commit.
        let rests = matches!(statement.command, Command::Begin(_)) && default == Level::RepeatableRead;
        statement.level_clauses.iter().filter_map(move |clause| {
            let level = match clause.for_session {
                _ if rests && clause.asked.is_none() => None,
                true => policy.default_level(clause.asked),
                false => policy.transaction_level(clause.asked.unwrap_or(default)),
            };
            Some(Self { span: clause.span.clone(), text: clause.spell(level?) })
        })
    }
}

/// Columns at the end of a result that the client did not ask for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hidden {
    pub columns: usize,
    /// There are no others, so the client expects no rows.
    pub sole: bool,
}

impl From<Option<&Returning>> for Hidden {
    fn from(returning: Option<&Returning>) -> Self {
        returning.map(|returning| Self { columns: returning.columns, sole: returning.sole }).unwrap_or_default()
    }
}

/// A part of a client's text, with edits.
#[derive(Debug, PartialEq, Eq)]
pub struct Rewrite {
    pub original: Bytes,
    pub span: Range<usize>,
    /// In order, and not overlapping.
    pub edits: Vec<Edit>,
}

impl Rewrite {
    pub fn text(&self) -> Vec<u8> {
        let mut text =
            Vec::with_capacity(self.span.len() + self.edits.iter().map(|edit| edit.text.len()).sum::<usize>());
        let mut at = self.span.start;
        for edit in &self.edits {
            text.extend_from_slice(&self.original[at..edit.span.start]);
            text.extend_from_slice(edit.text.as_bytes());
            at = edit.span.end;
        }
        text.extend_from_slice(&self.original[at..self.span.end]);
        text
    }

    /// Makes the position in an error point into the client's text.
    pub fn remap(&self, fields: Fields, encoding: Encoding) -> Fields {
        match fields.get(Fields::POSITION).and_then(|position| position.parse::<usize>().ok()) {
            Some(position @ 1..) => {
                fields.with(Fields::POSITION, (self.locate(position - 1, encoding) + 1).to_string())
            }
            _ => fields,
        }
    }

    /// From characters into the rewritten text to characters into the original. A place in our text maps to the edit.
    fn locate(&self, mut offset: usize, encoding: Encoding) -> usize {
        let characters = |span: Range<usize>| encoding.characters(&self.original[span]).count();
        let (mut at, mut before) = (self.span.start, characters(0..self.span.start));
        for edit in &self.edits {
            let kept = characters(at..edit.span.start);
            if offset < kept + edit.text.len() {
                return before + offset.min(kept);
            }
            offset -= kept + edit.text.len();
            before += kept + characters(edit.span.clone());
            at = edit.span.end;
        }
        before + offset
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn positions_map_back_past_edits_and_multibyte_text() {
        let original = Bytes::from("SELECT 'é'; UPDATE t SET a = 'ü'; oops");
        let edits = vec![Edit::insert(13, "BEGIN;"), Edit::insert(34, " RETURNING a")];
        let rewrite = Rewrite { span: 13..original.len(), original, edits };
        assert_eq!(rewrite.text(), "BEGIN;UPDATE t SET a = 'ü' RETURNING a; oops".as_bytes());
        let locate = |offset| rewrite.locate(offset, Encoding::Utf8);
        assert_eq!([locate(2), locate(6), locate(30), locate(40)], [12, 12, 32, 34]);
    }
}
