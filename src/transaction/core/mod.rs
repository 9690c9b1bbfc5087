//! The transaction core: one state machine for every backend.
//!
//! Its methods are events, such as "the backend has answered" or "the client asks to commit". Those that need something
//! done return it as a value, and `coordinator::Driver` does it. `docs/transactions.md` has the state diagram.
//!
//! | File | Decides |
//! |---|---|
//! | This one | When to register with the certifier, and what to tell it at the end |
//! | `plan.rs` | Which catalog a statement is planned on |
//! | `snapshots.rs` | Whether its statements share one snapshot |
//! | `commit.rs` | The steps between the client's COMMIT and the backend's |
//! | `permit.rs` | Whether something that commits may be sent |
//! | `retry.rs` | Whether a failed attempt is replayed |

pub mod commit;
mod permit;
mod plan;
pub mod retry;
pub mod snapshots;

use std::sync::Arc;

pub use self::permit::Permit;
pub use self::plan::PlanningContext;
use self::snapshots::Snapshots;
use super::{Abort, Budget, Exemption, Ledger, Policy, Transaction, Version};
use crate::certify::{Mode, Outcome};
use crate::footprint::Write;
use crate::sql::Level;
use crate::sql::analysis::{Effects, Plan};

/// What holds for all transactions of a session.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub mode: Mode,
    pub policy: Policy,
    pub max_retries: u32,
    /// The operator lets a transaction that asks for READ COMMITTED move to that level.
    pub statement_snapshots: bool,
    pub backend: BackendTraits,
}

/// The ways in which backends differ that matter here.
#[derive(Clone, Copy, Debug, Default)]
pub struct BackendTraits {
    /// The isolation level cannot change once the snapshot may have been taken.
    pub fixes_level_at_begin: bool,
    /// A replay only compares answers and records nothing, so the first attempt's footprint stands for it.
    pub replay_keeps_footprint: bool,
    /// A write conflict may be reported while the rival is still running.
    pub conflicts_without_waiting: bool,
    /// The session can time each statement, queue it, and move a transaction to READ COMMITTED.
    pub has_read_committed: bool,
    /// A new plan is made on another thread, so that it holds up no other session. The simulation has only one.
    pub plans_off_thread: bool,
}

/// The transaction's characteristics, as the client declared them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Characteristics {
    /// The level that it has named, or else the backend's default, which may be of the proxy's choosing.
    pub level: Level,
    /// The level that it would have without the proxy.
    pub asked: Level,
    pub read_only: bool,
    pub deferrable: bool,
    pub exemption: Option<Exemption>,
}

impl Characteristics {
    pub fn at(level: Level) -> Self {
        Self { level, asked: level, read_only: false, deferrable: false, exemption: None }
    }
}

/// `E` is the backend's kind of error.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State<E> {
    /// Nothing has been sent that could take the snapshot.
    NoSnapshot,
    /// It is registered with the certifier, and the backend may take the snapshot at any moment.
    SnapshotPending,
    /// A reply has shown that the snapshot is taken.
    Active,
    /// It is declared read-only, and needs no verdict so long as it stays so.
    Exempt,
    /// The certifier is not to hear of it: the mode has none, or the transaction is not protected.
    Untracked,
    /// It has its verdict, and the commit may be on its way.
    Committing,
    /// It is a routine that commits by itself, and got its verdict before it started.
    SelfCommitting,
    /// It has its verdict, and the first phase of a two-phase commit under this name may be on its way.
    Preparing(Arc<str>),
    /// The first phase has succeeded. Only a commit or a rollback may follow.
    Prepared(Arc<str>),
    /// The certifier has refused it. It is about to be rolled back, and perhaps replayed.
    Refused,
    /// It can only roll back. Its statements and its commit get this error.
    Doomed(E),
}

/// How the backend says that a transaction ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Committed,
    /// The backend has detached the prepared transaction from the session.
    Prepared,
    RolledBack,
}

