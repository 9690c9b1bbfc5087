//! What the sessions of one database share, whatever the backend: the certifier, the schema, and the fence that keeps
//! a second proxy out.
//!
//! This is where the pure parts meet clocks, locks and waiting. No lock is held across I/O. The backend's deadlock
//! detector cannot see a wait in here, so each one is bounded, and callers can cancel it by dropping the future.

mod alterations;
mod arbiter;
mod connections;
mod database;
mod in_doubt;
mod keeper;
mod members;
mod owners;
mod redefinitions;
mod registry;
mod reporting;
mod retry;
mod schema;
mod seats;
mod services;
mod signals;
mod slow_plans;
mod turns;
mod workers;

pub(crate) use alterations::Alteration;
pub use arbiter::Ticket;
pub use connections::Connections;
pub use database::Database;
pub use in_doubt::InDoubt;
pub use keeper::{Backend, Patrol, Watch};
pub use members::Member;
pub(crate) use redefinitions::Draft;
pub use registry::{JoinError, Registry};
pub use retry::Abort;
pub use schema::{SchemaChange, Version};
pub use seats::{Seat, Seats, TurnedAway};
pub use services::Services;
pub use signals::{Signal, Signals};
pub use slow_plans::PlanKey;
pub use turns::{Contention, Turn};
pub use workers::{STACK_BYTES, adopt};
