//! Reaching the backend: a bare socket for a client's session, or a logged-in connection of the proxy's own.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use bytes::BytesMut;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::{Client, NoTls};
use tokio_rustls::TlsConnector;

use super::socket::Socket;
use super::tls;
use super::wire::code;
use super::wire::startup::Opening;
use crate::config::{BackendUrl, Host, SslMode};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Logs in to the URL's database with the URL's credentials.
pub async fn client(url: &BackendUrl) -> anyhow::Result<Client> {
    Dialer::new(url.clone())?.client(&url.database).await
}

pub struct Dialer {
    pub url: BackendUrl,
    for_clients: Arc<ClientConfig>,
    for_proxy: Arc<ClientConfig>,
}

impl Dialer {
    pub fn new(url: BackendUrl) -> anyhow::Result<Self> {
        Ok(Self { for_clients: tls::client_config(&url, false)?, for_proxy: tls::client_config(&url, true)?, url })
    }

    /// Whether to ask for TLS, for each attempt in turn. As in libpq, `allow` and `prefer` try the other way when
    /// pg_hba.conf turns the first away.
    pub fn attempts(&self) -> &'static [bool] {
        match (&self.url.host, self.url.sslmode) {
            (Host::Unix(_), _) | (_, SslMode::Disable) => &[false],
            (_, SslMode::Allow) => &[false, true],
            (_, SslMode::Prefer) => &[true, false],
            _ => &[true],
        }
    }

    /// A socket on which a client's startup packet can be sent.
    pub async fn socket(&self, tls: bool) -> anyhow::Result<Socket> {
        self.open(tls.then_some(&self.for_clients)).await
    }

    async fn open(&self, tls: Option<&Arc<ClientConfig>>) -> anyhow::Result<Socket> {
        let opened = tokio::time::timeout(CONNECT_TIMEOUT, async {
            match &self.url.host {
                Host::Unix(directory) => {
                    Ok(Socket::Unix(UnixStream::connect(directory.join(format!(".s.PGSQL.{}", self.url.port))).await?))
                }
                Host::Tcp(host) => {
                    match (Socket::tcp(TcpStream::connect((host.as_str(), self.url.port)).await?)?, tls) {
                        (Socket::Tcp(stream), Some(config)) => self.secure(stream, host, config).await,
                        (plain, _) => Ok(plain),
                    }
                }
            }
        });
        let opened = opened.await.unwrap_or_else(|_| Err(anyhow!("no answer in {CONNECT_TIMEOUT:?}")));
        opened.with_context(|| {
            format!("cannot reach the backend {}; check that it runs and that --backend names it", self.url)
        })
    }

    async fn secure(&self, mut stream: TcpStream, host: &str, config: &Arc<ClientConfig>) -> anyhow::Result<Socket> {
        let mut request = BytesMut::new();
        Opening::TlsRequest.put(&mut request);
        stream.write_all(&request).await?;
        // Reading one byte only leaves any plaintext behind it to fail the handshake.
        match stream.read_u8().await? {
            b'S' => {
                let name = ServerName::try_from(host.to_owned())?;
                let stream = TlsConnector::from(config.clone()).connect(name, stream).await.context("TLS failed")?;
                Ok(Socket::Tls(Box::new(stream.into())))
            }
            b'N' if matches!(self.url.sslmode, SslMode::Allow | SslMode::Prefer) => Ok(Socket::Tcp(stream)),
            b'N' => bail!("it does not offer TLS, which the URL's sslmode requires"),
            _ => bail!("it does not answer as a PostgreSQL server that accepts connections"),
        }
    }

    /// Logs in to a database with the URL's credentials. The connection closes when the client is dropped.
    pub async fn client(&self, database: &str) -> anyhow::Result<Client> {
        let mut config = tokio_postgres::Config::new();
        config.user(&self.url.user).dbname(database).application_name("unskew");
        if let Some(password) = &self.url.password {
            config.password(password.expose());
        }
        let mut attempts = self.attempts().iter().peekable();
        while let Some(tls) = attempts.next() {
            let socket = self.open(tls.then_some(&self.for_proxy)).await?;
            let login = tokio::time::timeout(CONNECT_TIMEOUT, config.connect_raw(socket, NoTls)).await;
            match login.with_context(|| format!("the backend {} did not finish the login", self.url))? {
                Ok((client, connection)) => {
                    tokio::spawn(connection);
                    return Ok(client);
                }
                Err(error) => {
                    let turned_away = error.code().is_some_and(|state| state.code() == code::INVALID_AUTHORIZATION);
                    if !turned_away || attempts.peek().is_none() {
                        let user = &self.url.user;
                        return Err(error).context(format!(
                            "cannot log in to database {database:?} as {user:?}; check the user and password in --backend"
                        ));
                    }
                }
            }
        }
        bail!("the URL's sslmode allows no way to connect")
    }
}
