//! Status vectors: how Firebird reports errors and warnings.

use std::fmt;

use bytes::Bytes;

use super::{Decoded, Reader, Stop, Writer};

pub mod code {
    pub const BAD_STATEMENT: u32 = 335_544_327;
    pub const BAD_TRANSACTION: u32 = 335_544_332;
    pub const DEADLOCK: u32 = 335_544_336;
    pub const IO_ERROR: u32 = 335_544_344;
    pub const LOCK_CONFLICT: u32 = 335_544_345;
    pub const NO_PRIVILEGE: u32 = 335_544_352;

    pub const UNSUPPORTED: u32 = 335_544_378;
    /// Its one argument is the whole message.
    pub const FREE_TEXT: u32 = 335_544_382;
    pub const REJECTED: u32 = 335_544_421;
    pub const UPDATE_CONFLICT: u32 = 335_544_451;
    pub const FOREIGN_KEY: u32 = 335_544_466;
    pub const LOGIN: u32 = 335_544_472;
    /// The database is shut down for maintenance.
    pub const OFFLINE: u32 = 335_544_528;
    pub const SQL_ERROR: u32 = 335_544_569;
    pub const SEVERAL_ROWS: u32 = 335_544_652;
    pub const CANCELLED: u32 = 335_544_794;
    pub const SHUTDOWN: u32 = 335_544_856;
    pub const WIRE_CRYPT: u32 = 335_545_064;
}

const ERROR: u32 = 1;
const TEXT: u32 = 2;
const WARNING: u32 = 18;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Item {
    Number(u32, u32),
    Text(u32, Bytes),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status(Vec<Item>);

impl Status {
    const MAX_ITEMS: usize = 4096;
    /// Clients format each line of a message in a buffer of 1,024 bytes.
    const LINE_BYTES: usize = 960;
    /// Their status vectors have 20 places, of which a line takes four.
    const MAX_LINES: usize = 3;

    pub fn of(code: u32) -> Self {
        Self(vec![Item::Number(ERROR, code)])
    }

    /// One of Firebird's errors, followed by our explanation.
    pub fn explained(codes: &[u32], why: impl fmt::Display) -> Self {
        Self(codes.iter().map(|code| Item::Number(ERROR, *code)).collect()).and(why)
    }

    /// Adds a line of ours.
    pub fn and(self, why: impl fmt::Display) -> Self {
        let mut items = self.0;
        // The connection's character set may hold nothing but ASCII.
        let text: String = format!("unskew: {why}").chars().map(|c| if c.is_ascii() { c } else { '?' }).collect();
        for line in text.as_bytes().chunks(Self::LINE_BYTES).take(Self::MAX_LINES) {
            items.extend([Item::Number(ERROR, code::FREE_TEXT), Item::Text(TEXT, Bytes::copy_from_slice(line))]);
        }
        Self(items)
    }

    /// What drivers know as SQLSTATE 40001.
    pub fn conflict(why: impl fmt::Display) -> Self {
        Self::explained(&[code::DEADLOCK, code::UPDATE_CONFLICT], why)
    }

    pub fn unsupported(why: impl fmt::Display) -> Self {
        Self::explained(&[code::UNSUPPORTED], why)
    }

    /// The error codes, without those of warnings.
    pub fn codes(&self) -> impl Iterator<Item = u32> {
        self.0.iter().filter_map(|item| match item {
            Item::Number(ERROR, code) if *code != 0 => Some(*code),
            _ => None,
        })
    }

    pub fn has(&self, code: u32) -> bool {
        self.codes().any(|each| each == code)
    }

    pub fn is_error(&self) -> bool {
        matches!(self.0.first(), Some(Item::Number(ERROR, 1..)))
    }

    /// Whether a concurrent transaction is the cause.
    pub fn is_conflict(&self) -> bool {
        [code::DEADLOCK, code::UPDATE_CONFLICT, code::LOCK_CONFLICT].into_iter().any(|code| self.has(code))
    }

    pub fn decode(reader: &mut Reader) -> Decoded<Self> {
        let mut items = Vec::new();
        while items.len() < Self::MAX_ITEMS {
            match reader.int()? {
                0 if items == [Item::Number(ERROR, 0)] => return Ok(Self::default()),
                0 => return Ok(Self(items)),
                kind @ (TEXT | 5 | 19) => items.push(Item::Text(kind, reader.owned()?)),
                kind => items.push(Item::Number(kind, reader.int()?)),
            }
        }
        Err(Stop::because("a status vector has no end"))
    }

    pub fn encode(&self, writer: Writer) -> Writer {
        let writer = if self.0.is_empty() { writer.int(ERROR).zeros(1) } else { writer };
        let add = |writer: Writer, item: &Item| match item {
            Item::Number(kind, value) => writer.int(*kind).int(*value),
            Item::Text(kind, text) => writer.int(*kind).string(text),
        };
        self.0.iter().fold(writer, add).zeros(1)
    }
}

/// The texts of errors lie in a file of the client library, so only the commonest are put in words here.
impl fmt::Display for Status {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let word = |item: &Item| match item {
            Item::Number(ERROR, code::FREE_TEXT) => None,
            Item::Number(ERROR, code::LOGIN) => Some("wrong user name or password".into()),
            Item::Number(ERROR, code::DEADLOCK) => Some("deadlock".into()),
            Item::Number(ERROR, code::UPDATE_CONFLICT) => Some("update conflict".into()),
            Item::Number(ERROR, code::LOCK_CONFLICT) => Some("lock conflict".into()),
            Item::Number(ERROR, code::IO_ERROR) => Some("cannot use the database file".into()),
            Item::Number(ERROR, code::NO_PRIVILEGE) => Some("no permission".into()),
            Item::Number(ERROR, code::SQL_ERROR) => Some("SQL error".into()),
            Item::Number(ERROR, code::SHUTDOWN) => Some("connection shut down".into()),
            Item::Number(ERROR, code::REJECTED) => Some("connection rejected".into()),
            Item::Number(ERROR, code::OFFLINE) => Some("database shut down".into()),
            Item::Number(ERROR, code::UNSUPPORTED) => Some("not supported".into()),
            Item::Number(ERROR | WARNING, code) => Some(format!("Firebird error {code}")),
            Item::Number(_, number) => Some((*number as i32).to_string()),
            Item::Text(_, text) => Some(String::from_utf8_lossy(text).into_owned()),
        };
        out.write_str(&self.0.iter().filter_map(word).collect::<Vec<_>>().join(": "))
    }
}

impl std::error::Error for Status {}
