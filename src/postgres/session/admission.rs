//! The one way by which a client's statement gets to the backend.
//!
//! A statement comes by seven routes, in three kinds of message:
//!
//! | Message | Routes |
//! |---|---|
//! | Query | By itself; as one of several; by SQL's EXECUTE; by a FETCH from a portal |
//! | Execute | From a portal that holds it; from a portal that holds an EXECUTE of it |
//! | FunctionCall | As a fast-path call |
//!
//! All go through [`Session::admit`], which takes the same steps in the same order. The backend plans a portal's
//! statement when it is bound, so for a portal the Bind takes steps 1 and 3, and the wait of step 2, ahead of the Execute.

use std::sync::Arc;

use super::facts::{LevelCheck, SnapshotId};
use super::maintenance::reach_of_maintenance;
use super::names::Portal;
use super::rewrite::Edit;
use super::run::{InnerCommit, Run};
use super::schedule::{Leeway, Prelude};
use super::server::{Block, Internal, Protocol, Status};
use super::{Flow, Session};
use crate::coordinator::Participant;
use crate::footprint::{Extent, Footprint, Origin};
use crate::sql::analysis::{Arguments, Ending, Source, names_replication_role};
use crate::sql::postgres::control::{Command, Data, Statement};
use crate::transaction::core::State;
use crate::transaction::core::commit::CommitError;

#[derive(Clone, Copy)]
pub enum Route<'a> {
    /// `text` is the whole Query, with its multibyte characters masked.
    Query { statement: &'a Statement, text: &'a [u8], place: Place },
    /// Without a portal, the name is that of a cursor which SQL declared, or of nothing.
    Execute { name: &'a [u8], portal: Option<&'a Portal> },
    /// `sql` does what the call does.
    FunctionCall { sql: &'a str },
}

/// Where a statement stands among those that go to the backend in one Query.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Only,
    First,
    /// Earlier ones are waiting to be sent with it, so the backend cannot be asked anything.
    Later,
}

/// A statement that may be sent. Only [`Session::admit`] makes one.
pub struct Admitted {
    run: Box<Run>,
    /// The backend's status when the statement reaches it.
    pub status: Status,
    /// What to change in the text of a Query.
    pub edits: Vec<Edit>,
    pub preludes: Vec<Prelude>,
}

impl Admitted {
    pub fn run(&self) -> &Run {
        &self.run
    }

    pub fn into_run(self) -> Box<Run> {
        self.run
    }
}

impl Session {
    /// `None` if the batch has failed on the way, as when a COMMIT is refused. The client then has its error.
    pub(super) async fn admit(&mut self, route: Route<'_>) -> Flow<Option<Admitted>> {
        // 1. The catalog and the settings are brought up to date, and a COMMIT gets its verdict.
        self.get_ready(route).await?;
        if self.batch.failed {
            return Ok(None);
        }
        // 2. The statement is planned and waits for its turn, and the core learns what it may do.
        let (mut edits, mut preludes) = (Vec::new(), Vec::new());
        let mut run = self.run_of(route, &mut edits, &mut preludes).await?;
        if self.batch.failed {
            return Ok(None);
        }
        // 3. A routine that commits by itself gets its verdict, or is put in a block where it cannot commit.
        self.guard_commits(route, &mut run).await?;
        // 4. Its first reply is our only evidence of the snapshot. If that is known to come late, we take the snapshot first.
        if !self.batch.failed && self.wants_snapshot_first(route, &run) {
            Box::pin(self.take_snapshot()).await?;
        }
        if self.batch.failed {
            return Ok(None);
        }
        // 5. It is refused, or the session's state moves past it as if it will succeed.
        let status = self.server.predicted();
        let (statement, text) = match route {
            Route::Query { statement, text, .. } => (Some(statement), &text[statement.span.clone()]),
            Route::Execute { portal: Some(Portal { entry, .. }), .. } => {
                (Some(&entry.prepared.statement), &entry.prepared.text[..])
            }
            Route::Execute { .. } | Route::FunctionCall { .. } => (None, &[][..]),
        };
        run.refusal = run.refusal.take().or_else(|| self.note_setting(statement?, text, &mut preludes));
        self.predict(&mut run);
        self.batch.ends_in_plain_begin =
            text.eq_ignore_ascii_case(b"begin") && edits.is_empty() && preludes.is_empty() && run.refusal.is_none();
        if run.command == Command::Maintenance {
            run.reach = reach_of_maintenance(text, self.settings.lexing);
        }
        self.facts.settings.may_be_replica |= self.settings.planning.is_stale && names_replication_role(text);
        // 6. If it could replace the snapshot unseen, the snapshot is identified first.
        if self.wants_snapshot_id(&run, status) {
            preludes.push(Prelude::IdentifySnapshot);
            self.facts.snapshot_id = SnapshotId::Asked;
            self.transaction.before_snapshot();
        }
        Ok(Some(Admitted { run, status, edits, preludes }))
    }

