//! SQL statements: what each means before it is sent, and what its end changes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::exchange::Behalf;
use super::objects::Cursor;
use super::retry::{Retried, Step};
use super::transaction::{Open, Work};
use super::{Answer, End, Flow, Session, attempt};
use crate::coordinator::{Abort, Version};
use crate::firebird::arguments::{self, Expected};
use crate::firebird::wire::format::{Format, Row};
use crate::firebird::wire::reply::{self, Reply, Response};
use crate::firebird::wire::request::{self, Body, Call, Request, Sql};
use crate::firebird::wire::status::{Status, code};
use crate::firebird::wire::tpb::Tpb;
use crate::firebird::wire::{Handle, info, op};
use crate::footprint::{Extent, Footprint, Sight};
use crate::sql::analysis::{Arguments, Ending, Execution, Plan, Source, Typed};
use crate::sql::firebird::control::{self, Command};
use crate::telemetry::AbortReason;
use crate::transaction::Planned;

/// Asks whether a statement has a cursor.
const STATEMENT_TYPE: u8 = 21;
/// The shortest LOCK TIMEOUT, less a margin.
const TIMED_OUT: Duration = Duration::from_millis(900);

pub struct Prepared {
    pub sql: Sql,
    command: Command,
    source: Arc<Source>,
    expected: Vec<Expected>,
    pub has_cursor: bool,
    /// The catalog when it was prepared. The backend goes on running the routines and views of that time.
    born: Option<Arc<Version>>,
}

impl Prepared {
    pub fn new(sql: Sql, utf8: bool) -> Self {
        let (command, source) =
            (control::classify(&sql.text), Source::firebird(&sql.text, sql.has_modern_dialect(), utf8));
        Self { sql, command, source: Arc::new(source), expected: Vec::new(), has_cursor: false, born: None }
    }
}

/// One run of a statement.
#[derive(Clone)]
pub struct Run {
    /// Any of these may be what the backend does.
    plans: Vec<Arc<Plan>>,
    source: Arc<Source>,
    arguments: Vec<Typed>,
}

impl Run {
    pub fn footprint(&self, ending: Ending) -> Footprint {
        let mut footprint = Footprint::default();
        for plan in &self.plans {
            Execution::new(plan.clone(), &self.source, Arguments::Typed(&self.arguments), true)
                .finish(ending, &mut footprint);
        }
        footprint
    }

    pub fn writes(&self) -> bool {
        self.plans.iter().any(|plan| plan.effects.writes)
    }

    fn is_understood(&self) -> bool {
        self.plans.iter().flat_map(|plan| &plan.fallbacks).all(|fallback| fallback.table.is_some())
    }
}

/// How a run ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ran {
    pub row: Option<Row>,
    pub response: Response,
    /// The rows that it changed, if we asked.
    pub changed: Option<u64>,
}

impl Work {
    pub fn admits_statements(&self) -> Result<(), Status> {
        match (&self.doom, &self.prepared) {
            (Some(status), _) => Err(status.clone()),
            (_, Some(_)) => Err(Status::unsupported("the transaction is prepared; commit it or roll it back")),
            _ => Ok(()),
        }
    }

    /// What a statement that is not understood has written is left to the guess that was started for it.
    fn record(&mut self, run: &Run, changed: Option<u64>) {
        let mut footprint = run.footprint(Ending::Completed { rows: changed, imaged: false });
        footprint.writes.retain(|write| write.extent != Extent::Everything || write.disruptive);
        self.transaction.ledger.record(footprint);
    }
}

