//! The one list of settings, from which flags, variables and the keys of the config file all come.

use std::collections::BTreeMap;

use anyhow::Context;
use clap::{Arg, ArgMatches, Command, ValueEnum};

use super::Secret;
use crate::certify::Mode;

pub(super) struct Setting {
    pub name: &'static str,
    placeholder: &'static str,
    pub default: Option<&'static str>,
    help: &'static str,
}

impl Setting {
    pub fn variable(&self) -> String {
        format!("UNSKEW_{}", self.name.to_ascii_uppercase().replace('-', "_"))
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        all().find(|setting| setting.name == name)
    }

    fn arg(&self) -> Arg {
        let default = self.default.map(|default| format!(" [default: {default}]")).unwrap_or_default();
        let mut help = format!("{}{default} [env: {}]", self.help, self.variable());
        if self.name == "mode" {
            help.extend(Mode::value_variants().iter().filter_map(describe_mode));
        }
        // Values stay text here. Clap would echo one that it refused, and it may hold a password.
        let arg = Arg::new(self.name).long(self.name).value_name(self.placeholder).help(help);
        match self.placeholder {
            SWITCH => arg.num_args(0..=1).default_missing_value("true"),
            _ => arg.allow_negative_numbers(true),
        }
    }
}

fn describe_mode(mode: &Mode) -> Option<String> {
    let value = mode.to_possible_value()?;
    let default = if *mode == Mode::default() { " [default]" } else { "" };
    Some(format!("\n- {}: {}{default}", value.get_name(), value.get_help()?))
}

const SWITCH: &str = "true|false";

const fn unset(name: &'static str, placeholder: &'static str, help: &'static str) -> Setting {
    Setting { name, placeholder, default: None, help }
}

const fn preset(name: &'static str, placeholder: &'static str, default: &'static str, help: &'static str) -> Setting {
    Setting { name, placeholder, default: Some(default), help }
}

const SECTIONS: &[(&str, &[Setting])] = &[
    (
        "Connections",
        &[
            unset("backend", "URL", "The database: postgres://user:password@host:port/db, or firebird://..."),
            unset("password-file", "FILE", "Read the backend user's password from this file"),
            preset("listen", "HOST:PORT", "127.0.0.1:6432", "Where clients connect; port 0 picks a free one"),
            unset("socket-dir", "DIR", "Also listen on a Unix socket in this directory"),
            unset("tls-cert", "FILE", "The certificate chain shown to clients, in PEM"),
            unset("tls-key", "FILE", "The certificate's private key, in PEM"),
            preset("require-tls", SWITCH, "false", "Refuse TCP clients that do not use TLS"),
            unset("users", "FILE", "A YAML file of user names and passwords, for logins that cannot pass through"),
            unset("config", "FILE", "A YAML file with any of these settings; flags and variables win over it"),
        ],
    ),
    (
        "Protection",
        &[
            unset("mode", "MODE", "When a commit is refused"),
            unset("rules", "FILE", "Daemon rules and declared routines; reloaded on change and on SIGHUP"),
            unset("protocol", "FILE", "Scheduling queries for mode declarative, in place of the built-in ones"),
            preset("retries", "N", "20", "Replays of an aborted transaction before its client hears; 0 for none"),
            preset("protect", "all|requested", "all", "Protect every transaction, or only those that ask"),
            preset("catalog-refresh", "TIME", "1s", "How often to look for schema changes made past the proxy"),
            preset("fence-timeout", "TIME", "10s", "How long this proxy may be silent before a standby takes over"),
        ],
    ),
    (
        "Applications written for READ COMMITTED",
        &[
            preset("statement-snapshots", SWITCH, "true", "Let a transaction that takes locks see later commits"),
            preset("queue-hold", "TIME", "1s", "How long an idle transaction keeps others queued; 0s for no queue"),
            unset("exempt-roles", "NAME,...", "Users whose transactions run unprotected, at their own level"),
            unset("exempt-applications", "NAME,...", "The same by application_name, which any client can set"),
            preset("exempt-on-request", SWITCH, "false", "Let a transaction ask by SET LOCAL unskew.exempt = on"),
        ],
    ),
    (
        "Monitoring",
        &[
            preset("metrics", "HOST:PORT", "127.0.0.1:9187", "Serve metrics, health and the conflict page, or `off`"),
            unset("conflict-log", "FILE", "Append each conflict to this file, as a line of JSON"),
            preset("log-format", "text|json", "text", "The format of the log on standard error"),
            preset("log-level", "LEVEL", "info", "off, error, warn, info, debug or trace"),
        ],
    ),
    (
        "Limits",
        &[
            preset("memory-budget", "SIZE", "256MiB", "Memory for footprints, beyond which they widen"),
            unset("threads", "N", "Threads that serve clients [default: one for each core, up to 16]"),
            preset("max-connections", "N", "2000", "Clients served at once"),
            preset("login-timeout", "TIME", "30s", "How long a client may take to log in"),
            preset("max-message-size", "SIZE", "1GiB", "The largest message that a client may send"),
            preset("drain-timeout", "TIME", "30s", "How long open transactions may go on after SIGTERM"),
        ],
    ),
];

pub(super) fn all() -> impl Iterator<Item = &'static Setting> {
    SECTIONS.iter().flat_map(|(_, settings)| *settings)
}

/// The flags of `unskew run`, as they were typed.
#[derive(Clone, Debug, Default)]
pub struct Flags(pub(super) BTreeMap<&'static str, Secret>);

impl Flags {
    pub(super) fn from_pairs<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> anyhow::Result<Self> {
        let entry = |(name, value): (&str, &str)| {
            Ok((Setting::named(name).with_context(|| format!("unknown setting `{name}`"))?.name, value.into()))
        };
        pairs.into_iter().map(entry).collect::<anyhow::Result<_>>().map(Self)
    }
}

/// Catches a URL typed without `--backend`, which clap would print in its complaint.
const STRAY: &str = "stray";

impl clap::Args for Flags {
    fn augment_args(command: Command) -> Command {
        let section = |(heading, settings): &(&'static str, &'static [Setting])| {
            settings.iter().map(|setting| setting.arg().help_heading(*heading)).collect::<Vec<_>>()
        };
        command.args(SECTIONS.iter().flat_map(section)).arg(Arg::new(STRAY).num_args(1..).hide(true))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut flags = Self::default();
        flags.update_from_arg_matches(matches)?;
        Ok(flags)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        if matches.contains_id(STRAY) {
            let message = "every value follows a flag, as in `unskew run --backend URL`";
            return Err(clap::Error::raw(clap::error::ErrorKind::UnknownArgument, message));
        }
        let typed = |setting: &Setting| Some((setting.name, matches.get_one::<String>(setting.name)?.as_str().into()));
        self.0.extend(all().filter_map(typed));
        Ok(())
    }
}
