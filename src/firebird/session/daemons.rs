//! Runs a transaction's identity writes, just before its commit.

use std::time::Duration;

use tokio::time::timeout;

use super::commit::{Verdict, Veto};
use super::exchange::Behalf;
use super::statement::Prepared;
use super::transaction::Open;
use super::{Session, attempt};
use crate::coordinator::Version;
use crate::daemon::{IdentityWrite, Refusal};
use crate::firebird::wire::format::{Format, Row};
use crate::firebird::wire::reply::Reply;
use crate::firebird::wire::request::{self, Call, Sql};
use crate::firebird::wire::status::{Status, code};
use crate::firebird::wire::{Writer, op};

/// A statement cannot opt out of its transaction's waiting for locks, and two mirror-image daemons would wait for each
/// other until the server's deadlock timeout. So one that finds its rows by key is cancelled after about this long.
const PATIENCE: Duration = Duration::from_millis(200);
const PATIENCE_PER_KEY: Duration = Duration::from_millis(5);

fn refused(refusal: Refusal) -> Status {
    Status::unsupported(format!("{refusal}. {}", refusal.hint()))
}

impl Session {
    pub(super) async fn raise_daemons(&mut self, open: &mut Open, first: &Version, last: &Version) -> Verdict {
        let daemons = match last.daemons_since(first) {
            Ok(daemons) => daemons,
            Err(abort) => return Ok(Err(Veto::from(*abort))),
        };
        // Only DDL is disruptive here. It changes no row, and must be able to mend or drop a guarded table.
        let writes: Vec<_> =
            open.work.transaction.ledger.writes().iter().filter(|write| !write.disruptive).cloned().collect();
        let mut done = Vec::new();
        for daemons in daemons {
            for write in attempt!(daemons.raise(&writes).map_err(refused)) {
                if !done.contains(&write) {
                    attempt!(self.write_identity(open, &write).await?);
                    done.push(write);
                }
            }
        }
        Ok(Ok(()))
    }

    async fn write_identity(&mut self, open: &mut Open, write: &IdentityWrite) -> Verdict {
        let parameters: Vec<_> = write.parameters.iter().map(|text| Some(text.as_str())).collect();
        let output = Format::of_texts([Some(80); 3].into_iter());
        let call = Call {
            parameters: Row::of_texts(&parameters),
            returns: true,
            output: Some(output.clone()),
            declares: None,
        };
        self.backend.write(&request::immediate(open.backend.unwrap_or_default(), &Sql::new(&write.sql), &call));
        // Uneven, so that of two that wait for each other only one gives up.
        let patience = (PATIENCE + PATIENCE_PER_KEY * parameters.len() as u32).mul_f64(rand::random_range(1.0..2.0));
        let patience = if write.is_keyed { patience * (1 + open.work.attempts) } else { Duration::MAX };
        let (mut cancelled, mut row) = (false, None);
        let response = loop {
            match timeout(patience, self.reply(Behalf::Client, |_| Some(output.clone()))).await {
                Ok(reply) => match reply?.0 {
                    Reply::Response(response) => break response,
                    Reply::Singleton(returned) => row = returned,
                    _ => {}
                },
                Err(_) => {
                    self.backend.write(&Writer::new(op::CANCEL).int(request::RAISE));
                    cancelled = true;
                }
            }
        };
        if response.status.is_conflict() || cancelled && response.status.has(code::CANCELLED) {
            return Ok(Err(self.database.daemon_conflict(write, &self.application).into()));
        }
        attempt!(response.ok().map_err(|status| {
            status.and(format!("in the identity write of daemon {} on {}", write.daemon, write.table))
        }));
        let cells: Vec<_> = row.iter().flat_map(Row::values).map(|(_, cell)| cell).collect();
        self.proxy.services.telemetry.identity_writes(&write.daemon, attempt!(write.judge(&cells).map_err(refused)));
        // The write changes no value, but the triggers that it fires may.
        if let Some(update) = &write.fires_like {
            let run = attempt!(self.plan(open, &Prepared::new(Sql::new(update), true), None).await);
            open.work.transaction.ledger.record(run.completed(None, &[]));
        }
        Ok(Ok(()))
    }
}
