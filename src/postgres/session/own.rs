//! Statements that the proxy runs in the client's session, leaving no trace in it.

use super::link::{Acknowledgement, Answer, Block, Step};
use super::{Flow, Interrupt, Session};
use crate::postgres::wire::frontend::{self, Object};
use crate::postgres::wire::{Fields, Frame, code};

/// Names both our statement and our portal. The unnamed ones are the client's.
pub const NAME: &[u8] = b"unskew:own";
/// A late cancel request can fail a statement of ours, so those that must succeed get a few tries.
pub const ATTEMPTS: usize = 5;

impl Session {
    /// Queues a statement, whose result is `step`.
    pub(super) fn send_own(&mut self, sql: &[u8], parameters: &[String], step: Step) {
        let (out, link) = (&mut self.backend.output, &mut self.link);
        // A Query destroys the unnamed statement and commits unsynced work, so it is safe only right after another.
        if link.simple_only || self.batch.simple && !link.unsynced && parameters.is_empty() {
            frontend::put_query(out, sql);
            link.expect_own(step);
            return link.sent_last();
        }
        let acknowledge = |link: &mut super::Link, count| {
            (0..count).for_each(|_| link.expect_own(Step::Acknowledged(Acknowledgement::default())));
        };
        let close =
            |out: &mut _| [Object::Portal(NAME), Object::Statement(NAME)].map(|each| frontend::put_close(out, each));
        // After an error the closing ones below are skipped, so the names may still be taken.
        close(out);
        frontend::put_parse(out, NAME, sql, &[]);
        frontend::put_bind(out, NAME, NAME, parameters);
        frontend::put_execute(out, NAME);
        close(out);
        acknowledge(link, 4);
        link.expect_own(step);
        acknowledge(link, 2);
        link.sent_extended();
    }

    /// Waits for what is queued, and keeps every reply from the client.
    pub(super) async fn drain_privately(&mut self) -> Flow<Result<Option<Frame>, Fields>> {
        self.link.private = Some(Answer::default());
        let drained = Box::pin(self.drain()).await;
        let answer = self.link.private.take().unwrap_or_default();
        drained.map(|()| answer.error.map_or(Ok(answer.row), Err))
    }

    /// Runs a statement inside the open transaction, and gives its last row. Nothing may be pending.
    pub(super) async fn ask(&mut self, sql: &str, parameters: &[String]) -> Flow<Result<Option<Frame>, Fields>> {
        self.send_own(sql.as_bytes(), parameters, Step::OwnResult);
        self.drain_privately().await
    }

    /// Runs statements and then a Sync. Nothing may be pending, and no work of the client's may be open to that Sync.
    pub(super) async fn ask_and_sync(&mut self, statements: &[&[u8]]) -> Flow<Result<Option<Frame>, Fields>> {
        statements.iter().for_each(|sql| self.send_own(sql, &[], Step::OwnResult));
        if self.link.unsynced {
            self.send_sync();
        }
        self.drain_privately().await
    }

    /// Brings the backend out of its transaction without committing, from whatever state it is in.
    pub(super) async fn roll_back(&mut self) -> Flow {
        if std::mem::take(&mut self.link.copying) {
            frontend::put_copy_fail(&mut self.backend.output, "unskew: the transaction is being rolled back");
            self.link.unflushed = self.link.unsynced;
        }
        self.drain_privately().await?.ok();
        for _ in 0..ATTEMPTS {
            let statements: &[&[u8]] = match self.link.block {
                _ if self.link.awaits_sync => &[],
                Block::Idle => {
                    self.link.wrapped = false;
                    return Ok(());
                }
                // Without the BEGIN, the server would log a warning.
                Block::Implicit => &[b"BEGIN", b"ROLLBACK"],
                Block::Explicit | Block::Failed => &[b"ROLLBACK"],
            };
            self.ask_and_sync(statements).await?.ok();
        }
        Err(Interrupt::fatal(code::CONNECTION_FAILURE, "the backend would not roll back"))
    }
}
