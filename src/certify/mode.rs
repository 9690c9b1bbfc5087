//! The modes an operator chooses from, and the certifier behind each.

use std::sync::Arc;

use super::Certifier;
use super::declarative::{DSSI, Declarative};
use super::precise::{Observe, Precise};
use super::ssi::Ssi;
use super::tracker::Tracker;
use super::validate::Validate;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Refuse a commit that would complete two consecutive rw edges between concurrent transactions
    Ssi,
    /// Refuse a commit that would close a cycle in the dependency graph
    #[default]
    Precise,
    /// Refuse an updater that read what a concurrent transaction wrote; readers never wait or abort
    Validate,
    /// Let the SQL queries of a protocol file decide
    Declarative,
    /// Track nothing; protect only what the daemon rules describe
    Daemon,
    /// Change and refuse nothing; report the cycles that commit
    Observe,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub mode: Mode,
    /// Memory for finished transactions, beyond which the oldest merge into a summary.
    pub budget_bytes: usize,
    /// The text of an operator's protocol file, for `declarative`.
    pub protocol: Option<Arc<str>>,
}

/// The certifier of a mode, or `None` for `daemon`, which has none.
pub fn build(settings: &Settings) -> anyhow::Result<Option<Box<dyn Certifier>>> {
    let budget = settings.budget_bytes;
    Ok(Some(match settings.mode {
        Mode::Ssi => Box::new(Tracker::new(Ssi, budget)),
        Mode::Precise => Box::new(Tracker::new(Precise, budget)),
        Mode::Validate => Box::new(Tracker::new(Validate, budget)),
        Mode::Declarative => Box::new(Declarative::new(settings.protocol.as_deref().unwrap_or(DSSI), budget)?),
        Mode::Observe => Box::new(Tracker::new(Observe::default(), budget)),
        Mode::Daemon => return Ok(None),
    }))
}
