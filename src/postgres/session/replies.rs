//! Matches each message from the backend with what was expected, and passes on what is the client's.

use super::facts::SnapshotId;
use super::failure::INTEGRITY_VIOLATION_CLASS;
use super::generated::Generating;
use super::outbox::Withdraw;
use super::outdated::Suspect;
use super::rewrite::Hidden;
use super::run::{InnerCommit, Run};
use super::server::{self, Acknowledgement, Block, Expected, Namespace, Reply};
use super::{Flow, Interrupt, Session};

use crate::postgres::wire::backend::{self, tag};
use crate::postgres::wire::{Borrowed, Fields, Frame, Malformed, Reader, code};
use crate::sql::Level;
use crate::sql::analysis::{Ending, Source};
use crate::sql::postgres::control::Command;

const STATIC_ERROR_CLASS: &str = "42";
/// A table or a column.
const UNDEFINED_OBJECTS: [&str; 2] = ["42P01", "42703"];
const INVALID_TERMINATION: &str = "2D000";
const IN_FAILED_TRANSACTION: &str = "25P02";

impl Session {
    pub(super) fn on_reply(&mut self, frame: &Borrowed) -> Flow {
        match frame.tag() {
            tag::PARAMETER_STATUS => {
                self.outbox.push_parameter(frame.detached());
                let (lexing, expected) = (self.settings.lexing, self.settings.planning.is_stale);
                self.settings.note_parameter(frame)?;
                // The strings of a prepared statement have been read in the old style.
                if matches!(frame.reader().string()?, b"DateStyle" | b"IntervalStyle") {
                    self.names.outlive(Source::outlive_settings);
                }
                // After a reload, the backend has read the last statement's strings otherwise than we did.
                self.facts.settings.may_be_misplanned |=
                    !expected && lexing != self.settings.lexing && self.transaction.has_run();
                Ok(())
            }
            tag::NOTIFICATION => {
                self.outbox.push_aside(frame.as_bytes(), &mut self.client.output);
                Ok(())
            }
            tag::NOTICE => self.on_notice(frame),
            tag::ERROR => self.on_error(frame),
            tag::READY => self.on_ready(frame),
            _ => match self.server.take_expected() {
                Some(expected) => self.on_expected(expected, frame),
                None => Err(Malformed::Unexpected(frame.tag()).into()),
            },
        }
    }

    fn on_expected(&mut self, mut expected: Expected, frame: &Borrowed) -> Flow {
        let is_public = !expected.is_internal && self.private_answer.is_none();
        if is_public {
            self.outbox.make_room(&mut self.client.output);
        }
        let ends_result = matches!(
            frame.tag(),
            tag::COMMAND_COMPLETE | tag::EMPTY_QUERY | tag::PORTAL_SUSPENDED | tag::FUNCTION_RESULT
        );
        match (expected.reply, frame.tag()) {
            (
                Reply::Acknowledgement(acknowledgement),
                tag::PARSE_COMPLETE | tag::BIND_COMPLETE | tag::CLOSE_COMPLETE,
            ) => {
                self.on_acknowledged(acknowledgement);
            }
            (Reply::ParameterTypes(prepared), tag::PARAMETER_DESCRIPTION) => {
                let types = frame.reader().list(Reader::u32)?;
                prepared.map(|prepared| prepared.types.set(types));
            }
            (Reply::Description(hidden, prepared), tag::ROW_DESCRIPTION)
                if hidden.columns > 0 || prepared.is_some() =>
            {
                prepared.map(|prepared| prepared.result.compare(frame, hidden.columns)).transpose()?;
                match hidden.is_whole_result {
                    _ if !is_public => {}
                    true => self.outbox.push(backend::NO_DATA),
                    false => self.outbox.push(backend::without_last_columns(frame, hidden.columns)?.as_bytes()),
                }
                return Ok(());
            }
            (Reply::Description(..), tag::ROW_DESCRIPTION | tag::NO_DATA) => {}
            (Reply::Result(run), _) if ends_result => return self.on_result_end(run, frame, is_public),
            (Reply::Result(mut run), _) => {
                self.on_result_part(&mut run, frame, is_public)?;
                expected.reply = Reply::Result(run);
                self.server.keep_expecting(expected);
                return Ok(());
            }
            (Reply::Internal(status), _) if ends_result => self.server.confirm_internal(status),
            (Reply::LevelSet, _) if ends_result => self.facts.is_switching = false,
            (Reply::SnapshotId, _) if ends_result => {}
            (Reply::SnapshotId, _) => {
                if frame.tag() == tag::DATA_ROW {
                    self.facts.snapshot_id =
                        SnapshotId::Known(backend::cells(frame)?.first().copied().flatten().unwrap_or_default().into());
                }
                self.server.keep_expecting(Expected { reply: Reply::SnapshotId, ..expected });
                return Ok(());
            }
            (reply @ (Reply::Internal(_) | Reply::Unstructured), _) => {
                if matches!(frame.tag(), tag::COPY_IN | tag::COPY_BOTH) {
                    self.server.copy_started();
                }
                match &mut self.private_answer {
                    Some(Ok(row)) if frame.tag() == tag::DATA_ROW => *row = Some(frame.detached()),
                    None if is_public => {
                        self.outbox.push(frame.as_bytes());
                        self.outbox.release(&mut self.client.output);
                    }
                    _ => {}
                }
                self.server.keep_expecting(Expected { reply, ..expected });
                return Ok(());
            }
            (_, unexpected) => return Err(Malformed::Unexpected(unexpected).into()),
        }
        if is_public {
            self.outbox.push(frame.as_bytes());
        }
        Ok(())
    }

