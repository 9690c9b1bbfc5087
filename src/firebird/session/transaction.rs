//! A client's transaction handle, and the backend transactions that stand behind it one after another.
//!
//! The backend's own retaining commit keeps the old snapshot, and adds the transaction's earlier commits to it. No
//! moment of the database ever looked like that, and a client that asked for READ COMMITTED would never again see
//! anything new. So whatever keeps the handle gets a new backend transaction, with a new snapshot. Cursors and blobs
//! that are still open stay behind on the old one, which is kept for them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::exchange::Behalf;
use super::journal::Journal;
use super::{Answer, Close, Flow, Session, attempt};
use crate::coordinator::{Draft, Driver};
use crate::firebird::wire::reply::Response;
use crate::firebird::wire::request::{self, Request};
use crate::firebird::wire::status::Status;
use crate::firebird::wire::tpb::Tpb;
use crate::firebird::wire::{Handle, op};
use crate::footprint::Origin;
use crate::transaction::core::{BackendTraits, Characteristics, End};

const FIREBIRD: BackendTraits = BackendTraits {
    fixes_level_at_begin: true,
    replay_keeps_footprint: true,
    conflicts_without_waiting: true,
    has_read_committed: false,
    plans_off_thread: true,
};

pub struct Open {
    /// What the client calls it.
    pub handle: Handle,
    pub tpb: Tpb,
    pub transaction: Driver<Status>,
    /// The backend transaction that statements go to. `None` until one is needed again.
    pub backend: Option<Handle>,
    /// Backend transactions that have ended, but were retained for their cursors and blobs.
    pub retired: Vec<Handle>,
    /// A statement of ours has the handle's number, so that the backend gives it to no other object of the client.
    reserved: bool,
    pub facts: Facts,
    pub is_over: bool,
}

/// The state of a transaction that is particular to Firebird, from one commit or rollback to the next.
#[derive(Default)]
pub struct Facts {
    pub change_watch: Option<ChangeWatch>,
    /// The backend's number for it, from before the first statement that is not understood.
    pub number: Option<u64>,
    /// `None` once it cannot be replayed.
    pub journal: Option<Journal>,
    /// The stored text that it has defined.
    pub drafts: Vec<Draft>,
}

/// Something has run that may have written any table. The backend's counters will tell which it did.
pub struct ChangeWatch {
    pub origin: Origin,
    /// The attachment's counts of changed rows from before that.
    pub counts: Option<BTreeMap<u32, u64>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Commit,
    Rollback,
}

impl Ending {
    fn op(self, retain: bool) -> u32 {
        match (self, retain) {
            (Self::Commit, false) => op::COMMIT,
            (Self::Commit, true) => op::COMMIT_RETAINING,
            (Self::Rollback, false) => op::ROLLBACK,
            (Self::Rollback, true) => op::ROLLBACK_RETAINING,
        }
    }
}

impl Session {
    fn open(&self, tpb: Tpb) -> Box<Open> {
        // It is not declared read-only to the core, since its database triggers may write all the same.
        let transaction =
            Driver::new(Arc::clone(&self.database), self.signals.clone(), FIREBIRD, Characteristics::at(tpb.level));
        let facts = self.new_facts(&transaction, &tpb);
        Box::new(Open {
            handle: 0,
            tpb,
            transaction,
            backend: None,
            retired: Vec::new(),
            reserved: false,
            facts,
            is_over: false,
        })
    }

    fn new_facts(&self, transaction: &Driver<Status>, tpb: &Tpb) -> Facts {
        let services = &self.proxy.services;
        let is_replayable = transaction.is_protected() && !tpb.reserves && services.config.retries > 0;
        Facts { journal: is_replayable.then(|| Journal::new(&services.budget)), ..Facts::default() }
    }

    pub(super) async fn begin(&mut self, tpb: Tpb) -> Answer<Response> {
        let mut open = self.open(tpb);
        open.handle = attempt!(self.backend_of(&mut open).await?);
        let response = Response::with(open.handle);
        self.transactions.insert(open.handle, open);
        Ok(Ok(response))
    }

    /// Takes up a transaction in limbo, which was certified when it was prepared.
    pub(super) async fn reconnect(&mut self, request: &Request, id: u64) -> Answer<Response> {
        let response = attempt!(self.ask(&request.encode()).await?);
        let mut open = self.open(attempt!(Tpb::parse(&[]).map_err(Status::unsupported)));
        (open.handle, open.backend) = (response.handle(), Some(response.handle()));
        open.transaction.take_over_prepared(id.to_string().into());
        self.transactions.insert(open.handle, open);
        Ok(Ok(response))
    }

    /// The backend transaction for the next request, which is begun if need be. Beginning takes the snapshot.
    pub(super) async fn backend_of(&mut self, open: &mut Open) -> Answer<Handle> {
        if let Some(backend) = open.backend {
            return Ok(Ok(backend));
        }
        open.transaction.before_snapshot();
        let tpb = if open.transaction.is_protected() { open.tpb.as_snapshot() } else { open.tpb.as_asked() };
        let begun = self.ask_for_client(&request::begin(&tpb)).await?;
        let backend = attempt!(begun.inspect_err(|_| open.transaction.snapshot_failed())).handle();
        open.transaction.snapshot_seen();
        open.backend = Some(backend);
        Ok(Ok(backend))
    }

