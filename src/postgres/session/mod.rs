//! One client's session: the relay between its connection and its own connection to the backend.
//!
//! | Files | Job |
//! |---|---|
//! | `pump` | Moves bytes on both sockets |
//! | `simple`, `extended`, `prepare` | Handle the client's messages, one at a time |
//! | `admission`, `run`, `control`, `maintenance` | Admit each statement: plan it, and predict what it does |
//! | `schedule`, `patience`, `levels` | Queue a statement, and choose the level that the backend runs it at |
//! | `server/` | Sends to the backend, and keeps the queue of replies that it owes |
//! | `replies`, `outdated`, `failure` | Match each reply with that queue, and record the footprint |
//! | `commit`, `verify`, `daemons` | Drive the transaction core to a verdict wherever the backend could commit |
//! | `retry`, `inbox`, `outbox`, `generated` | Replay a transaction that met a conflict |
//! | `probe`, `internal`, `look`, `marks`, `touched`, `reachable` | Ask the backend what it does not report |
//! | `names`, `settings`, `facts`, `reload`, `rewrite` | Plain data |
//!
//! Replies are not waited for one by one, so between two Syncs the session runs ahead of the backend, on the prediction
//! that everything succeeds. That is safe because after an error the backend ignores the rest. Before a commit, the
//! session lets the queue run empty, and then knows the whole footprint.

mod admission;
mod commit;
mod control;
mod daemons;
mod extended;
mod facts;
mod failure;
mod generated;
mod inbox;
mod internal;
mod levels;
mod look;
mod maintenance;
mod marks;
mod names;
mod outbox;
mod outdated;
mod patience;
mod prepare;
mod probe;
mod pump;
mod reachable;
mod reload;
mod replies;
mod retry;
mod rewrite;
mod run;
mod schedule;
mod server;
mod settings;
mod simple;
mod touched;
mod verify;

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Sleep;

use self::facts::Facts;
use self::generated::GeneratedValues;
use self::inbox::Inbox;
use self::internal::Answer;
use self::names::Names;
use self::outbox::{Outbox, Withdraw};
use self::outdated::Suspect;
use self::retry::Withheld;
pub use self::server::Protocol;
use self::server::{Block, Server, Uncertified};
use self::settings::Settings;
use super::login::LoggedIn;
use super::peer::Peer;
use super::proxy::Proxy;
use super::wire::backend::{ready, tag};
use super::wire::frontend::Request;
use super::wire::{Fields, Frame, Malformed, code};
use crate::coordinator::{Abort, ConnectionSlot, Driver, Member, Signal, Signals};
use crate::transaction::core::{BackendTraits, Characteristics};

/// How long a closing session tries to deliver its last words.
const FAREWELL: Duration = Duration::from_secs(5);

pub struct Session {
    proxy: Arc<Proxy>,
    database: Member,
    signals: Arc<Signals>,
    client: Peer,
    inbox: Inbox,
    outbox: Outbox,
    batch: Batch,
    names: Names,
    server: Server,
    settings: Settings,
    transaction: Driver<Fields>,
    facts: Facts,
    generated: GeneratedValues,
    /// Set once the client has hung up in the middle of a request. The session ends when it elapses.
    departure: Option<Pin<Box<Sleep>>>,
    /// The newest failure that a replay is hiding, and that the client could still be given as it stands.
    withheld: Option<Box<Withheld>>,
    /// An error that may be our doing. The replies behind it wait until that is known.
    suspect: Option<Box<Suspect>>,
    /// Set while the replies are for the proxy alone, errors included.
    private_answer: Option<Answer>,
    /// The body of BackendKeyData.
    key: Bytes,
    /// The backend's process, as it says itself. Behind a pooler, the key names another.
    backend_process: Option<i32>,
    greeting: Vec<Frame>,
    /// The proxy is shutting down, so the session ends once it is between transactions.
    is_shutting_down: bool,
    _slot: ConnectionSlot,
}

/// The client's messages up to and including a Sync, a Query or a FunctionCall, which get one ReadyForQuery.
#[derive(Clone, Copy, Debug, Default)]
struct Batch {
    has_started: bool,
    /// The client has been given an error, so the rest of the batch is skipped.
    failed: bool,
    /// The last message has come, so a ReadyForQuery is owed.
    is_complete: bool,
    /// That message is a Query.
    is_query: bool,
    /// The Query holds several statements.
    has_several: bool,
    /// Its last statement is a BEGIN and nothing more.
    ends_in_plain_begin: bool,
}

/// What cuts the handling of a request short.
#[derive(Debug)]
pub enum Interrupt {
    /// The transaction met this conflict, and is to be replayed.
    Replay(Box<Abort>),
    /// A replay answered differently from what the client has seen.
    Diverged,
    /// The session is over, with these last words for the client.
    Closed(Option<Fields>),
}

type Flow<T = ()> = Result<T, Interrupt>;

impl Interrupt {
    fn fatal(code: &str, message: impl std::fmt::Display) -> Self {
        Self::Closed(Some(Fields::fatal(code, format!("unskew: {message}"))))
    }
}

impl From<Malformed> for Interrupt {
    fn from(malformed: Malformed) -> Self {
        Self::fatal(code::PROTOCOL_VIOLATION, malformed)
    }
}

