//! The connection to the backend: what has been sent, what is owed in reply, and the state that both lead to.
//!
//! Nothing outside this module can write to that connection. Each method that sends something which can commit takes a
//! [`Clearance`], and each that runs a client's statement takes it as [`Admitted`].

mod begin;
mod expected;
mod internal;
mod status;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::BytesMut;

use self::begin::Begin;
pub use self::expected::{Acknowledgement, EarlyRead, Expected, Namespace, Reply};
pub use self::internal::Internal;
pub use self::status::{Block, CannotCommit, Status};
use super::admission::Admitted;
use super::rewrite::Rewrite;
use super::run::Run;
use crate::postgres::peer::Peer;
use crate::postgres::wire::frontend::{self, Bind, Format, Object};
use crate::postgres::wire::{Fields, Frame};
use crate::sql::analysis::Parameter;
use crate::sql::postgres::control::{Command, Data};
use crate::transaction::core::Permit;

/// Names both our statement and our portal. The unnamed ones are the client's.
pub const INTERNAL_NAME: &[u8] = b"unskew:own";
/// No statement has this name, so this fails when its turn comes, as a refused statement must.
pub const REFUSED_QUERY: &str = "EXECUTE \"unskew refuses this statement\"";
/// Nor has any portal.
const REFUSED_PORTAL: &[u8] = b"unskew refuses this statement";

/// Allows one message of a kind that can commit: either this one cannot, or the core has given a permit.
#[must_use]
pub struct Clearance<'core>(
    #[expect(dead_code, reason = "it is held for its borrow of the core")] Option<Permit<'core>>,
);

/// A message was about to commit a transaction that has no verdict. That is a fault of ours.
#[derive(Debug)]
pub struct Uncertified;

impl<'core> Clearance<'core> {
    pub fn of(proof: Option<CannotCommit>, permit: Option<Permit<'core>>) -> Result<Self, Uncertified> {
        if proof.is_some() || permit.is_some() { Ok(Self(permit)) } else { Err(Uncertified) }
    }
}

/// The proof that the backend has answered everything. Only then can the next replies be kept from the client.
#[derive(Clone, Copy)]
pub struct Drained(());

/// What a connection accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Full,
    /// Logical replication: only simple queries.
    SimpleOnly,
    /// Physical replication: no SQL at all.
    Physical,
}

/// Where the extended protocol stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pipeline {
    /// The last message was a Sync, a Query or a FunctionCall.
    Synced,
    /// Others have followed, and the backend may be sitting on their replies.
    Unflushed,
    Flushed,
    /// The backend has reported an error and ignores everything up to a Sync.
    Skipping,
}

pub struct Server {
    peer: Peer,
    protocol: Protocol,
    expected: VecDeque<Expected>,
    /// The status once everything that has been sent or admitted has succeeded. The next message is handled by it.
    predicted: Status,
    /// The status as of the last reply. Replies are read by it, and after an error the prediction returns to it.
    confirmed: Status,
    pipeline: Pipeline,
    /// The backend is waiting for COPY data.
    is_copying: bool,
    begin: Begin,
}

/// The state.
impl Server {
    /// Replies awaited at once. A longer pipeline waits for the backend to catch up.
    const MAX_EXPECTED: usize = 1024;

