//! Firebird's wire protocol, versions 13 to 15, without I/O.
//!
//! Packets carry no length, so finding the end of one means decoding all of it, and rows can be decoded only with the
//! format that an earlier packet declared.

mod exercise;
pub mod format;
pub mod handshake;
pub mod info;
pub mod op;
pub mod reply;
pub mod request;
pub mod status;
pub mod tpb;
mod xdr;

pub use exercise::decode_everything;
pub use xdr::{Decoded, Malformed, Reader, Stop, Writer};

/// The server's number for a transaction, statement, blob or request of one connection.
pub type Handle = u16;

/// Stands for the newest object, whose handle a lazy client has not waited to hear.
pub const NEWEST: Handle = 0xffff;

#[cfg(test)]
mod tests;
