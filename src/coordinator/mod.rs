//! What the sessions of one database share, whatever the backend: the certifier, the schema, and the fence that keeps
//! a second proxy out.
//!
//! This is where the pure parts meet clocks, locks and waiting. No lock is held across I/O. The backend's deadlock
//! detector cannot see a wait in here, so each one is bounded, and callers can cancel it by dropping the future.

mod arbiter;
mod connections;
mod database;
mod keeper;
mod registry;
mod schema;
mod services;
mod signals;
mod slow_plans;
mod turns;

pub use arbiter::Ticket;
pub use connections::Connections;
pub use database::{Abort, Database, InDoubt, Member};
pub use keeper::{Backend, Patrol, Watch};
pub use registry::{JoinError, Registry};
pub use schema::{SchemaChange, Version};
pub use services::Services;
pub use signals::{Signal, Signals};
pub use slow_plans::PlanKey;
pub use turns::{Contention, Turn};
