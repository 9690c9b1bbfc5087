//! Transactions that may have run with `session_replication_role = replica`, which switches foreign keys off.
//!
//! Whoever removes a parent row counts on the foreign key to keep new referring rows out. A plan knows the role only
//! where the session has been probed, and the role can be set and reset between two probes. So any sign of it makes all
//! the transaction's writes of referring tables count as unchecked.

use super::Session;
use crate::coordinator::Version;
use crate::footprint::Extent;
use crate::sql::analysis::names_replication_role;

impl Session {
    /// Call with the text of a statement that is about to be sent, once its effects have been noted.
    pub(super) fn note_replication_role(&mut self, text: &[u8]) {
        self.open.may_be_replica |= self.context.stale && names_replication_role(text);
    }

    pub(super) fn settle_replication_role(&mut self, version: &Version) {
        if self.open.may_be_replica {
            self.open.transaction.ledger.presume_unchecked(|extent| match (extent, &version.catalog) {
                (Extent::Table(table), Some(catalog)) => {
                    catalog.family(table).any(|member| !member.foreign_keys.is_empty())
                }
                _ => true,
            });
        }
    }
}
