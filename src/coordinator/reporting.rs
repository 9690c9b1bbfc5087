//! What a database's sessions tell the operator: how transactions end, why they fail, and where analysis gave up.

use std::time::Instant;

use super::{Abort, Contention, Database, Ticket};
use crate::catalog::Catalog;
use crate::certify::Conflict;
use crate::daemon::IdentityWrite;
use crate::footprint::{Extent, Footprint, Origin, Read};
use crate::sql::analysis::Plan;
use crate::telemetry::{AbortReason, AbortVisibility, Collision, Explanation, Forecast, RetryOutcome, Scope};
use crate::transaction::Transaction;

impl Database {
    pub(super) fn explain(&self, conflict: &Conflict, victim: &Ticket, forecast: Option<Forecast>) -> Explanation {
        let catalog = self.schema.latest().catalog.clone().unwrap_or_default();
        self.services.telemetry.conflict_for(
            &self.name,
            conflict,
            &*catalog as &Catalog,
            &|id| victim.may_see_statements_of(id),
            forecast,
        )
    }

    /// Records an abort that the backend decided, in a statement with this footprint.
    pub fn collide(&self, reason: AbortReason, application: &str, statement: &Origin, footprint: &Footprint) -> Abort {
        self.collide_within(reason, application, statement, footprint, None)
    }

    /// The same, where the backend has said what it was running at the time, the innermost statement first.
    pub(crate) fn collide_within(
        &self,
        reason: AbortReason,
        application: &str,
        statement: &Origin,
        footprint: &Footprint,
        context: Option<&str>,
    ) -> Abort {
        let catalog = self.schema.latest().catalog.clone().unwrap_or_default();
        let id = |read: &Read| if let Extent::Table(table) = read.extent { Some(table) } else { None };
        // The first read of a write is its WHERE, which is as near as we can get to the row of the conflict.
        let is_named = |word: &str, read: &&Read| {
            id(read).is_some_and(|table| catalog.family(table).any(|member| member.name.eq_ignore_ascii_case(word)))
        };
        let target = match context {
            Some(context)
                if footprint
                    .reads
                    .iter()
                    .any(|read| Some(read.extent) != footprint.reads.first().map(|first| first.extent)) =>
            {
                named_first(context).find_map(|word| footprint.reads.iter().find(|read| is_named(word, read)))
            }
            _ => footprint.reads.first(),
        };
        let table = target.and_then(id).and_then(|table| catalog.table_name(table));
        let contention = target.map_or(Contention::over(statement), |read| Contention::over((read.extent, &read.rows)));
        let collision =
            Collision { reason, database: &self.name, application, statement, table: table.as_deref(), daemon: None };
        let detail = self.services.telemetry.collision(&collision).detail;
        Abort { table, contention, ..Abort::new(reason, detail) }
    }

    /// Call for every run of a plan.
    pub fn count_fallbacks(&self, plan: &Plan) {
        plan.widenings.iter().for_each(|(_, cause)| self.services.telemetry.wide_statement(*cause));
        for fallback in &plan.fallbacks {
            self.services.telemetry.fallback(if fallback.table.is_some() { Scope::Table } else { Scope::Everything });
        }
    }

    /// Call for every new plan. Each shape is logged once, however often the catalog changes.
    pub fn log_fallbacks(&self, plan: &Plan) {
        for (table, cause) in plan.partial_widenings() {
            let (database, statement, why) = (&self.name, plan.origin.as_str(), cause.describe());
            if self.services.is_news((database, statement, table)) {
                tracing::info!(?database, ?statement, ?table, ?why, "wide access");
            }
        }
        for fallback in &plan.fallbacks {
            let (database, statement, why) = (&self.name, plan.origin.as_str(), &fallback.why);
            let covers = fallback.table.as_deref().unwrap_or("everything");
            if self.services.is_news((database, statement, covers)) {
                tracing::warn!(?database, ?statement, ?covers, ?why, "footprint widened");
            }
        }
    }

    /// Records that an identity write met a concurrent writer.
    pub fn daemon_conflict(&self, write: &IdentityWrite, application: &str) -> Abort {
        let collision = Collision {
            reason: AbortReason::Daemon,
            database: &self.name,
            application,
            statement: &write.origin,
            table: Some(&write.table),
            daemon: Some(&write.daemon),
        };
        Abort {
            table: Some(write.table.clone()),
            daemon: Some(write.daemon.to_string()),
            contention: Contention::over((&write.table, &write.parameters)),
            ..Abort::new(AbortReason::Daemon, self.services.telemetry.collision(&collision).detail)
        }
    }

    pub fn count_abort(&self, abort: &Abort, visibility: AbortVisibility) {
        self.services.telemetry.abort(abort.reason, visibility, abort.table.as_deref(), abort.daemon.as_deref());
    }

    /// Counts a failed attempt that the client does not learn of, and what came of the retry.
    pub fn count_hidden(&self, abort: &Abort, outcome: RetryOutcome) {
        self.count_abort(abort, AbortVisibility::Hidden);
        self.services.telemetry.retry(outcome);
    }

    /// Counts the end of a transaction. `started` is the time of its first data statement, and `abort` its failure.
    pub fn count_end(&self, ended: &Transaction, committed: bool, started: Option<Instant>, abort: Option<&Abort>) {
        let telemetry = &self.services.telemetry;
        match abort {
            _ if committed => started.iter().for_each(|_| telemetry.commit(ended.effects.writes)),
            // A mistake before any data statement has aborted nothing.
            Some(abort) if started.is_some() || abort.reason != AbortReason::Other => {
                self.count_abort(abort, AbortVisibility::Visible);
            }
            _ => {}
        }
        started.iter().for_each(|started| telemetry.transaction_latency(started.elapsed()));
        if ended.ledger.was_widened() {
            telemetry.widened();
        }
    }
}

/// The words of a context that may name the table of a write or a lock, the likeliest first.
fn named_first(context: &str) -> impl Iterator<Item = &str> {
    let words = || {
        context
            .split(|letter: char| !(letter.is_alphanumeric() || "_$".contains(letter)))
            .filter(|word| !word.is_empty())
            .take(256)
    };
    let leads =
        |word: &str| ["update", "into", "from", "only", "relation"].iter().any(|each| word.eq_ignore_ascii_case(each));
    // A schema may stand between such a word and the table.
    let led = words().zip(words().skip(1).zip(words().skip(2).chain([""]))).filter(move |(word, _)| leads(word));
    led.flat_map(|(_, (next, after))| [next, after])
}
