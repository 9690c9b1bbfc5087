//! The Firebird backend.
