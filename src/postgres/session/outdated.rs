//! Keeps the columns that we append to RETURNING from showing when the schema changes under a statement.
//!
//! It can show in two ways. A statement that waits for DDL can find one of our columns gone. And when we prepare a
//! statement again to fit the new schema, the backend no longer tells the client that its own result has changed.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::rewrite::Rewrite;
use super::{Flow, Session};
use crate::coordinator::Abort;
use crate::postgres::wire::backend::{self, ColumnType};
use crate::postgres::wire::{Borrowed, Fields, Malformed, code};
use crate::telemetry::AbortReason;

/// The result that a statement had when the client prepared it, and whether the backend now gives another.
#[derive(Default)]
pub struct FirstResult {
    columns: OnceLock<Vec<ColumnType>>,
    changed: AtomicBool,
}

impl FirstResult {
    /// Takes a RowDescription whose last `hidden` columns are ours.
    pub fn compare(&self, description: &Borrowed, hidden: usize) -> Result<(), Malformed> {
        let mut columns = backend::column_types(description)?;
        columns.truncate(columns.len().saturating_sub(hidden));
        self.changed.store(*self.columns.get_or_init(|| columns.clone()) != columns, Relaxed);
        Ok(())
    }

    pub fn is_known(&self) -> bool {
        self.columns.get().is_some()
    }

    /// The backend's own error for a changed result. Drivers know it by its routine, and prepare the statement again.
    pub fn error(&self) -> Option<Fields> {
        self.changed.load(Relaxed).then(|| {
            Fields::error(code::FEATURE_NOT_SUPPORTED, "cached plan must not change result type")
                .with(Fields::ROUTINE, "RevalidateCachedQuery")
        })
    }
}

impl Session {
    /// Whether an error may be of our making: it points into our RETURNING, or it is one that a new privilege, rule or
    /// type would cause there and DDL has overtaken the plan. If a catalog that has been checked since gives the same
    /// error, it is the client's.
    pub(super) fn is_outdated_suffix(&self, error: &Fields, rewrite: Option<&Rewrite>) -> bool {
        let (Some(rewrite), version) = (rewrite.filter(|rewrite| rewrite.appends_columns()), &self.context.version)
        else {
            return false;
        };
        let is_static =
            error.get(Fields::CONTEXT).is_none() && ["42", "0A"].iter().any(|class| error.code().starts_with(class));
        let is_ours = match error.get(Fields::POSITION) {
            Some(_) => rewrite.points_into_columns(error, self.context.encoding),
            None => {
                !self.database.schema.is_current(version) && error.get(Fields::ROUTINE) != Some("RevalidateCachedQuery")
            }
        };
        is_static && is_ours && self.context.outdated_at != Some(version.generation)
    }

    /// Turns such an error into a conflict with the DDL, so that the transaction is planned and run again.
    pub(super) fn fail_outdated(&mut self) -> Flow {
        self.context.outdated_at = Some(self.context.version.generation);
        // The DDL may have bypassed the proxy, so the catalog has to be checked before the next plan.
        drop(self.database.schema.announce());
        let error =
            Fields::error(code::SERIALIZATION_FAILURE, "could not serialize access due to a concurrent schema change")
                .with(Fields::HINT, "The transaction might succeed if retried.");
        let abort = Abort::new(AbortReason::Unsafe, "");
        // The error is not the client's own, so even a transaction that is only observed is spared it.
        if !self.open.is_protected() && self.proxy.services.config.retries > 0 {
            self.retry_regardless(&error, abort.clone())?;
        }
        self.fail_with(error, abort)
    }
}
