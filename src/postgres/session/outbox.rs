//! Replies on their way to the client. They are held for as long as the client cannot be waiting for them, so that a
//! failed commit or a retry can still take them back.

use std::sync::Arc;

use bytes::BytesMut;

use crate::postgres::peer::Peer;
use crate::postgres::wire::Frame;
use crate::transaction::{Budget, Transcript};

pub struct Outbox {
    pub transcript: Transcript,
    /// Notifications and stray notices. They belong to no transaction, so they are neither replayed nor withdrawn.
    asides: BytesMut,
    /// The ParameterStatus that the client last had for each setting, and any newer one.
    parameters: Vec<(Frame, Option<Frame>)>,
    has_newer_parameters: bool,
    /// Where the latest statement's result starts among the held bytes, and where its tag starts and ends.
    result_start: Option<usize>,
    last_result: Option<[usize; 3]>,
}

/// How much of the last statement's result a failed commit takes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Withdraw {
    /// As PostgreSQL does after a simple query.
    Tag,
    /// Some drivers miss an error that follows a result.
    Result,
}

impl Outbox {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self {
            transcript: Transcript::new(budget),
            asides: BytesMut::new(),
            parameters: Vec::new(),
            has_newer_parameters: false,
            result_start: None,
            last_result: None,
        }
    }

    pub fn push(&mut self, reply: &[u8]) {
        self.transcript.push(reply);
    }

    /// Lets a backlog out, so that any amount of replies streams.
    pub fn make_room(&mut self, out: &mut BytesMut) {
        if self.transcript.held_bytes() >= Peer::BACKLOG_BYTES {
            self.release(out);
        }
    }

    /// Adds a part of a statement's result.
    pub fn push_result(&mut self, reply: &[u8], out: &mut BytesMut) {
        self.make_room(out);
        self.result_start.get_or_insert(self.transcript.held_bytes());
        self.transcript.push(reply);
    }

    /// Adds the message that ends a statement's result.
    pub fn push_tag(&mut self, reply: &[u8], out: &mut BytesMut) {
        self.make_room(out);
        let tag_start = self.transcript.held_bytes();
        self.transcript.push(reply);
        self.last_result =
            Some([self.result_start.take().unwrap_or(tag_start), tag_start, self.transcript.held_bytes()]);
    }

    /// Does nothing if another reply has followed the result, since the client must learn of that one.
    pub fn withdraw(&mut self, how_much: Withdraw) {
        if let Some([start, tag_start, end]) = self.last_result.take()
            && end == self.transcript.held_bytes()
        {
            self.transcript.withdraw_after(if how_much == Withdraw::Tag { tag_start } else { start });
        }
    }

    /// Lifts the last tag out, lets `reply` in before it, and puts it back.
    pub fn push_before_tag(&mut self, reply: &[u8]) {
        match self.last_result {
            Some([start, tag_start, end]) if end == self.transcript.held_bytes() && tag_start < end => {
                let tag = self.transcript.withdraw_after(tag_start);
                self.transcript.push(reply);
                self.transcript.push(&tag);
                self.last_result = Some([start, tag_start + reply.len(), end + reply.len()]);
            }
            _ => self.push(reply),
        }
    }

    pub fn push_aside(&mut self, message: &[u8], out: &mut BytesMut) {
        self.asides.extend_from_slice(message);
        if self.asides.len() >= Peer::BACKLOG_BYTES {
            self.release_asides(out);
        }
    }

    /// The first report of a setting is taken as told, since all come with the login.
    ///
    /// The backend reports to us more often than to a client, so a change that is undone within a batch is left out.
    pub fn push_parameter(&mut self, status: Frame) {
        let name = |frame: &Frame| frame.reader().string().ok().map(<[u8]>::to_vec);
        let told = self.parameters.iter().position(|(told, _)| name(told) == name(&status));
        // Moving it to the end keeps changes in the order that the backend reported them.
        let told = told.map_or_else(|| status.clone(), |at| self.parameters.remove(at).0);
        let newer = (told != status).then_some(status);
        self.parameters.push((told, newer));
        self.has_newer_parameters = self.parameters.iter().any(|(_, newer)| newer.is_some());
    }

    fn has_asides(&self) -> bool {
        !self.asides.is_empty() || self.has_newer_parameters
    }

    pub fn release_asides(&mut self, out: &mut BytesMut) {
        if !self.asides.is_empty() {
            out.extend_from_slice(&std::mem::take(&mut self.asides));
        }
        if !std::mem::take(&mut self.has_newer_parameters) {
            return;
        }
        for (told, newer) in &mut self.parameters {
            if let Some(status) = newer.take() {
                out.extend_from_slice(status.as_bytes());
                *told = status;
            }
        }
    }

    pub fn release(&mut self, out: &mut BytesMut) {
        (self.result_start, self.last_result) = (None, None);
        self.transcript.release(out);
    }

    /// Ends a batch. As in PostgreSQL, the asides come just before its ReadyForQuery.
    pub fn release_with_ready(&mut self, ready: &[u8], out: &mut BytesMut) {
        if self.has_asides() && self.transcript.is_caught_up() {
            self.release(out);
            self.release_asides(out);
        }
        self.transcript.push(ready);
        self.release(out);
    }

    /// Begins another attempt, and returns what the last one had not released.
    pub fn rewind(&mut self) -> BytesMut {
        (self.result_start, self.last_result) = (None, None);
        self.transcript.rewind()
    }
}
