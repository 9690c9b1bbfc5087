//! PostgreSQL's text and binary formats for values.
//!
//! Only spellings whose meaning no setting can change are read. Anything else is unknown, and so matches anything.

use std::borrow::Cow;

use bigdecimal::num_bigint::BigInt;
use bigdecimal::{BigDecimal, RoundingMode};
use jiff::civil::Date;

use crate::catalog::{Comparison, MICROS_A_DAY};
use crate::footprint::{Float, Value};
use crate::sql::analysis::run::{Raw, Span, Zone};

/// Longer text is known by its beginning, and anything else that long not at all.
pub const MAX_VALUE_BYTES: usize = 1024;

pub fn decode(comparison: Comparison, raw: &Raw, zone: &Zone) -> Option<Span> {
    let bytes = &raw.bytes[..raw.bytes.len().min(MAX_VALUE_BYTES)];
    let spelt = !raw.binary || comparison.is_textual() || comparison == Comparison::Enum;
    if spelt && !raw.unicode && !bytes.is_ascii() {
        return None;
    }
    if bytes.len() < raw.bytes.len() {
        return matches!(comparison, Comparison::Text { .. }).then(|| Span::prefix(bytes));
    }
    if !spelt {
        return binary(comparison, bytes).map(Span::point);
    }
    let whole = str::from_utf8(bytes).ok()?;
    let text = whole.trim_ascii();
    Some(Span::point(match comparison {
        Comparison::Text { .. } | Comparison::Enum => Value::bytes(whole),
        Comparison::Padded { .. } => Value::bytes(whole.trim_end_matches(' ')),
        Comparison::Caseless => Value::bytes(whole.is_ascii().then(|| whole.to_ascii_lowercase())?),
        Comparison::Boolean => match text.to_ascii_lowercase().as_str() {
            "t" | "true" | "y" | "yes" | "on" | "1" => Value::Int(1),
            "f" | "false" | "n" | "no" | "off" | "0" => Value::Int(0),
            _ => return None,
        },
        Comparison::Integer | Comparison::Decimal => number(text)?,
        Comparison::Float4 => Value::Float(Float::new(text.parse::<f32>().ok()?.into())),
        Comparison::Float8 => Value::Float(Float::new(text.parse().ok()?)),
        Comparison::Bytes => match whole.strip_prefix("\\x") {
            Some(digits) => Value::bytes(hex(digits.bytes())?),
            None => Value::bytes(Some(whole).filter(|plain| plain.is_ascii() && !plain.contains('\\'))?),
        },
        Comparison::Uuid => {
            Value::bytes(hex(whole.bytes().filter(|byte| !b"{-}".contains(byte))).filter(|uuid| uuid.len() == 16)?)
        }
        Comparison::Time => {
            return Scanner(text).time_of_day().filter(|(_, rest)| rest.0.is_empty()).map(|(span, _)| span_of(span));
        }
        Comparison::Date | Comparison::Timestamp | Comparison::Instant => return moment(comparison, text, zone),
        Comparison::Opaque => return None,
    }))
}

/// A decimal number of moderate size.
pub fn number(text: &str) -> Option<Value> {
    if let Ok(integer) = text.parse() {
        return Some(Value::Int(integer));
    }
    let plain = text.len() <= 200 && text.bytes().all(|byte| byte.is_ascii_digit() || b".eE+-".contains(&byte));
    let exponent: i32 = text.split_once(['e', 'E']).map_or(Some(0), |(_, exponent)| exponent.parse().ok())?;
    (plain && exponent.unsigned_abs() <= 400).then(|| text.parse().ok().map(Value::decimal))?
}

pub fn hex(digits: impl Iterator<Item = u8>) -> Option<Vec<u8>> {
    let digits: Vec<u32> = digits.map(|digit| char::from(digit).to_digit(16)).collect::<Option<_>>()?;
    digits.chunks(2).map(|pair| u8::try_from(pair[0] * 16 + pair.get(1)?).ok()).collect()
}

