//! Messages from a server to a client.

use bytes::BufMut;
use smallvec::SmallVec;

use super::frame::{Frame, Malformed, Reader, put_string, put_value};

pub mod tag {
    pub const AUTHENTICATION: u8 = b'R';
    pub const BACKEND_KEY: u8 = b'K';
    pub const BIND_COMPLETE: u8 = b'2';
    pub const CLOSE_COMPLETE: u8 = b'3';
    pub const COMMAND_COMPLETE: u8 = b'C';
    pub const COPY_BOTH: u8 = b'W';
    pub const COPY_IN: u8 = b'G';
    pub const DATA_ROW: u8 = b'D';
    pub const EMPTY_QUERY: u8 = b'I';
    pub const ERROR: u8 = b'E';
    pub const FUNCTION_RESULT: u8 = b'V';
    pub const NO_DATA: u8 = b'n';
    pub const NOTICE: u8 = b'N';
    pub const NOTIFICATION: u8 = b'A';
    pub const PARAMETER_DESCRIPTION: u8 = b't';
    pub const PARAMETER_STATUS: u8 = b'S';
    pub const PARSE_COMPLETE: u8 = b'1';
    pub const PORTAL_SUSPENDED: u8 = b's';
    pub const READY: u8 = b'Z';
    pub const ROW_DESCRIPTION: u8 = b'T';
}

/// The first field of an Authentication message.
pub mod authentication {
    pub const OK: u32 = 0;
    pub const PASSWORD: u32 = 3;
    pub const SASL: u32 = 10;
    pub const SASL_CONTINUE: u32 = 11;
    pub const SASL_FINAL: u32 = 12;
}

pub const NO_DATA: &[u8] = b"n\0\0\0\x04";

pub type Cells<'a> = SmallVec<[Option<&'a [u8]>; 8]>;

pub fn ready(status: u8) -> [u8; 6] {
    [tag::READY, 0, 0, 0, 5, status]
}

pub fn authentication(kind: u32, data: &[u8]) -> Frame {
    Frame::build(tag::AUTHENTICATION, |out| {
        out.put_u32(kind);
        out.put_slice(data);
    })
}

pub fn command_complete(command: &str) -> Frame {
    Frame::build(tag::COMMAND_COMPLETE, |out| put_string(out, command.as_bytes()))
}

/// The number that ends a command tag such as `INSERT 0 3`.
pub fn row_count(command_tag: &[u8]) -> Option<u64> {
    str::from_utf8(command_tag.rsplit(|byte| *byte == b' ').next()?).ok()?.parse().ok()
}

pub fn cells(row: &Frame<impl AsRef<[u8]>>) -> Result<Cells<'_>, Malformed> {
    row.reader().list(Reader::value)
}

pub fn data_row(cells: &[Option<&[u8]>]) -> Frame {
    Frame::build(tag::DATA_ROW, |out| {
        out.put_u16(cells.len() as u16);
        cells.iter().for_each(|cell| put_value(out, *cell));
    })
}

/// What follows a column's name in a RowDescription: table, column number, type, size, modifier and format.
const FIXED_FIELDS_BYTES: usize = 18;

/// A column's name, and the bytes of its type, size and modifier.
pub(crate) type ColumnType = (Vec<u8>, Vec<u8>);

pub(crate) fn column_types(description: &Frame<impl AsRef<[u8]>>) -> Result<Vec<ColumnType>, Malformed> {
    description
        .reader()
        .list(|reader| Ok((reader.string()?.to_vec(), reader.bytes(FIXED_FIELDS_BYTES)?[6..16].to_vec())))
}

/// A RowDescription without its last `count` columns.
pub fn without_last_columns(description: &Frame<impl AsRef<[u8]>>, count: usize) -> Result<Frame, Malformed> {
    let mut reader = description.reader();
    let kept = usize::from(reader.u16()?).checked_sub(count).ok_or(Malformed::Truncated)?;
    let columns = reader.0;
    for _ in 0..kept {
        reader.string()?;
        reader.bytes(FIXED_FIELDS_BYTES)?;
    }
    Ok(Frame::build(tag::ROW_DESCRIPTION, |out| {
        out.put_u16(kept as u16);
        out.put_slice(&columns[..columns.len() - reader.0.len()]);
    }))
}
