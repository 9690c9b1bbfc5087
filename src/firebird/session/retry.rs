//! Transparent retry: a transaction that meets a conflict is rolled back, and its statements are run again on a new
//! snapshot. If each gives what the client has already seen, the client need never know.

use std::sync::Arc;
use std::time::Duration;

use super::exchange::Behalf;
use super::statement::{Prepared, Ran};
use super::transaction::{Open, Work};
use super::{Flow, Session};
use crate::coordinator::Abort;
use crate::firebird::wire::format::{Field, Format, Row};
use crate::firebird::wire::reply::Reply;
use crate::firebird::wire::request::{self, Call};
use crate::firebird::wire::status::Status;
use crate::firebird::wire::{Handle, op};
use crate::telemetry::{AbortReason, RetryOutcome, Visibility};
use crate::transaction::{Budget, Charge, Transcript};

/// The statements of a transaction, with what the client has been told of each.
pub struct Journal {
    steps: Vec<Step>,
    bytes: usize,
    charge: Charge,
}

pub struct Step {
    prepared: Arc<Prepared>,
    call: Call,
    ran: Ran,
    fetched: Vec<Row>,
    /// The format of the fetch in which the client saw that there are no more rows.
    end: Option<Arc<Format>>,
}

impl Step {
    pub fn new(prepared: Arc<Prepared>, call: Call, ran: Ran) -> Self {
        Self { prepared, call, ran, fetched: Vec::new(), end: None }
    }
}

impl Journal {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self { steps: Vec::new(), bytes: 0, charge: Charge::new(budget) }
    }

    fn has_room_for(&mut self, bytes: usize) -> bool {
        self.bytes += bytes;
        self.bytes <= Transcript::MAX_BYTES && self.charge.set(self.bytes)
    }
}

/// A blob's id says nothing of its contents, and a new blob belongs to the transaction that made it.
fn has_blob(row: &Row) -> bool {
    row.format.fields.contains(&Field::Blob) && row.values().iter().any(|value| matches!(value, (Field::Blob, Some(_))))
}

impl Work {
    /// Gives the step's place. A cursor that writes as it is fetched could not be replayed in its order.
    pub fn keep(&mut self, step: Step, writes_lazily: bool) -> usize {
        let rows = || step.call.parameters.iter().chain(&step.ran.row);
        let bytes = size_of::<Step>() + step.prepared.sql.text.len() + rows().map(|row| row.bytes.len()).sum::<usize>();
        let spoils = writes_lazily || rows().any(has_blob) || step.ran.response.status.is_conflict();
        self.journal.take_if(|journal| spoils || !journal.has_room_for(bytes));
        self.journal.as_mut().map_or(0, |journal| {
            journal.steps.push(step);
            journal.steps.len() - 1
        })
    }

    fn step(&mut self, at: usize) -> Option<&mut Step> {
        self.journal.as_mut()?.steps.get_mut(at)
    }

    pub fn keep_row(&mut self, step: usize, row: Row) {
        self.journal.take_if(|journal| has_blob(&row) || !journal.has_room_for(size_of::<Row>() + row.bytes.len()));
        self.step(step).into_iter().for_each(|step| step.fetched.push(row.clone()));
    }

