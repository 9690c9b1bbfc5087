//! What the proxy must know of a session in order to read its statements.

use std::collections::HashMap;
use std::sync::Arc;

use super::reload::Reloadable;
use crate::coordinator::Version;
use crate::postgres::encoding::Encoding;
use crate::postgres::wire::{Frame, Malformed};
use crate::sql::analysis::{Analyzer, Environment};
use crate::sql::control::Level;
use crate::sql::lexer::Lexing;

pub struct Context {
    pub encoding: Encoding,
    pub lexing: Lexing,
    pub application: Arc<str>,
    /// The user who logged in.
    pub user: Arc<str>,
    pub default_level: Level,
    /// Whether `idle_in_transaction_session_timeout` is set, which a block of ours must not trip.
    pub limits_idling: bool,
    /// The session may differ from what is recorded here.
    pub stale: bool,
    /// A cursor of this session may outlive its transaction.
    pub holds_cursors: bool,
    /// Dynamic SQL may have redefined a prepared statement.
    pub doubts_statements: bool,
    /// When each statement that SQL prepared was prepared, as of the last probe that asked.
    pub prepared_at: HashMap<String, String>,
    pub version: Arc<Version>,
    pub environment: Option<Arc<Environment>>,
    pub analyzer: Option<Arc<Analyzer>>,
    /// When the backend last loaded its configuration, as of the last probe.
    pub configured_at: String,
    /// `None` until a transaction needs it, and again after a reload.
    pub reloadable: Option<Reloadable>,
}

impl Context {
    pub fn new(version: Arc<Version>) -> Self {
        Self {
            encoding: Encoding::default(),
            lexing: Lexing::default(),
            application: "".into(),
            user: "".into(),
            default_level: Level::RepeatableRead,
            limits_idling: false,
            stale: true,
            holds_cursors: false,
            doubts_statements: false,
            prepared_at: HashMap::new(),
            version,
            environment: None,
            analyzer: None,
            configured_at: String::new(),
            reloadable: None,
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
                let known = self.environment.as_ref().and_then(|known| known.settings.get("timezone"));
                self.stale |= known.is_some_and(|known| known.as_bytes() != zone);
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

    /// Who the session is: the user who logged in, and the role that it has taken.
    pub fn roles(&self) -> (&str, &str) {
        (&self.user, self.environment.as_ref().map_or("", |known| &known.role))
    }

    pub fn has_temporary_schema(&self) -> bool {
        self.environment.as_ref().is_none_or(|known| known.schemas.iter().any(|schema| schema.starts_with("pg_temp_")))
    }
}
