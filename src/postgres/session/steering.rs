//! What each command does to the session's state: provisionally when it is sent, and for good when it has succeeded.

use std::time::Instant;

use super::link::Block;
use super::statement::Run;
use super::transaction::{End, Tracking};
use super::{Flow, Interrupt, Session};
use crate::coordinator::Ticket;
use crate::postgres::wire::{Fields, backend, code};
use crate::sql::analysis::{Effects, Ending};
use crate::sql::control::{Command, Data, Modes, Setting};

impl Session {
    pub(super) fn doubt_session(&mut self, level_too: bool) {
        (self.context.stale, self.open.changed_session) = (true, true);
        self.open.unverified |= level_too;
        self.open.outran_settings |= self.open.transaction.effects.defers;
    }

    /// Moves the session's state past a run that is about to be sent, as if it will succeed, or refuses the run.
    pub(super) fn anticipate(&mut self, run: &mut Run) {
        run.refusal = run.refusal.take().or_else(|| self.refusal_of(run));
        if run.refusal.is_some() {
            return;
        }
        run.ends_our_block = self.link.wrapped && run.command.ends_transaction();
        if run.command.may_take_snapshot() {
            self.open_snapshot();
        }
        let irreversible = Effects { irreversible: true, ..Effects::default() };
        match &run.command {
            Command::Begin(modes) => {
                run.adopts_block = std::mem::take(&mut self.link.wrapped);
                if self.link.block != Block::Failed {
                    self.link.block = Block::Explicit;
                }
                self.set_access(*modes);
            }
            Command::SetTransaction { modes, .. } => self.set_access(*modes),
            Command::RollbackTo(_) => {
                if self.link.block == Block::Failed {
                    self.link.block = Block::Explicit;
                }
                if self.open.changed_session {
                    self.doubt_session(false);
                }
            }
            Command::Commit { chain } | Command::Rollback { chain } => {
                self.link.block = if *chain { Block::Explicit } else { Block::Idle };
            }
            Command::PrepareTransaction(name) => (self.link.block, self.open.preparing) = (Block::Idle, name.clone()),
            Command::FinishPrepared { id, .. } => {
                self.open.finishing = Some(Instant::now());
                self.open.transaction.expect(irreversible);
                if id.as_ref().is_some_and(|name| self.database.prepared_changes_schema(name)) {
                    self.open.schema_change = Some(self.database.schema.announce());
                }
            }
            // A mode that is set inside a savepoint ends with it.
            Command::Savepoint(_) => self.open.access_settled = true,
            Command::Set(setting) => {
                self.open.side_effects = true;
                self.open.read_only &= *setting != Setting::Unknown;
                // A replay would find the setting defined, where the first attempt did not.
                self.open.transaction.effects.irreversible |= self.open.read_settings;
                if *setting != Setting::Other {
                    self.doubt_session(*setting == Setting::Unknown);
                }
            }
            Command::Prepare { name, .. } => {
                self.note_prepare(name);
                self.open.transaction.expect(irreversible);
            }
            Command::Deallocate(name) => {
                match name {
                    Some(name) => self.names.statements.propose(name, None),
                    None => self.names.statements.propose_clear(),
                }
                run.changes_statements = true;
                self.open.transaction.expect(irreversible);
            }
            Command::DiscardAll => {
                self.names.statements.propose_clear();
                run.changes_statements = true;
                self.doubt_session(false);
                self.open.transaction.expect(irreversible);
            }
            // A name that meant a temporary table may now mean another.
            Command::DiscardTemporary => {
                self.open.transaction.expect(Effects { writes: true, changes_schema: true, ..Effects::default() })
            }
            Command::Data(Data::HeldCursor) => {
                (self.context.holds_cursors, self.open.side_effects, self.open.declared_held_cursor) =
                    (true, true, true);
            }
            // A rollback does not move a held cursor back, or reopen it.
            Command::Fetch(_) | Command::Inert { takes_snapshot: true } if self.context.holds_cursors => {
                self.open.side_effects = true;
                self.open.transaction.expect(irreversible);
            }
            Command::Inert { .. } => self.open.side_effects = true,
            Command::Maintenance | Command::Replication => self.open.transaction.expect(irreversible),
            _ => {}
        }
    }

