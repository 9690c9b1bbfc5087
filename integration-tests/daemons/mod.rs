//! Daemon rules.
