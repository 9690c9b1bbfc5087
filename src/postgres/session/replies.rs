//! Matches each message from the backend with what was expected, and passes on what is the client's.

use super::link::{self, Acknowledgement, Block, Expected, Step};
use super::outbox::Withdraw;
use super::outdated::Suspect;
use super::probe::Pin;
use super::rewrite::Hidden;
use super::statement::Run;
use super::transaction::Tracking;
use super::{Flow, Interrupt, Session};
use crate::coordinator::{Abort, Ticket};
use crate::postgres::wire::backend::{self, tag};
use crate::postgres::wire::{Borrowed, Fields, Frame, Malformed, Reader, code, frontend};
use crate::sql::analysis::Ending;
use crate::sql::control::{Command, Level};
use crate::telemetry::AbortReason;

const INTEGRITY_VIOLATION_CLASS: &str = "23";
const STATIC_ERROR_CLASS: &str = "42";
const INVALID_TERMINATION: &str = "2D000";
const IN_FAILED_TRANSACTION: &str = "25P02";

impl Session {
    pub(super) fn on_reply(&mut self, frame: &Borrowed) -> Flow {
        match frame.tag() {
            tag::PARAMETER_STATUS => {
                self.outbox.push_parameter(frame.detached());
                let (lexing, expected) = (self.context.lexing, self.context.stale);
                self.context.note_parameter(frame)?;
                // After a reload, the backend has read the last statement's strings otherwise than we did.
                self.open.outran_settings |= !expected && lexing != self.context.lexing && self.open.started.is_some();
                Ok(())
            }
            tag::NOTIFICATION => {
                self.outbox.push_aside(frame.as_bytes(), &mut self.client.output);
                Ok(())
            }
            tag::NOTICE => self.on_notice(frame),
            tag::ERROR => self.on_error(frame),
            tag::READY => self.on_ready(frame),
            _ => match self.link.expected.pop_front() {
                Some(expected) => self.on_expected(expected, frame),
                None => Err(Malformed::Unexpected(frame.tag()).into()),
            },
        }
    }

    fn on_expected(&mut self, mut expected: Expected, frame: &Borrowed) -> Flow {
        let public = !expected.own && self.link.private.is_none();
        if public {
            self.outbox.make_room(&mut self.client.output);
        }
        let ends_result = matches!(
            frame.tag(),
            tag::COMMAND_COMPLETE | tag::EMPTY_QUERY | tag::PORTAL_SUSPENDED | tag::FUNCTION_RESULT
        );
        match (expected.step, frame.tag()) {
            (Step::Acknowledged(acknowledgement), tag::PARSE_COMPLETE | tag::BIND_COMPLETE | tag::CLOSE_COMPLETE) => {
                self.on_acknowledged(acknowledgement);
            }
            (Step::ParameterTypes(prepared), tag::PARAMETER_DESCRIPTION) => {
                let types = frame.reader().list(Reader::u32)?;
                prepared.map(|prepared| prepared.types.set(types));
            }
            (Step::Description(hidden, prepared), tag::ROW_DESCRIPTION) if hidden.columns > 0 || prepared.is_some() => {
                prepared.map(|prepared| prepared.result.compare(frame, hidden.columns)).transpose()?;
                match hidden.sole {
                    _ if !public => {}
                    true => self.outbox.push(backend::NO_DATA),
                    false => self.outbox.push(backend::without_last_columns(frame, hidden.columns)?.as_bytes()),
                }
                return Ok(());
            }
            (Step::Description(..), tag::ROW_DESCRIPTION | tag::NO_DATA) => {}
            (Step::Result(run), _) if ends_result => return self.on_result_end(run, frame, public),
            (Step::Result(mut run), _) => {
                self.on_result_part(&mut run, frame, public)?;
                expected.step = Step::Result(run);
                self.link.expected.push_front(expected);
                return Ok(());
            }
            (Step::OwnResult | Step::Pin, _) if ends_result => {}
            (Step::Pin, _) => {
                if frame.tag() == tag::DATA_ROW {
                    self.open.pin =
                        Pin::Known(backend::cells(frame)?.first().copied().flatten().unwrap_or_default().into());
                }
                self.link.expected.push_front(Expected { step: Step::Pin, ..expected });
                return Ok(());
            }
            (step @ (Step::OwnResult | Step::Unstructured), _) => {
                self.link.copying |= matches!(frame.tag(), tag::COPY_IN | tag::COPY_BOTH);
                match &mut self.link.private {
                    Some(answer) if frame.tag() == tag::DATA_ROW => answer.row = Some(frame.detached()),
                    None if public => {
                        self.outbox.push(frame.as_bytes());
                        self.outbox.release(&mut self.client.output);
                    }
                    _ => {}
                }
                self.link.expected.push_front(Expected { step, ..expected });
                return Ok(());
            }
            (_, unexpected) => return Err(Malformed::Unexpected(unexpected).into()),
        }
        if public {
            self.outbox.push(frame.as_bytes());
        }
        Ok(())
    }

