//! Runs each accepted connection as a task of its own, and keeps count of them.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use tokio::sync::Semaphore;
use tracing::Instrument;

use super::workers::Workers;
use super::{Backend, Registry, Services};
use crate::telemetry::ConnectionRefusal;

pub struct Connections {
    services: Arc<Services>,
    sockets: Arc<Semaphore>,
    capacity: usize,
    workers: Workers,
}

impl Connections {
    /// Sockets allowed beyond `max-connections`, for cancel requests and for telling a client that the proxy is full.
    const SPARE: usize = 256;
    const LAST_WORDS: Duration = Duration::from_millis(250);

    /// Unless `threads` is set. Each one more adds to the wait for the certifier's lock.
    const MAX_THREADS: usize = 16;

    pub fn new(services: &Arc<Services>) -> anyhow::Result<Self> {
        let capacity = services.config.max_connections + Self::SPARE;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads = services.config.threads.map_or(cores.min(Self::MAX_THREADS), usize::from);
        let workers =
            Workers::start(threads).with_context(|| format!("cannot start {threads} threads; lower --threads"))?;
        Ok(Self { services: services.clone(), sockets: Arc::new(Semaphore::new(capacity)), capacity, workers })
    }

    /// Takes the result of one `accept`. Past the limit, the connection is closed without a word.
    ///
    /// It runs on another thread, so it should first [`register_socket`](super::register_socket) its socket.
    pub async fn spawn(&self, accepted: io::Result<impl Future<Output = ()> + Send + 'static>) {
        match (accepted, self.sockets.clone().try_acquire_owned()) {
            (Ok(connection), Ok(permit)) => {
                let span = tracing::debug_span!("connection", number = self.services.next_span_number());
                self.workers.spawn(async move {
                    connection.instrument(span).await;
                    drop(permit);
                });
            }
            (Ok(_), Err(_)) => self.services.telemetry.refused_connection(ConnectionRefusal::TooMany),
            (Err(error), _) => {
                // Most likely the process is out of file descriptors, which trying again at once would not mend.
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }

    /// Waits for `stop`, asks the sessions to end, and waits until they have or the drain timeout has passed.
    ///
    /// Go on accepting meanwhile: a cancel request may need a new connection, and a client deserves a reason.
    pub async fn drain_on(&self, stop: impl Future<Output = ()>, registry: &Registry<impl Backend>) {
        stop.await;
        registry.drain();
        let open = || self.capacity - self.sockets.available_permits();
        tracing::info!(connections = open(), "draining");
        let emptied = async {
            // A socket that has not logged in has no transaction to wait for, and gets only a moment to hear why.
            let mut last_client = Instant::now();
            while open() > 0 && last_client.elapsed() < Self::LAST_WORDS {
                if self.services.telemetry.connections() > 0 {
                    last_client = Instant::now();
                }
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        if tokio::time::timeout(self.services.config.drain_timeout, emptied).await.is_err() {
            tracing::warn!(connections = open(), "the drain timed out; the backend rolls back what is still open");
        }
    }
}
