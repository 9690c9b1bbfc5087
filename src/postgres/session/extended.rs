//! The extended query protocol.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::link::{Acknowledgement, Block, Reader, Step};
use super::names::{Entry, Portal, Prepared};
use super::outdated::FirstResult;
use super::prepare::returning_of;
use super::probe::Pin;
use super::rewrite::Hidden;
use super::statement::Run;
use crate::sql::analysis::Source;

use super::{Flow, Session, own};
use crate::coordinator::PlanKey;
use crate::postgres::wire::Frame;
use crate::postgres::wire::frontend::{self, Bind, Object, Parse};
use crate::sql::control::{Command, Data, Statement, split};

/// No portal has this name, so executing it fails the transaction as a refused statement must.
pub(super) const REFUSED: &[u8] = b"unskew refuses this statement";

impl Session {
    fn forward(&mut self, frame: &Frame) {
        self.backend.output.extend_from_slice(frame.as_bytes());
        self.link.sent_extended();
    }

    pub(super) async fn on_parse(&mut self, parse: Parse<'_>) -> Flow {
        let mut prepared = self.read_statement(&parse);
        // A backslash or a multibyte character may be read differently after a SET earlier in this batch.
        let delicate = self.context.stale && (parse.text.contains(&b'\\') || !parse.text.is_ascii());
        if prepared.source.is_some() || delicate && prepared.statement.command.may_take_snapshot() {
            self.refresh_for_statement().await?;
            if self.batch.failed {
                return Ok(());
            }
            if prepared.lexing != self.context.lexing || delicate {
                prepared = self.read_statement(&parse);
            }
        }
        let entry = Entry::plain(Arc::new(prepared));
        let planned = match (&entry.prepared.statement.command, entry.source.clone()) {
            (Command::Data(_), Some(source)) => Some(self.plan_prepared(&entry, source).await),
            _ => None,
        };
        let entry = self.rewritten(entry, planned.as_ref());
        planned.iter().for_each(|planned| self.presume_literals_checked(planned));
        self.install(
            parse.name,
            entry,
            false,
            planned.filter(|planned| planned.plan.session_use.calls_routines).map(Reader::Parse),
        );
        Ok(())
    }

    fn read_statement(&self, parse: &Parse) -> Prepared {
        let (masked, lexing) = (self.context.encoding.masked(parse.text), self.context.lexing);
        let mut statements = split(&masked, lexing);
        let inert = |command| Statement { span: 0..0, command, level_clauses: Vec::new() };
        let statement = match statements.len() {
            0 => inert(Command::Show { isolation: false }),
            1 => statements.remove(0),
            // The backend will reject it, unless we have misread it.
            _ => inert(Command::Unsupported("cannot tell where this statement ends")),
        };
        let analysed = matches!(statement.command, Command::Data(_) | Command::Execute(_));
        Prepared {
            source: analysed.then(|| Arc::new(Source::new(&masked[statement.span.clone()], lexing))),
            text: Bytes::copy_from_slice(parse.text),
            lexing,
            statement,
            prepare: None,
            declared_types: parse.types.clone(),
            types: OnceLock::new(),
            result: FirstResult::default(),
        }
    }

