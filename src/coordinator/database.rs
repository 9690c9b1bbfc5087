//! One database as its sessions see it: where they begin transactions and ask for verdicts.

use rand::rngs::SmallRng;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use super::lessons::Lessons;
use super::queue::Queue;
use super::retry_queue::RetryQueue;
use super::schema::Schema;
use super::sequencer::{Sequencer, Ticket};
use super::slow_plans::SlowPlans;
use super::suspects::Suspects;
use super::{Abort, Contention, InDoubt, Services, Signals, Version};
use crate::catalog::Reach;
use crate::certify::{self, Conflict, Mode, Request, Tick, Verdict};
use crate::footprint::{Footprint, Write};
use crate::telemetry::{AbortReason, Explanation, Forecast};
use crate::transaction::Transaction;
use crate::transaction::core::commit::FinalCatalog;

pub struct Database {
    pub name: String,
    pub services: Arc<Services>,
    pub schema: Arc<Schema>,
    #[deprecated = "use `fencing_token()`"]
    pub tenure: Option<i32>,
    pub(super) sequencer: Option<Arc<Sequencer>>,
    pub slow_plans: SlowPlans,
    pub(super) retry_queue: RetryQueue,
    pub(crate) suspects: Suspects,
    pub(super) lessons: Lessons,
    pub(super) queue: Arc<Queue>,
    /// Taken by a transaction whose second look has been overtaken by a commit, so that such transactions take turns.
    pub(super) look_turn: Arc<tokio::sync::Mutex<()>>,
    /// Spreads the pauses before retries. The simulation seeds it.
    pub(super) jitter: Mutex<SmallRng>,
    pub(super) members: Mutex<HashMap<usize, Arc<Signals>>>,
    pub(super) in_doubt: Mutex<Vec<InDoubt>>,
    /// Stands for the transactions that were prepared before the proxy started, while any of them is left.
    pub(super) inherited: Mutex<Option<(Ticket, HashSet<String>)>>,
    pub(super) closed: AtomicBool,
    /// Set to the reason once the monitor is to let go of the database.
    pub(super) given_up: watch::Sender<Option<&'static str>>,
}

impl Database {
    /// How long a commit waits for those that must land before it.
    const MAX_COMMIT_WAIT: Duration = Duration::from_secs(2);

    pub(super) fn new(name: String, services: Arc<Services>, fencing_token: Option<i32>) -> anyhow::Result<Self> {
        let sequencer = match certify::build(&services.certifier)? {
            Some(certifier) if services.config.mode == Mode::Declarative => Some(Sequencer::on_own_thread(certifier)?),
            certifier => certifier.map(Sequencer::inline),
        };
        Ok(Self::with_sequencer(name, services, fencing_token, sequencer))
    }

    #[expect(deprecated, reason = "it fills the deprecated field")]
    pub(super) fn with_sequencer(
        name: String,
        services: Arc<Services>,
        fencing_token: Option<i32>,
        sequencer: Option<Arc<Sequencer>>,
    ) -> Self {
        let schema = Schema::new(&name, services.config.mode, services.rules.borrow().value.clone());
        let queue = Queue::new(services.read_committed.queue_hold);
        let (members, in_doubt, inherited, closed) = Default::default();
        Self {
            name,
            services,
            schema,
            tenure: fencing_token,
            sequencer,
            slow_plans: SlowPlans::new(),
            retry_queue: RetryQueue::new(),
            suspects: Suspects::default(),
            lessons: Lessons::default(),
            queue,
            look_turn: Arc::default(),
            jitter: Mutex::new(rand::make_rng()),
            members,
            in_doubt,
            inherited,
            closed,
            given_up: watch::Sender::new(None),
        }
    }

    /// Names this proxy's hold on the fence, so that a session can check with the backend that it still lasts. `None`
    /// in the modes that need no fence.
    #[expect(deprecated, reason = "it reads the deprecated field")]
    pub fn fencing_token(&self) -> Option<i32> {
        self.tenure
    }

    /// Registers a transaction, before anything that may take its snapshot is sent. `None` if the mode tracks none.
    pub fn begin(&self) -> Option<Ticket> {
        self.sequencer.as_ref().map(Sequencer::begin)
    }

    /// Registers a transaction that takes over an open one's snapshot. `None` if none has exported that name.
    pub fn begin_imported(&self, name: &str) -> Option<Ticket> {
        self.sequencer.as_ref()?.begin_imported(name)
    }

    /// Asks whether a transaction may commit. After `Ok` it is presumed to have, until [`Ticket::abort`].
    pub async fn certify(
        &self,
        ticket: &mut Ticket,
        footprint: Footprint,
        application: &Arc<str>,
        read_committed: bool,
    ) -> Result<(), Abort> {
        let request = ticket.request(footprint, application, read_committed);
        self.decide(ticket, request).await
    }

