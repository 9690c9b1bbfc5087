//! The isolation level that the client would have without the proxy, and its exemptions.

use super::Session;
use super::patience::{TIMEOUTS, patience};
use super::schedule::Prelude;
use super::server::Block;
use crate::postgres::wire::{Fields, code};
use crate::sql::Level;
use crate::sql::postgres::control::{Command, LevelClause, Modes, Statement};
use crate::sql::postgres::lexer::Lexer;
use crate::transaction::core::{Characteristics, State};
use crate::transaction::{Exemption, Policy};

const INSUFFICIENT_PRIVILEGE: &str = "42501";

impl Session {
    pub(super) fn default_characteristics(&self) -> Characteristics {
        let (level, exemption) = (self.settings.default_level, self.settings.exemption);
        let asked = if self.proxy.services.policy == Policy::All { self.settings.asked_default } else { level };
        Characteristics { asked, exemption, ..Characteristics::at(level) }
    }

    /// Works out the default that the login would have given, where the client has not named one.
    pub(super) fn note_login_level(&mut self) {
        let configured = || {
            let mut levels = self.settings.planning.version().catalog.as_ref()?.particulars.default_levels.iter();
            Level::parse(&levels.find(|(role, _)| role.as_deref().is_none_or(|role| *role == *self.settings.user))?.1)
        };
        let level = self.settings.login_default.or_else(configured).unwrap_or(Level::ReadCommitted);
        (self.settings.login_default, self.settings.asked_default) = (Some(level), level);
    }

    /// The exemption that the session's names give it. It takes effect at the next probe between transactions.
    pub(super) fn due_exemption(&self) -> Option<Exemption> {
        let listed = &self.proxy.services.read_committed;
        let names = |list: &[String], name: &str| list.iter().any(|each| each == name);
        match self.proxy.services.policy {
            Policy::Observe => None,
            _ if names(&listed.exempt_roles, &self.settings.user) => Some(Exemption::Role),
            _ => names(&listed.exempt_applications, &self.settings.application).then_some(Exemption::Application),
        }
    }

    /// The policy by which the levels in its statements are rewritten.
    pub(super) fn level_policy(&self) -> Policy {
        if self.settings.exemption.is_some() { Policy::Observe } else { self.proxy.services.policy }
    }

    /// Whether a statement that names this transaction's level is to go as it is, since the backend has that level already.
    pub(super) fn keeps_level(&self, statement: &Statement) -> bool {
        let is_as_asked = |clause: &LevelClause| {
            !clause.for_session && clause.asked.is_none_or(|asked| asked == Level::ReadCommitted)
        };
        // RESET would go to the server's own default.
        let names_level =
            !matches!(statement.command, Command::SetTransaction { modes: Modes { level: None, .. }, .. });
        self.transaction.has_statement_snapshots() && names_level && statement.level_clauses.iter().all(is_as_asked)
    }

    /// Follows a SET, a RESET or a DISCARD ALL. One that is rolled back is followed too, which can only choose the wrong
    /// one of two serializable ways to run. Gives the error for it, if it is a request that cannot be granted.
    pub(super) fn note_setting(
        &mut self,
        statement: &Statement,
        text: &[u8],
        preludes: &mut Vec<Prelude>,
    ) -> Option<Fields> {
        if !matches!(statement.command, Command::Set(_) | Command::DiscardAll)
            || self.server.predicted().block == Block::Failed
        {
            return None;
        }
        let tokens = Vec::from_iter(Lexer::new(text, self.settings.lexing).take(8));
        let starts = |words: &[&str]| {
            tokens.len() >= words.len() && tokens.iter().zip(words).all(|(token, word)| token.is(word))
        };
        if let Some(clause) =
            statement.level_clauses.iter().rfind(|clause| clause.for_session && !starts(&["set", "local"]))
        {
            self.settings.asked_default = clause.asked.or(self.settings.login_default).unwrap_or(Level::ReadCommitted);
        } else if starts(&["discard"])
            || starts(&["reset", "all"])
            || starts(&["reset", "default_transaction_isolation"])
        {
            self.settings.asked_default = self.settings.login_default.unwrap_or(Level::ReadCommitted);
        }
        let value = tokens.last().map(|value| String::from_utf8_lossy(value.text)).unwrap_or_default();
        let value = value.trim_matches('\'');
        if let Some(timeout) = TIMEOUTS.iter().find(|name| tokens.iter().take(3).any(|token| token.is(name))) {
            let known = if starts(&["set", "local"]) { &mut self.facts.patience } else { &mut self.settings.patience };
            *known = known.iter().copied().chain(patience(timeout, value)).min();
        }
        let names_exemption =
            tokens.windows(3).take(3).any(|name| name[0].is("unskew") && name[1].is(".") && name[2].is("exempt"));
        let is_on = ["on", "true"].iter().any(|word| value.eq_ignore_ascii_case(word));
        match names_exemption {
            true if is_on => self.exempt_transaction(starts(&["set", "local"]), preludes).err(),
            true if self.transaction.characteristics().exemption == Some(Exemption::Request) => {
                Some(Fields::error(code::ACTIVE_TRANSACTION, "unskew: an exemption lasts until its transaction ends"))
            }
            _ => None,
        }
    }

    fn exempt_transaction(&mut self, is_local: bool, preludes: &mut Vec<Prelude>) -> Result<(), Fields> {
        if !self.proxy.services.read_committed.exempt_on_request {
            let message = "unskew: transactions may not exempt themselves";
            return Err(Fields::error(INSUFFICIENT_PRIVILEGE, message)
                .with(Fields::HINT, "The operator can allow it with --exempt-on-request."));
        }
        if !self.transaction.is_protected() {
            return Ok(());
        }
        let is_at_start = matches!(self.transaction.state(), State::NoSnapshot) && self.can_set_level();
        if !(is_local && is_at_start && self.server.predicted().is_clients_block()) {
            let message = "unskew: SET LOCAL unskew.exempt must come after BEGIN, and before any query or savepoint";
            return Err(Fields::error(code::ACTIVE_TRANSACTION, message));
        }
        self.transaction.switch_failed();
        let characteristics = self.transaction.characteristics_mut();
        characteristics.exemption = Some(Exemption::Request);
        preludes.push(Prelude::SetLevel(
            Policy::Observe.transaction_level(characteristics.asked).unwrap_or(characteristics.asked),
        ));
        Ok(())
    }
}
