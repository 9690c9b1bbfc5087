//! Text as people's editors save it.

use super::yaml::{Position, Problem};

/// Finds the encoding as YAML does, by a byte-order mark or by the zeros around the first character. The result has
/// no mark, and `\n` ends its lines.
pub fn decode(bytes: &[u8]) -> Result<String, Problem> {
    let (text, whole) = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, ..] => utf32(bytes, u32::from_be_bytes),
        [0xFF, 0xFE, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (valid.to_owned(), valid.len() == bytes.len())
        }
    };
    // Old Windows tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n");
    if let Some(at) = text.find(|c: char| c.is_ascii_control() && !c.is_ascii_whitespace()) {
        return Err(Position::of(&text, at).problem("this is a control character; is the file text at all?"));
    }
    match whole {
        true => Ok(text),
        false => Err(Position::of(&text, text.len())
            .problem("this character is not Unicode, so the file may be in an older code page; save it as UTF-8")),
    }
}

/// The text up to the first fault, and whether that is all of it.
fn valid_prefix(characters: impl Iterator<Item = Option<char>>, rest: &[u8]) -> (String, bool) {
    let mut whole = rest.is_empty();
    let text = characters.inspect(|character| whole &= character.is_some()).map_while(|each| each).collect();
    (text, whole)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let (units, rest) = bytes.as_chunks();
    valid_prefix(char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), rest)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> (String, bool) {
    let (units, rest) = bytes.as_chunks();
    valid_prefix(units.iter().copied().map(unit).map(char::from_u32), rest)
}
