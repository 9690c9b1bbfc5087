//! PostgreSQL's part in the commit protocol.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::facts::LevelCheck;
use super::internal::cells;
use super::server::{Block, Drained, Internal};
use super::settings::Settings;
use super::{Flow, Interrupt, Session};
use crate::catalog::RelationId;
use crate::coordinator::{Client, Driver, Participant, StepResult, Version};
use crate::daemon::{Daemons, IdentityWrite};
use crate::footprint::{Extent, Footprint, Origin, Write};
use crate::postgres::wire::Fields;
use crate::sql::analysis::question::{Field, Question};
use crate::sql::analysis::{Arguments, Ending, Execution, Source};
use crate::transaction::core::State;
use crate::transaction::core::commit::CommitError;

impl Participant for Session {
    type Error = Fields;
    type Interrupt = Interrupt;

    fn parts(&mut self) -> (&mut Driver<Fields>, Client<'_>) {
        let Settings { application, user, planning, .. } = &self.settings;
        let role = planning.environment().map_or("", |known| &known.role);
        (&mut self.transaction, Client { application, roles: (user, role), may_change_role: planning.is_stale })
    }

    async fn verify(&mut self) -> StepResult<Self> {
        self.presume_waiting_portal_run();
        self.facts.fired_deferred_triggers = false;
        if !self.transaction.has_run() {
            return Ok(Ok(()));
        }
        // At READ COMMITTED, code that runs during the commit would see transactions that are certified after this one.
        let may_defer = self.transaction.effects().defers || self.transaction.ledger().unbounded_by().is_some();
        if self.transaction.has_statement_snapshots()
            && may_defer
            && let Err(error) = Box::pin(self.fire_deferred_triggers()).await?
        {
            return Ok(Err(CommitError::Backend(error)));
        }
        let (ledger, is_exempt) = (self.transaction.ledger(), matches!(self.transaction.state(), State::Exempt));
        let ran_unknown_code =
            self.facts.level != LevelCheck::Verified || ledger.writes_everything() || ledger.unbounded_by().is_some();
        let must_confirm_settings = self.transaction.is_watched() && !is_exempt && self.must_confirm_settings();
        if self.server.predicted().block == Block::Idle {
            // It only read, and the backend has committed it.
            if must_confirm_settings {
                Box::pin(self.probe_between_transactions()).await?;
            }
        } else if (ran_unknown_code
            || is_exempt && !ledger.writes().is_empty()
            || must_confirm_settings
            || self.may_have_moved())
            && let Err(refusal) = Box::pin(self.ask_what_was_done()).await?
        {
            return Ok(Err(refusal));
        }
        if self.transaction.has_statement_snapshots() && self.facts.holds_routine {
            return Ok(Err(CommitError::Unsupported(
                "a transaction that has moved to READ COMMITTED cannot hold a cursor that runs a routine; ask for REPEATABLE READ",
            )));
        }
        if self.facts.settings.may_be_misplanned {
            let origin = Origin::new("(statements that ran after a change of settings)");
            self.transaction.ledger_mut().record(Footprint::everything(&origin));
            self.transaction.ledger_mut().forget_looks();
        }
        Ok(Ok(()))
    }

    /// `session_replication_role = replica` switches foreign keys off, and whoever removes a parent row counts on those
    /// to keep new referring rows out. A plan knows the role only where the session has been probed, and the role can
    /// be set and reset between two probes. So any sign of it makes all writes of referring tables count as unchecked.
    fn complete_footprint(&mut self, version: &Version) {
        if self.facts.settings.may_be_replica {
            self.transaction.ledger_mut().presume_unchecked(|extent| match (extent, &version.catalog) {
                (Extent::Table(table), Some(catalog)) => {
                    catalog.family(table).any(|member| !member.foreign_keys.is_empty())
                }
                _ => true,
            });
        }
    }

    fn can_answer(&self) -> bool {
        self.can_take_questions()
    }

    async fn answer(&mut self, question: Question<'_>, settings: u32) -> Flow<Option<Vec<Vec<Field>>>> {
        self.put_question(question, settings).await
    }

    async fn find_writes(&mut self, daemons: &Daemons) -> StepResult<Self, Option<Vec<Write>>> {
        self.narrow_writes(daemons).await
    }

    async fn write_identity(&mut self, write: &IdentityWrite) -> StepResult<Self, u64> {
        self.run_identity_write(write).await
    }

