//! The abort-rate model.
