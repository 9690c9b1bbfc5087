//! The layout of rows, which a client declares in BLR, Firebird's binary language.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;

use super::{Decoded, Reader, Stop, Writer};

const VERSIONS: [u8; 2] = [4, 5];
const BEGIN: u8 = 2;
const MESSAGE: u8 = 4;
const NULL_FLAG: [u8; 2] = [7, 0];
const TRAILER: [u8; 2] = [255, 76];

pub const UTF8: u8 = 4;
/// Stands for the connection's character set.
pub const DYNAMIC: u8 = 127;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Text {
        length: u16,
        charset: u8,
    },
    Varying {
        length: u16,
        charset: u8,
    },
    /// A number of 16, 32 or 64 bits, times ten to the power of `scale`.
    Integer {
        bits: u8,
        scale: i8,
    },
    Float,
    Double,
    Date,
    Time,
    Timestamp,
    Boolean,
    /// The id of a blob or an array.
    Blob,
}

impl Field {
    fn parse(blr: &mut &[u8]) -> Option<Self> {
        let [code] = take(blr)?;
        let charset = if matches!(code, 15 | 38 | 41) { take::<2>(blr)?[0] } else { DYNAMIC };
        let mut integer = |bits| Some(Self::Integer { bits, scale: i8::from_le_bytes(take(blr)?) });
        Some(match code {
            7 => integer(16)?,
            8 => integer(32)?,
            16 => integer(64)?,
            14 | 15 => Self::Text { length: u16::from_le_bytes(take(blr)?), charset },
            37 | 38 => Self::Varying { length: u16::from_le_bytes(take(blr)?), charset },
            // The declared length of a C string counts its terminator.
            40 | 41 => Self::Varying { length: u16::from_le_bytes(take(blr)?).checked_sub(1)?, charset },
            9 => take::<1>(blr).and(Some(Self::Blob))?,
            17 => take::<4>(blr).and(Some(Self::Blob))?,
            10 => Self::Float,
            11 | 27 => Self::Double,
            12 => Self::Date,
            13 => Self::Time,
            35 => Self::Timestamp,
            23 => Self::Boolean,
            _ => return None,
        })
    }

    fn read<'a>(self, reader: &mut Reader<'a>) -> Decoded<&'a [u8]> {
        let length = match self {
            Self::Text { length, .. } => length,
            // The server would read fewer bytes than were announced, and take the rest for the next packet.
            Self::Varying { length, .. } => Some(reader.short()?)
                .filter(|actual| *actual <= length)
                .ok_or_else(|| Stop::because("a value is longer than its declared type"))?,
            Self::Boolean => 1,
            Self::Integer { bits: 64, .. } | Self::Double | Self::Timestamp | Self::Blob => 8,
            Self::Integer { .. } | Self::Float | Self::Date | Self::Time => 4,
        };
        reader.padded(length.into())
    }
}

fn take<const N: usize>(blr: &mut &[u8]) -> Option<[u8; N]> {
    let (head, rest) = blr.split_first_chunk()?;
    *blr = rest;
    Some(*head)
}

/// The number and the fields of the message declaration at the head of `blr`.
fn declaration(blr: &mut &[u8]) -> Option<(u8, Vec<Field>)> {
    let [MESSAGE, number, low, high] = take(blr)? else { return None };
    Some((number, (0..u16::from_le_bytes([low, high])).map(|_| Field::parse(blr)).collect::<Option<_>>()?))
}

