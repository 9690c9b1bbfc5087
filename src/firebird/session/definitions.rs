//! Statements that may run another definition than the catalog has.

use std::sync::atomic::Ordering::Relaxed;

use super::Session;
use super::transaction::Open;
use crate::sql::analysis::Plan;
use crate::sql::firebird::control;

impl Session {
    pub(super) fn may_hold_other_definitions(&self, plan: &Plan) -> bool {
        let name = self.database.schema.redefinitions.first_in_doubt(&plan.reached, self.attached_at);
        if let Some(name) = name.filter(|_| !self.warned_of_definitions.swap(true, Relaxed)) {
            tracing::warn!(
                database = ?self.database.name,
                ?name,
                "an attachment may hold another definition than the catalog, so the statements that use it count as \
                 touching everything; reconnect the client once the migration has committed"
            );
        }
        name.is_some()
    }

    /// Call before DDL is sent.
    pub(super) fn begin_redefinition(&self, open: &mut Open, text: &[u8]) {
        for name in control::defined_names(text) {
            // Only the last of its definitions will be committed.
            match open.work.drafts.iter_mut().find(|draft| draft.name() == name) {
                Some(draft) => draft.spoil(),
                None => open.work.drafts.push(self.database.schema.redefinitions.begin(name)),
            }
        }
    }

    /// DDL may have come between a statement's plan and the moment at which the server loaded what it uses.
    pub(super) fn recheck_definitions(&self, open: &mut Open) {
        let redefinitions = &self.database.schema.redefinitions;
        if let Some(started) = open.work.started.filter(|started| redefinitions.have_begun_since(*started)) {
            open.work
                .transaction
                .recheck(|planned| redefinitions.first_in_doubt(&planned.plan.reached, started).is_none());
        }
    }
}
