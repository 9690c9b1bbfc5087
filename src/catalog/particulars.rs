//! Facts about a database that decide whether the analysis may take one of its shortcuts.

use foldhash::{HashMap, HashSet};
use rpds::HashTrieMapSync;

use super::{Readers, RelationId, RoutineId};

#[derive(Clone, Debug, Default)]
pub struct Particulars {
    /// A routine that is not listed has none of these traits.
    pub routines: HashMap<RoutineId, RoutineTraits>,
    /// The types that bring a collation under which different text can be equal.
    pub collated_types: HashSet<u32>,
    /// The types that run a user's routine when a value of theirs is made.
    pub checked_types: HashSet<u32>,
    /// A user has defined a cast to a type whose values we compare, which replaces the conversion through text.
    pub has_own_casts: bool,
    /// On this release, a MERGE that meets a concurrent update goes on with the new row instead of failing.
    pub merge_follows_updates: bool,
    /// The tables whose foreign keys are not checked, because the triggers behind them are disabled.
    pub unchecked_foreign_keys: HashSet<RelationId>,
    /// The tables that have a foreign key which is NOT VALID.
    pub unvalidated_foreign_keys: HashSet<RelationId>,
    /// The tables that have a foreign key which is DEFERRABLE.
    pub deferrable_foreign_keys: HashSet<RelationId>,
    /// The routines of users' casts from the row type of a relation.
    pub row_casts: HashMap<RelationId, Vec<RoutineId>>,
    /// One for each of a relation's `policies`, in their order.
    pub policies: HashTrieMapSync<RelationId, Vec<PolicyScope>>,
    /// The numbers of a table's validated CHECK and NOT NULL constraints, by which the server may leave it out of a plan.
    pub valid_checks: HashTrieMapSync<RelationId, Vec<u32>>,
    /// One for each of the catalog's `operators` of a symbol, in their order.
    pub operator_schemas: HashMap<String, Vec<String>>,
    /// The types whose values the server can always give in binary form.
    pub sendable_types: HashSet<u32>,
    /// A session can ask which tables it has used: it may list its locks, and no function of a user's can read a table in
    /// a parallel worker, whose locks and counters are its own.
    pub shows_used_tables: bool,
    /// Every role may list its own locks.
    pub shows_locks: bool,
    /// The default isolation levels that the server is configured with, each for one role or for all. The first that applies
    /// wins.
    pub default_levels: Vec<(Option<String>, String)>,
    /// A session can have the counters of the tables that it has used emptied, as it can from version 15 on.
    pub flushes_counters: bool,
    /// Every routine that a value of some type may run: the checks and defaults of domains, and users' casts.
    pub type_routines: Vec<RoutineId>,
}

/// When one condition of a row security policy applies.
#[derive(Clone, Debug)]
pub struct PolicyScope {
    /// It is the USING of its policy, and not the WITH CHECK.
    pub filters: bool,
    pub permissive: bool,
    pub for_all_commands: bool,
    pub roles: Readers,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RoutineTraits {
    pub volatile: bool,
    pub immutable: bool,
    pub from_extension: bool,
    /// It has a SET clause.
    pub has_settings: bool,
    /// That names a setting of the application's own. If it was undefined, it stays behind as an empty string.
    pub defines_settings: bool,
    pub returns_set: bool,
    /// Its SET clause names `session_replication_role`.
    pub sets_replication_role: bool,
    /// Changes whenever it is defined anew, even with the text that it had before.
    pub revision: u32,
}

impl Particulars {
    pub fn of_routine(&self, id: RoutineId) -> RoutineTraits {
        self.routines.get(&id).copied().unwrap_or_default()
    }

    /// Whether a parameter of this type can change what a statement does, with no sign of it in the statement's text.
    pub fn has_check_or_collation(&self, type_id: u32) -> bool {
        self.collated_types.contains(&type_id) || self.checked_types.contains(&type_id)
    }
}
