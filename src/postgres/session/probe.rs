//! Asks the backend what it does not report of a session.
//!
//! A function can change any setting unseen. So the proxy does not follow SET: it notes that something may have changed,
//! and asks before the next statement that depends on it.

use std::collections::HashMap;
use std::fmt::Write;

use serde::Deserialize;

use super::facts::{LevelCheck, SnapshotId};
use super::internal::ATTEMPTS;
use super::marks::CONFIGURED_AT;
use super::patience::{TIMEOUTS, patience};
use super::reload::{Reloadable, reloadable_query};
use super::server::{Block, Drained, Internal};
use super::touched::{TOUCHED, Touched};
use super::{Flow, Interrupt, Session};
use crate::postgres::suitability::SHARED_SESSIONS;
use crate::postgres::watch::{LOCK_SPACE, MEMBER};
use crate::postgres::wire::{Fields, Frame, backend, code};
use crate::sql::Level;
use crate::sql::analysis::{Environment, Source};
use crate::transaction::core::{Characteristics, State};
use crate::transaction::{Exemption, Policy};

/// Asking for the schemas would make a temporary one that comes first on the path, which takes a privilege and prevents
/// PREPARE TRANSACTION. Until there is one, it is left off the path for the moment of asking.
const SCHEMAS: &str = "CASE WHEN pg_catalog.pg_my_temp_schema() OPERATOR(pg_catalog.=) 0 \
    AND pg_catalog.current_setting('search_path') OPERATOR(pg_catalog.~*) 'pg_temp' THEN (SELECT schemas FROM (\
    SELECT path, CASE WHEN pg_catalog.set_config('search_path', pg_catalog.regexp_replace(\
    path, '(?<![^,[:space:]])\"?pg_temp\"?(?![^,[:space:]])', '\"\"', 'gi'), true) IS NOT NULL \
    THEN pg_catalog.current_schemas(true) END AS schemas FROM pg_catalog.current_setting('search_path') AS path OFFSET 0) AS asked \
    WHERE pg_catalog.set_config('search_path', path, true) IS NOT NULL) ELSE pg_catalog.current_schemas(true) END";

const HAS_STARTUP_LEVEL: &str = "EXISTS (SELECT FROM pg_catalog.pg_settings \
    WHERE name OPERATOR(pg_catalog.=) 'default_transaction_isolation' AND source OPERATOR(pg_catalog.=) 'client')";

/// The backend's answer to a probe.
#[derive(Debug, Deserialize)]
pub struct Probe {
    schemas: Vec<String>,
    role: String,
    settings: Vec<String>,
    encoding: String,
    standard_strings: bool,
    default_level: String,
    level: String,
    idle_limit: String,
    client_check: Option<String>,
    timeouts: Vec<Option<String>>,
    /// The default level before the probe put it right.
    found_default: String,
    read_only: bool,
    process: i32,
    configured_at: String,
    digest: String,
    restorable: Vec<Option<String>>,
    #[serde(default)]
    reloadable: Option<Reloadable>,
    /// Whether the transaction has written anything at all.
    pub wrote: bool,
    /// Whether it has declared a cursor WITH HOLD, by dynamic SQL too.
    #[serde(default)]
    holds_cursor: bool,
    #[serde(default)]
    snapshot: String,
    #[serde(default)]
    is_fenced_out: bool,
    #[serde(default)]
    prepared_at: Option<HashMap<String, String>>,
    #[serde(default)]
    pub touched: Option<Touched>,
}

/// The key by which a session shows its membership of the fence while another role obstructs the usual one. It is random
/// so that nobody can obstruct it beforehand.
pub(super) struct SpareKey(i32);

impl Default for SpareKey {
    fn default() -> Self {
        Self(rand::random_range(i32::MIN + 1..0))
    }
}

impl Session {
    /// Brings the catalog and the session's settings up to date for planning. This can fail the batch.
    pub(super) async fn refresh_for_planning(&mut self) -> Flow {
        self.settings.planning.is_stale |= self.settings.watch.wants_probe();
        if self.settings.planning.is_stale || self.transaction.needs_catalog(&self.settings.planning) {
            Box::pin(self.refresh(true)).await?;
        }
        Ok(())
    }

    /// The same. Without `may_take_snapshot`, stale settings stay so inside a transaction, and statements are planned for
    /// any settings.
    pub(super) async fn refresh(&mut self, may_take_snapshot: bool) -> Flow {
        let generation = self.settings.planning.version().generation;
        self.transaction.refresh_catalog(&mut self.settings.planning).await;
        self.note_catalog_since(generation);
        if self.server.predicted().block == Block::Idle {
            return self.refresh_between_transactions().await;
        }
        if self.settings.planning.is_stale && may_take_snapshot {
            let drained = self.drain().await?;
            if !self.batch.failed
                && self.server.confirmed().block != Block::Failed
                && let Err(error) = self.probe_in_transaction(drained).await?
            {
                self.fail(error)?;
            }
        }
        Ok(())
    }

