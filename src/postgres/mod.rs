//! The PostgreSQL backend.

pub mod catalog;
pub mod connect;
pub mod encoding;
pub mod peer;
pub mod socket;
pub mod tls;
pub mod wire;
