//! Gives a certifier its clock, puts the events of all sessions in one order, and lets sessions wait for each other.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant as Deadline;

use super::owners::{Owner, Owners};
use crate::certify::{Certifier, Load, Outcome, Request, Tick, TxnId, Verdict, Window, Workload};
use crate::footprint::{Footprint, Read, Write};

pub struct Sequencer {
    clock: AtomicU64,
    state: Mutex<State>,
    owners: Owners,
}

struct State {
    placement: Placement,
    next_id: u64,
    open: BTreeMap<TxnId, Open>,
}

struct Open {
    started: Instant,
    /// Set once it has asked for its verdict. If it has not finished by this time, it is not expected to do so soon.
    due: Option<Deadline>,
    /// The names under which other transactions may import this one's snapshot.
    exported: Vec<(Arc<str>, Window)>,
    /// Dropped, which wakes the receivers, when the transaction finishes.
    waiters: Vec<oneshot::Sender<()>>,
}

enum Placement {
    Inline(Box<dyn Certifier>),
    /// A slow certifier on a thread of its own. The queue is as long as three events for each open transaction.
    OwnThread {
        events: mpsc::Sender<Event>,
        load: Arc<Mutex<Load>>,
    },
}

enum Event {
    Budget(usize),
    Begin(TxnId, Tick),
    Certify(Request, Tick, oneshot::Sender<Verdict>),
    Finish(TxnId, Outcome, Tick),
}

impl Sequencer {
    /// How long a commit may be expected to take, and the second phase of a two-phase commit.
    const COMMIT_TIME: Duration = Duration::from_secs(2);
    const SECOND_PHASE_TIME: Duration = Duration::from_millis(100);
    /// [`Self::writers`] only guides waits and replays, so it may leave some out.
    const MAX_READS_LOOKED_UP: usize = 256;

    pub fn inline(certifier: Box<dyn Certifier>) -> Arc<Self> {
        Self::new(Placement::Inline(certifier))
    }

    /// For a certifier that is too slow for the async threads. Its thread ends with the sequencer.
    pub fn on_own_thread(certifier: Box<dyn Certifier>) -> std::io::Result<Arc<Self>> {
        let (events, queue) = mpsc::channel();
        let load = Arc::new(Mutex::new(Load::default()));
        let published = load.clone();
        std::thread::Builder::new().name("certifier".into()).spawn(move || serve(certifier, &queue, &published))?;
        Ok(Self::new(Placement::OwnThread { events, load }))
    }

    fn new(placement: Placement) -> Arc<Self> {
        Arc::new(Self {
            clock: AtomicU64::new(1),
            state: Mutex::new(State { placement, next_id: 1, open: BTreeMap::new() }),
            owners: Owners::new(),
        })
    }

    pub(super) fn now(&self) -> Tick {
        Tick(self.clock.fetch_add(1, SeqCst))
    }

    /// Registers a transaction whose snapshot the backend cannot have taken yet.
    pub fn begin(self: &Arc<Self>) -> Ticket {
        let mut state = self.state.lock();
        self.register(&mut state, self.now(), None)
    }

    /// Registers a transaction that takes over the snapshot of an open one. `None` if none has exported that name.
    pub fn begin_imported(self: &Arc<Self>, name: &str) -> Option<Ticket> {
        let mut state = self.state.lock();
        let window = state.open.values().flat_map(|open| &open.exported).find(|(each, _)| **each == *name)?.1;
        Some(self.register(&mut state, window.opened, Some(window.closed)))
    }

    fn register(self: &Arc<Self>, state: &mut State, opened: Tick, closed: Option<Tick>) -> Ticket {
        let id = TxnId(state.next_id);
        state.next_id += 1;
        state.open.insert(id, Open { started: Instant::now(), due: None, exported: Vec::new(), waiters: Vec::new() });
        match &mut state.placement {
            Placement::Inline(certifier) => certifier.begin(id, opened),
            Placement::OwnThread { events, .. } => drop(events.send(Event::Begin(id, opened))),
        }
        Ticket { sequencer: self.clone(), id, opened, closed, outcome: Outcome::Aborted, owner: None }
    }

