//! Verdicts that come before the work: for a routine whose commits cannot be held, and for a reader that must not fail.

use super::commit::Veto;
use super::link::Block;
use super::statement::Run;
use super::transaction::{End, Tracking};
use super::{Flow, Session};
use crate::footprint::{Extent, Footprint, Origin, Read};
use crate::postgres::wire::Fields;
use crate::sql::analysis::Ending;

impl Session {
    /// Certifies a routine that commits by itself before it runs. False if it is refused, and the client has its error.
    pub(super) async fn go_alone(&mut self, mut run: Box<Run>) -> Flow<bool> {
        // Its Parse may have taken a snapshot, and that must be newer than the commits that we are about to wait for.
        self.drain().await?;
        // The Sync also commits any SET or NOTIFY ahead of it, which a replay would repeat.
        self.open.transaction.effects.irreversible |= self.open.executed;
        if !self.batch.failed
            && let Err(error) = self.ask_and_sync(&[]).await?
        {
            self.fail(error)?;
        }
        if self.batch.failed {
            return Ok(false);
        }
        self.open.ticket = self.database.begin().filter(|_| self.open.is_protected());
        self.confirm_settings_while_idle().await?;
        let planned =
            run.finish(Ending::Completed { rows: None, imaged: false }).filter(|_| !self.open.outran_settings);
        let (footprint, _) = planned.unwrap_or_else(|| {
            let origin = Origin::new("(a routine)");
            (Footprint::everything(&origin), origin)
        });
        let protected = self.open.is_protected();

        self.open.tracking = Tracking::Alone;
        let verdict = match &mut self.open.ticket {
            _ if protected && self.context.version.raises_daemons(&footprint.writes) => Err(Fields::unsupported(
                "a routine that commits cannot write a table that a daemon guards; commit from the client",
            )
            .into()),
            Some(ticket) => {
                ticket.set_owner(self.context.roles());
                let verdict = self.database.certify_alone(ticket, &footprint, &self.context.application);
                self.signals
                    .unless_cancelled(verdict)
                    .await
                    .map_or(Err(Fields::cancelled().into()), |verdict| verdict.map_err(Veto::from))
            }
            None => Ok(()),
        };
        if let Err(Veto { error, abort }) = verdict {
            self.refuse_commit(error, abort.map(|abort| *abort)).await?;
            return Ok(false);
        }
        self.outbox.transcript.abandon();
        Ok(true)
    }

    /// Commits the last transaction of a routine that ran alone, so that nothing later in the batch can join it.
    pub(super) async fn finish_alone(&mut self) -> Flow {
        self.send_sync();
        self.drain().await?;
        self.end_transaction(if self.batch.failed { End::RolledBack } else { End::Committed }, false);
        Ok(())
    }

    /// Gives a READ ONLY DEFERRABLE transaction a snapshot on which it cannot fail, before its first statement.
    ///
    /// It is certified at once as a reader of everything, and started again if that is refused. Letting the older
    /// transactions end first keeps so wide a read from costing them their commits.
    pub(super) async fn await_safe_snapshot(&mut self) -> Flow {
        let open = &self.open;
        if !(open.deferrable && open.read_only && open.started.is_none() && open.tracking != Tracking::Exempt) {
            return Ok(());
        }
        Box::pin(async {
            self.drain().await?;
            if self.batch.failed || self.link.block != Block::Explicit || !self.open.is_protected() {
                return Ok(());
            }
            if let Err(error) = self.probe_in_transaction().await? {
                return self.fail(error);
            }
            let Some(mut ticket) = self.open.ticket.take() else { return Ok(()) };
            ticket.set_owner(self.context.roles());
            let reads = vec![Read::whole(Extent::Everything, Origin::new("(a READ ONLY DEFERRABLE transaction)"))];
            let verdict = async {
                self.database.outwait_others(&ticket).await;
                self.database
                    .certify(&mut ticket, Footprint { reads, writes: Vec::new() }, &self.context.application, false)
                    .await
            };
            match self.signals.unless_cancelled(verdict).await {
                Some(Ok(())) => self.open.tracking = Tracking::Exempt,
                Some(Err(abort)) => {
                    let error = Veto::from(abort.clone()).error;
                    self.retry_regardless(&error, abort)?;
                    self.open.doom = Some(error);
                }
                None => self.open.doom = Some(Fields::cancelled()),
            }
            Ok(())
        })
        .await
    }
}
