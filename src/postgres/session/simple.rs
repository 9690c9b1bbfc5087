//! The simple query protocol, and fast-path calls.
//!
//! A Query commits by itself, so one that may write is put behind a BEGIN of ours. One that holds a COMMIT is cut into
//! pieces there, so that what came before can be certified.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::admission::{Admitted, Place, Route};
use super::rewrite::{Edit, Rewrite};
use super::run::{InnerCommit, Target};
use super::server::{Block, Clearance, Expected, Internal, Protocol, REFUSED_QUERY, Reply, Status};
use super::{Flow, Session};
use crate::postgres::wire::frontend::FunctionCall;
use crate::postgres::wire::{Fields, Frame};
use crate::sql::postgres::control::{Command, Data, Setting, Statement, split};
use crate::transaction::core::commit::CommitError;

struct Query<'a> {
    text: &'a Bytes,
    masked: &'a [u8],
    statements: &'a [Statement],
}

impl Session {
    /// Starts on a Query or FunctionCall. False if an earlier message has failed, so that the backend would ignore it.
    async fn begin_last_message(&mut self) -> Flow<bool> {
        self.drain().await?;
        self.presume_planned_portal_run();
        self.batch.is_complete = !self.batch.failed;
        Ok(self.batch.is_complete)
    }

    pub(super) async fn on_query(&mut self, text: Bytes) -> Flow {
        if !self.begin_last_message().await? {
            return Ok(());
        }
        // The backend has not yet reported what an unsynced SET did to the lexical settings.
        if self.server.is_unsynced() && (text.contains(&b'\\') || !text.is_ascii()) {
            self.refresh_for_planning().await?;
        }

        let (encoding, lexing) = (self.settings.encoding, self.settings.lexing);
        let masked = encoding.masked(&text);
        let mut statements = split(&masked, lexing);
        if self.server.holds_begin()
            && !statements.first().is_some_and(|first| first.command == Command::Data(Data::Query))
        {
            Box::pin(self.send_held_begin()).await?;
        }
        if statements.is_empty() {
            // An empty Query commits unsynced work too. Our BEGIN goes apart from it, so that it stays empty.
            if self.server.predicted().block == Block::Implicit && self.must_wrap() {
                self.wrap();
                self.drain().await?;
            }
            statements.push(Statement {
                span: 0..0,
                command: Command::Show { isolation: false },
                level_clauses: Vec::new(),
            });
        }
        (self.batch.is_query, self.batch.has_several) = (true, statements.len() > 1);
        self.names.drop_unnamed(self.outbox.transcript.is_replayable(), !statements[0].span.is_empty());
        let query = Query { text: &text, masked: &masked, statements: &statements };
        let mut next = 0;
        while next < statements.len() && !self.batch.failed {
            let rest = &text[statements[next].span.start..];
            if (encoding, lexing) != (self.settings.encoding, self.settings.lexing)
                && (rest.contains(&b'\\') || !rest.is_ascii())
            {
                let reason =
                    "a query that holds a COMMIT cannot change how its own text is read; send the SET by itself";
                Box::pin(self.refuse_commit(CommitError::Unsupported(reason))).await?;
                break;
            }
            next = self.send_piece(&query, next).await?;
            self.hold_plain_begin();
            self.drain().await?;
        }
        self.conclude().await
    }

