//! What the backend owes us, and the state that it will be in once it has answered.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Session;
use super::names::{Portal, Prepared};
use super::outdated::Suspect;
use super::rewrite::{Hidden, Rewrite};
use super::statement::Run;
use crate::postgres::wire::Fields;
use crate::postgres::wire::frontend::{FLUSH, SYNC};
use crate::transaction::Planned;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Block {
    Idle,
    /// Extended-protocol work without BEGIN, which the next Sync or Query commits.
    Implicit,
    Explicit,
    Failed,
}

pub struct Link {
    pub expected: VecDeque<Expected>,
    pub block: Block,
    /// The BEGIN of this block is ours: the client believes that it is in autocommit.
    pub wrapped: bool,
    /// Extended-protocol messages have gone out since the last Sync or Query.
    pub unsynced: bool,
    /// The backend may be sitting on replies, for want of a Flush.
    pub unflushed: bool,
    /// The backend has reported an error and ignores everything up to a Sync.
    pub awaits_sync: bool,
    /// The backend is waiting for COPY data.
    pub copying: bool,
    /// Set while replies are for the proxy alone, errors included.
    pub private: Option<Answer>,
    pub simple_only: bool,
    pub suspect: Option<Box<Suspect>>,
}

/// What a statement of our own gave: its last row, or its error.
#[derive(Debug, Default)]
pub struct Answer {
    pub row: Option<crate::postgres::wire::Frame>,
    pub error: Option<Fields>,
}

pub struct Expected {
    pub step: Step,
    /// We sent the message, so the client is not told of its success.
    pub own: bool,
    /// How the text differs from the client's, for positions in errors.
    pub rewrite: Option<Arc<Rewrite>>,
}

pub enum Step {
    /// ParseComplete, BindComplete or CloseComplete.
    Acknowledged(Acknowledgement),
    ParameterTypes(Option<Arc<Prepared>>),
    /// RowDescription or NoData. With a statement, it is held to the result that the statement first had.
    Description(Hidden, Option<Arc<Prepared>>),
    /// A statement's rows and its tag.
    Result(Box<Run>),
    /// A statement of ours whose success changes nothing that we track.
    OwnResult,
    /// The answer to `Pin::SQL`.
    Pin,
    /// Anything at all, up to ReadyForQuery.
    Unstructured,
    /// No reply: the client asked to be sent what has come so far.
    Release,
    Ready,
}

#[derive(Default)]
pub struct Acknowledgement {
    pub changes_statements: bool,
    pub changes_portals: bool,
    pub proves_snapshot: bool,
    /// Set if the message can read by itself.
    pub reader: Option<Reader>,
}

/// A message that can read without an Execute.
pub enum Reader {
    /// Reading a literal runs the checks of its domain.
    Parse(Planned),
    /// Planning calls routines, and a function can fetch from a named portal.
    Bind(Arc<Portal>),
}

impl Link {
    /// Replies awaited at once. A longer pipeline waits for the backend to catch up.
    pub const MAX_EXPECTED: usize = 1024;

    pub fn new(simple_only: bool) -> Self {
        Self {
            expected: VecDeque::new(),
            block: Block::Idle,
            wrapped: false,
            unsynced: false,
            unflushed: false,
            awaits_sync: false,
            copying: false,
            private: None,
            simple_only,
            suspect: None,
        }
    }

    pub fn expect(&mut self, step: Step, rewrite: Option<Arc<Rewrite>>) {
        self.expected.push_back(Expected { step, own: false, rewrite });
    }

    pub fn expect_own(&mut self, step: Step) {
        self.expected.push_back(Expected { step, own: true, rewrite: None });
    }

    /// Notes that an extended-protocol message has gone out.
    pub fn sent_extended(&mut self) {
        (self.unsynced, self.unflushed) = (true, true);
        if self.block == Block::Idle {
            self.block = Block::Implicit;
        }
    }

    /// Notes that a Sync, Query or FunctionCall has gone out.
    pub fn sent_last(&mut self) {
        (self.unsynced, self.unflushed, self.awaits_sync) = (false, false, false);
        self.expect_own(Step::Ready);
    }

    pub fn is_autocommit(&self) -> bool {
        matches!(self.block, Block::Idle | Block::Implicit)
    }

    /// Whether a reply still to come can add to the footprint or change the state of the transaction.
    pub fn has_work_pending(&self) -> bool {
        self.expected.iter().any(|expected| match &expected.step {
            Step::Result(_) | Step::OwnResult | Step::Pin | Step::Unstructured | Step::Ready => true,
            Step::Acknowledged(acknowledgement) => acknowledgement.proves_snapshot || acknowledgement.reader.is_some(),
            Step::ParameterTypes(_) | Step::Description(..) | Step::Release => false,
        })
    }
}

impl Session {
    /// In autocommit this commits, so only `commit` and `own` may call it.
    pub(super) fn send_sync(&mut self) {
        self.backend.output.extend_from_slice(SYNC);
        self.link.sent_last();
    }

    pub(super) fn send_flush(&mut self) {
        if std::mem::take(&mut self.link.unflushed) {
            self.backend.output.extend_from_slice(FLUSH);
        }
    }
}
