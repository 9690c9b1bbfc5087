//! The settings for applications that were written for READ COMMITTED.

use std::time::Duration;

use anyhow::ensure;

use super::layers::Layers;
use super::{BackendKind, Config, values};

/// They are kept apart from [`Config`], whose fields programs that embed the proxy may spell out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ReadCommitted {
    pub statement_snapshots: bool,
    /// How long a transaction that sends nothing keeps others waiting in the queue. Zero turns the queue off.
    pub queue_hold: Duration,
    pub exempt_roles: Vec<String>,
    pub exempt_applications: Vec<String>,
    pub exempt_on_request: bool,
}

impl Default for ReadCommitted {
    fn default() -> Self {
        Self {
            statement_snapshots: true,
            queue_hold: Duration::from_secs(1),
            exempt_roles: Vec::new(),
            exempt_applications: Vec::new(),
            exempt_on_request: false,
        }
    }
}

impl ReadCommitted {
    pub(super) fn from_layers(layers: &Layers, config: &Config) -> anyhow::Result<Self> {
        let names =
            |text: &str| Ok(text.split(',').map(str::trim).filter(|name| !name.is_empty()).map(Into::into).collect());
        let settings = Self {
            statement_snapshots: layers.value("statement-snapshots", values::switch)?,
            queue_hold: layers.value("queue-hold", values::duration)?,
            exempt_roles: layers.optional("exempt-roles", names)?.unwrap_or_default(),
            exempt_applications: layers.optional("exempt-applications", names)?.unwrap_or_default(),
            exempt_on_request: layers.value("exempt-on-request", values::switch)?,
        };
        let exempts =
            settings.exempt_on_request || settings.exempt_roles.len() + settings.exempt_applications.len() > 0;
        ensure!(
            !exempts || config.backend.kind == BackendKind::Postgres,
            "only clients of PostgreSQL can be exempt: leave out the exempt-* settings"
        );
        Ok(settings)
    }
}