    pub fn new(peer: Peer, protocol: Protocol) -> Self {
        let (expected, predicted, confirmed) = Default::default();
        Self {
            peer,
            protocol,
            expected,
            predicted,
            confirmed,
            pipeline: Pipeline::Synced,
            is_copying: false,
            begin: Begin::Settled,
        }
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn predicted(&self) -> Status {
        self.predicted
    }

    pub fn confirmed(&self) -> Status {
        self.confirmed
    }

    /// Whether extended-protocol messages have gone out since the last Sync or Query.
    pub fn is_unsynced(&self) -> bool {
        self.pipeline != Pipeline::Synced
    }

    pub fn is_skipping(&self) -> bool {
        self.pipeline == Pipeline::Skipping
    }

    pub fn is_copying(&self) -> bool {
        self.is_copying
    }

    pub fn is_far_behind(&self) -> bool {
        self.expected.len() >= Self::MAX_EXPECTED
    }

    pub fn drained(&self) -> Option<Drained> {
        self.expected.is_empty().then_some(Drained(()))
    }

    /// Whether a reply still to come can add to the footprint or change the state of the transaction.
    pub fn has_work_pending(&self) -> bool {
        self.expected.iter().any(|expected| expected.reply.affects_transaction())
    }

    /// The proof that a Sync would commit nothing now.
    pub fn for_sync(&self) -> Option<CannotCommit> {
        self.predicted.for_sync(self.is_skipping())
    }

    /// A client's statement has been admitted.
    pub fn predict(&mut self, command: &Command) {
        self.predicted = self.predicted.after(command);
    }
}

/// Messages that cannot commit. Each takes the replies to expect.
impl Server {
    fn sent_extended(&mut self, expected: impl IntoIterator<Item = Expected>) {
        self.expected.extend(expected);
        self.predicted = self.predicted.after_work();
        self.mark_unflushed();
    }

    fn mark_unflushed(&mut self) {
        if !self.is_skipping() {
            self.pipeline = Pipeline::Unflushed;
        }
    }

    pub fn parse(&mut self, name: &[u8], text: &[u8], types: &[u32], expected: Expected) {
        frontend::put_parse(self.output(), name, text, types);
        self.sent_extended([expected]);
    }

    pub fn bind(&mut self, bind: &Bind, result_formats: &[Format], expected: Expected) {
        bind.put(self.output(), result_formats);
        self.sent_extended([expected]);
    }

    pub fn describe(&mut self, object: Object, parameters: Option<Expected>, result: Expected) {
        frontend::put_describe(self.output(), object);
        self.sent_extended(parameters.into_iter().chain([result]));
    }

    pub fn close(&mut self, object: Object, expected: Expected) {
        frontend::put_close(self.output(), object);
        self.sent_extended([expected]);
    }

    /// Closes our own statement or portal. That succeeds whether or not it exists.
    pub fn close_internal(&mut self, object: fn(&'static [u8]) -> Object<'static>) {
        self.close(object(INTERNAL_NAME), Expected::internal(Reply::acknowledgement()));
    }

    /// Fails the transaction in the backend, and gives the client this error in place of the backend's.
    pub fn fail_with(&mut self, error: Fields) {
        let mut run = Run::new(Command::Data(Data::Other));
        run.refusal = Some(error);
        frontend::put_execute(self.output(), REFUSED_PORTAL);
        self.sent_extended([Expected::for_client(Reply::Result(run), None)]);
    }

    pub fn flush(&mut self) {
        if self.pipeline == Pipeline::Unflushed {
            self.output().extend_from_slice(frontend::FLUSH);
            self.pipeline = Pipeline::Flushed;
        }
    }

    /// Passes on a client's Flush.
    pub fn flush_for_client(&mut self) {
        self.flush();
        self.expected.push_back(Expected::internal(Reply::Release));
    }

    /// Passes on CopyData, CopyDone or CopyFail. The statement that they belong to has been cleared.
    pub fn copy(&mut self, frame: &Frame) {
        match frame.tag() {
            b'd' => {
                if let Some(Expected { reply: Reply::Result(run), .. }) = self.expected.front_mut() {
                    run.copy_data(frame.body());
                }
            }
            b'c' | b'f' => self.copy_ended(),
            _ => return,
        }
        self.output().extend_from_slice(frame.as_bytes());
    }

    pub fn abort_copy(&mut self) {
        frontend::put_copy_fail(self.output(), "unskew: the transaction is being rolled back");
        self.copy_ended();
    }

    /// The backend ignored any Flush during the COPY.
    fn copy_ended(&mut self) {
        self.is_copying = false;
        if self.is_unsynced() {
            self.mark_unflushed();
        }
    }

    /// `in_query` says whether the client's last message was a Query.
    pub fn internal(&mut self, statement: Internal, in_query: bool) {
        // Other statements travel with these, and only one ReadyForQuery may be awaited at a time.
        let in_query = in_query && !matches!(statement, Internal::SetSavepoint | Internal::RollBackToSavepoint);
        self.send_internal(&statement.text(), &statement.parameters(), statement.reply(), in_query);
        self.predicted = statement.status().unwrap_or(self.predicted);
    }

    fn send_internal(&mut self, text: &[u8], parameters: &[Parameter], reply: Reply, in_query: bool) {
        self.release_begin();
        // A Query destroys the unnamed statement and commits unsynced work, so it is safe only right after another.
        if self.protocol != Protocol::Full || in_query && !self.is_unsynced() && parameters.is_empty() {
            frontend::put_query(self.output(), text);
            self.expected.push_back(Expected::internal(reply));
            return self.sent_last();
        }
        let acknowledgement = || Expected::internal(Reply::acknowledgement());
        let close = |server: &mut Self| [Object::Portal, Object::Statement].map(|object| server.close_internal(object));
        // After an error the backend skips the Closes at the end, so the names may still be taken.
        close(self);
        let types: Vec<_> = parameters.iter().map(|parameter| parameter.type_id).collect();
        self.parse(INTERNAL_NAME, text, &types, acknowledgement());
        let values: Vec<_> = parameters.iter().map(|parameter| (parameter.binary, parameter.bytes)).collect();
        frontend::put_bind_values(self.output(), INTERNAL_NAME, INTERNAL_NAME, &values);
        frontend::put_execute(self.output(), INTERNAL_NAME);
        self.sent_extended([acknowledgement(), Expected::internal(reply)]);
        close(self);
    }
}

/// Messages that can commit.
impl Server {
    fn sent_last(&mut self) {
        self.pipeline = Pipeline::Synced;
        self.expected.push_back(Expected::internal(Reply::Ready));
    }

