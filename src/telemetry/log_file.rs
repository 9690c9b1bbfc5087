//! The conflict log. A thread of its own writes it, so a slow or full disk never holds up a commit.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use anyhow::Context;
use prometheus::IntCounter;

use super::Record;

/// Conflicts that may wait for the disk. Further ones are counted and dropped.
const QUEUE: usize = 8192;
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);

enum Job {
    Append(Arc<Record>),
    /// Dropping the sender says that everything before it has been written.
    Flush(SyncSender<()>),
}

pub(super) struct LogFile {
    jobs: SyncSender<Job>,
    drops: IntCounter,
}

impl LogFile {
    pub fn open(path: &Path, drops: IntCounter) -> anyhow::Result<Self> {
        append(path, b"").with_context(|| format!("cannot write the conflict log {}", path.display()))?;
        let (jobs, queue) = sync_channel(QUEUE);
        let (path, lost) = (path.to_owned(), drops.clone());
        std::thread::Builder::new().name("conflict-log".into()).spawn(move || write_jobs(path, &queue, &lost))?;
        Ok(Self { jobs, drops })
    }

    pub fn append(&self, record: Arc<Record>) {
        if self.jobs.try_send(Job::Append(record)).is_err() {
            self.drops.inc();
        }
    }

    pub fn flush(&self) {
        let deadline = Instant::now() + FLUSH_PATIENCE;
        let (done, written) = sync_channel(0);
        while self.jobs.try_send(Job::Flush(done.clone())).is_err() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
        drop(done);
        let _ = written.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    }
}

fn write_jobs(path: PathBuf, queue: &Receiver<Job>, drops: &IntCounter) {
    const BATCH: usize = 256;
    let mut failing = false;
    while let Ok(first) = queue.recv() {
        let (mut lines, mut count, mut flushes) = (Vec::new(), 0, Vec::new());
        for job in std::iter::once(first).chain(queue.try_iter().take(BATCH)) {
            match job {
                Job::Append(record) => {
                    lines.extend(serde_json::to_vec(&record).unwrap_or_default());
                    lines.push(b'\n');
                    count += 1;
                }
                Job::Flush(done) => flushes.push(done),
            }
        }
        let outcome = append(&path, &lines);
        if let Err(error) = &outcome {
            drops.inc_by(count);
            if !failing {
                tracing::error!(file = %path.display(), %error, "cannot write the conflict log; conflicts go unlogged");
            }
        }
        failing = outcome.is_err();
    }
}

/// Opens the file for each batch, so it can be rotated or deleted without a signal.
fn append(path: &Path, lines: &[u8]) -> io::Result<()> {
    let mut file = OpenOptions::new().append(true).create(true).mode(0o640).open(path)?;
    if ends_mid_line(&file, path).unwrap_or(false) {
        file.write_all(b"\n")?;
    }
    file.write_all(lines)
}

/// After a crash or a full disk. Ending that line keeps the damage to one entry.
fn ends_mid_line(file: &File, path: &Path) -> io::Result<bool> {
    let metadata = file.metadata()?;
    let mut last = *b"\n";
    if metadata.is_file() && metadata.len() > 0 {
        File::open(path)?.read_exact_at(&mut last, metadata.len() - 1)?;
    }
    Ok(last != *b"\n")
}
