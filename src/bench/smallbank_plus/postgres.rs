//! SmallBank++ on PostgreSQL.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use futures_util::future::try_join_all;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error, Statement};

use super::RULES;
use super::experiment::{self, Driver, Failure, Tally};
use super::workload::{Action, Workload};
use crate::bench::contender::{Contender, Hop};
use crate::sandbox::postgres::{Postgres, connect};

const DATABASE: &str = "smallbank_plus";
const SCHEMA: &str = include_str!("../../../rules/smallbank++.sql");

/// Holds the loaded tables, from which each run gets a fresh copy.
pub struct Bank<'a> {
    server: &'a Postgres,
    workload: &'a Workload,
    admin: Client,
}

impl<'a> Bank<'a> {
    pub async fn open(server: &'a Postgres, workload: &'a Workload) -> anyhow::Result<Self> {
        let admin = connect(&server.url("postgres")).await?;
        admin.batch_execute("CREATE DATABASE opening_day").await?;
        let mut loader = Connection::open(&server.url("opening_day"), Contender::ReadCommitted).await?;
        loader.client.batch_execute(SCHEMA).await?;
        experiment::load(workload, &mut loader).await?;
        loader.client.batch_execute("ANALYZE").await?;
        Ok(Self { server, workload, admin })
    }

    /// Starts `contender` on fresh tables.
    pub async fn prepare(&self, contender: Contender) -> anyhow::Result<Hop> {
        self.admin.batch_execute(&format!("DROP DATABASE IF EXISTS {DATABASE} WITH (FORCE)")).await?;
        self.admin.batch_execute(&format!("CREATE DATABASE {DATABASE} TEMPLATE opening_day")).await?;
        contender.start(self.server, DATABASE, RULES)
    }

    pub async fn run(
        &self,
        contender: Contender,
        hop: &Hop,
        transactions: usize,
        report: impl Fn(usize),
    ) -> anyhow::Result<Tally> {
        let url = self.server.url_via(hop.port(), DATABASE);
        let mut drivers = try_join_all((0..transactions).map(|_| Connection::open(&url, contender))).await?;
        let mut auditor = Connection::open(&self.server.url(DATABASE), Contender::ReadCommitted).await?;
        experiment::run(self.workload, &mut drivers, &mut auditor, report).await
    }
}

struct Connection {
    client: Client,
    begin: String,
    prepared: HashMap<&'static str, Statement>,
}

impl Connection {
    async fn open(url: &str, contender: Contender) -> anyhow::Result<Self> {
        let client = connect(url).await?;
        // 1 ms is the nearest that PostgreSQL has to not waiting. Index scans give SERIALIZABLE its finest locks.
        client.batch_execute("SET lock_timeout = '1ms'; SET enable_seqscan = off").await?;
        Ok(Self { client, begin: format!("BEGIN ISOLATION LEVEL {}", contender.level()), prepared: HashMap::new() })
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error.code().map(|state| state.code()) {
            Some("40001" | "40P01" | "55P03") => Self::Aborted,
            _ => Self::Other(error.into()),
        }
    }
}

impl Driver for Connection {
    async fn begin(&mut self) -> Result<(), Failure> {
        Ok(self.client.batch_execute(&self.begin).await?)
    }

    async fn run(&mut self, Action { sql, parameters }: &Action) -> Result<Vec<i32>, Failure> {
        let statement = match self.prepared.entry(sql) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                new.insert(self.client.prepare_typed(sql, &vec![Type::INT4; parameters.len()]).await?)
            }
        };
        let parameters: Vec<&(dyn ToSql + Sync)> = parameters.iter().map(|value| value as _).collect();
        self.client.query(statement, &parameters).await?.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }

    async fn commit(&mut self) -> Result<(), Failure> {
        Ok(self.client.batch_execute("COMMIT").await?)
    }

    async fn rollback(&mut self) -> Result<(), Failure> {
        Ok(self.client.batch_execute("ROLLBACK").await?)
    }
}