    /// `None` if the certifier's thread is gone. With `may_return`, a refused transaction goes on running.
    pub(super) async fn certify(&self, request: Request, may_return: bool) -> Option<Verdict> {
        let verdict = {
            let mut state = self.state.lock();
            if let Some(open) = state.open.get_mut(&request.id) {
                open.exported.clear();
                open.due = Some(Deadline::now() + Self::COMMIT_TIME);
            }
            match &mut state.placement {
                Placement::Inline(certifier) => {
                    let (id, began) = (request.id, request.snapshot.opened);
                    let verdict = certifier.certify(request, self.now());
                    // The lock is still held, so nothing that the transaction may conflict with has been let go.
                    if may_return && matches!(verdict, Verdict::Refuse(_)) {
                        certifier.begin(id, began);
                    }
                    return Some(verdict);
                }
                Placement::OwnThread { events, .. } => {
                    let (reply, verdict) = oneshot::channel();
                    events.send(Event::Certify(request, self.now(), reply)).ok()?;
                    verdict
                }
            }
        };
        verdict.await.ok()
    }

    /// Waits until all of these transactions have finished.
    pub async fn finished(&self, ids: &[TxnId]) {
        for id in ids {
            let (waiter, finished) = oneshot::channel();
            match self.state.lock().open.get_mut(id) {
                Some(open) => {
                    open.waiters.retain(|waiter| !waiter.is_closed());
                    open.waiters.push(waiter);
                }
                None => continue,
            }
            finished.await.ok();
        }
    }

    /// The time by which all of these should have finished, unless they have.
    pub(super) fn due(&self, ids: &[TxnId]) -> Option<Deadline> {
        let state = self.state.lock();
        ids.iter().filter_map(|id| state.open.get(id)?.due).min()
    }

    /// The certified transactions that had not finished at a tick, and have a write which overlaps a read and `counts`.
    pub(super) fn writers<'r>(
        &self,
        reads: impl Iterator<Item = (&'r Read, Tick)>,
        counts: fn(&Read, &Write) -> bool,
    ) -> Vec<TxnId> {
        let Placement::Inline(certifier) = &self.state.lock().placement else { return Vec::new() };
        let writes = reads.take(Self::MAX_READS_LOOKED_UP).flat_map(|(read, since)| {
            certifier.writes_since(read, since).into_iter().filter(move |(_, write)| counts(read, write))
        });
        Vec::from_iter(writes.map(|(writer, _)| writer).collect::<BTreeSet<_>>())
    }

    /// The unfinished transactions other than this one.
    pub fn others(&self, id: TxnId) -> Vec<TxnId> {
        self.state.lock().open.keys().copied().filter(|other| *other != id).collect()
    }

    pub fn load(&self) -> (Load, Option<Workload>) {
        match &self.state.lock().placement {
            Placement::Inline(certifier) => (certifier.load(), certifier.workload()),
            Placement::OwnThread { load, .. } => (*load.lock(), None),
        }
    }

    pub(super) fn set_budget(&self, bytes: usize) {
        match &mut self.state.lock().placement {
            Placement::Inline(certifier) => certifier.set_budget(bytes),
            Placement::OwnThread { events, .. } => drop(events.send(Event::Budget(bytes))),
        }
    }

    /// When the oldest unfinished transaction began.
    pub fn oldest(&self) -> Option<Instant> {
        self.state.lock().open.values().next().map(|open| open.started)
    }
}

/// Runs a certifier on its own thread. Requests that queued up behind each other are certified as one batch.
fn serve(mut certifier: Box<dyn Certifier>, queue: &mpsc::Receiver<Event>, load: &Mutex<Load>) {
    while let Ok(first) = queue.recv() {
        let (mut requests, mut replies, mut latest) = (Vec::new(), Vec::new(), Tick(0));
        // The requests go last, with the latest tick. That is the truth: none of their commits has left yet.
        for event in std::iter::once(first).chain(queue.try_iter().take(4096)) {
            match event {
                Event::Budget(bytes) => certifier.set_budget(bytes),
                Event::Begin(id, now) => {
                    certifier.begin(id, now);
                    latest = latest.max(now);
                }
                Event::Finish(id, outcome, now) => {
                    // A session that was closed while it waited finishes without its verdict.
                    if let Some(at) = requests.iter().position(|request: &Request| request.id == id) {
                        drop((requests.remove(at), replies.remove(at)));
                    }
                    certifier.finish(id, outcome, now);
                    latest = now;
                }
                Event::Certify(request, now, reply) => {
                    requests.push(request);
                    replies.push(reply);
                    latest = now;
                }
            }
        }
        if !requests.is_empty() {
            for (verdict, reply) in certifier.certify_batch(requests, latest).into_iter().zip(replies) {
                reply.send(verdict).ok();
            }
        }
        *load.lock() = certifier.load();
    }
}

