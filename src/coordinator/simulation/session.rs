//! A simulated session. It drives the core as the real ones do, with events in place of bytes.

use std::sync::Arc;

use tokio::time::Instant;

use super::Plant;
use super::backend::{Backend, Commit, ConnectionLost, Error, Request};
use super::model::Obstacle;
use super::schema::{self, KEYS, Row};
use super::script::{Kind, Operation, Script, Token, Told};
use super::world::{BackendSession, World};
use crate::coordinator::{Abort, Client, Driver, Member, Participant, Signal, Signals, StepResult, Version};
use crate::daemon::{Daemons, IdentityWrite};
use crate::footprint::{Extent, Footprint, Origin, Write};
use crate::sql::Level;
use crate::sql::analysis::question::{Field, Literal, Question, Word};
use crate::sql::analysis::{Arguments, Effects, Ending, Environment, Execution, Source};
use crate::transaction::core::commit::CommitError;
use crate::transaction::core::snapshots::{Means, Switch};
use crate::transaction::core::{BackendTraits, Characteristics, End, PlanningContext};
use crate::transaction::{AbortReason, Planned};

pub struct Session {
    world: Arc<World>,
    database: Member,
    signals: Arc<Signals>,
    backend: Backend,
    planning: PlanningContext,
    transaction: Driver<Error>,
    /// The model's number for the current attempt, by which the checks recognise it.
    application: Arc<str>,
    /// The answers that the client has had in this transaction.
    seen: Vec<Vec<Token>>,
    plant: Option<Plant>,
}

/// Why an attempt did not commit.
enum Stop {
    Failed(Box<Abort>),
    /// A replay gave another answer than the client has seen.
    Diverged,
    Lost,
}

impl From<ConnectionLost> for Stop {
    fn from(_: ConnectionLost) -> Self {
        Self::Lost
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        let reason = match error {
            Error::Obstacle(Obstacle::Deadlock) => AbortReason::Deadlock,
            Error::Obstacle(_) => AbortReason::WriteConflict,
            Error::Other => AbortReason::Other,
        };
        Self::Failed(Box::new(Abort::new(reason, "")))
    }
}

impl From<CommitError<Error>> for Stop {
    fn from(refusal: CommitError<Error>) -> Self {
        match refusal {
            CommitError::Conflict(abort) => Self::Failed(abort),
            CommitError::Backend(error) => error.into(),
            _ => Error::Other.into(),
        }
    }
}

fn default_characteristics() -> Characteristics {
    Characteristics::at(Level::Serializable)
}

impl Session {
    /// Waits for a proxy that holds the fence, and logs in through it.
    pub async fn connect(
        world: &Arc<World>,
        signals: &Arc<Signals>,
        traits: BackendTraits,
        plant: Option<Plant>,
    ) -> Self {
        let (database, session) = world
            .until(|state| {
                let database = state.serving()?;
                state.sessions.push(BackendSession { is_open: true, transaction: None });
                Some((database, state.sessions.len() - 1))
            })
            .await;
        signals.take(Signal::Fenced);
        Self {
            backend: Backend::new(world.clone(), session, !traits.conflicts_without_waiting),
            planning: PlanningContext::new(database.schema.latest()),
            transaction: Driver::new(database.clone(), signals.clone(), traits, default_characteristics()),
            database: database.join(signals),
            world: world.clone(),
            signals: signals.clone(),
            application: "".into(),
            seen: Vec::new(),
            plant,
        }
    }

    /// Ends a session whose connection has broken, or whose client is done.
    pub async fn close(self) {
        let Self { world, backend, mut transaction, database, plant, .. } = self;
        if transaction.would_be_in_doubt() {
            world.log("left in doubt", backend.session);
        }
        match plant {
            Some(Plant::DroppedInDoubt) => drop(transaction),
            Some(Plant::AbortedInDoubt) => {
                transaction.commit_failed(|| Error::Other);
            }
            _ => transaction.connection_lost(Some(backend.session as i64)),
        }
        drop(database);
        backend.linger().await;
    }

