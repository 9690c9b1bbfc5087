//! The simple query protocol, and fast-path calls.
//!
//! A Query commits by itself, so one that may write is put behind a BEGIN of ours. One that holds a COMMIT is cut into
//! pieces there, so that what came before can be certified.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::link::{Acknowledgement, Block, Expected, Step};
use super::probe::Pin;
use super::rewrite::{Edit, Rewrite};
use super::statement::{Run, Target};
use super::{Flow, Session};
use crate::postgres::wire::frontend::{self, FunctionCall};
use crate::postgres::wire::{Fields, Frame};
use crate::sql::analysis::{Arguments, Source};
use crate::sql::control::{Command, Data, Statement, split};

/// No statement has this name, so this fails when its turn comes, as a refused statement must.
const REFUSED: &str = "EXECUTE \"unskew refuses this statement\"";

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
        self.batch.complete = !self.batch.failed;
        Ok(self.batch.complete)
    }

    pub(super) async fn on_query(&mut self, text: Bytes) -> Flow {
        if !self.begin_last_message().await? {
            return Ok(());
        }
        // The backend has not yet reported what an unsynced SET did to the lexical settings.
        if self.link.unsynced && (text.contains(&b'\\') || !text.is_ascii()) {
            self.refresh_for_statement().await?;
        }

        let (encoding, lexing) = (self.context.encoding, self.context.lexing);
        let masked = encoding.masked(&text);
        let mut statements = split(&masked, lexing);
        if statements.is_empty() {
            // It commits unsynced work too, but behind a BEGIN it would no longer be empty.
            if self.link.block == Block::Implicit && self.open.must_wrap() {
                self.wrap();
                self.drain().await?;
            }
            statements.push(Statement {
                span: 0..0,
                command: Command::Show { isolation: false },
                level_clauses: Vec::new(),
            });
        }
        (self.batch.simple, self.batch.several) = (true, statements.len() > 1);
        self.names.drop_unnamed(self.outbox.transcript.is_replayable(), !statements[0].span.is_empty());
        let query = Query { text: &text, masked: &masked, statements: &statements };
        let mut next = 0;
        while next < statements.len() && !self.batch.failed {
            let rest = &text[statements[next].span.start..];
            if (encoding, lexing) != (self.context.encoding, self.context.lexing)
                && (rest.contains(&b'\\') || !rest.is_ascii())
            {
                let reason =
                    "a query that holds a COMMIT cannot change how its own text is read; send the SET by itself";
                Box::pin(self.refuse_commit(Fields::unsupported(reason), None)).await?;
                break;
            }
            next = self.send_piece(&query, next).await?;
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
        let opener = self.resolve(&statements[0].command).command(&statements[0].command).clone();
        if self.link.block == Block::Idle {
            self.refresh_between_transactions().await?;
        }
        match &opener {
            _ if self.batch.failed => {}
            Command::Data(_) => {
                self.refresh_for_statement().await?;
                self.await_safe_snapshot().await?;
            }
            command if command.commits() => drop(self.clear_explicit_commit().await?),
            // A probe would take the snapshot before a LOCK or a SET TRANSACTION that has to precede it.
            _ if statements.len() > 1 => Box::pin(self.refresh(false)).await?,
            _ => {}
        }
        if self.batch.failed {
            return Ok(piece.end);
        }

        let mut autocommit = self.link.is_autocommit();
        let (mut runs, mut edits, mut pinned) = (Vec::with_capacity(statements.len()), Vec::new(), None);
        for statement in statements {
            let mut run = self.simple_run(query, statement, &mut edits).await;
            if run.may_commit && query.statements.len() == 1 && self.link.block == Block::Idle {
                let command = run.command.clone();
                let alone = Box::pin(self.go_alone(run)).await?;
                run = Run::new(if alone { command } else { return Ok(piece.end) });
                run.alone = true;
            }
            let slow = self.open.first_plan.is_some_and(|plan| self.wants_early_snapshot(plan));
            if slow
                && !self.batch.several
                && run.command == Command::Data(Data::Query)
                && self.link.block != Block::Failed
            {
                Box::pin(self.take_snapshot_early()).await?;
                if self.batch.failed {
                    return Ok(piece.end);
                }
                autocommit = false;
            }
            self.anticipate(&mut run);
            self.note_replication_role(&query.masked[statement.span.clone()]);
            if run.refusal.is_some() {
                edits.retain(|edit: &Edit| edit.span.start < statement.span.start);
                edits.push(Edit::replace(statement.span.clone(), REFUSED));
            }
            if self.wants_pin(&run) {
                let (start, pin) = (statement.span.start, format!("{};", Pin::SQL));
                edits.insert(edits.partition_point(|edit| edit.span.start < start), Edit::insert(start, pin));
                pinned = Some(runs.len());
            }
            runs.push(run);
        }
        let span = span_of(query, &piece);
        if autocommit && self.needs_block(query, &piece, &runs) {
            // It goes in the same Query as what it guards. Sent apart, it could fail and leave that to commit.
            let opening = self.block_opening();
            edits.insert(0, Edit::insert(span.start, opening.join(";") + ";"));
            opening.iter().for_each(|_| self.link.expect_own(Step::OwnResult));
            runs.iter_mut().for_each(|run| run.confined = query.statements.len() == 1);
            (self.link.block, self.link.wrapped) = (Block::Explicit, true);
        }
        let whole = edits.is_empty() && span.len() == query.text.len();
        let rewrite = (!whole).then(|| Arc::new(Rewrite { original: query.text.clone(), span, edits }));
        match &rewrite {
            Some(rewrite) => frontend::put_query(&mut self.backend.output, &rewrite.text()),
            None => frontend::put_query(&mut self.backend.output, query.text),
        }
        // A syntax error comes before any statement has run.
        self.link.expected.iter_mut().for_each(|opening| opening.rewrite = rewrite.clone());
        for (at, run) in runs.into_iter().enumerate() {
            if pinned == Some(at) {
                self.link.expected.push_back(Expected { step: Step::Pin, own: true, rewrite: rewrite.clone() });
            }
            let unstructured = run.command == Command::Replication && self.link.simple_only;
            self.link.expect(if unstructured { Step::Unstructured } else { Step::Result(run) }, rewrite.clone());
        }
        self.link.sent_last();
        Ok(piece.end)
    }

    /// A Query gives no sign of its snapshot until it ends, so for a slow one a round trip of ours takes it first.
    async fn take_snapshot_early(&mut self) -> Flow {
        if self.link.is_autocommit() {
            self.wrap();
            self.drain().await?;
        }
        if !self.batch.failed {
            self.open_snapshot();
            match self.ask("/* unskew */ SELECT", &[]).await? {
                Ok(_) => self.open.snapshot_taken(),
                Err(error) => self.fail(error)?,
            }
        }
        Ok(())
    }

    fn piece_end(&self, statements: &[Statement], first: usize) -> usize {
        let mut savepoints = self.open.transaction.ledger.savepoints().next().is_some();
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
        matches!(
            statement.command,
            Command::Data(_) | Command::Execute(_) | Command::Set(crate::sql::control::Setting::Unknown)
        )
    }

    async fn simple_run(&mut self, query: &Query<'_>, statement: &Statement, edits: &mut Vec<Edit>) -> Box<Run> {
        let source = || Source::new(&query.masked[statement.span.clone()], self.context.lexing);
        match statement.command {
            Command::Data(_) => {
                let planned = self.plan(Arc::new(source())).await;
                let mut run = Run::new(statement.command.clone());
                self.start_execution(&mut run, &planned, Arguments::Bound(&[]));
                if let Some(returning) = &planned.plan.returning {
                    edits.extend(Edit::returning(statement.span.end, &planned));
                    (run.hidden, run.imaged) = (Some(returning).into(), true);
                }
                run
            }
            Command::Execute(_) => Box::pin(self.indirect_run(statement, Some(&source()), query.masked)).await,
            Command::Prepare { .. } | Command::Fetch(_) => {
                Box::pin(self.indirect_run(statement, None, query.masked)).await
            }
            _ => {
                edits.extend(Edit::levels(statement, self.proxy.services.policy, self.open.level));
                Run::new(statement.command.clone())
            }
        }
    }

    /// Whether a piece that starts in autocommit must be put in a block of ours.
    fn needs_block(&self, query: &Query, piece: &Range<usize>, runs: &[Box<Run>]) -> bool {
        // Each of these opens a block, ends the transaction, or fails outside a block. So the piece cannot autocommit.
        let decides = |command: &Command| {
            command.ends_transaction()
                || matches!(command, Command::Begin(_))
                || command.needs_block(self.batch.several).is_some()
        };
        let goes_on = piece.end < query.statements.len();
        // The statements of a longer Query run in an implicit block, which one statement alone does not get.
        let left_alone = runs.len() == 1 && self.batch.several;
        let routine = runs.iter().any(|run| run.command == Command::Data(Data::Routine))
            && self.open.tracking != super::transaction::Tracking::Alone;
        !runs.iter().any(|run| decides(&run.command)) && (goes_on || left_alone || routine || self.open.must_wrap())
    }

    /// A syntax error anywhere in a Query must keep all of it from running, so before it is cut the backend parses it
    /// whole. Parse rejects several statements, but only once it has found them well formed.
    async fn check_syntax(&mut self, text: &[u8]) -> Flow {
        // The Parse fails either way, so work that is already done needs a block and a savepoint to survive it.
        if self.link.block == Block::Implicit {
            self.wrap();
            self.drain().await?;
        }
        if self.batch.failed || self.link.simple_only {
            return Ok(());
        }
        let guarded = self.link.block == Block::Explicit;
        if guarded && let Err(error) = self.ask_and_sync(&[b"SAVEPOINT \"unskew:own\""]).await? {
            return self.fail(error);
        }
        frontend::put_parse(&mut self.backend.output, b"", text, &[]);
        self.link.sent_extended();
        self.link.expect_own(Step::Acknowledged(Acknowledgement::default()));
        let undone = match self.ask_and_sync(&[]).await? {
            Err(error) if error.get(Fields::ROUTINE) != Some("exec_parse_message") => Err(error),
            _ if guarded => self.ask_and_sync(&[b"ROLLBACK TO \"unskew:own\"", b"RELEASE \"unskew:own\""]).await?,
            _ => Ok(None),
        };
        undone.map_or_else(|error| self.fail(error), |_| Ok(()))
    }

    pub(super) async fn on_function_call(&mut self, frame: &Frame, call: FunctionCall<'_>) -> Flow {
        if !self.begin_last_message().await? {
            return Ok(());
        }
        self.refresh_for_statement().await?;
        let planned = self.plan(Arc::new(Source::new(equivalent_query(&call).as_bytes(), self.context.lexing))).await;
        let mut run = Run::new(Command::Data(Data::Other));
        self.start_execution(&mut run, &planned, Arguments::Unknown);
        self.anticipate(&mut run);
        if !self.batch.failed && self.link.is_autocommit() && self.open.must_wrap() {
            self.wrap();
            self.drain().await?;
        }
        if !self.batch.failed && self.wants_pin(&run) {
            self.send_own(Pin::SQL.as_bytes(), &[], Step::Pin);
            self.drain().await?;
        }
        if !self.batch.failed {
            match run.refusal {
                Some(_) => frontend::put_query(&mut self.backend.output, REFUSED.as_bytes()),
                None => self.backend.output.extend_from_slice(frame.as_bytes()),
            }
            self.link.expect(Step::Result(run), None);
            self.link.sent_last();
        }
        self.conclude().await
    }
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
