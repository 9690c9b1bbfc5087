//! A client's transaction handle, and the backend transactions that stand behind it one after another.
//!
//! The backend's own retaining commit keeps the old snapshot, and adds the transaction's earlier commits to it. No
//! moment of the database ever looked like that, and a client that asked for READ COMMITTED would never again see
//! anything new. So whatever keeps the handle gets a new backend transaction, with a new snapshot. Cursors and blobs
//! that are still open stay behind on the old one, which is kept for them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::journal::Journal;
use super::{Answer, End, Flow, Session, attempt};
use crate::coordinator::{Abort, Draft, SchemaChange, Ticket, Turn, Version};
use crate::firebird::wire::reply::Response;
use crate::firebird::wire::request::{self, Request};
use crate::firebird::wire::status::Status;
use crate::firebird::wire::tpb::Tpb;
use crate::firebird::wire::{Handle, op};
use crate::footprint::Origin;
use crate::sql::control::Level;
use crate::transaction::{Policy, Transaction};

pub struct Open {
    /// What the client calls it.
    pub handle: Handle,
    pub tpb: Tpb,
    pub protected: bool,
    /// The backend transaction that statements go to. `None` until one is needed again.
    pub backend: Option<Handle>,
    /// Backend transactions that have ended, but were retained for their cursors and blobs.
    pub retired: Vec<Handle>,
    /// A statement of ours has the handle's number, so that the backend gives it to no other object of the client.
    reserved: bool,
    pub work: Work,
    pub is_over: bool,
}

/// What happens between two commits or rollbacks.
pub struct Work {
    pub transaction: Transaction,
    pub ticket: Option<Ticket>,
    /// The catalog and the rules at its first statement.
    pub version: Option<Arc<Version>>,
    /// When its first statement was sent.
    pub started: Option<Instant>,
    /// Its snapshot may be older or newer than its ticket says, which only `observe` meets.
    pub unanchored: bool,
    pub guess: Option<Guess>,
    /// The backend's number for it, from before the first statement that is not understood.
    pub number: Option<u64>,
    /// `None` once it cannot be replayed.
    pub journal: Option<Journal>,
    pub attempts: u32,
    pub turn: Option<Turn>,
    /// The conflict that it last met.
    pub abort: Option<Abort>,
    /// It has been undone. Everything but a rollback gets this error.
    pub doom: Option<Status>,
    /// The backend's number for it, from the first phase of a two-phase commit on.
    pub prepared: Option<Arc<str>>,
    pub schema_change: Option<SchemaChange>,
    /// The stored text that it has defined.
    pub drafts: Vec<Draft>,
}