    /// Runs a transaction, with its replays. `name` is for a two-phase commit, whose second phase is left to `finish`.
    pub async fn run(&mut self, script: &Script, name: &str) -> Result<Told, ConnectionLost> {
        self.signals.take(Signal::Cancel);
        self.seen.clear();
        loop {
            let abort = match self.attempt(script, name).await {
                Ok(told) => {
                    self.world
                        .state()
                        .reported
                        .extend(self.application.parse().ok().filter(|_: &usize| told == Told::Committed));
                    return Ok(told);
                }
                Err(Stop::Lost) => return Err(ConnectionLost),
                Err(Stop::Diverged) => return self.abandon_replay("replay diverged").await,
                Err(Stop::Failed(abort)) => abort,
            };
            let (replays, has_started) = (self.transaction.failed(&abort, true), self.transaction.is_approved());
            self.backend.send(Request::Rollback).await?.ok();
            if !replays {
                self.transaction.failure_reported((*abort).clone());
                self.transaction.ended(End::RolledBack, default_characteristics());
                self.transaction.await_rivals(&abort).await;
                return Ok(if has_started { Told::Nothing } else { Told::NotCommitted });
            }
            self.world.log("replay", self.backend.session);
            if !self.transaction.restart(&abort).await {
                return self.abandon_replay("replay cancelled").await;
            }
        }
    }

    async fn abandon_replay(&mut self, why: &'static str) -> Result<Told, ConnectionLost> {
        self.world.log(why, self.backend.session);
        self.backend.send(Request::Rollback).await?.ok();
        self.transaction.abandon_replay(default_characteristics());
        Ok(Told::NotCommitted)
    }

    async fn attempt(&mut self, script: &Script, name: &str) -> Result<Told, Stop> {
        if self.signals.is_raised(Signal::Fenced) {
            return Err(Stop::Lost);
        }
        self.application = self.backend.xid().to_string().into();
        if script.asks_read_committed {
            self.transaction.characteristics_mut().asked = Level::ReadCommitted;
        }
        if let Kind::ReadOnly { deferrable } = script.kind {
            *self.transaction.characteristics_mut() =
                Characteristics { read_only: true, deferrable, ..self.transaction.characteristics() };
        }
        if script.kind == Kind::Routine {
            return self.call_routine(&script.operations).await;
        }
        let wants_safe_snapshot = self.transaction.wants_safe_snapshot();
        if wants_safe_snapshot || self.is_like_firebird() {
            self.before_snapshot();
            self.backend.send(Request::TakeSnapshot).await??;
            self.transaction.snapshot_seen();
        }
        if wants_safe_snapshot {
            self.certify_snapshot().await??;
            self.world.log("safe snapshot", self.backend.session);
        }
        let mut has_committed = false;
        for (at, operation) in script.operations.iter().enumerate() {
            has_committed = self.statement(at, *operation, script.kind == Kind::Autocommit).await?;
        }
        let end = match script.kind {
            Kind::RolledBack => {
                self.backend.send(Request::Rollback).await??;
                End::RolledBack
            }
            // The backend has committed a read, and its answer has waited for this.
            _ if has_committed => {
                self.certify().await??;
                End::Committed
            }
            Kind::TwoPhase { .. } => {
                self.certify().await??;
                self.transaction.prepare_sent(name.into());
                self.commit(Commit::Prepare(name.into())).await?;
                // Firebird's stays with its session. PostgreSQL's is detached, and later finished by its name.
                if self.is_like_firebird() {
                    self.transaction.prepared();
                    return Ok(Told::Committed);
                }
                End::Prepared
            }
            _ => {
                self.certify().await??;
                self.commit(Commit::Plain).await?;
                End::Committed
            }
        };
        self.transaction.ended(end, default_characteristics());
        Ok(if end == End::RolledBack { Told::NotCommitted } else { Told::Committed })
    }

    fn is_like_firebird(&self) -> bool {
        self.transaction.setup().backend.fixes_level_at_begin
    }

    fn before_snapshot(&mut self) {
        self.transaction.before_snapshot();
        if self.plant == Some(Plant::WindowClosedEarly) {
            self.transaction.snapshot_seen();
        }
    }

