//! Tells which errors of the backend's are conflicts with other transactions.

use super::Session;
use crate::coordinator::{Abort, Violation};
use crate::footprint::{ColumnSet, Extent, Footprint, Origin};
use crate::postgres::wire::{Fields, code};
use crate::transaction::AbortReason;

pub const INTEGRITY_VIOLATION_CLASS: &str = "23";
const UNIQUE_VIOLATION: &str = "23505";
const EXCLUSION_VIOLATION: &str = "23P01";

impl Session {
    /// The error for the client, and why the attempt has failed. `statement` is the one that got the error, if any did.
    pub(super) fn classify(&mut self, error: Fields, statement: Option<&(Footprint, Origin)>) -> (Fields, Abort) {
        let mut reason = match error.code() {
            code::SERIALIZATION_FAILURE => AbortReason::WriteConflict,
            code::DEADLOCK => AbortReason::Deadlock,
            _ => AbortReason::Other,
        };
        let Some((footprint, origin)) = statement.filter(|_| self.transaction.failure().is_none()) else {
            return (error, Abort::new(reason, ""));
        };
        let mut replacement = None;
        if reason == AbortReason::WriteConflict {
            let is_in_block = self.server.confirmed().is_clients_block() && !self.facts.skips_locks;
            self.transaction.learn_from_write_conflict(footprint, self.settings.planning.version(), is_in_block);
        } else if error.code().starts_with(INTEGRITY_VIOLATION_CLASS) && self.transaction.is_protected() {
            match self.transaction.judge_violation(footprint, self.violated_key(&error)) {
                Violation::Genuine => {}
                // An application that handles the error expects to see the other's row afterwards.
                Violation::Concurrent if self.may_replay_violation() => reason = AbortReason::WriteConflict,
                Violation::Concurrent => {}
                Violation::Anomalous => {
                    let message = "could not serialize access due to read/write dependencies among transactions";
                    let detail = "This transaction looked for a key before a concurrent one added it, and then tried to add it too.";
                    let conflict = Fields::error(code::SERIALIZATION_FAILURE, message).with(Fields::DETAIL, detail);
                    replacement = Some(conflict.with(Fields::HINT, "The transaction might succeed if retried."));
                    reason = AbortReason::WriteConflict;
                }
            }
        }
        let abort = match reason {
            AbortReason::Other => Abort::new(reason, ""),
            _ => self.database.collide_within(
                reason,
                &self.settings.application,
                origin,
                footprint,
                error.get(Fields::CONTEXT),
            ),
        };
        (replacement.unwrap_or(error), abort)
    }

    /// It is tried twice, so that an error which others' writes merely coincide with is not put off for long.
    fn may_replay_violation(&self) -> bool {
        self.transaction.expects_to_wait()
            && self.server.confirmed().is_clients_block()
            && self.transaction.replays() < self.transaction.setup().max_retries.min(2)
            && self.transaction.may_restart(self.has_journal())
            && self.transaction.has_current_reads()
    }

    /// The table and the columns of the unique or exclusion constraint that an error names.
    fn violated_key(&self, error: &Fields) -> Option<(Extent, ColumnSet)> {
        let catalog = self.settings.planning.version().catalog.as_ref();
        let catalog = catalog.filter(|_| [UNIQUE_VIOLATION, EXCLUSION_VIOLATION].contains(&error.code()))?;
        let table = catalog
            .relations_named(error.get(Fields::TABLE)?)
            .find(|table| Some(&*table.schema) == error.get(Fields::SCHEMA))?;
        let index = table.indexes.iter().find(|index| Some(&*index.name) == error.get(Fields::CONSTRAINT))?;
        Some((Extent::Table(table.table), index.unique.as_ref()?.involved))
    }
}
