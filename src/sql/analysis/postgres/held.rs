//! Writes the values that an INSERT generated into its text, for a replay.

use std::ops::Range;

use super::returning::quote;
use crate::sql::analysis::generated::GeneratedInsert;
use crate::sql::postgres::lexer::Lexer;
use crate::sql::token::{Kind, Lexing, Token};

type Splice = (Range<usize>, String);

/// The changes to `text`, in order. `rows` are the appended columns that each row returned. `None` if the text is not as
/// expected, or a value could not be written as it is in every encoding.
pub fn hold_values(
    text: &[u8],
    lexing: Lexing,
    insert: &GeneratedInsert,
    rows: &[Vec<Option<Vec<u8>>>],
) -> Option<Vec<Splice>> {
    let tokens: Vec<_> = Lexer::new(text, lexing).collect();
    let is_head_over =
        |token: &Token| token.is("(") || ["overriding", "values", "default"].iter().any(|word| token.is(word));
    // The table's own name may be one of those words.
    let head_end = 3 + tokens.get(3..)?.iter().position(is_head_over)?;
    let keyword = head_end + tokens[head_end..].iter().position(|token| token.is("values"))?;
    let (given, generated) = (&insert.given, &insert.generated);
    let added = || generated.iter().filter(|(name, _)| !given.contains(name));
    let names = Vec::from_iter(given.iter().chain(added().map(|(name, _)| name)).map(|name| quote(name))).join(", ");
    let head = format!(" ({names}) OVERRIDING SYSTEM VALUE VALUES ");
    let mut splices = vec![(tokens[head_end].start..tokens[keyword].end(), head)];
    let added_values =
        |row: &[Option<Vec<u8>>]| added().map(|(_, cell)| literal(row.get(*cell)?)).collect::<Option<Vec<_>>>();
    if given.is_empty() {
        splices[0].1 += &format!("({})", added_values(rows.first()?)?.join(", "));
        return Some(splices);
    }
    let mut rest = &tokens[keyword + 1..];
    for row in rows {
        let (items, after) = items(&rest[usize::from(rest.first()?.is(","))..])?;
        for (item, name) in items.iter().zip(given) {
            if let Some((_, cell)) = generated.iter().find(|(each, _)| each == name) {
                // A parameter that is no longer used would have no type.
                if item.iter().all(|token| token.kind != Kind::Parameter) {
                    splices.push((item.first()?.start..item.last()?.end(), literal(row.get(*cell)?)?));
                }
            }
        }
        let end = items.last()?.last()?.end();
        splices.push((end..end, added_values(row)?.iter().map(|value| format!(", {value}")).collect()));
        rest = after;
    }
    rest.first().is_some_and(|token| token.is("returning")).then_some(splices)
}

type Tokens<'t> = &'t [Token<'t>];

/// The items of a row in brackets, and what follows it.
fn items(tokens: Tokens<'_>) -> Option<(Vec<Tokens<'_>>, Tokens<'_>)> {
    tokens.first().filter(|first| first.is("("))?;
    let (mut items, mut start, mut depth) = (Vec::new(), 1, 0_usize);
    for (at, token) in tokens.iter().enumerate() {
        depth += usize::from(token.is("(") || token.is("["));
        depth = depth.checked_sub(usize::from(token.is(")") || token.is("]")))?;
        if depth == 0 || depth == 1 && token.is(",") {
            items.push(&tokens[start..at]);
            start = at + 1;
        }
        if depth == 0 {
            return Some((items, &tokens[start..]));
        }
    }
    None
}

fn literal(value: &Option<Vec<u8>>) -> Option<String> {
    let Some(value) = value else { return Some("NULL".into()) };
    let is_plain = value.iter().all(|byte| byte.is_ascii_alphanumeric() || b" +-.:/".contains(byte));
    // Date styles other than ISO name the time zone by an abbreviation, which may be read back as another zone.
    let may_name_zone = value.contains(&b' ') && value.iter().any(u8::is_ascii_alphabetic);
    (is_plain && !may_name_zone).then(|| format!("'{}'", String::from_utf8_lossy(value)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn held(sql: &str, given: &[&str], ids: &[&str]) -> Option<String> {
        let insert = GeneratedInsert {
            given: given.iter().map(|name| (*name).into()).collect(),
            generated: vec![("id".into(), 0)],
        };
        let rows: Vec<_> = ids.iter().map(|id| vec![Some(id.as_bytes().to_vec())]).collect();
        let mut text = sql.to_owned();
        for (span, new) in hold_values(sql.as_bytes(), Lexing::default(), &insert, &rows)?.into_iter().rev() {
            text.replace_range(span, &new);
        }
        Some(text.split_whitespace().collect::<Vec<_>>().join(" ").replace("OVERRIDING SYSTEM VALUE ", ""))
    }

    #[test]
    fn a_value_is_added_or_takes_the_place_of_what_made_it() {
        assert_eq!(
            held("INSERT INTO t (n) VALUES (f(1, 2)), ($1) RETURNING id", &["n"], &["7", "8"]).unwrap(),
            r#"INSERT INTO t ("n", "id") VALUES (f(1, 2), '7'), ($1, '8') RETURNING id"#
        );
        assert_eq!(
            held("INSERT INTO t VALUES (DEFAULT, ARRAY[1, 2]) RETURNING id", &["id", "n"], &["7"]).unwrap(),
            r#"INSERT INTO t ("id", "n") VALUES ('7', ARRAY[1, 2]) RETURNING id"#
        );
        assert_eq!(
            held("INSERT INTO t AS u DEFAULT VALUES RETURNING id", &[], &["7"]).unwrap(),
            r#"INSERT INTO t AS u ("id") VALUES ('7') RETURNING id"#
        );
    }

    #[test]
    fn what_does_not_fit_is_left_alone() {
        let sql = "INSERT INTO t (n) VALUES (1), (2) RETURNING id";
        assert_eq!(
            [held(sql, &["n"], &["7"]), held(sql, &["n"], &["7", "8'"]), held(sql, &["n"], &["7", "8", "9"])],
            [None, None, None]
        );
        assert_eq!(held(sql, &["n"], &["7", "20/12/2026 14:00:00 IST"]), None);
    }
}