    fn on_acknowledged(&mut self, acknowledgement: Acknowledgement) {
        match acknowledgement.changes {
            Some(Namespace::Statements) => self.names.confirm_statement(self.outbox.transcript.is_replayable()),
            Some(Namespace::Portals) => self.names.confirm_portal(),
            None => {}
        }
        if acknowledgement.proves_snapshot {
            self.snapshot_seen();
        }
        if let Some(server::EarlyRead::Bind(portal)) = acknowledgement.early_read
            && portal.is_named()
        {
            let mut run = self.bound_run(&portal);
            run.time(&self.transaction, true);
            self.transaction.ledger_mut().record(run.reads_if_run());
        }
    }

    fn on_result_part(&mut self, run: &mut Run, frame: &Borrowed, is_public: bool) -> Flow {
        if matches!(run.command, Command::Data(_)) {
            self.snapshot_seen();
        }
        if let Some(names) = run.exported.as_mut().filter(|names| frame.tag() == tag::DATA_ROW && names.len() < 64) {
            let cells = backend::cells(frame)?;
            names.extend(
                cells.iter().flatten().filter(|cell| cell.len() <= 64).map(|cell| String::from_utf8_lossy(cell).into()),
            );
        }
        if frame.tag() == tag::DATA_ROW && run.watches_result() {
            run.result_row(&backend::cells(frame)?);
        }
        let Hidden { columns, is_whole_result } = run.hidden;
        if let (Some(Generating::Recording(values)), tag::DATA_ROW) = (&mut run.generating, frame.tag()) {
            let cells = backend::cells(frame)?;
            values.add_row(frame, &cells[cells.len().saturating_sub(columns)..]);
        }
        let changed = match frame.tag() {
            tag::DATA_ROW if columns > 0 => {
                let cells = backend::cells(frame)?;
                let (visible, hidden) = cells.split_at(cells.len().checked_sub(columns).ok_or(Malformed::Truncated)?);
                run.row(hidden);
                (!is_whole_result).then(|| backend::data_row(visible))
            }
            tag::ROW_DESCRIPTION if columns > 0 && !is_whole_result => {
                Some(backend::without_last_columns(frame, columns)?)
            }
            tag::DATA_ROW
                if matches!(run.command, Command::Show { isolation: true }) && self.transaction.is_protected() =>
            {
                Some(as_serializable(frame)?)
            }
            tag::COPY_IN if !is_public => {
                self.server.abort_copy();
                None
            }
            _ => None,
        };
        if is_public && !is_whole_result {
            self.outbox
                .push_result(changed.as_ref().map_or(frame.as_bytes(), Frame::as_bytes), &mut self.client.output);
            if frame.tag() == tag::COPY_IN {
                self.server.copy_started();
                self.outbox.release(&mut self.client.output);
            }
        }
        Ok(())
    }

