//! Histories run without a database.
