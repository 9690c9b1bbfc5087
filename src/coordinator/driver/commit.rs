//! Runs the commit protocol: performs each step that the core asks for, or has the backend's session perform it.

use std::sync::Arc;

use smallvec::SmallVec;
use tracing::debug;

use super::Driver;
use super::look::{Looking, look};
use crate::certify::{Conflict, Verdict};
use crate::coordinator::Ticket;
use crate::daemon::{Daemons, IdentityWrite};
use crate::footprint::{Extent, Footprint, Write};
use crate::sql::analysis::question::{Field, Question};
use crate::telemetry::Forecast;
use crate::transaction::core::commit::{Action, Certify, CommitError, Purpose};
use crate::transaction::{Abort, AbortReason, Version};

/// The result of a step. The outer error ends the session, or otherwise cuts its work short.
pub type StepResult<P, T = ()> =
    Result<Result<T, CommitError<<P as Participant>::Error>>, <P as Participant>::Interrupt>;

/// Who asks for a verdict.
pub struct Client<'a> {
    pub application: &'a Arc<str>,
    /// The user who logged in, and the role that it was last seen to have.
    pub roles: (&'a str, &'a str),
    /// A statement that has been noted since then may change the role.
    pub may_change_role: bool,
}

impl Client<'_> {
    /// Makes the client's roles those of a transaction.
    pub(super) fn own(&self, ticket: &mut Ticket) {
        match self.may_change_role {
            // Its role is not known. An owner that matches nobody keeps other roles' SQL and values from it.
            true => ticket.set_owner(ticket.id()),
            false => ticket.set_owner(self.roles),
        }
    }
}

/// A backend's session, as the commit protocol needs it. The methods up to `certify` are the backend's to write.
pub trait Participant: Sized {
    /// An error for the client.
    type Error: Clone;
    type Interrupt;

