//! The task behind each database: it keeps the catalog fresh, holds the fence, and resolves commits left in doubt.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout};

use super::{Database, InDoubt};
use crate::catalog::{Catalog, Reach};
use crate::footprint::{Footprint, Origin};

/// How to open the proxy's own connection to a database.
pub trait Backend: Send + Sync + 'static {
    type Watch: Watch;

    /// With a `fencing_token`, also takes the database's fence and waits until no session of an earlier holder is left, so
    /// that all of its commits have landed. Gives `None` if another proxy is in the way.
    fn watch(
        &self,
        database: &str,
        fencing_token: Option<i32>,
    ) -> impl Future<Output = anyhow::Result<Option<Self::Watch>>> + Send;
}

/// The proxy's own connection to one database. Dropping it gives up the fence.
pub trait Watch: Send + Sync + 'static {
    /// Changes whenever the catalog does.
    fn fingerprint(&self) -> impl Future<Output = anyhow::Result<String>> + Send;

    fn load(&self) -> impl Future<Output = anyhow::Result<Catalog>> + Send;

    /// Loads only what has changed since the last call, within a reach. Without this, each change of the fingerprint loads
    /// everything.
    #[doc(hidden)]
    fn follow(&self, _reach: &Reach) -> impl Future<Output = anyhow::Result<Followed>> + Send {
        async { Ok(Followed::Unsupported) }
    }

    /// Takes a sample of the activity. That also tells the backend that the proxy is alive. An error means that the fence may be lost.
    fn patrol(&self) -> impl Future<Output = anyhow::Result<ActivitySample>> + Send;
}

pub enum Followed {
    Unsupported,
    Unchanged,
    Changed(Box<Catalog>),
}

/// What is going on in a database.
#[derive(Clone, Debug, Default)]
pub struct ActivitySample {
    /// Someone waits for all connections to leave, to drop or copy the database.
    pub wanted: bool,
    /// The backend's sessions.
    pub sessions: HashSet<i64>,
    /// The names of its prepared transactions.
    pub prepared: HashSet<String>,
    /// Transactions that are writing without having come through the proxy: an id, and who it is.
    pub bypassers: Vec<(String, String)>,
}

pub(super) struct Monitor<W> {
    pub database: Arc<Database>,
    pub watch: W,
    fingerprint: Option<String>,
    checked: Instant,
    used: Instant,
    bypassers: HashSet<String>,
    warned: Option<Instant>,
}

impl<W: Watch> Monitor<W> {
    /// How long the connection outlasts a database's last client, which spares short sessions a catalog load each.
    const LINGER: Duration = Duration::from_secs(5);
    const MAX_LOAD_TIME: Duration = Duration::from_secs(120);
    const WARNING_INTERVAL: Duration = Duration::from_secs(60);

    pub async fn start(database: Database, watch: W) -> anyhow::Result<Self> {
        let database = Arc::new(database);
        let (checked, used) = (Instant::now(), Instant::now());
        let mut monitor =
            Self { database, watch, fingerprint: None, checked, used, bypassers: HashSet::new(), warned: None };
        monitor.check_catalog(true).await;
        if monitor.database.fencing_token().is_some() {
            monitor.inherit(monitor.patrol().await?.prepared).await;
        }
        Ok(monitor)
    }

    /// Transactions that were prepared before our time may commit at any moment, and may have done anything. They
    /// may also precede commits that we never saw, so not even a reader can be ordered against them.
    async fn inherit(&self, prepared: HashSet<String>) {
        let Some(mut ticket) = self.database.begin().filter(|_| !prepared.is_empty()) else { return };
        let (database, count) = (&self.database.name, prepared.len());
        tracing::warn!(
            ?database,
            count,
            "prepared transactions predate the proxy; others are refused until they are finished"
        );
        let mut footprint = Footprint::everything(&Origin::new("(prepared before the proxy started)"));
        footprint.writes.iter_mut().for_each(|write| write.disruptive = true);
        if self.database.certify(&mut ticket, footprint, &Arc::from(""), false).await.is_ok() {
            self.database.inherited.lock().replace((ticket, prepared));
        }
    }

    /// Works until the database could do without us (`Ok`) or the connection fails.
    pub async fn work(&mut self, resident: bool) -> anyhow::Result<()> {
        let config = &self.database.services.config;
        let (refresh, patience) = (config.catalog_refresh, config.fence_timeout);
        let period = refresh.min(patience / 4).min(Duration::from_secs(1));
        let mut rules = self.database.services.rules.clone();
        let mut due = Instant::now();
        loop {
            tokio::select! {
                biased;
                () = sleep_until(due) => {}
                () = self.database.schema.wanted() => {
                    self.check_catalog(false).await;
                    continue;
                }
                Ok(()) = rules.changed() => {
                    self.follow_rules();
                    continue;
                }
            }
            self.database.schema.latest().trim();
            let wanted = self.sample_activity().await?;
            if !self.database.is_unused() {
                self.used = Instant::now();
            } else if wanted || !resident && self.used.elapsed() > Self::LINGER {
                return Ok(());
            }
            if self.checked.elapsed() + period / 2 >= refresh {
                self.check_catalog(true).await;
            }
            // A DROP DATABASE tends to follow the last client closely, and a commit in doubt holds others up.
            let eager = self.database.is_unused() && self.used.elapsed() < Self::LINGER
                || self.database.in_doubt.lock().iter().any(|each| each.session.is_some());
            due = Instant::now() + if eager { period / 10 } else { period };
        }
    }

