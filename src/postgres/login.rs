//! A connection from its first byte to the backend's first ReadyForQuery.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use tokio::io::AsyncReadExt;
use tokio_rustls::TlsAcceptor;

use super::authenticate::{Login, asks_for_nothing, receive};
use super::peer::Peer;
use super::proxy::Proxy;
use super::session::Protocol;
use super::socket::Socket;
use super::suitability::warn_of_trust;
use super::tls::{ALPN, Identity};
use super::wire::backend::tag;
use super::wire::startup::{Opening, Startup};
use super::wire::{Fields, Frame, code};
use crate::coordinator::{ConnectionSlot, JoinError, Member, Signal, Signals, TurnedAway};
use crate::sql::Level;
use crate::sql::postgres::lexer::MAX_NAME_BYTES;
use crate::telemetry::ConnectionRefusal;

/// The first byte of a TLS handshake. As the first byte of a startup packet it would make an absurd length.
const TLS_HANDSHAKE: u8 = 0x16;

/// A backend session that is ready for its first query.
pub struct LoggedIn {
    pub backend: Peer,
    pub database: Member,
    pub signals: Arc<Signals>,
    /// What the backend sent between AuthenticationOk and ReadyForQuery.
    pub greeting: Vec<Frame>,
    pub protocol: Protocol,
    /// The default isolation level that the client named, if it did.
    pub asked_level: Option<Level>,
    pub _slot: ConnectionSlot,
}

/// Why a client was turned away, and what it is told.
pub struct Rejection {
    pub why: Option<ConnectionRefusal>,
    pub error: Option<Frame>,
}

impl Rejection {
    pub fn new(why: ConnectionRefusal, code: &str, message: impl std::fmt::Display) -> Self {
        Self { why: Some(why), error: Some(Fields::fatal(code, format!("unskew: {message}")).frame()) }
    }

    fn by_backend(error: Frame) -> Self {
        Self { why: Some(ConnectionRefusal::LoginFailed), error: Some(error) }
    }
}

impl From<io::Error> for Rejection {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::InvalidData => Self::new(ConnectionRefusal::Malformed, code::PROTOCOL_VIOLATION, error),
            _ => Self { why: None, error: None },
        }
    }
}

/// A client that has said what it wants, over TLS if it asked for that.
pub struct Caller {
    pub peer: Peer,
    pub opening: Result<Opening, Rejection>,
    pub identity: Option<Arc<Identity>>,
}

/// Reads up to the startup or cancel packet. An error means that the client cannot be told anything.
pub async fn greet(proxy: &Proxy, socket: Socket) -> io::Result<Caller> {
    let offered = proxy.tls.as_ref().map(|tls| tls.identity());
    let mut first = [0];
    let direct = match &socket {
        Socket::Tcp(stream) if offered.is_some() => stream.peek(&mut first).await? == 1 && first == [TLS_HANDSHAKE],
        _ => false,
    };
    let mut peer = Peer::new(if direct { secure(socket, offered.as_deref(), true).await? } else { socket });
    // A client may ask for GSS encryption and then for TLS, once each.
    for _ in 0..3 {
        let opening = peer.receive(Opening::take).await;
        let willing = offered.is_some() && matches!(peer.socket, Socket::Tcp(_));
        match opening {
            Ok(Opening::TlsRequest) if willing && !peer.input.is_empty() => break,
            Ok(Opening::TlsRequest) if willing => {
                peer.output.extend_from_slice(b"S");
                peer.flush().await?;
                peer = Peer::new(secure(peer.socket, offered.as_deref(), false).await?);
            }
            // GSS encryption would hide the traffic from us.
            Ok(Opening::TlsRequest | Opening::GssRequest) => {
                peer.output.extend_from_slice(b"N");
                peer.flush().await?;
            }
            opening => {
                let identity = offered.filter(|_| peer.socket.is_tls());
                return Ok(Caller { peer, opening: opening.map_err(Rejection::from), identity });
            }
        }
    }
    let message = "received unencrypted data after a request for TLS, or too many such requests";
    Ok(Caller {
        peer,
        opening: Err(Rejection::new(ConnectionRefusal::Malformed, code::PROTOCOL_VIOLATION, message)),
        identity: None,
    })
}

async fn secure(socket: Socket, identity: Option<&Identity>, direct: bool) -> io::Result<Socket> {
    let (Socket::Tcp(stream), Some(identity)) = (socket, identity) else {
        return Err(io::ErrorKind::Unsupported.into());
    };
    let stream = TlsAcceptor::from(identity.config.clone()).accept(stream).await?;
    if direct && stream.get_ref().1.alpn_protocol() != Some(ALPN) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "direct TLS needs the ALPN protocol \"postgresql\""));
    }
    Ok(Socket::Tls(Box::new(stream.into())))
}

/// Passes a cancel request on, if it is for one of our sessions, and ends whatever that session waits for in here.
pub async fn cancel(proxy: &Proxy, key: Bytes) -> anyhow::Result<()> {
    let Some(signals) = proxy.cancel_keys.get(&key).map(|entry| entry.clone()) else { return Ok(()) };
    signals.raise(Signal::Cancel);
    let dialer = &proxy.registry.backend.dialer;
    let mut backend = Peer::new(dialer.socket(dialer.attempts() == [true]).await?);
    Opening::Cancel(key).put(&mut backend.output);
    backend.flush().await?;
    // The client takes our closing to mean that the backend has been signalled.
    backend.socket.read_u8().await.ok();
    Ok(())
}

