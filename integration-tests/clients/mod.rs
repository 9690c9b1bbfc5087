//! Real drivers and tools.
