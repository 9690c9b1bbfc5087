//! What each command does to the session: as predicted when it is admitted, and as confirmed when it has succeeded.

use super::facts::LevelCheck;
use super::run::{InnerCommit, Run};
use super::{Flow, Interrupt, Session};
use crate::postgres::wire::{Fields, backend, code};
use crate::sql::Level;
use crate::sql::analysis::{Effects, Ending};
use crate::sql::postgres::control::{Command, Data, Modes, Setting};
use crate::transaction::Exemption;
use crate::transaction::core::snapshots::Switch;
use crate::transaction::core::{End, State};

impl Session {
    /// Something is about to run that may change settings. `level` says what that means for the isolation level.
    pub(super) fn settings_may_change(&mut self, level: LevelCheck) {
        (self.settings.planning.is_stale, self.facts.settings.has_changed) = (true, true);
        self.facts.level = self.facts.level.max(level);
        self.settings.watch.may_change();
        self.facts.settings.may_be_misplanned |= self.transaction.effects().defers;
    }

    pub(super) fn snapshot_seen(&mut self) {
        self.facts.first_reply.snapshot_seen();
        self.transaction.snapshot_seen();
    }

    /// Refuses a run, or moves the session's state past it as if it will succeed.
    pub(super) fn predict(&mut self, run: &mut Run) {
        run.refusal = run.refusal.take().or_else(|| self.refusal_of(run));
        if run.refusal.is_some() {
            return;
        }
        self.server.predict(&run.command);
        if run.command.may_take_snapshot() {
            self.transaction.before_snapshot();
        }
        // A cursor's query runs as it is fetched, and may be what was to change the settings.
        if matches!(run.command, Command::Fetch(_)) && self.transaction.effects().changes_session {
            self.settings_may_change(LevelCheck::Unverified);
        }
        match &run.command {
            Command::Begin(modes) | Command::SetTransaction { modes, .. } => {
                self.declare_access(*modes);
                if self.transaction.has_statement_snapshots() && !run.keeps_level {
                    self.settings_may_change(LevelCheck::Unverified);
                }
            }
            Command::Lock => self.transaction.note_lock(),
            Command::RollbackTo(_) if self.facts.settings.has_changed => self.settings_may_change(LevelCheck::Verified),
            Command::RollbackTo(_) if self.facts.settings.has_set => self.settings.watch.may_change(),
            Command::PrepareTransaction(Some(name)) => self.transaction.prepare_sent(name.clone()),
            Command::FinishPrepared { id, .. } => {
                self.transaction.forbid_replay();
                id.iter().for_each(|name| self.transaction.finish_prepared_sent(name.clone()));
            }
            Command::Savepoint(_) => self.facts.has_savepoint = true,
            Command::Set(setting) => {
                self.transaction.note_side_effect();
                self.facts.settings.has_set = true;
                self.settings.watch.may_change();
                // A replay would find the setting defined, where the first attempt did not.
                if self.facts.settings.has_read {
                    self.transaction.forbid_replay();
                }
                match setting {
                    Setting::Other => {}
                    Setting::Environment => self.settings_may_change(LevelCheck::Verified),
                    Setting::Unknown => {
                        self.transaction.characteristics_mut().read_only = false;
                        self.settings_may_change(LevelCheck::Unverified);
                    }
                }
            }
            Command::Prepare { name, .. } => {
                self.note_prepare(name);
                self.transaction.forbid_replay();
            }
            Command::Deallocate(name) => {
                match name {
                    Some(name) => self.names.statements.propose(name, None),
                    None => self.names.statements.propose_clear(),
                }
                run.changes_statements = true;
                self.transaction.forbid_replay();
            }
            Command::DiscardAll => {
                self.names.statements.propose_clear();
                run.changes_statements = true;
                self.settings_may_change(LevelCheck::Verified);
                self.transaction.forbid_replay();
            }
            // A name that meant a temporary table may now mean another.
            Command::DiscardTemporary => self.transaction.transaction_mut().expect(Effects {
                writes: true,
                changes_schema: true,
                ..Effects::default()
            }),
            Command::Data(Data::HeldCursor) => {
                (self.settings.holds_cursors, self.facts.declared_held_cursor) = (true, true);
                self.transaction.note_side_effect();
            }
            // A rollback does not move a held cursor back, or reopen it.
            Command::Fetch(_) | Command::Inert { takes_snapshot: true } if self.settings.holds_cursors => {
                self.transaction.note_side_effect();
                self.transaction.forbid_replay();
            }
            Command::Inert { .. } => self.transaction.note_side_effect(),
            Command::Maintenance | Command::Replication => self.transaction.forbid_replay(),
            _ => {}
        }
    }

    /// The refusal that a command meets in the transaction as it stands. A successful import begins the transaction.
    fn refusal_of(&mut self, run: &Run) -> Option<Fields> {
        let command = &run.command;
        if self.server.predicted().is_wrapped
            && let Some(name) = command.needs_block(self.batch.has_several)
        {
            return Some(Fields::error(
                code::NO_ACTIVE_TRANSACTION,
                format!("{name} can only be used in transaction blocks"),
            ));
        }
        match command {
            Command::Unsupported(reason) => Some(Fields::unsupported(reason)),
            _ if matches!(self.transaction.state(), State::SelfCommitting)
                && run.inner_commit != InnerCommit::Certified =>
            {
                Some(Fields::unsupported("execute a routine that commits right after binding it"))
            }
            Command::Data(_) => self.transaction.doom().cloned(),
            Command::PrepareTransaction(None) => {
                Some(Fields::unsupported("write the transaction's identifier as a plain ASCII string"))
            }
            // After a data statement the backend has a snapshot, and refuses the import itself.
            Command::ImportSnapshot(name) if !self.transaction.has_run() && !self.transaction.is_exempt_reader() => {
                // Past a savepoint the transaction could survive a failed import, with a snapshot of its own.
                let name = name.as_ref().filter(|_| !self.facts.has_savepoint);
                if name.is_some_and(|name| self.transaction.import_snapshot(name)) {
                    return None;
                }
                let reason = "the snapshot to import must come from pg_export_snapshot() in a transaction that is open \
                              through this proxy, and no savepoint may come first";
                (self.database.fencing_token().is_some() && self.transaction.is_protected())
                    .then(|| Fields::unsupported(reason))
            }
            _ => None,
        }
    }

