//! The commit protocol: the steps between a client's COMMIT and the backend's.
//!
//! 1. [`Verify`]: the backend is asked what code that we cannot read has done.
//! 2. [`AwaitCatalog`]: if DDL has changed the plan of a statement that ran, the footprint is widened.
//! 3. [`Complete`]: the backend adds what it can tell only from the final catalog.
//! 4. [`FindWrites`] and [`WriteIdentity`]: the daemons that the writes raise make their identity writes.
//! 5. [`Look`]: statements with wide reads get a second look, if they have been in conflicts before.
//! 6. [`Certify`]: the certifier gives its verdict on the whole footprint. If it would refuse, and a second look could
//!    still narrow the footprint, the protocol goes back to step 5.
//!
//! Each step is a value that only this file can make, and the event that answers it consumes it. So no step can be
//! left out, repeated or taken out of order. A step before the last that fails leaves the transaction as it was, with
//! its footprint and without a permit.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Core, State};
use crate::catalog::Reach;
use crate::certify::{Conflict, Mode};
use crate::daemon::{Daemons, IdentityWrite, Refusal};
use crate::footprint::{Extent, Footprint, Origin, Read, Write};
use crate::sql::Level;
use crate::transaction::{Abort, AbortReason, Transaction, Version};

#[must_use]
pub enum Action<E> {
    Verify(Verify),
    AwaitCatalog(AwaitCatalog),
    Complete(Complete),
    FindWrites(FindWrites),
    WriteIdentity(WriteIdentity),
    Look(Look),
    Certify(Certify, Footprint),
    /// The core now gives a permit. A change of the schema must be announced before the commit is sent.
    Commit {
        announces_schema_change: bool,
    },
    /// The snapshot is safe, and the transaction goes on with no need for its registration.
    Exempt,
    Refuse(CommitError<E>),
}

/// Why a transaction may not commit.
#[derive(Debug)]
pub enum CommitError<E> {
    /// A retry might succeed, unless the reason is [`AbortReason::Other`].
    Conflict(Box<Abort>),
    Daemon(Box<Refusal>),
    Unsupported(&'static str),
    Cancelled,
    Backend(E),
}

impl<E> From<Abort> for CommitError<E> {
    fn from(abort: Abort) -> Self {
        Self::Conflict(Box::new(abort))
    }
}

impl<E> From<Refusal> for CommitError<E> {
    fn from(refusal: Refusal) -> Self {
        Self::Daemon(Box::new(refusal))
    }
}

pub struct Verify(());

pub struct AwaitCatalog {
    first: Arc<Version>,
}

pub struct Complete {
    first: Arc<Version>,
    last: Arc<Version>,
}

/// Asks which of the footprint's writes the first of these sets of daemons is to be raised for.
pub struct FindWrites {
    daemons: Arc<Daemons>,
    /// The old rules, if they were reloaded during the transaction.
    remaining: Vec<Arc<Daemons>>,
    raised: VecDeque<IdentityWrite>,
}

pub struct WriteIdentity {
    write: Box<IdentityWrite>,
    remaining: VecDeque<IdentityWrite>,
}

pub struct Look {
    /// The conflict for which the certifier would refuse. `None` before it has been asked.
    conflict: Option<Box<Conflict>>,
    /// How often it has been asked.
    round: u32,
}

pub struct Certify {
    purpose: Purpose,
    /// Set if a refusal is not final: how often the certifier has been asked before.
    round: Option<u32>,
    /// A copy to restore after a refusal. Where a replay records nothing, the next commit would otherwise be certified
    /// with an empty footprint.
    kept: Option<Footprint>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// With `read_committed`, the transaction took many snapshots.
    Commit { read_committed: bool },
    /// A routine that commits by itself is about to start, and is to have its tables to itself.
    InAdvance,
    /// A READ ONLY DEFERRABLE transaction is about to start, and must not fail later.
    SafeSnapshot,
}

impl AwaitCatalog {
    /// The version at the transaction's first statement.
    pub fn first(&self) -> &Arc<Version> {
        &self.first
    }
}

impl Complete {
    pub fn version(&self) -> &Version {
        &self.last
    }
}

impl FindWrites {
    pub fn daemons(&self) -> &Daemons {
        &self.daemons
    }
}

impl WriteIdentity {
    pub fn write(&self) -> &IdentityWrite {
        &self.write
    }
}

impl Look {
    /// Each look after the first can only find the values of rivals that have committed during the one before.
    const MAX_ROUNDS: u32 = 8;

    pub fn conflict(&self) -> Option<&Conflict> {
        self.conflict.as_deref()
    }

    pub fn round(&self) -> u32 {
        self.round
    }
}

impl Certify {
    /// Whether the transaction has to stay registered after a refusal.
    pub fn may_look_again(&self) -> bool {
        self.round.is_some()
    }

