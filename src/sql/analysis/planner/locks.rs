//! Which reads lock their rows. At READ COMMITTED such a read waits for a concurrent writer and goes on with its version.

use super::images::unique_keys;
use super::node::ScanId;
use super::scope::Range;
use super::{Marks, Planner};
use crate::catalog::RelationKind;
use crate::footprint::ColumnSet;
use crate::sql::analysis::template::Waiting;

/// What else takes part in choosing the rows of a locking scan. After a wait, the server tries the conditions on the new
/// version of the row, but with the partners that it had found for the old one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Partners {
    None,
    /// Tables or subqueries, which meet the row in conditions.
    Joined,
    /// A lateral item may hold a copy of any column of the old version.
    Lateral,
}

impl Marks {
    /// The partners among what has been planned since `before`, of which the scan itself is `own` items.
    pub fn partners_since(self, before: Self, own: usize) -> Partners {
        match self.row_sources - before.row_sources {
            _ if self.derived_tables > before.derived_tables => Partners::Lateral,
            sources if sources > own => Partners::Joined,
            _ => Partners::None,
        }
    }
}

impl Planner<'_> {
    /// The scans that a locking clause covers, each with the columns that have been used so far. `tables` are those that
    /// the clause names, or none for all.
    pub(super) fn locked_scans(&self, ranges: &[Range], tables: &[String]) -> Vec<(ScanId, ColumnSet)> {
        let is_named =
            |range: &&Range| tables.is_empty() || tables.iter().any(|table| Some(&**table) == range.name.as_deref());
        ranges
            .iter()
            .filter(is_named)
            .filter_map(|range| Some((range.scan?, self.scans[range.scan?].columns)))
            .collect()
    }

    /// Notes that the expressions over a locking scan write. After a wait they run a second time, for the new version, so any
    /// change of the row makes a difference.
    pub(super) fn note_repeated_writes(&mut self, scan: ScanId) {
        (self.scans[scan].waiting, self.scans[scan].columns) = (Waiting::No, ColumnSet::ALL);
        self.look.is_impossible = true;
    }

    /// Notes that a scan locks every row that it passes on. It chooses them by the `deciding` columns.
    pub(super) fn note_locked(&mut self, scan: ScanId, mut deciding: ColumnSet, partners: Partners, is_counted: bool) {
        let relation = self.scans[scan].relation;
        let members = self.members(relation);
        // A caught error gives the locks back, and a rule or another server may never take them.
        let may_not_lock = self.frame.catches
            || partners == Partners::Lateral
            || self.scans[scan].unfiltered.is_some()
            || members.iter().any(|member| !member.rules.is_empty() || member.kind == RelationKind::Foreign);
        if may_not_lock {
            return;
        }
        deciding |= self.scans[scan].notes.policies.columns | ColumnSet::EXISTENCE;
        deciding |= self.catalog.family(relation.table).fold(ColumnSet::NONE, |all, member| all | member.partition_key);
        let counted_keys = unique_keys(relation)
            .filter(|_| is_counted && partners == Partners::None && !relation.inheritance)
            .collect();
        self.scans[scan].waiting = Waiting::ForRows { deciding, counted_keys };
    }
}