fn binary(comparison: Comparison, bytes: &[u8]) -> Option<Value> {
    let integer = || match bytes.len() {
        2 => bytes.try_into().ok().map(i16::from_be_bytes).map(i64::from),
        4 => bytes.try_into().ok().map(i32::from_be_bytes).map(i64::from),
        _ => bytes.try_into().ok().map(i64::from_be_bytes),
    };
    Some(match (comparison, bytes.len()) {
        (Comparison::Boolean, 1) => Value::Int((bytes[0] != 0).into()),
        (Comparison::Integer, _) | (Comparison::Timestamp | Comparison::Instant | Comparison::Time, 8) => {
            Value::Int(integer()?)
        }
        (Comparison::Date, 4) => Value::Int(match i32::from_be_bytes(bytes.try_into().ok()?) {
            i32::MAX => i64::MAX,
            i32::MIN => i64::MIN,
            days => i64::from(days).checked_mul(MICROS_A_DAY)?,
        }),
        (Comparison::Float4 | Comparison::Float8, 4) => {
            Value::Float(Float::new(f32::from_be_bytes(bytes.try_into().ok()?).into()))
        }
        (Comparison::Float4 | Comparison::Float8, 8) => {
            Value::Float(Float::new(f64::from_be_bytes(bytes.try_into().ok()?)))
        }
        (Comparison::Uuid, 16) | (Comparison::Bytes, _) => Value::bytes(bytes),
        (Comparison::Decimal, _) => binary_decimal(bytes)?,
        _ => return None,
    })
}

/// Digits to the base 10,000, after their count, the weight of the first, the sign and the scale.
fn binary_decimal(bytes: &[u8]) -> Option<Value> {
    let words: Vec<i64> = bytes.as_chunks().0.iter().map(|word| i16::from_be_bytes(*word).into()).collect();
    let [count, weight, sign @ (0 | 0x4000), scale, digits @ ..] = words.as_slice() else { return None };
    if usize::try_from(*count) != Ok(digits.len())
        || digits.len() > 50
        || weight.abs() > 100
        || !(0..=400).contains(scale)
    {
        return None;
    }
    let magnitude = digits.iter().fold(BigInt::ZERO, |number, digit| number * 10_000 + digit);
    let number = BigDecimal::new(if *sign == 0 { magnitude } else { -magnitude }, 4 * (count - 1 - weight));
    Some(Value::decimal(number.with_scale_round(*scale, RoundingMode::Down)))
}

fn span_of((low, high): (i64, i64)) -> Span {
    Span { low: Value::Int(low), high: Value::Int(high) }
}

/// A date in ISO order, perhaps with a time and an offset from UTC.
fn moment(comparison: Comparison, text: &str, zone: &Zone) -> Option<Span> {
    match text.to_ascii_lowercase().as_str() {
        "infinity" => return Some(Span::point(Value::Int(i64::MAX))),
        "-infinity" => return Some(Span::point(Value::Int(i64::MIN))),
        _ => {}
    }
    let mut scanner = Scanner(text);
    let (year, month, day) = (scanner.digits("", 4)?, scanner.digits("-", 2)?, scanner.digits("-", 2)?);
    let date = Date::new(year.try_into().ok()?, month.try_into().ok()?, day.try_into().ok()?).ok()?;
    let midnight = i64::try_from(date.duration_since(Date::constant(2000, 1, 1)).as_micros()).ok()?;
    let time = scanner.0.strip_prefix([' ', 'T']).and_then(|rest| Scanner(rest).time_of_day());
    let ((early, late), rest) = time.unwrap_or(((0, 0), scanner));
    let offset = match rest.0.trim_ascii_start() {
        "" => None,
        // Straight after a date, a minus sign would make a fourth field of it.
        _ if time.is_none() && rest.0.starts_with('-') => return None,
        zone => Some(Scanner(zone).offset()?),
    };
    let shift = if comparison == Comparison::Instant { offset.unwrap_or(0) } else { 0 };
    let span = span_of((midnight + early - shift, midnight + late - shift));
    match comparison {
        // In a list with timestamps, it may be read as one of those.
        Comparison::Date if time.is_some() || offset.is_some() => None,
        Comparison::Instant if offset.is_none() => span.in_any_zone(zone),
        _ => Some(span),
    }
}

#[derive(Clone, Copy)]
struct Scanner<'a>(&'a str);