    pub fn purpose(&self) -> Purpose {
        self.purpose
    }
}

/// The answer to [`AwaitCatalog`].
pub enum FinalCatalog {
    /// It includes all DDL that a statement of the transaction may have met.
    Known(Arc<Version>),
    /// DDL is under way and did not finish in time. This is the newest version that there is.
    TimedOut(Arc<Version>),
}

impl FinalCatalog {
    /// Widens the footprint unless every plan that was made since `first` is known to hold. Gives the final version.
    pub fn recheck(self, transaction: &mut Transaction, first: &Version) -> Arc<Version> {
        match self {
            Self::Known(last) if last.generation == first.generation => last,
            Self::Known(last) => {
                transaction.recheck(|planned| last.upholds(planned));
                // The server skips a table whose constraint rules out the rows that are asked for, though an older snapshot may hold
                // some. The read then shows the write that removed them.
                transaction.ledger.presume_latest(|extent| last.has_validated(extent, first));
                last
            }
            Self::TimedOut(latest) => {
                transaction.recheck(|_| false);
                latest
            }
        }
    }
}

impl<E: Clone> Core<E> {
    /// The client asks to commit or to prepare, or its autocommit is due.
    pub fn commit_asked(&mut self) -> Action<E> {
        match &self.state {
            State::Doomed(error) => Action::Refuse(CommitError::Backend(error.clone())),
            State::Refused => Action::Refuse(Abort::new(AbortReason::Other, "The commit has been refused.").into()),
            State::Prepared(_) => Action::Commit { announces_schema_change: self.effects().changes_schema },
            _ if self.is_approved() => Action::Commit { announces_schema_change: false },
            _ => Action::Verify(Verify(())),
        }
    }

    pub fn verified(&mut self, _: Verify) -> Action<E> {
        match (self.doom(), &self.work.first_version) {
            (Some(error), _) => Action::Refuse(CommitError::Backend(error.clone())),
            (None, Some(first)) if self.work.has_run => Action::AwaitCatalog(AwaitCatalog { first: first.clone() }),
            // It has neither read nor written.
            (None, _) => self.approve(),
        }
    }

    pub fn catalog_known(&mut self, AwaitCatalog { first }: AwaitCatalog, catalog: FinalCatalog) -> Action<E> {
        let last = catalog.recheck(&mut self.work.transaction, &first);
        let is_overtaken = self.is_overtaken(&first, &last);
        if is_overtaken {
            self.work.transaction.altered = Reach::Anything;
        }
        self.work.transaction.complete_alterations();
        // A second look goes by the schema that the statement ran on, and by a snapshot that is the statement's too.
        if is_overtaken || !self.is_protected() {
            self.work.transaction.ledger.forget_looks();
        } else if self.effects().changes_schema {
            self.work.transaction.ledger.forget_second_looks();
        }
        Action::Complete(Complete { first, last })
    }

    pub fn completed(&mut self, Complete { first, last }: Complete) -> Action<E> {
        if !self.is_protected() || self.ledger().writes().is_empty() || !(first.has_daemons() || last.has_daemons()) {
            return self.certify();
        }
        match last.daemons_since(&first) {
            Ok(daemons) => self.find_writes(daemons, VecDeque::new()),
            Err(abort) => Action::Refuse(CommitError::Conflict(abort)),
        }
    }

    fn find_writes(&mut self, mut remaining: Vec<Arc<Daemons>>, raised: VecDeque<IdentityWrite>) -> Action<E> {
        match remaining.pop() {
            Some(daemons) => Action::FindWrites(FindWrites { daemons, remaining, raised }),
            None => self.write_identity(raised),
        }
    }

    /// `writes` are those to raise the daemons for. `None` stands for all of the footprint's.
    pub fn writes_found(&mut self, step: FindWrites, writes: Option<Vec<Write>>) -> Action<E> {
        let FindWrites { daemons, remaining, mut raised } = step;
        match daemons.raise(writes.as_deref().unwrap_or(self.ledger().writes())) {
            Ok(identity_writes) => {
                for write in identity_writes {
                    if !raised.contains(&write) {
                        raised.push_back(write);
                    }
                }
                self.find_writes(remaining, raised)
            }
            Err(refusal) => Action::Refuse(refusal.into()),
        }
    }

    fn write_identity(&mut self, mut remaining: VecDeque<IdentityWrite>) -> Action<E> {
        match remaining.pop_front() {
            Some(write) => Action::WriteIdentity(WriteIdentity { write: Box::new(write), remaining }),
            None => self.certify(),
        }
    }

    pub fn identity_written(&mut self, step: WriteIdentity) -> Action<E> {
        self.write_identity(step.remaining)
    }

    fn certify(&mut self) -> Action<E> {
        match self.is_watched() && matches!(self.state, State::Active) && self.ledger().has_open_looks() {
            true => Action::Look(Look { conflict: None, round: 0 }),
            false => self.ask_certifier(None),
        }
    }

    /// The second looks of this round are done, and have narrowed the footprint if there was a conflict.
    pub fn looked(&mut self, step: Look) -> Action<E> {
        // A declarative protocol cannot take a request back.
        let may_return = step.round < Look::MAX_ROUNDS && self.setup.mode != Mode::Declarative;
        self.ask_certifier(Some(step.round).filter(|_| may_return && self.ledger().has_open_looks()))
    }

