//! What the proxy must know of a session in order to read its statements.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::marks::SettingsWatch;
use super::probe::SpareKey;
use super::reload::Reloadable;
use crate::coordinator::Version;
use crate::footprint::Origin;
use crate::postgres::encoding::Encoding;
use crate::postgres::wire::{Frame, Malformed};
use crate::sql::Level;
use crate::sql::token::Lexing;
use crate::transaction::Exemption;
use crate::transaction::core::PlanningContext;

pub struct Settings {
    pub encoding: Encoding,
    pub lexing: Lexing,
    pub application: Arc<str>,
    /// The user who logged in.
    pub user: Arc<str>,
    /// The backend's default isolation level.
    pub default_level: Level,
    /// The one that the session would have without the proxy, and the one that RESET would go back to.
    pub asked_default: Level,
    pub login_default: Option<Level>,
    /// As of the last probe between transactions.
    pub exemption: Option<Exemption>,
    /// The longest wait in the queue that the session's timeouts allow.
    pub patience: Option<Duration>,
    /// Whether `idle_in_transaction_session_timeout` is set, which a block of ours must not trip.
    pub limits_idling: bool,
    /// `client_connection_check_interval`, unless it is off.
    pub client_check_interval: Option<Duration>,
    pub(super) spare_key: SpareKey,

    /// A cursor of this session may outlive its transaction.
    pub holds_cursors: bool,
    /// Dynamic SQL may have redefined a prepared statement.
    pub suspects_statements: bool,
    /// When each statement that SQL prepared was prepared, as of the last probe that asked.
    pub prepared_at: HashMap<String, String>,
    /// While it is stale, the rest of what a probe tells may be out of date too.
    pub planning: PlanningContext,
    /// When the backend last loaded its configuration, as of the last probe.
    pub configured_at: String,
    /// `None` until a transaction needs it, and again after a reload.
    pub reloadable: Option<Reloadable>,
    pub watch: SettingsWatch,
    /// The last statement for which the server was asked which tables it had used.
    pub last_unknown_code: Option<Origin>,
}

impl Settings {
    pub fn new(version: Arc<Version>, login_default: Option<Level>) -> Self {
        Self {
            encoding: Encoding::default(),
            lexing: Lexing::default(),
            application: "".into(),
            user: "".into(),
            default_level: Level::RepeatableRead,
            asked_default: Level::ReadCommitted,
            login_default,
            exemption: None,
            patience: None,
            limits_idling: false,
            client_check_interval: None,
            spare_key: SpareKey::default(),

            holds_cursors: false,
            suspects_statements: false,
            prepared_at: HashMap::new(),
            planning: PlanningContext::new(version),
            configured_at: String::new(),
            reloadable: None,
            watch: SettingsWatch::default(),
            last_unknown_code: None,
        }
    }

    pub fn note_parameter(&mut self, frame: &Frame<impl AsRef<[u8]>>) -> Result<(), Malformed> {
        let mut reader = frame.reader();
        match (reader.string()?, reader.string()?) {
            (b"client_encoding", name) => self.set_encoding(name),
            (b"standard_conforming_strings", value) => self.lexing.standard_strings = value == b"on",
            (b"session_authorization", name) if self.user.is_empty() => {
                self.user = String::from_utf8_lossy(name).into()
            }
            (b"TimeZone", zone) => {
                let known = self.planning.environment().and_then(|known| known.settings.get("timezone"));
                self.planning.is_stale |= known.is_some_and(|known| known.as_bytes() != zone);
            }
            (b"application_name", name) => self.application = String::from_utf8_lossy(name).into(),
            _ => {}
        }
        Ok(())
    }

    pub fn set_encoding(&mut self, name: &[u8]) {
        self.encoding = Encoding::named(name);
        self.lexing.utf8 = self.encoding == Encoding::Utf8;
    }

    pub fn has_temporary_schema(&self) -> bool {
        self.planning
            .environment()
            .is_none_or(|known| known.schemas.iter().any(|schema| schema.starts_with("pg_temp_")))
    }
}
