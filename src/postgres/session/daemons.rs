//! Runs a transaction's identity writes, just before its commit.

use std::sync::Arc;

use super::commit::{Verdict, Veto};
use super::{Flow, Session};
use crate::coordinator::Version;
use crate::daemon::{Daemons, IdentityWrite, Refusal};
use crate::footprint::Footprint;
use crate::postgres::wire::backend::{self, Cells};
use crate::postgres::wire::{Fields, Frame, code};
use crate::sql::analysis::{Arguments, Ending, Execution, Source};

impl From<Refusal> for Veto {
    fn from(refusal: Refusal) -> Self {
        Fields::error(refusal.sqlstate(), format!("unskew: {refusal}")).with(Fields::HINT, refusal.hint()).into()
    }
}

pub(super) fn cells(row: Option<&Frame>) -> Flow<Cells<'_>> {
    Ok(row.map(backend::cells).transpose()?.unwrap_or_default())
}

impl Session {
    pub(super) async fn raise_daemons(&mut self, first: &Arc<Version>, last: &Arc<Version>) -> Verdict {
        let daemons = match last.daemons_since(first) {
            Ok(daemons) => daemons,
            Err(abort) => return Ok(Err(Veto::from(*abort))),
        };
        let mut raised = Vec::new();
        for daemons in daemons {
            match self.identity_writes(&daemons).await? {
                Ok(writes) => {
                    raised.extend(writes.into_iter().filter(|write| !raised.contains(write)).collect::<Vec<_>>())
                }
                Err(veto) => return Ok(Err(veto)),
            }
        }
        for write in &raised {
            if let Err(veto) = self.write_identity(write).await? {
                return Ok(Err(veto));
            }
        }
        Ok(Ok(()))
    }

    async fn identity_writes(&mut self, daemons: &Daemons) -> Verdict<Vec<IdentityWrite>> {
        // A held cursor runs during the commit, so nothing that the backend says before then covers its writes.
        let held_cursor = self.open.declared_held_cursor;
        let probe = daemons.probe(self.open.transaction.ledger.writes()).filter(|_| !held_cursor);
        let raised = match probe {
            None => daemons.raise(self.open.transaction.ledger.writes()),
            Some(probe) => match self.fire_deferred_triggers().await? {
                Err(error) => return Ok(Err(error.into())),
                Ok(()) => match self.ask_before_commit(probe, &[]).await? {
                    Err(error) => return Ok(Err(error.into())),
                    Ok(row) => {
                        daemons.raise(&daemons.narrow(self.open.transaction.ledger.writes(), &cells(row.as_ref())?))
                    }
                },
            },
        };
        if raised.iter().flatten().any(|write| write.looks_up) {
            if held_cursor {
                let reason = "a daemon cannot find the rows written in a transaction that declares a cursor WITH HOLD";
                return Ok(Err(Fields::unsupported(reason).into()));
            }
            if probe.is_none()
                && let Err(error) = self.fire_deferred_triggers().await?
            {
                return Ok(Err(error.into()));
            }
        }
        Ok(raised.map_err(Veto::from))
    }

    /// Brings forward the writes that the commit would make, so that the backend can be asked about them.
    async fn fire_deferred_triggers(&mut self) -> Flow<Result<(), Fields>> {
        Ok(self.ask_before_commit("SET CONSTRAINTS ALL IMMEDIATE", &[]).await?.map(drop))
    }

    async fn ask_before_commit(&mut self, sql: &str, parameters: &[String]) -> Flow<Result<Option<Frame>, Fields>> {
        self.drain().await?;
        if self.batch.failed || self.link.simple_only && !parameters.is_empty() {
            return Ok(Err(Fields::unsupported("a replication connection cannot write a table that a daemon guards")));
        }
        self.ask(sql, parameters).await
    }

    async fn write_identity(&mut self, write: &IdentityWrite) -> Verdict {
        let row = match self.ask_before_commit(&write.sql, &write.parameters).await? {
            Ok(row) => row,
            Err(error) => return Ok(Err(self.veto_of(write, error))),
        };
        match write.judge(&cells(row.as_ref())?) {
            Ok(rows) => self.proxy.services.telemetry.identity_writes(&write.daemon, rows),
            Err(refusal) => return Ok(Err(refusal.into())),
        }
        // The write changes no value, but the triggers that it fires may.
        if let Some(update) = &write.fires_like {
            let planned = self.plan(Arc::new(Source::new(update.as_bytes(), Default::default()))).await;
            let mut footprint = Footprint::default();
            let execution = Execution::new(planned.plan.clone(), &planned.source, Arguments::Unknown, true);
            execution.finish(Ending::Completed { rows: None, imaged: false }, &mut footprint);
            self.open.transaction.ledger.record(footprint);
            self.open.transaction.expect(planned.plan.effects);
        }
        Ok(Ok(()))
    }

    fn veto_of(&self, write: &IdentityWrite, error: Fields) -> Veto {
        if ![code::LOCK_NOT_AVAILABLE, code::SERIALIZATION_FAILURE, code::DEADLOCK].contains(&error.code()) {
            let context = format!("identity write of daemon {:?} on {}", write.daemon, write.table);
            return error.without(Fields::POSITION).with(Fields::CONTEXT, context).into();
        }
        self.database.daemon_conflict(write, &self.context.application).into()
    }
}