    /// Sends as many statements as can go together, starting at `first`, and returns where the next piece starts.
    async fn send_piece(&mut self, query: &Query<'_>, first: usize) -> Flow<usize> {
        let piece = first..self.piece_end(query.statements, first);
        let statements = &query.statements[piece.clone()];
        if first == 0 && !is_surely_valid(query, piece.end) {
            Box::pin(self.check_syntax(query.text)).await?;
        }
        let mut admitted = Vec::with_capacity(statements.len());
        for statement in statements {
            let place = match admitted.len() {
                0 if statements.len() == 1 => Place::Only,
                0 => Place::First,
                _ => Place::Later,
            };
            let Some(next) = self.admit(Route::Query { statement, text: query.masked, place }).await? else {
                return Ok(piece.end);
            };
            admitted.push(next);
        }
        let status = admitted.first().map_or(self.server.predicted(), |first| first.status);
        let opening = if self.needs_block(status, &admitted, piece.end < query.statements.len()) {
            self.block_opening()
        } else {
            &[]
        };
        let proof = if opening.is_empty() { status } else { Status::WRAPPED }
            .for_query(commands(&admitted), self.batch.has_several);

        let opening = if self.server.holds_begin() { &[Internal::HeldBegin] } else { opening };
        let span = span_of(query, &piece);
        // Our BEGIN goes in the same Query as what it guards. Sent apart, it could fail and leave that to commit.
        let mut edits: Vec<_> = opening.iter().map(|statement| insertion(span.start, statement)).collect();
        for (statement, admitted) in statements.iter().zip(&mut admitted) {
            edits.extend(admitted.preludes.iter().map(|prelude| insertion(statement.span.start, &prelude.statement())));
            match admitted.run().refusal {
                Some(_) => edits.push(Edit::replace(statement.span.clone(), REFUSED_QUERY)),
                None => edits.append(&mut admitted.edits),
            }
        }
        let is_whole = edits.is_empty() && span.len() == query.text.len();
        let rewrite = (!is_whole).then(|| Arc::new(Rewrite { original: query.text.clone(), span, edits }));
        let text = rewrite.as_ref().map(|rewrite| rewrite.text());
        let clearance = Clearance::of(proof, self.transaction.permit())?;
        self.server.query(clearance, text.as_deref().unwrap_or(query.text), opening, admitted, rewrite);
        Ok(piece.end)
    }

    fn piece_end(&self, statements: &[Statement], first: usize) -> usize {
        let mut savepoints = self.transaction.ledger().savepoints().next().is_some();
        for (at, statement) in statements.iter().enumerate().skip(first) {
            let target = self.resolve(&statement.command);
            let command = target.command(&statement.command);
            // An earlier statement of the piece could redefine the name, so what it runs is known only once they are done.
            let indirect = matches!(target, Target::Statement { .. }) && !matches!(command, Command::Data(_));
            // A ROLLBACK TO would restore the isolation level before we had seen that a statement lowered it.
            let hides_level = savepoints
                && at > first
                && matches!(command, Command::Data(_))
                && self.may_lower_level(&statements[at - 1]);
            if at > first && (command.commits() || indirect || hides_level) {
                return at;
            }
            if command.ends_transaction() {
                return at + 1;
            }
            savepoints |= matches!(command, Command::Savepoint(_));
        }
        statements.len()
    }

    fn may_lower_level(&self, statement: &Statement) -> bool {
        matches!(statement.command, Command::Data(_) | Command::Execute(_) | Command::Set(Setting::Unknown))
    }

    /// Whether a piece that reaches the backend in this status must be put in a block of ours. `has_more` says that
    /// another piece of the same Query follows.
    fn needs_block(&self, status: Status, piece: &[Admitted], has_more: bool) -> bool {
        let would_autocommit = status.is_autocommit()
            && !commands(piece).any(Command::commits)
            && status.for_query(commands(piece), self.batch.has_several).is_none();
        // The statements of a longer Query run in an implicit block, which one statement by itself does not get.
        let is_cut_off = has_more || piece.len() == 1 && self.batch.has_several;
        let has_uncertified_routine = piece
            .iter()
            .map(Admitted::run)
            .any(|run| run.command == Command::Data(Data::Routine) && run.inner_commit != InnerCommit::Certified);
        would_autocommit && (is_cut_off || has_uncertified_routine || self.must_wrap())
    }

