//! The databases that the proxy serves, opened when a client first names one and closed when none is left.

use std::collections::HashMap;
use std::sync::Arc;

use std::time::Duration;

use anyhow::anyhow;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::monitor::Monitor;
use super::{Backend, Database, Member, Services, Signal, Signals, Version};
use crate::certify::{Load, Workload};
use crate::telemetry::{Readiness, Vitals};

#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    #[error("another unskew serves this database, and this one stands by; connect to the other")]
    Standby,
    #[error("{0:#}")]
    Backend(anyhow::Error),
}

pub struct Registry<B> {
    pub backend: B,
    services: Arc<Services>,
    /// The database of the backend's URL. It stays open, and readiness is about it.
    home: String,
    open: Mutex<HashMap<String, Arc<Database>>>,
    /// Lets one task at a time open a database. Only names that a backend has accepted a login for get here.
    opening: Mutex<HashMap<String, Arc<tokio::sync::Mutex<()>>>>,
    /// The counters of closed databases, since metrics must not fall.
    retired: Mutex<Vitals>,
    /// That of the thread which holds the fences. It relays no client.
    runtime: Handle,
}

impl<B: Backend> Registry<B> {
    const RETRY_INTERVAL: Duration = Duration::from_millis(500);
    /// How long connecting and taking the fence may take.
    const MAX_CONNECT_TIME: Duration = Duration::from_secs(30);

