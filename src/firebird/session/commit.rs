//! Everything that happens between a client's wish to commit and the backend's commit.

use std::collections::BTreeMap;

use super::loaded_triggers::has_database_triggers;
use super::retry::Retried;
use super::statement::Prepared;
use super::transaction::{Ending, Guess, Open};
use super::{Answer, Flow, Session, attempt};
use crate::coordinator::Abort;
use crate::firebird::catalog::{FIRST_USER_TABLE, TRANSACTION_TRIGGERS};
use crate::firebird::wire::reply::Response;
use crate::firebird::wire::request::{self, Request, Sql};
use crate::firebird::wire::status::Status;
use crate::firebird::wire::{Handle, info, op};
use crate::footprint::{Extent, Footprint, Origin, TableId, Write};

use crate::telemetry::AbortReason;

/// Why a transaction may not commit: what the client is told, and if a retry might help, the conflict.
pub struct Veto {
    pub status: Status,
    pub abort: Option<Box<Abort>>,
}

impl From<Status> for Veto {
    fn from(status: Status) -> Self {
        Self { status, abort: None }
    }
}

impl From<Abort> for Veto {
    fn from(abort: Abort) -> Self {
        let status = Status::conflict(format!("could not serialize access\n{}", abort.detail));
        Self { status, abort: Some(Box::new(abort)) }
    }
}

pub type Verdict = Flow<Result<(), Veto>>;

impl Session {
    pub(super) async fn commit(&mut self, open: &mut Open, retain: bool) -> Answer<Response> {
        if open.work.prepared.is_none() {
            attempt!(self.clear(open).await?);
        }
        if open.work.transaction.effects.changes_schema {
            open.work.schema_change = Some(self.database.schema.announce());
        }
        if let Err(status) = self.end_backend(open, Ending::Commit, retain).await? {
            return self.commit_failed(open, status).await;
        }
        self.conclude(open, Ending::Commit, retain).await.map(Ok)
    }

    /// The first phase of a two-phase commit is the last moment at which we may refuse.
    pub(super) async fn prepare_commit(&mut self, request: &Request, open: &mut Open) -> Answer<Response> {
        if open.work.prepared.is_some() {
            return self.relay(request, Some(open)).await;
        }
        let backend = attempt!(self.backend_of(open).await?);
        attempt!(self.clear(open).await?);
        let backend = open.backend.unwrap_or(backend);
        open.work.prepared = Some(self.transaction_number(backend).await?.to_string().into());
        let prepared = self.ask(&request.encode_for(backend)).await?;
        if let Err(status) = prepared {
            open.work.prepared = None;
            return self.commit_failed(open, status).await;
        }
        Ok(prepared)
    }

    /// The backend leaves the transaction open, but its verdict is spent, so it cannot go on.
    async fn commit_failed(&mut self, open: &mut Open, status: Status) -> Answer<Response> {
        open.work.schema_change = None;
        if open.protected && open.work.prepared.is_none() {
            self.doom(open, status.clone().into()).await?;
        } else if open.work.prepared.is_none() {
            open.work.ticket.take().into_iter().for_each(|ticket| ticket.abort());
        }
        Ok(Err(status))
    }

    /// Undoes a transaction, which keeps its handle: after a failed commit, clients roll back.
    pub(super) async fn doom(&mut self, open: &mut Open, Veto { status, abort }: Veto) -> Flow {
        self.undo(open).await?;
        let abort = abort.map_or_else(|| Abort::new(AbortReason::Other, ""), |abort| *abort);
        open.work.turn = None;
        self.database.settle(&abort).await;
        (open.work.doom, open.work.abort, open.work.journal) = (Some(status), Some(abort), None);
        Ok(())
    }

    /// In autocommit, commits what a statement has done. If that fails, only the statement does.
    pub(super) async fn autocommit(&mut self, open: &mut Open) -> Answer {
        if !open.protected {
            // The backend has committed already.
            self.clear(open).await?.ok();
            open.work.schema_change =
                open.work.transaction.effects.changes_schema.then(|| self.database.schema.announce());
            return self.conclude(open, Ending::Commit, true).await.map(|_| Ok(()));
        }
        let committed = self.commit(open, true).await?;
        if committed.is_err() {
            attempt!(self.roll_back(open, true).await?);
        }
        Ok(committed.map(drop))
    }

    /// Gets the transaction certified, if need be by replaying it. A refusal dooms it.
    async fn clear(&mut self, open: &mut Open) -> Answer {
        attempt!(open.work.doom.clone().map_or(Ok(()), Err));
        loop {
            let Err(veto) = self.seek_verdict(open).await? else { return Ok(Ok(())) };
            if let Some(abort) = &veto.abort
                && Box::pin(self.retry(open, abort)).await? == Retried::Replayed
            {
                continue;
            }
            let status = veto.status.clone();
            Box::pin(self.doom(open, veto)).await?;
            return Ok(Err(status));
        }
    }