    async fn get_ready(&mut self, route: Route<'_>) -> Flow {
        let (command, place) = match route {
            Route::Query { place: Place::Later, .. } | Route::Execute { portal: None, .. } => return Ok(()),
            Route::Query { statement, place, .. } => (&statement.command, Some(place)),
            Route::Execute { portal: Some(portal), .. } => (&portal.entry.prepared.statement.command, None),
            Route::FunctionCall { .. } => (&Command::Data(Data::Other), Some(Place::Only)),
        };
        let target = self.resolve(command);
        let command = target.command(command);
        if place.is_some() && self.server.predicted().block == Block::Idle {
            self.refresh_between_transactions().await?;
        }
        match (command, place) {
            _ if self.batch.failed => Ok(()),
            _ if command.commits() => self.certify_explicit_commit().await,
            (Command::Data(_), Some(_)) => self.get_ready_for_data().await,
            // A probe would take the snapshot before a LOCK or a SET TRANSACTION that has to precede it.
            (_, Some(Place::First)) => Box::pin(self.refresh(false)).await,
            _ => Ok(()),
        }
    }

    /// Step 1 for a data statement. This can fail the batch.
    pub(super) async fn get_ready_for_data(&mut self) -> Flow {
        self.refresh_for_planning().await?;
        if self.transaction.is_deferred() {
            Box::pin(self.await_safe_snapshot()).await?;
        }
        Ok(())
    }

    /// Gives a READ ONLY DEFERRABLE transaction a snapshot on which it cannot fail, starting it again until it has one.
    async fn await_safe_snapshot(&mut self) -> Flow {
        let drained = self.drain().await?;
        // Its level, and so whether it is protected, is known only once its BEGIN has been answered.
        if self.batch.failed
            || self.server.confirmed().block != Block::Explicit
            || !self.transaction.wants_safe_snapshot()
        {
            return Ok(());
        }
        if let Err(error) = self.probe_in_transaction(drained).await? {
            return self.fail(error);
        }
        if let Err(refusal) = self.certify_snapshot().await? {
            let error = super::commit::fields_of(&refusal);
            if let CommitError::Conflict(abort) = refusal {
                self.restart_if_possible(&error, *abort)?;
            }
            self.transaction.doomed(error);
        }
        Ok(())
    }

    async fn run_of(&mut self, route: Route<'_>, edits: &mut Vec<Edit>, preludes: &mut Vec<Prelude>) -> Flow<Box<Run>> {
        let lexing = self.settings.lexing;
        Ok(match route {
            Route::Query { statement, text, place } => {
                let leeway = if place == Place::Later { Leeway::None } else { Leeway::ReplacesUnnamedPortal };
                let source = || Source::new(&text[statement.span.clone()], lexing);
                match statement.command {
                    Command::Data(_) => {
                        let planned = self.plan(Arc::new(source())).await;
                        let refusal = self.schedule(&planned, Arguments::Bound(&[]), leeway, preludes).await?;
                        let generating;
                        (generating, *edits) = self.follow_generated(&planned, statement, text);
                        let mut run = self.start_run(statement.command.clone(), &planned, Arguments::Bound(&[]));
                        (run.refusal, run.generating) = (refusal.or(run.refusal), generating);
                        edits.extend(Edit::returning(statement.span.end, &planned));
                        let returning = planned.plan.returning.as_ref();
                        (run.hidden, run.has_images) = (returning.into(), returning.is_some());
                        run
                    }
                    Command::Execute(_) => {
                        Box::pin(self.indirect_run(statement, Some(&source()), text, (leeway, preludes))).await?
                    }
                    Command::Prepare { .. } | Command::Fetch(_) => {
                        Box::pin(self.indirect_run(statement, None, text, (leeway, preludes))).await?
                    }
                    _ => {
                        self.schedule_command(&statement.command, leeway, preludes).await?;
                        let mut run = Run::new(statement.command.clone());
                        run.keeps_level = self.keeps_level(statement);
                        edits.extend(self.level_edits(statement).filter(|_| !run.keeps_level));
                        run
                    }
                }
            }
            Route::Execute { name, portal: None } => Run::new(Command::Fetch(name.into())),
            Route::Execute { portal: Some(portal), .. } if portal.planned.is_some() => self.portal_run(portal),
            Route::Execute { portal: Some(portal), .. } => match &*portal.entry.prepared {
                // The commonest need none of what the boxed call does.
                prepared if matches!(prepared.statement.command, Command::Begin(_) | Command::Commit { .. }) => {
                    Run::new(prepared.statement.command.clone())
                }
                prepared => {
                    let text = self.settings.encoding.masked(&prepared.text);
                    Box::pin(self.indirect_run(
                        &prepared.statement,
                        prepared.source.as_deref(),
                        &text,
                        (Leeway::None, preludes),
                    ))
                    .await?
                }
            },
            Route::FunctionCall { sql } => {
                let planned = self.plan(Arc::new(Source::new(sql.as_bytes(), lexing))).await;
                self.start_run(Command::Data(Data::Other), &planned, Arguments::Unknown)
            }
        })
    }