impl Session {
    pub(super) async fn prepare(
        &mut self,
        request: &Request,
        sql: &Sql,
        items: &[u8],
        open: Option<&mut Open>,
    ) -> Answer<Response> {
        let (handle, mut prepared) = (request.object(), Prepared::new(sql.clone(), self.utf8));
        let mut packet = attempt!(self.addressed(request, open).await?);
        if let Command::Begin(_) = prepared.command {
            // It is never executed there, and may name a level that the backend does not know.
            packet = request::prepare(0, handle, &Sql::new("SET TRANSACTION"), items).0;
        }
        prepared.born = self.database.schema.current().await;
        self.backend.write(&packet);
        self.backend.write(&request::info(
            op::INFO_SQL,
            handle,
            &[&[STATEMENT_TYPE], &arguments::DESCRIBE[..]].concat(),
        ));
        let (response, described) =
            (self.outcome(Behalf::Client, None).await?.1, self.outcome(Behalf::Proxy, None).await?.1);
        let description = info::description(&described.data);
        if let Some((kind, parameters)) = description.split_first() {
            (prepared.has_cursor, prepared.expected) = (matches!(kind, 1 | 12), arguments::expected(parameters));
        }
        // After a failure, the statement that was there before may or may not be. It is not run again.
        if let Some(statement) = self.objects.statements.get_mut(&handle) {
            statement.prepared = (response.is_ok() && described.is_ok()).then(|| Arc::new(prepared));
        }
        Ok(Ok(response))
    }

    pub(super) async fn execute(&mut self, request: &Request, open: Option<&mut Open>) -> Answer<Response> {
        let (prepared, call, handle) = attempt!(self.subject(request));
        let (row, response) = match (&prepared.command, open) {
            (Command::Begin(options), None) => (None, attempt!(self.begin(Tpb::of(options)).await?)),
            (Command::Commit { retain }, Some(open)) => (None, attempt!(self.commit(open, *retain).await?)),
            (Command::Rollback { retain }, Some(open)) => (None, attempt!(self.roll_back(open, *retain).await?)),
            (Command::Unreadable, _) => {
                return Ok(Err(Status::explained(
                    &[code::SQL_ERROR],
                    "cannot tell what this statement does to the transaction; check its syntax",
                )));
            }
            (Command::Begin(_), Some(_)) | (_, None) => return Ok(Err(Status::of(code::BAD_TRANSACTION))),
            (_, Some(open)) => {
                let Ran { row, response, .. } = attempt!(self.run_statement(open, prepared, &call, handle).await?);
                (row, Response { object: open.handle.into(), ..response })
            }
        };
        if call.returns {
            self.client.write(&reply::singleton(row.as_ref()));
        }
        Ok(Ok(response))
    }

    /// The statement that a request runs, its rows with their formats filled in, and its handle if it has one.
    fn subject(&mut self, request: &Request) -> Result<(Arc<Prepared>, Call, Option<Handle>), Status> {
        let unprepared = || Status::explained(&[code::SQL_ERROR], "the statement is not prepared");
        match &request.body {
            Body::Immediate(sql, call) => Ok((Arc::new(Prepared::new(sql.clone(), self.utf8)), call.clone(), None)),
            Body::Execute(call) => {
                let statement = self.objects.statements.get_mut(&request.object()).ok_or_else(unprepared)?;
                statement.parameters = call.declares.clone().or(statement.parameters.take());
                statement.output = call.output.clone().or(statement.output.take());
                Ok((statement.prepared.clone().ok_or_else(unprepared)?, call.clone(), Some(request.object())))
            }
            _ => Err(unprepared()),
        }
    }

    /// The replies to a request that has failed, but for the response, which is returned.
    pub(super) fn failure(&mut self, request: &Request, status: Status) -> Response {
        let (Body::Execute(call) | Body::Immediate(_, call)) = &request.body else { return status.into() };
        if call.returns {
            self.client.write(&reply::singleton(None));
        }
        Response { status, ..Response::with(request.transaction()) }
    }

