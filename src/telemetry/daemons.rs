//! How the rule file fits each database. A rule that guards nothing, or bars a table, must not go unnoticed.

use std::collections::{BTreeMap, BTreeSet};

use crate::daemon::{Daemons, Rules};

/// The last fit of each database.
#[derive(Default)]
pub(super) struct Fits {
    /// The daemons of the rule file.
    declared: BTreeSet<String>,
    /// A fit outlasts its database's last client, so a rarely used database neither logs again nor seems unguarded.
    databases: BTreeMap<String, Fit>,
}

#[derive(PartialEq)]
struct Fit {
    active: BTreeSet<String>,
    faults: Vec<String>,
    dormant: Vec<String>,
}

impl Fits {
    const MAX_DATABASES: usize = 1000;

    /// Logs what has changed since the database's last fit.
    pub fn update(&mut self, database: &str, rules: &Rules, daemons: &Daemons) {
        self.declared = rules.daemon_names().map(str::to_owned).collect();
        let fit = Fit {
            active: daemons.active().into_iter().map(str::to_owned).collect(),
            faults: daemons.faults().iter().map(ToString::to_string).collect(),
            dormant: daemons.dormant().iter().map(ToString::to_string).collect(),
        };
        if self.databases.get(database) == Some(&fit) {
            return;
        }
        for problem in &fit.faults {
            tracing::error!(database, problem, "a rule does not fit its table; writes to the table are refused");
        }
        for problem in &fit.dormant {
            tracing::warn!(database, problem, "a rule guards nothing here");
        }
        if self.databases.len() < Self::MAX_DATABASES || self.databases.contains_key(database) {
            self.databases.insert(database.to_owned(), fit);
        }
    }

    /// Its faults no longer bar anything, and the database may be about to be dropped.
    pub fn close(&mut self, database: &str) {
        self.databases.get_mut(database).into_iter().for_each(|fit| fit.faults.clear());
    }

    /// Daemons that guard a table in no database, as after a slip in the table's name.
    pub fn idle(&self) -> usize {
        self.declared.iter().filter(|name| !self.databases.values().any(|fit| fit.active.contains(*name))).count()
    }

    pub fn faults(&self) -> usize {
        self.databases.values().map(|fit| fit.faults.len()).sum()
    }
}
