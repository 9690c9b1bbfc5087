//! Logs in to a Firebird server.

use std::io;

use tokio::net::TcpStream;

use super::link::Link;
use super::srp::{Plugin, Prover, account};
use super::wire::handshake::{self, Connect, Step};
use super::wire::status::{Status, code};
use super::wire::{Writer, op};
use crate::config::{BackendUrl, Host};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The server's own answer.
    #[error(transparent)]
    Refused(#[from] Status),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Error {
    pub fn unexpected(what: &str) -> Self {
        io::Error::new(io::ErrorKind::InvalidData, what).into()
    }

    pub fn status(&self) -> Option<&Status> {
        match self {
            Self::Refused(status) => Some(status),
            Self::Io(_) => None,
        }
    }
}

/// Who logs in, and what the server's monitoring tables are told.
#[derive(Clone, Copy, Default)]
pub struct Login<'a> {
    pub user: &'a str,
    pub password: &'a str,
    pub host: &'a [u8],
    pub os_user: &'a [u8],
}

impl<'a> Login<'a> {
    pub fn of(url: &'a BackendUrl) -> Self {
        let password = url.password.as_ref().map_or("", |password| password.expose());
        Self { user: &url.user, password, ..Self::default() }
    }
}

async fn open(url: &BackendUrl) -> io::Result<Link> {
    let Host::Tcp(host) = &url.host else { return Err(io::Error::other("Firebird needs a TCP host")) };
    Link::new(TcpStream::connect((host.as_str(), url.port)).await?)
}

async fn exchange(link: &mut Link, packet: &[u8]) -> Result<Step, Error> {
    link.send(packet).await?;
    match link.receive(handshake::MAX_BYTES, Step::decode).await? {
        Step::Response(response) => Ok(Step::Response(response.ok()?)),
        Step::Reject => {
            Err(Error::unexpected("the server speaks none of protocols 13 to 15; it must be Firebird 3 or later"))
        }
        step => Ok(step),
    }
}

fn greeting(login: Login, prover: &Prover) -> Connect {
    Connect {
        login: login.user.into(),
        plugin: Plugin::Srp256.name(),
        plugins: Plugin::ALL.map(Plugin::name).join(","),
        data: prover.public_key(),
        host: login.host.into(),
        os_user: login.os_user.into(),
        shuns_encryption: false,
        protocol: None,
    }
}

/// Logs in, and encrypts the connection if the server can.
pub async fn log_in(url: &BackendUrl, login: Login<'_>) -> Result<Link, Error> {
    let (mut link, prover) = (open(url).await?, Prover::generate());
    let mut step = exchange(&mut link, &greeting(login, &prover).encode()).await?;
    let (mut key, mut plugin) = (None, Plugin::Srp256);
    // The server may try each of its plugins, with two rounds for each.
    for _ in 0..=2 * Plugin::ALL.len() {
        let (challenge, name) = match step {
            Step::Accept { data, plugin, .. } | Step::Continue { data, plugin } => (data, plugin),
            Step::Response(response) => {
                if let Some(key) = key.filter(|_| handshake::offers_cipher(&response.data)) {
                    link.write(&Step::Crypt { cipher: handshake::CIPHER.into() }.encode());
                    link.encrypt(Vec::as_slice(&key))?;
                    exchange(&mut link, &[]).await?;
                }
                return Ok(link);
            }
            Step::Crypt { .. } | Step::Reject => break,
        };
        if !name.is_empty() {
            plugin = Plugin::named(&name).ok_or_else(|| Status::of(code::LOGIN))?;
        }
        let data = match prover.answer(plugin, &account(login.user), login.password, &challenge) {
            Some((session_key, proof)) => {
                key = Some(session_key);
                proof
            }
            None => prover.public_key(),
        };
        step = exchange(&mut link, &Step::Continue { data: data.into(), plugin: plugin.name() }.encode()).await?;
    }
    Err(Error::unexpected("the server's login does not end"))
}

/// Fails as the server would for a client that does not encrypt.
pub async fn allows_plain_text(url: &BackendUrl) -> Result<(), Error> {
    let connect = Connect { shuns_encryption: true, ..greeting(Login::of(url), &Prover::generate()) };
    let mut link = open(url).await?;
    exchange(&mut link, &connect.encode()).await?;
    Ok(link.send(&Writer::new(op::DISCONNECT)).await?)
}
