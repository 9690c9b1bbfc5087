//! The catalog in force, and how sessions know that it still is.
//!
//! Sessions ask for checks, and the monitor answers them by loading what has changed. A check covers every
//! request made before it started, so any number of waiting sessions cost one round trip. Most DDL tells
//! which names it reaches, and only statements that use those wait for it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::alterations::Alterations;
use super::redefinitions::Redefinitions;
use crate::catalog::{Catalog, Dialect, Reach};
use crate::certify::Mode;
use crate::daemon::Rules;
use crate::transaction::Version;

struct State {
    version: Arc<Version>,
    /// Checks asked for, and how many of them the monitor has answered.
    requested: u64,
    answered: u64,
    /// The checks that have not been answered, in their order.
    requests: VecDeque<Request>,
    /// Schema changes whose commits are on their way, each with the time at which it should have landed.
    changes: BTreeMap<u64, (Reach, Instant)>,
    last_change: u64,
}

struct Request {
    number: u64,
    reach: Reach,
    /// It follows a change. Until it is answered, the catalog may be out of date.
    is_required: bool,
}

impl State {
    fn request(&mut self, reach: Reach, is_required: bool) -> u64 {
        self.requested += 1;
        match self.requests.back_mut().filter(|last| !(last.is_required || is_required) && last.reach == reach) {
            Some(last) => last.number = self.requested,
            None => self.requests.push_back(Request { number: self.requested, reach, is_required }),
        }
        self.requested
    }
}

pub struct Schema {
    mode: Mode,
    state: watch::Sender<State>,
    /// The number of the version in force while nothing is pending, or else zero. Read for every statement.
    stable_version: AtomicU64,
    wanted: Notify,
    pub(crate) alterations: Arc<Alterations>,
    pub(crate) redefinitions: Arc<Redefinitions>,
}

impl Schema {
    /// How long a session waits for the catalog before it does without.
    const MAX_WAIT: Duration = Duration::from_secs(5);

    /// How long a commit waits for DDL to land before it has the backend asked instead.
    const LANDING_TIME: Duration = Duration::from_millis(20);

    /// How long a load that no session waits for is put off, so that it covers a run of DDL statements.
    const LOAD_DELAY: Duration = Duration::from_millis(20);

    pub fn new(database: &str, mode: Mode, rules: Arc<Rules>) -> Arc<Self> {
        let version = Arc::new(Version::new(1, 0, None, rules, mode, database.into()));
        let (requests, changes) = Default::default();
        let mut state = State { version, requested: 0, answered: 0, requests, changes, last_change: 0 };
        state.request(Reach::Anything, true);
        Arc::new(Self {
            mode,
            state: watch::Sender::new(state),
            stable_version: AtomicU64::new(0),
            wanted: Notify::new(),
            alterations: Arc::default(),
            redefinitions: Arc::default(),
        })
    }

