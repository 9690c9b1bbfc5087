//! The wire protocol, message by message.