    fn on_acknowledged(&mut self, acknowledgement: Acknowledgement) {
        if acknowledgement.changes_statements {
            self.names.confirm_statement(self.outbox.transcript.is_replayable());
        }
        if acknowledgement.changes_portals {
            self.names.confirm_portal();
        }
        if acknowledgement.proves_snapshot {
            self.open.snapshot_taken();
        }
        if let Some(link::Reader::Bind(portal)) = acknowledgement.reader
            && portal.is_named()
        {
            let reads = self.bound_run(&portal).reads_if_run();
            self.open.transaction.ledger.record(reads);
        }
    }

    fn on_result_part(&mut self, run: &mut Run, frame: &Borrowed, public: bool) -> Flow {
        if matches!(run.command, Command::Data(_)) {
            self.open.snapshot_taken();
        }
        if let Some(names) = run.exported.as_mut().filter(|names| frame.tag() == tag::DATA_ROW && names.len() < 64) {
            let cells = backend::cells(frame)?;
            names.extend(
                cells.iter().flatten().filter(|cell| cell.len() <= 64).map(|cell| String::from_utf8_lossy(cell).into()),
            );
        }
        let Hidden { columns, sole } = run.hidden;
        let changed = match frame.tag() {
            tag::DATA_ROW if columns > 0 => {
                let cells = backend::cells(frame)?;
                let (visible, hidden) = cells.split_at(cells.len().checked_sub(columns).ok_or(Malformed::Truncated)?);
                run.row(hidden);
                (!sole).then(|| backend::data_row(visible))
            }
            tag::ROW_DESCRIPTION if columns > 0 && !sole => Some(backend::without_last_columns(frame, columns)?),
            tag::DATA_ROW if matches!(run.command, Command::Show { isolation: true }) && self.open.is_protected() => {
                Some(as_serializable(frame)?)
            }
            tag::COPY_IN if !public => {
                frontend::put_copy_fail(&mut self.backend.output, "unskew: the transaction is being rolled back");
                self.link.unflushed = self.link.unsynced;
                None
            }
            _ => None,
        };
        if public && !sole {
            self.outbox
                .push_result(changed.as_ref().map_or(frame.as_bytes(), Frame::as_bytes), &mut self.client.output);
            if frame.tag() == tag::COPY_IN {
                self.link.copying = true;
                self.outbox.release(&mut self.client.output);
            }
        }
        Ok(())
    }

    fn on_result_end(&mut self, run: Box<Run>, frame: &Borrowed, public: bool) -> Flow {
        if matches!(run.command, Command::Data(_)) {
            self.open.snapshot_taken();
            self.open.reliance.statement_ended();
        }
        if public && run.ends_our_block {
            let warning = Fields::warning(code::NO_ACTIVE_TRANSACTION, "there is no transaction in progress");
            self.outbox.push(warning.frame().as_bytes());
        }
        if public {
            let reset = matches!(run.command, Command::SetTransaction { reset: true, .. })
                .then(|| backend::command_complete("RESET"));
            self.outbox.push_tag(reset.as_ref().map_or(frame.as_bytes(), Frame::as_bytes), &mut self.client.output);
        }
        // The attempt is void, and its end must not be taken for the transaction's.
        if self.outbox.transcript.has_diverged() || self.link.private.is_some() && run.command.ends_transaction() {
            return Ok(());
        }
        let command_tag = (frame.tag() == tag::COMMAND_COMPLETE).then(|| frame.reader().string()).transpose()?;
        self.complete(run, command_tag)
    }

