//! Stops a statement halfway, so that a test can act between its snapshot and its commit.

use tokio_postgres::Client;

use super::{Endpoint, Sql, eventually};

/// A lock held on a direct connection, of which the proxy knows nothing.
pub struct Gate(Client);

impl Gate {
    /// Takes the lock with `sql`, such as `SELECT FROM t WHERE id = 1 FOR UPDATE`.
    pub async fn close(direct: &Endpoint, sql: &str) -> Self {
        let client = direct.connect().await;
        client.run(&format!("BEGIN ISOLATION LEVEL READ COMMITTED; {sql}")).await;
        Self(client)
    }

    pub async fn wait_for_arrival(&self) {
        let waiting = "SELECT FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid))";
        eventually("a statement to reach the gate", async || !self.0.rows(waiting).await.is_empty()).await;
    }

    pub async fn open(self) {
        self.0.run("ROLLBACK").await;
    }

    /// Runs `work`; when that reaches the gate, runs `meanwhile` and opens it. Gives `None` for `meanwhile` if the work
    /// ends without coming here.
    pub async fn interrupt<T, U>(
        self,
        work: impl Future<Output = T>,
        meanwhile: impl Future<Output = U>,
    ) -> (T, Option<U>) {
        tokio::pin!(work);
        tokio::select! {
            done = &mut work => return (done, None),
            () = self.wait_for_arrival() => {}
        }
        let interruption = meanwhile.await;
        self.open().await;
        (work.await, Some(interruption))
    }
}
