//! Throwaway database servers for the demo, the benchmarks and the tests.
//!
//! Nothing here outlives the process that made it, however that process ends. Destructors do not run after SIGKILL, so
//! each directory and each server also has a small shell process that waits for a pipe from us to close.

#[cfg(test)]
mod catalog_tests;
pub mod firebird;
pub mod pgbouncer;
pub mod postgres;
mod process;
pub mod proxy;
mod scratch;

use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;

use anyhow::Context;

pub use process::Process;
pub use scratch::Scratch;

/// A loopback port that was free a moment ago. Another process may take it first, so callers try again on failure.
pub fn free_port() -> anyhow::Result<u16> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).context("no loopback port is free")?;
    Ok(listener.local_addr()?.port())
}

/// Looks for a program on `PATH`, then where servers are installed outside an ordinary user's `PATH`.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let elsewhere = ["/usr/local/sbin", "/usr/sbin"].map(PathBuf::from);
    std::env::split_paths(&path).chain(elsewhere).map(|directory| directory.join(name)).find(|path| path.is_file())
}

/// Runs `start` on free ports until it wins the race for one.
pub fn on_free_port<T>(mut start: impl FnMut(u16) -> anyhow::Result<T>) -> anyhow::Result<T> {
    const ATTEMPTS: usize = 5;
    for _ in 1..ATTEMPTS {
        if let Ok(started) = start(free_port()?) {
            return Ok(started);
        }
    }
    start(free_port()?)
}
