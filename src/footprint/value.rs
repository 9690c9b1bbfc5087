//! Column values in a canonical form: two values are equal here exactly when the database finds them equal.

use std::cmp::Ordering;
use std::sync::Arc;

use bigdecimal::{BigDecimal, ToPrimitive};

/// One value of one column. NULL sorts below everything, so `IS NULL` and `IS NOT NULL` are ordinary intervals.
///
/// The order is the database's only for types where the analysis says so; it builds no ranges over the others.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    Null,
    /// Integers, and whatever maps onto them in order: booleans, dates, times.
    Int(i64),
    /// An exact number that is not an `i64`. Build it with [`Value::decimal`].
    Decimal(Arc<BigDecimal>),
    Float(Float),
    /// Text after its type's folding and padding rules, uuids, byte strings.
    Bytes(Arc<[u8]>),
}

impl Value {
    /// An exact number, such that `1.50`, `1.5` and the integers have one form each.
    pub fn decimal(number: BigDecimal) -> Self {
        match number.is_integer().then(|| number.to_i64()).flatten() {
            Some(integer) => Self::Int(integer),
            None => Self::Decimal(Arc::new(number.normalized())),
        }
    }

    pub fn bytes(bytes: impl AsRef<[u8]>) -> Self {
        Self::Bytes(bytes.as_ref().into())
    }

    /// Memory held outside the value itself.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Null | Self::Int(_) | Self::Float(_) => 0,
            Self::Decimal(number) => 80 + number.digits() as usize / 2,
            Self::Bytes(bytes) => 16 + bytes.len(),
        }
    }

    fn family(&self) -> u8 {
        match self {
            Self::Null => 0,
            Self::Int(_) | Self::Decimal(_) => 1,
            Self::Float(_) => 2,
            Self::Bytes(_) => 3,
        }
    }
}

impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a.cmp(b),
            (Self::Int(a), Self::Decimal(b)) => BigDecimal::from(*a).cmp(b),
            (Self::Decimal(a), Self::Int(b)) => a.as_ref().cmp(&BigDecimal::from(*b)),
            (Self::Decimal(a), Self::Decimal(b)) => a.cmp(b),
            (Self::Float(a), Self::Float(b)) => a.get().total_cmp(&b.get()),
            (Self::Bytes(a), Self::Bytes(b)) => a.cmp(b),
            _ => self.family().cmp(&other.family()),
        }
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A float as SQL compares it: `-0` equals `0`, and NaN equals itself and exceeds every number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Float(u64);

impl Float {
    pub fn new(number: f64) -> Self {
        let canonical = if number.is_nan() { f64::NAN.abs() } else { number + 0.0 };
        Self(canonical.to_bits())
    }

    pub fn get(self) -> f64 {
        f64::from_bits(self.0)
    }
}
