//! Servers, proxies and clients for the tests.
//!
//! ```ignore
//! let db = Database::with("CREATE TABLE t (id int PRIMARY KEY)").await;
//! let proxy = Proxy::start(&db, &["--mode", "ssi", "--retries", "0"]).await;
//! let client = proxy.connect().await;
//! assert_eq!(client.value("SELECT count(*) FROM t").await, "0");
//! ```

#![allow(dead_code, unused_imports, reason = "a toolbox, of which each suite uses a part")]

mod cases;
mod client;
mod database;
mod endpoint;
mod forwarder;
mod gate;
mod proxy;
mod tests;
pub mod tools;
pub mod wire;

use std::time::Duration;

pub(crate) use cases::in_every_mode;
pub use cases::{Cases, scaled, seed};
pub use client::{Sql, SqlState, sqlstate};
pub use database::{Database, Login, Server};
pub use endpoint::Endpoint;
pub use forwarder::{Direction, Forwarder};
pub use gate::Gate;
pub use proxy::{Metrics, Proxy};
pub use wire::Wire;

/// The modes that promise serializability.
pub const ENFORCING_MODES: [&str; 4] = ["ssi", "precise", "validate", "declarative"];

/// How long anything may take on a busy machine before the test calls it a hang.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Awaits `future`, failing the test if it hangs.
pub async fn patiently<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

/// Waits until `condition` holds.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    patiently(what, async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

/// Runs blocking work while the test's other tasks, such as a forwarder, keep going.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
