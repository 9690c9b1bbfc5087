//! What the sessions of one database share.

mod turns;

pub use turns::{Contention, Turn, Turns};
