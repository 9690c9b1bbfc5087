//! Settings from flags, `UNSKEW_*` variables and a YAML file, and the reading of files that operators write.

mod layers;
mod read_committed;
mod secret;
mod settings;
pub mod text;
mod url;
mod users;
mod values;
mod watch;

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use layers::Layers;
pub(crate) use read_committed::ReadCommitted;
pub use secret::Secret;
pub use settings::Flags;
pub use url::{BackendKind, BackendUrl, Host, SslMode, UrlError};
pub use users::Users;
pub use watch::{Versioned, watch};

use crate::certify::Mode;
pub use crate::document::yaml;

/// Which transactions are protected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Protect {
    /// Every transaction, whatever level it asks for
    All,
    /// Only those that ask for SERIALIZABLE or DAEMON SNAPSHOT
    Requested,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// The certificate that the proxy shows to clients.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TlsFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
}

/// Every setting of `unskew run`, checked. `docs/configuration.md` describes them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// Holds the password from `password-file`, if that is set.
    pub backend: BackendUrl,
    pub listen: SocketAddr,
    pub socket_dir: Option<PathBuf>,
    /// `None` when set to `off`.
    pub metrics: Option<SocketAddr>,
    pub mode: Mode,
    pub rules: Option<PathBuf>,
    pub protocol: Option<PathBuf>,
    pub retries: u32,
    pub protect: Protect,
    pub memory_budget_bytes: usize,
    pub catalog_refresh: Duration,
    pub fence_timeout: Duration,
    pub tls: Option<TlsFiles>,
    pub require_tls: bool,
    pub users: Option<PathBuf>,
    pub conflict_log: Option<PathBuf>,
    pub log_format: LogFormat,
    /// A level, or a list of `target=level` directives.
    pub log_level: String,
    /// `None` means half the cores.
    pub threads: Option<NonZeroUsize>,
    pub max_connections: usize,
    pub login_timeout: Duration,
    pub max_message_bytes: usize,
    pub drain_timeout: Duration,
    /// Things that look like mistakes but do not stop the proxy, to be logged once logging is set up.
    pub warnings: Vec<String>,
}

impl Config {
    /// Flags win over the environment, and the environment over the file.
    pub fn load(flags: Flags) -> anyhow::Result<Self> {
        Self::from_layers(&Layers::gather(flags, std::env::vars_os())?)
    }

    /// The same, with the settings that have no field here.
    pub(crate) fn load_all(flags: Flags) -> anyhow::Result<(Self, ReadCommitted)> {
        let layers = Layers::gather(flags, std::env::vars_os())?;
        let config = Self::from_layers(&layers)?;
        ReadCommitted::from_layers(&layers, &config).map(|more| (config, more))
    }

    /// For a proxy embedded in another command: these settings, named as flags are, and no environment.
    pub fn from_settings<'a>(settings: impl IntoIterator<Item = (&'a str, &'a str)>) -> anyhow::Result<Self> {
        Self::from_layers(&Layers::gather(Flags::from_pairs(settings)?, [])?)
    }

    fn from_layers(layers: &Layers) -> anyhow::Result<Self> {
        let mut backend: BackendUrl = layers.optional("backend", |url| Ok(url.parse()?))?.context(
            "no backend is set: pass --backend postgres://user@host:5432/database, \
             or set UNSKEW_BACKEND or `backend` in the --config file",
        )?;
        if let Some(path) = layers.path("password-file") {
            backend.password = Some(read_password(&path)?);
        }
        let tls = match (layers.path("tls-cert"), layers.path("tls-key")) {
            (Some(cert), Some(key)) => Some(TlsFiles { cert, key }),
            (None, None) => None,
            _ => bail!("tls-cert and tls-key go together: set both or neither"),
        };
        let config = Self {
            backend,
            listen: layers.value("listen", values::address)?,
            socket_dir: layers.path("socket-dir"),
            metrics: layers.value("metrics", values::address_or_off)?,
            mode: layers.optional("mode", values::choice)?.unwrap_or_default(),
            rules: layers.path("rules"),
            protocol: layers.path("protocol"),
            retries: layers.value("retries", |text| values::count(text, 0..=10_000))?,
            protect: layers.value("protect", values::choice)?,
            memory_budget_bytes: layers.value("memory-budget", |text| values::size(text, 1 << 16..=1 << 40))?,
            catalog_refresh: layers.value("catalog-refresh", values::period)?,
            fence_timeout: layers.value("fence-timeout", values::period)?,
            tls,
            require_tls: layers.value("require-tls", values::switch)?,
            users: layers.path("users"),
            conflict_log: layers.path("conflict-log"),
            log_format: layers.value("log-format", values::choice)?,
            log_level: layers.value("log-level", values::log_filter)?,
            threads: layers.optional("threads", |text| values::count(text, 1..=1024))?.and_then(NonZeroUsize::new),
            max_connections: layers.value("max-connections", |text| values::count(text, 1..=1_000_000))?,
            login_timeout: layers.value("login-timeout", values::period)?,
            max_message_bytes: layers.value("max-message-size", |text| values::size(text, 1 << 10..=1 << 31))?,
            drain_timeout: layers.value("drain-timeout", values::duration)?,
            warnings: layers.warnings().to_vec(),
        };
        config.check()?;
        Ok(config)
    }

    /// Refuses combinations that would run, but not do what the operator meant.
    fn check(&self) -> anyhow::Result<()> {
        ensure!(
            self.mode != Mode::Daemon || self.rules.is_some(),
            "mode daemon protects only what its rules describe, and no rules are set: pass --rules FILE"
        );
        ensure!(
            self.protocol.is_none() || self.mode == Mode::Declarative,
            "only mode declarative reads a protocol file: pass --mode declarative, or leave out --protocol"
        );
        ensure!(!self.require_tls || self.tls.is_some(), "require-tls needs a certificate: set tls-cert and tls-key");
        ensure!(
            self.listen.port() == 0 || self.metrics != Some(self.listen),
            "listen and metrics are both {}: give each a port of its own",
            self.listen
        );
        Ok(())
    }
}

/// The one line of a password file. Spaces belong to the password; the line's ending does not.
pub fn read_password(path: &Path) -> anyhow::Result<Secret> {
    let text = text::read(path)?;
    let line = text.trim_end_matches('\n');
    ensure!(!line.is_empty(), "{}: the password file is empty", path.display());
    ensure!(!line.contains('\n'), "{}: a password file holds the password alone, on one line", path.display());
    Ok(Secret::from(line))
}

#[cfg(test)]
mod tests;
