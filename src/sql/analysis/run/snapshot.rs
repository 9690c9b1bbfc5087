//! Which snapshot a run saw, in a transaction that has more than one.

use crate::footprint::{ColumnId, ColumnSet, Manner, Origin, RowSet, Timing, Value, ValueSet};
use crate::sql::analysis::Plan;
use crate::sql::analysis::template::{ReadTemplate, Waiting};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Snapshot {
    pub kind: SnapshotKind,
    /// The ticks between which it was taken.
    pub sent: u64,
    pub answered: u64,
    /// The statement's portal may yet be run further.
    pub may_go_on: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SnapshotKind {
    /// The one that the transaction began with.
    Shared,
    /// The statement's own, at READ COMMITTED.
    Own,
    /// The same, in a transaction that is only observed.
    Observed,
}

impl Snapshot {
    /// The timing of a write, or of a read that waits for nothing.
    pub(super) fn timing(self, plan: &Plan) -> Timing {
        let (Self { kind, sent, answered, may_go_on }, used) = (self, plan.session_use);
        // A volatile routine takes further snapshots, and a write or a lock can lead to a newer version of a row.
        let sees_past_it = plan.effects.writes || used.calls_routines || used.takes_locks || used.never_waits;
        if kind == SnapshotKind::Shared || !sees_past_it {
            return Timing { sent, answered, manner: Manner::OneSnapshot };
        }
        let timing = Timing { sent, answered, manner: Manner::Unknown };
        if may_go_on || used.opens_cursors || plan.effects.defers { timing.left_open() } else { timing }
    }
}

/// The timing of one read of a statement that has succeeded. `count` is that of its command tag.
pub(super) fn of_read(
    statement: Timing,
    read: &ReadTemplate,
    rows: &RowSet,
    count: Option<u64>,
    has_passed_checks: bool,
) -> Timing {
    let manner = match &read.waiting {
        Waiting::ForParent { may_run_later: false } if has_passed_checks => {
            Manner::Locking { deciding: ColumnSet::NONE }
        }
        Waiting::ForParent { .. } => return statement.left_open(),
        _ if statement.manner == Manner::OneSnapshot || statement.answered == Timing::OPEN => return statement,
        Waiting::No => return statement,
        Waiting::ForInserts => Manner::AwaitingInserts,
        // It has found the only row that there can be.
        Waiting::ForRows { counted_keys, .. } if count > Some(0) && counted_keys.iter().any(|key| fixes(rows, key)) => {
            Manner::Locking { deciding: ColumnSet::NONE }
        }
        Waiting::ForRows { deciding, .. } => Manner::Locking { deciding: *deciding },
    };
    Timing { manner, ..statement }
}

/// Whether some rows have one value that is not NULL in each column of a key.
pub(super) fn fixes(rows: &RowSet, key: &[ColumnId]) -> bool {
    let [row] = rows.patterns() else { return false };
    key.iter().all(|column| row.get(*column).and_then(ValueSet::as_point).is_some_and(|value| *value != Value::Null))
}

/// Whether a statement that has given this count in its command tag has run each check that is not deferrable, and passed it.
pub(super) fn has_passed_checks(plan: &Plan, count: Option<u64>) -> bool {
    count.is_some() && !plan.template.may_undo && !plan.session_use.opens_cursors && !plan.effects.defers
}

pub(super) fn timed(mut origin: Origin, timing: Option<Timing>) -> Origin {
    origin.set_timing(timing);
    origin
}
