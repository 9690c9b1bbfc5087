//! Reads an operator's text file.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};

use crate::document::yaml::Problem;
pub use crate::document::{MAX_FILE_BYTES, advice, decode, nearest};

/// Reads a file in UTF-8, UTF-16 or UTF-32, with any line endings. `-` is standard input. Errors name the file.
pub fn read(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(if path == Path::new("-") { Path::new("/dev/stdin") } else { path })
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "{} is larger than the limit of {}MiB; is it the right file?",
        path.display(),
        MAX_FILE_BYTES >> 20
    );
    decode(&bytes).map_err(|problem| anyhow!(problem.in_file(path)))
}

/// Reads a file and parses it. An error starts with `file:line:column`.
pub fn load<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, Problem>) -> anyhow::Result<T> {
    parse(&read(path)?).map_err(|problem| anyhow!(problem.in_file(path)))
}
