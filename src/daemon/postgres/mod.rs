//! The SQL text of daemons, as PostgreSQL speaks it.

mod identity;
mod spelling;
mod triggers;
mod walk;

pub(super) use identity::{identity_write, plain_update};

pub(super) use triggers::{exported_routines, triggers};

use super::probe::Change;
use crate::catalog::RelationId;

/// The relations on which this session holds a lock that changing them takes, each with a letter for the change. A
/// partition counts as its root, which is known even if the partition is newer than the catalog.
pub(super) const PROBE: &str = "\
SELECT pg_catalog.array_to_string(ARRAY(SELECT \
CASE WHEN pg_catalog.pg_table_is_visible(relation) IS NULL THEN 'd' \
WHEN mode = 'RowExclusiveLock' THEN 'w' ELSE 'a' END \
|| coalesce(pg_catalog.pg_partition_root(relation)::pg_catalog.oid, relation)::pg_catalog.text \
FROM pg_catalog.pg_locks WHERE pid = pg_catalog.pg_backend_pid() AND relation IS NOT NULL \
AND mode IN ('RowExclusiveLock', 'AccessExclusiveLock')), ' ')";

pub(super) fn probed_changes(cells: &[Option<&[u8]>]) -> Option<Vec<(RelationId, Change)>> {
    let [Some(list)] = cells else { return None };
    let entry = |entry: &str| {
        let (change, id) = match entry.split_at_checked(1)? {
            ("a", id) => (Change::Altered, id),
            ("w", id) => (Change::Written, id),
            ("d", id) => (Change::Dropped, id),
            _ => return None,
        };
        Some((RelationId(id.parse().ok()?), change))
    };
    str::from_utf8(list).ok()?.split_whitespace().map(entry).collect()
}