    pub(super) async fn on_bind(&mut self, frame: &Frame, bind: Bind<'_>) -> Flow {
        let lookup = |session: &Self| {
            session.names.statements.get(bind.statement).cloned().unwrap_or_else(|| Entry::plain(Prepared::unknown()))
        };
        let mut entry = lookup(self);
        if entry.prepared.source.is_some() {
            // A probe or a new catalog can change what we know of the statement.
            let (stale, generation) = (self.context.stale, self.context.version.generation);
            self.refresh_for_statement().await?;
            self.await_safe_snapshot().await?;
            if self.batch.failed {
                return Ok(());
            }
            if stale || generation != self.context.version.generation {
                entry = lookup(self);
            }
        }
        let command = entry.prepared.statement.command.clone();
        let planned = match (&command, entry.source.clone()) {
            (Command::Data(_), Some(source)) => Some(self.plan_prepared(&entry, source).await),
            _ => None,
        };
        let commits = planned.as_ref().is_some_and(|planned| self.may_run_alone(&planned.plan))
            || matches!(command, Command::Data(Data::Stepwise));
        // Planning may run a function, whether or not an Execute follows.
        self.open.changed_session |= planned.as_ref().is_some_and(|planned| planned.plan.effects.changes_session);
        let mut portal =
            Portal { entry, bind: frame.clone(), planned, imaged: false, alone: false, executed: false.into() };
        if commits && self.link.is_autocommit() && self.open.started.is_none() {
            let run = self.portal_run(&portal);
            portal.alone = Box::pin(self.go_alone(run)).await?;
            if self.batch.failed {
                return Ok(());
            }
        }
        let fits = self.reconcile(bind.statement, &mut portal.entry, portal.planned.as_ref()).await?;
        self.refuse_changed_result(&portal.entry.prepared).await?;
        if self.batch.failed {
            return Ok(());
        }
        portal.imaged = fits && returning_of(portal.planned.as_ref()).is_some();
        if command.may_take_snapshot() || bind.values().next().is_some() {
            self.open_snapshot();
        }
        let hidden = self.hidden_of(&portal.entry);
        // One format code covers the added columns too, but a list must name each. For no columns, any list is valid.
        if hidden.columns > 0 && bind.result_formats.len() > 1 {
            let visible = if hidden.sole { &[] } else { bind.result_formats };
            bind.put(&mut self.backend.output, &[visible, &vec![frontend::TEXT; hidden.columns]].concat());
            self.link.sent_extended();
        } else {
            self.forward(frame);
        }
        if portal.planned.as_ref().is_some_and(|planned| self.wants_early_snapshot(PlanKey::of(&planned.plan))) {
            self.send_flush();
        }
        let (portal, is_named) = (Arc::new(portal), !bind.portal.is_empty());
        let reader =
            (portal.planned.is_some() && is_named || portal.calls_routines()).then(|| Reader::Bind(portal.clone()));
        let proves_snapshot = matches!(command, Command::Data(Data::Query));
        let acknowledgement = Acknowledgement { changes_portals: true, proves_snapshot, reader, ..Default::default() };
        self.link.expect(Step::Acknowledged(acknowledgement), portal.entry.rewrite.clone());
        let writes = portal.planned.as_ref().is_some_and(|planned| planned.plan.effects.writes);
        if (writes && is_named || portal.calls_routines()) && !portal.alone {
            self.presume_waiting_portal_run();
            self.open.waiting_portal = Some(portal.clone());
        }
        self.names.portals.propose(bind.portal, Some(portal));
        Ok(())
    }

    /// The hidden columns of a statement's result, which for an EXECUTE are those of what it runs.
    fn hidden_of(&self, entry: &Entry) -> Hidden {
        self.resolve(&entry.prepared.statement.command).entry().unwrap_or(entry).hidden
    }

    pub(super) async fn on_describe(&mut self, frame: &Frame, object: Object<'_>) -> Flow {
        let Object::Statement(name) = object else {
            self.describe(frame, object);
            return Ok(());
        };
        Box::pin(self.refit(name)).await?;
        if self.batch.failed {
            return Ok(());
        }
        self.describe(frame, object);
        let prepared = self.names.statements.get(name).map(|entry| entry.prepared.clone());
        if let Some(prepared) = prepared.filter(|prepared| prepared.result.error().is_some()) {
            // The backend describes the parameters, and fails in place of describing the result.
            self.link.expected.back_mut().into_iter().for_each(|description| description.own = true);
            self.refuse_changed_result(&prepared).await?;
        }
        Ok(())
    }

    fn describe(&mut self, frame: &Frame, object: Object) {
        let entry = match object {
            Object::Statement(name) => self.names.statements.get(name),
            Object::Portal(name) => self.names.portals.get(name).map(|portal| &portal.entry),
        };
        let replans = entry.is_none_or(|entry| entry.prepared.statement.command.may_take_snapshot());
        let hidden = entry.map(|entry| self.hidden_of(entry)).unwrap_or_default();
        let rewrite = entry.and_then(|entry| entry.rewrite.clone());
        if let (Object::Statement(_), Some(entry), true) =
            (object, entry, hidden.sole && self.link.block == Block::Failed)
        {
            return self.describe_stand_in(&entry.prepared.clone());
        }
        let mut prepared = None;
        if let Object::Statement(_) = object {
            prepared = entry.map(|entry| entry.prepared.clone());
            self.link.expect(Step::ParameterTypes(prepared.clone()), rewrite.clone());
        }
        self.link.expect(Step::Description(hidden, prepared.filter(|_| hidden.columns > 0 && !hidden.sole)), rewrite);
        // A statement whose plan has been invalidated is analysed again, and that takes the snapshot.
        if replans {
            self.open_snapshot();
        }
        self.forward(frame);
    }