/// What to do with the transaction's registration.
#[must_use]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Registration {
    Keep,
    /// Register it, which opens the snapshot's window.
    Open,
    CloseWindow,
    ReopenWindow,
    Finish(Outcome),
    /// Nobody will tell this session the outcome, so the monitor has to wait for it.
    LeaveInDoubt,
}

pub struct Core<E> {
    setup: Setup,
    state: State<E>,
    characteristics: Characteristics,
    work: Work,
    /// An earlier attempt has shown that the statements need snapshots of their own.
    starts_switched: bool,
    /// Replays so far.
    replays: u32,
    /// The failure that the client has been given, unless it has recovered from it.
    failure: Option<Abort>,
}

/// What the statements of one attempt have done.
struct Work {
    transaction: Transaction,
    /// The catalog and the rules when its first statement was planned.
    first_version: Option<Arc<Version>>,
    /// A data statement has been sent.
    has_run: bool,
    /// One has been sent since the verdict, which therefore does not cover it.
    has_run_since_verdict: bool,
    /// It has done something besides writing that a commit makes last, such as SET or LISTEN.
    has_side_effects: bool,
    /// The catalog did not come in time, so the remaining statements are planned without one.
    lacks_catalog: bool,
    has_plan_without_catalog: bool,
    /// Its statements may have run on other snapshots than the one that it was registered for.
    has_moving_snapshot: bool,
    /// Writes that the certifier must see, and that are to raise no daemon.
    unguarded_writes: Vec<Write>,
    /// A second look may need its snapshot, so its commit is held even if it only reads.
    keeps_snapshot: bool,
    snapshots: Snapshots,
}

impl Work {
    fn new(budget: &Arc<Budget>) -> Self {
        Self {
            transaction: Transaction::new(budget),
            first_version: None,
            has_run: false,
            has_run_since_verdict: false,
            has_side_effects: false,
            lacks_catalog: false,
            has_plan_without_catalog: false,
            has_moving_snapshot: false,
            unguarded_writes: Vec::new(),
            keeps_snapshot: false,
            snapshots: Snapshots::default(),
        }
    }
}

/// Questions.
impl<E> Core<E> {
    pub fn new(setup: Setup, characteristics: Characteristics, budget: &Arc<Budget>) -> Self {
        Self {
            setup,
            state: State::NoSnapshot,
            characteristics,
            work: Work::new(budget),
            starts_switched: false,
            replays: 0,
            failure: None,
        }
    }

    pub fn setup(&self) -> Setup {
        self.setup
    }

    pub fn state(&self) -> &State<E> {
        &self.state
    }

    pub fn characteristics(&self) -> Characteristics {
        self.characteristics
    }

    pub fn transaction(&self) -> &Transaction {
        &self.work.transaction
    }

    pub fn effects(&self) -> Effects {
        self.work.transaction.effects
    }

    pub fn ledger(&self) -> &Ledger {
        &self.work.transaction.ledger
    }

    /// The catalog and the rules when its first statement was planned.
    pub fn first_version(&self) -> Option<&Arc<Version>> {
        self.work.first_version.as_ref()
    }

    /// Whether a data statement has been sent.
    pub fn has_run(&self) -> bool {
        self.work.has_run
    }

    pub fn failure(&self) -> Option<&Abort> {
        self.failure.as_ref()
    }

    /// The error that a doomed transaction's statements get.
    pub fn doom(&self) -> Option<&E> {
        if let State::Doomed(error) = &self.state { Some(error) } else { None }
    }

    /// The name under which it has been prepared, or may have been.
    pub fn prepared_name(&self) -> Option<&Arc<str>> {
        if let State::Preparing(name) | State::Prepared(name) = &self.state { Some(name) } else { None }
    }

