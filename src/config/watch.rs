//! Follows a file, so that it can be edited under a running proxy.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch::{Receiver, Sender, channel};

use super::text;
use super::yaml::Problem;

/// The file is read, not stat'ed: that also sees a swapped symbolic link and two saves within one clock tick.
const POLL: Duration = Duration::from_millis(500);
/// An editor may save in several writes, and half a file can be valid. So two reads this far apart must agree.
const SETTLE: Duration = Duration::from_millis(100);

/// What a file held. The version starts at 1 and rises with every new content that is accepted.
#[derive(Debug)]
pub struct Versioned<T> {
    pub version: u64,
    pub value: Arc<T>,
}

impl<T> Clone for Versioned<T> {
    fn clone(&self) -> Self {
        Self { version: self.version, value: self.value.clone() }
    }
}

/// Loads a file now, and again when it changes or SIGHUP arrives, until the last receiver is dropped.
///
/// A file that does not parse is logged and leaves the old value in place. `reloaded` hears whether each reload was
/// accepted. Call this inside a tokio runtime.
pub fn watch<T: Send + Sync + 'static>(
    path: PathBuf,
    parse: impl Fn(&str) -> Result<T, Problem> + Send + Sync + 'static,
    reloaded: impl Fn(bool) + Send + 'static,
) -> anyhow::Result<Receiver<Versioned<T>>> {
    let hangups = signal(SignalKind::hangup()).context("cannot listen for SIGHUP")?;
    let accepted = text::read(&path)?;
    let value = parse(&accepted).map_err(|problem| anyhow!(problem.in_file(&path)))?;
    let (sender, receiver) = channel(Versioned { version: 1, value: Arc::new(value) });
    tokio::spawn(Watcher { path, parse, sender, accepted }.run(hangups, reloaded));
    Ok(receiver)
}

struct Watcher<T, P> {
    path: PathBuf,
    parse: P,
    sender: Sender<Versioned<T>>,
    accepted: String,
}

impl<T, P: Fn(&str) -> Result<T, Problem>> Watcher<T, P> {
    async fn run(mut self, mut hangups: Signal, reloaded: impl Fn(bool)) {
        let mut seen = Ok(self.accepted.clone());
        loop {
            let asked = tokio::select! {
                () = self.sender.closed() => return,
                Some(()) = hangups.recv() => true,
                () = tokio::time::sleep(POLL) => false,
            };
            let mut content = self.read().await;
            if content == seen && !asked {
                continue;
            }
            loop {
                tokio::time::sleep(SETTLE).await;
                if std::mem::replace(&mut content, self.read().await) == content {
                    break;
                }
            }
            seen = content.clone();
            let outcome = content.and_then(|text| self.accept(text));
            match &outcome {
                Ok(()) => {
                    tracing::info!(file = %self.path.display(), version = self.sender.borrow().version, "reloaded")
                }
                Err(error) => {
                    tracing::error!(%error, "the file was not reloaded; its last good content stays in force")
                }
            }
            reloaded(outcome.is_ok());
        }
    }

    async fn read(&self) -> Result<String, String> {
        let path = self.path.clone();
        let read = tokio::task::spawn_blocking(move || text::read(&path).map_err(|error| format!("{error:#}")));
        read.await.unwrap_or_else(|error| Err(error.to_string()))
    }

    fn accept(&mut self, text: String) -> Result<(), String> {
        if text != self.accepted {
            let value = Arc::new((self.parse)(&text).map_err(|problem| problem.in_file(&self.path))?);
            self.sender.send_modify(|current| *current = Versioned { version: current.version + 1, value });
            self.accepted = text;
        }
        Ok(())
    }
}
