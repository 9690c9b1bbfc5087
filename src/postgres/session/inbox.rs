//! The client's messages, with a journal of those that belong to the open transaction.

use std::collections::VecDeque;

use bytes::BytesMut;

use crate::postgres::wire::frontend::Request;
use crate::postgres::wire::{Frame, Malformed};

pub struct Inbox {
    journal: Vec<Frame>,
    /// Journalled messages that are to be handled again, before any new one.
    replay: VecDeque<Frame>,
    max_message_bytes: usize,
}

impl Inbox {
    pub fn new(max_message_bytes: usize) -> Self {
        Self { journal: Vec::new(), replay: VecDeque::new(), max_message_bytes }
    }

    pub fn take(&mut self, input: &mut BytesMut) -> Result<Option<Frame>, Malformed> {
        match (self.replay.pop_front(), input.first()) {
            (Some(frame), _) => Ok(Some(frame)),
            (None, Some(tag)) if !Request::is_tag(*tag) => Err(Malformed::Unexpected(*tag)),
            (None, _) => Frame::take(input, self.max_message_bytes),
        }
    }

    /// Whether a whole Sync has already arrived and is next.
    pub fn sync_is_next(&self, input: &[u8]) -> bool {
        self.replay.front().map_or(input, Frame::as_bytes).starts_with(crate::postgres::wire::frontend::SYNC)
    }

    pub fn keep(&mut self, frame: &Frame) {
        self.journal.push(frame.clone());
    }

    pub fn kept(&self) -> usize {
        self.journal.len()
    }

    pub fn forget(&mut self) {
        self.journal.clear();
        self.journal.shrink_to(64);
    }

    /// Has the journal handled again, but for its first `skipped` messages.
    pub fn rewind(&mut self, skipped: usize) {
        self.journal.drain(..).rev().for_each(|frame| self.replay.push_front(frame));
        self.replay.drain(..skipped.min(self.replay.len()));
    }
}
