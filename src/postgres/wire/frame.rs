//! Cutting a byte stream into messages, and reading their fields without trusting any length.

use bytes::{BufMut, Bytes, BytesMut};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("invalid message length {0}")]
    Length(i32),
    #[error("a message of {size} bytes exceeds the limit of {limit}; send less at once, or raise --max-message-size")]
    TooLarge { size: usize, limit: usize },
    #[error("a message ends before its last field")]
    Truncated,
    #[error("a message goes on after its last field")]
    Trailing,
    #[error("unexpected message type {:?}", char::from(*.0))]
    Unexpected(u8),
}

/// One whole message: its tag, its length and its body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<B = Bytes>(B);

/// A message that is still in its buffer, which saves counting references to one that is looked at only once.
pub type Borrowed<'a> = Frame<&'a [u8]>;

const HEADER_BYTES: usize = 5;

impl Frame {
    /// Takes the next message off the buffer if all of it has come. The buffer grows only as bytes arrive.
    pub fn take(buffer: &mut BytesMut, limit: usize) -> Result<Option<Self>, Malformed> {
        let size = Borrowed::first(buffer, limit)?.map(|frame| frame.0.len());
        Ok(size.map(|size| Self(buffer.split_to(size).freeze())))
    }

    pub fn build(tag: u8, body: impl FnOnce(&mut BytesMut)) -> Self {
        let mut buffer = BytesMut::new();
        put_message(&mut buffer, tag, body);
        Self(buffer.freeze())
    }

    /// A part of this message, shared rather than copied.
    pub fn share(&self, part: &[u8]) -> Bytes {
        self.0.slice_ref(part)
    }
}

impl<'a> Borrowed<'a> {
    /// The message at the start of a buffer, if all of it has come.
    pub fn first(buffer: &'a [u8], limit: usize) -> Result<Option<Self>, Malformed> {
        let Some(&[_, a, b, c, d]) = buffer.first_chunk() else { return Ok(None) };
        let length = i32::from_be_bytes([a, b, c, d]);
        let size = usize::try_from(length).ok().filter(|size| *size >= 4).ok_or(Malformed::Length(length))?;
        if size > limit {
            return Err(Malformed::TooLarge { size, limit });
        }
        Ok(buffer.get(..=size).map(Self))
    }
}

impl<B: AsRef<[u8]>> Frame<B> {
    pub fn tag(&self) -> u8 {
        self.as_bytes()[0]
    }

    pub fn body(&self) -> &[u8] {
        &self.as_bytes()[HEADER_BYTES..]
    }

    pub fn reader(&self) -> Reader<'_> {
        Reader(self.body())
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_ref()
    }

    /// A copy that holds on to no buffer.
    pub fn detached(&self) -> Frame {
        Frame(Bytes::copy_from_slice(self.as_bytes()))
    }
}

pub(super) fn put_message(out: &mut BytesMut, tag: u8, body: impl FnOnce(&mut BytesMut)) {
    out.put_u8(tag);
    put_sized(out, body);
}

/// Writes a body behind a length that counts itself.
pub(super) fn put_sized(out: &mut BytesMut, body: impl FnOnce(&mut BytesMut)) {
    let start = out.len();
    out.put_u32(0);
    body(out);
    let length = (out.len() - start) as u32;
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
}

pub(super) fn put_string(out: &mut BytesMut, text: &[u8]) {
    out.put_slice(text);
    out.put_u8(0);
}

pub(super) fn put_value(out: &mut BytesMut, value: Option<&[u8]>) {
    out.put_i32(value.map_or(-1, |value| value.len() as i32));
    out.put_slice(value.unwrap_or_default());
}

#[derive(Clone, Copy, Debug)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..count).ok_or(Malformed::Truncated)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.bytes(N)?.try_into().map_err(|_| Malformed::Truncated)
    }

    pub fn u8(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_be_bytes)
    }

    /// Bytes up to a NUL, which is consumed.
    pub fn string(&mut self) -> Result<&'a [u8], Malformed> {
        // Most strings are the empty name.
        let length = if self.0.first() == Some(&0) { Some(0) } else { memchr::memchr(0, self.0) };
        let text = self.bytes(length.ok_or(Malformed::Truncated)?)?;
        self.u8().map(|_| text)
    }

    /// Bytes behind their length, where -1 means NULL.
    pub fn value(&mut self) -> Result<Option<&'a [u8]>, Malformed> {
        match self.array().map(i32::from_be_bytes)? {
            -1 => Ok(None),
            length => self.bytes(usize::try_from(length).map_err(|_| Malformed::Length(length))?).map(Some),
        }
    }

    /// Items behind a 16-bit count.
    pub fn list<T, C: FromIterator<T>>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, Malformed>,
    ) -> Result<C, Malformed> {
        (0..self.u16()?).map(|_| item(self)).collect()
    }
}
