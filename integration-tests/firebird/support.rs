//! A Firebird server for all tests, and connections to it.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use unskew::firebird::wire::request::{self, Call, Sql};
use unskew::firebird::wire::status::code;
use unskew::firebird::wire::{Handle, op};
use unskew::firebird::{Client, Error};
use unskew::sandbox::firebird::{PASSWORD, SUPERUSER, Server};

use crate::guarantee::session::{Answer, Failure, Session, Statement};
use crate::support::tools::tool;
use crate::support::{Endpoint, Proxy, blocking, patiently};

pub static SERVER: LazyLock<Server> = LazyLock::new(|| Server::start("").unwrap());

pub static FIREBIRD_4: LazyLock<Server> = LazyLock::new(|| Server::start_from(&tool("firebird-4"), "").unwrap());
pub static FIREBIRD_5: LazyLock<Server> = LazyLock::new(|| Server::start_from(&tool("firebird-5"), "").unwrap());

pub const DOCTORS: &str = "CREATE TABLE doctor (name varchar(10) NOT NULL PRIMARY KEY, on_call integer NOT NULL);
    INSERT INTO doctor VALUES ('Alice', 1); INSERT INTO doctor VALUES ('Bob', 1)";
pub const ON_CALL: &str = "SELECT sum(on_call) FROM doctor";

pub fn leave(name: &str) -> String {
    format!("UPDATE doctor SET on_call = 0 WHERE name = '{name}'")
}

/// Statements end in `^` if any does, and otherwise in `;`.
pub fn statements(script: &str) -> Vec<&str> {
    script.split(if script.contains('^') { '^' } else { ';' }).map(str::trim).filter(|sql| !sql.is_empty()).collect()
}

/// A new database on the shared server.
pub async fn database(script: &str) -> Endpoint {
    database_on(blocking(|| &*SERVER).await, script).await
}

pub async fn database_on(server: &Server, script: &str) -> Endpoint {
    static MADE: AtomicUsize = AtomicUsize::new(0);
    let url = server.create_database(&format!("test{}.fdb", MADE.fetch_add(1, SeqCst))).await.unwrap();
    let (user, password) = (SUPERUSER.into(), PASSWORD.into());
    let db = Endpoint { scheme: "firebird", port: url.port, user, password, database: url.database };
    run(&db, script).await;
    db
}

pub async fn try_attach(endpoint: &Endpoint) -> Result<Client, Error> {
    patiently("a login", Client::connect(&endpoint.url().parse().unwrap())).await
}

pub async fn attach(endpoint: &Endpoint) -> Client {
    try_attach(endpoint).await.unwrap()
}

/// Commits each statement, and gives the last one's rows: cells joined by spaces, rows by commas.
pub async fn run(endpoint: &Endpoint, script: &str) -> String {
    let (mut client, mut rows) = (attach(endpoint).await, Vec::new());
    for sql in statements(script) {
        rows = patiently(sql, client.script([sql])).await.unwrap_or_else(|error| panic!("{sql}\nfailed: {error}"));
    }
    client.close().await.unwrap();
    text(rows)
}

fn text(rows: Vec<Vec<Option<String>>>) -> String {
    let row =
        |row: Vec<Option<String>>| Vec::from_iter(row.into_iter().map(|cell| cell.unwrap_or("NULL".into()))).join(" ");
    Vec::from_iter(rows.into_iter().map(row)).join(", ")
}

#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(result: Result<T, Error>, code: u32) -> String {
    let error = result.unwrap_err();
    assert!(error.status().is_some_and(|status| status.has(code)), "{error}");
    error.to_string()
}

/// A connection with one transaction.
pub struct Transaction {
    pub client: Client,
    pub handle: Handle,
}

impl Transaction {
    pub async fn begin(endpoint: &Endpoint, options: &str) -> Self {
        let mut client = attach(endpoint).await;
        Self { handle: client.begin(options).await.unwrap(), client }
    }

    pub async fn attempt(&mut self, sql: &str) -> Result<String, Error> {
        Ok(text(patiently(sql, self.client.query(self.handle, sql, &[])).await?.rows))
    }

    pub async fn run(&mut self, sql: &str) -> String {
        self.attempt(sql).await.unwrap_or_else(|error| panic!("{sql}\nfailed: {error}"))
    }

    /// Sends a packet that names the transaction and nothing else.
    pub async fn send(&mut self, op: u32) -> Result<(), Error> {
        patiently("a reply", self.client.request(&request::about(op, self.handle))).await.map(drop)
    }

    pub async fn commit(&mut self) -> Result<(), Error> {
        self.send(op::COMMIT).await
    }
}