    async fn seek_verdict(&mut self, open: &mut Open) -> Verdict {
        let Some(backend) = open.backend else { return Ok(Ok(())) };
        // Dynamic SQL can reset the session, which puts a transaction with a newer snapshot behind the handle.
        if let Some(number) = open.work.number.filter(|_| open.protected)
            && number != self.transaction_number(backend).await?
        {
            return Ok(Err(
                Status::unsupported("a statement reset the session inside this transaction; roll it back").into()
            ));
        }
        let unseen = self.resolve_guess(open).await?;
        attempt!(self.count_triggers(open).await);
        let Some(first) = open.work.version.clone() else { return Ok(Ok(())) };
        let last = self.database.recheck(&mut open.work.transaction, &first).await;
        self.recheck_definitions(open);
        if open.protected
            && !open.work.transaction.ledger.writes().is_empty()
            && (first.has_daemons() || last.has_daemons())
        {
            attempt!(Box::pin(self.raise_daemons(open, &first, &last)).await?);
        }
        let work = &mut open.work;
        let mut footprint = work.transaction.ledger.take();
        footprint.writes.extend(unseen);
        let Some(ticket) = work.ticket.as_mut().filter(|_| !footprint.is_empty()) else { return Ok(Ok(())) };
        ticket.set_owner(&self.user);
        // A replay that gives the same answers has the same footprint.
        let kept = work.journal.as_ref().map(|_| footprint.clone());
        let verdict = self.database.certify(ticket, footprint, &self.application, work.unanchored).await;
        kept.filter(|_| verdict.is_err()).into_iter().for_each(|footprint| work.transaction.ledger.record(footprint));
        Ok(verdict.map_err(Veto::from))
    }

    /// Adds what the triggers ON TRANSACTION START and COMMIT have done or are about to.
    async fn count_triggers(&mut self, open: &mut Open) -> Result<(), Status> {
        let current = self.current_version().await;
        let has_loaded_none = self.loaded_triggers.is_empty() && !self.may_hold_other_commit_triggers();
        if has_loaded_none && current.is_some_and(|version| !has_database_triggers(&version)) {
            return Ok(());
        }
        let sql = Sql::new(&format!("EXECUTE PROCEDURE \"{TRANSACTION_TRIGGERS}\""));
        let mut prepared = Prepared::new(sql, true);
        prepared.fires_database_triggers = true;
        let run = self.plan(open, &prepared, None).await?;
        open.work.transaction.ledger.record(run.completed(None, &[]));
        Ok(())
    }

    /// Call before something runs that may write any table.
    pub(super) async fn start_guess(&mut self, open: &mut Open, origin: &Origin) -> Answer {
        if open.work.number.is_none() {
            let backend = attempt!(self.backend_of(open).await?);
            open.work.number = Some(self.transaction_number(backend).await?);
        }
        // Dynamic SQL can move a savepoint, so none of those that are set marks a known place any more.
        open.work.transaction.ledger.record_for_good(Footprint::default());
        if open.work.guess.is_none() && !open.tpb.read_only {
            open.work.transaction.ledger.presume_new_keys();
            open.work.guess = Some(Guess { origin: origin.clone(), counts: self.change_counts().await? });
        }
        Ok(Ok(()))
    }

    async fn transaction_number(&mut self, backend: Handle) -> Flow<u64> {
        let facts = self.insist(&request::info(op::INFO_TRANSACTION, backend, &[info::TRANSACTION_ID])).await?.data;
        Ok(info::find(&facts, info::TRANSACTION_ID).map_or(0, info::number))
    }

    async fn change_counts(&mut self) -> Flow<Option<BTreeMap<u32, u64>>> {
        let answer = self.ask(&request::info(op::INFO_DATABASE, 0, &info::database::CHANGES)).await?;
        Ok(answer.ok().and_then(|response| info::changes(&response.data)))
    }

    /// Records a write of each table whose count has risen since the guess. The counts cover the whole attachment
    /// and ignore rollbacks, so they can only name too many. A change of the catalog, which raises no daemon, is
    /// returned instead.
    async fn resolve_guess(&mut self, open: &mut Open) -> Flow<Option<Write>> {
        let Some(Guess { origin, counts }) = open.work.guess.take() else { return Ok(None) };
        let (whole, catalog) =
            (|extent| Write::whole(extent, origin.clone()), self.database.schema.latest().catalog.clone());
        let (mut writes, mut unseen) = (Vec::new(), None);
        match counts.zip(self.change_counts().await?) {
            None => writes.push(whole(Extent::Everything)),
            Some((before, after)) => {
                for (&id, _) in after.iter().filter(|(id, count)| before.get(id) != Some(count)) {
                    match catalog.as_ref().and_then(|catalog| catalog.root(TableId(id))) {
                        _ if id < FIRST_USER_TABLE => unseen = Some(whole(Extent::Everything)),
                        Some(table) if table.temporary => {}
                        _ => writes.push(whole(Extent::Table(TableId(id)))),
                    }
                }
            }
        }
        if !writes.is_empty() {
            open.work.transaction.ledger.presume_checks();
        }
        open.work.transaction.ledger.record(Footprint { reads: Vec::new(), writes });
        Ok(unseen)
    }
}
