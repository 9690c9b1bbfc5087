//! SQL text in, footprints out.
//!
//! [`control`] cuts a query into statements and picks out those that steer the transaction or the session.
//! [`analysis`] turns each of the others into a plan, once per shape, and each execution of a plan into a footprint.

pub mod analysis;
pub mod control;
pub mod firebird;
pub mod lexer;
