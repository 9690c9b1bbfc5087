//! Messages from a client to a server.

use bytes::{BufMut, BytesMut};
use smallvec::SmallVec;

use super::frame::{Frame, Malformed, Reader, put_message, put_string, put_value};

pub const SYNC: &[u8] = b"S\0\0\0\x04";
pub const FLUSH: &[u8] = b"H\0\0\0\x04";
pub const TERMINATE: &[u8] = b"X\0\0\0\x04";

#[derive(Clone, Debug)]
pub enum Request<'a> {
    Query(&'a [u8]),
    Parse(Parse<'a>),
    Bind(Bind<'a>),
    Describe(Object<'a>),
    Execute {
        portal: &'a [u8],
        row_limit: u32,
    },
    Close(Object<'a>),
    FunctionCall(FunctionCall<'a>),
    Flush,
    Sync,
    CopyData(&'a [u8]),
    /// CopyDone or CopyFail.
    CopyEnd,
    Terminate,
}

#[derive(Clone, Copy, Debug)]
pub enum Object<'a> {
    Statement(&'a [u8]),
    Portal(&'a [u8]),
}

#[derive(Clone, Debug)]
pub struct Parse<'a> {
    pub name: &'a [u8],
    pub text: &'a [u8],
    pub types: Vec<u32>,
}

#[derive(Clone, Debug, Default)]
pub struct Bind<'a> {
    pub portal: &'a [u8],
    pub statement: &'a [u8],
    pub formats: SmallVec<[u16; 8]>,
    pub values: SmallVec<[Option<&'a [u8]>; 8]>,
    pub result_formats: SmallVec<[u16; 8]>,
}

impl<'a> Request<'a> {
    pub fn parse(frame: &'a Frame) -> Result<Self, Malformed> {
        let body = &mut frame.reader();
        let request = match frame.tag() {
            b'Q' => Self::Query(body.string()?),
            b'P' => Self::Parse(Parse { name: body.string()?, text: body.string()?, types: body.list(Reader::u32)? }),
            b'B' => Self::Bind(Bind::read(body)?),
            b'D' => Self::Describe(Object::parse(body)?),
            b'E' => Self::Execute { portal: body.string()?, row_limit: body.u32()? },
            b'C' => Self::Close(Object::parse(body)?),
            b'F' => Self::FunctionCall(FunctionCall::read(body)?),
            b'H' => Self::Flush,
            b'S' => Self::Sync,
            b'd' => return Ok(Self::CopyData(frame.body())),
            b'c' | b'f' => return Ok(Self::CopyEnd),
            b'X' => Self::Terminate,
            tag => return Err(Malformed::Unexpected(tag)),
        };
        if body.0.is_empty() { Ok(request) } else { Err(Malformed::Trailing) }
    }

    /// Whether a message may start with this byte. Checking it first refuses garbage before its "length" is awaited.
    pub fn is_tag(tag: u8) -> bool {
        b"QPBDECFHSdcfX".contains(&tag)
    }
}

#[derive(Clone, Debug)]
pub struct FunctionCall<'a> {
    pub function: u32,
    pub arguments: Vec<Option<&'a [u8]>>,
}

impl<'a> FunctionCall<'a> {
    fn read(body: &mut Reader<'a>) -> Result<Self, Malformed> {
        let (function, _formats) = (body.u32()?, body.list::<_, Vec<_>>(Reader::u16)?);
        let (arguments, _result_format) = (body.list(Reader::value)?, body.u16()?);
        Ok(Self { function, arguments })
    }
}

impl<'a> Object<'a> {
    fn parse(body: &mut Reader<'a>) -> Result<Self, Malformed> {
        match body.u8()? {
            b'S' => body.string().map(Self::Statement),
            b'P' => body.string().map(Self::Portal),
            kind => Err(Malformed::Unexpected(kind)),
        }
    }

    fn put(self, out: &mut BytesMut, tag: u8) {
        let (kind, name) = match self {
            Self::Statement(name) => (b'S', name),
            Self::Portal(name) => (b'P', name),
        };
        put_message(out, tag, |out| {
            out.put_u8(kind);
            put_string(out, name);
        });
    }
}

impl<'a> Bind<'a> {
    pub fn read(body: &mut Reader<'a>) -> Result<Self, Malformed> {
        Ok(Self {
            portal: body.string()?,
            statement: body.string()?,
            formats: body.list(Reader::u16)?,
            values: body.list(Reader::value)?,
            result_formats: body.list(Reader::u16)?,
        })
    }

    /// No format code means text, and a single one covers every parameter.
    pub fn is_binary(&self, parameter: usize) -> bool {
        self.formats.get(if self.formats.len() == 1 { 0 } else { parameter }).is_some_and(|format| *format != 0)
    }

    pub fn put(&self, out: &mut BytesMut) {
        put_message(out, b'B', |out| {
            put_string(out, self.portal);
            put_string(out, self.statement);
            put_list(out, &self.formats, BytesMut::put_u16);
            put_list(out, &self.values, put_value);
            put_list(out, &self.result_formats, BytesMut::put_u16);
        });
    }
}

fn put_list<T: Copy>(out: &mut BytesMut, items: &[T], put: impl Fn(&mut BytesMut, T)) {
    out.put_u16(items.len() as u16);
    items.iter().for_each(|item| put(out, *item));
}

pub fn put_query(out: &mut BytesMut, text: &[u8]) {
    put_message(out, b'Q', |out| put_string(out, text));
}

pub fn put_parse(out: &mut BytesMut, name: &[u8], text: &[u8], types: &[u32]) {
    put_message(out, b'P', |out| {
        put_string(out, name);
        put_string(out, text);
        put_list(out, types, BytesMut::put_u32);
    });
}

pub fn put_describe(out: &mut BytesMut, object: Object) {
    object.put(out, b'D');
}

pub fn put_close(out: &mut BytesMut, object: Object) {
    object.put(out, b'C');
}

/// An Execute without a row limit.
pub fn put_execute(out: &mut BytesMut, portal: &[u8]) {
    put_message(out, b'E', |out| {
        put_string(out, portal);
        out.put_u32(0);
    });
}

pub fn put_copy_fail(out: &mut BytesMut, reason: &str) {
    put_message(out, b'f', |out| put_string(out, reason.as_bytes()));
}

/// A SASLInitialResponse.
pub fn sasl_start(mechanism: &str, data: &[u8]) -> Frame {
    Frame::build(b'p', |out| {
        put_string(out, mechanism.as_bytes());
        put_value(out, Some(data));
    })
}

pub fn sasl_continue(data: &[u8]) -> Frame {
    Frame::build(b'p', |out| out.put_slice(data))
}