    /// Whether only a probe can tell that the settings under the footprint have held.
    pub(super) fn must_confirm_settings(&self) -> bool {
        self.facts.settings.reliance.needs_probe(&self.settings)
    }

    /// Every name is qualified, since the search path is the client's. The answer is JSON in hexadecimal, which no
    /// client encoding can change.
    fn probe_text(&self, lists_tables: bool, exemption: Option<Exemption>) -> String {
        let setting = |name: &str| format!("pg_catalog.current_setting('{name}')");
        let settings: Vec<_> = Environment::SETTINGS.iter().map(|name| setting(name)).collect();
        let mut fields = format!(
            "'schemas', {SCHEMAS}, 'client_check', pg_catalog.current_setting('client_connection_check_interval', true), \
              'role', current_user, 'settings', ARRAY[{}], 'encoding', {}, \
             'standard_strings', {}::pg_catalog.bool, 'level', {}, 'read_only', {}::pg_catalog.bool, \
             'wrote', pg_catalog.txid_current_if_assigned() IS NOT NULL, 'idle_limit', {}, \
             'timeouts', ARRAY[{}],  'found_default', {}, 'default_level', {}, \
             'process', pg_catalog.pg_backend_pid(), \
             'configured_at', {CONFIGURED_AT}, 'digest', {}, 'restorable', {}",
            settings.join(", "),
            setting("client_encoding"),
            setting("standard_conforming_strings"),
            setting("transaction_isolation"),
            setting("transaction_read_only"),
            setting("idle_in_transaction_session_timeout"),
            TIMEOUTS.map(|name| format!("pg_catalog.current_setting('{name}', true)")).join(", "),
            setting("default_transaction_isolation"),
            match self.proxy.services.policy {
                Policy::All => {
                    let level = if exemption.is_some() { self.settings.asked_default } else { Level::RepeatableRead };
                    let level = Policy::Observe.default_level(Some(level)).unwrap_or(level).name();
                    let set = format!("pg_catalog.set_config('default_transaction_isolation', '{level}', false)");
                    // An exempt session keeps what it has set. After a RESET it has the level of our startup packet.
                    match exemption.and(self.settings.exemption) {
                        Some(_) => format!(
                            "CASE WHEN {HAS_STARTUP_LEVEL} THEN {set} ELSE {} END",
                            setting("default_transaction_isolation")
                        ),
                        None => set,
                    }
                }
                _ => setting("default_transaction_isolation"),
            },
            self.settings.watch.digest_query(),
            self.settings.watch.restorable_query(),
        );
        if let Some(fencing_token) = self.database.fencing_token() {
            // DISCARD ALL and pg_advisory_unlock_all release the membership, so every probe takes it again.
            // Any role can hold or wait for that key, and must not thereby hold a session up.
            let SpareKey(spare_key) = self.settings.spare_key;
            let member = format!(
                "CASE WHEN pg_catalog.pg_try_advisory_lock_shared({LOCK_SPACE}, {MEMBER}) THEN '' \
                 ELSE pg_catalog.pg_advisory_lock_shared({LOCK_SPACE}, {spare_key})::pg_catalog.text END"
            );
            let is_fenced_out = format!("pg_catalog.pg_try_advisory_xact_lock_shared({LOCK_SPACE}, {fencing_token})");
            write!(fields, ", 'member', {member}, 'is_fenced_out', {is_fenced_out}").ok();
        }
        if self.facts.settings.reliance.is_any() && self.settings.reloadable.is_none() {
            write!(fields, ", 'reloadable', {}", reloadable_query()).ok();
        }
        if self.facts.snapshot_id != SnapshotId::Unasked {
            fields += ", 'snapshot', pg_catalog.txid_current_snapshot()";
        }
        if self.transaction.effects().writes {
            fields += ", 'holds_cursor', EXISTS (SELECT FROM pg_catalog.pg_cursors WHERE is_holdable \
                       AND creation_time OPERATOR(pg_catalog.>=) pg_catalog.transaction_timestamp())";
        }
        if lists_tables {
            write!(fields, ", 'touched', {TOUCHED}").ok();
        }
        if self.flushes_counters() {
            fields += ", 'flushed', pg_catalog.pg_stat_force_next_flush()::pg_catalog.text";
        }
        if self.settings.suspects_statements {
            fields += ", 'prepared_at', (SELECT pg_catalog.json_object_agg(name, \
                       pg_catalog.date_part('epoch', prepare_time)::pg_catalog.numeric::pg_catalog.text) \
                       FROM pg_catalog.pg_prepared_statements WHERE from_sql)";
        }
        let json = format!("pg_catalog.json_build_object({fields})::pg_catalog.text");
        format!("/* unskew */ SELECT pg_catalog.encode(pg_catalog.convert_to({json}, 'UTF8'), 'hex')")
    }

