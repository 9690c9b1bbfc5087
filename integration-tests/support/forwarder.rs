//! A TCP forwarder that counts round trips, and delays, holds or cuts what passes. It knows no protocol.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use super::{Endpoint, eventually};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    ToServer,
    ToClient,
}

/// Dereferences to the [`Endpoint`] that reaches the same database through the forwarder.
pub struct Forwarder {
    endpoint: Endpoint,
    shared: Arc<Shared>,
    acceptor: JoinHandle<()>,
}

#[derive(Default)]
struct Shared {
    seed: u64,
    max_delay: Duration,
    fragmenting: AtomicBool,
    refusing: AtomicBool,
    traps: Mutex<Vec<Trap>>,
    held: AtomicU64,
    /// Every connection so far, oldest first.
    traffic: Mutex<Vec<Traffic>>,
    cuts: watch::Sender<()>,
    releases: watch::Sender<()>,
}

#[derive(Default)]
struct Traffic {
    /// The client's first few hundred bytes.
    opening: Vec<u8>,
    client_spoke_last: bool,
    round_trips: u64,
}

impl Traffic {
    fn opened_with(&self, text: &str) -> bool {
        memchr::memmem::find(&self.opening, text.as_bytes()).is_some()
    }

    fn record(&mut self, direction: Direction, bytes: &[u8]) {
        let from_client = direction == Direction::ToServer;
        if from_client {
            self.opening.extend(bytes.iter().take(512 - self.opening.len()));
        }
        self.round_trips += u64::from(self.client_spoke_last && !from_client);
        self.client_spoke_last = from_client;
    }
}

/// Springs once, on the first read that contains `pattern`.
struct Trap {
    /// Text that the connection opened with; empty for any connection.
    connection: String,
    direction: Direction,
    pattern: Vec<u8>,
    action: Action,
}

enum Action {
    Cut,
    Hold,
}

impl Forwarder {
    pub async fn start(target: &Endpoint) -> Self {
        Self::with_delays(target, 0, Duration::ZERO).await
    }

    /// Delays one read in three by up to `max_delay`, so that connections overtake each other.
    pub async fn with_delays(target: &Endpoint, seed: u64, max_delay: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = target.via(listener.local_addr().unwrap().port());
        let shared = Arc::new(Shared { seed, max_delay, ..Shared::default() });
        let (state, address) = (shared.clone(), target.address());
        let acceptor = tokio::spawn(async move {
            let mut links = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                if let (false, Ok(server)) = (state.refusing.load(SeqCst), TcpStream::connect(address).await) {
                    links.spawn(Link::new(state.clone()).run(client, server));
                }
            }
        });
        Self { endpoint, shared, acceptor }
    }

    /// For each connection so far, oldest first, how often the server has answered the client.
    pub fn round_trips(&self) -> Vec<u64> {
        self.shared.traffic.lock().iter().map(|traffic| traffic.round_trips).collect()
    }

    /// The same for the latest connection that opened with `text`, such as an application name.
    pub fn round_trips_of(&self, text: &str) -> u64 {
        self.shared
            .traffic
            .lock()
            .iter()
            .rfind(|traffic| traffic.opened_with(text))
            .expect("no such connection")
            .round_trips
    }

    /// From now on, passes bytes on in pieces of random size.
    pub fn fragment(&self) {
        self.shared.fragmenting.store(true, SeqCst);
    }

    /// Closes every open connection.
    pub fn cut(&self) {
        self.shared.cuts.send_replace(());
    }

    /// While set, new connections are closed at once.
    pub fn refuse(&self, refusing: bool) {
        self.shared.refusing.store(refusing, SeqCst);
    }

    /// Closes the next connection on which `pattern` travels in `direction`, losing those bytes.
    pub fn cut_on(&self, direction: Direction, pattern: &str) {
        self.set_trap("", direction, pattern, Action::Cut);
    }

    /// Holds up the next bytes that contain `pattern`, and those behind them, until [`Forwarder::release`].
    pub fn hold_on(&self, direction: Direction, pattern: &str) {
        self.set_trap("", direction, pattern, Action::Hold);
    }

    /// Holds up whatever comes next on a connection that opened with `text`, such as an application name.
    pub fn hold_next_of(&self, text: &str, direction: Direction) {
        self.set_trap(text, direction, "", Action::Hold);
    }

    fn set_trap(&self, connection: &str, direction: Direction, pattern: &str, action: Action) {
        self.shared.traps.lock().push(Trap {
            connection: connection.into(),
            direction,
            pattern: pattern.into(),
            action,
        });
    }

    pub async fn wait_until_holding(&self) {
        eventually("the forwarder to hold something", async || self.shared.held.load(SeqCst) > 0).await;
    }

    pub fn release(&self) {
        self.shared.held.store(0, SeqCst);
        self.shared.releases.send_replace(());
    }
}