fn after_header(mut blr: &[u8]) -> Option<&[u8]> {
    matches!(take(&mut blr)?, [version, BEGIN] if VERSIONS.contains(&version)).then_some(blr)
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Format {
    /// As it was declared, to declare it again.
    pub blr: Bytes,
    pub fields: Vec<Field>,
    /// SQL rows start with a bitmap of their NULLs. The messages of BLR programs spell out every field.
    packed: bool,
}

impl Format {
    /// The format of a statement's parameters or results. `None` for empty BLR, which keeps the one before.
    pub fn of_row(blr: &[u8]) -> Decoded<Option<Arc<Self>>> {
        if blr.is_empty() {
            return Ok(None);
        }
        let declared = after_header(blr).and_then(|mut rest| declaration(&mut rest));
        let (_, fields) = declared
            .filter(|(_, fields)| fields.len() % 2 == 0)
            .ok_or_else(|| Stop::because("a row's BLR is malformed, or has a type newer than Firebird 3"))?;
        let fields = fields.into_iter().step_by(2).collect();
        Ok(Some(Arc::new(Self { blr: Bytes::copy_from_slice(blr), fields, packed: true })))
    }

    /// The messages that a BLR program declares before anything else, by their numbers.
    pub fn of_program(blr: &[u8]) -> Option<HashMap<u16, Arc<Self>>> {
        let (mut messages, mut rest) = (HashMap::new(), after_header(blr).unwrap_or_default());
        while rest.first() == Some(&MESSAGE) {
            let (number, fields) = declaration(&mut rest)?;
            let format = Arc::new(Self { blr: Bytes::new(), fields, packed: false });
            if messages.insert(number.into(), format).is_some() {
                return None;
            }
        }
        Some(messages)
    }

    /// A row of UTF-8 texts of at most these many bytes. `None` stands for a blob.
    pub fn of_texts(lengths: impl ExactSizeIterator<Item = Option<u16>>) -> Arc<Self> {
        let mut blr = vec![VERSIONS[1], BEGIN, MESSAGE, 0];
        blr.extend((2 * lengths.len() as u16).to_le_bytes());
        let mut fields = Vec::new();
        for length in lengths {
            match length {
                Some(length) => blr.extend([38, UTF8, 0].into_iter().chain(length.to_le_bytes())),
                None => blr.extend([9, 0]),
            }
            blr.extend(NULL_FLAG);
            fields.push(length.map_or(Field::Blob, |length| Field::Varying { length, charset: UTF8 }));
        }
        blr.extend(TRAILER);
        Arc::new(Self { blr: blr.into(), fields, packed: true })
    }

    /// The format with more fields, each of which takes any value that fits an index as bytes of text.
    pub fn extended(base: Option<&Self>, more: usize) -> Option<Arc<Self>> {
        const KEY: [u8; 7] = [38, 1, 0, 0x00, 0x10, 7, 0];
        let (count, own) = base
            .map_or(Some((0, &[][..])), |base| Some((base.fields.len(), base.blr.get(6..)?.strip_suffix(&TRAILER)?)))?;
        let header = [[VERSIONS[1], BEGIN], [MESSAGE, 0], u16::try_from(2 * (count + more)).ok()?.to_le_bytes()];
        Self::of_row(&[&header.concat(), own, &KEY.repeat(more), &TRAILER].concat()).ok()?
    }

    /// Reads one row, and hands over each value as it is on the wire.
    pub fn read<'a>(&self, reader: &mut Reader<'a>, mut each: impl FnMut(Field, Option<&'a [u8]>)) -> Decoded<()> {
        let nulls = if self.packed { reader.padded(self.fields.len().div_ceil(8))? } else { &[] };
        for (at, field) in self.fields.iter().enumerate() {
            let null = nulls.get(at / 8).is_some_and(|byte| byte >> (at % 8) & 1 == 1);
            each(*field, if null { None } else { Some(field.read(reader)?) });
        }
        Ok(())
    }
}

/// One row, with its format.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    pub format: Arc<Format>,
    pub bytes: Bytes,
}

impl Row {
    pub fn decode(reader: &mut Reader, format: Option<Arc<Format>>) -> Decoded<Self> {
        let format = format.ok_or_else(|| Stop::because("a row came before its format"))?;
        let start = reader.position();
        format.read(reader, |_, _| {})?;
        Ok(Self { bytes: Bytes::copy_from_slice(reader.since(start)), format })
    }

    /// Parameters in text, which the server converts to their types. `None` if there are none.
    pub fn of_texts(values: &[Option<&str>]) -> Option<Self> {
        // A length counts four bytes for each character that it makes room for.
        let room =
            |value: &Option<&str>| Some((4 * value.map_or(0, |text| text.chars().count())).clamp(4, 32_764) as u16);
        let format = Format::of_texts(values.iter().map(room));
        (!values.is_empty()).then(|| Self::of(format, values.iter().map(|value| value.map(str::as_bytes))))
    }

    /// Takes as many values as the format has fields.
    pub fn of<'a>(format: Arc<Format>, values: impl Iterator<Item = Option<&'a [u8]>>) -> Self {
        let (mut nulls, mut body) = (vec![0; format.fields.len().div_ceil(8)], Writer::default());
        for (at, (field, value)) in format.fields.iter().zip(values).enumerate() {
            nulls[at / 8] |= u8::from(value.is_none()) << (at % 8);
            body = match (field, value) {
                (_, None) => body,
                (Field::Varying { .. }, Some(bytes)) => body.string(bytes),
                (_, Some(bytes)) => body.padded(bytes),
            };
        }
        Self { format, bytes: Writer::default().padded(&nulls).padded(&body).0.into() }
    }

    pub fn values(&self) -> Vec<(Field, Option<&[u8]>)> {
        let mut values = Vec::with_capacity(self.format.fields.len());
        let read =
            self.format.read(&mut Reader::new(&self.bytes, usize::MAX), |field, value| values.push((field, value)));
        read.map_or(Vec::new(), |()| values)
    }
}
