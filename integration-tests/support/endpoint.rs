//! Somewhere to connect: a database, or a proxy or forwarder in front of one.

use std::net::{Ipv4Addr, SocketAddr};

use tokio::process::Command;
use tokio_postgres::{Client, Config, NoTls};

use super::{Login, Server, Wire, patiently};

#[derive(Clone, Debug)]
pub struct Endpoint {
    pub scheme: &'static str,
    /// A port on 127.0.0.1.
    pub port: u16,
    pub user: String,
    pub password: String,
    pub database: String,
}

impl Endpoint {
    pub fn url(&self) -> String {
        let Self { scheme, port, user, password, database } = self;
        format!("{scheme}://{user}:{password}@127.0.0.1:{port}/{database}")
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }

    pub fn via(&self, port: u16) -> Self {
        Self { port, ..self.clone() }
    }

    pub fn as_user(&self, user: &str, password: &str) -> Self {
        Self { user: user.into(), password: password.into(), ..self.clone() }
    }

    pub fn as_login(&self, login: Login) -> Self {
        self.as_user(login.role(), Login::PASSWORD)
    }

    pub fn in_database(&self, database: &str) -> Self {
        Self { database: database.into(), ..self.clone() }
    }

    pub fn config(&self) -> Config {
        let mut config = Config::new();
        config.host("127.0.0.1").port(self.port).user(&self.user).password(&self.password).dbname(&self.database);
        config
    }

    pub async fn connect(&self) -> Client {
        self.try_connect().await.unwrap_or_else(|error| panic!("cannot connect to port {}: {error:?}", self.port))
    }

    pub async fn try_connect(&self) -> Result<Client, tokio_postgres::Error> {
        let (client, connection) = patiently("a login", self.config().connect(NoTls)).await?;
        tokio::spawn(connection);
        Ok(client)
    }

    /// A raw connection, logged in and ready for a query.
    pub async fn wire(&self) -> Wire {
        Wire::connect(self, &[]).await
    }

    /// One of PostgreSQL's client programs, such as `psql`, set to connect here.
    pub fn program(&self, name: &str) -> Command {
        self.aim(Server::installation().client(name).into())
    }

    /// Points a command here through libpq's variables, which most drivers read, and `DATABASE_URL`.
    pub fn aim(&self, mut command: Command) -> Command {
        command.env("PGHOST", "127.0.0.1").env("PGPORT", self.port.to_string()).env("PGDATABASE", &self.database);
        command.env("PGUSER", &self.user).env("PGPASSWORD", &self.password).env("DATABASE_URL", self.url());
        command
    }
}