    pub fn sync(&mut self, _: Clearance) {
        self.output().extend_from_slice(frontend::SYNC);
        self.sent_last();
    }

    /// Commits a block of ours.
    pub fn commit(&mut self, _: Clearance, in_query: bool) {
        self.send_internal(b"COMMIT", &[], Reply::Result(Run::new(Command::Commit { chain: false })), in_query);
        self.predicted = Status::default();
    }

    /// `frame` is the client's Execute of `portal`.
    pub fn execute(
        &mut self,
        _: Clearance,
        frame: &Frame,
        portal: &[u8],
        admitted: Admitted,
        rewrite: Option<Arc<Rewrite>>,
    ) {
        let run = admitted.into_run();
        match &run.refusal {
            Some(_) => frontend::put_execute(self.output(), REFUSED_PORTAL),
            // PostgreSQL ignores Execute's row limit when a statement returns no rows. We appended RETURNING, so the
            // limit would apply, and the client would get PortalSuspended in place of `UPDATE n`. Send no limit.
            None if run.hidden.is_whole_result => frontend::put_execute(self.output(), portal),
            None => self.output().extend_from_slice(frame.as_bytes()),
        }
        self.expected.push_back(Expected::for_client(Reply::Result(run), rewrite));
        self.mark_unflushed();
    }

    /// Sends a Query whose text holds the statements of `opening` and then the admitted ones.
    pub fn query(
        &mut self,
        _: Clearance,
        text: &[u8],
        opening: &[Internal],
        statements: Vec<Admitted>,
        rewrite: Option<Arc<Rewrite>>,
    ) {
        if matches!(opening, [Internal::HeldBegin]) {
            self.begin = Begin::Sent;
        }
        frontend::put_query(self.output(), text);
        // A syntax error comes before any statement has run, so even ours must know how to map its position.
        let internal =
            |statement: &Internal| Expected { rewrite: rewrite.clone(), ..Expected::internal(statement.reply()) };
        self.expected.extend(opening.iter().map(internal));
        for admitted in statements {
            self.expected.extend(admitted.preludes.iter().map(|prelude| internal(&prelude.statement())));
            let reply = match admitted.into_run() {
                run if run.command == Command::Replication && self.protocol != Protocol::Full => Reply::Unstructured,
                run => Reply::Result(run),
            };
            self.expected.push_back(Expected::for_client(reply, rewrite.clone()));
        }
        if !matches!(opening, [] | [Internal::HeldBegin]) {
            self.predicted = Status::WRAPPED;
        }
        self.sent_last();
    }