    pub fn keep_end(&mut self, step: usize, format: &Arc<Format>) {
        self.step(step).into_iter().for_each(|step| step.end = Some(format.clone()));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retried {
    /// The transaction stands where it stood, on a new snapshot.
    Replayed,
    /// Nothing was tried.
    Declined,
    /// The transaction has been undone, and could not be redone.
    Failed,
}

impl Session {
    pub(super) async fn retry(&mut self, open: &mut Open, conflict: &Abort) -> Flow<Retried> {
        let (limit, telemetry) = (self.proxy.services.config.retries, self.proxy.services.telemetry.clone());
        if conflict.reason == AbortReason::Other || !open.protected || limit == 0 {
            return Ok(Retried::Declined);
        }
        let eligible = !open.work.transaction.effects.irreversible && open.work.journal.is_some();
        let Some(journal) = open.work.journal.take_if(|_| eligible && open.work.attempts < limit) else {
            telemetry.retry(if eligible { RetryOutcome::Exhausted } else { RetryOutcome::Ineligible });
            return Ok(Retried::Declined);
        };
        // The cursors that the client is still reading move to the new transaction. The others stay where they are.
        let statements = self
            .objects
            .statements
            .iter()
            .filter_map(|(handle, statement)| Some((*handle, statement.cursor.as_ref()?)));
        let unfinished: Vec<_> = statements
            .filter(|(_, cursor)| Some(cursor.backend) == open.backend && !cursor.exhausted)
            .map(|(handle, cursor)| (cursor.step, handle))
            .collect();
        let outcome = loop {
            open.work.attempts += 1;
            self.undo(open).await?;
            open.work.turn = self.database.await_retry(conflict, open.work.attempts, open.work.turn.take()).await;
            if conflict.reason == AbortReason::WriteConflict && open.work.attempts > 1 {
                // Under NO WAIT the rival may not have committed yet.
                tokio::time::sleep(Duration::from_micros(rand::random_range(0..250 << open.work.attempts.min(6))))
                    .await;
            }
            let Ok(backend) = self.backend_of(open).await? else { break RetryOutcome::Diverged };
            match self.replay(&journal, backend, &unfinished).await? {
                RetryOutcome::Conflicted if open.work.attempts < limit => telemetry.retry(RetryOutcome::Conflicted),
                RetryOutcome::Conflicted => break RetryOutcome::Exhausted,
                outcome => break outcome,
            }
        };
        telemetry.retry(outcome);
        if let Some(scratch) = self.objects.scratch.take() {
            self.insist(&request::free(scratch, request::DROP)).await?;
        }
        if outcome != RetryOutcome::Resumed {
            return Ok(Retried::Failed);
        }
        self.database.count_abort(conflict, Visibility::Hidden);
        open.work.journal = Some(journal);
        Ok(Retried::Replayed)
    }

    async fn replay(
        &mut self,
        journal: &Journal,
        backend: Handle,
        unfinished: &[(usize, Handle)],
    ) -> Flow<RetryOutcome> {
        for (at, step) in journal.steps.iter().enumerate() {
            let own = unfinished.iter().find(|(step, _)| *step == at).map(|(_, handle)| *handle);
            match self.redo(step, backend, own).await? {
                Ok(true) => {}
                Err(status) if status.is_conflict() => return Ok(RetryOutcome::Conflicted),
                Ok(false) | Err(_) => return Ok(RetryOutcome::Diverged),
            }
        }
        Ok(RetryOutcome::Resumed)
    }

    /// Whether a step gives what it gave before. It runs on the client's `own` statement if that must go on from there.
    async fn redo(&mut self, step: &Step, backend: Handle, own: Option<Handle>) -> Flow<Result<bool, Status>> {
        let Step { prepared, call, ran, fetched, end } = step;
        let counts = ran.changed.is_some();
        let handle = match own {
            Some(own) => {
                self.ask(&request::free(own, request::CLOSE)).await?.ok();
                self.objects.cursor(own).into_iter().for_each(|cursor| cursor.backend = backend);
                Some(own)
            }
            None if prepared.has_cursor || counts || call.parameters.is_some() => {
                let scratch = match self.objects.scratch {
                    Some(scratch) => scratch,
                    None => self.insist(&request::about(op::ALLOCATE, 0)).await?.handle(),
                };
                self.objects.scratch = Some(scratch);
                self.ask(&request::free(scratch, request::UNPREPARE)).await?.ok();
                super::attempt!(self.ask_for_client(&request::prepare(backend, scratch, &prepared.sql, &[])).await?);
                Some(scratch)
            }
            None => None,
        };
        let again = self.send_run(backend, &prepared.sql, call, handle, counts).await?;
        if again != *ran {
            return Ok(again.response.ok().and(Ok(false)));
        }
        let Some((handle, format)) = handle.zip(fetched.first().map(|row| &row.format).or(end.as_ref())) else {
            return Ok(Ok(true));
        };
        let (mut expected, mut same) = (fetched.iter(), true);
        while same && (expected.len() > 0 || end.is_some()) {
            let wanted = (expected.len() + usize::from(end.is_some())).min(1000) as u16;
            self.backend.write(&request::fetch(handle, format, wanted));
            loop {
                match self.reply(Behalf::Client, |_| Some(format.clone())).await?.0 {
                    Reply::Fetched(row) => same &= expected.next().is_some_and(|seen| seen.bytes == row.bytes),
                    Reply::Paused { exhausted: true } => return Ok(Ok(same && expected.len() == 0)),
                    Reply::Response(response) => return Ok(Err(response.status)),
                    _ => break,
                }
            }
        }
        Ok(Ok(same))
    }
}
