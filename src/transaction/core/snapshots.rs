//! Whether a transaction runs on one snapshot, or gives each statement its own.
//!
//! It starts on one, since that is what readers and second looks need. If it asked for READ COMMITTED, it moves to that
//! level when the old snapshot would fail it. `docs/read-committed.md` says why that is still serializable.

use super::{Core, State};
use crate::certify::Mode;
use crate::footprint::Origin;
use crate::sql::Level;
use crate::sql::analysis::{Generated, Plan};
use crate::transaction::Version;

/// Of a transaction's replays, every so many stay on one snapshot, in case the statements' own have no moment in common.
const ONE_SNAPSHOT_EVERY: u32 = 3;

/// What one attempt has done that bears on its snapshots.
#[derive(Default)]
pub(super) struct Snapshots {
    pub are_per_statement: bool,
    /// It holds something that the end of the backend's transaction would take away: a write, a lock, a cursor, or
    /// the time at which it began.
    holds_something: bool,
    /// The first statement that gave it such a thing.
    first_holder: Option<Origin>,
    /// It has taken a lock without moving to READ COMMITTED.
    has_locked_on_old_snapshot: bool,
    /// The client has seen a generated value that a replay would not give again.
    is_unrepeatable: bool,
}

/// Why the next statement is to have a new snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    None,
    /// After it, no replay could hide a write conflict.
    Precaution,
    /// Transactions like this one have needed new snapshots from here on.
    Learnt,
    /// It would read rows that have changed since the snapshot.
    Stale,
    /// It takes a lock, and the next read is to see what the last holder committed.
    Lock,
}

/// What the session can do to move the backend to READ COMMITTED.
#[derive(Clone, Copy, Debug, Default)]
pub struct Means {
    /// The backend takes a change of level, so long as it has no snapshot.
    pub can_set_level: bool,
    /// Ending the backend's transaction would lose nothing that the session cannot put back.
    pub can_start_over: bool,
    pub can_replay: bool,
    /// What the client has read is still current. Otherwise a newer snapshot would not fit it.
    pub has_current_reads: bool,
}

#[must_use]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Switch {
    SetLevel,
    /// End the backend's transaction, which has only read, and go on in a new one. Its reads stay in the footprint.
    StartOver,
    /// Roll back, and run the transaction again at READ COMMITTED.
    Replay,
}

impl<E> Core<E> {
    pub fn has_statement_snapshots(&self) -> bool {
        self.work.snapshots.are_per_statement
    }

    pub fn holds_something(&self) -> bool {
        self.work.snapshots.holds_something
    }

    /// The statement before which it could last have switched without a replay.
    pub fn first_holder(&self) -> Option<&Origin> {
        self.work.snapshots.first_holder.as_ref()
    }

    /// Whether it is protected, and its application expects to wait for others and not to retry.
    pub fn expects_to_wait(&self) -> bool {
        self.characteristics.asked == Level::ReadCommitted
            && self.is_protected()
            && self.setup.backend.has_read_committed
            && matches!(self.setup.mode, Mode::Precise | Mode::Ssi | Mode::Validate)
    }

    /// Daemons count on the backend to abort the second of two writers, which it does only on one snapshot.
    pub fn may_switch(&self, version: &Version) -> bool {
        let is_running = matches!(self.state, State::NoSnapshot | State::SnapshotPending | State::Active);
        self.expects_to_wait()
            && self.setup.statement_snapshots
            && is_running
            && !self.has_statement_snapshots()
            && !self.is_exempt_reader()
            && !self.characteristics.deferrable
            && !version.has_daemons()
            && (self.replays == 0 || !self.replays.is_multiple_of(ONE_SNAPSHOT_EVERY))
    }

    /// What a statement's plan says of that.
    pub fn need_of(&self, plan: &Plan) -> Need {
        let is_unrepeatable = self.work.snapshots.is_unrepeatable || matches!(plan.generated, Generated::Unrepeatable);
        match plan.session_use.takes_locks {
            true => Need::Lock,
            false if plan.effects.writes && is_unrepeatable && !plan.session_use.never_waits => Need::Precaution,
            false => Need::None,
        }
    }

    /// How to switch before the next statement, if at all. Call only if [`Self::may_switch`].
    pub fn switch_for(&self, need: Need, means: Means) -> Option<Switch> {
        let Snapshots { holds_something, is_unrepeatable, .. } = self.work.snapshots;
        let has_only_read = !holds_something && !self.work.has_side_effects && !self.effects().writes;
        match need.max(if self.starts_switched { Need::Learnt } else { Need::None }) {
            Need::None => None,
            _ if matches!(self.state, State::NoSnapshot) && means.can_set_level => Some(Switch::SetLevel),
            need if need != Need::Lock && !means.has_current_reads => None,
            _ if has_only_read && means.can_start_over => Some(Switch::StartOver),
            // A replay can fail, so only an attempt that is about to go wrong is given up for one.
            Need::Stale if !self.starts_switched && self.setup.max_retries > 0 && !is_unrepeatable => {
                self.may_restart(means.can_replay).then_some(Switch::Replay)
            }
            _ => None,
        }
    }

    /// Whether its statements may read what the last holder of one of its locks has since changed.
    pub fn has_locked_on_old_snapshot(&self) -> bool {
        self.work.snapshots.has_locked_on_old_snapshot
    }

    /// The backend has been told to run the statements from here on at READ COMMITTED.
    pub fn switched(&mut self) {
        self.work.snapshots.are_per_statement = true;
    }

    /// It turns out that the backend has run every statement so far on its first snapshot.
    pub fn switch_failed(&mut self) {
        self.work.snapshots.are_per_statement = false;
    }

    /// The next attempt is to switch before its first statement.
    pub fn switch_on_replay(&mut self) {
        self.starts_switched = true;
    }

    /// It takes a lock by a statement that has no plan.
    pub fn note_lock(&mut self) {
        self.note_side_effect();
        self.work.snapshots.has_locked_on_old_snapshot |= !self.has_statement_snapshots();
    }

    pub(super) fn note_snapshot_use(&mut self, plan: &Plan) {
        let (snapshots, used) = (&mut self.work.snapshots, plan.session_use);
        if plan.effects.writes || used.takes_locks || used.never_waits || used.opens_cursors || used.reads_transaction {
            snapshots.holds_something = true;
        }
        if snapshots.holds_something || self.work.has_side_effects {
            snapshots.first_holder.get_or_insert_with(|| plan.origin.clone());
        }
        snapshots.has_locked_on_old_snapshot |= used.takes_locks && !snapshots.are_per_statement;
        snapshots.is_unrepeatable |= matches!(plan.generated, Generated::Unrepeatable);
    }
}
