//! SmallBank++ on Firebird, where the paper ran it.

use std::cell::Cell;
use std::sync::Arc;

use anyhow::bail;

use super::RULES;
use super::experiment::{self, Driver, Failure, Tally};
use super::workload::{Action, Workload};
use crate::bench::contender::{Contender, Hop, start_proxy};
use crate::config::BackendUrl;
use crate::daemon::{self, Rules, Script};
use crate::firebird::wire::Handle;
use crate::firebird::{Client, Error, catalog};
use crate::sandbox::firebird::Server;

const SCHEMA: &str = include_str!("../../../rules/smallbank++.sql");

pub struct Bank<'a> {
    server: Server,
    workload: &'a Workload,
    runs: Cell<usize>,
}

impl<'a> Bank<'a> {
    pub fn open(workload: &'a Workload) -> anyhow::Result<Self> {
        Ok(Self { server: Server::start("")?, workload, runs: Cell::new(0) })
    }

    /// A new database with the opening balances.
    async fn prepare(&self, contender: Contender) -> anyhow::Result<(BackendUrl, String)> {
        let name = format!("bank{}.fdb", self.runs.replace(self.runs.get() + 1));
        let url = self.server.create_database(&name).await?;
        let mut loader = Connection::open(&url, Contender::Snapshot).await?;
        let respellings =
            [(" text ", " varchar(40) "), ("ALWAYS", "BY DEFAULT"), ("INDEX ON", "INDEX mails_by_total ON")];
        let schema = respellings.into_iter().fold(SCHEMA.to_owned(), |schema, (from, to)| schema.replace(from, to));
        loader.client.script(schema.split(';').filter(|sql| !sql.trim().is_empty())).await?;
        if contender == Contender::Triggers {
            let (rules, catalog) = (Rules::parse(RULES)?, Arc::new(catalog::load(&mut loader.client).await?));
            let script = daemon::triggers(&rules, Some((catalog, &name)), Script::Create)?;
            // Without what is meant for isql: the lines that set its terminator, and the last commit.
            let statements = script.split("SET TERM").nth(1).unwrap_or_default().trim_start_matches([' ', '^', ';']);
            loader.client.script(statements.split('^').filter(|sql| !sql.trim().is_empty())).await?;
        }
        experiment::load(self.workload, &mut loader).await?;
        loader.client.close().await?;
        Ok((url, name))
    }

    pub async fn run(
        &self,
        contender: Contender,
        transactions: usize,
        report: impl Fn(usize),
    ) -> anyhow::Result<Tally> {
        let (direct, name) = self.prepare(contender).await?;
        let hop = match contender {
            Contender::Unskew(mode) => start_proxy(mode, &self.server.url(&name), RULES)
                .map(|(proxy, files)| Hop::Unskew(Box::new(proxy), files))?,
            _ => Hop::Direct(direct.port),
        };
        let (url, mut drivers) = (BackendUrl { port: hop.port(), ..direct.clone() }, Vec::new());
        for _ in 0..transactions {
            drivers.push(Connection::open(&url, contender).await?);
        }
        let mut auditor = Connection::open(&direct, Contender::Snapshot).await?;
        experiment::run(self.workload, &mut drivers, &mut auditor, report).await
    }
}

/// The options that a contender's transactions begin with.
pub fn options(contender: Contender) -> anyhow::Result<&'static str> {
    Ok(match contender {
        Contender::ReadCommitted => "NO WAIT READ COMMITTED RECORD_VERSION",
        Contender::Snapshot | Contender::Triggers | Contender::Unskew(_) => "NO WAIT SNAPSHOT",
        Contender::TableStability => "NO WAIT SNAPSHOT TABLE STABILITY",
        _ => bail!(
            "Firebird has no contender `{contender}`; choose from read-committed, snapshot, table-stability, triggers and the modes"
        ),
    })
}

struct Connection {
    client: Client,
    options: &'static str,
    transaction: Handle,
}

impl Connection {
    async fn open(url: &BackendUrl, contender: Contender) -> anyhow::Result<Self> {
        Ok(Self { options: options(contender)?, client: Client::connect(url).await?, transaction: 0 })
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if error.status().is_some_and(|status| status.is_conflict()) {
            Self::Aborted
        } else {
            Self::Other(error.into())
        }
    }
}

impl Driver for Connection {
    async fn begin(&mut self) -> Result<(), Failure> {
        self.transaction = self.client.begin(self.options).await?;
        Ok(())
    }

    async fn run(&mut self, Action { sql, parameters }: &Action) -> Result<Vec<i32>, Failure> {
        let sql = (1..=parameters.len()).fold(sql.to_string(), |sql, number| sql.replace(&format!("${number}"), "?"));
        let texts: Vec<_> = parameters.iter().map(i32::to_string).collect();
        let values: Vec<_> = texts.iter().map(|text| Some(text.as_str())).collect();
        let rows = self.client.execute(self.transaction, &sql, &values).await?.rows;
        let first = |row: Vec<Option<String>>| row.into_iter().flatten().next().unwrap_or_default().parse();
        rows.into_iter()
            .map(first)
            .collect::<Result<_, _>>()
            .map_err(|error: std::num::ParseIntError| Failure::Other(error.into()))
    }

    async fn commit(&mut self) -> Result<(), Failure> {
        Ok(self.client.commit(self.transaction).await?)
    }

    async fn rollback(&mut self) -> Result<(), Failure> {
        Ok(self.client.roll_back(self.transaction).await?)
    }
}
