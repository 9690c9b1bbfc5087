//! Applications that were written for READ COMMITTED, and never retry. `guarantee/waits.rs` has the anomalies of that level.

mod errors;
mod exempt;
mod generated;
mod locks;
mod observe;
mod queue;

use tokio_postgres::Client;

use crate::support::*;

const ACCOUNTS: &str =
    "CREATE TABLE account (id int PRIMARY KEY, balance int); INSERT INTO account VALUES (1, 0), (2, 0);
    CREATE TABLE entry (id serial PRIMARY KEY, note text UNIQUE)";
const READ: &str = "SELECT balance FROM account WHERE id = 1";
const BUMP: &str = "UPDATE account SET balance = balance + 1 WHERE id = 1";

/// Begins a transaction that the proxy moves to READ COMMITTED.
pub const MOVE: &str = "BEGIN; SELECT pg_advisory_xact_lock(pg_backend_pid())";

/// Runs a statement until it waits for a lock, and then commits the holder's transaction.
pub async fn after_wait<T>(direct: &Client, holder: &Client, statement: impl Future<Output = T>) -> T {
    let waiting = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    let release = async {
        eventually("a lock wait", async || !direct.rows(waiting).await.is_empty()).await;
        holder.run("COMMIT").await;
    };
    tokio::join!(statement, release).0
}

async fn count(proxy: &Proxy, metric: &str, label: (&str, &str)) -> f64 {
    proxy.metrics().await.sum(&format!("unskew_{metric}_total"), &[label])
}