impl Scanner<'_> {
    fn digits(&mut self, before: &str, count: usize) -> Option<i64> {
        let (digits, rest) = self.0.strip_prefix(before)?.split_at_checked(count)?;
        let number = digits.parse().ok().filter(|_| digits.bytes().all(|byte| byte.is_ascii_digit()))?;
        self.0 = rest;
        Some(number)
    }

    /// The least and the most microseconds that the time may be rounded to, and what follows it.
    fn time_of_day(mut self) -> Option<((i64, i64), Self)> {
        let minutes = self.digits("", 2)? * 60 + self.digits(":", 2)?;
        let seconds = self.digits(":", 2);
        let (mut micros, mut doubt) = ((minutes * 60 + seconds.unwrap_or(0)) * 1_000_000, 0);
        if let Some(fraction) = self.0.strip_prefix('.').filter(|_| seconds.is_some()) {
            let length = fraction.bytes().take_while(u8::is_ascii_digit).count();
            micros += format!("{:0<6}", &fraction[..length.min(6)]).parse::<i64>().ok()?;
            (doubt, self.0) = (i64::from(length > 6), &fraction[length..]);
        }
        Some(((micros, micros + doubt), self))
    }

    /// Microseconds east of UTC.
    fn offset(mut self) -> Option<i64> {
        if matches!(self.0, "Z" | "UTC") {
            return Some(0);
        }
        let sign = if self.0.starts_with('-') { -1 } else { 1 };
        let hours = self.digits(if sign < 0 { "-" } else { "+" }, 2)?;
        let minutes = self.digits(":", 2).or_else(|| self.digits("", 2)).unwrap_or(0);
        let seconds = self.digits(":", 2).unwrap_or(0);
        self.0.is_empty().then_some(sign * ((hours * 60 + minutes) * 60 + seconds) * 1_000_000)
    }
}

/// One element of an array.
pub enum Element<'a> {
    Null,
    /// The bare word NULL, which a setting can turn into a string.
    NullWord,
    Value(Cow<'a, [u8]>),
}

/// The elements of an array of any dimensions, and the number of their type if the format has it.
pub fn elements(bytes: &[u8], binary: bool) -> Option<(Vec<Element<'_>>, u32)> {
    if binary { binary_elements(bytes) } else { Some((text_elements(bytes.trim_ascii())?, 0)) }
}

fn binary_elements(mut bytes: &[u8]) -> Option<(Vec<Element<'_>>, u32)> {
    let word = |bytes: &mut &[u8]| bytes.split_off(..4)?.try_into().ok().map(u32::from_be_bytes);
    let (dimensions, _, type_id) = (word(&mut bytes)?, word(&mut bytes)?, word(&mut bytes)?);
    bytes.split_off(..usize::try_from(dimensions).ok()?.checked_mul(8)?)?;
    let mut elements = Vec::new();
    while !bytes.is_empty() {
        elements.push(match word(&mut bytes)? {
            u32::MAX => Element::Null,
            length => Element::Value(bytes.split_off(..usize::try_from(length).ok()?)?.into()),
        });
    }
    Some((elements, type_id))
}

fn text_elements(mut rest: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut elements = Vec::new();
    rest = rest.strip_prefix(b"{")?;
    while let Some((first, after)) = rest.split_first() {
        match first {
            b'{' | b'}' | b',' => rest = after,
            space if space.is_ascii_whitespace() => rest = after,
            b'"' => {
                let (mut value, mut bytes) = (Vec::new(), after.iter());
                while let Some(byte) = Some(bytes.next()?).filter(|byte| **byte != b'"') {
                    value.push(*if *byte == b'\\' { bytes.next()? } else { byte });
                }
                elements.push(Element::Value(value.into()));
                rest = Some(bytes.as_slice()).filter(|rest| matches!(rest.trim_ascii_start(), [b',' | b'}', ..]))?;
            }
            _ => {
                let word = rest.split_off(..rest.iter().position(|byte| b",}".contains(byte))?)?.trim_ascii();
                if word.iter().any(|byte| b"\\\"{\x0b".contains(byte)) {
                    return None;
                }
                elements.push(if word.eq_ignore_ascii_case(b"null") {
                    Element::NullWord
                } else {
                    Element::Value(word.into())
                });
            }
        }
    }
    Some(elements)
}