/// A transaction's registration with the certifier, which is told the outcome when the ticket is dropped.
pub struct Ticket {
    sequencer: Arc<Sequencer>,
    id: TxnId,
    opened: Tick,
    closed: Option<Tick>,
    outcome: Outcome,
    owner: Option<Owner>,
}

impl Ticket {
    /// Says which roles the transaction runs as. Its refusal then shows no statement of any other.
    pub(crate) fn set_owner(&mut self, roles: impl Hash) {
        let owner = *self.owner.insert(self.sequencer.owners.owner(roles));
        self.sequencer.owners.record(self.id, owner);
    }

    pub(super) fn may_see_statements_of(&self, other: TxnId) -> bool {
        other == self.id || self.owner.is_none_or(|owner| self.sequencer.owners.is_owned_by(other, owner))
    }

    /// Writes that overlap a read of this transaction's, by concurrent ones of the same roles.
    pub(super) fn missed_writes(&self, read: &Read) -> Vec<Write> {
        let writes = match &self.sequencer.state.lock().placement {
            Placement::Inline(certifier) => certifier.writes_since(read, self.opened),
            Placement::OwnThread { .. } => Vec::new(),
        };
        let is_own = |writer: TxnId| self.owner.is_some() && self.may_see_statements_of(writer);
        writes.into_iter().filter(|(writer, _)| is_own(*writer)).map(|(_, write)| write).collect()
    }

    pub fn id(&self) -> TxnId {
        self.id
    }

    pub(super) fn sequencer(&self) -> &Sequencer {
        &self.sequencer
    }

    /// Call on a reply which proves that the backend has taken the snapshot.
    pub fn snapshot_taken(&mut self) {
        self.snapshot();
    }

    /// Call when the backend may take a new snapshot, so that the window has to stay open.
    pub fn reopen_snapshot(&mut self) {
        self.closed = None;
    }

    pub(super) fn snapshot(&mut self) -> Window {
        Window { opened: self.opened, closed: *self.closed.get_or_insert_with(|| self.sequencer.now()) }
    }

    /// The window as it is so far, which leaves it open.
    pub(super) fn snapshot_so_far(&self) -> Window {
        Window { opened: self.opened, closed: self.closed.unwrap_or_else(|| self.sequencer.now()) }
    }

    pub(super) fn request(&mut self, footprint: Footprint, application: &Arc<str>, read_committed: bool) -> Request {
        if read_committed {
            self.reopen_snapshot();
        }
        Request { id: self.id, snapshot: self.snapshot(), read_committed, footprint, application: application.clone() }
    }

    /// It has been prepared, and its client may take any time over the second phase.
    pub(super) fn note_prepared(&self) {
        if let Some(open) = self.sequencer.state.lock().open.get_mut(&self.id) {
            open.due = Some(Deadline::now() + Sequencer::SECOND_PHASE_TIME);
        }
    }

    /// Lets other transactions import this one's snapshot.
    pub fn export(&mut self, names: Vec<Arc<str>>) {
        let window = self.snapshot();
        if let Some(open) = self.sequencer.state.lock().open.get_mut(&self.id) {
            open.exported.extend(names.into_iter().map(|name| (name, window)));
        }
    }

    /// From here on the commit is taken to have happened, unless we hear otherwise.
    pub(super) fn presume_committed(&mut self) {
        self.outcome = Outcome::Committed;
    }

    /// Whether the transaction was certified, so that its commit may be on its way.
    pub fn is_certified(&self) -> bool {
        self.outcome == Outcome::Committed
    }

    /// Call only when the transaction has certainly not committed and never will.
    pub fn abort(mut self) {
        self.outcome = Outcome::Aborted;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut state = self.sequencer.state.lock();
        let now = self.sequencer.now();
        match &mut state.placement {
            Placement::Inline(certifier) => certifier.finish(self.id, self.outcome, now),
            Placement::OwnThread { events, .. } => drop(events.send(Event::Finish(self.id, self.outcome, now))),
        }
        let finished = state.open.remove(&self.id);
        drop(state);
        drop(finished);
    }
}
