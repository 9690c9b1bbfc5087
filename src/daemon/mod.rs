//! Daemon rules in, identity writes out.
