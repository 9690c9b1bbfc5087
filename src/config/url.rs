//! The backend's URL, spelled as libpq spells it.

use std::ffi::OsStr;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use clap::builder::{TypedValueParser, ValueParserFactory};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{Secret, text, values};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BackendKind {
    Postgres,
    Firebird,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Host {
    /// A name or an address; IPv6 without its brackets.
    Tcp(String),
    /// The directory that holds `.s.PGSQL.<port>`.
    Unix(PathBuf),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum SslMode {
    Disable,
    Allow,
    #[default]
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BackendUrl {
    pub kind: BackendKind,
    pub user: String,
    pub password: Option<Secret>,
    pub host: Host,
    pub port: u16,
    /// For Firebird, an alias or a path.
    pub database: String,
    pub sslmode: SslMode,
    /// A file, or the word `system` for the machine's own roots.
    pub sslrootcert: Option<PathBuf>,
    pub sslcert: Option<PathBuf>,
    pub sslkey: Option<PathBuf>,
}

/// Why a URL was refused. It quotes no part of the URL: in a malformed one, any part may be the password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct UrlError(String);

fn refuse<T>(why: impl Into<String>) -> Result<T, UrlError> {
    Err(UrlError(why.into()))
}

const ESCAPE_ADVICE: &str = "in a password, write / as %2F, ? as %3F and % as %25, or use --password-file";

impl FromStr for BackendUrl {
    type Err = UrlError;

    fn from_str(url: &str) -> Result<Self, UrlError> {
        let (scheme, rest) = url.trim().split_once("://").unwrap_or_default();
        let (kind, port) = match scheme.to_ascii_lowercase().as_str() {
            "postgres" | "postgresql" => (BackendKind::Postgres, 5432),
            "firebird" => (BackendKind::Firebird, 3050),
            _ => return refuse("expected postgres://user:password@host:port/database, or the same with firebird://"),
        };
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
        if database.contains('@') {
            return refuse(format!("an @ follows the host; {ESCAPE_ADVICE}"));
        }
        let (login, address) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (host, given_port) = split_address(address)?;

        let mut backend = Self {
            kind,
            user: String::new(),
            password: None,
            host: Host::Tcp("localhost".into()),
            port,
            database: String::new(),
            sslmode: SslMode::default(),
            sslrootcert: None,
            sslcert: None,
            sslkey: None,
        };
        let parts =
            [("user", user), ("password", password), ("host", host), ("port", given_port), ("dbname", database)];
        let parameters = query.split('&').filter(|pair| !pair.is_empty());
        let parameters: Vec<_> = parameters.map(|pair| pair.split_once('=').unwrap_or((pair, ""))).collect();
        if parameters.contains(&("sslrootcert", "system")) {
            backend.sslmode = SslMode::VerifyFull;
        }
        for (name, value) in parts.into_iter().filter(|(_, value)| !value.is_empty()).chain(parameters) {
            backend.set(name, &unescape(value)?)?;
        }
        backend.complete()
    }
}

fn split_address(address: &str) -> Result<(&str, &str), UrlError> {
    if address.contains(',') {
        return refuse("the proxy stands before one server, so give one host");
    }
    match address.strip_prefix('[').map(|rest| rest.split_once(']')) {
        Some(Some((host, ""))) => Ok((host, "")),
        Some(Some((host, rest))) if let Some(port) = rest.strip_prefix(':') => Ok((host, port)),
        None if address.matches(':').count() <= 1 => Ok(address.split_once(':').unwrap_or((address, ""))),
        _ => refuse("an IPv6 address goes in brackets, as in [::1]:5432"),
    }
}

fn unescape(text: &str) -> Result<String, UrlError> {
    let is_escape = |rest: &str| rest.as_bytes().get(..2).is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit));
    match percent_decode_str(text).decode_utf8() {
        Ok(plain) if text.split('%').skip(1).all(is_escape) && !plain.contains('\0') => Ok(plain.into_owned()),
        _ => refuse(format!("a % starts no valid escape; {ESCAPE_ADVICE}")),
    }
}

impl BackendUrl {
    const PARAMETERS: [&str; 9] =
        ["host", "port", "user", "password", "dbname", "sslmode", "sslrootcert", "sslcert", "sslkey"];

    fn set(&mut self, name: &str, value: &str) -> Result<(), UrlError> {
        match name {
            _ if name.starts_with("ssl") && self.kind == BackendKind::Firebird => {
                return refuse("Firebird encrypts its own wire and takes no ssl parameters");
            }
            _ if value.is_empty() && Self::PARAMETERS.contains(&name) => return refuse(format!("{name} has no value")),
            "user" => self.user = value.into(),
            "password" => self.password = Some(value.into()),
            "host" if value.starts_with('/') => self.host = Host::Unix(value.into()),
            "host" => self.host = Host::Tcp(value.into()),
            "port" => match value.parse() {
                Ok(port @ 1..) => self.port = port,
                _ => return refuse(format!("the port is not a number from 1 to 65535; {ESCAPE_ADVICE}")),
            },
            "dbname" => self.database = value.into(),
            "sslmode" => self.sslmode = values::choice(value).or_else(|error| refuse(format!("sslmode: {error}")))?,
            "sslrootcert" => self.sslrootcert = Some(value.into()),
            "sslcert" => self.sslcert = Some(value.into()),
            "sslkey" => self.sslkey = Some(value.into()),
            // Common in an application's URL, and of no consequence to the proxy's own connection.
            "application_name" | "connect_timeout" => {}
            _ => return refuse(format!("unknown parameter after the ?; {}", text::advice(name, Self::PARAMETERS))),
        }
        Ok(())
    }

    /// Fills in what the backend's own clients would assume.
    fn complete(mut self) -> Result<Self, UrlError> {
        if self.user.is_empty() {
            let account = nix::unistd::User::from_uid(nix::unistd::geteuid());
            self.user = match (self.kind, account) {
                (BackendKind::Postgres, Ok(Some(account))) => account.name,
                _ => return refuse("the URL names no user, as in ://user@host"),
            };
        }
        match self.kind {
            BackendKind::Postgres if self.database.is_empty() => self.database = self.user.clone(),
            BackendKind::Firebird if self.database.is_empty() => {
                return refuse("the URL names no database: end it in /alias or //absolute/path.fdb");
            }
            BackendKind::Firebird if matches!(self.host, Host::Unix(_)) => return refuse("Firebird needs a TCP host"),
            _ => {}
        }
        if self.sslcert.is_some() != self.sslkey.is_some() {
            return refuse("sslcert and sslkey go together: give both or neither");
        }
        Ok(self)
    }
}

/// Names the server and the database, and leaves out the password and the parameters.
impl fmt::Display for BackendUrl {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const PART: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        const PATH: &AsciiSet = &PART.remove(b'/');
        let scheme = match self.kind {
            BackendKind::Postgres => "postgres",
            BackendKind::Firebird => "firebird",
        };
        write!(out, "{scheme}://{}@", utf8_percent_encode(&self.user, PART))?;
        match &self.host {
            Host::Tcp(host) if host.parse::<std::net::Ipv6Addr>().is_ok() => write!(out, "[{host}]"),
            Host::Tcp(host) => write!(out, "{}", utf8_percent_encode(host, PART)),
            Host::Unix(directory) => write!(out, "{}", utf8_percent_encode(&directory.to_string_lossy(), PART)),
        }?;
        write!(out, ":{}/{}", self.port, utf8_percent_encode(&self.database, PATH))
    }
}

/// Lets any command take a `BackendUrl` argument. Clap's own parser would print a refused value, password and all.
#[derive(Clone, Copy, Debug)]
pub struct UrlParser;

impl ValueParserFactory for BackendUrl {
    type Parser = UrlParser;

    fn value_parser() -> UrlParser {
        UrlParser
    }
}

impl TypedValueParser for UrlParser {
    type Value = BackendUrl;

    fn parse_ref(
        &self,
        command: &clap::Command,
        _: Option<&clap::Arg>,
        url: &OsStr,
    ) -> Result<BackendUrl, clap::Error> {
        let refused = |error| command.clone().error(clap::error::ErrorKind::InvalidValue, format!("backend: {error}"));
        url.to_string_lossy().parse::<BackendUrl>().map_err(refused)
    }
}
