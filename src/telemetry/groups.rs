//! Conflicts counted by the statement shapes involved.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use jiff::Timestamp;
use serde::Serialize;

use super::record::{Record, rfc3339};

#[derive(Clone, Debug, Serialize)]
pub struct Group {
    pub id: String,
    pub headline: String,
    pub count: u64,
    #[serde(with = "rfc3339")]
    pub first_seen: Timestamp,
    /// The columns of each table, over all the group's conflicts.
    pub tables: BTreeMap<String, BTreeSet<String>>,
    /// The first [`Group::MAX_APPLICATIONS`] to take part.
    pub applications: BTreeSet<String>,
    pub latest: Arc<Record>,
}

impl Group {
    pub const MAX_APPLICATIONS: usize = 16;

    fn new(record: &Arc<Record>) -> Self {
        Self {
            id: record.group().to_owned(),
            headline: record.headline(),
            count: 0,
            first_seen: record.time,
            tables: BTreeMap::new(),
            applications: BTreeSet::new(),
            latest: record.clone(),
        }
    }

    fn add(&mut self, record: &Arc<Record>) {
        self.count += 1;
        self.first_seen = self.first_seen.min(record.time);
        for edge in &record.edges {
            if let Some(table) = &edge.table {
                self.tables.entry(table.clone()).or_default().extend(edge.columns.iter().cloned());
            }
        }
        for party in record.parties().filter(|party| !party.application.is_empty()) {
            if self.applications.len() < Self::MAX_APPLICATIONS {
                self.applications.insert(party.application.clone());
            }
        }
        if record.time >= self.latest.time {
            self.latest = record.clone();
        }
    }
}

#[derive(Debug)]
pub struct Groups {
    by_id: HashMap<String, Group>,
    limit: usize,
    forgotten: u64,
}

impl Groups {
    pub fn new(limit: usize) -> Self {
        Self { by_id: HashMap::new(), limit, forgotten: 0 }
    }

    pub fn add(&mut self, record: &Arc<Record>) {
        if self.by_id.len() >= self.limit && !self.by_id.contains_key(record.group()) {
            self.make_room();
        }
        self.by_id.entry(record.group().to_owned()).or_insert_with(|| Group::new(record)).add(record);
    }

    /// Drops the quarter of the groups that were seen longest ago, sparing the commonest quarter. A flood of
    /// one-off shapes then neither pushes out what matters most nor pays for a sort each.
    fn make_room(&mut self) {
        let quarter = self.by_id.len().div_ceil(4);
        let mut candidates = self.commonest_first().split_off(self.by_id.len() / 4);
        candidates.sort_by_key(|group| group.latest.time);
        let doomed: Vec<_> = candidates.iter().take(quarter).map(|group| group.id.clone()).collect();
        self.forgotten += doomed.iter().filter_map(|id| self.by_id.remove(id)).map(|group| group.count).sum::<u64>();
    }

    pub fn commonest_first(&self) -> Vec<&Group> {
        let mut groups: Vec<_> = self.by_id.values().collect();
        groups.sort_by_key(|group| (std::cmp::Reverse(group.count), &group.id));
        groups
    }

    /// Conflicts whose groups were dropped.
    pub fn forgotten(&self) -> u64 {
        self.forgotten
    }
}
