//! The extended query protocol.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::admission::Route;
use super::names::{Entry, Portal, Prepared};
use super::outdated::FirstResult;
use super::prepare::returning_of;
use super::rewrite::{Edit, Hidden, Rewrite};
use super::run::InnerCommit;
use super::schedule::Leeway;
use super::server::{Acknowledgement, Block, Clearance, EarlyRead, Expected, INTERNAL_NAME, Namespace, Reply};
use super::{Flow, Session};
use crate::coordinator::PlanKey;
use crate::postgres::wire::Frame;
use crate::postgres::wire::frontend::{self, Bind, Object, Parse};
use crate::sql::analysis::{Arguments, Generated, Source};
use crate::sql::postgres::control::{Command, Data, Statement, split};
use crate::transaction::Planned;
use crate::transaction::core::End;

impl Session {
    pub(super) async fn on_parse(&mut self, parse: Parse<'_>) -> Flow {
        let mut prepared = self.read_statement(&parse);
        // A backslash or a multibyte character may be read differently after a SET earlier in this batch.
        let may_be_misread = self.settings.planning.is_stale && (parse.text.contains(&b'\\') || !parse.text.is_ascii());
        if prepared.source.is_some() || may_be_misread && prepared.statement.command.may_take_snapshot() {
            self.refresh_for_planning().await?;
            if self.batch.failed {
                return Ok(());
            }
            if prepared.lexing != self.settings.lexing || may_be_misread {
                prepared = self.read_statement(&parse);
            }
        }
        let entry = Entry::plain(Arc::new(prepared));
        let planned = match (&entry.prepared.statement.command, entry.source.clone()) {
            (Command::Data(_), Some(source)) => Some(self.plan_prepared(&entry, source).await),
            _ => None,
        };
        let entry = self.rewritten(entry, planned.as_ref());
        planned.iter().for_each(|planned| self.switch_before_parse(planned));
        planned.iter().for_each(|planned| self.presume_literals_checked(planned));
        self.install(
            parse.name,
            entry,
            false,
            planned.filter(|planned| planned.plan.session_use.calls_routines).map(EarlyRead::Parse),
        );
        Ok(())
    }

