//! Settings, metrics and reports.
