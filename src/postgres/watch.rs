//! The proxy's own connection to a database, and the fence that it holds there.
//!
//! The fence is three advisory locks, all with [`LOCK_SPACE`] as their first key:
//!
//! - this connection holds [`LEADER`], so at most one proxy is in charge;
//! - it also holds a random key, the fencing token, which a session tests to learn whether its proxy is still in charge;
//! - every session holds [`MEMBER`] in shared mode, which is how a successor finds the sessions to wait out. If
//!   somebody has taken that key for themselves, the session holds a random negative one.
//!
//! A session takes MEMBER and then tests the fencing token. A successor takes LEADER, which it can only once the token is released, and then looks for
//! members. So either the session learns that it is too late, or the successor sees it.

use anyhow::Context;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use tokio::time::timeout;

use parking_lot::Mutex;
use tokio_postgres::{Client, Statement};

use super::catalog::{self, Follower};
use super::connect::Dialer;
use super::suitability::{check_own_sessions, check_primary, check_version};
use crate::catalog::{Catalog, Reach};
use crate::coordinator::{ActivitySample, Backend, Followed, Watch};
use crate::transaction::Policy;

/// "skew" in ASCII.
pub const LOCK_SPACE: i32 = 0x736b_6577;
const LEADER: i32 = 1;
pub const MEMBER: i32 = 2;

/// How long to wait for a predecessor's connections to go before standing by.
const TAKEOVER_WAIT: Duration = Duration::from_secs(1);

/// However short `fence-timeout` is, a check of a large catalog may take this long.
const MIN_CHECK_TIME: Duration = Duration::from_secs(5);

const MEMBERS: &str = "
    SELECT pid FROM pg_locks
    WHERE locktype = 'advisory' AND (classid, objsubid) = ($1::int::oid, 2) AND (objid = $2::int::oid OR objid::int < 0) AND granted
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";

const ACTIVITY: &str = "
    WITH here AS (SELECT oid FROM pg_database WHERE datname = current_database()),
    locks AS MATERIALIZED (SELECT * FROM pg_locks),
    sessions AS MATERIALIZED (SELECT * FROM pg_stat_activity WHERE datid = (TABLE here)),
    bypassers AS (
        SELECT backend_xid::text AS id, format('user %s, application %s, pid %s', usename, application_name, pid) AS who
        FROM sessions
        WHERE $3 AND backend_xid IS NOT NULL AND usesysid IS NOT NULL
          AND pid IN (SELECT pid FROM locks WHERE mode = 'RowExclusiveLock' AND relation >= 16384)
          AND pid NOT IN (SELECT pid FROM locks WHERE locktype = 'advisory' AND pid IS NOT NULL
                                                  AND classid = $1::int::oid AND (objid = $2::int::oid OR objid::int < 0))
    )
    SELECT EXISTS (SELECT FROM locks WHERE locktype = 'object' AND classid = 'pg_database'::regclass
                                       AND objid = (TABLE here) AND mode IN ('AccessExclusiveLock', 'ShareLock')),
           ARRAY(SELECT pid::bigint FROM sessions),
           ARRAY(SELECT gid FROM pg_prepared_xacts WHERE database = current_database()),
           ARRAY(SELECT id FROM bypassers ORDER BY id),
           ARRAY(SELECT who FROM bypassers ORDER BY id)";

pub struct Postgres {
    pub dialer: Dialer,
    fence_timeout: Duration,
    /// It matters whether the backend is a pooler, and that has not been ruled out yet.
    may_be_pooled: AtomicBool,
    /// The connection to the URL's database, while there is one.
    home: Mutex<Weak<Client>>,
}

impl Postgres {
    pub fn new(dialer: Dialer, fence_timeout: Duration, policy: Policy) -> Self {
        Self {
            dialer,
            fence_timeout,
            may_be_pooled: AtomicBool::new(policy != Policy::Observe),
            home: Mutex::default(),
        }
    }

    /// A role's stored SCRAM secret, or `Some("")` if it has none. `None` if the proxy may not read them.
    pub async fn scram_secret(&self, role: &str) -> Option<String> {
        let client = self.home.lock().upgrade()?;
        let readable = client.query_one("SELECT has_table_privilege('pg_authid', 'SELECT')", &[]).await.ok()?;
        if !readable.try_get::<_, bool>(0).ok()? {
            return None;
        }
        let lookup = "SELECT coalesce(max(rolpassword), '') FROM pg_authid WHERE rolname = $1::text::name";
        client.query_one(lookup, &[&role]).await.ok()?.try_get(0).ok()
    }

