//! The life of a transaction, whatever the backend.