    /// Only what is declared before the snapshot and outside any savepoint holds for the whole transaction.
    fn declare_access(&mut self, modes: Modes) {
        if !matches!(self.transaction.state(), State::NoSnapshot) {
            return;
        }
        let declared = self.transaction.characteristics_mut();
        declared.asked = modes.level.unwrap_or(declared.asked);
        // The level has been rewritten to REPEATABLE READ, so only the proxy can give what it asks for.
        if modes.level == Some(Level::Serializable)
            && declared.exemption.take_if(|by| *by == Exemption::Request).is_some()
        {
            self.settings_may_change(LevelCheck::Unverified);
        }
        if !self.facts.has_savepoint {
            let declared = self.transaction.characteristics_mut();
            declared.read_only = modes.read_only.unwrap_or(declared.read_only);
            declared.deferrable = modes.deferrable.unwrap_or(declared.deferrable);
        }
    }

    /// A run has ended well, with this command tag or, if it was suspended or empty, with none.
    pub(super) fn complete(&mut self, mut run: Box<Run>, tag: Option<&[u8]>) -> Flow {
        // A FETCH or MOVE runs a portal's write to its end, but counts and returns only the rows that it was asked for.
        let full_tag = tag.filter(|tag| !tag.starts_with(b"FETCH") && !tag.starts_with(b"MOVE"));
        let rows = full_tag.and_then(backend::row_count);
        let ending = Ending::Completed { rows, imaged: run.has_images && full_tag.is_some() };
        run.time(&self.transaction, full_tag.is_none());
        if let Some((footprint, look)) = run.finish_for_look(ending) {
            self.transaction.ledger_mut().record_with_look(footprint, look);
        }
        if run.changes_statements {
            self.names.confirm_statement(self.outbox.transcript.is_replayable());
        }
        let first = !std::mem::replace(&mut self.facts.has_executed, true);

        match run.command {
            Command::Begin(modes) | Command::SetTransaction { modes, .. } => {
                modes.level.into_iter().for_each(|level| self.transaction.characteristics_mut().level = level)
            }
            Command::Savepoint(name) => self.transaction.ledger_mut().savepoint(name),
            Command::Release(name) => self.transaction.ledger_mut().release(&name),
            Command::RollbackTo(name) => {
                self.transaction.ledger_mut().roll_back_to(&name);
                self.transaction.recovered();
            }
            Command::Commit { chain } | Command::Rollback { chain } => self.note_end(tag, chain)?,
            Command::PrepareTransaction(_) => self.note_end(tag, false)?,
            Command::FinishPrepared { commit, .. } => {
                self.transaction.finished_prepared(if commit { End::Committed } else { End::RolledBack });
                self.note_inner_commit(first);
            }
            // ANALYZE of several tables may commit after each. Unlike VACUUM, it leaves the transaction of a pipeline open.
            _ if first && tag == Some(b"ANALYZE") => self.transaction.snapshot_released(),
            Command::Maintenance => {
                run.reach.into_iter().for_each(|reach| drop(self.database.schema.announce_within(reach)));
                self.note_inner_commit(first);
            }
            Command::DiscardAll => {
                if self.settings.has_temporary_schema() {
                    self.database.schema.invalidate();
                }
                self.note_inner_commit(first);
            }

            _ if let Some(names) = run.exported => self.transaction.export_snapshot(names),
            _ => {}
        }
        Ok(())
    }

    /// A statement such as VACUUM commits if it is the first of its transaction, and what follows gets a new snapshot.
    fn note_inner_commit(&mut self, first: bool) {
        if first && self.server.confirmed().is_autocommit() {
            self.transaction.snapshot_released();
            self.facts.has_executed = false;
        }
    }

    fn note_end(&mut self, tag: Option<&[u8]>, chain: bool) -> Flow {
        let end = match tag {
            Some(b"COMMIT") => End::Committed,
            Some(b"PREPARE TRANSACTION") => End::Prepared,
            // Outside a block, PREPARE TRANSACTION commits and says ROLLBACK. The core allows for that.
            Some(b"ROLLBACK") => End::RolledBack,
            _ => return Err(Interrupt::fatal(code::PROTOCOL_VIOLATION, "lost track of the transaction's end")),
        };
        let has_switched = self.transaction.has_statement_snapshots();
        let mut is_level_unknown = self.transaction.failure().is_some()
            || self.transaction.doom().is_some()
            || self.facts.level != LevelCheck::Verified
            || self.transaction.characteristics().exemption == Some(Exemption::Request);
        self.end_transaction(end, chain);
        if chain && has_switched {
            is_level_unknown |= !self.transaction.may_switch(self.settings.planning.version());
            if !is_level_unknown {
                self.transaction.switching(Switch::SetLevel);
            }
        }
        // An error can undo the level that BEGIN set, and then the chained transaction has the session's default.
        if chain && is_level_unknown {
            self.settings_may_change(if self.transaction.is_protected() {
                LevelCheck::MustBeSetAgain
            } else {
                LevelCheck::Unverified
            });
        }
        Ok(())
    }
}
