//! The PostgreSQL backend.

pub mod catalog;
