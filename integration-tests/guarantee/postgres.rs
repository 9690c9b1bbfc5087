//! A [`Session`] on PostgreSQL.

use std::collections::HashMap;

use futures_util::TryStreamExt;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error, NoTls, Row, RowStream, SimpleQueryMessage};

use super::session::{Answer, Failure, Session, Statement};
use crate::support::{Endpoint, patiently};

/// How statements travel.
#[derive(Clone, Copy, Debug)]
pub enum Style {
    /// Simple Query, with literals.
    Simple,
    /// The unnamed statement, with binary parameters, in one round trip.
    Unnamed,
    /// A named statement, prepared on first use.
    Prepared,
}

impl Style {
    pub const ALL: [Self; 3] = [Self::Simple, Self::Unnamed, Self::Prepared];
}

pub const SNAPSHOT: &str = r"-c default_transaction_isolation=repeatable\ read";
pub const READ_COMMITTED: &str = r"-c default_transaction_isolation=read\ committed";
pub const SERIALIZABLE: &str = "-c default_transaction_isolation=serializable";

pub struct Connection {
    client: Client,
    style: Style,
    /// It begins each transaction with a lock that nobody else wants, so the proxy moves it to READ COMMITTED at once.
    locks_first: bool,
    prepared: HashMap<String, tokio_postgres::Statement>,
}

impl Connection {
    /// Asks for snapshot isolation. Successive numbers use each [`Style`] in turn.
    pub async fn open(endpoint: &Endpoint, number: usize) -> Result<Self, Failure> {
        Self::with_options(endpoint, number, SNAPSHOT).await
    }

    /// Connections for one task to interleave. They give up on a lock at once, since its holder cannot move.
    pub async fn impatient(endpoint: &Endpoint, level: &str) -> Vec<Self> {
        let options = format!("{level} -c lock_timeout=1ms");
        let mut connections = Vec::new();
        for number in 0..4 {
            connections.push(Self::with_options(endpoint, number, &options).await.unwrap());
        }
        connections
    }

    pub async fn with_options(endpoint: &Endpoint, number: usize, options: &str) -> Result<Self, Failure> {
        let login = patiently("a login", endpoint.config().options(options).connect(NoTls)).await;
        let (client, connection) = login.map_err(|_| Failure::Disconnected)?;
        tokio::spawn(connection);
        let locks_first = options.contains(READ_COMMITTED) && number.is_multiple_of(2);
        Ok(Self { client, locks_first, style: Style::ALL[number % Style::ALL.len()], prepared: HashMap::new() })
    }

    async fn simple(&self, sql: &str) -> Result<Answer, Error> {
        let mut answer = Answer::default();
        for message in patiently(sql, self.client.simple_query(sql)).await? {
            match message {
                SimpleQueryMessage::Row(row) => {
                    answer.rows.push((0..row.len()).map(|i| row.get(i).unwrap_or("NULL").into()).collect());
                }
                SimpleQueryMessage::CommandComplete(affected) => answer.affected = affected,
                _ => {}
            }
        }
        Ok(answer)
    }

    async fn extended(&mut self, Statement { sql, parameters }: &Statement) -> Result<RowStream, Error> {
        if let Style::Unnamed = self.style {
            return self.client.query_typed_raw(sql, parameters.iter().map(|value| (value, Type::INT4))).await;
        }
        if !self.prepared.contains_key(sql) {
            let prepared = self.client.prepare_typed(sql, &vec![Type::INT4; parameters.len()]).await?;
            self.prepared.insert(sql.clone(), prepared);
        }
        self.client.query_raw(&self.prepared[sql], parameters).await
    }

    async fn answer(&mut self, statement: &Statement) -> Result<Answer, Error> {
        if let Style::Simple = self.style {
            return self.simple(&statement.literal()).await;
        }
        let mut stream = std::pin::pin!(self.extended(statement).await?);
        let mut rows = Vec::new();
        while let Some(row) = stream.try_next().await? {
            rows.push((0..row.len()).map(|i| text(&row, i).unwrap_or("NULL".into())).collect());
        }
        Ok(Answer { rows, affected: stream.rows_affected().unwrap_or(0) })
    }
}

impl Session for Connection {
    async fn begin(&mut self, read_only: bool) -> Result<(), Failure> {
        let begin = if read_only { "BEGIN READ ONLY" } else { "BEGIN" };
        let lock = if self.locks_first { "; SELECT pg_advisory_xact_lock(pg_backend_pid())" } else { "" };
        self.simple(&format!("{begin}{lock}")).await.map(drop).map_err(failure)
    }

    async fn execute(&mut self, statement: &Statement) -> Result<Answer, Failure> {
        let mut answer = patiently(&statement.sql, self.answer(statement)).await.map_err(failure)?;
        answer.rows.sort();
        Ok(answer)
    }

    async fn commit(&mut self) -> Result<(), Failure> {
        self.execute(&Statement::new("COMMIT", &[])).await.map(drop)
    }

    async fn rollback(&mut self) -> Result<(), Failure> {
        self.simple("ROLLBACK").await.map(drop).map_err(failure)
    }
}

/// A binary value as the simple protocol would spell it.
fn text(row: &Row, column: usize) -> Option<String> {
    match *row.columns()[column].type_() {
        Type::INT4 => row.get::<_, Option<i32>>(column).map(|value| value.to_string()),
        Type::INT8 => row.get::<_, Option<i64>>(column).map(|value| value.to_string()),
        _ => row.get(column),
    }
}

fn failure(error: Error) -> Failure {
    let Some(report) = error.as_db_error().filter(|report| report.severity() != "FATAL") else {
        return Failure::Disconnected;
    };
    match report.code().code() {
        "40001" => Failure::Serialization,
        "40P01" | "55P03" => Failure::Lock,
        code if code.starts_with("23") => Failure::Constraint,
        code => Failure::Unexpected(format!("{code} {report}")),
    }
}