    /// Says whether the backend has committed it too.
    async fn statement(&mut self, at: usize, operation: Operation, is_autocommit: bool) -> Result<bool, Stop> {
        let is_recorded = at < self.seen.len() && self.transaction.setup().backend.replay_keeps_footprint;
        let mut execution = if is_recorded {
            None
        } else {
            let planned = self.plan(operation).await;
            self.schedule(&planned, !is_autocommit).await?;
            Some(self.start(&planned))
        };
        let sent = self.transaction.time_statement();
        self.before_snapshot();
        let permit = self.transaction.permit().filter(|_| is_autocommit);
        let commits = permit.is_some();
        let reply = match permit {
            Some(permit) => self.backend.commit(permit, Commit::Autocommit(operation)).await?,
            None => self.backend.send(Request::Run(operation)).await?,
        };
        if let Some(failed) = execution.take_if(|_| reply == Err(Error::Obstacle(Obstacle::Conflict))) {
            self.transaction.learn_from_write_conflict(&failed.foreseen(), self.planning.version(), !is_autocommit);
        }
        let answer = reply?;
        self.transaction.snapshot_seen();
        if let Some(mut execution) = execution {
            let mut footprint = Footprint::default();
            execution.set_snapshot(self.transaction.snapshot_of(sent, false));
            let look = execution.finish_for_look(Ending::Completed { rows: Some(1), imaged: false }, &mut footprint);
            self.transaction.ledger_mut().record_with_look(footprint, look);
        }
        match self.seen.get(at) {
            Some(seen) if *seen != answer => return Err(Stop::Diverged),
            None if !commits => self.seen.push(answer),
            _ => {}
        }
        Ok(commits)
    }

    /// Waits in the queue, and moves to READ COMMITTED if the core says so.
    async fn schedule(&mut self, planned: &Planned, is_in_block: bool) -> Result<(), Stop> {
        let foresee = || Execution::new(planned.plan.clone(), &planned.source, Arguments::Bound(&[]), true).foreseen();
        let asked = Instant::now();
        let mut need = self.transaction.queue(&planned.plan, foresee, is_in_block, None).await.ok_or(Error::Other)?;
        if !asked.elapsed().is_zero() {
            self.world.log("queued", self.backend.session);
        }
        if self.transaction.has_locked_on_old_snapshot() {
            need = need.max(self.transaction.staleness(&foresee().reads));
        }
        let has_current_reads = self.transaction.has_current_reads();
        let means = Means { can_set_level: true, can_start_over: true, can_replay: true, has_current_reads };
        let switch = self.transaction.switch_for(need.max(self.transaction.need(&planned.plan)), means);
        match switch.filter(|_| is_in_block && self.transaction.may_switch(self.planning.version())) {
            Some(Switch::Replay) => {
                self.world.log("replay to switch", self.backend.session);
                self.transaction.switch_came_late();
                return Err(Stop::Failed(self.transaction.switch_by_replay().into()));
            }
            Some(switch) => {
                self.world
                    .log(if switch == Switch::SetLevel { "level set" } else { "started over" }, self.backend.session);
                if self.plant != Some(Plant::UnreportedSwitch) {
                    self.transaction.switching(switch);
                }
                self.backend.send(Request::MoveToReadCommitted).await??;
            }
            None => {}
        }
        if self.transaction.wants_settled_commits() {
            self.transaction.await_commits(&foresee()).await;
        }
        Ok(())
    }

    async fn plan(&mut self, operation: Operation) -> Planned {
        self.transaction.refresh_catalog(&mut self.planning).await;
        if !self.transaction.uses_catalog() {
            self.world.log("planned without a catalog", self.backend.session);
        }
        if let Some(catalog) = self.planning.version().catalog.clone().filter(|_| self.planning.is_stale) {
            let (schemas, role) = (catalog.search_path.clone(), schema::ROLE.into());
            self.planning.set_environment(Environment { schemas, role, ..Environment::default() });
            self.planning.is_stale = false;
        }
        let source = Source::new(schema::sql(operation).as_bytes(), Default::default());
        self.transaction.plan(&mut self.planning, Arc::new(source)).await
    }

    fn start(&mut self, planned: &Planned) -> Execution {
        match self.plant {
            Some(Plant::SkippedVerdict) => {
                self.transaction.unplanned_statement_sent(&self.planning, Effects::default())
            }
            _ => self.transaction.statement_sent(&self.planning, &planned.plan),
        }
        let mut execution = Execution::new(planned.plan.clone(), &planned.source, Arguments::Bound(&[]), true);
        if !self.is_like_firebird() {
            execution.keep_for_look(&planned.source, &[], |_| false);
        }
        execution
    }

    async fn call_routine(&mut self, operations: &[Operation]) -> Result<Told, Stop> {
        let mut footprint = Footprint::default();
        for operation in operations {
            let planned = self.plan(*operation).await;
            self.start(&planned).finish(Ending::Completed { rows: None, imaged: false }, &mut footprint);
        }
        let version = self.planning.version().clone();
        self.certify_in_advance(&version, footprint).await??;
        self.world.log("routine", self.backend.session);
        self.commit(Commit::Routine(operations.to_vec())).await?;
        self.transaction.ended(End::Committed, default_characteristics());
        Ok(Told::Committed)
    }