    /// A failed block lets a write be described, but not one that returns rows, as ours does. An empty statement with the
    /// same parameters gets the answer that the client's would have.
    fn describe_stand_in(&mut self, prepared: &Prepared) {
        let (out, stand_in) = (&mut self.backend.output, Object::Statement(own::NAME));
        frontend::put_close(out, stand_in);
        frontend::put_parse(out, own::NAME, b"", prepared.types());
        frontend::put_describe(out, stand_in);
        frontend::put_close(out, stand_in);
        let acknowledged = || Step::Acknowledged(Acknowledgement::default());
        self.link.expect_own(acknowledged());
        self.link.expect_own(acknowledged());
        self.link.expect(Step::ParameterTypes(None), None);
        self.link.expect(Step::Description(Hidden::default(), None), None);
        self.link.expect_own(acknowledged());
        self.link.sent_extended();
    }

    pub(super) fn on_close(&mut self, frame: &Frame, object: Object) {
        let mut acknowledgement = Acknowledgement::default();
        match object {
            Object::Statement(name) => {
                // We could not prepare it again for a replay.
                let by_sql = self.names.statements.get(name).is_some_and(|entry| entry.prepared.prepare.is_some());
                self.open.transaction.effects.irreversible |= by_sql;
                self.names.statements.propose(name, None);
                acknowledgement.changes_statements = true;
            }
            Object::Portal(name) => {
                self.names.portals.propose(name, None);
                acknowledgement.changes_portals = true;
            }
        }
        self.link.expect(Step::Acknowledged(acknowledgement), None);
        self.forward(frame);
    }

    pub(super) async fn on_execute(&mut self, frame: &Frame, name: &[u8], row_limit: u32) -> Flow {
        let portal = self.names.portals.get(name).cloned();
        let alone = portal.as_ref().is_some_and(|portal| portal.alone);
        let Some(mut run) = self.execute_run(name, portal.as_deref()).await? else { return Ok(()) };
        run.alone = alone;
        // In autocommit, a routine could commit what we have not certified. In a block it cannot.
        let routine = matches!(run.command, Command::Data(Data::Routine | Data::Stepwise)) && !alone;
        if routine && self.link.is_autocommit() {
            self.wrap();
        }
        run.confined = self.link.wrapped;
        self.anticipate(&mut run);
        portal.iter().for_each(|portal| self.note_replication_role(&portal.entry.prepared.text));
        if self.wants_pin(&run) {
            self.send_own(Pin::SQL.as_bytes(), &[], Step::Pin);
        }

        let command = run.command.clone();
        let block = self.link.block;
        match &run.refusal {
            Some(_) => frontend::put_execute(&mut self.backend.output, REFUSED),
            // A limit that the client's write would ignore would suspend ours, and cost it its tag.
            None if run.hidden.sole && row_limit != 0 => frontend::put_execute(&mut self.backend.output, name),
            None => self.backend.output.extend_from_slice(frame.as_bytes()),
        }
        self.link.sent_extended();
        self.link.block = if command.ends_transaction() { block } else { self.link.block };
        self.link.expect(Step::Result(run), portal.and_then(|portal| portal.entry.rewrite.clone()));

        // After these, the next message must find the session's state exact. A Sync does not mind.
        let settles = command.ends_transaction() || command.commits_itself();
        if alone
            || matches!(command, Command::Data(Data::Copy))
            || settles && !self.inbox.sync_is_next(&self.client.input)
        {
            self.drain().await?;
        }
        if alone {
            Box::pin(self.finish_alone()).await?;
        }
        Ok(())
    }

    /// The run of a portal. `None` if the batch failed on the way, as when a COMMIT is refused.
    async fn execute_run(&mut self, name: &[u8], portal: Option<&Portal>) -> Flow<Option<Box<Run>>> {
        // An unknown portal is a cursor that SQL declared, or an error.
        let Some(portal) = portal else { return Ok(Some(Run::new(Command::Fetch(name.into())))) };
        if portal.planned.is_some() {
            return Ok(Some(self.portal_run(portal)));
        }
        let prepared = &portal.entry.prepared;
        let target = self.resolve(&prepared.statement.command);
        if target.command(&prepared.statement.command).commits() && !self.clear_explicit_commit().await? {
            return Ok(None);
        }
        // The commonest of these need none of what the boxed call does.
        if let command @ (Command::Begin(_) | Command::Commit { .. }) = &prepared.statement.command {
            return Ok(Some(Run::new(command.clone())));
        }
        let masked = self.context.encoding.masked(&prepared.text);
        Ok(Some(Box::pin(self.indirect_run(&prepared.statement, prepared.source.as_deref(), &masked)).await))
    }

    pub(super) fn on_flush(&mut self) {
        // A Sync will deliver the same replies, and lets them be held until the commit.
        if !self.inbox.sync_is_next(&self.client.input) {
            self.send_flush();
            self.link.expect_own(Step::Release);
        }
    }
}