pub async fn admit(
    proxy: &Proxy,
    client: &mut Peer,
    identity: Option<&Identity>,
    mut startup: Startup,
) -> Result<LoggedIn, Rejection> {
    let slot = check_entry(proxy, client, &startup)?;
    let name = |key| {
        let name = String::from_utf8_lossy(startup.get(key).filter(|name| !name.is_empty())?).into_owned();
        Some(name[..name.floor_char_boundary(MAX_NAME_BYTES)].to_owned())
    };
    let user = name("user").unwrap_or_default();
    let replication = name("replication").filter(|value| !is_false(value));
    let physical = replication.as_ref().is_some_and(|value| value != "database");
    let database = if physical {
        proxy.services.config.backend.database.clone()
    } else {
        name("database").unwrap_or(user.clone())
    };
    let named =
        startup.parameters.iter().rfind(|(name, _)| name.eq_ignore_ascii_case(b"default_transaction_isolation"));
    let asked = named.and_then(|(_, level)| Level::parse(str::from_utf8(level).ok()?));
    let asked_level = asked.or_else(|| level_in_options(startup.get("options")?));
    if let Some(level) = proxy.services.policy.default_level(asked) {
        // The last plain parameter beats `options` and ALTER ROLE, and is what RESET goes back to.
        startup.parameters.push((b"default_transaction_isolation".into(), level.name().into()));
    }

    let (mut backend, first) = open_backend(proxy, startup).await?;
    let is_trusted = asks_for_nothing(&first);
    let certificate = identity.map(|identity| &*identity.certificate);
    let postgres = &proxy.registry.backend;
    let mut frame = Login { client, backend: &mut backend, postgres, user: &user, certificate }.run(first).await?;
    let mut greeting = Vec::new();
    while frame.tag() != tag::READY {
        match frame.tag() {
            tag::ERROR => return Err(Rejection::by_backend(frame)),
            tag::AUTHENTICATION => client.output.extend_from_slice(frame.as_bytes()),
            _ => greeting.push(frame),
        }
        frame = receive(&mut backend).await?;
    }

    if is_trusted && proxy.services.is_news(("trusted", &user)) {
        warn_of_trust(&user);
    }
    let signals = Arc::new(Signals::default());
    let database = proxy.registry.join(&database, &signals).await.map_err(|error| match error {
        JoinError::Standby => Rejection::new(ConnectionRefusal::NotReady, code::CANNOT_CONNECT_NOW, error),
        JoinError::Backend(_) => Rejection::new(ConnectionRefusal::BackendUnreachable, code::CONNECTION_FAILURE, error),
    })?;
    let protocol = match replication {
        _ if physical => Protocol::Physical,
        Some(_) => Protocol::SimpleOnly,
        None => Protocol::Full,
    };
    tracing::debug!(?user, database = ?database.name, "logged in");
    Ok(LoggedIn { backend, database, signals, greeting, protocol, asked_level, _slot: slot })
}

/// The level in the `options` of a startup packet, where a backslash keeps a space in its word.
fn level_in_options(options: &[u8]) -> Option<Level> {
    let options = String::from_utf8_lossy(options).to_ascii_lowercase().replace("\\ ", "+").replace('-', "_");
    let (_, rest) = options.rsplit_once("default_transaction_isolation=")?;
    Level::parse(&rest.split_whitespace().next()?.replace('+', " "))
}

fn is_false(value: &str) -> bool {
    let value = value.to_ascii_lowercase();
    "false".starts_with(&value) || "no".starts_with(&value) || matches!(value.as_str(), "0" | "of" | "off")
}

fn check_entry(proxy: &Proxy, client: &Peer, startup: &Startup) -> Result<ConnectionSlot, Rejection> {
    let config = &proxy.services.config;
    if startup.version >> 16 != 3 {
        let message =
            format!("protocol {}.{} is not supported; use version 3", startup.version >> 16, startup.version & 0xffff);
        return Err(Rejection::new(ConnectionRefusal::Malformed, code::FEATURE_NOT_SUPPORTED, message));
    }
    if config.require_tls && matches!(client.socket, Socket::Tcp(_)) {
        let message = "TLS is required; connect with sslmode=require";
        return Err(Rejection::new(ConnectionRefusal::Tls, code::INVALID_AUTHORIZATION, message));
    }
    proxy.connection_limit.take().map_err(|away| match away {
        TurnedAway::Full(_) => Rejection::new(away.label(), code::TOO_MANY_CONNECTIONS, away),
        TurnedAway::Draining | TurnedAway::Standby => Rejection::new(away.label(), code::CANNOT_CONNECT_NOW, away),
    })
}

/// Sends the startup packet, and returns the backend's first answer.
async fn open_backend(proxy: &Proxy, startup: Startup) -> Result<(Peer, Frame), Rejection> {
    let unreachable = |error: anyhow::Error| {
        tracing::warn!(error = ?format!("{error:#}"), "cannot open a client's session");
        let message = format!("cannot reach the backend: {}", error.root_cause());
        Rejection::new(ConnectionRefusal::BackendUnreachable, code::CONNECTION_FAILURE, message)
    };
    let (dialer, opening) = (&proxy.registry.backend.dialer, Opening::Startup(startup));
    let mut first_refusal = None;
    for tls in dialer.attempts() {
        let mut backend = Peer::new(dialer.socket(*tls).await.map_err(unreachable)?);
        opening.put(&mut backend.output);
        let first = async { backend.flush().await.and(receive(&mut backend).await) }.await;
        let first = first.map_err(|error| unreachable(error.into()))?;
        let by_hba = first.tag() == tag::ERROR
            && Fields::parse(&first).is_ok_and(|error| error.code() == code::INVALID_AUTHORIZATION);
        if !by_hba {
            return Ok((backend, first));
        }
        first_refusal.get_or_insert(first);
    }
    Err(Rejection { why: Some(ConnectionRefusal::LoginFailed), error: first_refusal })
}