    /// Whether it has been allowed to commit, so that the commit may be on its way.
    pub fn is_approved(&self) -> bool {
        matches!(self.state, State::Committing | State::SelfCommitting | State::Preparing(_) | State::Prepared(_))
    }

    /// Whether the guarantee covers it.
    pub fn is_protected(&self) -> bool {
        self.characteristics.exemption.is_none() && self.setup.policy.protects(self.characteristics.level)
    }

    /// Whether the certifier is to see its footprint, if only to report on it.
    pub fn is_watched(&self) -> bool {
        self.setup.mode != Mode::Daemon && (self.is_protected() || self.setup.policy == Policy::Observe)
    }

    /// Whether it would need no verdict if it took its snapshot now. `validate` commits updaters in their serial order,
    /// so every snapshot is a prefix of that order, and a transaction that only reads one fits right after it.
    pub fn is_exempt_reader(&self) -> bool {
        self.characteristics.read_only && self.setup.mode == Mode::Validate && !self.has_statement_snapshots()
    }
}

/// Events that only add to what is known of the transaction.
impl<E> Core<E> {
    pub fn characteristics_mut(&mut self) -> &mut Characteristics {
        &mut self.characteristics
    }

    pub fn transaction_mut(&mut self) -> &mut Transaction {
        &mut self.work.transaction
    }

    /// A data statement, planned on this version, is about to be sent.
    pub fn statement_sent(&mut self, version: &Arc<Version>, effects: Effects) {
        self.work.first_version.get_or_insert_with(|| version.clone());
        self.work.transaction.expect(effects);
        self.work.has_run = true;
        // A routine that commits by itself has its verdict before it is sent.
        self.work.has_run_since_verdict |= self.is_approved() && !matches!(self.state, State::SelfCommitting);
        self.work.has_side_effects |= effects.changes_session || effects.irreversible;
    }

    /// The same for one with a plan.
    pub fn planned_statement_sent(&mut self, version: &Arc<Version>, plan: &Plan) {
        self.statement_sent(version, Effects { changes_schema: false, ..plan.effects });
        self.work.transaction.expect_plan(plan);
        self.note_snapshot_use(plan);
    }

    pub fn note_side_effect(&mut self) {
        self.work.has_side_effects = true;
    }

    pub fn keep_snapshot(&mut self) {
        self.work.keeps_snapshot = true;
    }

    pub fn note_moving_snapshot(&mut self) {
        self.work.has_moving_snapshot = true;
    }

    pub fn record_unguarded(&mut self, write: Write) {
        self.work.unguarded_writes.push(write);
    }
}

/// Events that change the state.
impl<E> Core<E> {
    /// Something that may take the snapshot is about to be sent.
    pub fn before_snapshot(&mut self) -> Registration {
        if !matches!(self.state, State::NoSnapshot) {
            return Registration::Keep;
        }
        // Where the level can still change, a transaction that is not watched now may be by the time it commits.
        let may_be_watched =
            self.is_watched() || self.setup.mode != Mode::Daemon && !self.setup.backend.fixes_level_at_begin;
        let (state, registration) = match may_be_watched {
            _ if self.characteristics.exemption.is_some() => (State::Untracked, Registration::Keep),
            _ if self.is_exempt_reader() => (State::Exempt, Registration::Keep),
            true => (State::SnapshotPending, Registration::Open),
            false => (State::Untracked, Registration::Keep),
        };
        self.state = state;
        registration
    }

    /// A reply proves that the backend has taken the snapshot.
    pub fn snapshot_seen(&mut self) -> Registration {
        if !matches!(self.state, State::SnapshotPending) {
            return Registration::Keep;
        }
        self.state = State::Active;
        Registration::CloseWindow
    }

    /// The request that was to take the snapshot has failed, and has left no transaction in the backend.
    pub fn snapshot_failed(&mut self) -> Registration {
        if !matches!(self.state, State::SnapshotPending) {
            return Registration::Keep;
        }
        self.state = State::NoSnapshot;
        Registration::Finish(Outcome::Aborted)
    }

