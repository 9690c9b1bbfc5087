//! What operators rely on: the metrics, the files in `deploy/`, and the way from an error to its explanation.

mod explanations;
mod prometheus;

use tokio_postgres::Client;
use tokio_postgres::error::DbError;

use crate::support::*;

/// Runs the doctors' write skew on the schema of `rules/doctors.sql`, and gives the error if one side is refused.
async fn write_skew(first: &Client, second: &Client, begin: &str) -> Option<Box<DbError>> {
    first.run("UPDATE doctors SET on_call = true").await;
    for client in [first, second] {
        client.run(&format!("{begin}; SELECT count(*) FROM doctors WHERE shift = 1 AND on_call")).await;
    }
    first.run("UPDATE doctors SET on_call = false WHERE name = 'Alice'").await;
    second.run("UPDATE doctors SET on_call = false WHERE name = 'Bob'").await;
    let (first, second) = (first.attempt("COMMIT").await, second.attempt("COMMIT").await);
    first.err().or(second.err())
}
