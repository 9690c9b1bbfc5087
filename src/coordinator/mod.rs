//! What the sessions of one database share, whatever the backend: the certifier, the schema, and the fence that keeps
//! a second proxy out.
//!
//! This is where the pure parts meet clocks, locks and waiting. No lock is held across I/O. The backend's deadlock
//! detector cannot see a wait in here, so each one is bounded, and callers can cancel it by dropping the future.

mod alterations;
mod connection_limit;
mod connections;
mod database;
mod driver;
mod in_doubt;
mod lessons;
mod members;
mod monitor;
mod owners;
mod queue;
mod redefinitions;
mod registry;
mod reporting;
mod retry;
mod retry_queue;
mod schema;
mod sequencer;
mod services;
mod signals;
#[cfg(test)]
mod simulation;
mod slow_plans;
mod suspects;
mod workers;

pub(crate) use alterations::Alteration;
pub use connection_limit::{ConnectionLimit, ConnectionSlot, TurnedAway};
pub use connections::Connections;
pub use database::Database;
pub(crate) use driver::{Client, Driver, Participant, StepResult, Violation};
pub use in_doubt::InDoubt;
pub use members::Member;
pub(crate) use monitor::Followed;
pub use monitor::{ActivitySample, Backend, Watch};
pub(crate) use redefinitions::Draft;
pub use registry::{JoinError, Registry};
pub use retry_queue::RetrySlot;
pub use schema::SchemaChange;
pub use sequencer::Ticket;
pub use services::Services;
pub use signals::{Signal, Signals};
pub use slow_plans::PlanKey;
pub use workers::{STACK_BYTES, register_socket};

pub use crate::transaction::{Abort, Contention, Version};

#[deprecated = "renamed to `ActivitySample`"]
pub use ActivitySample as Patrol;
#[deprecated = "renamed to `ConnectionLimit`"]
pub use ConnectionLimit as Seats;
#[deprecated = "renamed to `ConnectionSlot`"]
pub type Seat = ConnectionSlot;
#[deprecated = "renamed to `RetrySlot`"]
pub use RetrySlot as Turn;

#[deprecated = "renamed to `register_socket`"]
pub fn adopt(stream: tokio::net::TcpStream) -> std::io::Result<tokio::net::TcpStream> {
    register_socket(stream)
}
