//! Benchmarks, on throwaway servers. `docs/benchmarks.md` gives their method and figures.

pub mod certifier;
pub mod compare;
pub mod contender;
mod plot;
mod progress;
pub mod smallbank_plus;
mod table;

#[derive(Debug)]
pub struct Report {
    pub markdown: String,
    /// File names and their SVG.
    pub plots: Vec<(&'static str, String)>,
    /// Whether every contender that promises to keep the invariants did.
    pub promises_kept: bool,
}
