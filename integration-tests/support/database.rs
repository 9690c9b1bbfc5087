//! One PostgreSQL server for the whole test process, and a fresh database in it for each test.

use std::ops::Deref;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{LazyLock, mpsc};

use unskew::sandbox::postgres::{Installation, Options, Postgres, SUPERUSER};

use super::{Endpoint, Sql, blocking};

/// An ordinary role for each way to log in. Each may create objects in the schema `public`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Login {
    Trust,
    Cleartext,
    Md5,
    Scram,
}

impl Login {
    pub const ALL: [Self; 4] = [Self::Trust, Self::Cleartext, Self::Md5, Self::Scram];
    pub const PASSWORD: &str = "open-sesame";

    pub fn role(self) -> &'static str {
        match self {
            Self::Trust => "by_trust",
            Self::Cleartext => "by_password",
            Self::Md5 => "by_md5",
            Self::Scram => "by_scram",
        }
    }

    fn method(self) -> &'static str {
        match self {
            Self::Trust => "trust",
            Self::Cleartext => "password",
            Self::Md5 => "md5",
            Self::Scram => "scram-sha-256",
        }
    }
}

/// A server with the roles of [`Login`]. Tests share one; a test that restarts it or needs TLS starts its own.
pub struct Server {
    pub postgres: Postgres,
}

static SHARED: LazyLock<Server> = LazyLock::new(|| Server::start_blocking(Options::default()));

impl Server {
    pub fn shared() -> &'static Self {
        &SHARED
    }

    pub fn installation() -> Installation {
        Installation::find().unwrap()
    }

    pub async fn start(options: Options) -> Self {
        blocking(|| Self::start_blocking(options)).await
    }

    fn start_blocking(mut options: Options) -> Self {
        options
            .hba
            .extend(Login::ALL.map(|login| format!("host all {} 127.0.0.1/32 {}", login.role(), login.method())));
        let server = Self { postgres: Postgres::start(options).unwrap() };
        let mut sql = String::from("GRANT ALL ON SCHEMA public TO PUBLIC;");
        for login in Login::ALL {
            let hash = if login == Login::Md5 { "md5" } else { "scram-sha-256" };
            let (role, password) = (login.role(), Login::PASSWORD);
            sql += &format!("SET password_encryption = '{hash}'; CREATE ROLE {role} LOGIN PASSWORD '{password}';");
        }
        let output = server.psql("template1", &sql);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        server
    }

    fn psql(&self, database: &str, sql: &str) -> std::process::Output {
        let mut psql = self.postgres.installation().client("psql");
        psql.arg("--host").arg(self.postgres.socket_directory()).args(["--port", &self.postgres.port().to_string()]);
        psql.args(["--no-psqlrc", "--command", sql, database, SUPERUSER]).output().unwrap()
    }

    /// The superuser's way into the database `postgres`.
    pub fn endpoint(&self) -> Endpoint {
        Endpoint {
            scheme: "postgres",
            port: self.postgres.port(),
            user: SUPERUSER.into(),
            password: self.postgres.password().into(),
            database: "postgres".into(),
        }
    }

    /// A new database, in which `setup` has run as the superuser.
    pub async fn database(&self, setup: &str) -> Endpoint {
        static NEXT: AtomicU32 = AtomicU32::new(1);
        let name = format!("test_{}", NEXT.fetch_add(1, Ordering::Relaxed));
        self.endpoint().connect().await.run(&format!("CREATE DATABASE {name}")).await;
        let endpoint = self.endpoint().in_database(&name);
        if !setup.is_empty() {
            endpoint.connect().await.run(setup).await;
        }
        endpoint
    }
}

/// A database of the shared server, dropped with this value. It dereferences to the superuser's direct [`Endpoint`].
pub struct Database(Endpoint);

impl Database {
    pub async fn new() -> Self {
        Self::with("").await
    }

    /// A database in which `setup` has run as the superuser.
    pub async fn with(setup: &str) -> Self {
        Self(Server::shared().database(setup).await)
    }

    /// The server's major version.
    pub async fn version(&self) -> u32 {
        self.connect().await.value("SHOW server_version_num").await.parse::<u32>().unwrap() / 10_000
    }
}

impl Deref for Database {
    type Target = Endpoint;

    fn deref(&self) -> &Endpoint {
        &self.0
    }
}

impl Drop for Database {
    /// Only saves disk, so it happens in the background and may fail.
    fn drop(&mut self) {
        static FINISHED: LazyLock<mpsc::Sender<String>> = LazyLock::new(|| {
            let (sender, names) = mpsc::channel();
            std::thread::spawn(move || {
                for name in names {
                    SHARED.psql("postgres", &format!("DROP DATABASE {name} WITH (FORCE)"));
                }
            });
            sender
        });
        let _ = FINISHED.send(self.database.clone());
    }
}