    fn read_statement(&self, parse: &Parse) -> Prepared {
        let (masked, lexing) = (self.settings.encoding.masked(parse.text), self.settings.lexing);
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
            let (stale, generation) = (self.settings.planning.is_stale, self.settings.planning.version().generation);
            self.get_ready_for_data().await?;
            if self.batch.failed {
                return Ok(());
            }
            if stale || generation != self.settings.planning.version().generation {
                entry = lookup(self);
            }
        }
        let command = entry.prepared.statement.command.clone();
        let planned = match (&command, entry.source.clone()) {
            (Command::Data(_), Some(source)) => Some(self.plan_prepared(&entry, source).await),
            _ => None,
        };
        self.schedule_bind(&bind, &entry, planned.as_ref()).await?;
        if self.batch.failed {
            return Ok(());
        }
        let may_commit =
            planned.as_ref().is_some_and(|planned| self.inner_commit(&command, &planned.plan) == InnerCommit::Possible);
        // Planning may run a function, whether or not an Execute follows.
        self.facts.settings.has_changed |= planned.as_ref().is_some_and(|planned| planned.plan.effects.changes_session);
        let mut portal = Portal {
            entry,
            bind: frame.clone(),
            planned,
            has_images: false,
            is_certified: false,
            settings_changes: self.settings.watch.changes(),
            executed: false.into(),
            has_started: false.into(),
            sent: self.transaction.time_statement(),
            generating: None,
        };
        if may_commit {
            portal.is_certified = Box::pin(self.certify_bound_routine(&portal)).await?;
            if self.batch.failed {
                return Ok(());
            }
        }
        let fits = self.reconcile(bind.statement, &mut portal.entry, portal.planned.as_ref()).await?;
        self.refuse_changed_result(&portal.entry.prepared).await?;
        if self.batch.failed {
            return Ok(());
        }
        portal.has_images = fits && returning_of(portal.planned.as_ref()).is_some();
        if command.may_take_snapshot() || bind.values().next().is_some() {
            self.transaction.before_snapshot();
        }
        let bind = self.bind_generated(bind, &mut portal);
        let (portal, is_named) = (Arc::new(portal), !bind.portal.is_empty());
        let early_read =
            (portal.planned.is_some() && is_named || portal.calls_routines()).then(|| EarlyRead::Bind(portal.clone()));
        let proves_snapshot = matches!(command, Command::Data(Data::Query));
        let acknowledgement = Acknowledgement { changes: Some(Namespace::Portals), proves_snapshot, early_read };
        let expected = Expected::for_client(Reply::Acknowledgement(acknowledgement), portal.entry.rewrite.clone());
        let hidden = self.hidden_of(&portal.entry);
        // One format code covers the added columns too, but a list must name each. For no columns, any list is valid.
        if hidden.columns > 0 && bind.result_formats.len() > 1 {
            let visible = if hidden.is_whole_result { &[] } else { bind.result_formats };
            self.server.bind(&bind, &[visible, &vec![frontend::TEXT; hidden.columns]].concat(), expected);
        } else {
            self.server.bind(&bind, bind.result_formats, expected);
        }
        if portal.planned.as_ref().is_some_and(|planned| self.is_slow_to_answer(PlanKey::of(&planned.plan))) {
            self.server.flush();
        }
        let writes = portal.planned.as_ref().is_some_and(|planned| planned.plan.effects.writes);
        if (writes && is_named || portal.calls_routines()) && !portal.is_certified {
            self.presume_waiting_portal_run();
            self.facts.waiting_portal = Some(portal.clone());
        }
        self.names.portals.propose(bind.portal, Some(portal));
        Ok(())
    }

    /// The backend takes a portal's snapshot when it is bound, so that is when its statement waits. This can fail the batch.
    async fn schedule_bind(&mut self, bind: &Bind<'_>, entry: &Entry, planned: Option<&Planned>) -> Flow {
        let leeway = if bind.portal.is_empty() { Leeway::ReplacesUnnamedPortal } else { Leeway::KeepsUnnamedPortal };
        let mut preludes = Vec::new();
        let refusal = match planned {
            Some(planned) => {
                let parameters = entry.prepared.parameters(bind);
                let arguments = parameters.as_deref().map_or(Arguments::Unknown, Arguments::Bound);
                self.schedule(planned, arguments, leeway, &mut preludes).await?
            }
            None => {
                self.schedule_command(&entry.prepared.statement.command, leeway, &mut preludes).await.map(|()| None)?
            }
        };
        self.send_preludes(&preludes);
        if let Some(error) = refusal {
            self.server.fail_with(error);
            Box::pin(self.drain()).await?;
        }
        Ok(())
    }

    /// In a replay, a statement that is to give its generated values again is parsed anew, under our own name.
    fn bind_generated<'b>(&mut self, mut bind: Bind<'b>, portal: &mut Portal) -> Bind<'b> {
        let (prepared, Some(planned)) = (&portal.entry.prepared, &portal.planned) else { return bind };
        let has_columns = portal.has_images || planned.plan.returning.is_none();
        if matches!(planned.plan.generated, Generated::Nothing)
            || prepared.prepare.is_some()
            || prepared.text.is_empty()
            || !has_columns
            || prepared.lexing != self.settings.lexing
        {
            return bind;
        }
        let mut edits;
        (portal.generating, edits) =
            self.follow_generated(planned, &prepared.statement, &self.settings.encoding.masked(&prepared.text));
        if !edits.is_empty() {
            edits.extend(Edit::returning(prepared.statement.span.end, planned));
            let rewrite = Rewrite { original: prepared.text.clone(), span: 0..prepared.text.len(), edits };
            self.server.close_internal(Object::Statement);
            self.server.parse(
                INTERNAL_NAME,
                &rewrite.text(),
                prepared.types(),
                Expected::internal(Reply::acknowledgement()),
            );
            bind.statement = INTERNAL_NAME;
        }
        bind
    }

    /// Gets a routine that commits by itself its verdict, if it is the first data statement of an autocommit. Says
    /// whether it has one. This can fail the batch.
    async fn certify_bound_routine(&mut self, portal: &Portal) -> Flow<bool> {
        self.presume_planned_portal_run();
        if !self.server.predicted().is_autocommit() || self.transaction.has_run() {
            return Ok(false);
        }
        // Its Parse may have taken a snapshot, which a Sync ends. That also commits any SET or NOTIFY ahead of it, which
        // a replay would repeat.
        let drained = self.drain().await?;
        if self.facts.has_executed {
            self.transaction.forbid_replay();
        }
        if !self.batch.failed
            && let Err(error) = self.ask_and_sync(drained, &[]).await?
        {
            self.fail(error)?;
        }
        if !self.batch.failed {
            let mut run = self.portal_run(portal);
            self.certify_routine(&mut run).await?;
        }
        Ok(!self.batch.failed)
    }

    /// The hidden columns of a statement's result, which for an EXECUTE are those of what it runs.
    fn hidden_of(&self, entry: &Entry) -> Hidden {
        self.resolve(&entry.prepared.statement.command).entry().unwrap_or(entry).hidden
    }

    pub(super) async fn on_describe(&mut self, object: Object<'_>) -> Flow {
        let Object::Statement(name) = object else {
            self.describe(object, true);
            return Ok(());
        };
        Box::pin(self.refit(name)).await?;
        if self.batch.failed {
            return Ok(());
        }
        let prepared = self.names.statements.get(name).map(|entry| entry.prepared.clone());
        let changed = prepared.filter(|prepared| prepared.result.error().is_some());
        // If the result has changed, the backend would describe the parameters and then fail.
        self.describe(object, changed.is_none());
        match changed {
            Some(prepared) => self.refuse_changed_result(&prepared).await,
            None => Ok(()),
        }
    }

    fn describe(&mut self, object: Object, shows_result: bool) {
        let entry = match object {
            Object::Statement(name) => self.names.statements.get(name),
            Object::Portal(name) => self.names.portals.get(name).map(|portal| &portal.entry),
        };
        let replans = entry.is_none_or(|entry| entry.prepared.statement.command.may_take_snapshot());
        let hidden = entry.map(|entry| self.hidden_of(entry)).unwrap_or_default();
        let rewrite = entry.and_then(|entry| entry.rewrite.clone());
        if let (Object::Statement(_), Some(entry), true) =
            (object, entry, hidden.is_whole_result && self.server.predicted().block == Block::Failed)
        {
            return self.describe_stand_in(&entry.prepared.clone(), shows_result);
        }
        let is_statement = matches!(object, Object::Statement(_));
        let prepared = entry.filter(|_| is_statement).map(|entry| entry.prepared.clone());
        let parameters =
            is_statement.then(|| Expected::for_client(Reply::ParameterTypes(prepared.clone()), rewrite.clone()));
        let reply = Reply::Description(hidden, prepared.filter(|_| hidden.columns > 0 && !hidden.is_whole_result));
        // A statement whose plan has been invalidated is analysed again, and that takes the snapshot.
        if replans {
            self.transaction.before_snapshot();
        }
        self.server.describe(object, parameters, Expected { reply, is_internal: !shows_result, rewrite });
    }

    /// In a failed block, the backend describes a statement only if it returns no rows, and with our RETURNING it does.
    /// An empty statement with the
    /// same parameters gets the answer that the client's would have.
    fn describe_stand_in(&mut self, prepared: &Prepared, shows_result: bool) {
        let parameters = Expected::for_client(Reply::ParameterTypes(None), None);
        let result =
            Expected { reply: Reply::Description(Hidden::default(), None), is_internal: !shows_result, rewrite: None };
        self.server.close_internal(Object::Statement);
        self.server.parse(INTERNAL_NAME, b"", prepared.types(), Expected::internal(Reply::acknowledgement()));
        self.server.describe(Object::Statement(INTERNAL_NAME), Some(parameters), result);
        self.server.close_internal(Object::Statement);
    }

    pub(super) fn on_close(&mut self, object: Object) {
        let namespace = match object {
            Object::Statement(name) => {
                // One that SQL prepared we could not prepare again for a replay.
                if self.names.statements.get(name).is_some_and(|entry| entry.prepared.prepare.is_some()) {
                    self.transaction.forbid_replay();
                }
                self.names.statements.propose(name, None);
                Namespace::Statements
            }
            Object::Portal(name) => {
                self.names.portals.propose(name, None);
                Namespace::Portals
            }
        };
        self.server.close(object, Expected::for_client(namespace.into(), None));
    }

    pub(super) async fn on_execute(&mut self, frame: &Frame, name: &[u8]) -> Flow {
        let portal = self.names.portals.get(name).cloned();
        let Some(admitted) = self.admit(Route::Execute { name, portal: portal.as_deref() }).await? else {
            return Ok(());
        };
        self.send_preludes(&admitted.preludes);
        let (command, commits_by_itself) =
            (&admitted.run().command, admitted.run().inner_commit == InnerCommit::Certified);
        // After these, the next message must find the session's state confirmed. A Sync does not mind.
        let ends_transaction = command.ends_transaction() || command.commits_itself();
        let must_drain = commits_by_itself
            || *command == Command::Data(Data::Copy)
            || ends_transaction && !self.inbox.sync_is_next(&self.client.input);
        let clearance = Clearance::of(admitted.status.for_execute(command), self.transaction.permit())?;
        self.server.execute(clearance, frame, name, admitted, portal.and_then(|portal| portal.entry.rewrite.clone()));
        if must_drain {
            self.drain().await?;
        }
        // The routine's last transaction is committed now, so that nothing later in the batch can join it.
        if commits_by_itself {
            self.sync()?;
            Box::pin(self.drain()).await?;
            self.end_transaction(if self.batch.failed { End::RolledBack } else { End::Committed }, false);
        }
        Ok(())
    }

    pub(super) fn on_flush(&mut self) {
        // A Sync will deliver the same replies, and lets them be held until the commit.
        if !self.inbox.sync_is_next(&self.client.input) {
            self.server.flush_for_client();
        }
    }
}
