//! unskew: a proxy that adds serializability to snapshot-isolation databases.
//!
//! A statement goes one way: bytes → SQL → footprint → transaction → verdict → bytes. `docs/architecture.md` follows
//! one through the modules.

pub mod bench;
pub mod catalog;
pub mod certify;
pub mod cli;
pub mod config;
pub mod coordinator;
pub mod daemon;
pub mod document;
pub mod estimate;
pub mod explore;
pub mod firebird;
pub mod footprint;
pub mod postgres;
pub mod sandbox;
pub mod sql;
pub mod telemetry;
pub mod transaction;
