//! The Unix socket that clients can connect to.

use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use tokio::net::{UnixListener, UnixStream};

/// A Unix socket under the name that libpq looks for, removed on drop.
pub struct SocketFile {
    listener: UnixListener,
    path: PathBuf,
}

impl SocketFile {
    pub async fn bind(directory: &Path, port: u16) -> anyhow::Result<Self> {
        let path = directory.join(format!(".s.PGSQL.{port}"));
        if UnixStream::connect(&path).await.is_ok() {
            bail!("{} is in use; choose another port with --listen, or another --socket-dir", path.display());
        }
        let bind = || {
            if path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket()) {
                std::fs::remove_file(&path)?;
            }
            let listener = UnixListener::bind(&path)?;
            // As with the server's own socket, the directory decides who may connect.
            std::fs::set_permissions(&path, PermissionsExt::from_mode(0o777)).map(|()| listener)
        };
        let listener = bind().with_context(|| format!("cannot listen on {}; check --socket-dir", path.display()))?;
        Ok(Self { listener, path })
    }

    pub async fn accept(file: Option<&Self>) -> std::io::Result<UnixStream> {
        match file {
            Some(file) => Ok(file.listener.accept().await?.0),
            None => std::future::pending().await,
        }
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        std::fs::remove_file(&self.path).ok();
    }
}
