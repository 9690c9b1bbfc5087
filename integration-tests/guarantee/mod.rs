//! Anomalies cannot commit, and harmless transactions do.