    /// The refusal that a command meets in the transaction as it stands. A successful import begins the transaction.
    fn refusal_of(&mut self, run: &Run) -> Option<Fields> {
        let command = &run.command;
        if self.link.wrapped
            && let Some(name) = command.needs_block(self.batch.several)
        {
            return Some(Fields::error(
                code::NO_ACTIVE_TRANSACTION,
                format!("{name} can only be used in transaction blocks"),
            ));
        }
        match command {
            Command::Unsupported(reason) => Some(Fields::unsupported(reason)),
            _ if self.open.tracking == Tracking::Alone && !run.alone => {
                Some(Fields::unsupported("execute a routine that commits right after binding it"))
            }
            Command::Data(_) => self.open.doom.clone(),
            Command::PrepareTransaction(None) => {
                Some(Fields::unsupported("write the transaction's identifier as a plain ASCII string"))
            }
            // After a data statement the backend has a snapshot, and refuses the import itself.
            Command::ImportSnapshot(name) if self.open.started.is_none() && !self.is_exempt() => {
                // Past a savepoint the transaction could survive a failed import, with a snapshot of its own.
                let name = name.as_ref().filter(|_| !self.open.access_settled);
                if let Some(ticket) = name.and_then(|name| self.database.begin_imported(name)) {
                    (self.open.tracking, self.open.ticket) = (Tracking::Tracked, Some(ticket));
                    return None;
                }
                let reason = "the snapshot to import must come from pg_export_snapshot() in a transaction that is open \
                              through this proxy, and no savepoint may come first";
                (self.database.tenure.is_some() && self.open.is_protected()).then(|| Fields::unsupported(reason))
            }
            _ => None,
        }
    }

    /// Only what is declared before the snapshot holds for the whole transaction.
    fn set_access(&mut self, modes: Modes) {
        if self.open.tracking == Tracking::Unopened && !self.open.access_settled {
            self.open.read_only = modes.read_only.unwrap_or(self.open.read_only);
            self.open.deferrable = modes.deferrable.unwrap_or(self.open.deferrable);
        }
    }

    /// A run has ended well, with this command tag or, if it was suspended or empty, with none.
    pub(super) fn complete(&mut self, mut run: Box<Run>, tag: Option<&[u8]>) -> Flow {
        // A FETCH or MOVE runs a portal's write to its end, but counts and returns only the rows that it was asked for.
        let own_tag = tag.filter(|tag| !tag.starts_with(b"FETCH") && !tag.starts_with(b"MOVE"));
        let rows = own_tag.and_then(backend::row_count);
        let ending = Ending::Completed { rows, imaged: run.imaged && own_tag.is_some() };
        if let Some((footprint, _)) = run.finish(ending) {
            self.open.transaction.ledger.record(footprint);
        }
        if run.changes_statements {
            self.names.confirm_statement(self.outbox.transcript.is_replayable());
        }
        let first = !std::mem::replace(&mut self.open.executed, true);
        let ledger = &mut self.open.transaction.ledger;
        match run.command {
            Command::Begin(modes) | Command::SetTransaction { modes, .. } => {
                self.open.level = modes.level.unwrap_or(self.open.level)
            }
            Command::Savepoint(name) => ledger.savepoint(name),
            Command::Release(name) => ledger.release(&name),
            Command::RollbackTo(name) => {
                ledger.roll_back_to(&name);
                self.open.abort.take_if(|_| self.open.doom.is_none());
            }
            Command::Commit { chain } | Command::Rollback { chain } => self.note_end(tag, chain)?,
            Command::PrepareTransaction(_) => self.note_end(tag, false)?,
            Command::FinishPrepared { id, commit } => {
                let asked = id.zip(self.open.finishing.take());
                match asked.and_then(|(name, at)| self.database.resolve_prepared_before(&name, at)) {
                    Some(ticket) if !commit => ticket.abort(),
                    _ => {}
                }
                self.note_own_commit(first);
            }
            Command::Maintenance => {
                drop(self.database.schema.announce());
                self.note_own_commit(first);
            }
            Command::DiscardAll => {
                if self.context.has_temporary_schema() {
                    drop(self.database.schema.announce());
                }
                self.note_own_commit(first);
            }
            // Of several tables, it commits after each.
            _ if first && tag == Some(b"ANALYZE") => self.open.ticket.iter_mut().for_each(Ticket::reopen_snapshot),
            _ if let (Some(names), Some(ticket)) = (run.exported, &mut self.open.ticket) => ticket.export(names),
            _ => {}
        }
        Ok(())
    }

    /// A statement such as VACUUM commits if it is the first of its transaction, and what follows gets a new snapshot.
    fn note_own_commit(&mut self, first: bool) {
        if first && self.link.is_autocommit() {
            self.open.ticket.iter_mut().for_each(Ticket::reopen_snapshot);
            self.open.executed = false;
        }
    }

    fn note_end(&mut self, tag: Option<&[u8]>, chain: bool) -> Flow {
        let end = match tag {
            Some(b"COMMIT") => End::Committed,
            Some(b"PREPARE TRANSACTION") => End::Prepared,
            // Outside a block, PREPARE TRANSACTION commits and says ROLLBACK. The ticket presumes as much.
            Some(b"ROLLBACK") => End::RolledBack,
            _ => return Err(Interrupt::fatal(code::PROTOCOL_VIOLATION, "lost track of the transaction's end")),
        };
        let failed = self.open.abort.is_some();
        self.end_transaction(end, chain);
        // An error can undo the level that BEGIN set, and then the chained transaction has the session's default.
        if chain && failed {
            self.doubt_session(true);
            self.open.lost_level = self.open.is_protected();
        }
        Ok(())
    }
}
