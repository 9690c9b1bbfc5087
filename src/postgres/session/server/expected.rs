//! The replies that the backend owes us.

use std::sync::Arc;

use super::Status;
use crate::postgres::session::names::{Portal, Prepared};
use crate::postgres::session::rewrite::{Hidden, Rewrite};
use crate::postgres::session::run::Run;
use crate::transaction::Planned;

pub struct Expected {
    pub reply: Reply,
    /// We sent the message, so the client is not told of its success.
    pub is_internal: bool,
    /// How the text differs from the client's, for positions in errors.
    pub rewrite: Option<Arc<Rewrite>>,
}

impl Expected {
    pub fn for_client(reply: Reply, rewrite: Option<Arc<Rewrite>>) -> Self {
        Self { reply, is_internal: false, rewrite }
    }

    pub fn internal(reply: Reply) -> Self {
        Self { reply, is_internal: true, rewrite: None }
    }
}

pub enum Reply {
    /// ParseComplete, BindComplete or CloseComplete.
    Acknowledgement(Acknowledgement),
    ParameterTypes(Option<Arc<Prepared>>),
    /// RowDescription or NoData. With a statement, it is compared with the result that the statement first had.
    Description(Hidden, Option<Arc<Prepared>>),
    /// A statement's rows and its tag.
    Result(Box<Run>),
    /// The result of an internal statement, and the status that follows it if it begins or ends a block.
    Internal(Option<Status>),
    /// The answer to [`Internal::IdentifySnapshot`](super::Internal::IdentifySnapshot).
    SnapshotId,
    /// The answer to [`Internal::SetLevel`](super::Internal::SetLevel).
    LevelSet,
    /// The answer to a replication command: anything at all, up to ReadyForQuery.
    Unstructured,
    /// No reply: the client sent a Flush, and is to get what has come so far.
    Release,
    Ready,
}

impl Reply {
    pub fn acknowledgement() -> Self {
        Self::Acknowledgement(Acknowledgement::default())
    }

    /// Whether it can add to the footprint or change the state of the transaction.
    pub(super) fn affects_transaction(&self) -> bool {
        match self {
            Self::Result(_)
            | Self::Internal(_)
            | Self::SnapshotId
            | Self::LevelSet
            | Self::Unstructured
            | Self::Ready => true,
            Self::Acknowledgement(acknowledgement) => {
                acknowledgement.proves_snapshot || acknowledgement.early_read.is_some()
            }
            // The Describe of a statement that we do not know is likely to fail, and a COMMIT behind it is then skipped.
            Self::ParameterTypes(prepared) => prepared.is_none(),
            Self::Description(..) | Self::Release => false,
        }
    }
}

#[derive(Default)]
pub struct Acknowledgement {
    /// The table of names in which it confirms a change.
    pub changes: Option<Namespace>,
    pub proves_snapshot: bool,
    /// Set if the message can read by itself.
    pub early_read: Option<EarlyRead>,
}

#[derive(Clone, Copy)]
pub enum Namespace {
    Statements,
    Portals,
}

impl From<Namespace> for Reply {
    fn from(namespace: Namespace) -> Self {
        Self::Acknowledgement(Acknowledgement { changes: Some(namespace), ..Acknowledgement::default() })
    }
}

/// A message that can read without an Execute.
pub enum EarlyRead {
    /// Reading a literal runs the checks of its domain.
    Parse(Planned),
    /// Planning calls routines, and a function can fetch from a named portal.
    Bind(Arc<Portal>),
}
