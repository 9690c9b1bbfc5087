//! What a transaction read and wrote, as plain data, and the test of whether two such things overlap.
//!
//! A read's predicate and a write's row images are the same type, a [`RowSet`]: a union of patterns, each of
//! which restricts some columns to a [`ValueSet`] and leaves the others free. Every operation here may return a
//! larger set than the exact answer and never a smaller one, so imprecision can add a conflict but cannot hide one.

mod access;
mod columns;
mod rows;
mod timing;
mod undone;
mod value;
mod value_set;
mod whole;
mod widening;

#[deprecated = "renamed to `Visibility`"]
pub use access::Visibility as Sight;
pub use access::{Extent, Origin, Read, RowKey, TableId, Visibility, Write};
pub use columns::{ColumnId, ColumnSet};
pub use rows::{RowPattern, RowSet};
pub(crate) use timing::{Manner, Timing};
pub(crate) use undone::reads_through_undone;
pub use value::{Float, Value};
pub use value_set::{Interval, ValueSet};
pub use whole::Footprint;
pub(crate) use widening::Widening;

#[cfg(test)]
mod tests;
