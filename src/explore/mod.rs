//! Histories in the papers' notation, run through the modes without a database.
//!
//! Here snapshots and commits are instants, and objects have names. The certifiers are the ones that serve live
//! traffic; the graph that judges them is built from the versions read, and shares no code with them.

mod census;
mod graph;
mod notation;
mod render;
mod run;
mod stepwise;

pub use census::{Census, Count};
pub use graph::Graph;
pub use notation::{Action, History, Operation};
pub use run::{Explorer, Fate, Run, Subject};

/// A transaction's number in a history.
pub type Txn = u32;

#[cfg(test)]
mod tests;