    /// The backend has given up its snapshot with nothing read, and will take another.
    pub fn snapshot_released(&mut self) -> Registration {
        if !matches!(self.state, State::Active) {
            return Registration::Keep;
        }
        self.state = State::SnapshotPending;
        Registration::ReopenWindow
    }

    /// It is about to take over another transaction's snapshot, and has been registered with that one's window. False
    /// if it is past needing a registration.
    #[must_use]
    pub fn snapshot_imported(&mut self) -> bool {
        let needs_it = !self.is_approved() && !matches!(self.state, State::Refused | State::Doomed(_));
        if needs_it {
            self.state = State::Active;
        }
        needs_it
    }

    /// It must not commit. That comes too late once it has its verdict: then only `commit_failed` can undo it.
    pub fn doomed(&mut self, error: E) -> Registration {
        if self.is_approved() {
            return Registration::Keep;
        }
        self.state = State::Doomed(error);
        Registration::Finish(Outcome::Aborted)
    }

    /// The first phase of a two-phase commit is about to be sent.
    pub fn prepare_sent(&mut self, name: Arc<str>) {
        if matches!(self.state, State::Committing) {
            self.state = State::Preparing(name);
        }
    }

    /// The first phase has succeeded, and the session keeps the transaction.
    pub fn prepared(&mut self) {
        if let State::Preparing(name) = &self.state {
            self.state = State::Prepared(name.clone());
        }
    }

    /// A session that has done nothing yet takes over a prepared transaction, which had its verdict in another session.
    pub fn prepared_taken_over(&mut self, name: Arc<str>, changes_schema: bool) {
        if matches!(self.state, State::NoSnapshot) && !self.work.has_run {
            (self.state, self.work.transaction.effects.changes_schema) = (State::Prepared(name), changes_schema);
        }
    }

    /// The backend has answered with an error. After the verdict, that means that the commit did not happen.
    ///
    /// A routine that commits by itself may have committed a part, and a prepared transaction stays prepared, so for
    /// those it means nothing.
    pub fn commit_failed(&mut self, error: impl FnOnce() -> E) -> Registration {
        if !matches!(self.state, State::Committing | State::Preparing(_) | State::Refused) {
            return Registration::Keep;
        }
        // Certifying has emptied the ledger. A second COMMIT would pass unchecked, so a protected transaction must roll back.
        self.state = if self.is_protected() { State::Doomed(error()) } else { State::Untracked };
        Registration::Finish(Outcome::Aborted)
    }

    /// The backend's transaction is over.
    pub fn ended(&self, end: End) -> Registration {
        match (end, &self.state) {
            (End::Prepared, _) => Registration::LeaveInDoubt,
            (End::RolledBack, State::Prepared(_)) => Registration::Finish(Outcome::Aborted),
            // A procedure may have committed some of its work before it failed, and PostgreSQL answers ROLLBACK to a PREPARE
            // outside a block, which commits. Assuming a commit can cause a needless abort, but cannot hide an anomaly.
            _ if self.is_approved() => Registration::Finish(Outcome::Committed),
            _ => Registration::Finish(Outcome::Aborted),
        }
    }

    /// Whether ending this way may have changed the catalog.
    pub fn has_changed_schema(&self, end: End) -> bool {
        self.effects().changes_schema && (end == End::Committed || matches!(self.state, State::SelfCommitting))
    }

    /// The session is closing, or has lost its backend.
    ///
    /// A commit that is on its way can still land at any time until the backend's session is gone. Reporting it as
    /// finished now would let the certifier believe that later snapshots include it.
    pub fn connection_lost(&self) -> Registration {
        if self.is_approved() { Registration::LeaveInDoubt } else { Registration::Finish(Outcome::Aborted) }
    }
}

#[cfg(test)]
mod tests;
