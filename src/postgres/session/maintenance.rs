//! What a statement that commits by itself, such as VACUUM, can change in the catalog.

use crate::catalog::Reach;
use crate::sql::postgres::lexer::Lexer;
use crate::sql::token::Lexing;

/// `None` if it changes no definition.
pub fn reach_of_maintenance(text: &[u8], lexing: Lexing) -> Option<Reach> {
    let tokens = Vec::from_iter(Lexer::new(text, lexing));
    let starts =
        |at: usize, words: &str| tokens.get(at).is_some_and(|token| words.split(' ').any(|word| token.is(word)));
    if starts(0, "vacuum analyze analyse cluster") {
        return None;
    }
    // Only a name that is spelt plainly is sure to be stored as it is read here.
    let is_plain = text.is_ascii() && !text.contains(&b'&') && !text.windows(2).any(|pair| pair == b"\"\"");
    let name = |text: &[u8]| match text {
        [b'"', quoted @ .., b'"'] => String::from_utf8_lossy(quoted).chars().take(63).collect(),
        word => String::from_utf8_lossy(word).to_ascii_lowercase().chars().take(63).collect(),
    };
    let table = tokens
        .iter()
        .skip_while(|token| !token.is("on"))
        .skip(1)
        .take_while(|token| !token.is("(") && !token.is("using"));
    let names = crate::catalog::Names::from_iter(table.map(|token| name(token.text)));
    let is_named =
        is_plain && starts(0, "create") && starts(1, "unique index") && !names.iter().all(|name| name == "only");
    Some(if is_named { Reach::Named { names, routines: false } } else { Reach::Anything })
}
