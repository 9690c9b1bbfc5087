//! What comes between the planning of a statement and its sending: the queue, and the move to READ COMMITTED.

use std::sync::Arc;

use super::facts::LevelCheck;
use super::server::{Block, Internal};
use super::{Flow, Session};
use crate::postgres::wire::{Fields, code};
use crate::sql::analysis::{Arguments, Execution};
use crate::sql::postgres::control::Command;
use crate::sql::{Level, Name};
use crate::transaction::Planned;
use crate::transaction::core::State;
use crate::transaction::core::snapshots::{Means, Need, Switch};

/// An internal statement that travels just ahead of a client's, so that it costs no round trip.
pub enum Prelude {
    IdentifySnapshot,
    StartOver,
    SetLevel(Level),
    Savepoint(Name),
}

impl Prelude {
    pub fn statement(&self) -> Internal<'_> {
        match self {
            Self::IdentifySnapshot => Internal::IdentifySnapshot,
            Self::StartOver => Internal::StartOver,
            Self::SetLevel(level) => Internal::SetLevel(*level),
            Self::Savepoint(name) => Internal::SavepointForClient(name),
        }
    }
}

/// What the message that carries a statement allows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Leeway {
    /// Earlier statements are waiting to be sent with it, or it is only being parsed.
    None,
    /// It is being bound to a named portal.
    KeepsUnnamedPortal,
    ReplacesUnnamedPortal,
}

impl Session {
    /// Waits until a data statement may go, and adds what has to go ahead of it. Gives the error for it if the client
    /// cancels meanwhile. This can fail the batch.
    pub(super) async fn schedule(
        &mut self,
        planned: &Planned,
        arguments: Arguments<'_>,
        leeway: Leeway,
        preludes: &mut Vec<Prelude>,
    ) -> Flow<Option<Fields>> {
        if self.server.predicted().block == Block::Failed {
            return Ok(None);
        }
        let utf8 = self.settings.lexing.utf8;
        let foresee = || Execution::new(Arc::clone(&planned.plan), &planned.source, arguments, utf8).foreseen();
        let is_in_block = self.server.predicted().is_clients_block();
        let patience = self.settings.patience.into_iter().chain(self.facts.patience).min();
        let Some(mut need) = self.transaction.queue(&planned.plan, foresee, is_in_block, patience).await else {
            return Ok(Some(Fields::cancelled()));
        };
        if self.may_switch() {
            if self.transaction.has_locked_on_old_snapshot() && leeway != Leeway::None {
                // Once the lock is held, its last holder has had its verdict.
                Box::pin(self.drain()).await?;
                need = need.max(self.transaction.staleness(&foresee().reads));
            }
            if !self.batch.failed {
                self.switch(need.max(self.transaction.need(&planned.plan)), leeway, preludes).await?;
            }
        }
        if self.transaction.wants_settled_commits() {
            Box::pin(self.transaction.await_commits(&foresee())).await;
        }
        Ok(None)
    }

    /// The same for any other statement.
    pub(super) async fn schedule_command(
        &mut self,
        command: &Command,
        leeway: Leeway,
        preludes: &mut Vec<Prelude>,
    ) -> Flow {
        // After a savepoint or a snapshot it would be too late.
        if self.facts.level == LevelCheck::MustBeSetAgain && self.may_restate_level() {
            self.facts.level = LevelCheck::Unverified;
            preludes.push(Prelude::SetLevel(Level::RepeatableRead));
        }
        let is_about_level =
            matches!(command, Command::Begin(_) | Command::SetTransaction { .. } | Command::ImportSnapshot(_));
        if !is_about_level && !command.ends_transaction() && self.may_switch() {
            self.switch(if *command == Command::Lock { Need::Lock } else { Need::None }, leeway, preludes).await?;
        }
        Ok(())
    }

    /// A Parse takes the snapshot, so the level is set before it where the plan alone shows the need.
    pub(super) fn switch_before_parse(&mut self, planned: &Planned) {
        if self.may_switch() {
            let means = Means { can_set_level: self.can_set_level(), ..Means::default() };
            if let Some(switch) = self.transaction.switch_for(self.transaction.need(&planned.plan), means) {
                let preludes = self.switch_by(switch);
                self.send_preludes(&preludes);
            }
        }
    }

    pub(super) fn send_preludes(&mut self, preludes: &[Prelude]) {
        preludes.iter().for_each(|prelude| self.send_internal(prelude.statement()));
    }

    pub(super) fn may_switch(&self) -> bool {
        let status = self.server.predicted();
        status.block == Block::Explicit
            && !status.is_wrapped
            && self.transaction.may_switch(self.settings.planning.version())
    }

    pub(super) fn may_restate_level(&self) -> bool {
        matches!(self.transaction.state(), State::NoSnapshot)
            && !self.facts.has_savepoint
            && self.server.predicted().block != Block::Failed
    }

    pub(super) fn can_set_level(&self) -> bool {
        !self.facts.has_savepoint && self.facts.level == LevelCheck::Verified
    }

    async fn switch(&mut self, need: Need, leeway: Leeway, preludes: &mut Vec<Prelude>) -> Flow {
        let can_set_level = self.can_set_level();
        let has_leeway = leeway != Leeway::None;
        let at_best =
            Means { can_set_level, can_start_over: has_leeway, can_replay: has_leeway, has_current_reads: true };
        let switch = match self.transaction.switch_for(need, at_best) {
            Some(Switch::StartOver | Switch::Replay) => {
                // The savepoints and the reads so far must be known.
                Box::pin(self.drain()).await?;
                if self.batch.failed {
                    return Ok(());
                }
                let portals = &self.names.portals;
                let keeps_portal =
                    portals.has_named() || leeway == Leeway::KeepsUnnamedPortal && portals.get(b"").is_some();
                let can_start_over =
                    !self.facts.settings.has_changed && self.facts.level == LevelCheck::Verified && !keeps_portal;
                let (can_replay, has_current_reads) = (self.has_journal(), self.transaction.has_current_reads());
                self.transaction
                    .switch_for(need, Means { can_set_level, can_start_over, can_replay, has_current_reads })
            }
            switch => switch,
        };
        if need >= Need::Stale && matches!(switch, None | Some(Switch::Replay)) {
            self.transaction.switch_came_late();
        }
        match switch {
            Some(Switch::Replay) => {
                let error =
                    Fields::error(code::SERIALIZATION_FAILURE, "could not serialize access due to concurrent update")
                        .with(Fields::HINT, "The transaction might succeed if retried.");
                let abort = self.transaction.switch_by_replay();
                self.restart_if_possible(&error, abort)?;
            }
            Some(switch) => preludes.append(&mut self.switch_by(switch)),
            None => {}
        }
        Ok(())
    }

    fn switch_by(&mut self, switch: Switch) -> Vec<Prelude> {
        self.transaction.switching(switch);
        (self.facts.is_switching, self.facts.has_started_over) = (true, switch == Switch::StartOver);
        let mut preludes = Vec::from_iter((switch == Switch::StartOver).then_some(Prelude::StartOver));
        preludes.push(Prelude::SetLevel(Level::ReadCommitted));
        preludes.extend(self.transaction.ledger().savepoints().cloned().map(Prelude::Savepoint));
        preludes
    }
}