    fn on_result_end(&mut self, mut run: Box<Run>, frame: &Borrowed, is_public: bool) -> Flow {
        if matches!(run.command, Command::Data(_)) {
            self.snapshot_seen();
            self.facts.settings.reliance.statement_ended();
        }
        // The client believes that it is in autocommit, where the backend would warn of a COMMIT or a ROLLBACK.
        if is_public && run.command.ends_transaction() && self.server.confirmed().is_wrapped {
            let warning = Fields::warning(code::NO_ACTIVE_TRANSACTION, "there is no transaction in progress");
            self.outbox.push(warning.frame().as_bytes());
        }
        let repeated = match run.generating.take() {
            Some(Generating::Recording(values)) if frame.tag() == tag::COMMAND_COMPLETE => {
                self.generated.keep(values, frame);
                None
            }
            Some(Generating::Repeating(values)) => Some(values),
            _ => None,
        };
        if let Some(values) = repeated.filter(|_| is_public) {
            values.replies().iter().for_each(|reply| self.outbox.push(reply.as_bytes()));
        } else if is_public {
            let reset = matches!(run.command, Command::SetTransaction { reset: true, .. })
                .then(|| backend::command_complete("RESET"));
            self.outbox.push_tag(reset.as_ref().map_or(frame.as_bytes(), Frame::as_bytes), &mut self.client.output);
        }
        self.server.confirm(&run.command);
        // This attempt is being given up, so its end is not the end of the client's transaction.
        if self.outbox.transcript.has_diverged() || self.private_answer.is_some() && run.command.ends_transaction() {
            return Ok(());
        }
        let command_tag = (frame.tag() == tag::COMMAND_COMPLETE).then(|| frame.reader().string()).transpose()?;
        self.complete(run, command_tag)
    }

    fn on_notice(&mut self, frame: &Borrowed) -> Flow {
        if self.private_answer.is_some() {
            return Ok(());
        }
        let Some(expected) = self.server.next_expected() else {
            self.outbox.push_aside(frame.as_bytes(), &mut self.client.output);
            return Ok(());
        };
        let notice = Fields::parse(frame)?;
        // The client's BEGIN takes over our block, and the backend warns that one is open already.
        let is_begin = matches!(&expected.reply, Reply::Result(run) if matches!(run.command, Command::Begin(_)));
        if is_begin && self.server.confirmed().is_wrapped && notice.code() == code::ACTIVE_TRANSACTION {
            return Ok(());
        }
        let (is_internal, rewrite) = (expected.is_internal, expected.rewrite.clone());
        let notice =
            rewrite.iter().fold(notice, |notice, rewrite| rewrite.remap(notice, self.settings.encoding)).frame();
        match (is_internal, self.batch.is_query) {
            // It comes from the commit, such as from a deferred trigger, so the results before it must stay held.
            (true, true) => self.outbox.push_before_tag(notice.as_bytes()),
            (true, false) => self.outbox.push(notice.as_bytes()),
            // A long statement's notices report its progress.
            (false, _) => {
                self.outbox.push(notice.as_bytes());
                self.outbox.release(&mut self.client.output);
            }
        }
        Ok(())
    }

    fn on_ready(&mut self, frame: &Borrowed) -> Flow {
        let block = match frame.reader().u8()? {
            b'I' => Block::Idle,
            b'T' => Block::Explicit,
            b'E' => Block::Failed,
            status => return Err(Malformed::Unexpected(status).into()),
        };
        if !self.server.ready(block) {
            return Err(Interrupt::fatal(
                code::PROTOCOL_VIOLATION,
                "the backend ran fewer statements than the query holds",
            ));
        }
        self.facts.settings.reliance.settings_reported();
        Ok(())
    }

