//! The SQL text of daemons, as PostgreSQL speaks it.

mod identity;
mod spelling;
mod triggers;
mod walk;

pub(super) use identity::{Entry, identity_write, plain_update};
pub use triggers::Script;
pub(super) use triggers::{exported_routines, is_exported, triggers};

/// The relations on which this session holds a lock that writing takes, with the roots of those that are partitions.
pub(super) const PROBE: &str = "\
SELECT pg_catalog.array_to_string(ARRAY(\
SELECT coalesce(pg_catalog.pg_partition_root(relation)::pg_catalog.oid, relation) FROM pg_catalog.pg_locks \
WHERE pid = pg_catalog.pg_backend_pid() AND relation IS NOT NULL \
AND mode IN ('RowExclusiveLock', 'AccessExclusiveLock')), ' ')";

pub(super) fn probed_relations(cells: &[Option<&[u8]>]) -> Option<Vec<u32>> {
    let [Some(list)] = cells else { return None };
    str::from_utf8(list).ok()?.split_whitespace().map(|id| id.parse().ok()).collect()
}
