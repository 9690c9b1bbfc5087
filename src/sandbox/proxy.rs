//! `unskew run` as a child process, on free ports.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;

use super::{Process, Scratch};

#[derive(Debug)]
pub struct Proxy {
    pub process: Process,
    pub listen: SocketAddr,
    pub metrics: SocketAddr,
    _scratch: Scratch,
}

impl Proxy {
    /// The command line for `program`, an unskew binary. The user's own `UNSKEW_*` settings do not apply, and the URL
    /// goes by the environment to keep its password out of the process list.
    pub fn command(program: &Path, backend: &str, flags: &[&str]) -> Command {
        let mut command = Command::new(program);
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"UNSKEW_")) {
            command.env_remove(name);
        }
        command.arg("run").args(flags).env("UNSKEW_BACKEND", backend).env("NO_COLOR", "1").env_remove("RUST_LOG");
        for flag in ["--listen", "--metrics"].into_iter().filter(|flag| !flags.contains(flag)) {
            command.args([flag, "127.0.0.1:0"]);
        }
        command
    }

    /// Runs a [`Proxy::command`] and blocks until it listens.
    pub fn start(command: &mut Command) -> anyhow::Result<Self> {
        let scratch = Scratch::new()?;
        let mut process = Process::spawn(command, Signal::SIGKILL, &scratch)?;
        let (listen, metrics) = process.wait_until(|process| {
            let log = process.log();
            let mut whole_lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
            let line = whole_lines.find(|line| line.contains("listening") && line.contains("metrics"))?;
            Some((address(line, "listen")?, address(line, "metrics")?))
        })?;
        Ok(Self { process, listen, metrics, _scratch: scratch })
    }
}

/// The address in a field of a log line, written `name=ADDR` or, in JSON, `"name":"ADDR"`.
fn address(line: &str, name: &str) -> Option<SocketAddr> {
    let (_, rest) = line.split_once(&format!(" {name}=")).or_else(|| line.split_once(&format!("\"{name}\":\"")))?;
    rest.split([' ', ',', '"', '\n']).next()?.parse().ok()
}
