//! The promise, checked from outside: what commits through the proxy is serializable, and what is harmless commits.
//!
//! Every check also runs on plain snapshot isolation, where it has to find the anomaly. `session`, `replay`,
//! `families`, `history` and `papers` know no backend, so any server's tests can use them.

mod assumptions;
mod commits;
mod concurrent;
mod corners;
mod disjoint;
mod duet;
pub mod families;
pub mod history;
mod indirect;
mod interleaved;
mod latest;
mod levels;
pub mod papers;
mod portals;
pub mod postgres;
mod refusal;
pub mod replay;
mod second_look;
pub mod session;
mod skew;
mod snapshots;
mod timing;
mod waits;
