//! Errors and notices.

use bytes::BufMut;

use super::frame::{Frame, Malformed, put_string};

/// The SQLSTATEs that the proxy raises or looks for.
pub mod code {
    pub const CONNECTION_FAILURE: &str = "08006";
    pub const PROTOCOL_VIOLATION: &str = "08P01";
    pub const FEATURE_NOT_SUPPORTED: &str = "0A000";
    pub const ACTIVE_TRANSACTION: &str = "25001";
    pub const NO_ACTIVE_TRANSACTION: &str = "25P01";
    pub const INVALID_AUTHORIZATION: &str = "28000";
    pub const SERIALIZATION_FAILURE: &str = "40001";
    pub const DEADLOCK: &str = "40P01";
    pub const TOO_MANY_CONNECTIONS: &str = "53300";
    pub const NOT_IN_PREREQUISITE_STATE: &str = "55000";
    pub const LOCK_NOT_AVAILABLE: &str = "55P03";
    pub const QUERY_CANCELED: &str = "57014";
    pub const ADMIN_SHUTDOWN: &str = "57P01";
    pub const CANNOT_CONNECT_NOW: &str = "57P03";
}

/// The fields of an ErrorResponse or a NoticeResponse, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fields(Vec<(u8, Vec<u8>)>);

impl Fields {
    pub const MESSAGE: u8 = b'M';
    pub const DETAIL: u8 = b'D';
    pub const HINT: u8 = b'H';
    pub const POSITION: u8 = b'P';
    pub const CONTEXT: u8 = b'W';
    pub const ROUTINE: u8 = b'R';
    pub(crate) const SCHEMA: u8 = b's';
    pub(crate) const TABLE: u8 = b't';
    pub(crate) const CONSTRAINT: u8 = b'n';
    const SEVERITY: u8 = b'V';
    const CODE: u8 = b'C';

    pub fn error(code: &str, message: impl AsRef<str>) -> Self {
        Self::new("ERROR", code, message.as_ref())
    }

    pub fn fatal(code: &str, message: impl AsRef<str>) -> Self {
        Self::new("FATAL", code, message.as_ref())
    }

    pub fn warning(code: &str, message: impl AsRef<str>) -> Self {
        Self::new("WARNING", code, message.as_ref())
    }

    /// A statement that the proxy will not let through.
    pub fn unsupported(reason: &str) -> Self {
        Self::error(code::FEATURE_NOT_SUPPORTED, format!("unskew: {reason}"))
    }

    pub fn cancelled() -> Self {
        Self::error(code::QUERY_CANCELED, "canceling statement due to user request")
    }

    fn new(severity: &str, code: &str, message: &str) -> Self {
        let fields = [(b'S', severity), (Self::SEVERITY, severity), (Self::CODE, code), (Self::MESSAGE, message)];
        fields.into_iter().fold(Self(Vec::new()), |fields, (kind, text)| fields.with(kind, text))
    }

    pub fn parse(frame: &Frame<impl AsRef<[u8]>>) -> Result<Self, Malformed> {
        let (mut reader, mut fields) = (frame.reader(), Vec::new());
        while let kind @ 1.. = reader.u8()? {
            fields.push((kind, reader.string()?.to_vec()));
        }
        Ok(Self(fields))
    }

    /// Sets a field. A NUL would end it early and turn the rest into fields of its own, so it is dropped.
    pub fn with(mut self, kind: u8, text: impl AsRef<str>) -> Self {
        let text = text.as_ref().bytes().filter(|byte| *byte != 0).collect();
        match self.0.iter_mut().find(|(each, _)| *each == kind) {
            Some(field) => field.1 = text,
            None => self.0.push((kind, text)),
        }
        self
    }

    pub fn without(mut self, kind: u8) -> Self {
        self.0.retain(|(each, _)| *each != kind);
        self
    }

    /// A field, if it is there and is UTF-8.
    pub fn get(&self, kind: u8) -> Option<&str> {
        self.0.iter().find(|(each, _)| *each == kind).and_then(|(_, text)| str::from_utf8(text).ok())
    }

    pub fn code(&self) -> &str {
        self.get(Self::CODE).unwrap_or_default()
    }

    pub fn message(&self) -> &str {
        self.get(Self::MESSAGE).unwrap_or_default()
    }

    /// Whether the connection ends with this.
    pub fn is_fatal(&self) -> bool {
        matches!(self.get(Self::SEVERITY), Some("FATAL" | "PANIC"))
    }

    pub fn frame(&self) -> Frame {
        let is_error = self.is_fatal() || matches!(self.get(Self::SEVERITY), Some("ERROR") | None);
        Frame::build(if is_error { b'E' } else { b'N' }, |out| {
            for (kind, text) in &self.0 {
                out.put_u8(*kind);
                put_string(out, text);
            }
            out.put_u8(0);
        })
    }
}