/// One transaction runs `read` and raises a flag. Another sees the flag down, and commits `write`, which changes what
/// the first has read. Asserts that both commit on the server itself, and that the proxy refuses the first.
pub async fn assert_read_covers(server: &'static LazyLock<Server>, schema: &str, read: &str, write: &str) {
    for proxied in [false, true] {
        let db = database_on(blocking(|| &**server).await, &format!("{schema}^ CREATE TABLE flag (up integer)")).await;
        let proxy = if proxied { Some(Proxy::start(&db, &["--retries", "0"]).await) } else { None };
        let target = proxy.as_deref().unwrap_or(&db);
        let (mut reader, mut writer) = (Transaction::begin(target, "").await, Transaction::begin(target, "").await);
        let seen = reader.run(read).await;
        reader.run("INSERT INTO flag VALUES (1)").await;
        writer.run("SELECT * FROM flag").await;
        writer.run(write).await;
        writer.commit().await.unwrap();
        match proxied {
            true => drop(assert_refused(reader.commit().await, code::UPDATE_CONFLICT)),
            false => {
                reader.commit().await.unwrap();
                assert_ne!(run(&db, &format!("{read}^")).await, seen, "the write changes nothing");
            }
        }
    }
}

/// A [`Session`] on Firebird. Successive numbers send statements and commits in different ways.
pub struct Connection {
    client: Client,
    style: usize,
    options: &'static str,
    open: Option<Handle>,
}

impl Connection {
    pub async fn open(endpoint: &Endpoint, style: usize, options: &'static str) -> Result<Self, Failure> {
        Ok(Self {
            client: try_attach(endpoint).await.map_err(|_| Failure::Disconnected)?,
            style: style % 4,
            options,
            open: None,
        })
    }

    pub async fn direct(db: &Endpoint) -> Self {
        Self::open(db, 1, "SNAPSHOT").await.unwrap()
    }

    async fn answer(&mut self, handle: Handle, statement: &Statement) -> Result<Answer, Error> {
        let values: Vec<_> = statement.parameters.iter().map(i32::to_string).collect();
        let values: Vec<_> = values.iter().map(|value| Some(value.as_str())).collect();
        let sql = (1..=9).fold(statement.sql.clone(), |sql, number| sql.replace(&format!("${number}"), "?"));
        let outcome = match self.style {
            0 => self.client.query(handle, &statement.literal(), &[]).await,
            _ => self.client.execute(handle, &sql, &values).await,
        }?;
        let row = |row: Vec<Option<String>>| row.into_iter().map(|cell| cell.unwrap_or("NULL".into())).collect();
        let mut rows: Vec<Vec<String>> = outcome.rows.into_iter().map(row).collect();
        rows.sort();
        Ok(Answer { rows, affected: outcome.changed })
    }
}

impl Session for Connection {
    async fn begin(&mut self, read_only: bool) -> Result<(), Failure> {
        let options = format!("{} {}", self.options, if read_only { "READ ONLY" } else { "" });
        self.open = Some(self.client.begin(&options).await.map_err(failure)?);
        Ok(())
    }

    async fn execute(&mut self, statement: &Statement) -> Result<Answer, Failure> {
        if let Some(handle) = self.open {
            return patiently(&statement.sql, self.answer(handle, statement)).await.map_err(failure);
        }
        let options = format!("{} {}", self.options, if self.style == 2 { "AUTO COMMIT" } else { "" });
        let handle = *self.open.insert(self.client.begin(&options).await.map_err(failure)?);
        let answer = patiently(&statement.sql, self.answer(handle, statement)).await.map_err(failure)?;
        self.commit().await.and(Ok(answer))
    }

    async fn commit(&mut self) -> Result<(), Failure> {
        let handle = self.open.unwrap();
        let packets = match self.style {
            0 => vec![request::immediate(handle, &Sql::new("commit work"), &Call::default())],
            3 => [op::COMMIT_RETAINING, op::ROLLBACK].map(|op| request::about(op, handle)).into(),
            2 => [op::PREPARE, op::COMMIT].map(|op| request::about(op, handle)).into(),
            _ => vec![request::about(op::COMMIT, handle)],
        };
        // A connection that breaks between two phases would leave its transaction in limbo.
        let skipped = usize::from(self.style == 2 && !self.options.contains("NO WAIT"));
        for packet in &packets[skipped..] {
            patiently("a commit", self.client.request(packet)).await.map_err(failure)?;
        }
        self.open = None;
        Ok(())
    }

    async fn rollback(&mut self) -> Result<(), Failure> {
        match self.open.take() {
            Some(handle) => self.client.roll_back(handle).await.map_err(failure),
            None => Err(Failure::Disconnected),
        }
    }
}

fn failure(error: Error) -> Failure {
    const CONSTRAINTS: [u32; 4] = [335_544_665, 335_544_466, 335_544_349, 335_544_558];
    match error.status() {
        None => Failure::Disconnected,
        Some(status) if status.has(code::SHUTDOWN) => Failure::Disconnected,
        Some(status) if status.has(code::UPDATE_CONFLICT) => Failure::Serialization,
        Some(status) if status.is_conflict() => Failure::Lock,
        Some(status) if CONSTRAINTS.into_iter().any(|code| status.has(code)) => Failure::Constraint,
        Some(status) => Failure::Unexpected(status.to_string()),
    }
}