    pub fn function_call(&mut self, _: Clearance, frame: &Frame, admitted: Admitted) {
        let run = admitted.into_run();
        match run.refusal {
            Some(_) => frontend::put_query(self.output(), REFUSED_QUERY.as_bytes()),
            None => self.output().extend_from_slice(frame.as_bytes()),
        }
        self.expected.push_back(Expected::for_client(Reply::Result(run), None));
        self.sent_last();
    }
}

/// Replies.
impl Server {
    pub fn next_expected(&self) -> Option<&Expected> {
        self.expected.front()
    }

    pub fn take_expected(&mut self) -> Option<Expected> {
        self.expected.pop_front()
    }

    /// The reply has more parts to come.
    pub fn keep_expecting(&mut self, expected: Expected) {
        self.expected.push_front(expected);
    }

    pub fn copy_started(&mut self) {
        self.is_copying = true;
    }

    /// A client's statement has succeeded.
    pub fn confirm(&mut self, command: &Command) {
        self.confirmed = self.confirmed.after(command);
    }

    /// An internal statement has succeeded.
    pub fn confirm_internal(&mut self, status: Option<Status>) {
        self.confirmed = status.unwrap_or(self.confirmed.after_work());
        if status.is_some() {
            self.begin.settle();
        }
    }

    /// Takes a ReadyForQuery. False if other replies were still owed before it.
    #[must_use]
    pub fn ready(&mut self, block: Block) -> bool {
        self.expected.pop_front_if(|expected| matches!(expected.reply, Reply::Unstructured));
        self.confirmed = self.confirmed.after_report(block);
        (self.predicted, self.is_copying) = (self.confirmed, false);
        matches!(self.expected.pop_front(), Some(Expected { reply: Reply::Ready, .. }))
    }

    /// Takes an error, after which the backend skips everything up to its next ReadyForQuery. Gives what has failed,
    /// unless that is the commit at the end of a batch.
    pub fn failed(&mut self) -> Option<Expected> {
        let ready = self.expected.iter().position(|expected| matches!(expected.reply, Reply::Ready));
        if ready.is_none() {
            self.pipeline = Pipeline::Skipping;
        }
        let failed = self.expected.drain(..ready.unwrap_or(self.expected.len())).next();
        let reply = failed.as_ref().map(|failed| &failed.reply);
        // A cancel request can fail our BEGIN after it has taken effect.
        self.confirmed.is_wrapped |= matches!(reply, Some(Reply::Internal(Some(Status::WRAPPED))));
        let in_commit = matches!(reply, Some(Reply::Result(run)) if run.command.commits() && run.refusal.is_none());
        self.confirmed = self.confirmed.after_error(in_commit);
        (self.predicted, self.is_copying) = (self.confirmed, false);
        failed
    }
}

/// The socket.
impl Server {
    pub fn input(&mut self) -> &mut BytesMut {
        &mut self.peer.input
    }

    pub fn is_congested(&self) -> bool {
        self.peer.is_congested()
    }

    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.peer.poll_fill(cx)
    }

    /// Writes what it can. After a failure, the reason is waiting to be read, if the backend gave one.
    pub fn write_some(&mut self, cx: &mut Context<'_>) {
        if let Poll::Ready(Err(_)) = self.peer.poll_flush(cx) {
            self.peer.output.clear();
        }
    }

    /// As [`Peer::trim`].
    pub fn trim(&mut self) -> bool {
        let has_trimmed = self.peer.trim();
        if has_trimmed {
            self.expected.shrink_to(16);
        }
        has_trimmed
    }

    /// Passes bytes both ways unread, on a connection that runs no SQL.
    pub fn splice(&mut self, client: &mut Peer) {
        if self.protocol == Protocol::Physical {
            self.peer.output.extend_from_slice(&client.input.split());
            client.output.extend_from_slice(&self.peer.input.split());
        }
    }

    /// Nothing that is still queued may leave now: it could be a commit, which nobody would follow any more.
    pub fn hang_up(mut self) {
        if self.peer.output.is_empty() {
            self.peer.output.extend_from_slice(frontend::TERMINATE);
            futures_util::FutureExt::now_or_never(self.peer.flush());
        }
    }
}
