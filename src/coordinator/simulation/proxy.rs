//! A simulated proxy: the real coordinator, monitor and certifier, on a connection to the model.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::ensure;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::model::Xid;
use super::schema;
use super::world::{State, World};
use crate::catalog::Catalog;
use crate::certify::{self, Certifier, Load, Outcome, Request, Tick, TxnId, Verdict};
use crate::coordinator::monitor::Monitor;
use crate::coordinator::sequencer::Sequencer;
use crate::coordinator::{ActivitySample, Database, Services, Watch};
use crate::footprint::{Read, Write};

/// Stands by until the fence is free, takes over, and serves until it notices that it has lost the fence.
pub async fn serve(world: &Arc<World>, services: &Arc<Services>, token: i32) {
    world.until(|state| state.fence.is_none().then(|| state.fence = Some(token))).await;
    // As on a real backend, it first ends the sessions of earlier proxies, whose commits can land until then.
    let sessions = world.state().sessions.len();
    for session in 0..sessions {
        world.delay().await;
        world.change(|state| state.close_session(session));
    }
    let witness = |certifier| Witness { certifier, world: world.clone(), certified: BTreeMap::new() };
    let sequencer =
        certify::build(&services.certifier).unwrap().map(|certifier| Sequencer::inline(Box::new(witness(certifier))));
    let mut database = Database::with_sequencer("simulated".into(), services.clone(), Some(token), sequencer);
    *database.jitter.get_mut() = SmallRng::seed_from_u64(token as u64);
    if let Ok(mut monitor) = Monitor::start(database, Connection { world: world.clone(), token }).await {
        world.log("proxy serves", token as usize);
        world.change(|state| state.proxies.push(monitor.database.clone()));
        monitor.work(true).await.unwrap_err();
        monitor.database.close();
    }
    // If it gave up because its connection was silent, closing that frees the fence.
    world.change(|state| state.fence.take_if(|holder| *holder == token));
}

/// Tells the world what the certifier says and is told.
struct Witness {
    certifier: Box<dyn Certifier>,
    world: Arc<World>,
    certified: BTreeMap<TxnId, Xid>,
}

impl Certifier for Witness {
    fn begin(&mut self, id: TxnId, now: Tick) {
        self.certifier.begin(id, now);
    }

    fn certify(&mut self, request: Request, now: Tick) -> Verdict {
        // The stand-in for transactions that were prepared under an earlier proxy has no name.
        let (id, xid) = (request.id, request.application.parse().ok());
        let is_read_committed = request.read_committed;
        let verdict = self.certifier.certify(request, now);
        let what = match verdict {
            Verdict::Commit if is_read_committed => "certified at read committed",
            Verdict::Commit | Verdict::Observe(_) => "certified",
            Verdict::CommitAfter(_) => "certified to commit after others",
            Verdict::Refuse(_) => "refused",
        };
        self.world.log(what, xid.unwrap_or_default());
        if let Some(xid) = xid.filter(|_| !matches!(verdict, Verdict::Refuse(_))) {
            self.certified.insert(id, xid);
            self.world.state().certified.insert(xid);
        }
        verdict
    }

    fn finish(&mut self, id: TxnId, outcome: Outcome, now: Tick) {
        if let Some(xid) = self.certified.remove(&id) {
            let mut state = self.world.state();
            state.certified.remove(&xid);
            state.aborted.extend((outcome == Outcome::Aborted).then_some(xid));
        }
        self.certifier.finish(id, outcome, now);
    }

    fn writes_since(&self, read: &Read, since: Tick) -> Vec<(TxnId, Write)> {
        self.certifier.writes_since(read, since)
    }

    fn load(&self) -> Load {
        self.certifier.load()
    }
}

/// The proxy's own connection.
struct Connection {
    world: Arc<World>,
    token: i32,
}

impl Connection {
    async fn ask<T>(&self, answer: impl FnOnce(&State) -> T) -> anyhow::Result<T> {
        self.world.delay().await;
        ensure!(self.world.state().fence == Some(self.token), "the connection has been ended");
        let answer = answer(&self.world.state());
        self.world.delay().await;
        Ok(answer)
    }
}

impl Watch for Connection {
    async fn fingerprint(&self) -> anyhow::Result<String> {
        self.ask(|state| state.model.redefinitions.to_string()).await
    }

    async fn load(&self) -> anyhow::Result<Catalog> {
        self.ask(|state| schema::catalog(state.model.redefinitions)).await
    }

    async fn patrol(&self) -> anyhow::Result<ActivitySample> {
        self.ask(|state| ActivitySample {
            sessions: (0..).zip(&state.sessions).filter(|(_, session)| session.is_open).map(|(id, _)| id).collect(),
            prepared: state.model.prepared.keys().cloned().collect(),
            ..ActivitySample::default()
        })
        .await
    }
}
