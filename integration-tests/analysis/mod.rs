//! Footprints, checked against what a real server does with the same statements.

mod bounds;
mod catalog;
mod copy;
mod examples;
mod generate;
mod orms;
mod probe;
mod property;
mod sessions;
mod through_proxy;
mod values;