    fn update<T: Default>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut result = T::default();
        self.state.send_modify(|state| {
            result = change(state);
            let is_stable = !state.requests.iter().any(|request| request.is_required) && state.changes.is_empty();
            self.stable_version.store(if is_stable { state.version.number } else { 0 }, SeqCst);
        });
        result
    }

    /// Whether this version is in force and no change is under way.
    pub fn is_current(&self, version: &Version) -> bool {
        self.stable_version.load(SeqCst) == version.number
    }

    /// The newest version, which may be out of date.
    pub fn latest(&self) -> Arc<Version> {
        self.state.borrow().version.clone()
    }

    /// A version that includes every change whose commit has been answered.
    pub async fn current(&self) -> Option<Arc<Version>> {
        self.current_for(|_| true).await
    }

    /// The same, of the changes that pass a test.
    pub(super) async fn current_for(&self, matters: impl Fn(&Reach) -> bool) -> Option<Arc<Version>> {
        self.current_as_of(u64::MAX, matters).await
    }

    /// The same, of those that came before [`Self::last_request`] gave this.
    pub(super) async fn current_as_of(&self, last: u64, matters: impl Fn(&Reach) -> bool) -> Option<Arc<Version>> {
        let is_due = |request: &&Request| request.is_required && request.number <= last && matters(&request.reach);
        let due = self.state.borrow().requests.iter().rfind(is_due).map(|request| request.number);
        match due {
            Some(request) => self.answer(request).await,
            None => Some(self.latest()),
        }
    }

    pub(super) fn last_request(&self) -> u64 {
        self.state.borrow().requested
    }

    /// A version that also includes the changes whose commits are on their way, since a statement that has just run
    /// may have met one of them.
    pub async fn after_pending_ddl(&self) -> Option<Arc<Version>> {
        self.after_ddl(|_| true).await
    }

    /// The same, of the changes that pass a test. A commit can take any time, so it is not waited for beyond the usual. DDL
    /// that a statement has met has committed, and so a check that starts now finds it.
    pub(super) async fn after_ddl(&self, matters: impl Fn(&Reach) -> bool) -> Option<Arc<Version>> {
        let (mut states, last) = (self.state.subscribe(), self.state.borrow().last_change);
        let pending = |state: &State| {
            let changes = state.changes.range(..=last).filter(|(_, (reach, _))| matters(reach));
            changes.map(|(_, change)| change.clone()).reduce(|(mut all, _), (reach, due)| {
                all.add(&reach);
                (all, due)
            })
        };
        let awaited = pending(&states.borrow());
        if let Some((reach, due)) = awaited
            && timeout_at(due, states.wait_for(|state| pending(state).is_none())).await.is_err()
        {
            self.answer(self.update(|state| state.request(reach, false))).await?;
        }
        self.current_for(matters).await
    }

    #[deprecated = "renamed to `after_pending_ddl`"]
    pub async fn settled(&self) -> Option<Arc<Version>> {
        self.after_pending_ddl().await
    }

    /// A version checked against the backend from now on. Other sessions do not wait for it.
    pub async fn checked(&self) -> Option<Arc<Version>> {
        self.answer(self.update(|state| state.request(Reach::Anything, false))).await
    }

    async fn answer(&self, request: u64) -> Option<Arc<Version>> {
        let mut states = self.state.subscribe();
        if states.borrow().answered < request {
            self.wanted.notify_one();
        }
        let answered = timeout(Self::MAX_WAIT, states.wait_for(|state| state.answered >= request)).await;
        Some(answered.ok()?.ok()?.version.clone())
    }

    /// Call before a commit that may change the schema leaves, and drop the guard once its outcome is known.
    pub fn announce(self: &Arc<Self>) -> SchemaChange {
        self.announce_within(Reach::Anything)
    }

    pub(crate) fn announce_within(self: &Arc<Self>, reach: Reach) -> SchemaChange {
        let number = self.update(|state| {
            state.last_change += 1;
            state.changes.insert(state.last_change, (reach, Instant::now() + Self::LANDING_TIME));
            state.last_change
        });
        SchemaChange { schema: self.clone(), number }
    }

    /// Call when a change has already committed, so that the next statement waits for a new catalog.
    pub(crate) fn invalidate(self: &Arc<Self>) {
        drop(self.announce());
    }

    /// Ends when a session waits for a check, or when one has been due for a while.
    pub(super) async fn wanted(&self) {
        let overdue = async {
            self.state.subscribe().wait_for(|state| !state.requests.is_empty()).await.ok();
            sleep(Self::LOAD_DELAY).await;
        };
        tokio::select! {
            biased;
            () = self.wanted.notified() => {}
            () = overdue => {}
        }
    }

    /// The monitor calls this before it looks at the backend, and passes the number to [`Schema::answer_with`]. `None` if
    /// nothing is asked for.
    pub(super) fn requested(&self) -> (u64, Option<Reach>) {
        let (state, mut reach) = (self.state.borrow(), None::<Reach>);
        state.requests.iter().for_each(|request| reach.get_or_insert_default().add(&request.reach));
        (state.requested, reach)
    }

    pub(super) fn answer_with(&self, requested: u64) {
        self.update(|state| {
            state.answered = requested;
            state.requests.retain(|request| request.number > requested);
        });
    }

    pub(super) fn publish(&self, catalog: Option<Arc<Catalog>>, rules: Arc<Rules>) -> Arc<Version> {
        let old = self.latest();
        let same = catalog.as_ref().zip(old.catalog.as_ref()).is_some_and(|(new, old)| Arc::ptr_eq(new, old));
        if let Some(catalog) = catalog.as_ref().filter(|catalog| !same && catalog.dialect == Dialect::Firebird) {
            self.redefinitions.note_catalog(catalog);
        }
        let version = Arc::new(
            Version::new(
                old.number + 1,
                old.generation + u64::from(!same),
                catalog,
                rules,
                self.mode,
                old.database.clone(),
            )
            .following(&old),
        );
        self.update(|state| state.version = version.clone());
        version
    }
}

/// A commit that may change the schema is on its way.
pub struct SchemaChange {
    schema: Arc<Schema>,
    number: u64,
}

// It touches only the schema's state, which each update leaves whole.
impl std::panic::UnwindSafe for SchemaChange {}
impl std::panic::RefUnwindSafe for SchemaChange {}

impl Drop for SchemaChange {
    fn drop(&mut self) {
        let concerns_all = self.schema.update(|state| {
            let reach = state.changes.remove(&self.number).map_or(Reach::Anything, |(reach, _)| reach);
            let concerns_all = reach == Reach::Anything;
            state.request(reach, true);
            concerns_all
        });
        if concerns_all {
            self.schema.wanted.notify_one();
        }
    }
}