    fn on_notice(&mut self, frame: &Borrowed) -> Flow {
        if self.link.private.is_some() {
            return Ok(());
        }
        let Some(expected) = self.link.expected.front() else {
            self.outbox.push_aside(frame.as_bytes(), &mut self.client.output);
            return Ok(());
        };
        let notice = Fields::parse(frame)?;
        if matches!(&expected.step, Step::Result(run) if run.adopts_block) && notice.code() == code::ACTIVE_TRANSACTION
        {
            return Ok(());
        }
        let (own, rewrite) = (expected.own, expected.rewrite.clone());
        let notice =
            rewrite.iter().fold(notice, |notice, rewrite| rewrite.remap(notice, self.context.encoding)).frame();
        match (own, self.batch.simple) {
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
        self.link.expected.pop_front_if(|expected| matches!(expected.step, Step::Unstructured));
        if !self.link.expected.pop_front().is_some_and(|expected| matches!(expected.step, Step::Ready)) {
            return Err(Interrupt::fatal(
                code::PROTOCOL_VIOLATION,
                "the backend ran fewer statements than the query holds",
            ));
        }
        self.open.reliance.settings_reported();
        self.link.copying = false;
        self.link.block = match frame.reader().u8()? {
            b'I' => Block::Idle,
            b'T' => Block::Explicit,
            b'E' => Block::Failed,
            status => return Err(Malformed::Unexpected(status).into()),
        };
        Ok(())
    }

    fn on_error(&mut self, frame: &Borrowed) -> Flow {
        let mut error = Fields::parse(frame)?;
        if error.is_fatal() || self.link.expected.is_empty() {
            return Err(Interrupt::Closed(Some(error)));
        }
        // The backend skips everything up to its next ReadyForQuery.
        let skipped = self.link.expected.iter().position(|expected| matches!(expected.step, Step::Ready));
        self.link.awaits_sync = skipped.is_none();
        let failed = self.link.expected.drain(..skipped.unwrap_or(self.link.expected.len())).next();
        self.names.cancel_pending();
        if self.open.pin == Pin::Asked {
            self.open.pin = Pin::Unasked;
        }
        self.link.copying = false;
        self.link.block = if self.link.is_autocommit() { Block::Implicit } else { Block::Failed };
        // An error in answer to a commit means that it did not happen. But a routine may have committed a part.
        if self.open.ending && self.open.tracking != Tracking::Alone {
            self.open.ticket.take().into_iter().for_each(Ticket::abort);
            self.open.doom = Some(error.clone());
        }
        self.open.schema_change = None;

        let (mut statement, mut plans) = (None, Vec::new());
        if let Some(Expected { step, own, rewrite }) = failed {
            plans = self.suspects(&error, rewrite.as_deref());
            error = rewrite.iter().fold(error, |error, rewrite| rewrite.remap(error, self.context.encoding));
            let run = match step {
                Step::Result(run) => Some(run),
                // An error in the statement's own text, or for want of a privilege, depends on no row.
                _ if error.code().starts_with(STATIC_ERROR_CLASS) && error.get(Fields::CONTEXT).is_none() => None,
                Step::Acknowledged(Acknowledgement { reader: Some(reader), .. }) => Some(self.failed_run(reader)),
                _ => None,
            };
            if let Some(mut run) = run {
                error = run.refusal.take().filter(|_| error.code() != IN_FAILED_TRANSACTION).unwrap_or(error);
                if run.confined && error.code() == INVALID_TERMINATION {
                    error = Fields::unsupported(match run.endangers_fence {
                        true => {
                            "a routine that commits cannot use pg_advisory_unlock_all; release its locks one by one"
                        }
                        false => "a routine that commits must be the first statement of its transaction",
                    });
                }
                // SET CONSTRAINTS, by itself or in a routine, runs the checks of earlier statements.
                let indirect = matches!(run.command, Command::Inert { .. }) || error.get(Fields::CONTEXT).is_some();
                if indirect && error.code().starts_with(INTEGRITY_VIOLATION_CLASS) {
                    self.open.transaction.ledger.unsettle_checks();
                }
                statement = run.finish(Ending::Failed);
                if own && self.batch.simple && self.link.private.is_none() {
                    self.outbox.withdraw(Withdraw::Tag);
                }
            }
        }
        if let Some(answer) = &mut self.link.private {
            answer.error.get_or_insert(error);
            return Ok(());
        }
        let reason = match error.code() {
            code::SERIALIZATION_FAILURE => AbortReason::WriteConflict,
            code::DEADLOCK => AbortReason::Deadlock,
            _ => AbortReason::Other,
        };
        let abort = match &statement {
            Some((footprint, origin)) if reason != AbortReason::Other && self.open.abort.is_none() => {
                self.database.collide(reason, &self.context.application, origin, footprint)
            }
            _ => Abort::new(reason, ""),
        };
        if let Some((footprint, _)) = statement {
            self.open.transaction.ledger.record(footprint);
        }
        if plans.is_empty() {
            return self.fail_with(error, abort);
        }
        self.link.suspect = Some(Box::new(Suspect { error, abort, plans }));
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