    async fn take_fence(&self, client: &Client, fencing_token: i32) -> anyhow::Result<bool> {
        // A frozen proxy keeps its connection open. This has the backend end it, from PostgreSQL 14 on.
        let expire = "SELECT set_config(name, $1, false) FROM pg_settings WHERE name IN ('idle_session_timeout', 'idle_in_transaction_session_timeout')";
        client.execute(expire, &[&self.fence_timeout.as_millis().to_string()]).await?;
        let deadline = Instant::now() + TAKEOVER_WAIT;
        let pause = async || {
            tokio::time::sleep(Duration::from_millis(50)).await;
            Instant::now() < deadline
        };
        let lock = async |key: i32| {
            client.query_one("SELECT pg_try_advisory_lock($1, $2)", &[&LOCK_SPACE, &key]).await?.try_get::<_, bool>(0)
        };
        while !lock(LEADER).await? {
            if !pause().await {
                return Ok(false);
            }
        }
        loop {
            let members = client.query(MEMBERS, &[&LOCK_SPACE, &MEMBER]).await?;
            if members.is_empty() {
                return Ok(lock(fencing_token).await?);
            }
            // A frozen predecessor may yet send a COMMIT that it certified. Once its sessions are gone, it cannot.
            let mut refusal = None;
            for member in members {
                let Some(pid) = member.try_get::<_, Option<i32>>(0)? else { continue };
                refusal = client.execute("SELECT pg_terminate_backend($1)", &[&pid]).await.err().or(refusal);
            }
            if !pause().await {
                if refusal.is_some() {
                    tracing::warn!(
                        "an earlier proxy's sessions remain; end them, or grant pg_signal_backend to the proxy's user"
                    );
                }
                return Ok(false);
            }
        }
    }
}

impl Backend for Postgres {
    type Watch = Connection;

    async fn watch(&self, database: &str, fencing_token: Option<i32>) -> anyhow::Result<Option<Connection>> {
        let client = Arc::new(self.dialer.client(database).await?);
        check_version(&client).await?;
        // The fence must not be taken on a pooled session, where it would outlast us. If the backend has no room for a
        // second connection, the sessions' own check is left.
        if self.may_be_pooled.load(Relaxed)
            && let Ok(second) = self.dialer.client(database).await
        {
            check_own_sessions(&client, &second).await?;
            self.may_be_pooled.store(false, Relaxed);
        }
        client
            .batch_execute(
                "SET jit = off; SET statement_timeout = '60s';
                 SET default_transaction_isolation = 'read committed'",
            )
            .await?;
        if fencing_token.is_some() {
            check_primary(&client).await?;
        }
        if let Some(fencing_token) = fencing_token
            && !self.take_fence(&client, fencing_token).await?
        {
            return Ok(None);
        }
        if database == self.dialer.url.database {
            *self.home.lock() = Arc::downgrade(&client);
        }
        Ok(Some(Connection {
            activity: client.prepare(ACTIVITY).await?,
            client,
            fenced: fencing_token.is_some(),
            follower: Mutex::default(),
            patience: self.fence_timeout * 2,
        }))
    }
}

pub struct Connection {
    client: Arc<Client>,
    activity: Statement,
    fenced: bool,
    /// `None` until the catalog is loaded, and after any failure.
    follower: Mutex<Option<Follower>>,
    /// How long a check of the catalog may take.
    patience: Duration,
}

impl Watch for Connection {
    async fn fingerprint(&self) -> anyhow::Result<String> {
        Ok(catalog::fingerprint(&self.client).await?)
    }

    async fn load(&self) -> anyhow::Result<Catalog> {
        Ok(catalog::load(&self.client).await?)
    }

    async fn follow(&self, reach: &Reach) -> anyhow::Result<Followed> {
        let mut kept = self.follower.lock().take();
        let has_changed = match &mut kept {
            Some(follower) => {
                let followed = timeout(self.patience.max(MIN_CHECK_TIME), follower.follow(&self.client, reach)).await;
                let followed = followed.context("the backend is silent")?;
                followed
                    .inspect_err(|error| tracing::debug!(?error, "cannot load a part of the catalog"))
                    .ok()
                    .flatten()
            }
            None => None,
        };
        let follower = match kept.filter(|_| has_changed.is_some()) {
            Some(follower) => follower,
            None => Follower::load(&self.client).await?,
        };
        let followed =
            if has_changed == Some(false) { Followed::Unchanged } else { Followed::Changed(follower.catalog().into()) };
        *self.follower.lock() = Some(follower);
        Ok(followed)
    }

    async fn patrol(&self) -> anyhow::Result<ActivitySample> {
        let row = self.client.query_one(&self.activity, &[&LOCK_SPACE, &MEMBER, &self.fenced]).await?;
        let texts = |column| row.try_get::<_, Vec<String>>(column);
        Ok(ActivitySample {
            wanted: row.try_get(0)?,
            sessions: row.try_get::<_, Vec<i64>>(1)?.into_iter().collect(),
            prepared: texts(2)?.into_iter().collect(),
            bypassers: texts(3)?.into_iter().zip(texts(4)?).collect(),
        })
    }
}
