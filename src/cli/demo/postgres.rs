//! The demo's stage on PostgreSQL.

use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage};

use super::{Answer, Connection, Stage};
use crate::sandbox::postgres::{Options, Postgres, connect};

pub fn start() -> anyhow::Result<impl Stage> {
    Postgres::start(Options::default())
}

impl Stage for Postgres {
    const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ";

    fn port(&self) -> u16 {
        Postgres::port(self)
    }

    fn url(&self, port: u16) -> String {
        self.url_via(port, "postgres")
    }

    fn shell(&self, port: u16) -> String {
        format!("psql {}", Stage::url(self, port))
    }

    async fn connect(&self, port: u16) -> anyhow::Result<impl Connection> {
        connect(&Stage::url(self, port)).await
    }
}

impl Connection for Client {
    async fn send(&mut self, sql: &str) -> anyhow::Result<Answer> {
        let first_value = |message: &SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => row.try_get(0).ok().flatten().map(str::to_owned),
            _ => None,
        };
        match self.simple_query(sql).await {
            Ok(messages) => Ok(Answer::Done(messages.iter().find_map(first_value))),
            Err(error) => {
                match error.as_db_error().filter(|error| *error.code() == SqlState::T_R_SERIALIZATION_FAILURE) {
                    Some(refusal) => {
                        Ok(Answer::Refused(format!("{}\n{}", refusal.message(), refusal.detail().unwrap_or_default())))
                    }
                    None => Err(error.into()),
                }
            }
        }
    }
}
