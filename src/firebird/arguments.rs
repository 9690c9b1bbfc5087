//! The values of a statement's parameters, as the statement will see them.
//!
//! A client may send any type, and the server converts it to the one that it inferred for the parameter: a bound 1.4
//! finds the integer key 1. So a value counts as known only if that conversion leaves it as it is.

use bigdecimal::BigDecimal;

use super::wire::format::{DYNAMIC, Field, Row, UTF8};

use crate::catalog::{Comparison, MICROS_A_DAY};
use crate::footprint::Value;
use crate::sql::analysis::Typed;
use crate::sql::firebird::value::{OCTETS, read_text, text_comparison};

/// Asks for the number of parameters, and for each one's type, subtype, scale and length.
pub const DESCRIBE: [u8; 7] = [5, 7, 11, 12, 13, 14, 8];

/// Firebird counts days from 1858-11-17, and time in these steps.
const DAYS_BEFORE_2000: i64 = 51_544;
const MICROS_A_TICK: i64 = 100;

/// The type that the server gave a parameter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expected {
    comparison: Comparison,
    /// Digits after the decimal point.
    places: i32,
    length: usize,
}

/// From the numbers in the answer to [`DESCRIBE`]. If that was cut short, so is this.
pub fn expected(description: &[i32]) -> Vec<Expected> {
    let one = |numbers: &[i32]| {
        let &[kind, subtype, scale, length] = numbers else { return None };
        let comparison = match kind & !1 {
            448 | 452 => text_comparison(subtype & 0xff, subtype >> 8),
            496 | 500 | 580 => Comparison::Decimal,
            510 => Comparison::Timestamp,
            560 => Comparison::Time,
            570 => Comparison::Date,
            32_764 => Comparison::Boolean,
            _ => Comparison::Opaque,
        };
        Some(Expected { comparison, places: scale.checked_neg()?, length: length.try_into().ok()? })
    };
    description.get(1..).unwrap_or_default().chunks(4).map_while(one).collect()
}

/// `utf8` says whether that is the connection's character set.
pub fn typed(row: &Row, expected: &[Expected], utf8: bool) -> Vec<Typed> {
    let one = |((field, bytes), expected): ((Field, Option<&[u8]>), &Expected)| match bytes {
        None => Typed::Null,
        Some(bytes) => {
            value(field, bytes, expected, utf8).map_or(Typed::Unknown, |value| Typed::Known(expected.comparison, value))
        }
    };
    row.values().into_iter().zip(expected).map(one).collect()
}

fn value(field: Field, bytes: &[u8], expected: &Expected, utf8: bool) -> Option<Value> {
    let int = |at: usize| Some(i64::from(i32::from_be_bytes(*bytes.get(at..)?.first_chunk()?)));
    let date = || (int(0)? - DAYS_BEFORE_2000).checked_mul(MICROS_A_DAY);
    let time = |at| Some(int(at)? * MICROS_A_TICK).filter(|micros| (0..MICROS_A_DAY).contains(micros));
    let number = |number: BigDecimal| {
        Some(number.normalized())
            .filter(|number| number.fractional_digit_count() <= expected.places.into())
            .map(Value::decimal)
    };
    match (expected.comparison, field) {
        // These are padded with zeros, and compared without them.
        (Comparison::Bytes, Field::Text { .. } | Field::Varying { .. }) if bytes.len() <= expected.length => {
            Some(Value::bytes(&bytes[..bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]))
        }
        (comparison, Field::Text { charset, .. } | Field::Varying { charset, .. }) if i32::from(charset) != OCTETS => {
            let readable = bytes.is_ascii() || utf8 && [UTF8, DYNAMIC].contains(&charset);
            read_text(str::from_utf8(bytes).ok().filter(|_| readable)?, comparison, expected.places)
        }
        (Comparison::Decimal, Field::Integer { bits, scale }) => {
            let digits = match bits {
                64 => i64::from_be_bytes(*bytes.first_chunk()?),
                32 => int(0)?,
                _ => (int(0)? as i16).into(),
            };
            number(BigDecimal::new(digits.into(), -i64::from(scale)))
        }
        // The drivers of JavaScript send whole numbers so.
        (Comparison::Decimal, Field::Double) => {
            let float = f64::from_be_bytes(*bytes.first_chunk()?);
            (float.fract() == 0.0 && float.abs() * 10f64.powi(expected.places) < 1e15)
                .then(|| number((float as i64).into()))?
        }
        (Comparison::Date | Comparison::Timestamp, Field::Date) | (Comparison::Date, Field::Timestamp) => {
            date().map(Value::Int)
        }
        (Comparison::Timestamp, Field::Timestamp) => date()?.checked_add(time(4)?).map(Value::Int),
        (Comparison::Time, Field::Time) => time(0).map(Value::Int),
        (Comparison::Boolean, Field::Boolean) => {
            bytes.first().filter(|byte| **byte <= 1).map(|byte| Value::Int((*byte).into()))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn number(field: Field, bytes: &[u8], places: i32) -> Option<Value> {
        value(field, bytes, &Expected { comparison: Comparison::Decimal, places, length: 8 }, true)
    }

    #[test]
    fn a_value_that_the_server_would_round_is_unknown() {
        let (text, tenths) = (Field::Varying { length: 9, charset: DYNAMIC }, Field::Integer { bits: 32, scale: -1 });
        assert_eq!(number(text, b"1.4", 0), None);
        assert_eq!(number(tenths, &14i32.to_be_bytes(), 0), None);
        assert_eq!(number(Field::Double, &1.4f64.to_be_bytes(), 2), None);
        assert_eq!(number(tenths, &20i32.to_be_bytes(), 0), Some(Value::Int(2)));
        assert_eq!(number(text, b"1.40", 2), number(tenths, &14i32.to_be_bytes(), 1));
    }

    #[test]
    fn a_short_integer_is_read_as_the_server_reads_it() {
        assert_eq!(number(Field::Integer { bits: 16, scale: 0 }, &[0, 1, 0xff, 0xff], 0), Some(Value::Int(-1)));
    }
}
