//! Finds the tables that code which we cannot read has truncated, rewritten or dropped.

use std::collections::BTreeSet;

use super::daemons::cells;
use super::{Flow, Session};
use crate::catalog::RelationId;
use crate::footprint::{Extent, Footprint, Write};
use crate::postgres::wire::Fields;

/// The relations on which the session holds the lock that all of those take, if they are gone or their definition has
/// a version no older than the transaction. A mere LOCK TABLE leaves neither sign.
const SEIZED: &str = "/* unskew */ SELECT pg_catalog.array_to_string(ARRAY(\
    SELECT relation FROM pg_catalog.pg_lock_status() \
    WHERE pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() AND relation IS NOT NULL \
    AND mode OPERATOR(pg_catalog.=) 'AccessExclusiveLock' \
    AND (pg_catalog.pg_table_is_visible(relation) IS NULL OR 0 OPERATOR(pg_catalog.>=) ANY (\
    SELECT pg_catalog.age(xmin) FROM pg_catalog.pg_class WHERE oid OPERATOR(pg_catalog.=) relation UNION ALL \
    SELECT pg_catalog.age(xmin) FROM pg_catalog.pg_attribute WHERE attrelid OPERATOR(pg_catalog.=) relation))), ' ')";

impl Session {
    /// Records the disruptions that code which we cannot read may have caused. Tables of its own making are not in
    /// the catalog, and nobody else has used them. Nothing may be pending.
    pub(super) async fn record_seized_tables(&mut self) -> Flow<Result<(), Fields>> {
        let unbounded = self.open.transaction.ledger.unbounded_by().filter(|_| self.open.ticket.is_some());
        let Some(origin) = unbounded.cloned() else { return Ok(Ok(())) };
        let row = match self.ask(SEIZED, &[]).await? {
            Ok(row) => row,
            Err(error) => return Ok(Err(error)),
        };
        let cells = cells(row.as_ref())?;
        let list = String::from_utf8_lossy(cells.first().copied().flatten().unwrap_or_default());
        if list.is_empty() {
            return Ok(Ok(()));
        }
        let ids = list.split_whitespace().filter_map(|id| id.parse().ok().map(RelationId));
        let version = self.database.schema.settled().await;
        let extents: BTreeSet<_> = match version.as_ref().and_then(|version| version.catalog.as_deref()) {
            Some(catalog) => {
                let relations = ids.filter_map(|id| catalog.relation_by_id(id));
                relations.flat_map(|relation| catalog.disrupted_with(relation)).map(Extent::Table).collect()
            }
            None => ids.map(|_| Extent::Everything).collect(),
        };
        let writes = extents.into_iter().map(|extent| Write::disruption(extent, origin.clone())).collect();
        self.open.transaction.ledger.record(Footprint { reads: Vec::new(), writes });
        Ok(Ok(()))
    }
}