    /// A Query that needs a block of ours gets it in `simple.rs`, once all of its statements are known.
    async fn guard_commits(&mut self, route: Route<'_>, run: &mut Run) -> Flow {
        let status = self.server.predicted();
        match route {
            Route::Query { .. } => {
                if run.inner_commit == InnerCommit::Possible && !self.batch.has_several && status.block == Block::Idle {
                    Box::pin(self.certify_routine(run)).await?;
                }
            }
            Route::Execute { portal: Some(Portal { is_certified: true, .. }), .. } => {
                run.inner_commit = InnerCommit::Certified
            }
            Route::Execute { .. } => {
                if status.is_autocommit() && matches!(run.command, Command::Data(Data::Routine | Data::Stepwise)) {
                    self.wrap();
                }
            }
            Route::FunctionCall { .. } => {
                if status.is_autocommit() && self.must_wrap() {
                    self.wrap();
                    self.drain().await?;
                }
            }
        }
        Ok(())
    }

    /// Step 3 for a routine that commits by itself. This can fail the batch. The backend must be idle, so that the
    /// routine's snapshot is newer than the commits that the verdict waits for.
    pub(super) async fn certify_routine(&mut self, run: &mut Run) -> Flow {
        if self.transaction.is_protected() && self.transaction.is_watched() && self.must_confirm_settings() {
            self.probe_between_transactions().await?;
        }
        let planned = run.finish(Ending::Completed { rows: None, imaged: false });
        let mut footprint = match planned.filter(|_| !self.facts.settings.may_be_misplanned) {
            Some((footprint, _)) => footprint,
            None => Footprint::everything(&Origin::new("(a routine)")),
        };
        if footprint.reads.iter().any(|read| read.extent == Extent::Everything)
            && self.transaction.is_protected()
            && self.server.protocol() == Protocol::Full
        {
            let drained = self.drain().await?;
            self.reachable_tables(drained).await?.into_iter().for_each(|tables| tables.confine(&mut footprint));
        }
        let version = self.settings.planning.version().clone();
        match self.certify_in_advance(&version, footprint).await? {
            Ok(()) => {
                run.inner_commit = InnerCommit::Certified;
                self.outbox.transcript.abandon();
                Ok(())
            }
            Err(refusal) => self.refuse_commit(refusal).await,
        }
    }

    /// A Query gives no sign of its snapshot until it ends. For a portal, a Flush after the Bind does as well.
    fn wants_snapshot_first(&self, route: Route<'_>, run: &Run) -> bool {
        matches!(route, Route::Query { .. })
            && !self.transaction.has_statement_snapshots()
            && self.facts.first_reply.plan().is_some_and(|plan| self.is_slow_to_answer(plan))
            && !self.batch.has_several
            && run.command == Command::Data(Data::Query)
            && self.server.predicted().block != Block::Failed
    }

    async fn take_snapshot(&mut self) -> Flow {
        if self.server.predicted().is_autocommit() {
            self.wrap();
        }
        let drained = self.drain().await?;
        if !self.batch.failed {
            self.transaction.before_snapshot();
            match self.ask(drained, Internal::TakeSnapshot).await? {
                Ok(_) => self.snapshot_seen(),
                Err(error) => self.fail(error)?,
            }
        }
        Ok(())
    }

    fn wants_snapshot_id(&self, run: &Run, status: Status) -> bool {
        // Asking takes the snapshot and a SET does not, so for a SET it is done only where a rollback could hide it.
        let may_lower_level = matches!(run.command, Command::Data(_))
            || self.facts.has_savepoint && matches!(run.command, Command::Set(_));
        let will_fail = run.refusal.is_some()
            || status.block == Block::Failed
            || status.is_autocommit() && run.command.needs_block(self.batch.has_several).is_some();
        self.facts.level != LevelCheck::Verified
            && self.facts.snapshot_id == SnapshotId::Unasked
            && !self.transaction.has_statement_snapshots()
            && may_lower_level
            && !will_fail
            && self.transaction.is_protected()
            && !matches!(self.transaction.state(), State::SelfCommitting)
    }
}