    fn read_probe(&mut self, row: Option<Frame>) -> Flow<Probe> {
        let parse = || {
            let hex = (*backend::cells(row.as_ref()?).ok()?.first()?)?;
            let byte = |pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
            serde_json::from_slice::<Probe>(&hex.chunks(2).map(byte).collect::<Option<Vec<_>>>()?).ok()
        };
        let unreadable = || Interrupt::fatal(code::PROTOCOL_VIOLATION, "cannot read the session's settings");
        let mut probe = parse().ok_or_else(unreadable)?;
        if probe.is_fenced_out {
            // If the proxy still has its own connection, the backend's address now leads to another server.
            self.database.give_up("a session has reached a server on which the proxy holds no fence");
            return Err(Interrupt::fatal(code::ADMIN_SHUTDOWN, "the proxy has lost its fence on the database"));
        }
        self.check_process(probe.process)?;
        let names = Environment::SETTINGS.iter().map(|name| (*name).to_owned());
        let environment = Environment {
            schemas: std::mem::take(&mut probe.schemas),
            role: std::mem::take(&mut probe.role),
            settings: names.zip(std::mem::take(&mut probe.settings)).collect(),
        };
        self.facts.settings.may_be_replica |= self.transaction.effects().writes && environment.is_replica();
        let settings = &mut self.settings;
        let reloaded =
            std::mem::replace(&mut settings.configured_at, probe.configured_at.clone()) != probe.configured_at;
        settings.reloadable = probe.reloadable.take().or(settings.reloadable.take().filter(|_| !reloaded));
        let old = settings.planning.environment();
        if old.is_none_or(|old| **old != environment) {
            self.facts.settings.may_be_misplanned |= reloaded && self.facts.settings.reliance.is_any();
            if old.is_some_and(|old| old.settings.get("timezone") != environment.settings.get("timezone")) {
                self.names.outlive(Source::outlive_settings);
            }
            settings.planning.set_environment(environment);
        }
        settings.set_encoding(probe.encoding.as_bytes());
        settings.lexing.standard_strings = probe.standard_strings;
        settings.default_level = Level::parse(&probe.default_level).ok_or_else(unreadable)?;
        settings.patience =
            TIMEOUTS.iter().zip(&probe.timeouts).filter_map(|(name, value)| patience(name, value.as_deref()?)).min();
        // Only a function can have changed it without our rewriting the level.
        if let Some(level) = Level::parse(&probe.found_default).filter(|level| *level != Level::RepeatableRead)
            && settings.exemption.is_none()
        {
            settings.asked_default = level;
        }
        settings.client_check_interval = probe.client_check.as_deref().and_then(|value| patience("", value));
        settings.limits_idling = probe.idle_limit != "0";
        settings.planning.is_stale = false;
        settings.watch.probed(&probe.digest, std::mem::take(&mut probe.restorable));
        if std::mem::take(&mut settings.suspects_statements) {
            self.forget_redefined(probe.prepared_at.take().unwrap_or_default());
        }
        Ok(probe)
    }

    /// Ends a session that does not have its backend process to itself. A pooler that hands processes around would move
    /// it away from the isolation level, the settings and the share of the fence that were set up for it.
    fn check_process(&mut self, process: i32) -> Flow {
        let is_pooled = self.is_pooled(process);
        let only_observes = self.proxy.services.policy == Policy::Observe;
        let is_own = match self.backend_process.replace(process) {
            Some(known) => known == process,
            None => !is_pooled || only_observes || self.proxy.pooled_processes.claim(process, &self.signals),
        };
        if is_own || only_observes {
            return Ok(());
        }
        tracing::warn!(database = ?self.database.name, "{SHARED_SESSIONS}");
        Err(Interrupt::fatal(code::CONNECTION_FAILURE, SHARED_SESSIONS))
    }

    fn is_pooled(&self, process: i32) -> bool {
        self.key.first_chunk() != Some(&process.to_be_bytes())
    }

    /// Behind a pooler, only a probe shows that a transaction ran on the process that was set up for the session.
    pub(super) fn may_have_moved(&self) -> bool {
        self.transaction.is_protected() && self.backend_process.is_some_and(|process| self.is_pooled(process))
    }

    /// Forgets the statements that SQL has prepared under names that we know as something else.
    fn forget_redefined(&mut self, prepared_at: HashMap<String, String>) {
        for (name, time) in &prepared_at {
            let by_protocol =
                self.names.statements.get(name.as_bytes()).is_some_and(|entry| entry.prepared.prepare.is_none());
            if by_protocol || self.settings.prepared_at.get(name).is_some_and(|known| known != time) {
                self.names.forget(name.as_bytes());
            }
        }
        self.settings.prepared_at = prepared_at;
    }

