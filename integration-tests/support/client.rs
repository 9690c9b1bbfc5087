//! Short ways to run SQL on a tokio-postgres client. All use the simple protocol and fail the test on a hang.

pub use tokio_postgres::error::SqlState;
use tokio_postgres::error::{DbError, Error};
use tokio_postgres::{Client, SimpleQueryMessage};

use super::patiently;

pub trait Sql {
    /// The rows of every statement in `sql` as text, with NULL as `NULL`, or the server's error.
    async fn attempt(&self, sql: &str) -> Result<Vec<Vec<String>>, Box<DbError>>;

    async fn rows(&self, sql: &str) -> Vec<Vec<String>> {
        self.attempt(sql).await.unwrap_or_else(|error| panic!("{sql}\nfailed with {}: {error}", error.code().code()))
    }

    async fn run(&self, sql: &str) {
        self.rows(sql).await;
    }

    /// The only row, its columns joined by `|`.
    async fn value(&self, sql: &str) -> String {
        match self.rows(sql).await.as_slice() {
            [row] => row.join("|"),
            rows => panic!("{sql}\ngave {rows:?} instead of one row"),
        }
    }

    /// Asserts that `sql` fails with the SQLSTATE `code`.
    async fn fails(&self, sql: &str, code: &str) -> Box<DbError> {
        let error = self.attempt(sql).await.err().unwrap_or_else(|| panic!("{sql}\nshould have failed with {code}"));
        assert_eq!(error.code().code(), code, "{sql}\nfailed with {error}");
        error
    }
}

impl Sql for Client {
    async fn attempt(&self, sql: &str) -> Result<Vec<Vec<String>>, Box<DbError>> {
        let messages = patiently(sql, self.simple_query(sql)).await.map_err(|error| match error.as_db_error() {
            Some(error) => Box::new(error.clone()),
            None => panic!("{sql}\nbroke the connection: {error:?}"),
        })?;
        let text = |message| match message {
            SimpleQueryMessage::Row(row) => Some((0..row.len()).map(|i| row.get(i).unwrap_or("NULL").into()).collect()),
            _ => None,
        };
        Ok(messages.into_iter().filter_map(text).collect())
    }
}

/// The SQLSTATE of a failed call, or `00000` for one that succeeded.
pub fn sqlstate<T>(result: &Result<T, Error>) -> &str {
    match result {
        Ok(_) => "00000",
        Err(error) => error.code().unwrap_or_else(|| panic!("the connection broke: {error:?}")).code(),
    }
}
