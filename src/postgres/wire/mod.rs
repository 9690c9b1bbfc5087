//! PostgreSQL's wire protocol, versions 3.0 and 3.2, as functions over buffers.

pub mod backend;
mod error;
mod frame;
pub mod frontend;
pub mod startup;

pub use error::{Fields, code};
pub use frame::{Borrowed, Frame, Malformed, Reader};