    /// Notes a PREPARE that we saw, whose time the next probe is to record, and not take for a redefinition.
    pub(super) fn note_prepare(&mut self, name: &[u8]) {
        self.settings.prepared_at.remove(&*String::from_utf8_lossy(name));
        (self.settings.planning.is_stale, self.settings.suspects_statements) = (true, true);
    }

    /// Probes outside any transaction, if need be. That also puts the default isolation level right.
    pub(super) async fn refresh_between_transactions(&mut self) -> Flow {
        self.settings.planning.is_stale |= self.due_exemption() != self.settings.exemption;
        if self.settings.planning.is_stale { Box::pin(self.probe_between_transactions()).await } else { Ok(()) }
    }

    pub(super) async fn probe_between_transactions(&mut self) -> Flow {
        let drained = self.drain().await?;
        if self.batch.failed {
            return Ok(());
        }
        let generation = self.settings.planning.version().generation;
        self.settings.planning.set_version(self.database.schema.latest());
        self.note_catalog_since(generation);
        let (mut failure, exemption) = (String::new(), self.due_exemption());
        for _ in 0..ATTEMPTS {
            match self.ask_and_sync(drained, &[Internal::Probe(&self.probe_text(false, exemption))]).await? {
                Ok(row) => {
                    self.read_probe(row)?;
                    self.settings.exemption = exemption;
                    if !self.transaction.has_run() {
                        let Characteristics { level, asked, exemption, .. } = self.default_characteristics();
                        let characteristics = self.transaction.characteristics_mut();
                        (characteristics.level, characteristics.asked, characteristics.exemption) =
                            (level, asked, exemption);
                    }
                    return Ok(());
                }
                Err(error) => failure = error.message().to_owned(),
            }
        }
        Err(Interrupt::fatal(code::CONNECTION_FAILURE, format!("cannot read the session's settings: {failure}")))
    }

    /// Probes inside the open transaction, which takes its snapshot, and dooms it if it has left snapshot isolation.
    pub(super) async fn probe_in_transaction(&mut self, drained: Drained) -> Flow<Result<Probe, Fields>> {
        self.probe_and_list(drained, false).await
    }

    /// The same. With `lists_tables`, it also asks which tables the transaction has used.
    pub(super) async fn probe_and_list(&mut self, drained: Drained, lists_tables: bool) -> Flow<Result<Probe, Fields>> {
        if self.facts.level == LevelCheck::MustBeSetAgain {
            self.facts.level = LevelCheck::Unverified;
            if self.may_restate_level()
                && let Err(error) = self.ask(drained, Internal::RestateLevel).await?
            {
                return Ok(Err(error));
            }
        }
        self.transaction.before_snapshot();
        let probe =
            match self.ask(drained, Internal::Probe(&self.probe_text(lists_tables, self.settings.exemption))).await? {
                Ok(row) => self.read_probe(row)?,
                Err(error) => return Ok(Err(error)),
            };
        self.snapshot_seen();
        self.facts.has_executed = true;
        // A rollback would undo the settings that we have just read, and the repair of the default level.
        self.facts.settings.has_changed |= std::mem::take(&mut self.facts.level) != LevelCheck::Verified;
        // One that the client did not declare itself comes from code that we cannot read.
        self.facts.holds_routine |= probe.holds_cursor && self.transaction.ledger().unbounded_by().is_some();
        self.facts.declared_held_cursor |= probe.holds_cursor;
        let is_read_committed = Level::parse(&probe.level) == Some(Level::ReadCommitted);
        if self.transaction.has_statement_snapshots() && !is_read_committed {
            // The client has raised the level again, which it can only do before the backend's transaction has a snapshot.
            match self.facts.has_started_over {
                true => self.transaction.doomed(Fields::error(
                    code::ACTIVE_TRANSACTION,
                    "SET TRANSACTION ISOLATION LEVEL must be called before any query",
                )),
                false => self.transaction.switch_failed(),
            }
        }
        let moved =
            matches!(&self.facts.snapshot_id, SnapshotId::Known(known) if **known != *probe.snapshot.as_bytes());
        if (moved || self.transaction.is_protected() && is_read_committed)
            && !self.transaction.has_statement_snapshots()
        {
            let reason = "the transaction dropped to READ COMMITTED; do not reset transaction_isolation inside it";
            self.transaction.doomed(Fields::unsupported(reason));
        }
        let wrote = probe.wrote && !self.transaction.ledger().writes().is_empty();
        if matches!(self.transaction.state(), State::Exempt) && (wrote || !probe.read_only) {
            self.transaction.doomed(Fields::unsupported(
                "the transaction began READ ONLY and did not stay so; begin it READ WRITE",
            ));
        }
        Ok(Ok(probe))
    }
}