    /// Plans a run, and notes what it may do.
    pub(super) async fn plan(
        &mut self,
        open: &mut Open,
        prepared: &Prepared,
        parameters: Option<&Row>,
    ) -> Result<Run, Status> {
        let (work, source, schema) = (&mut open.work, prepared.source.clone(), &self.database.schema);
        // The proxy's own connection cannot see a transaction's uncommitted DDL.
        let mut known = schema.current().await.filter(|_| !work.transaction.effects.changes_schema);
        let plan_on = |known: &Option<Arc<Version>>| match known {
            Some(version) => version.analyzer(None).plan(&source),
            None => schema.latest().blind.plan(&source),
        };
        let (mut plan, mut new) = plan_on(&known);
        if plan.effects.unknown_name && known.is_some() {
            known = Box::pin(schema.checked()).await;
            let again = plan_on(&known);
            (plan, new) = (again.0, new || again.1);
        }
        if new {
            self.database.log_fallbacks(&plan);
        }
        self.database.count_fallbacks(&plan);
        work.version.get_or_insert_with(|| known.clone().unwrap_or_else(|| schema.latest()));
        let outlived =
            |born: &&Arc<Version>| known.as_ref().is_some_and(|version| version.generation != born.generation);
        let older = prepared.born.as_ref().filter(outlived).map(|born| born.analyzer(None).plan(&source).0);
        // A name that was unknown then has been created since, and the statement was prepared after that.
        let older = older.filter(|older| *older != plan && !older.effects.unknown_name);
        let plans: Vec<_> = older.into_iter().chain([plan.clone()]).collect();
        let may_commit = known.is_none() && schema.latest().analyzer(None).plan(&source).0.effects.commits;
        if open.protected && (may_commit || plans.iter().any(|plan| plan.effects.commits)) {
            return Err(Status::unsupported(
                "the statement may run an autonomous transaction, whose commit the proxy cannot hold; \
                commit from the client, or vouch for the routine under `functions` in the rule file",
            ));
        }
        plans.iter().for_each(|plan| work.transaction.expect(plan.effects));
        if known.is_some() {
            work.transaction.rely_on(&Planned { plan, source: source.clone(), environment: None });
        }
        let arguments = parameters.map(|row| arguments::typed(row, &prepared.expected, self.utf8));
        Ok(Run { plans, source, arguments: arguments.unwrap_or_default() })
    }

    async fn run_statement(
        &mut self,
        open: &mut Open,
        prepared: Arc<Prepared>,
        call: &Call,
        handle: Option<Handle>,
    ) -> Answer<Ran> {
        attempt!(open.work.admits_statements());
        let mut run = None;
        if prepared.command == Command::Data {
            let planned = attempt!(self.plan(open, &prepared, call.parameters.as_ref()).await);
            if let Some(plan) = planned.plans.last().filter(|_| !planned.is_understood()) {
                self.start_guess(open, &plan.origin).await?;
            }
            open.work.started.get_or_insert_with(Instant::now);
            run = Some(planned);
        }
        let opens_cursor = prepared.has_cursor && !call.returns;
        let counts = handle.is_some() && !prepared.has_cursor && run.as_ref().is_some_and(Run::writes);
        let output =
            handle.and_then(|handle| self.objects.statements.get(&handle)?.output.clone()).or(call.output.clone());
        let call = Call { output, ..call.clone() };
        let (backend, ran) = loop {
            let (backend, sent) = (attempt!(self.backend_of(open).await?), Instant::now());
            let ran = self.send_run(backend, &prepared.sql, &call, handle, counts).await?;
            match &run {
                Some(run)
                    if !ran.response.is_ok() && attempt!(self.mend(open, run, &ran.response.status, sent).await?) => {}
                _ => break (backend, ran),
            }
        };
        let (succeeded, ledger) = (ran.response.is_ok(), &mut open.work.transaction.ledger);
        match (&prepared.command, &run) {
            (_, Some(run)) if succeeded => open.work.record(run, ran.changed),
            (Command::Savepoint(name), _) if succeeded => ledger.savepoint(name.clone()),
            // With ONLY, the ledger may keep the savepoint: the backend refuses to roll back to it.
            (Command::Release { name, only: false }, _) if succeeded => ledger.release(name),
            (Command::RollbackTo(name), _) if succeeded => ledger.roll_back_to(name),
            _ => {}
        }
        let writes_lazily = opens_cursor && run.as_ref().is_some_and(Run::writes);
        let step = open.work.keep(Step::new(prepared, call, ran.clone()), writes_lazily);
        let statement = handle.and_then(|handle| self.objects.statements.get_mut(&handle));
        if let (Some(statement), Some(run), true) = (statement, run, opens_cursor && succeeded) {
            statement.cursor = Some(Cursor { owner: open.handle, backend, run, step, exhausted: false });
        }
        if open.tpb.autocommit && !(writes_lazily && succeeded) {
            match succeeded || !open.protected {
                true => attempt!(self.autocommit(open).await?),
                false => drop(attempt!(self.roll_back(open, true).await?)),
            }
        }
        Ok(Ok(ran))
    }