    /// They have found nothing new, so the conflict stands.
    pub fn looked_in_vain(&mut self, _: Look, error: CommitError<E>) -> Action<E> {
        self.work.transaction.ledger.take();
        self.state = State::Refused;
        Action::Refuse(error)
    }

    /// The certifier would refuse, and has kept the transaction's registration.
    pub fn verdict_doubted(&mut self, step: Certify, conflict: Box<Conflict>) -> Action<E> {
        Action::Look(Look { conflict: Some(conflict), round: step.round.map_or(Look::MAX_ROUNDS, |round| round + 1) })
    }

    fn ask_certifier(&mut self, round: Option<u32>) -> Action<E> {
        let mut footprint = self.work.transaction.ledger.narrowed(round.is_some());
        footprint.writes.extend(self.work.unguarded_writes.iter().cloned());
        match &self.state {
            State::SnapshotPending | State::Active if self.is_watched() && !footprint.is_empty() => {}
            // Without a snapshot, no statement has run: the footprint is of those that the proxy refused. Of an exempt
            // transaction, the `Verify` step has made sure that it did not write.
            State::SnapshotPending | State::Active | State::NoSnapshot | State::Exempt | State::Untracked => {
                return self.approve();
            }
            _ => return self.commit_asked(),
        }
        let takes_many = self.characteristics.level == Level::ReadCommitted || self.work.has_moving_snapshot;
        let purpose =
            Purpose::Commit { read_committed: takes_many && !self.is_protected() || self.has_statement_snapshots() };
        let may_replay = self.is_protected() && self.setup.max_retries > 0 && !self.effects().irreversible;
        let kept = (may_replay && self.setup.backend.replay_keeps_footprint).then(|| footprint.clone());
        Action::Certify(Certify { purpose, round, kept }, footprint)
    }

    pub fn verdict_given(&mut self, step: Certify, verdict: Result<(), CommitError<E>>) -> Action<E> {
        if step.round.is_some() {
            self.work.transaction.ledger.take();
        }
        self.work.unguarded_writes.clear();
        match (verdict, step.purpose) {
            (Ok(()), Purpose::Commit { .. }) => self.approve(),
            (Ok(()), Purpose::InAdvance) => self.approve_in_advance(),
            (Ok(()), Purpose::SafeSnapshot) => {
                self.state = State::Exempt;
                Action::Exempt
            }
            (Err(error), _) => {
                step.kept.into_iter().for_each(|footprint| self.work.transaction.ledger.record(footprint));
                self.state = State::Refused;
                Action::Refuse(error)
            }
        }
    }

    fn approve(&mut self) -> Action<E> {
        self.state = State::Committing;
        Action::Commit { announces_schema_change: self.effects().changes_schema }
    }

    /// A routine that commits by itself is about to be sent, as the first statement of its transaction. Its commits
    /// cannot be held, so its verdict has to come first, on all that it may touch.
    pub fn self_commit_asked(&mut self, version: &Version, footprint: Footprint) -> Action<E> {
        match self.doom() {
            Some(error) => Action::Refuse(CommitError::Backend(error.clone())),
            None if self.is_protected() && version.raises_daemons(&footprint.writes) => {
                Action::Refuse(CommitError::Unsupported(
                    "a routine that commits cannot write a table that a daemon guards; commit from the client",
                ))
            }
            None if self.is_protected() && self.is_watched() => {
                Action::Certify(Certify { purpose: Purpose::InAdvance, round: None, kept: None }, footprint)
            }
            None => self.approve_in_advance(),
        }
    }

    /// The routine may run for hours, and others would wait for the catalog all that time. So a change of the schema is
    /// announced only at its end.
    fn approve_in_advance(&mut self) -> Action<E> {
        self.state = State::SelfCommitting;
        Action::Commit { announces_schema_change: false }
    }

    /// Whether it is declared READ ONLY DEFERRABLE, and has yet to run its first data statement.
    pub fn is_deferred(&self) -> bool {
        let is_declared = self.characteristics.deferrable && self.characteristics.read_only;
        is_declared
            && !self.work.has_run
            && matches!(self.state, State::NoSnapshot | State::SnapshotPending | State::Active)
    }

    /// Whether that statement has to wait for a snapshot on which the transaction cannot fail.
    pub fn wants_safe_snapshot(&self) -> bool {
        self.is_deferred() && self.is_protected() && self.is_watched() && !self.has_statement_snapshots()
    }

    /// The backend has taken the snapshot that may be such a one. It is safe if a reader of everything could commit on
    /// it, since whatever the transaction goes on to read is a part of that.
    pub fn safe_snapshot_asked(&mut self) -> Option<Action<E>> {
        let reads = vec![Read::whole(Extent::Everything, Origin::new("(a READ ONLY DEFERRABLE transaction)"))];
        let step = Certify { purpose: Purpose::SafeSnapshot, round: None, kept: None };
        matches!(self.state, State::Active).then(|| Action::Certify(step, Footprint { reads, writes: Vec::new() }))
    }
}
