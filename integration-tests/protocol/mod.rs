//! The proxy is invisible: a client gets the replies that PostgreSQL would give, at the same cost in round trips.

mod bad_input;
mod differential;
mod generated;
mod login;
mod migrations;
mod round_trips;
mod scripted;
mod scripts;
mod sessions;