    fn parts(&mut self) -> (&mut Driver<Self::Error>, Client<'_>);

    /// Adds to the footprint what only the backend can tell, and checks that the snapshot has held.
    async fn verify(&mut self) -> StepResult<Self>;

    /// Adds to the footprint what follows from the final catalog.
    fn complete_footprint(&mut self, version: &Version);

    /// The writes to raise these daemons for, if they are not simply those of the footprint.
    async fn find_writes(&mut self, daemons: &Daemons) -> StepResult<Self, Option<Vec<Write>>>;

    /// Runs an identity write, and gives the number of rows that it wrote.
    async fn write_identity(&mut self, write: &IdentityWrite) -> StepResult<Self, u64>;

    /// Adds to the footprint what this statement would do, without running it.
    async fn account_for(&mut self, statement: &str) -> StepResult<Self>;

    /// Whether the backend's transaction is still open, and can take the questions of a second look.
    fn can_answer(&self) -> bool {
        false
    }

    /// Puts one of those questions, in such a way that it cannot fail the transaction. There is no answer unless the
    /// session's settings are still those that it marked as `settings`.
    async fn answer(&mut self, _: Question<'_>, _settings: u32) -> Result<Option<Vec<Vec<Field>>>, Self::Interrupt> {
        Ok(None)
    }

    /// Gets the transaction its verdict. After `Ok(Ok(()))`, its core gives a permit.
    async fn certify(&mut self) -> StepResult<Self> {
        let action = self.parts().0.core.commit_asked();
        run(self, action).await
    }

    /// The same for a routine that commits by itself, before it is sent.
    async fn certify_in_advance(&mut self, version: &Version, footprint: Footprint) -> StepResult<Self> {
        let action = self.parts().0.core.self_commit_asked(version, footprint);
        run(self, action).await
    }

    /// Finds out whether the snapshot that a READ ONLY DEFERRABLE transaction has just taken is safe.
    async fn certify_snapshot(&mut self) -> StepResult<Self> {
        match self.parts().0.core.safe_snapshot_asked() {
            Some(action) => run(self, action).await,
            None => Ok(Ok(())),
        }
    }
}

async fn run<P: Participant>(session: &mut P, mut action: Action<P::Error>) -> StepResult<P> {
    let (mut looking, mut was_doubted) = (Looking::default(), false);
    loop {
        let next = match action {
            Action::Verify(step) => session.verify().await?.map(|()| session.parts().0.core.verified(step)),
            Action::AwaitCatalog(step) => {
                let Driver { core, database, .. } = session.parts().0;
                let catalog =
                    database.final_catalog(step.first(), core.effects().writes, |reach| core.is_within(reach)).await;
                Ok(core.catalog_known(step, catalog))
            }
            Action::Complete(step) => {
                session.complete_footprint(step.version());
                Ok(session.parts().0.core.completed(step))
            }
            Action::FindWrites(step) => {
                let writes = Box::pin(session.find_writes(step.daemons())).await?;
                writes.map(|writes| session.parts().0.core.writes_found(step, writes))
            }
            Action::WriteIdentity(step) => {
                let written = Box::pin(write_identity(session, step.write())).await?;
                written.map(|()| session.parts().0.core.identity_written(step))
            }
            Action::Look(step) => Ok(Box::pin(look(session, step, &mut looking)).await?),
            Action::Certify(step, footprint) => {
                let (driver, client) = session.parts();
                Ok(match driver.ask_certifier(&step, footprint, client).await {
                    Ok(verdict) => driver.core.verdict_given(step, verdict),
                    Err(conflict) => {
                        was_doubted = true;
                        driver.core.verdict_doubted(step, conflict)
                    }
                })
            }
            Action::Commit { announces_schema_change } => {
                let driver = session.parts().0;
                debug_assert!(driver.core.is_approved());
                if was_doubted {
                    driver.database.services.telemetry.refusal_avoided();
                }
                if announces_schema_change {
                    driver.schema_change =
                        Some(driver.database.schema.announce_within(driver.core.transaction().altered.clone()));
                }
                if driver.core.has_run() {
                    debug!(parent: driver.span(), "may commit");
                }
                return Ok(Ok(()));
            }
            Action::Exempt => {
                session.parts().0.ticket = None;
                return Ok(Ok(()));
            }
            Action::Refuse(error) => {
                let reason = if let CommitError::Conflict(abort) = &error { abort.reason } else { AbortReason::Other };
                debug!(parent: session.parts().0.span(), ?reason, "refused");
                return Ok(Err(error));
            }
        };
        action = next.unwrap_or_else(Action::Refuse);
    }
}

async fn write_identity<P: Participant>(session: &mut P, write: &IdentityWrite) -> StepResult<P> {
    let rows = match session.write_identity(write).await? {
        Ok(rows) => rows,
        Err(error) => return Ok(Err(error)),
    };
    let driver = session.parts().0;
    debug!(parent: driver.span(), daemon = ?write.daemon, table = ?write.table, rows, "identity write");
    driver.database.services.telemetry.identity_writes(&write.daemon, rows);
    match &write.fires_like {
        // The write changes no value, but the triggers that it fires may.
        Some(update) => session.account_for(update).await,
        None => Ok(Ok(())),
    }
}

impl<E> Driver<E> {
    /// The outer error is a conflict that is not final.
    async fn ask_certifier(
        &mut self,
        step: &Certify,
        footprint: Footprint,
        client: Client<'_>,
    ) -> Result<Result<(), CommitError<E>>, Box<Conflict>> {
        let purpose = step.purpose();
        if purpose == Purpose::InAdvance {
            self.register(self.database.begin());
        }
        if purpose == (Purpose::Commit { read_committed: true }) && self.wants_settled_commits() {
            Box::pin(self.await_commits(&footprint)).await;
        }
        let written = SmallVec::<[_; 8]>::from_iter(footprint.writes.iter().map(|write| write.extent));
        let Self { database, signals, ticket, .. } = self;
        let Some(ticket) = ticket else {
            return Ok(Err(Abort::new(AbortReason::Other, "The transaction is not registered.").into()));
        };
        Client { may_change_role: client.may_change_role && purpose != Purpose::InAdvance, ..client }.own(ticket);
        let verdict = async {
            Ok(match purpose {
                Purpose::Commit { read_committed } => {
                    let request = ticket.request(footprint, client.application, read_committed);
                    let forecast = Forecast::of(&request);
                    match database.verdict(ticket, request, step.may_look_again()).await {
                        Some(Verdict::Refuse(conflict)) => return Err(conflict),
                        verdict => database.act_on(ticket, verdict, forecast).await,
                    }
                }
                Purpose::InAdvance => {
                    Box::pin(database.certify_in_advance(ticket, &footprint, client.application)).await
                }
                Purpose::SafeSnapshot => {
                    // Certifying a read of every table could abort the writers that are open, so we wait for them first.
                    Box::pin(database.outwait_others(ticket)).await;
                    Box::pin(database.certify(ticket, footprint, client.application, false)).await
                }
            })
        };
        let verdict: Option<Result<_, Box<Conflict>>> = signals.unless_cancelled(verdict).await;
        match verdict {
            None => Ok(Err(CommitError::Cancelled)),
            Some(Ok(verdict)) => Ok(verdict.map_err(CommitError::from)),
            Some(Err(conflict)) if step.may_look_again() => Err(conflict),
            Some(Err(conflict)) => Ok(Err(self.refusal(&conflict, &written).into())),
        }
    }

    /// The conflict is final. The transaction has written these tables.
    pub(super) fn refusal(&mut self, conflict: &Conflict, written: &[Extent]) -> Abort {
        self.learn_from_refusal(conflict, written);
        let unregistered = || Abort::new(AbortReason::Other, "The transaction is not registered.");
        self.ticket.as_ref().map_or_else(unregistered, |ticket| self.database.refusal(ticket, conflict))
    }
}
