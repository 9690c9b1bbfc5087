//! Lists of tagged values: the parameters of an attachment, and the answers to info requests.

use std::collections::BTreeMap;

const END: u8 = 1;
const TRUNCATED: u8 = 2;

/// Items to ask of a database.
pub mod database {
    pub const ID: u8 = 4;
    pub const LIMBO: u8 = 16;
    pub const ATTACHMENT: u8 = 22;
    /// Rows that the attachment has inserted, updated and deleted, for each table.
    pub const CHANGES: [u8; 3] = [25, 26, 27];
    pub const CHARSET: u8 = 101;
}

pub const TRANSACTION_ID: u8 = 4;
/// The rows that a statement's last run changed.
pub const RECORDS: u8 = 23;

/// Tags of an attachment's parameters.
pub mod dpb {
    pub const VERSION: u8 = 1;
    pub const FORCE_WRITE: u8 = 24;
    pub const USER: u8 = 28;
    pub const CHARSET: u8 = 48;
    pub const ROLE: u8 = 60;
    pub const DIALECT: u8 = 63;
    pub const DATABASE_CHARSET: u8 = 68;
    pub const NO_TRIGGERS: u8 = 72;
    pub const PROCESS: u8 = 74;
    pub const UTF8_NAMES: u8 = 77;
}

/// The little-endian integer of up to eight bytes that these lists use.
pub fn number(bytes: &[u8]) -> u64 {
    bytes.iter().take(8).rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// Items of a tag, a length of `width` bytes and a value, as far as they are well formed.
pub fn items(mut bytes: &[u8], width: usize) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (tag, rest) = bytes.split_first()?;
        let (length, rest) = rest.split_at_checked(width)?;
        let (value, rest) = rest.split_at_checked(number(length) as usize)?;
        bytes = rest;
        Some((*tag, value))
    })
}

/// An item with a length of one byte. A longer value is cut.
pub fn item(tag: u8, value: impl AsRef<[u8]>) -> Vec<u8> {
    let value = &value.as_ref()[..value.as_ref().len().min(255)];
    [&[tag, value.len() as u8], value].concat()
}

/// One of an attachment's parameters.
pub fn parameter(dpb: &[u8], tag: u8) -> Option<&[u8]> {
    let (version, rest) = dpb.split_first()?;
    items(rest, if *version == dpb::VERSION { 1 } else { 4 }).find(|item| item.0 == tag).map(|item| item.1)
}

/// The items of an answer. `None` if it did not fit its buffer.
pub fn answer(data: &[u8]) -> Option<Vec<(u8, &[u8])>> {
    let whole: Vec<_> = items(data, 2).take_while(|(tag, _)| ![END, TRUNCATED].contains(tag)).collect();
    let length: usize = whole.iter().map(|(_, value)| 3 + value.len()).sum();
    (data.get(length) == Some(&END)).then_some(whole)
}

pub fn find(data: &[u8], tag: u8) -> Option<&[u8]> {
    answer(data)?.into_iter().find(|item| item.0 == tag).map(|item| item.1)
}

/// The path of the database's file, from [`database::ID`].
pub fn file_name(data: &[u8]) -> Option<String> {
    let [_, length, rest @ ..] = find(data, database::ID)? else { return None };
    Some(String::from_utf8_lossy(rest.get(..usize::from(*length))?).into_owned())
}

/// An answer with another value for one of its items.
pub fn replaced(data: &[u8], tag: u8, value: &[u8]) -> Option<Vec<u8>> {
    let item = |(own, old): (u8, &[u8])| {
        let value = if own == tag { value } else { old };
        [&[own][..], &(value.len() as u16).to_le_bytes(), value].concat()
    };
    Some(answer(data)?.into_iter().flat_map(item).chain([END]).collect())
}

/// The rows inserted, updated and deleted, from [`RECORDS`].
pub fn rows_changed(data: &[u8]) -> Option<u64> {
    let counts = answer(find(data, RECORDS)?)?;
    Some(counts.iter().filter(|(tag, _)| (14..=16).contains(tag)).map(|(_, count)| number(count) & 0xffff_ffff).sum())
}

/// A number for each table that rises when rows of it change, from [`database::CHANGES`].
pub fn changes(data: &[u8]) -> Option<BTreeMap<u32, u64>> {
    let (mut changes, lists) = (BTreeMap::new(), answer(data)?);
    for entry in lists.iter().flat_map(|(_, list)| list.chunks_exact(6)) {
        *changes.entry(number(&entry[..2]) as u32).or_default() += number(&entry[2..]);
    }
    lists.iter().map(|(tag, _)| *tag).eq(database::CHANGES).then_some(changes)
}

/// The numbers in the description of a statement, in the order they were asked for.
pub fn description(mut data: &[u8]) -> Vec<i32> {
    let mut numbers = Vec::new();
    while let [tag @ 4..=u8::MAX, rest @ ..] = data {
        // These mark where the columns or parameters start and where each ends, and have no value.
        let value = items(data, 2).next().filter(|_| !matches!(tag, 4 | 5 | 8)).map(|(_, value)| value);
        numbers.extend(value.map(|value| number(value) as i32));
        data = value.map_or(rest, |value| &data[3 + value.len()..]);
    }
    numbers
}
