//! Retries, TLS and faults.