    /// Executes a statement by its handle, or else by its text. With `counts`, the same round trip asks for its count.
    pub(super) async fn send_run(
        &mut self,
        backend: Handle,
        sql: &Sql,
        call: &Call,
        handle: Option<Handle>,
        counts: bool,
    ) -> Flow<Ran> {
        self.backend.write(&match handle {
            Some(handle) => request::execute(handle, backend, call),
            None => request::immediate(backend, sql, call),
        });
        let counted = handle.filter(|_| counts);
        counted
            .into_iter()
            .for_each(|handle| self.backend.write(&request::info(op::INFO_SQL, handle, &[info::RECORDS])));
        let ((row, mut response), mut changed) = (self.outcome(Behalf::Client, call.output.as_ref()).await?, None);
        if counted.is_some() {
            changed = info::rows_changed(&self.outcome(Behalf::Proxy, None).await?.1.data).filter(|_| response.is_ok());
        }
        if response.is_ok() && response.handle() != backend {
            tracing::error!(database = ?self.database.name, "a transaction ended without a verdict");
            return Err(End::shutdown("the transaction ended by a route that the proxy cannot certify"));
        }
        response = response.status.into();
        Ok(Ran { row, response, changed })
    }

    /// Deals with a statement's failure. True if a replay has made way for another try.
    async fn mend(&mut self, open: &mut Open, run: &Run, status: &Status, sent: Instant) -> Answer<bool> {
        let reason = match status {
            _ if status.has(code::UPDATE_CONFLICT) => AbortReason::WriteConflict,
            _ if status.has(code::DEADLOCK) => AbortReason::Deadlock,
            _ => AbortReason::Other,
        };
        let abort = match run.plans.last().filter(|_| reason != AbortReason::Other) {
            Some(plan) => {
                self.database.collide(reason, &self.application, &plan.origin, &run.footprint(Ending::Failed))
            }
            None => Abort::new(reason, ""),
        };
        // The client has said how long it will wait, and that time is up.
        let timed_out = open.tpb.has_lock_timeout && sent.elapsed() >= TIMED_OUT;
        match if timed_out { Retried::Declined } else { Box::pin(self.retry(open, &abort)).await? } {
            Retried::Replayed => return Ok(Ok(true)),
            Retried::Declined => {
                let mut footprint = run.footprint(Ending::Failed);
                // The parent row may be in the snapshot, and have been deleted since.
                if status.has(code::FOREIGN_KEY) {
                    footprint.reads.iter_mut().for_each(|read| read.sight = Sight::Latest);
                }
                open.work.transaction.ledger.record(footprint);
            }
            Retried::Failed => {
                self.doom(open, super::commit::Veto { status: status.clone(), abort: Some(Box::new(abort)) }).await?;
                return Ok(Err(status.clone()));
            }
        }
        open.work.abort = Some(abort);
        Ok(Ok(false))
    }