impl From<Uncertified> for Interrupt {
    fn from(_: Uncertified) -> Self {
        tracing::error!("a transaction came to its commit without a verdict; closing the session");
        Self::fatal(code::PROTOCOL_VIOLATION, "the transaction ended by a route that the proxy cannot certify")
    }
}

impl Session {
    pub fn new(proxy: Arc<Proxy>, client: Peer, login: LoggedIn) -> Box<Self> {
        let LoggedIn { backend, database, signals, greeting, protocol, asked_level, _slot } = login;
        let backend_traits =
            BackendTraits { has_read_committed: true, plans_off_thread: true, ..BackendTraits::default() };
        let settings = Settings::new(database.schema.latest(), asked_level);
        let characteristics = Characteristics::at(settings.default_level);
        Box::new(Self {
            inbox: Inbox::new(proxy.services.config.max_message_bytes),
            outbox: Outbox::new(&proxy.services.budget),
            batch: Batch::default(),
            names: Names::default(),
            server: Server::new(backend, protocol),
            transaction: Driver::new(Arc::clone(&database), signals.clone(), backend_traits, characteristics),
            facts: Facts::default(),
            generated: GeneratedValues::default(),
            withheld: None,
            suspect: None,
            private_answer: None,
            key: Bytes::new(),
            backend_process: None,
            is_shutting_down: false,
            departure: None,
            proxy,
            database,
            signals,
            client,
            settings,
            greeting,
            _slot,
        })
    }

    pub async fn run(mut self: Box<Self>) {
        let mut flow = Box::pin(self.welcome()).await;
        let last_words = loop {
            flow = match flow {
                Ok(()) => self.handle_request().await,
                Err(Interrupt::Replay(conflict)) => Box::pin(self.replay(&conflict)).await,
                Err(Interrupt::Diverged) => Box::pin(self.abandon_replay(false)).await,
                Err(Interrupt::Closed(last_words)) => break last_words,
            };
        };
        Box::pin(self.close(last_words)).await;
    }

    async fn welcome(&mut self) -> Flow {
        for frame in std::mem::take(&mut self.greeting) {
            match frame.tag() {
                tag::PARAMETER_STATUS => {
                    self.outbox.push_parameter(frame.detached());
                    self.settings.note_parameter(&frame)?;
                }
                tag::BACKEND_KEY => self.key = Bytes::copy_from_slice(frame.body()),
                _ => {}
            }
            self.client.output.extend_from_slice(frame.as_bytes());
        }
        self.note_login_level();
        self.proxy.cancel_keys.insert(self.key.clone(), self.signals.clone());
        if self.server.protocol() == Protocol::Physical {
            self.client.output.extend_from_slice(&ready(b'I'));
            return self.pass_through().await;
        }
        self.refresh_between_transactions().await?;
        self.client.output.extend_from_slice(&ready(b'I'));
        Ok(())
    }

    async fn handle_request(&mut self) -> Flow {
        if self.server.predicted().block == Block::Idle && !self.batch.failed {
            self.refresh_between_transactions().await?;
            if !self.batch.has_started && !self.is_replaying() {
                self.start_journal();
            }
        }
        let frame = self.next_request().await?;
        let request = Request::parse(&frame)?;
        // An idle backend ignores a cancel request, and so do we.
        if !self.batch.has_started && !self.is_replaying() {
            self.signals.take(Signal::Cancel);
        }
        match request {
            Request::Terminate => return Err(Interrupt::Closed(None)),
            // What is left of a COPY that has failed.
            Request::CopyData(_) | Request::CopyEnd => return Ok(()),
            _ => self.batch.has_started = true,
        }
        match request {
            Request::Sync => self.on_sync().await,
            Request::Flush => {
                self.on_flush();
                Ok(())
            }
            _ if self.batch.failed => Ok(()),
            Request::Query(text) => self.on_query(frame.share(text)).await,
            Request::FunctionCall(call) => Box::pin(self.on_function_call(&frame, call)).await,
            Request::Parse(parse) => self.on_parse(parse).await,
            Request::Bind(bind) => self.on_bind(&frame, bind).await,
            Request::Describe(object) => self.on_describe(object).await,
            Request::Execute { portal, .. } => self.on_execute(&frame, portal).await,
            Request::Close(object) => {
                self.on_close(object);
                Ok(())
            }
            Request::Terminate | Request::CopyData(_) | Request::CopyEnd => Ok(()),
        }
    }

    async fn close(mut self: Box<Self>, last_words: Option<Fields>) {
        self.backend_process.iter().for_each(|pid| self.proxy.pooled_processes.release(*pid, &self.signals));
        self.proxy.cancel_keys.remove_if(&self.key, |_, signals| Arc::ptr_eq(signals, &self.signals));
        if let Some(error) = last_words {
            // An autocommit statement's result must not suggest that it committed.
            if !self.server.predicted().is_clients_block() {
                self.outbox.withdraw(Withdraw::Result);
            }
            self.outbox.release(&mut self.client.output);
            tracing::debug!(error = ?error.message(), "closing a session");
            self.client.output.extend_from_slice(error.frame().as_bytes());
        }
        let Self { mut client, server, transaction, backend_process, facts, database, .. } = *self;
        transaction.connection_lost(backend_process.map(i64::from));
        drop((facts, database));
        server.hang_up();
        tracing::debug!("disconnected");
        tokio::time::timeout(FAREWELL, client.close()).await.ok();
    }
}
