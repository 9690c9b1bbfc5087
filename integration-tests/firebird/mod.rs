//! The Firebird backend, against a real server.

mod clients;
mod commands;
mod daemons;
mod dialect;
mod fence;
mod guarantee;
mod login;
mod newer;
mod routes;
mod stored;
mod support;
mod transactions;
