//! Other programs: the unskew binary, and the drivers that `scripts/install` puts in the tools directory.

use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};
use std::time::Duration;

use tokio::process::Command;

pub const UNSKEW: &str = env!("CARGO_BIN_EXE_unskew");

/// A path inside the checkout.
pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A path inside the tools directory: `TOOLS_DIR`, or else `target/tools`.
pub fn tool(path: &str) -> PathBuf {
    let path = std::env::var_os("TOOLS_DIR").map_or_else(|| project("target/tools"), PathBuf::from).join(path);
    assert!(path.exists(), "{} is missing; `make tools` installs it", path.display());
    path
}

pub fn unskew(args: &[&str]) -> Command {
    let mut command = Command::new(UNSKEW);
    command.args(args).env("NO_COLOR", "1");
    command
}

/// Python with psycopg, asyncpg, Django and SQLAlchemy. [`Endpoint::aim`](super::Endpoint::aim) points it at a server.
pub fn python() -> Command {
    let mut command = Command::new("python3");
    command.env("PYTHONPATH", tool("python")).env("PYTHONPYCACHEPREFIX", tool("python").join(".cache"));
    command
}

/// Runs a command to its end, whatever its status.
pub async fn output(command: &mut Command) -> Output {
    let running = command.stdin(Stdio::null()).kill_on_drop(true).output();
    match tokio::time::timeout(Duration::from_secs(240), running).await {
        Ok(output) => output.unwrap_or_else(|error| panic!("cannot run {}: {error}", name(command))),
        Err(_) => panic!("{} hangs", name(command)),
    }
}

/// Asserts that a command succeeds, and gives its standard output.
pub async fn succeeds(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = output(command).await;
    let (stdout, stderr) = (String::from_utf8_lossy(&stdout), String::from_utf8_lossy(&stderr));
    assert!(status.success(), "{} ended with {status}:\n{stdout}\n{stderr}", name(command));
    stdout.into_owned()
}

/// Asserts that a command fails, and gives its standard error.
pub async fn fails(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = output(command).await;
    assert!(!status.success(), "{} should have failed:\n{}", name(command), String::from_utf8_lossy(&stdout));
    String::from_utf8_lossy(&stderr).into_owned()
}

fn name(command: &Command) -> String {
    let command = command.as_std();
    format!("{} {:?}", command.get_program().display(), command.get_args().collect::<Vec<_>>())
}
