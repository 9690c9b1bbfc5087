//! A session's connection to the model, on which messages take time and get lost.

use std::sync::Arc;

use super::model::{Obstacle, Xid};
use super::schema::Row;
use super::script::{Operation, Token};
use super::world::{State, World};
use crate::transaction::core::Permit;

/// One request in this many loses its connection, and one commit in this many.
const LOSS: u32 = 150;
const LOSS_IN_COMMIT: u32 = 12;
/// One statement or commit in this many fails for a reason of its own, such as a constraint or a cancel request.
const ERROR: u32 = 50;

#[derive(Clone, Debug)]
pub enum Request {
    TakeSnapshot,
    MoveToReadCommitted,
    Run(Operation),
    WriteIdentity(Vec<Row>),
    Rollback,
    RollBackPrepared(String),
}

/// A request that can commit a write.
#[derive(Clone, Debug)]
pub enum Commit {
    Plain,
    Autocommit(Operation),
    Prepare(String),
    Prepared(String),
    Routine(Vec<Operation>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    Obstacle(Obstacle),
    Other,
}

#[derive(Debug)]
pub struct ConnectionLost;

pub type Reply = Result<Result<Vec<Token>, Error>, ConnectionLost>;

pub struct Backend {
    world: Arc<World>,
    pub session: usize,
    /// Whether a write waits for a row's lock, or fails at once.
    waits: bool,
    /// A commit that was on its way when the connection broke.
    in_flight: Option<Commit>,
}

impl Backend {
    pub fn new(world: Arc<World>, session: usize, waits: bool) -> Self {
        Self { world, session, waits, in_flight: None }
    }

    /// The open transaction, which is begun if need be.
    pub fn xid(&self) -> Xid {
        let State { sessions, model, .. } = &mut *self.world.state();
        *sessions[self.session].transaction.get_or_insert_with(|| model.begin())
    }

    fn check_open(&self) -> Result<(), ConnectionLost> {
        if self.world.state().sessions[self.session].is_open { Ok(()) } else { Err(ConnectionLost) }
    }

    /// Carries a message one way.
    async fn travel(&self) -> Result<(), ConnectionLost> {
        self.world.delay().await;
        if self.world.one_in(2 * LOSS) { Err(ConnectionLost) } else { self.check_open() }
    }

    pub async fn send(&mut self, request: Request) -> Reply {
        self.travel().await?;
        let reply = match request {
            Request::TakeSnapshot => {
                let xid = self.xid();
                self.world.state().model.take_snapshot(xid);
                Ok(Vec::new())
            }
            Request::MoveToReadCommitted => {
                let xid = self.xid();
                self.world.state().model.transactions[xid].is_read_committed = true;
                Ok(Vec::new())
            }
            Request::Run(_) if self.world.one_in(ERROR) => Err(Error::Other),
            Request::Run(operation) => self.run(operation, self.waits).await?,
            Request::WriteIdentity(rows) => {
                let xid = self.xid();
                let written = rows.into_iter().try_for_each(|row| self.world.state().model.write_identity(xid, row));
                written.map(|()| Vec::new()).map_err(Error::Obstacle)
            }
            Request::Rollback => {
                self.world.change(|state| {
                    state.sessions[self.session].transaction.take().map(|xid| state.model.roll_back(xid))
                });
                Ok(Vec::new())
            }
            Request::RollBackPrepared(name) => {
                self.world.change(|state| state.model.prepared.remove(&name).map(|xid| state.model.roll_back(xid)));
                Ok(Vec::new())
            }
        };
        self.travel().await.map(|()| reply)
    }

    pub async fn commit(&mut self, _: Permit<'_>, commit: Commit) -> Reply {
        if self.world.one_in(LOSS_IN_COMMIT) {
            self.in_flight = Some(commit);
            return Err(ConnectionLost);
        }
        self.travel().await?;
        let reply = self.land(commit).await?;
        self.travel().await.map(|()| reply)
    }

    /// The proxy has let go of the connection. The backend still runs what it had received, and only then ends.
    pub async fn linger(mut self) {
        self.world.sleep_up_to(15).await;
        if let Some(commit) = self.in_flight.take().filter(|_| self.check_open().is_ok()) {
            self.world.log("commit lands after its connection broke", self.session);
            self.land(commit).await.ok();
        }
        self.world.delay().await;
        self.world.change(|state| state.close_session(self.session));
    }

    async fn run(&self, operation: Operation, waits: bool) -> Reply {
        let xid = self.xid();
        let what = match operation {
            Operation::Read(_) => "read",
            Operation::Search(_) => "search",
            Operation::Append(..) => "append",
            Operation::Lock(_) => "lock",
            Operation::Lookup(_) => "lookup",
            Operation::Redefine => "redefine",
        };
        self.world.log(what, xid);
        let attempt =
            |state: &mut State| match state.sessions[self.session].is_open.then(|| state.model.run(xid, operation)) {
                Some(Err(Obstacle::Locked)) if waits => None,
                Some(result) => Some(Ok(result.map_err(Error::Obstacle))),
                None => Some(Err(ConnectionLost)),
            };
        self.world.until(attempt).await
    }

    async fn land(&self, commit: Commit) -> Reply {
        match commit {
            Commit::Plain | Commit::Prepare(_) if self.world.one_in(ERROR) => return Ok(Err(Error::Other)),
            Commit::Plain => self.commit_now(self.xid()),
            Commit::Autocommit(operation) => {
                let reply = self.run(operation, self.waits).await?;
                reply.iter().for_each(|_| self.commit_now(self.xid()));
                return Ok(reply);
            }
            Commit::Prepare(name) => {
                let xid = self.xid();
                self.world.change(|state| {
                    (state.model.prepared.insert(name, xid), state.sessions[self.session].transaction.take())
                });
            }
            Commit::Prepared(name) => {
                let xid = self.world.state().model.prepared.remove(&name);
                xid.into_iter().for_each(|xid| self.commit_now(xid));
            }
            Commit::Routine(operations) => {
                // All of its transactions go under the verdict on the first.
                let first = self.xid();

                for operation in operations {
                    if let Err(error) = self.run(operation, true).await? {
                        return Ok(Err(error));
                    }
                    let xid = self.xid();
                    let is_certified = self.world.state().certified.contains(&first);
                    self.world.state().certified.extend(is_certified.then_some(xid));
                    self.commit_now(xid);
                    self.world.delay().await;
                    self.check_open()?;
                }
            }
        }
        Ok(Ok(Vec::new()))
    }

    fn commit_now(&self, xid: Xid) {
        self.world.log("commit", xid);
        self.world.change(|state| {
            if state.model.transactions[xid].has_written() && !state.certified.contains(&xid) {
                state.uncertified.push(xid);
            }
            state.sessions[self.session].transaction.take_if(|open| *open == xid);
            state.model.commit(xid);
        });
    }
}
