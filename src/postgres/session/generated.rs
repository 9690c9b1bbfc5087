//! Gives a replay the generated values that the client has seen. `planner/generated.rs` says which may be given again.

use std::sync::Arc;

use super::Session;
use super::rewrite::Edit;
use crate::footprint::Origin;
use crate::postgres::wire::{Borrowed, Frame};
use crate::sql::analysis::{Generated, Plan, hold_values};
use crate::sql::postgres::control::Statement;
use crate::transaction::{Planned, Transcript};

/// What the statements of the open transaction have generated, in their order.
#[derive(Default)]
pub struct GeneratedValues {
    statements: Vec<Option<Arc<Values>>>,
    /// The number of the next such statement in this attempt.
    next: usize,
    bytes: usize,
    draws: Draws,
}

/// What this attempt has done with sequences. A statement that is given its numbers again draws none, so it leaves
/// `currval` and `lastval` as they are.
#[derive(Clone, Copy, Default)]
struct Draws {
    /// The statement that is being sent is given its values again.
    is_holding: bool,
    has_drawn: bool,
    /// A number was drawn before one that was given again, and the backend takes the first for the later.
    is_out_of_order: bool,
    /// Numbers that an earlier attempt drew may be drawn again.
    has_reset: bool,
}

#[derive(Clone)]
pub struct Values {
    statement: Origin,
    number: usize,
    /// The rows and the tag of a query.
    replies: Option<Vec<Frame>>,
    /// The appended columns of each row of an INSERT.
    rows: Vec<Vec<Option<Vec<u8>>>>,
    bytes: usize,
}

/// What a run does about generated values.
#[derive(Clone)]
pub enum Generating {
    Recording(Box<Values>),
    /// The backend gives no rows, and the client gets these replies.
    Repeating(Arc<Values>),
}

impl GeneratedValues {
    pub fn rewind(&mut self) {
        (self.next, self.draws) = (0, Draws::default());
    }

    /// Call for each data statement that is sent. False if it calls `currval` or `lastval`, and would get a wrong answer.
    pub fn note_statement(&mut self, plan: &Plan) -> bool {
        let draws = &mut self.draws;
        let is_answered_truly = !(plan.session_use.reads_last_drawn && draws.is_out_of_order);
        match std::mem::take(&mut draws.is_holding) {
            true => draws.is_out_of_order |= draws.has_drawn,
            false => draws.has_drawn |= plan.session_use.may_draw,
        }
        draws.has_reset |= plan.may_reset_sequences();
        is_answered_truly
    }

    /// A run has ended with this tag.
    pub fn keep(&mut self, mut values: Box<Values>, tag: &Borrowed) {
        values.replies.iter_mut().for_each(|replies| replies.push(tag.detached()));
        self.bytes += values.bytes;
        if let Some(slot) = self.statements.get_mut(values.number).filter(|_| self.bytes <= Transcript::MAX_BYTES) {
            *slot = Some(values.into());
        }
    }
}

impl Values {
    /// `hidden` are the columns that the proxy appended.
    pub fn add_row(&mut self, row: &Borrowed, hidden: &[Option<&[u8]>]) {
        self.bytes += size_of::<Frame>() + row.as_bytes().len();
        match &mut self.replies {
            _ if self.bytes > Transcript::MAX_BYTES => {}
            Some(replies) => replies.push(row.detached()),
            None => self.rows.push(hidden.iter().map(|cell| cell.map(<[u8]>::to_vec)).collect()),
        }
    }

    pub fn replies(&self) -> &[Frame] {
        self.replies.as_deref().unwrap_or_default()
    }
}

impl Session {
    /// Call for each data statement that is bound or sent as a Query, with the masked text that its span refers to. In a
    /// replay, it also gives the edits that keep the statement from generating new values.
    pub(super) fn follow_generated(
        &mut self,
        planned: &Planned,
        statement: &Statement,
        text: &[u8],
    ) -> (Option<Generating>, Vec<Edit>) {
        let generated = &planned.plan.generated;
        let may_replay = self.outbox.transcript.is_replayable() && self.transaction.setup().max_retries > 0;
        if !may_replay || !matches!(generated, Generated::Rows | Generated::Columns(_)) {
            return (None, Vec::new());
        }
        let GeneratedValues { statements, next, draws, .. } = &mut self.generated;
        let (number, span) = (std::mem::replace(next, *next + 1), statement.span.clone());
        statements.resize(statements.len().max(number + 1), None);
        let is_seen =
            |values: &Arc<Values>| values.statement == planned.plan.origin && !self.outbox.transcript.is_caught_up();
        let held = statements[number].clone().filter(|values| is_seen(values) && !draws.has_reset);
        draws.is_holding = held.is_some();
        match (held, generated) {
            (Some(values), Generated::Columns(insert)) => {
                let splices =
                    hold_values(&text[span.clone()], self.settings.lexing, insert, &values.rows).unwrap_or_default();
                let edit = |(at, text): (std::ops::Range<usize>, String)| {
                    Edit::replace(span.start + at.start..span.start + at.end, text)
                };
                (None, splices.into_iter().map(edit).collect())
            }
            (Some(values), _) => (Some(Generating::Repeating(values)), vec![Edit::insert(span.end, " LIMIT 0")]),
            (None, _) => {
                let (statement, replies) =
                    (planned.plan.origin.clone(), matches!(generated, Generated::Rows).then(Vec::new));
                (
                    Some(Generating::Recording(Box::new(Values {
                        statement,
                        number,
                        replies,
                        rows: Vec::new(),
                        bytes: 0,
                    }))),
                    Vec::new(),
                )
            }
        }
    }
}
