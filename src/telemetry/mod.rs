//! Metrics, the conflict log and health.
