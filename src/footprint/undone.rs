//! What a transaction has learnt from writes of its own that it then undid.
//!
//! A predicate covers the rows of the snapshot that could meet it. It need not cover a row that meets it only because
//! the transaction has updated that row: the backend lets nobody else write such a row, so there is nothing to order.
//! That stops being true when the update is undone. The transaction has still seen the row's other columns, and a
//! concurrent writer is now free to change them. So the rows that an undone update found count as read.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::{ColumnSet, Extent, Read, RowSet, Visibility, Write};

/// The reads that `undone` adds to `reads`: each update's old rows, in every column of its table that was read at all.
///
/// It does not test which reads matched an update's new rows, since one undone update can lead to the rows of another.
pub fn reads_through_undone(reads: &[Read], undone: &[Write]) -> Vec<Read> {
    // An inserted row holds nothing of the snapshot, and a deleted one meets no predicate.
    let mut updates = undone.iter().filter(|write| !write.before.is_none() && !write.after.is_none()).peekable();
    if updates.peek().is_none() {
        return Vec::new();
    }
    let all = RowSet::all();
    let (mut used, mut covered) = (BTreeMap::<Extent, ColumnSet>::new(), HashMap::<_, ColumnSet>::default());
    for read in reads {
        *used.entry(read.extent).or_default() |= read.columns;
        // A read of another statement has seen the row as it was at another time, if each has its own snapshot.
        if read.sight != Visibility::Absence && read.origin.timing().is_none() {
            *covered.entry((read.extent, &read.rows)).or_default() |= read.columns;
        }
    }
    let mut added = Vec::new();
    for Write { extent, before, origin, .. } in updates {
        let Some(&columns) = used.get(extent) else { continue };
        let known = [before, &all].into_iter().filter_map(|rows| covered.get(&(*extent, rows)));
        if known.fold(ColumnSet::NONE, |all, each| all | *each).intersection(columns) != columns {
            covered.insert((*extent, before), columns);
            added.push(Read {
                extent: *extent,
                columns,
                rows: before.clone(),
                sight: Visibility::Snapshot,
                origin: origin.clone(),
            });
        }
    }
    added
}
