//! Tests of the built program against real servers and real drivers.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a test fails by panicking")]

mod analysis;
mod clients;
mod daemons;
mod firebird;
mod fuzz;
mod guarantee;
mod layers;
mod modes;
mod operations;
mod protocol;
mod read_committed;
mod relay;
mod support;