    /// A syntax error anywhere in a Query must keep all of it from running, so before it is cut the backend parses it
    /// whole. Parse rejects several statements, but only once it has found them well formed.
    async fn check_syntax(&mut self, text: &[u8]) -> Flow {
        // The Parse fails either way, so work that is already done needs a block and a savepoint to survive it.
        if self.server.predicted().block == Block::Implicit {
            self.wrap();
        }
        let drained = self.drain().await?;
        if self.batch.failed || self.server.protocol() != Protocol::Full {
            return Ok(());
        }
        let is_in_block = self.server.predicted().block == Block::Explicit;
        if is_in_block && let Err(error) = self.ask_and_sync(drained, &[Internal::SetSavepoint]).await? {
            return self.fail(error);
        }
        let proof = self.server.for_sync();
        self.server.parse(b"", text, &[], Expected::internal(Reply::acknowledgement()));
        let undone = match self.sync_after(&[], proof).await? {
            Err(error) if error.get(Fields::ROUTINE) != Some("exec_parse_message") => Err(error),
            _ if is_in_block => {
                self.ask_and_sync(drained, &[Internal::RollBackToSavepoint, Internal::ReleaseSavepoint]).await?
            }
            _ => Ok(None),
        };
        undone.map_or_else(|error| self.fail(error), |_| Ok(()))
    }

    pub(super) async fn on_function_call(&mut self, frame: &Frame, call: FunctionCall<'_>) -> Flow {
        if !self.begin_last_message().await? {
            return Ok(());
        }
        if self.server.holds_begin() {
            self.send_held_begin().await?;
        }
        if let Some(admitted) = self.admit(Route::FunctionCall { sql: &equivalent_query(&call) }).await? {
            // A FunctionCall cannot carry it, and must not be sent if it fails.
            if !admitted.preludes.is_empty() {
                self.send_preludes(&admitted.preludes);
                self.drain().await?;
            }
            if !self.batch.failed {
                let proof = admitted.status.for_query([&admitted.run().command].into_iter(), false);
                self.server.function_call(Clearance::of(proof, self.transaction.permit())?, frame, admitted);
            }
        }
        self.conclude().await
    }
}

fn commands(piece: &[Admitted]) -> impl Iterator<Item = &Command> {
    piece.iter().map(|admitted| &admitted.run().command)
}

fn insertion(at: usize, statement: &Internal) -> Edit {
    Edit::insert(at, format!("{};", String::from_utf8_lossy(&statement.text())))
}

/// The bytes of a piece. The comments and semicolons around the statements stay with them.
fn span_of(query: &Query, piece: &Range<usize>) -> Range<usize> {
    let start = if piece.start == 0 { 0 } else { query.statements[piece.start].span.start };
    start..query.statements.get(piece.end).map_or(query.text.len(), |next| next.span.start)
}

/// Whether the statements from `first` on cannot hold a syntax error, as with the usual closing COMMIT.
fn is_surely_valid(query: &Query, first: usize) -> bool {
    query.statements[first..].iter().all(|statement| {
        let text = &query.masked[statement.span.clone()];
        ["commit", "end", "rollback", "begin", "commit work", "commit transaction", "end transaction"]
            .iter()
            .any(|plain| text.eq_ignore_ascii_case(plain.as_bytes()))
    })
}

/// SQL that does what a fast-path call does. Drivers use them for large objects, whose functions have fixed OIDs.
fn equivalent_query(call: &FunctionCall) -> String {
    const READ_MODE: &[u8] = &0x4_0000_u32.to_be_bytes();
    let (name, arity) = match call.function {
        // Opened for reading alone, an object is read on the snapshot.
        952 if call.arguments.get(1) == Some(&Some(READ_MODE)) => ("lo_get", 1),
        715 => ("lo_create", 1),
        952 => ("lo_open", 2),
        953 => ("lo_close", 1),
        954 => ("loread", 2),
        955 => ("lowrite", 2),
        956 => ("lo_lseek", 3),
        957 => ("lo_creat", 1),
        958 => ("lo_tell", 1),
        964 => ("lo_unlink", 1),
        1004 => ("lo_truncate", 2),
        3170 => ("lo_lseek64", 3),
        3171 => ("lo_tell64", 1),
        3172 => ("lo_truncate64", 2),
        _ => return "FASTPATH".to_owned(),
    };
    format!("SELECT pg_catalog.{name}({})", ["$1", "$2", "$3"][..arity].join(", "))
}