    async fn commit(&mut self, commit: Commit) -> Result<(), Stop> {
        let permit = self.transaction.permit().expect("a transaction with a verdict gets a permit");
        if let Err(error) = self.backend.commit(permit, commit).await?
            && self.plant != Some(Plant::IgnoredCommitError)
        {
            self.world.log("commit failed", self.backend.session);
            self.transaction.commit_failed(|| error);
            return Err(error.into());
        }
        Ok(())
    }

    /// The second phase of a two-phase commit.
    pub async fn finish(&mut self, name: &str, commits: bool) -> Result<(), ConnectionLost> {
        let end = if commits { End::Committed } else { End::RolledBack };
        if !self.is_like_firebird() {
            self.transaction.finish_prepared_sent(name.into());
        } else if self.transaction.prepared_name().is_none() {
            self.transaction.take_over_prepared(name.into());
        }
        if self.is_like_firebird() && commits {
            self.certify().await?.expect("a prepared transaction has its verdict");
        }
        match self.transaction.permit().filter(|_| commits) {
            Some(permit) => self.backend.commit(permit, Commit::Prepared(name.into())).await?.ok(),
            None => self.backend.send(Request::RollBackPrepared(name.into())).await?.ok(),
        };
        self.world.log("second phase", self.backend.session);
        if !self.is_like_firebird() {
            self.transaction.finished_prepared(end);
        }
        self.transaction.ended(end, default_characteristics());
        Ok(())
    }
}

impl Participant for Session {
    type Error = Error;
    type Interrupt = ConnectionLost;

    fn parts(&mut self) -> (&mut Driver<Error>, Client<'_>) {
        (&mut self.transaction, Client { application: &self.application, roles: ("", ""), may_change_role: false })
    }

    async fn verify(&mut self) -> StepResult<Self> {
        Ok(Ok(()))
    }

    fn complete_footprint(&mut self, _: &Version) {}

    /// As on PostgreSQL, a write of everything is narrowed to the tables that the backend says were written.
    async fn find_writes(&mut self, _: &Daemons) -> StepResult<Self, Option<Vec<Write>>> {
        if self.transaction.ledger().writes().iter().all(|write| write.extent != Extent::Everything) {
            return Ok(Ok(None));
        }
        let state = self.world.state();
        let appends = state.sessions[self.backend.session]
            .transaction
            .iter()
            .flat_map(|xid| &state.model.transactions[*xid].appends);
        let whole = |(row, _): &(Row, Token)| Write::whole(Extent::Table(schema::table_id(row.table)), Origin::new(""));
        Ok(Ok(Some(appends.map(whole).collect())))
    }

    async fn write_identity(&mut self, write: &IdentityWrite) -> StepResult<Self, u64> {
        if self.plant == Some(Plant::SkippedIdentityWrite) {
            return Ok(Ok(0));
        }
        let is_named = |key: &usize| write.parameters.first().is_none_or(|keys| keys.contains(&format!("\"{key}\"")));
        let rows: Vec<_> = (0..KEYS).filter(is_named).map(|key| Row { table: 1, key }).collect();
        self.world.log("identity write", self.backend.session);
        let written = self.backend.send(Request::WriteIdentity(rows.clone())).await?;
        Ok(written
            .map(|_| rows.len() as u64)
            .map_err(|_| self.database.daemon_conflict(write, &self.application).into()))
    }

    fn can_answer(&self) -> bool {
        self.world.state().sessions[self.backend.session].transaction.is_some()
    }

    /// Lists the one row that a search finds. The question takes time, in which others commit, and may fail.
    async fn answer(&mut self, question: Question<'_>, _: u32) -> Result<Option<Vec<Vec<Field>>>, ConnectionLost> {
        self.backend.send(Request::TakeSnapshot).await?.ok();
        let Question::Rows { conditions: [condition], .. } = question else { return Ok(None) };
        let Some(Word::Literal(Literal::Number(key))) = condition.last() else { return Ok(None) };
        self.world.log("second look", self.backend.session);
        let key = key.parse::<i32>().unwrap() + i32::from(self.plant == Some(Plant::WrongAnswer));
        Ok((!self.world.one_in(10)).then(|| vec![vec![Field { type_id: 23, bytes: Some(key.to_be_bytes().into()) }]]))
    }

    async fn account_for(&mut self, _: &str) -> StepResult<Self> {
        unreachable!("the tables have no triggers")
    }
}
