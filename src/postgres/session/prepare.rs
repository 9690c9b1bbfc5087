//! Gives the backend a client's prepared statement in the form that its plan asks for, and keeps it so.

use std::sync::Arc;

use super::names::{Entry, Prepared};
use super::rewrite::{Edit, Rewrite};
use super::server::{Acknowledgement, Block, EarlyRead, Expected, INTERNAL_NAME, Namespace, Reply};
use super::{Flow, Session};
use crate::postgres::wire::frontend::Object;
use crate::sql::analysis::{Plan, Returning};
use crate::sql::postgres::control::{Command, Data, Statement};
use crate::transaction::Planned;

pub(super) fn returning_of(planned: Option<&Planned>) -> Option<&Returning> {
    planned?.plan.returning.as_ref()
}

impl Session {
    /// The edits that give a statement the isolation level that the policy wants.
    pub(super) fn level_edits<'s>(&self, statement: &'s Statement) -> impl Iterator<Item = Edit> + use<'s> {
        Edit::levels(statement, self.level_policy(), self.transaction.characteristics().level)
    }

    fn edits(&self, statement: &Statement, planned: Option<&Planned>) -> Vec<Edit> {
        self.level_edits(statement)
            .chain(planned.and_then(|planned| Edit::returning(statement.span.end, planned)))
            .collect()
    }

    pub(super) fn rewritten(&self, entry: Entry, planned: Option<&Planned>) -> Entry {
        let (returning, parsed_as) = (returning_of(planned), planned.map(|planned| planned.plan.clone()));
        let (edits, original) = (self.edits(&entry.prepared.statement, planned), entry.prepared.text.clone());
        let rewrite = (!edits.is_empty()).then(|| Arc::new(Rewrite { span: 0..original.len(), original, edits }));
        Entry { rewrite, hidden: returning.into(), installed: true, parsed_as, ..entry }
    }

    /// Sends the Parse of a statement.
    pub(super) fn install(&mut self, name: &[u8], entry: Entry, is_internal: bool, early_read: Option<EarlyRead>) {
        let command = &entry.prepared.statement.command;
        if command.may_take_snapshot() {
            self.transaction.before_snapshot();
        }
        let proves_snapshot = *command == Command::Data(Data::Query);
        let reply = Reply::Acknowledgement(Acknowledgement {
            changes: Some(Namespace::Statements),
            proves_snapshot,
            early_read,
        });
        let expected = Expected { reply, is_internal, rewrite: entry.rewrite.clone() };
        self.server.parse(name, &entry.text(), entry.prepared.types(), expected);
        // `describe_stand_in` needs the types, and `reconcile` the result of a statement that it may prepare again.
        let needs_result = !entry.hidden.is_whole_result
            && (!name.is_empty() && entry.hidden.columns > 0 || entry.prepared.result.is_known());
        if needs_result || entry.hidden.is_whole_result && entry.prepared.types.get().is_none() {
            let parameters = Expected::internal(Reply::ParameterTypes(Some(entry.prepared.clone())));
            let result =
                Expected::internal(Reply::Description(entry.hidden, needs_result.then(|| entry.prepared.clone())));
            self.server.describe(Object::Statement(name), Some(parameters), result);
        }
        self.names.statements.propose(name, Some(entry));
    }

    /// Parses a statement under our own name. If it no longer parses, the client's is then still there to deallocate.
    fn try_parse(&mut self, entry: &Entry) {
        let expected = Expected { rewrite: entry.rewrite.clone(), ..Expected::internal(Reply::acknowledgement()) };
        self.server.close_internal(Object::Statement);
        self.server.parse(INTERNAL_NAME, &entry.text(), entry.prepared.types(), expected);
        self.server.close_internal(Object::Statement);
    }

    /// Sends a Close of our own, and records `remains` under the name.
    pub(super) fn uninstall(&mut self, name: &[u8], remains: Option<Entry>) {
        self.server.close(Object::Statement(name), Expected::internal(Namespace::Statements.into()));
        self.names.statements.propose(name, remains.map(|entry| Entry { installed: false, ..entry }));
    }

    /// Prepares a statement again if what we appended to it no longer fits, as after a change of role or of columns.
    /// Also says whether the backend's form is now the wanted one.
    pub(super) async fn reconcile(&mut self, name: &[u8], entry: &mut Entry, planned: Option<&Planned>) -> Flow<bool> {
        let (prepared, returning) = (&entry.prepared, returning_of(planned));
        let installed = entry.rewrite.as_ref().map_or(&[][..], |rewrite| &rewrite.edits);
        let fits = match (installed, returning) {
            _ if !prepared.statement.level_clauses.is_empty() => installed == self.edits(&prepared.statement, None),
            ([edit], Some(returning)) => edit.text == returning.suffix,
            (edits, returning) => edits.is_empty() && returning.is_none(),
        };
        if fits && entry.installed && prepared.result.error().is_none() {
            return Ok(true);
        }
        // The backend fails a statement whose result has changed since its Parse. We do not know what the result of this
        // one was, so after a new Parse neither of us could tell.
        if installed.is_empty()
            && entry.installed
            && !prepared.result.is_known()
            && returning.is_some_and(|returning| !returning.sole)
        {
            return Ok(false);
        }
        // Under other lexical settings, the same bytes could be another statement.
        let reads_alike = prepared.lexing == self.settings.lexing && (prepared.lexing.utf8 || prepared.text.is_ascii())
            || prepared.text.is_ascii() && !prepared.text.contains(&b'\\');
        if prepared.prepare.is_some() || self.server.predicted().block == Block::Failed || !reads_alike {
            return Ok(false);
        }
        let old = entry.clone();
        *entry = self.rewritten(old.clone(), planned);
        self.try_parse(entry);
        self.uninstall(name, Some(old));
        self.install(name, entry.clone(), true, None);
        if entry.prepared.result.is_known() {
            self.drain().await?;
        }
        Ok(true)
    }

    /// Fails the batch as the backend would have, if we have prepared a statement again and its result has changed.
    pub(super) async fn refuse_changed_result(&mut self, prepared: &Prepared) -> Flow {
        if let Some(error) = prepared.result.error().filter(|_| !self.batch.failed) {
            self.server.fail_with(error);
            Box::pin(self.drain()).await?;
        }
        Ok(())
    }

    /// Fits a statement that is about to be described to the catalog, if it has columns of ours and that has changed.
    pub(super) async fn refit(&mut self, name: &[u8]) -> Flow {
        let is_current = self.database.schema.is_current(self.settings.planning.version());
        let is_outdated = |entry: &&Entry| {
            let is_fresh = is_current && entry.source.as_ref().is_some_and(|source| !source.outlives_catalog());
            let is_altered = |plan: &Arc<Plan>| self.database.schema.alterations.touch(plan.returned_from());
            entry.hidden.columns > 0 && (!is_fresh || entry.parsed_as.as_ref().is_some_and(is_altered))
        };
        let Some(mut entry) = self.names.statements.get(name).filter(is_outdated).cloned() else { return Ok(()) };
        self.refresh_for_planning().await?;
        if let Some(source) = entry.source.clone().filter(|_| !self.batch.failed) {
            let planned = self.plan_prepared(&entry, source).await;
            self.reconcile(name, &mut entry, Some(&planned)).await?;
        }
        Ok(())
    }
}