    /// The request's packet, for the backend transaction behind the handle that it names.
    pub(super) async fn addressed(&mut self, request: &Request, open: Option<&mut Open>) -> Answer<Vec<u8>> {
        Ok(Ok(match open {
            Some(open) => request.encode_for(attempt!(self.backend_of(open).await?)),
            None => request.encode(),
        }))
    }

    /// Sends a commit, or its first phase.
    pub(super) async fn ask_to_commit(&mut self, open: &Open, packet: &[u8]) -> Answer<Response> {
        self.backend.write_commit(open.transaction.permit().ok_or_else(Close::uncertified)?, packet);
        Ok(self.outcome(Behalf::Proxy, None).await?.1.ok())
    }

    /// Ends the backend transaction. With `keep`, the client's handle lives on.
    pub(super) async fn end_backend(&mut self, open: &mut Open, ending: Ending, keep: bool) -> Answer {
        if let Some(backend) = open.backend {
            open.retired.iter().for_each(|retired| self.objects.forget_temporary_blobs(*retired));
            // A retained transaction keeps its table locks, for which its successor would wait for ever.
            let retain =
                keep && (!open.transaction.is_protected() || self.objects.depend_on(backend) && !open.tpb.reserves);
            let packet = request::about(ending.op(retain), backend);
            attempt!(match ending {
                Ending::Commit => self.ask_to_commit(open, &packet).await?,
                Ending::Rollback => self.ask(&packet).await?,
            });
            if retain && !open.transaction.is_protected() {
                return Ok(Ok(()));
            }
            open.backend = None;
            match retain {
                true => open.retired.push(backend),
                false => self.objects.orphan(backend),
            }
        }
        Ok(Ok(()))
    }

    /// Lets go of what the handle no longer needs in the backend, and keeps its number if it lives on.
    pub(super) async fn release_handles(&mut self, open: &mut Open, keep: bool) -> Flow {
        let unneeded: Vec<_> =
            open.retired.extract_if(.., |backend| !keep || !self.objects.depend_on(*backend)).collect();
        for backend in unneeded {
            self.ask_or_close(&request::about(op::ROLLBACK, backend)).await?;
            self.objects.orphan(backend);
        }
        let taken = open.backend == Some(open.handle) || open.retired.contains(&open.handle);
        match (keep, open.reserved) {
            (true, false) if !taken => self.reserve(open.handle).await?,
            (false, true) => drop(self.ask_or_close(&request::free(open.handle, request::DROP)).await?),
            _ => {}
        }
        (open.reserved, open.is_over) = (keep && !taken, !keep);
        Ok(())
    }

    /// The backend gives each new object the lowest free number, so enough new statements will reach this one.
    async fn reserve(&mut self, handle: Handle) -> Flow {
        let mut lower = Vec::new();
        loop {
            match self.ask_or_close(&request::about(op::ALLOCATE, 0)).await?.handle() {
                given if given < handle => lower.push(given),
                given if given == handle => break,
                _ => return Err(Close::shutdown("lost track of the backend's handles")),
            }
        }
        for statement in lower {
            self.ask_or_close(&request::free(statement, request::DROP)).await?;
        }
        Ok(())
    }

    /// Rolls back what the backend has done for a handle that lives on.
    pub(super) async fn undo(&mut self, open: &mut Open) -> Flow {
        self.end_backend(open, Ending::Rollback, true).await?.map_err(|status| Close::HangUp(Some(status)))?;
        open.facts.number = None;
        self.release_handles(open, true).await
    }

    pub(super) async fn roll_back(&mut self, open: &mut Open, retain: bool) -> Answer<Response> {
        attempt!(self.end_backend(open, Ending::Rollback, retain).await?);
        self.conclude(open, Ending::Rollback, retain).await.map(Ok)
    }

    /// The backend's transaction has ended: tells the certifier, and starts the handle's next piece of work.
    pub(super) async fn conclude(&mut self, open: &mut Open, ending: Ending, keep: bool) -> Flow<Response> {
        let has_changed_schema = open.transaction.effects().changes_schema;
        let end = if ending == Ending::Commit { End::Committed } else { End::RolledBack };
        open.transaction.ended(end, open.transaction.characteristics());
        let Facts { drafts, .. } = std::mem::replace(&mut open.facts, self.new_facts(&open.transaction, &open.tpb));
        if ending == Ending::Commit && has_changed_schema {
            self.loaded_triggers.note(self.current_version().await);
        }
        drafts.into_iter().filter(|_| ending == Ending::Commit).for_each(Draft::confirm);
        // The backend has retained the transaction, on a snapshot that is older than any registration from now on.
        if keep && !open.transaction.is_protected() {
            open.transaction.before_snapshot();
            open.transaction.note_moving_snapshot();
        }
        self.release_handles(open, keep).await?;
        Ok(Response::with(if keep { open.handle } else { 0 }))
    }
}