impl Deref for Forwarder {
    type Target = Endpoint;

    fn deref(&self) -> &Endpoint {
        &self.endpoint
    }
}

impl Drop for Forwarder {
    fn drop(&mut self) {
        self.acceptor.abort();
    }
}

struct Link {
    shared: Arc<Shared>,
    number: usize,
    cuts: watch::Receiver<()>,
}

impl Link {
    fn new(shared: Arc<Shared>) -> Self {
        shared.traffic.lock().push(Traffic::default());
        let number = shared.traffic.lock().len() - 1;
        Self { cuts: shared.cuts.subscribe(), shared, number }
    }

    async fn run(self, mut client: TcpStream, mut server: TcpStream) -> io::Result<()> {
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
        let requests = self.pump(Direction::ToServer, from_client, to_server);
        let replies = self.pump(Direction::ToClient, from_server, to_client);
        let mut cuts = self.cuts.clone();
        tokio::select! {
            biased;
            _ = cuts.changed() => Ok(()),
            ended = async { tokio::try_join!(requests, replies) } => ended.map(drop),
        }
    }

    async fn pump(&self, direction: Direction, mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> io::Result<()> {
        let mut random = StdRng::seed_from_u64(self.shared.seed << 20 | (self.number as u64) << 1 | direction as u64);
        let mut buffer = vec![0; 64 << 10];
        loop {
            let fragmenting = self.shared.fragmenting.load(SeqCst);
            let length = from.read(&mut buffer).await?;
            let mut bytes = &buffer[..length];
            if bytes.is_empty() {
                return to.shutdown().await;
            }
            self.shared.traffic.lock()[self.number].record(direction, bytes);
            self.spring_traps(direction, bytes).await?;
            if !self.shared.max_delay.is_zero() && random.random_ratio(1, 3) {
                tokio::time::sleep(self.shared.max_delay.mul_f64(random.random())).await;
            }
            while fragmenting && bytes.len() > 1 && random.random_ratio(3, 4) {
                let (piece, rest) = bytes.split_at(random.random_range(1..bytes.len()));
                to.write_all(piece).await?;
                tokio::time::sleep(Duration::from_micros(1)).await;
                bytes = rest;
            }
            to.write_all(bytes).await?;
        }
    }

    async fn spring_traps(&self, direction: Direction, bytes: &[u8]) -> io::Result<()> {
        let matches = |trap: &mut Trap| {
            trap.direction == direction
                && self.shared.traffic.lock()[self.number].opened_with(&trap.connection)
                && memchr::memmem::find(bytes, &trap.pattern).is_some()
        };
        let sprung = self.shared.traps.lock().extract_if(.., matches).next();
        match sprung.map(|trap| trap.action) {
            None => Ok(()),
            Some(Action::Cut) => Err(io::ErrorKind::ConnectionAborted.into()),
            Some(Action::Hold) => {
                let mut releases = self.shared.releases.subscribe();
                self.shared.held.fetch_add(1, SeqCst);
                releases.changed().await.map_err(io::Error::other)
            }
        }
    }
}
