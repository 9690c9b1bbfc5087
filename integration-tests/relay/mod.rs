//! What the relay does beyond passing messages on: retries, TLS, the fence, and its life as a process.

mod alterations;
mod faults;
mod lifecycle;
mod names;
mod neighbours;
mod policies;
mod retries;
mod setups;
mod snapshots;
mod tls;

use tokio_postgres::Client;

use crate::support::*;

const ACCOUNTS: &str = "CREATE TABLE account (id int PRIMARY KEY, balance int NOT NULL);
    INSERT INTO account VALUES (1, 10), (2, 20), (3, 30)";

/// Each side reads the other's row and then writes its own. Gives the SQLSTATE of the second commit.
async fn write_skew(first: &Client, second: &Client, begin: &str) -> String {
    for (client, theirs) in [(first, 2), (second, 1)] {
        client.run(begin).await;
        client.run(&format!("SELECT balance FROM account WHERE id = {theirs}")).await;
    }
    for (client, ours) in [(first, 1), (second, 2)] {
        client.run(&format!("UPDATE account SET balance = balance + 1 WHERE id = {ours}")).await;
    }
    first.run("COMMIT").await;
    second.attempt("COMMIT").await.map_or_else(|error| error.code().code().into(), |_| "00000".into())
}