/// Something has run that may have written any table. The backend's counters will tell which it did.
pub struct Guess {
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
        let protected = self.proxy.services.policy.protects(tpb.level);
        let work = self.new_work(protected && !tpb.reserves, tpb.level == Level::ReadCommitted && !protected);
        Box::new(Open {
            handle: 0,
            tpb,
            protected,
            backend: None,
            retired: Vec::new(),
            reserved: false,
            work,
            is_over: false,
        })
    }

    fn new_work(&self, replayable: bool, unanchored: bool) -> Work {
        let services = &self.proxy.services;
        Work {
            transaction: Transaction::new(&services.budget),
            ticket: None,
            version: None,
            started: None,
            unanchored,
            guess: None,
            number: None,
            journal: (replayable && services.config.retries > 0).then(|| Journal::new(&services.budget)),
            attempts: 0,
            turn: None,
            abort: None,
            doom: None,
            prepared: None,
            schema_change: None,
            drafts: Vec::new(),
        }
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
        open.work.prepared = Some(id.to_string().into());
        open.work.transaction.effects.changes_schema = self.database.prepared_changes_schema(&id.to_string());
        self.transactions.insert(open.handle, open);
        Ok(Ok(response))
    }

    fn ticket(&self, open: &Open) -> Option<Ticket> {
        (open.protected || self.proxy.services.policy == Policy::Observe).then(|| self.database.begin())?
    }

    /// The backend transaction for the next request, which is begun if need be. Beginning takes the snapshot.
    pub(super) async fn backend_of(&mut self, open: &mut Open) -> Answer<Handle> {
        if let Some(backend) = open.backend {
            return Ok(Ok(backend));
        }
        let mut ticket = self.ticket(open);
        let tpb = if open.protected { open.tpb.as_snapshot() } else { open.tpb.as_asked() };
        let backend = attempt!(self.ask_for_client(&request::begin(&tpb)).await?).handle();
        ticket.iter_mut().for_each(Ticket::snapshot_taken);
        (open.backend, open.work.ticket) = (Some(backend), ticket);
        Ok(Ok(backend))
    }

    /// The request's packet, for the backend transaction behind the handle that it names.
    pub(super) async fn addressed(&mut self, request: &Request, open: Option<&mut Open>) -> Answer<Vec<u8>> {
        Ok(Ok(match open {
            Some(open) => request.encode_for(attempt!(self.backend_of(open).await?)),
            None => request.encode(),
        }))
    }

    /// Ends the backend transaction. With `keep`, the client's handle lives on.
    pub(super) async fn end_backend(&mut self, open: &mut Open, ending: Ending, keep: bool) -> Answer {
        if let Some(backend) = open.backend {
            open.retired.iter().for_each(|retired| self.objects.expire_loans(*retired));
            // A retained transaction keeps its table locks, for which its successor would wait for ever.
            let retain = keep && (!open.protected || self.objects.depend_on(backend) && !open.tpb.reserves);
            attempt!(self.ask(&request::about(ending.op(retain), backend)).await?);
            if retain && !open.protected {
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
    pub(super) async fn tidy(&mut self, open: &mut Open, keep: bool) -> Flow {
        let unneeded: Vec<_> =
            open.retired.extract_if(.., |backend| !keep || !self.objects.depend_on(*backend)).collect();
        for backend in unneeded {
            self.insist(&request::about(op::ROLLBACK, backend)).await?;
            self.objects.orphan(backend);
        }
        let taken = open.backend == Some(open.handle) || open.retired.contains(&open.handle);
        match (keep, open.reserved) {
            (true, false) if !taken => self.reserve(open.handle).await?,
            (false, true) => drop(self.insist(&request::free(open.handle, request::DROP)).await?),
            _ => {}
        }
        (open.reserved, open.is_over) = (keep && !taken, !keep);
        Ok(())
    }

    /// The backend gives each new object the lowest free number, so enough new statements will reach this one.
    async fn reserve(&mut self, handle: Handle) -> Flow {
        let mut lower = Vec::new();
        loop {
            match self.insist(&request::about(op::ALLOCATE, 0)).await?.handle() {
                given if given < handle => lower.push(given),
                given if given == handle => break,
                _ => return Err(End::shutdown("lost track of the backend's handles")),
            }
        }
        for statement in lower {
            self.insist(&request::free(statement, request::DROP)).await?;
        }
        Ok(())
    }

    /// Rolls back what the backend has done for a handle that lives on.
    pub(super) async fn undo(&mut self, open: &mut Open) -> Flow {
        self.end_backend(open, Ending::Rollback, true).await?.map_err(|status| End::Closed(Some(status)))?;
        open.work.ticket.take().into_iter().for_each(Ticket::abort);
        (open.work.schema_change, open.work.number) = (None, None);
        self.tidy(open, true).await
    }

    pub(super) async fn roll_back(&mut self, open: &mut Open, retain: bool) -> Answer<Response> {
        attempt!(self.end_backend(open, Ending::Rollback, retain).await?);
        self.conclude(open, Ending::Rollback, retain).await.map(Ok)
    }

    /// The backend's transaction has ended: tells the certifier, and starts the handle's next piece of work.
    pub(super) async fn conclude(&mut self, open: &mut Open, ending: Ending, keep: bool) -> Flow<Response> {
        let next = self.new_work(open.protected && !open.tpb.reserves, !open.protected);
        let Work { transaction, ticket, started, abort, prepared, schema_change, turn, drafts, .. } =
            std::mem::replace(&mut open.work, next);
        let ticket = ticket.or_else(|| self.database.resolve_prepared(&prepared?));
        match (ending, ticket) {
            (Ending::Rollback, Some(ticket)) => ticket.abort(),
            (_, ticket) => drop(ticket),
        }
        self.database.count_end(&transaction, ending == Ending::Commit, started, abort.as_ref());
        // The rivals must be able to see the outcome before the next retry gets its turn.
        drop((schema_change, turn));
        if ending == Ending::Commit && transaction.effects.changes_schema {
            self.loaded_triggers.note(self.current_version().await);
        }
        drafts.into_iter().filter(|_| ending == Ending::Commit).for_each(Draft::settle);
        if keep && !open.protected {
            open.work.ticket = self.ticket(open);
        }
        self.tidy(open, keep).await?;
        Ok(Response::with(if keep { open.handle } else { 0 }))
    }
}
