//! Footprints against a real catalog.
