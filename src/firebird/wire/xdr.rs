//! The two things that packets are made of: big-endian 32-bit integers, and counted bytes padded to four.

use std::borrow::Cow;

use bytes::Bytes;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub Cow<'static, str>);

/// Why decoding gave no packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stop {
    /// More bytes have to arrive.
    Short,
    Malformed(Malformed),
}

impl Stop {
    pub fn because(why: impl Into<Cow<'static, str>>) -> Self {
        Self::Malformed(Malformed(why.into()))
    }
}

pub type Decoded<T> = Result<T, Stop>;

pub struct Reader<'a> {
    bytes: &'a [u8],
    at: usize,
    limit: usize,
}

impl<'a> Reader<'a> {
    /// A packet longer than `limit` is malformed, which shows before its bytes have arrived.
    pub fn new(bytes: &'a [u8], limit: usize) -> Self {
        Self { bytes, at: 0, limit }
    }

    pub fn position(&self) -> usize {
        self.at
    }

    /// What has been read since an earlier position.
    pub fn since(&self, start: usize) -> &'a [u8] {
        &self.bytes[start..self.at]
    }

    pub fn padded(&mut self, length: usize) -> Decoded<&'a [u8]> {
        let end = self.at.saturating_add(length.next_multiple_of(4));
        if end > self.limit {
            return Err(Stop::because(format!("a packet is longer than the limit of {} bytes", self.limit)));
        }
        let padded = self.bytes.get(self.at..end).ok_or(Stop::Short)?;
        self.at = end;
        Ok(&padded[..length])
    }

    pub fn int(&mut self) -> Decoded<u32> {
        self.padded(4)?.try_into().map(u32::from_be_bytes).map_err(|_| Stop::Short)
    }

    /// A field of which the server keeps only the low half. We must read the value that it will.
    pub fn short(&mut self) -> Decoded<u16> {
        Ok(self.int()? as u16)
    }

    pub fn skip_ints(&mut self, count: usize) -> Decoded<()> {
        self.padded(4 * count).map(drop)
    }

    pub fn string(&mut self) -> Decoded<&'a [u8]> {
        let length = self.int()?;
        self.padded(length as usize)
    }

    pub fn owned(&mut self) -> Decoded<Bytes> {
        self.string().map(Bytes::copy_from_slice)
    }
}

/// Builds a packet, or several in a row.
#[derive(Clone, Debug, Default)]
pub struct Writer(pub Vec<u8>);

impl Writer {
    pub fn new(op: u32) -> Self {
        Self(Vec::with_capacity(64)).int(op)
    }

    pub fn int(mut self, value: impl Into<u32>) -> Self {
        self.0.extend(value.into().to_be_bytes());
        self
    }

    pub fn zeros(self, ints: usize) -> Self {
        (0..ints).fold(self, |writer, _| writer.int(0u32))
    }

    pub fn padded(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub fn string(self, bytes: impl AsRef<[u8]>) -> Self {
        self.int(bytes.as_ref().len() as u32).padded(bytes.as_ref())
    }
}

impl std::ops::Deref for Writer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}
