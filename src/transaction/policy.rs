//! Which transactions are protected, and at what level the backend runs each.

use crate::sql::Level;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// Every transaction, whatever it asks for.
    All,
    /// Those that ask for SERIALIZABLE or DAEMON SNAPSHOT.
    Requested,
    /// None: transactions are only watched.
    Observe,
}

impl Policy {
    pub fn protects(self, asked: Level) -> bool {
        match self {
            Self::All => true,
            Self::Requested => matches!(asked, Level::Serializable | Level::DaemonSnapshot),
            Self::Observe => false,
        }
    }

    /// The level to give a transaction in place of the one it asked for, if that must change.
    pub fn transaction_level(self, asked: Level) -> Option<Level> {
        (self.protects(asked) || asked == Level::DaemonSnapshot).then_some(Level::RepeatableRead)
    }

    /// The level to make a session's default in place of the one it asked for, if that must change.
    ///
    /// Under [`Policy::Requested`] the backend's setting is our only record that the session wants protection, and
    /// the only one that follows rollbacks and RESET, so there it stays SERIALIZABLE.
    pub fn default_level(self, asked: Option<Level>) -> Option<Level> {
        match (self, asked) {
            (Self::All, _) | (Self::Observe, Some(Level::DaemonSnapshot)) => Some(Level::RepeatableRead),
            (Self::Requested, Some(Level::DaemonSnapshot)) => Some(Level::Serializable),
            _ => None,
        }
    }
}

/// Why a transaction that the policy would protect is left alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exemption {
    Role,
    Application,
    /// The transaction has asked for it.
    Request,
}