    /// Opens the home database, or finds another proxy there. It fails if the backend cannot be used at all.
    pub async fn start(backend: B, services: Arc<Services>, home: String) -> anyhow::Result<Arc<Self>> {
        let (open, opening, retired) = Default::default();
        let registry = Arc::new(Self { backend, services, home, open, opening, retired, runtime: Handle::current() });
        if let Err(JoinError::Backend(error)) = registry.check_home().await {
            return Err(error);
        }
        registry.check_rules()?;
        let weak = Arc::downgrade(&registry);
        registry
            .services
            .telemetry
            .on_scrape(move || weak.upgrade().map(|registry| registry.vitals()).unwrap_or_default());
        let resident = registry.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Self::RETRY_INTERVAL).await;
                resident.check_home().await.ok();
                resident.share_budget();
            }
        });
        Ok(registry)
    }

    /// Rules that do not fit at the start are a mistake, and would only get every write of their table refused.
    fn check_rules(&self) -> anyhow::Result<()> {
        let daemons = self.open.lock().get(&self.home).and_then(|database| database.schema.latest().daemons.clone());
        match (daemons.as_ref().and_then(|daemons| daemons.faults().first()), &self.services.config.rules) {
            (Some(fault), Some(path)) => anyhow::bail!("{}", fault.clone().in_file(path)),
            _ => Ok(()),
        }
    }

    async fn check_home(self: &Arc<Self>) -> Result<(), JoinError> {
        let opened = self.open(&self.home).await;
        let readiness = match &opened {
            Ok(()) => Readiness::Ready,
            Err(JoinError::Standby) => Readiness::Standby,
            Err(JoinError::Backend(_)) => Readiness::BackendUnreachable,
        };
        let (telemetry, database) = (&self.services.telemetry, &self.home);
        match (telemetry.readiness(), &opened) {
            (Readiness::Draining, _) => return opened,
            (Readiness::Starting, Ok(()) | Err(JoinError::Backend(_))) => {}
            (before, _) if before == readiness => {}
            (_, Ok(())) => tracing::info!(?database, "ready: this proxy now serves the database"),
            (_, Err(error)) => tracing::warn!(?database, error = ?error.to_string(), "not ready"),
        }
        telemetry.set_readiness(readiness);
        // It admits nobody now, so the proxy that does must be able to take the other databases' fences too.
        if readiness == Readiness::Standby {
            self.open.lock().values().for_each(|database| database.give_up("another proxy has taken over"));
        }
        opened
    }

    /// Admits a session to a database, opening it if need be.
    pub async fn join(self: &Arc<Self>, name: &str, signals: &Arc<Signals>) -> Result<Member, JoinError> {
        if self.services.telemetry.readiness() == Readiness::Standby {
            return Err(JoinError::Standby);
        }
        loop {
            if let Some(database) = self.open.lock().get(name) {
                let member = database.join(signals);
                if self.services.telemetry.readiness() == Readiness::Draining {
                    signals.raise(Signal::Drain);
                }
                return Ok(member);
            }
            let (registry, name) = (self.clone(), name.to_owned());
            let opened = self.runtime.spawn(async move { registry.open(&name).await }).await;
            opened.map_err(|error| JoinError::Backend(error.into()))??;
        }
    }

    async fn connect(&self, name: &str, fencing_token: Option<i32>) -> anyhow::Result<Option<B::Watch>> {
        let connected = timeout(Self::MAX_CONNECT_TIME, self.backend.watch(name, fencing_token)).await;
        connected.map_err(|_| anyhow!("the backend has not answered in {:?}", Self::MAX_CONNECT_TIME))?
    }

    /// Divides the memory for finished transactions among the databases: half of it equally, and half by what each uses.
    fn share_budget(&self) {
        let sequencers: Vec<_> = self.open.lock().values().filter_map(|database| database.sequencer.clone()).collect();
        let used: Vec<_> = sequencers.iter().map(|sequencer| sequencer.load().0.bytes as u128 + 1).collect();
        let (half, total) = (self.services.certifier.budget_bytes as u128 / 2, used.iter().sum::<u128>());
        for (sequencer, used) in sequencers.iter().zip(&used) {
            sequencer.set_budget((half / sequencers.len() as u128 + half * used / total) as usize);
        }
    }

    /// The newest catalog of each open database.
    pub(crate) fn versions(&self) -> HashMap<String, Arc<Version>> {
        self.open.lock().iter().map(|(name, database)| (name.clone(), database.schema.latest())).collect()
    }

    async fn open(self: &Arc<Self>, name: &str) -> Result<(), JoinError> {
        let gate = self.opening.lock().entry(name.to_owned()).or_default().clone();
        let _opening = gate.lock().await;
        if self.open.lock().contains_key(name) {
            return Ok(());
        }
        let fencing_token = self.services.needs_fence().then(|| rand::random_range(16..i32::MAX));
        let watch = self.connect(name, fencing_token).await.map_err(JoinError::Backend)?.ok_or(JoinError::Standby)?;
        let database =
            Database::new(name.to_owned(), self.services.clone(), fencing_token).map_err(JoinError::Backend)?;
        let monitor = Monitor::start(database, watch).await.map_err(JoinError::Backend)?;
        self.open.lock().insert(name.to_owned(), monitor.database.clone());
        self.share_budget();
        tokio::spawn(self.clone().keep(monitor));
        Ok(())
    }

    async fn keep(self: Arc<Self>, mut monitor: Monitor<B::Watch>) {
        let database = monitor.database.clone();
        loop {
            let mut given_up = database.given_up.subscribe();
            let worked = tokio::select! {
            worked = monitor.work(database.name == self.home) => worked,
            Ok(reason) = given_up.wait_for(Option::is_some) => Err(anyhow!(reason.unwrap_or_default())),
            };
            if let Err(error) = &worked {
                // Without a fence nothing was lost with the connection, so the sessions need not end.
                if database.fencing_token().is_none()
                    && let Ok(Some(watch)) = self.connect(&database.name, None).await
                {
                    monitor.watch = watch;
                    continue;
                }
                let (database, error) = (&database.name, format!("{error:#}"));
                tracing::warn!(
                    ?database,
                    ?error,
                    "lost the proxy's own connection, and with it the fence; closing the sessions"
                );
            }
            // Sessions are admitted under this lock, so none can slip in between the test and the removal.
            let mut open = self.open.lock();
            if worked.is_err() || database.is_unused() {
                open.remove(&database.name);
                break;
            }
        }
        database.close();
        self.services.telemetry.database_closed(&database.name);
        if let Some(sequencer) = &database.sequencer {
            let (load, workload) = sequencer.load();
            add_counters(&mut self.retired.lock(), load, workload);
        }
        self.opening.lock().retain(|_, gate| Arc::strong_count(gate) > 1);
    }

    /// Asks every session to end once it is between transactions.
    pub(super) fn drain(&self) {
        self.services.telemetry.set_readiness(Readiness::Draining);
        self.open.lock().values().for_each(|database| database.signal(Signal::Drain));
    }

    fn vitals(&self) -> Vitals {
        let mut vitals = Vitals {
            memory_bytes: self.services.budget.used_bytes(),
            memory_budget_bytes: self.services.config.memory_budget_bytes,
            ..*self.retired.lock()
        };
        let sequencers: Vec<_> = self.open.lock().values().filter_map(|database| database.sequencer.clone()).collect();
        for sequencer in sequencers {
            let (load, workload) = sequencer.load();
            add_counters(&mut vitals, load, workload);
            vitals.active_transactions += load.active;
            vitals.retained_transactions += load.retained;

            vitals.memory_bytes += load.bytes;
            vitals.oldest_transaction =
                vitals.oldest_transaction.max(sequencer.oldest().map(|began| began.elapsed()).unwrap_or_default());
        }
        vitals
    }
}

fn add_counters(vitals: &mut Vitals, load: Load, workload: Option<Workload>) {
    vitals.summarised_transactions += load.summarised;
    if let Some(workload) = workload {
        *vitals.workload.get_or_insert_default() += workload;
    }
}
