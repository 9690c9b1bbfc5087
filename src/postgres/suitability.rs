//! Checks what the backend is, before the proxy promises anything about it.

use std::sync::Arc;

use anyhow::ensure;
use dashmap::DashMap;
use tokio_postgres::Client;

use super::authenticate::{asks_for_nothing, receive};
use super::catalog::value;
use super::connect::Dialer;
use super::peer::Peer;
use super::wire::backend::tag;
use super::wire::frontend::TERMINATE;
use super::wire::startup::{Opening, Startup};
use crate::coordinator::{Signal, Signals};

pub const SHARED_SESSIONS: &str = "the backend shares its sessions between connections, as a pooler in transaction mode \
    does, so nothing can be guaranteed; point --backend at the server itself, and put the pooler in front of the proxy";

/// Before these releases, a VACUUM in a pipeline committed the writes ahead of it, which we could not certify.
pub async fn check_version(client: &Client) -> anyhow::Result<()> {
    let version: i32 = value(client, "SHOW server_version_num").await?.parse()?;
    let (major, minor) = (version / 10_000, version % 10_000);
    let supported = matches!((major, minor), (13, 10..) | (14, 7..) | (15, 2..) | (16.., _));
    ensure!(supported, "PostgreSQL {major}.{minor} is too old; upgrade to 13.10, 14.7, 15.2 or anything later");
    Ok(())
}

/// A proxy on a standby sees none of the primary's writers, so it would certify every reader.
pub async fn check_primary(client: &Client) -> anyhow::Result<()> {
    ensure!(
        value(client, "SELECT pg_catalog.pg_is_in_recovery()").await? == "f",
        "the backend is a hot standby, whose readers cannot be ordered with the writers on its primary; \
         point --backend at the primary, or run with --mode observe"
    );
    Ok(())
}

/// Two connections that are open together must each keep a server process of their own. A pooler gives both the same
/// idle one, or else goes round its pool and gives one of them another.
pub async fn check_own_sessions(first: &Client, second: &Client) -> anyhow::Result<()> {
    let mut processes = Vec::new();
    for client in [first, first, second, first, second] {
        processes.push(value(client, "SELECT pg_catalog.pg_backend_pid()").await?);
    }
    let (own, other) = (&processes[0], &processes[2]);
    ensure!(own != other && processes.iter().eq([own, own, other, own, other]), SHARED_SESSIONS);
    Ok(())
}

/// The server processes behind the sessions that reach the backend through a pooler, which may treat their users
/// otherwise than it does the proxy's own.
#[derive(Default)]
pub struct PooledProcesses(DashMap<i32, Arc<Signals>>);

impl PooledProcesses {
    /// False if another session has the process too. That one is then ended as well.
    pub fn claim(&self, process: i32, session: &Arc<Signals>) -> bool {
        let other = self.0.insert(process, session.clone());
        other.inspect(|other| other.raise(Signal::Fenced)).is_none()
    }

    pub fn release(&self, process: i32, session: &Arc<Signals>) {
        self.0.remove_if(&process, |_, holder| Arc::ptr_eq(holder, session));
    }
}

/// Whether the backend would let a client of the proxy in as the URL's user, without a password.
pub async fn trusts_the_proxy(dialer: &Dialer) -> anyhow::Result<bool> {
    let url = &dialer.url;
    let parameters = [("user", &url.user[..]), ("database", &url.database), ("application_name", "unskew")];
    let parameters = parameters.map(|(name, value)| (name.into(), value.into())).into();
    let opening = Opening::Startup(Startup { version: 3 << 16, parameters });
    for tls in dialer.attempts() {
        let mut backend = Peer::new(dialer.socket(*tls).await?);
        opening.put(&mut backend.output);
        backend.flush().await?;
        let first = receive(&mut backend).await?;
        if asks_for_nothing(&first) {
            while !matches!(receive(&mut backend).await?.tag(), tag::READY | tag::ERROR) {}
            backend.output.extend_from_slice(TERMINATE);
            backend.flush().await.ok();
            return Ok(true);
        }
        if first.tag() != tag::ERROR {
            break;
        }
    }
    Ok(false)
}

pub fn warn_of_trust(user: &str) {
    tracing::warn!(
        ?user,
        "THE BACKEND TRUSTS THE PROXY: anyone who can reach the proxy can log in as this user without a password; \
         have pg_hba.conf ask for one on the proxy's connections, since `trust` and `peer` see the proxy and not its client"
    );
}
