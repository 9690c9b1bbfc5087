//! The threads that serve clients.
//!
//! Each has a runtime of its own, and a connection stays on the thread that it was given. A round trip then wakes one
//! thread, where a work-stealing runtime would also wake a second to look for work.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use tokio::net::TcpStream;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

/// The SQL parser recurses, within limits that assume this much stack.
pub const STACK_BYTES: usize = 8 << 20;

/// Dropping it ends every task, and waits for that.
pub struct Workers(Vec<Worker>);

struct Worker {
    runtime: Handle,
    /// Each task holds a copy, so the count of references is the load.
    tasks: Arc<()>,
    stop: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        (0..count).map(|_| Worker::start()).collect::<Result<_, _>>().map(Self)
    }

    /// Runs a task on the thread that has the fewest.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(worker) = self.0.iter().min_by_key(|worker| Arc::strong_count(&worker.tasks)) {
            let counted = worker.tasks.clone();
            worker.runtime.spawn(async move {
                task.await;
                drop(counted);
            });
        }
    }
}

impl Worker {
    fn start() -> io::Result<Self> {
        let (started, handle) = std::sync::mpsc::channel();
        let (stop, stopped) = oneshot::channel();
        let work = move || match Builder::new_current_thread().thread_stack_size(STACK_BYTES).enable_all().build() {
            Ok(runtime) => {
                started.send(Ok(runtime.handle().clone())).ok();
                runtime.block_on(stopped).ok();
            }
            Err(error) => drop(started.send(Err(error))),
        };
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(work)?;
        Ok(Self { runtime: handle.recv().map_err(io::Error::other)??, tasks: Arc::default(), stop, thread })
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        for Worker { stop, thread, .. } in self.0.drain(..) {
            drop(stop);
            thread.join().ok();
        }
    }
}

/// Has the calling task's thread watch a socket that another thread accepted.
pub fn register_socket(stream: TcpStream) -> io::Result<TcpStream> {
    TcpStream::from_std(stream.into_std()?)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn tasks_spread_over_the_threads_and_end_with_them() {
        let (workers, (ran, threads)) = (Workers::start(3).unwrap(), std::sync::mpsc::channel());
        for ran in std::iter::repeat_n(ran, 3) {
            workers.spawn(async move {
                ran.send(std::thread::current().id()).unwrap();
                std::future::pending().await
            });
        }
        assert_eq!(threads.iter().take(3).collect::<HashSet<_>>().len(), 3);
        drop(workers);
        assert_eq!(threads.try_recv(), Err(std::sync::mpsc::TryRecvError::Disconnected));
    }
}
