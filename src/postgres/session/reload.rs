//! Settings that change under a session, with no statement of its own, when the server reloads its configuration.
//!
//! A backend applies a reload as its next message arrives, so the proxy cannot know of it beforehand. Instead, a
//! transaction notes the settings that its footprint rests on, and they are confirmed before its verdict:
//!
//! - the backend reports a new time zone with each ReadyForQuery, which usually confirms it for free;
//! - anything else takes a probe, unless the setting has a source that a reload does not override.
//!
//! Few transactions rest on any: it takes a name that another schema has too, a time without an offset, or a rule.

use std::collections::BTreeMap;

use super::link::Block;
use super::{Flow, Session};
use crate::sql::analysis::{Environment, SessionUse};

/// The settings of [`Environment::SETTINGS`] whose defaults a reload can change, with those defaults.
pub type Reloadable = BTreeMap<String, String>;

/// Asks for a [`Reloadable`]. The sources left out rank above the configuration file.
pub fn reloadable_query() -> String {
    format!(
        "(SELECT COALESCE(pg_catalog.json_object_agg(pg_catalog.lower(name), reset_val), '{{}}') \
         FROM pg_catalog.pg_settings WHERE pg_catalog.lower(name) OPERATOR(pg_catalog.=) ANY ('{{{}}}') \
         AND source OPERATOR(pg_catalog.<>) ALL ('{{command line,global,database,user,database user,client,override}}'))",
        Environment::SETTINGS.join(",")
    )
}

/// What a transaction's footprint rests on, of the settings that a reload can change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reliance {
    /// The search path or the replication role, which the backend does not report.
    unreported: bool,
    zone: bool,
    /// A statement has ended since the last ReadyForQuery.
    awaits_report: bool,
}

impl Reliance {
    pub fn is_any(self) -> bool {
        self.unreported || self.zone
    }

    pub fn statement_ended(&mut self) {
        self.awaits_report = true;
    }

    pub fn settings_reported(&mut self) {
        self.awaits_report = false;
    }
}

impl Session {
    pub(super) fn note_reliance(&mut self, session_use: SessionUse, on_zone: bool) {
        let (context, reliance) = (&self.context, &mut self.open.reliance);
        // A value that differs from the default was set by the session, and a reload leaves that alone.
        let may_change = |name: &str| match context.reloadable.as_ref().zip(context.environment.as_ref()) {
            Some((defaults, environment)) => defaults.get(name) == environment.settings.get(name),
            None => true,
        };
        reliance.zone |= on_zone && may_change("timezone");
        reliance.unreported |= session_use.relies_on_search_path && may_change("search_path")
            || session_use.relies_on_replication_role && may_change("session_replication_role");
    }

    /// Whether only a probe can tell that the settings under the footprint have held.
    pub(super) fn must_confirm_settings(&self) -> bool {
        let Reliance { unreported, zone, awaits_report } = self.open.reliance;
        self.open.ticket.is_some() && (unreported || zone && (awaits_report || self.context.stale))
    }

    /// Confirms them for a read that the backend has already committed, or a routine that is about to run alone.
    pub(super) async fn confirm_settings_while_idle(&mut self) -> Flow {
        if self.link.block == Block::Idle && self.must_confirm_settings() {
            Box::pin(self.probe_between_transactions()).await?;
        }
        Ok(())
    }
}
