//! What the workloads need from a connection to any backend.

use std::fmt;

/// SQL with the integer parameters `$1` to `$9`.
#[derive(Clone, PartialEq, Eq)]
pub struct Statement {
    pub sql: String,
    pub parameters: Vec<i32>,
}

impl Statement {
    pub fn new(sql: &str, parameters: &[i32]) -> Self {
        Self { sql: sql.into(), parameters: parameters.into() }
    }

    /// The SQL with its parameters written out.
    pub fn literal(&self) -> String {
        (1..)
            .zip(&self.parameters)
            .fold(self.sql.clone(), |sql, (n, value)| sql.replace(&format!("${n}"), &value.to_string()))
    }
}

impl fmt::Debug for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.literal())
    }
}

/// All that a statement tells its client.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    /// As text, sorted.
    pub rows: Vec<Vec<String>>,
    pub affected: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// A serialization failure, from the backend or the proxy.
    Serialization,
    /// A deadlock, or a lock that was not free.
    Lock,
    Constraint,
    /// The connection is gone, or could not be made.
    Disconnected,
    Unexpected(String),
}

pub trait Session {
    async fn begin(&mut self, read_only: bool) -> Result<(), Failure>;

    /// Outside a transaction, the statement commits by itself.
    async fn execute(&mut self, statement: &Statement) -> Result<Answer, Failure>;

    async fn commit(&mut self) -> Result<(), Failure>;

    /// Ends the transaction, if there is one.
    async fn rollback(&mut self) -> Result<(), Failure>;

    /// Runs statements that must succeed, separated by semicolons.
    async fn script(&mut self, script: &str) -> Vec<Answer> {
        let mut answers = Vec::new();
        for sql in script.split(';').map(str::trim).filter(|sql| !sql.is_empty()) {
            let answer = self.execute(&Statement::new(sql, &[])).await;
            answers.push(answer.unwrap_or_else(|failure| panic!("{sql}\nfailed: {failure:?}")));
        }
        answers
    }
}
