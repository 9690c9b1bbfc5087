//! Transparent retry: a transaction that meets a conflict is rolled back, and its statements are run again on a new
//! snapshot. If each gives what the client has already seen, the client need never know.

use std::sync::Arc;
use std::time::Duration;

use super::exchange::Behalf;
use super::objects::blob_ids;
use super::plan::Run;
use super::statement::{Prepared, Ran};
use super::transaction::{Open, Work};
use super::{Flow, Session, attempt};
use crate::coordinator::Abort;
use crate::firebird::wire::format::{Format, Row};
use crate::firebird::wire::reply::Reply;
use crate::firebird::wire::request::{self, Call};
use crate::firebird::wire::status::Status;
use crate::firebird::wire::{Handle, op};
use crate::footprint::{Footprint, Sight};
use crate::sql::firebird::lexer::Lexer;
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
    pub ran: Ran,
    /// Set if the last columns of its row are an image, which the client has not seen.
    pub imaged: Option<Run>,
    fetched: Vec<Row>,
    /// The format of the fetch in which the client saw that there are no more rows.
    end: Option<Arc<Format>>,
}

impl Step {
    pub fn new(prepared: Arc<Prepared>, call: Call, ran: Ran, imaged: Option<Run>) -> Self {
        Self { prepared, call, ran, imaged, fetched: Vec::new(), end: None }
    }

    /// The values of a run's row that are the client's, and those that are ours.
    fn split<'r>(&self, ran: &'r Ran) -> [Vec<Option<&'r [u8]>>; 2] {
        let ours =
            self.imaged.as_ref().and_then(|run| run.plan.returning.as_ref()).map_or(0, |returning| returning.columns);
        let mut values: Vec<_> = ran.row.iter().flat_map(Row::values).map(|(_, value)| value).collect();
        let image = values.split_off(values.len().saturating_sub(ours));
        [values, image]
    }

    pub fn image(&self) -> Vec<Option<&[u8]>> {
        let [_, image] = self.split(&self.ran);
        image
    }

    /// If a run differs only in the image of a row that it inserted, as when a generator gave the key: its footprint.
    fn inserts_anew(&self, again: &Ran) -> Option<Footprint> {
        let ([seen, _], [shown, image]) = (self.split(&self.ran), self.split(again));
        let inserts = Lexer::new(&self.prepared.sql.text).next()?.is("insert");
        let run = self.imaged.as_ref().filter(|_| inserts && seen == shown && again.status == self.ran.status)?;
        let mut footprint = run.completed(again.changed, &image);
        // It joins the ledger out of its place, where no savepoint can undo it.
        footprint
            .reads
            .iter_mut()
            .filter(|read| read.sight == Sight::Absence)
            .for_each(|read| read.sight = Sight::Latest);
        Some(footprint)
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
    blob_ids(row).next().is_some()
}

impl Work {
    /// Gives the step's place. A cursor that writes as it is fetched could not be replayed in its order.
    pub fn keep(&mut self, step: Step, writes_lazily: bool) -> usize {
        let rows = || step.call.parameters.iter().chain(&step.ran.row);
        let bytes = size_of::<Step>() + step.prepared.sql.text.len() + rows().map(|row| row.bytes.len()).sum::<usize>();
        let spoils = writes_lazily || rows().any(has_blob) || step.ran.status.is_conflict();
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
            match self.replay(&journal, backend, &unfinished, &mut open.work).await? {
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
        work: &mut Work,
    ) -> Flow<RetryOutcome> {
        for (at, step) in journal.steps.iter().enumerate() {
            let own = unfinished.iter().find(|(step, _)| *step == at).map(|(_, handle)| *handle);
            match self.redo(step, backend, own, work).await? {
                Ok(true) => {}
                Err(status) if status.is_conflict() => return Ok(RetryOutcome::Conflicted),
                Ok(false) | Err(_) => return Ok(RetryOutcome::Diverged),
            }
        }
        Ok(RetryOutcome::Resumed)
    }

    /// Whether a step gives what it gave before. It runs on the client's `own` statement if that must go on from there.
    async fn redo(
        &mut self,
        step: &Step,
        backend: Handle,
        own: Option<Handle>,
        work: &mut Work,
    ) -> Flow<Result<bool, Status>> {
        let Step { prepared, call, ran, fetched, end, .. } = step;
        let counts = ran.records.is_some();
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
                attempt!(self.ask_for_client(&request::prepare(backend, scratch, &prepared.sql, &[])).await?);
                Some(scratch)
            }
            None => None,
        };
        let again = self.send_run(backend, &prepared.sql, call, handle, counts).await?;
        if again != *ran {
            match step.inserts_anew(&again) {
                Some(footprint) => work.record(footprint),
                None => return Ok(if again.status.is_error() { Err(again.status) } else { Ok(false) }),
            }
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
