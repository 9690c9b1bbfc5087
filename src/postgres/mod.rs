//! The PostgreSQL backend: its wire protocol, login, the relay, and the loading of its catalog.

mod authenticate;
pub mod catalog;
mod certificate;
pub mod connect;
mod encoding;
mod login;
mod peer;
mod proxy;
mod scram;
mod server;
mod session;
pub mod socket;
mod socket_file;
mod suitability;
mod tls;
mod watch;
pub mod wire;

pub use server::Server;
