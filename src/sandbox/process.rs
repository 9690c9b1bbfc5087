//! A child process that cannot outlive us, with its output in a log file.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::scratch::{Scratch, helper};

const PATIENCE: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A line on its input dismisses the guard; end of input means that we died. Its wait is bounded because an orphan
/// stays a zombie where nothing reaps it, as in some containers.
const GUARD: &str = r#"read -r _ && exit; kill -s "$2" "$1"; n=0
while [ $n -lt 50 ] && kill -0 "$1"; do sleep 0.1; n=$((n + 1)); done"#;

#[derive(Debug)]
pub struct Process {
    name: String,
    child: Child,
    guard: Child,
    halt: Signal,
    log: PathBuf,
}

impl Process {
    /// Starts `command`. `halt` is the signal that ends it and its own children at once.
    pub fn spawn(command: &mut Command, halt: Signal, scratch: &Scratch) -> anyhow::Result<Self> {
        let name = command.get_program().to_string_lossy().into_owned();
        let (output, log) = scratch.new_log()?;
        let lease = scratch.lease()?;
        command.process_group(0).stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        let mut child = command.spawn().with_context(|| format!("cannot run {name}"))?;
        let mut guard = helper(GUARD);
        guard.arg(child.id().to_string()).arg(halt.as_str().trim_start_matches("SIG"));
        match guard.stdin(Stdio::piped()).stdout(lease).spawn() {
            Ok(guard) => Ok(Self { name, child, guard, halt, log }),
            Err(error) => {
                let _ = child.kill().and_then(|()| child.wait());
                Err(error).context("cannot run /bin/sh")
            }
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Everything that the process has printed so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// The exit status, once there is one.
    pub fn exited(&mut self) -> anyhow::Result<Option<ExitStatus>> {
        let status = self.child.try_wait()?;
        // The pid may now be reused, so the guard must never signal it.
        if status.is_some()
            && let Some(mut input) = self.guard.stdin.take()
        {
            let _ = input.write_all(b"\n");
            self.guard.wait()?;
        }
        Ok(status)
    }

    /// Sends a signal, unless the process has already been seen to exit.
    pub fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        if self.guard.stdin.is_some() {
            kill(Pid::from_raw(self.pid().try_into()?), signal)?;
        }
        Ok(())
    }

    /// Waits until `ready` gives a value. If the process exits first, the error holds its log.
    pub fn wait_until<T>(&mut self, mut ready: impl FnMut(&Self) -> Option<T>) -> anyhow::Result<T> {
        self.poll("become ready", |process| match (ready(process), process.exited()?) {
            (None, Some(status)) => bail!("{} ended with {status}:\n{}", process.name, process.log().trim_end()),
            (value, _) => Ok(value),
        })
    }

    pub fn wait(&mut self) -> anyhow::Result<ExitStatus> {
        self.poll("exit", Self::exited)
    }

    fn poll<T>(&mut self, goal: &str, mut f: impl FnMut(&mut Self) -> anyhow::Result<Option<T>>) -> anyhow::Result<T> {
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            if let Some(value) = f(self)? {
                return Ok(value);
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        bail!("{} did not {goal} within {PATIENCE:?}:\n{}", self.name, self.log().trim_end())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.signal(self.halt).and_then(|()| self.wait()).is_err() {
            let _ = self.signal(Signal::SIGKILL).and_then(|()| self.wait());
        }
    }
}

/// Runs a program to its end, which has to be a success.
pub(super) fn run(command: &mut Command) -> anyhow::Result<()> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}"))?;
    anyhow::ensure!(
        output.status.success(),
        "{program} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim_end()
    );
    Ok(())
}