    async fn patrol(&self) -> anyhow::Result<ActivitySample> {
        let patience = self.database.services.config.fence_timeout * 2;
        timeout(patience, self.watch.patrol()).await.map_err(|_| anyhow::anyhow!("the backend is silent"))?
    }

    /// Answers what sessions have asked for. With `is_due`, it looks for any change.
    async fn check_catalog(&mut self, is_due: bool) {
        let schema = self.database.schema.clone();
        let (requested, reach) = schema.requested();
        let Some(reach) = is_due.then_some(Reach::Anything).or(reach) else { return };
        if reach == Reach::Anything {
            self.checked = Instant::now();
        }
        let loaded = timeout(Self::MAX_LOAD_TIME, self.load_if_changed(&reach)).await;
        match loaded.unwrap_or_else(|_| Err(anyhow::anyhow!("the backend is silent"))) {
            Ok(None) => self.follow_rules(),
            Ok(Some(catalog)) => self.publish(Some(Arc::new(catalog))),
            Err(error) => {
                if self.fingerprint.take().is_some()
                    || schema.latest().generation == 0
                    || schema.latest().catalog.is_some()
                {
                    let (database, error) = (&self.database.name, format!("{error:#}"));
                    tracing::warn!(
                        ?database,
                        ?error,
                        "cannot load the catalog; statements count as touching everything"
                    );
                    self.publish(None);
                }
            }
        }
        schema.answer_with(requested);
    }

    async fn load_if_changed(&mut self, reach: &Reach) -> anyhow::Result<Option<Catalog>> {
        match self.watch.follow(reach).await? {
            Followed::Unsupported => {}
            Followed::Unchanged => return Ok(None),
            Followed::Changed(catalog) => return Ok(Some(*catalog)),
        }
        let fingerprint = self.watch.fingerprint().await?;
        if self.fingerprint.as_ref() == Some(&fingerprint) {
            return Ok(None);
        }
        let catalog = self.watch.load().await?;
        self.fingerprint = (!catalog.partial).then_some(fingerprint);
        Ok(Some(catalog))
    }

    fn follow_rules(&self) {
        let version = self.database.schema.latest();
        if !Arc::ptr_eq(&version.rules, &self.database.services.rules.borrow().value) {
            self.publish(version.catalog.clone());
        }
    }

    fn publish(&self, catalog: Option<Arc<Catalog>>) {
        let Database { name, services, schema, .. } = &*self.database;
        let version = schema.publish(catalog, services.rules.borrow().value.clone());
        if let Some(daemons) = &version.daemons {
            services.telemetry.rules_fitted(name, &version.rules, daemons);
        }
        if *name == services.config.backend.database {
            *services.home_catalog.lock() = version.catalog.clone();
        }
    }

    /// Returns whether someone wants the database empty.
    async fn sample_activity(&mut self) -> anyhow::Result<bool> {
        // Only what was in doubt before the backend was asked can be judged by its answer.
        let asked = std::time::Instant::now();
        let sample = self.patrol().await?;
        let is_running = |each: &InDoubt| {
            each.since >= asked || each.session.is_some_and(|session| sample.sessions.contains(&session))
        };
        let is_prepared = |each: &InDoubt| each.prepared.as_deref().is_some_and(|name| sample.prepared.contains(name));
        let mut in_doubt = self.database.in_doubt.lock();
        // With its session gone, no commit is on its way. A prepared transaction may stay for days, and every commit
        // would wait for its change of the schema all that time.
        in_doubt.iter_mut().filter(|each| !is_running(each)).for_each(|each| each.schema_change = None);
        let resolved: Vec<_> = in_doubt.extract_if(.., |each| !is_running(each) && !is_prepared(each)).collect();
        drop(in_doubt);
        if resolved.iter().any(|each| each.changes_schema) {
            self.database.schema.invalidate();
        }
        drop(resolved);
        self.database.inherited.lock().take_if(|(_, names)| names.is_disjoint(&sample.prepared));
        self.report(sample.bypassers);
        Ok(sample.wanted)
    }

    fn report(&mut self, bypassers: Vec<(String, String)>) {
        let new: Vec<_> = bypassers.iter().filter(|(id, _)| !self.bypassers.contains(id)).map(|(_, who)| who).collect();
        self.database.services.telemetry.bypassing_writers(new.len() as u64);
        if let Some(who) = new.first().filter(|_| self.warned.is_none_or(|at| at.elapsed() > Self::WARNING_INTERVAL)) {
            self.warned = Some(Instant::now());
            tracing::warn!(database = ?self.database.name, ?who, "a writer bypasses the proxy, so the guarantee does not cover it");
        }
        self.bypassers = bypassers.into_iter().map(|(id, _)| id).collect();
    }
}