    fn on_error(&mut self, frame: &Borrowed) -> Flow {
        let mut error = Fields::parse(frame)?;
        if error.is_fatal() || self.server.drained().is_some() {
            return Err(Interrupt::Closed(Some(error)));
        }
        let failed = self.server.failed();
        self.names.cancel_pending();
        // The backend has skipped the change of level, or failed it.
        if std::mem::take(&mut self.facts.is_switching) {
            self.transaction.switch_failed();
        }
        if self.facts.snapshot_id == SnapshotId::Asked {
            self.facts.snapshot_id = SnapshotId::Unasked;
        }
        self.transaction.commit_failed(|| Fields::unsupported("a COMMIT of this transaction has failed; roll it back"));

        let (mut statement, mut plans) = (None, Vec::new());
        if let Some(Expected { reply, is_internal, rewrite }) = failed {
            plans = self.suspects(&error, rewrite.as_deref());
            let is_of_prepared =
                matches!(&reply, Reply::Result(run) if run.is_indirect) && UNDEFINED_OBJECTS.contains(&error.code());
            error = rewrite
                .iter()
                .filter(|_| !is_of_prepared)
                .fold(error, |error, rewrite| rewrite.remap(error, self.settings.encoding));
            let run = match reply {
                Reply::Result(run) => Some(run),
                // An error in the statement's own text, or for want of a privilege, depends on no row.
                _ if error.code().starts_with(STATIC_ERROR_CLASS) && error.get(Fields::CONTEXT).is_none() => None,
                Reply::Acknowledgement(Acknowledgement { early_read: Some(early_read), .. }) => {
                    Some(self.failed_run(early_read))
                }
                _ => None,
            };
            if let Some(mut run) = run {
                error = run.refusal.take().filter(|_| error.code() != IN_FAILED_TRANSACTION).unwrap_or(error);
                // The client sent this in autocommit and we wrapped it in BEGIN, so a COMMIT inside it fails because of us.
                if self.server.confirmed().is_wrapped && !self.batch.has_several && error.code() == INVALID_TERMINATION
                {
                    error = Fields::unsupported(match run.inner_commit {
                        InnerCommit::MayReleaseFenceLock => {
                            "a routine that commits cannot use pg_advisory_unlock_all; release its locks one by one"
                        }
                        _ => "a routine that commits must be the first statement of its transaction",
                    });
                }
                // SET CONSTRAINTS, by itself or in a routine, runs the checks of earlier statements.
                let indirect = matches!(run.command, Command::Inert { .. }) || error.get(Fields::CONTEXT).is_some();
                if indirect && error.code().starts_with(INTEGRITY_VIOLATION_CLASS) {
                    self.transaction.ledger_mut().expire_checks();
                }
                run.time(&self.transaction, false);
                statement = run.finish(Ending::Failed);
                if is_internal && self.batch.is_query && self.private_answer.is_none() {
                    self.outbox.withdraw(Withdraw::Tag);
                }
            }
        }
        if let Some(answer) = &mut self.private_answer {
            if answer.is_ok() {
                *answer = Err(error);
            }
            return Ok(());
        }
        let (error, abort) = self.classify(error, statement.as_ref());
        if let Some((footprint, _)) = statement {
            self.transaction.ledger_mut().record(footprint);
        }
        if plans.is_empty() {
            return self.fail_statement(error, abort);
        }
        self.suspect = Some(Box::new(Suspect { error, abort, plans }));
        Ok(())
    }
}

/// A row of SHOW, with the level that the client is given in place of the one that the backend runs.
fn as_serializable(row: &Borrowed) -> Result<Frame, Malformed> {
    let mut cells = backend::cells(row)?;
    let value = match cells.as_mut_slice() {
        [value] | [Some(b"transaction_isolation" | b"default_transaction_isolation"), value, _] => Some(value),
        _ => None,
    };
    if let Some(value) = value.filter(|value| **value == Some(Level::RepeatableRead.name().as_bytes())) {
        *value = Some(Level::Serializable.name().as_bytes());
    }
    Ok(backend::data_row(&cells))
}