    async fn account_for(&mut self, statement: &str) -> StepResult<Self> {
        let planned = self.plan(Arc::new(Source::new(statement.as_bytes(), Default::default()))).await;
        let mut footprint = Footprint::default();
        let execution = Execution::new(planned.plan.clone(), &planned.source, Arguments::Unknown, true);
        execution.finish(Ending::Completed { rows: None, imaged: false }, &mut footprint);
        self.transaction.ledger_mut().record(footprint);
        self.transaction.transaction_mut().expect(planned.plan.effects);
        Ok(Ok(()))
    }
}

impl Session {
    /// Asks the backend what code that we cannot read has done to the transaction.
    async fn ask_what_was_done(&mut self) -> StepResult<Self> {
        let drained = self.drain().await?;
        if self.batch.failed {
            return Ok(Err(CommitError::Unsupported("a message that was sent just before the COMMIT has failed")));
        }
        let catalog =
            self.settings.planning.version().catalog.clone().filter(|catalog| catalog.particulars.shows_used_tables);
        let lists_tables = catalog.is_some()
            && self.transaction.is_protected()
            && self.transaction.is_watched()
            && self.transaction.ledger().unbounded_by().is_some();
        if lists_tables {
            self.settings.last_unknown_code = self.transaction.ledger().unbounded_by().cloned();
        }
        let probe = match self.probe_and_list(drained, lists_tables).await? {
            Ok(probe) => probe,
            Err(error) => return Ok(Err(CommitError::Backend(error))),
        };
        let transaction = self.transaction.transaction_mut();
        // A held cursor runs during the commit, so it can still write.
        if !probe.wrote && !self.facts.declared_held_cursor {
            transaction.ledger.forget_writes();
            transaction.effects.changes_schema = false;
        } else {
            transaction.ledger.presume_checks();
            if let Err(error) = self.record_rewritten_relations(drained).await? {
                return Ok(Err(error));
            }
        }

        if self.facts.declared_held_cursor
            && lists_tables
            && self.can_take_questions()
            && let Some(tables) = self.reachable_tables(drained).await?
        {
            self.transaction.ledger_mut().confine_unknown_code(tables);
        }
        let catalog = catalog.filter(|_| !self.facts.declared_held_cursor);
        if let Some(tables) =
            probe.touched.zip(catalog).and_then(|(touched, catalog)| touched.tables(&catalog, probe.wrote))
        {
            self.transaction.ledger_mut().confine_unknown_code(tables);
        }
        Ok(Ok(()))
    }

    /// Records the tables that such code has truncated, rewritten or dropped. Tables of its own making are not in the
    /// catalog, and nobody else has used them.
    async fn record_rewritten_relations(&mut self, drained: Drained) -> StepResult<Self> {
        let unbounded = self.transaction.ledger().unbounded_by().filter(|_| self.transaction.is_watched());
        let Some(origin) = unbounded.cloned() else { return Ok(Ok(())) };
        if self.settings.planning.version().catalog.as_ref().is_some_and(|catalog| !catalog.particulars.shows_locks) {
            let writes = vec![Write::disruption(Extent::Everything, origin)];
            self.transaction.ledger_mut().record(Footprint { reads: Vec::new(), writes });
            return Ok(Ok(()));
        }
        let row = match self.ask(drained, Internal::ListRewrittenRelations).await? {
            Ok(row) => row,
            Err(error) => return Ok(Err(CommitError::Backend(error))),
        };
        let cells = cells(row.as_ref())?;
        let list = String::from_utf8_lossy(cells.first().copied().flatten().unwrap_or_default());
        if list.is_empty() {
            return Ok(Ok(()));
        }
        let ids = list.split_whitespace().filter_map(|id| id.parse().ok().map(RelationId));
        let version = self.database.schema.after_pending_ddl().await;
        let extents: BTreeSet<_> = match version.as_ref().and_then(|version| version.catalog.as_deref()) {
            Some(catalog) => {
                let relations = ids.filter_map(|id| catalog.relation_by_id(id));
                relations.flat_map(|relation| catalog.disrupted_with(relation)).map(Extent::Table).collect()
            }
            None => ids.map(|_| Extent::Everything).collect(),
        };
        let writes = extents.into_iter().map(|extent| Write::disruption(extent, origin.clone())).collect();
        self.transaction.ledger_mut().record(Footprint { reads: Vec::new(), writes });
        Ok(Ok(()))
    }
}
