//! Runs the questions of a second look in the client's transaction.
//!
//! Each runs behind a savepoint, under a timeout of its own, and is rolled back. It is answered only if the text in it
//! means what it did in the client's statement, so it must run under the role and the settings of that statement.

use super::internal::{ATTEMPTS, cells};
use super::marks::{CONFIGURED_AT, Sameness};
use super::server::{Block, Drained, Internal, Protocol};
use super::{Flow, Session};
use crate::postgres::wire::{Fields, Frame};
use crate::sql::analysis::question::{Field, Question};
use crate::sql::analysis::{Inquiry, inquiry};

impl Session {
    pub(super) fn can_take_questions(&self) -> bool {
        matches!(self.server.predicted().block, Block::Implicit | Block::Explicit)
            && self.server.protocol() == Protocol::Full
            && self.settings.lexing.utf8
            && !self.batch.failed
            && self.facts.lost_in_question.is_none()
    }

    pub(super) async fn put_question(&mut self, question: Question<'_>, mark: u32) -> Flow<Option<Vec<Vec<Field>>>> {
        let drained = self.drain().await?;
        let (Some(mark), Some(mut inquiry), true) =
            (self.facts.settings.marks.get(mark as usize), inquiry(&question), self.can_take_questions())
        else {
            return Ok(None);
        };
        let Some(Sameness { restoration, digest, expected }) = self.settings.watch.sameness(mark) else {
            return Ok(None);
        };
        let configured_at = mark.configured_at.clone();
        inquiry.sql = format!("/* unskew */ SELECT {}, {digest}, {CONFIGURED_AT}", inquiry.sql);
        let mut asking = vec![Internal::LimitQuestionTime];
        asking.extend(restoration.iter().chain([&inquiry]).map(Internal::Question));
        let row = self.ask_aside(drained, &asking).await?;
        let [answer, Some(digest), Some(configured)] = cells(row.as_ref())?[..] else { return Ok(None) };
        // After a reload of the configuration, the next probe tells what later statements run under.
        self.settings.planning.is_stale |= configured != self.settings.configured_at.as_bytes();
        let has_same_settings = digest == expected.as_bytes() && configured == configured_at.as_bytes();
        Ok(Inquiry::read(answer).filter(|_| has_same_settings))
    }

    /// Runs statements in such a way that they leave no trace, and cannot fail the transaction. Gives their last row.
    pub(super) async fn ask_aside(&mut self, drained: Drained, statements: &[Internal<'_>]) -> Flow<Option<Frame>> {
        if self.server.predicted().block == Block::Idle {
            let answer = self.ask_and_sync(drained, &[&[Internal::Begin], statements].concat()).await?;
            return self.roll_back().await.map(|()| answer.ok().flatten());
        }
        // A savepoint needs a block. Ours is committed at the end of the batch, as the implicit transaction would be.
        let opening = if self.server.predicted().block == Block::Implicit { self.block_opening() } else { &[] };
        let ending = [Internal::RollBackToSavepoint, Internal::ReleaseSavepoint];
        match self.ask_and_sync(drained, &[opening, &[Internal::SetSavepoint], statements, &ending].concat()).await? {
            Ok(row) => Ok(row),
            Err(error) => {
                tracing::debug!(code = error.code(), "a question has failed");
                self.recover_from_question(drained, error).await.map(|()| None)
            }
        }
    }

    /// A cancel request may have failed the savepoint itself, or its release. The transaction then fails with that error,
    /// as its COMMIT could have.
    async fn recover_from_question(&mut self, drained: Drained, error: Fields) -> Flow {
        let ending = [Internal::RollBackToSavepoint, Internal::ReleaseSavepoint];
        for _ in 0..ATTEMPTS {
            if self.server.is_skipping() {
                self.ask_and_sync(drained, &[]).await?.ok();
            }
            if self.ask_and_sync(drained, &ending).await?.is_ok() {
                return Ok(());
            }
        }
        self.facts.lost_in_question = Some(error);
        Ok(())
    }
}