    /// Certifies, before it starts, a routine that commits by itself, so that we cannot hold its commits.
    ///
    /// It is declared to disrupt every table that it touches. Earlier commits on those tables land before this
    /// returns, and later ones are refused until the ticket is dropped, so the routine has those tables to itself.
    pub async fn certify_in_advance(
        &self,
        ticket: &mut Ticket,
        footprint: &Footprint,
        application: &Arc<str>,
    ) -> Result<(), Abort> {
        let reads = footprint.reads.iter().map(|read| Write::disruption(read.extent, read.origin.clone()));
        let disrupt = |write: &Write| {
            if write.disruptive { write.clone() } else { Write::disruption(write.extent, write.origin.clone()) }
        };
        let footprint =
            Footprint { reads: Vec::new(), writes: reads.chain(footprint.writes.iter().map(disrupt)).collect() };
        let mut snapshot = ticket.snapshot();
        snapshot.closed = Tick(u64::MAX);
        let (id, application) = (ticket.id(), application.clone());
        self.decide(ticket, Request { id, snapshot, read_committed: false, footprint, application }).await
    }

    #[deprecated = "renamed to `certify_in_advance`"]
    pub async fn certify_alone(
        &self,
        ticket: &mut Ticket,
        footprint: &Footprint,
        application: &Arc<str>,
    ) -> Result<(), Abort> {
        self.certify_in_advance(ticket, footprint, application).await
    }

    async fn decide(&self, ticket: &mut Ticket, request: Request) -> Result<(), Abort> {
        let forecast = Forecast::of(&request);
        let verdict = self.verdict(ticket, request, false).await;
        self.act_on(ticket, verdict, forecast).await
    }

    pub(super) async fn verdict(&self, ticket: &Ticket, request: Request, may_return: bool) -> Option<Verdict> {
        let asked = Instant::now();
        let verdict = ticket.sequencer().certify(request, may_return).await;
        self.services.telemetry.certification_latency(asked.elapsed());
        if let Some(Verdict::Refuse(conflict)) = &verdict {
            self.suspects.note(conflict);
        }
        verdict
    }

    /// Records a conflict for which a commit is refused.
    pub(super) fn refusal(&self, ticket: &Ticket, conflict: &Conflict) -> Abort {
        let Explanation { detail, table, .. } = self.explain(conflict, ticket, None);
        let contention = Contention::over(conflict.edges.iter().map(|edge| edge.extent).min());
        Abort { table, contention, unsettled: conflict.unsettled.clone(), ..Abort::new(AbortReason::Unsafe, detail) }
    }

    pub(super) async fn act_on(
        &self,
        ticket: &mut Ticket,
        verdict: Option<Verdict>,
        forecast: Forecast,
    ) -> Result<(), Abort> {
        match verdict {
            Some(Verdict::Commit) => {}
            Some(Verdict::CommitAfter(earlier)) => {
                if timeout(Self::MAX_COMMIT_WAIT, ticket.sequencer().finished(&earlier)).await.is_err() {
                    let detail = "A commit that must come before this one is still on its way.";
                    return Err(Abort { unsettled: earlier, ..Abort::new(AbortReason::Unsafe, detail) });
                }
            }
            Some(Verdict::Observe(conflict)) => drop(self.explain(&conflict, ticket, Some(forecast))),
            Some(Verdict::Refuse(conflict)) => return Err(self.refusal(ticket, &conflict)),
            None => return Err(Abort::new(AbortReason::Other, "The certifier has stopped. See the proxy's log.")),
        }
        if self.is_closed() && self.fencing_token().is_some() {
            return Err(Abort::new(AbortReason::Other, "The proxy has lost its fence on the database. Connect again."));
        }
        ticket.presume_committed();
        Ok(())
    }

    /// Widens a transaction's footprint if DDL has overtaken one of its plans since `first`. Gives the version in force.
    pub async fn recheck(&self, transaction: &mut Transaction, first: &Arc<Version>) -> Arc<Version> {
        self.final_catalog(first, transaction.effects.writes, |_| true).await.recheck(transaction, first)
    }

    /// The catalog and the rules that a transaction which began under `first` has to be judged by.
    pub(super) async fn final_catalog(
        &self,
        first: &Arc<Version>,
        writes: bool,
        may_have_met: impl Fn(&Reach) -> bool,
    ) -> FinalCatalog {
        // Rules are in force from the moment that they are accepted, which is before the monitor has compiled them.
        let may_have_new_rules = writes && self.services.config.rules.is_some();
        if may_have_new_rules && !Arc::ptr_eq(&self.services.rules.borrow().value, &self.schema.latest().rules) {
            Box::pin(self.schema.checked()).await;
        }
        if self.schema.is_current(first) {
            return FinalCatalog::Known(first.clone());
        }
        // The daemons that a write raises depend on tables that its plan does not name.
        let has_daemons = writes && self.schema.latest().rules.daemon_names().next().is_some();
        let last = Box::pin(self.schema.after_ddl(|reach| has_daemons || may_have_met(reach))).await;
        last.map_or_else(|| FinalCatalog::TimedOut(self.schema.latest()), FinalCatalog::Known)
    }
}