    pub(super) async fn fetch(
        &mut self,
        request: &Request,
        format: Option<Arc<Format>>,
        open: Option<&mut Open>,
    ) -> Answer<Option<Response>> {
        let (handle, closed) = (request.object(), || Status::explained(&[code::SQL_ERROR], "the cursor is not open"));
        let statement = attempt!(self.objects.statements.get_mut(&handle).ok_or_else(closed));
        statement.output = format.or(statement.output.take());
        let (Some(cursor), Some(open), format) = (&statement.cursor, open, statement.output.clone()) else {
            return Ok(Err(closed()));
        };
        if cursor.exhausted {
            self.client.write(&reply::paused(true));
            return Ok(Ok(None));
        }
        attempt!(open.work.doom.clone().map_or(Ok(()), Err));
        // A retired cursor reads only what was certified with its transaction, but a write would have none to join.
        let (run, step, is_current) = (cursor.run.clone(), cursor.step, open.backend == Some(cursor.backend));
        if run.writes() {
            if !is_current || open.work.prepared.is_some() {
                return Ok(Err(Status::unsupported(
                    "a cursor that may write cannot go on after a commit or rollback; fetch all its rows first",
                )));
            }
            // It writes as it goes, perhaps after a rollback to a savepoint that undid its earlier writes.
            open.work.record(&run, None);
        }
        let (mut sent, format) = (Instant::now(), attempt!(format.ok_or_else(closed)));
        self.backend.write(&request.encode());
        let exhausted = loop {
            let (reply, bytes) = self.reply(Behalf::Client, |_| Some(format.clone())).await?;
            match reply {
                Reply::Fetched(row) => {
                    self.client.write(&bytes);
                    if is_current {
                        open.work.keep_row(step, row);
                    }
                    self.relieve_client().await?;
                }
                Reply::Paused { exhausted } => break exhausted,
                Reply::Response(response)
                    if is_current && attempt!(self.mend(open, &run, &response.status, sent).await?) =>
                {
                    sent = Instant::now();
                    self.backend.write(&request::fetch(handle, &format, 1));
                }
                Reply::Response(response) => {
                    open.work.journal = None;
                    return Ok(Ok(Some(response)));
                }
                _ => return Err(End::shutdown("the backend answered a fetch with something else")),
            }
        };
        if exhausted {
            self.objects.cursor(handle).into_iter().for_each(|cursor| cursor.exhausted = true);
            if is_current {
                open.work.keep_end(step, &format);
            }
            if open.tpb.autocommit && run.writes() {
                attempt!(self.autocommit(open).await?);
            }
        }
        self.client.write(&reply::paused(exhausted));
        Ok(Ok(None))
    }

    pub(super) async fn free(&mut self, request: &Request, option: u32, open: Option<&mut Open>) -> Answer<Response> {
        let handle = request.object();
        // A number that the client does not hold may be one of ours.
        let statement =
            attempt!(self.objects.statements.get_mut(&handle).ok_or_else(|| Status::of(code::BAD_STATEMENT)));
        let cursor = statement.cursor.take_if(|_| option & (request::CLOSE | request::DROP | request::UNPREPARE) != 0);
        statement.prepared.take_if(|_| option & request::UNPREPARE != 0);
        let response = self.ask(&request.encode()).await?;
        if option & request::DROP != 0 && response.is_ok() {
            self.objects.statements.remove(&handle);
        }
        match (cursor, open) {
            (Some(cursor), Some(open)) if open.tpb.autocommit && cursor.run.writes() && !cursor.exhausted => {
                attempt!(self.autocommit(open).await?)
            }
            // A replay that failed may have closed the cursor already.
            (Some(_), Some(open)) if open.work.doom.is_some() && response.is_err() => {
                return Ok(Ok(Response::with(handle)));
            }
            _ => {}
        }
        Ok(response)
    }
}
