//! The conflict page: one file, with its style, its script and its first data inside.

use serde::Serialize;

use super::{Group, Groups};

/// Counts since the proxy started. The page turns them into rates.
#[derive(Clone, Debug, Serialize)]
pub struct Totals {
    pub mode: &'static str,
    pub readiness: &'static str,
    pub commits: u64,
    pub visible_aborts: u64,
    pub hidden_aborts: u64,
    pub anomalies: u64,
    pub active_transactions: usize,
}

#[derive(Clone, Debug, Serialize)]
pub struct Snapshot {
    /// `None` for a page made from a log, which has no proxy behind it.
    pub totals: Option<Totals>,
    /// Commonest first.
    pub groups: Vec<Group>,
    /// Conflicts whose groups were dropped to make room.
    pub forgotten: u64,
}

impl Snapshot {
    pub fn new(groups: &Groups, totals: Option<Totals>) -> Self {
        Self { totals, groups: groups.commonest_first().into_iter().cloned().collect(), forgotten: groups.forgotten() }
    }

    pub fn json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    pub fn html(&self) -> String {
        // Without a `<`, no statement or name can close the element that holds the data. It goes in last, so that
        // nothing in it is taken for a placeholder.
        include_str!("page/index.html")
            .replacen("{style}", include_str!("page/style.css"), 1)
            .replacen("{script}", include_str!("page/script.js"), 1)
            .replacen("{data}", &self.json().replace('<', "\\u003c"), 1)
    }
}
