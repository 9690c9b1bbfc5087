//! The ways to reach the database that the benchmarks compare.

use std::fmt;
use std::str::FromStr;

use clap::ValueEnum;

use crate::certify::Mode;
use crate::sandbox::pgbouncer::{PgBouncer, Pooling};
use crate::sandbox::postgres::{Postgres, SUPERUSER};
use crate::sandbox::proxy::Proxy;
use crate::sandbox::{Process, Scratch};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    /// Directly, at the level of that name.
    ReadCommitted,
    RepeatableRead,
    Serializable,
    /// PgBouncer in session mode, at SERIALIZABLE: the price of any hop.
    PgBouncer,
    /// Directly, at the levels of Firebird.
    Snapshot,
    TableStability,
    /// Firebird at SNAPSHOT, with the daemons as native triggers.
    Triggers,
    Unskew(Mode),
}

const PEERS: [(&str, Contender); 7] = [
    ("read-committed", Contender::ReadCommitted),
    ("repeatable-read", Contender::RepeatableRead),
    ("serializable", Contender::Serializable),
    ("pgbouncer", Contender::PgBouncer),
    ("snapshot", Contender::Snapshot),
    ("table-stability", Contender::TableStability),
    ("triggers", Contender::Triggers),
];

impl Contender {
    pub fn prevents_anomalies(self) -> bool {
        !matches!(
            self,
            Self::ReadCommitted
                | Self::RepeatableRead
                | Self::Snapshot
                | Self::TableStability
                | Self::Unskew(Mode::Observe)
        )
    }

    /// The level that its clients ask for.
    pub fn level(self) -> &'static str {
        match self {
            Self::ReadCommitted => "read committed",
            Self::RepeatableRead | Self::Unskew(_) => "repeatable read",
            Self::Serializable | Self::PgBouncer => "serializable",
            Self::Snapshot | Self::Triggers => "snapshot",
            Self::TableStability => "table stability",
        }
    }

    /// Starts what stands between clients and `database`. Only mode `daemon` gets the `rules`. Retries are off, so
    /// that every abort is seen and counted.
    pub fn start(self, server: &Postgres, database: &str, rules: &str) -> anyhow::Result<Hop> {
        Ok(match self {
            Self::ReadCommitted | Self::RepeatableRead | Self::Serializable => Hop::Direct(server.port()),
            Self::PgBouncer => {
                Hop::PgBouncer(PgBouncer::start(server.port(), SUPERUSER, server.password(), Pooling::Session)?)
            }
            Self::Snapshot | Self::TableStability | Self::Triggers => {
                anyhow::bail!("`{self}` is a contender only in `bench smallbank++ --firebird`")
            }
            Self::Unskew(mode) => {
                let (proxy, files) = start_proxy(mode, &server.url(database), rules)?;
                Hop::Unskew(Box::new(proxy), files)
            }
        })
    }
}

/// A proxy in `mode` in front of any backend, and the directory of its rule file.
pub fn start_proxy(mode: Mode, backend: &str, rules: &str) -> anyhow::Result<(Proxy, Scratch)> {
    let files = Scratch::new()?;
    let mut command = Proxy::command(&std::env::current_exe()?, backend, &["--retries", "0", "--mode", &name(mode)]);
    if mode == Mode::Daemon {
        command.arg("--rules").arg(files.write("rules.yaml", rules)?);
    }
    Ok((Proxy::start(&mut command)?, files))
}

fn name(mode: Mode) -> String {
    mode.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::PgBouncer => write!(f, "PgBouncer, {}", self.level()),
            Self::Triggers => f.write_str("direct, daemon triggers"),
            Self::Unskew(mode) => write!(f, "unskew, {}", name(*mode)),
            _ => write!(f, "direct, {}", self.level()),
        }
    }
}

impl FromStr for Contender {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let modes = Mode::value_variants().iter().map(|&mode| (name(mode), Self::Unskew(mode)));
        let known: Vec<(String, Self)> =
            PEERS.map(|(name, peer)| (name.into(), peer)).into_iter().chain(modes).collect();
        let found = known.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|&(_, contender)| contender);
        found.ok_or_else(|| {
            format!("choose from {}", Vec::from_iter(known.into_iter().map(|(name, _)| name)).join(", "))
        })
    }
}

/// A contender that is running.
#[derive(Debug)]
pub enum Hop {
    Direct(u16),
    PgBouncer(PgBouncer),
    Unskew(Box<Proxy>, Scratch),
}

impl Hop {
    pub fn port(&self) -> u16 {
        match self {
            Self::Direct(port) => *port,
            Self::PgBouncer(pooler) => pooler.port(),
            Self::Unskew(proxy, _) => proxy.listen.port(),
        }
    }

    pub fn process(&self) -> Option<&Process> {
        match self {
            Self::Direct(_) => None,
            Self::PgBouncer(pooler) => Some(pooler.process()),
            Self::Unskew(proxy, _) => Some(&proxy.process),
        }
    }
}
