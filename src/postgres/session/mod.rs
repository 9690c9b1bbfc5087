//! One client's session: the relay between its connection and its own connection to the backend.
//!
//! Requests are handled one at a time, in `simple` and `extended`. Each message sent to the backend puts what it will
//! be answered with on the queue in `link`, and `replies` takes it off again. Messages are not waited for one by one,
//! so between two Syncs the session runs ahead of the backend, on the assumption that everything succeeds. That is
//! safe because after an error the backend ignores the rest. At every point where the backend could commit, `commit`
//! first lets the queue run empty, and then knows the whole footprint.

mod commit;
mod context;
mod daemons;
mod early;
mod extended;
mod inbox;
mod link;
mod names;
mod outbox;
mod outdated;
mod own;
mod plan;
mod prepare;
mod probe;
mod pump;
mod reload;
mod replica;
mod replies;
mod retry;
mod rewrite;
mod seized;
mod simple;
mod statement;
mod steering;
mod transaction;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::context::Context;
use self::inbox::Inbox;
use self::link::{Block, Link};
use self::names::Names;
use self::outbox::Outbox;
use self::retry::Retries;
use self::transaction::Open;
use super::login::Admission;
use super::peer::Peer;
use super::proxy::Proxy;
use super::wire::backend::{ready, tag};
use super::wire::frontend::{Request, TERMINATE};
use super::wire::{Fields, Frame, Malformed, code};
use crate::coordinator::{InDoubt, Member, Seat, Signal, Signals};

/// How long a closing session tries to deliver its last words.
const FAREWELL: Duration = Duration::from_secs(5);

pub struct Session {
    proxy: Arc<Proxy>,
    database: Member,
    signals: Arc<Signals>,
    client: Peer,
    backend: Peer,
    inbox: Inbox,
    outbox: Outbox,
    link: Link,
    batch: Batch,
    names: Names,
    context: Context,
    open: Open,
    retries: Retries,
    /// The body of BackendKeyData.
    key: Bytes,
    /// The backend's process, as it says itself. Behind a pooler, the key names another.
    backend_process: Option<i32>,
    greeting: Vec<Frame>,
    physical: bool,
    /// The proxy is shutting down, so the session ends once it is between transactions.
    draining: bool,
    _seat: Seat,
}

/// The client's messages up to and including a Sync, a Query or a FunctionCall, which get one ReadyForQuery.
#[derive(Clone, Copy, Debug, Default)]
struct Batch {
    started: bool,
    /// The client has been given an error, so the rest of the batch is skipped.
    failed: bool,
    /// The last message has come, so a ReadyForQuery is owed.
    complete: bool,
    /// That message is a Query.
    simple: bool,
    /// The Query holds several statements.
    several: bool,
}

/// What cuts the handling of a request short.
#[derive(Debug)]
enum Interrupt {
    /// The transaction failed in a way that a replay may mend.
    Retry,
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

impl Session {
    pub fn new(proxy: Arc<Proxy>, client: Peer, admission: Admission) -> Box<Self> {
        let Admission { backend, database, signals, greeting, replication, physical, _seat } = admission;
        let budget = &proxy.services.budget;
        Box::new(Self {
            inbox: Inbox::new(proxy.services.config.max_message_bytes),
            outbox: Outbox::new(budget),
            link: Link::new(replication),
            batch: Batch::default(),
            names: Names::default(),
            context: Context::new(database.schema.latest()),
            open: Open::new(budget, proxy.services.policy),
            retries: Retries::default(),
            key: Bytes::new(),
            backend_process: None,
            draining: false,
            proxy,
            database,
            signals,
            client,
            backend,
            greeting,
            physical,
            _seat,
        })
    }

    pub async fn run(mut self: Box<Self>) {
        let mut flow = Box::pin(self.welcome()).await;
        let last_words = loop {
            flow = match flow {
                Ok(()) => self.step().await,
                Err(Interrupt::Retry) => Box::pin(self.replay()).await,
                Err(Interrupt::Diverged) => Box::pin(self.give_up()).await,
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
                    self.context.note_parameter(&frame)?;
                }
                tag::BACKEND_KEY => self.key = Bytes::copy_from_slice(frame.body()),
                _ => {}
            }
            self.client.output.extend_from_slice(frame.as_bytes());
        }
        self.proxy.cancel_keys.insert(self.key.clone(), self.signals.clone());
        if self.physical {
            self.client.output.extend_from_slice(&ready(b'I'));
            return self.pass_through().await;
        }
        self.refresh_between_transactions().await?;
        self.client.output.extend_from_slice(&ready(b'I'));
        Ok(())
    }

    async fn step(&mut self) -> Flow {
        if self.link.block == Block::Idle && !self.batch.failed {
            self.refresh_between_transactions().await?;
            if !self.batch.started && !self.retries.is_replaying() {
                self.start_journal();
            }
        }
        let frame = self.next_request().await?;
        let request = Request::parse(&frame)?;
        // An idle backend ignores a cancel request, and so do we.
        if !self.batch.started && !self.retries.is_replaying() {
            self.signals.take(Signal::Cancel);
        }
        match request {
            Request::Terminate => return Err(Interrupt::Closed(None)),
            // What is left of a COPY that has failed.
            Request::CopyData(_) | Request::CopyEnd => return Ok(()),
            _ => self.batch.started = true,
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
            Request::Describe(object) => self.on_describe(&frame, object).await,
            Request::Execute { portal, row_limit } => self.on_execute(&frame, portal, row_limit).await,
            Request::Close(object) => {
                self.on_close(&frame, object);
                Ok(())
            }
            Request::Terminate | Request::CopyData(_) | Request::CopyEnd => Ok(()),
        }
    }

    async fn close(mut self: Box<Self>, last_words: Option<Fields>) {
        self.backend_process.iter().for_each(|pid| self.proxy.pooled_processes.release(*pid, &self.signals));
        self.proxy.cancel_keys.remove_if(&self.key, |_, signals| Arc::ptr_eq(signals, &self.signals));
        // Nothing queued may leave now: it could be a Sync that was meant to follow a verdict.
        let between_messages = self.backend.output.is_empty();
        self.backend.output.clear();
        if between_messages {
            self.backend.output.extend_from_slice(TERMINATE);
        }
        let ticket = self.open.ticket.take().filter(|ticket| ticket.is_certified());
        let schema_change = self.open.schema_change.take();
        if ticket.is_some() || schema_change.is_some() {
            let session = self.backend_process.map(i64::from);
            let (prepared, changes_schema) = (self.open.preparing.take(), self.open.transaction.effects.changes_schema);
            let since = Instant::now();
            self.database.leave_in_doubt(InDoubt { ticket, since, session, prepared, changes_schema, schema_change });
        }
        if let Some(error) = last_words {
            // An autocommit statement's result must not suggest that it committed.
            if self.link.is_autocommit() || self.link.wrapped {
                self.outbox.withdraw(outbox::Withdraw::Result);
            }
            self.outbox.release(&mut self.client.output);
            tracing::debug!(error = ?error.message(), "closing a session");
            self.client.output.extend_from_slice(error.frame().as_bytes());
        }
        let Self { mut client, mut backend, database, open, retries, .. } = *self;
        drop((open, retries, database));
        futures_util::FutureExt::now_or_never(backend.flush());
        drop(backend);
        tokio::time::timeout(FAREWELL, client.close()).await.ok();
    }
}
