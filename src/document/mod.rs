//! The contents of files that operators write: from bytes to text, from text to a tree, and what to say of a slip.

mod advice;
mod encoding;
pub mod yaml;

pub use advice::{advice, nearest};
pub use encoding::decode;

pub const MAX_FILE_BYTES: u64 = 4 << 20;
