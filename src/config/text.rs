//! Text files as people save them, and help with what they mistype.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};

use super::yaml::{Position, Problem};

pub const MAX_FILE_BYTES: u64 = 4 << 20;

/// Reads a file in UTF-8, UTF-16 or UTF-32, with any line endings. `-` is standard input. Errors name the file.
pub fn read(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(if path == Path::new("-") { Path::new("/dev/stdin") } else { path })
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "{} is larger than the limit of {}MiB; is it the right file?",
        path.display(),
        MAX_FILE_BYTES >> 20
    );
    decode(&bytes).map_err(|problem| anyhow!(problem.in_file(path)))
}

/// Reads a file and parses it. An error starts with `file:line:column`.
pub fn load<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, Problem>) -> anyhow::Result<T> {
    parse(&read(path)?).map_err(|problem| anyhow!(problem.in_file(path)))
}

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

/// The candidate that `word` is most likely a slip for.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const MAX_WORD_BYTES: usize = 256;
    let word = (word.len() <= MAX_WORD_BYTES).then(|| word.to_lowercase())?;
    let likeness = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        let shortened =
            word.len().min(candidate.len()) >= 3 && (candidate.contains(&word) || word.contains(&candidate));
        strsim::normalized_damerau_levenshtein(&word, &candidate).max(if shortened { 0.6 } else { 0.0 })
    };
    let scored = candidates.into_iter().map(|candidate| (likeness(candidate), candidate));
    scored.filter(|(score, _)| *score >= 0.6).min_by(|a, b| b.0.total_cmp(&a.0)).map(|(_, candidate)| candidate)
}

/// What to tell someone who wrote `word` where one of `choices` belongs.
pub fn advice<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> String {
    const MAX_LISTED: usize = 30;
    let choices: Vec<_> = choices.into_iter().collect();
    match nearest(word, choices.iter().copied()) {
        Some(near) => format!("did you mean `{near}`?"),
        None if (1..=MAX_LISTED).contains(&choices.len()) => format!("expected one of: {}", choices.join(", ")),
        None => "no name is like it".to_owned(),
    }
}
