//! Gives the statements of a committing transaction their second looks.

use std::time::Duration;

use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout;
use tracing::debug;

use super::Participant;
use crate::footprint::{Origin, Read, Write};
use crate::sql::analysis::question::{Field, Oracle, Question};
use crate::transaction::core::commit::{Action, FinalCatalog, Look};

/// The most questions for one commit. One that is not answered may have run into its timeout, and counts as many.
const MAX_QUESTIONS: usize = 256;
const COST_OF_NO_ANSWER: usize = 64;
/// How long a transaction waits for its turn before it looks without one.
const MAX_TURN_WAIT: Duration = Duration::from_millis(50);

/// What the looks of one commit share.
#[derive(Default)]
pub struct Looking {
    spent: usize,
    turn: Option<OwnedMutexGuard<()>>,
}

impl Looking {
    pub fn has_asked(&self) -> bool {
        self.spent > 0
    }
}

struct Asker<'a, P> {
    session: &'a mut P,
    looking: &'a mut Looking,
    /// The session's mark for the settings that the statement ran under.
    settings: u32,
}

impl<P: Participant> Oracle for Asker<'_, P> {
    type Interrupt = P::Interrupt;

    async fn ask(&mut self, question: Question<'_>) -> Result<Option<Vec<Vec<Field>>>, P::Interrupt> {
        if self.looking.spent >= MAX_QUESTIONS {
            return Ok(None);
        }
        let answer = self.session.answer(question, self.settings).await?;
        self.looking.spent += if answer.is_some() { 1 } else { COST_OF_NO_ANSWER };
        self.session.parts().0.database.services.telemetry.question(answer.is_some());
        Ok(answer)
    }

    async fn missed_writes(&mut self, read: &Read) -> Vec<Write> {
        let (driver, client) = self.session.parts();
        let Some(ticket) = &mut driver.ticket else { return Vec::new() };
        client.own(ticket);
        ticket.missed_writes(read)
    }
}

/// Before a conflict, it looks at the statements that are known suspects. At the first, it adds those that the conflict
/// names, and at any further one all others.
pub async fn look<P: Participant>(
    session: &mut P,
    step: Look,
    looking: &mut Looking,
) -> Result<Action<P::Error>, P::Interrupt> {
    let database = session.parts().0.database.clone();
    let is_named = |statement: &Origin| {
        let mut parties =
            step.conflict().into_iter().flat_map(|conflict| &conflict.edges).flat_map(|edge| [&edge.from, &edge.to]);
        parties.any(|party| party.statement == *statement)
    };
    let is_due = |statement: &Origin| step.round() > 1 || is_named(statement) || database.suspects.contains(statement);
    let mut has_learnt = false;
    // On a later snapshot than the statement's, a look asks more of a read than its wide form does. So it is a last resort.
    let is_too_early = step.round() == 0 && session.parts().0.core.has_statement_snapshots();
    if !is_too_early && session.can_answer() && session.parts().0.core.ledger().open_looks().any(is_due) {
        if step.round() > 0 && looking.has_asked() && looking.turn.is_none() {
            looking.turn = timeout(MAX_TURN_WAIT, database.look_turn.clone().lock_owned()).await.ok();
        }
        let (mut looks, footprint) = session.parts().0.ledger_mut().lend_looks();
        for look in looks.iter_mut().filter(|look| is_due(look.origin())) {
            let mut asker = Asker { session, looking, settings: look.settings() };
            has_learnt |= look.take(&footprint, &mut asker).await?;
        }
        let driver = session.parts().0;
        // No lock keeps a routine or a role as it was, so the answers count only if the schema is still the same.
        if let Some(first) = driver.core.first_version().cloned()
            && matches!(database.final_catalog(&first, false, |reach| driver.core.is_within(reach)).await, FinalCatalog::Known(last) if !driver.core.is_overtaken(&first, &last))
        {
            driver.ledger_mut().return_looks(looks);
        }
        debug!(parent: driver.span(), round = step.round(), has_learnt, "second look");
    }
    let driver = session.parts().0;
    Ok(match step.conflict() {
        Some(conflict) if !has_learnt => {
            let written = Vec::from_iter(driver.core.ledger().writes().iter().map(|write| write.extent));
            let abort = driver.refusal(conflict, &written);
            driver.core.looked_in_vain(step, abort.into())
        }
        _ => driver.core.looked(step),
    })
}
