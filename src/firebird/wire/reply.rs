//! What a server sends once the login is over.

use std::sync::Arc;

use bytes::Bytes;

use super::format::{Format, Row};
use super::status::Status;
use super::{Decoded, Handle, Reader, Stop, Writer, op};

/// The status of a fetch that has passed the last row.
const END_OF_CURSOR: u32 = 100;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Response {
    pub object: u32,
    pub blob: [u8; 8],
    pub data: Bytes,
    pub status: Status,
}

impl Response {
    pub fn with(handle: Handle) -> Self {
        Self { object: handle.into(), ..Self::default() }
    }

    pub fn handle(&self) -> Handle {
        self.object as Handle
    }

    pub fn is_ok(&self) -> bool {
        !self.status.is_error()
    }

    pub fn ok(self) -> Result<Self, Status> {
        if self.is_ok() { Ok(self) } else { Err(self.status) }
    }

    /// Everything after the operation code.
    pub fn decode(reader: &mut Reader) -> Decoded<Self> {
        let (object, blob) = (reader.int()?, reader.padded(8)?.try_into().unwrap_or_default());
        Ok(Self { object, blob, data: reader.owned()?, status: Status::decode(reader)? })
    }

    pub fn encode(&self) -> Writer {
        self.status.encode(Writer::new(op::RESPONSE).int(self.object).padded(&self.blob).string(&self.data))
    }
}

impl From<Status> for Response {
    fn from(status: Status) -> Self {
        Self { status, ..Self::default() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Response(Response),
    /// A BLR program has started, and its messages follow.
    Piggyback,
    /// The row that a statement returns without a cursor. A response follows.
    Singleton(Option<Row>),
    Fetched(Row),
    /// The end of a batch of rows.
    Paused {
        exhausted: bool,
    },
    /// A message from a BLR program.
    Message {
        last: bool,
    },
    /// A sign of life.
    Dummy,
}

impl Reply {
    /// `format` gives the format of a program's message by its number, and that of a row for `None`.
    pub fn decode(reader: &mut Reader, format: impl Fn(Option<u16>) -> Option<Arc<Format>>) -> Decoded<Self> {
        Ok(match reader.int()? {
            op::RESPONSE => Self::Response(Response::decode(reader)?),
            op::PIGGYBACK => Response::decode(reader).and(Ok(Self::Piggyback))?,
            op::SQL_RESPONSE => match reader.short()? {
                0 => Self::Singleton(None),
                _ => Self::Singleton(Some(Row::decode(reader, format(None))?)),
            },
            op::FETCHED => match (reader.int()?, reader.short()?) {
                (status, 0) => Self::Paused { exhausted: status == END_OF_CURSOR },
                _ => Self::Fetched(Row::decode(reader, format(None))?),
            },
            op::SEND => {
                reader.skip_ints(3)?;
                let (number, more) = (reader.short()?, reader.short()?);
                Row::decode(reader, format(Some(number)))?;
                Self::Message { last: more == 0 }
            }
            op::DUMMY => Self::Dummy,
            other => return Err(Stop::because(format!("the server sent the unknown operation {other}"))),
        })
    }
}

pub fn singleton(row: Option<&Row>) -> Writer {
    Writer::new(op::SQL_RESPONSE).int(row.is_some()).padded(row.map_or(&[], |row| &row.bytes))
}

pub fn paused(exhausted: bool) -> Writer {
    Writer::new(op::FETCHED).int(if exhausted { END_OF_CURSOR } else { 0 }).zeros(1)
}
