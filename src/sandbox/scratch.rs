//! A private directory that is removed once its maker and every server in it have gone.

use super::process::run;
use std::fs::{self, File, Permissions};
use std::io::PipeWriter;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::Context;
use nix::unistd::{Uid, User};

/// Database servers refuse to run as root, so root runs them as this account.
const UNPRIVILEGED: &str = "nobody";

#[derive(Debug)]
pub struct Scratch {
    path: PathBuf,
    /// The account that owns the directory, when that is not our own.
    owner: Option<User>,
    /// The sweeper removes the directory when the last copy of this is closed.
    lease: Option<PipeWriter>,
    sweeper: Child,
}

impl Scratch {
    pub fn new() -> anyhow::Result<Self> {
        let owner = match Uid::effective().is_root() {
            true => Some(User::from_name(UNPRIVILEGED)?.context("root needs the account `nobody` to run a server as")?),
            false => None,
        };
        let directory = tempfile::Builder::new()
            .prefix("unskew-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir()
            .context("cannot make a temporary directory; point TMPDIR at a writable one")?;
        let (leases, lease) = std::io::pipe()?;
        let sweeper = helper(r#"read -r _; rm -rf -- "$1""#).arg(directory.path()).stdin(leases).spawn()?;
        let scratch = Self { path: directory.keep(), owner, lease: Some(lease), sweeper };
        scratch.hand_over(&scratch.path)?;
        Ok(scratch)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether programs run here under another account than ours.
    pub fn changes_account(&self) -> bool {
        self.owner.is_some()
    }

    /// Writes a file that only the directory's owner can read.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> anyhow::Result<PathBuf> {
        let path = self.path.join(name);
        fs::write(&path, contents).with_context(|| format!("cannot write {}", path.display()))?;
        fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        self.hand_over(&path)?;
        Ok(path)
    }

    /// A command that runs in the directory, as its owner.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command.current_dir(&self.path);
        if let Some(owner) = &self.owner {
            command.uid(owner.uid.as_raw()).gid(owner.gid.as_raw());
        }
        command
    }

    /// An installation under root's home is out of reach of the account that runs the server, which gets a copy.
    pub(super) fn within_reach(&self, installation: &Path) -> anyhow::Result<PathBuf> {
        let open = |directory: &Path| directory.metadata().is_ok_and(|meta| meta.permissions().mode() & 0o001 != 0);
        if !self.changes_account() || installation.ancestors().all(open) {
            return Ok(installation.to_owned());
        }
        let copy = self.path.join("installation");
        run(Command::new("cp").arg("-R").arg(installation).arg(&copy))?;
        run(Command::new("chmod").args(["-R", "a+rX"]).arg(&copy))?;
        Ok(copy)
    }

    pub(super) fn new_log(&self) -> anyhow::Result<(File, PathBuf)> {
        Ok(tempfile::Builder::new().prefix("log-").append(true).tempfile_in(&self.path)?.keep()?)
    }

    /// Keeps the directory until the returned handle is closed.
    pub(super) fn lease(&self) -> anyhow::Result<PipeWriter> {
        Ok(self.lease.as_ref().context("the directory is being removed")?.try_clone()?)
    }

    fn hand_over(&self, path: &Path) -> anyhow::Result<()> {
        let Some(owner) = &self.owner else { return Ok(()) };
        chown(path, Some(owner.uid.as_raw()), Some(owner.gid.as_raw()))
            .with_context(|| format!("cannot give {} to {}", path.display(), owner.name))
    }
}

impl Drop for Scratch {
    /// Waits for the removal, so every [`Process`](super::Process) of this directory has to be dropped first.
    fn drop(&mut self) {
        self.lease = None;
        let _ = self.sweeper.wait();
    }
}

/// A shell script that tidies up after us. It has its own process group, so that Ctrl-C does not end it with us.
pub(super) fn helper(script: &str) -> Command {
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(format!("trap '' HUP INT TERM; {script}")).arg("unskew-sandbox");
    command.process_group(0).stdout(Stdio::null()).stderr(Stdio::null());
    command
}
