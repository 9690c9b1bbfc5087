//! Answers a plain BEGIN in the backend's place, and sends it with the next message, which saves a round trip.
//!
//! The session handles the BEGIN as any other statement, and reads the replies that the backend would have given. Should the
//! BEGIN fail after all, as a stray cancel request can make it, the backend skips what was sent behind it. So nothing runs
//! outside the block that the client believes in.

use bytes::BytesMut;

use super::{Block, Expected, Internal, Pipeline, Protocol, Reply, Server, Status};
use crate::postgres::wire::frontend::Object;
use crate::postgres::wire::{Borrowed, backend};

pub(super) enum Begin {
    Settled,
    /// It came in a Query.
    HeldQuery,
    /// It came in these messages of the extended protocol, of which the last is the Execute.
    HeldMessages {
        bytes: BytesMut,
        has_parse: bool,
        has_describe: bool,
    },
    /// It has been sent, and the backend has not yet said that it succeeded.
    Sent,
}

impl Begin {
    pub(super) fn settle(&mut self) {
        if matches!(self, Self::Sent) {
            *self = Self::Settled;
        }
    }
}

/// A Bind of the unnamed portal ends so if it has no parameters, and asks for no format or for text.
const PLAIN_BINDS: [&[u8]; 2] = [&[0; 6], &[0, 0, 0, 0, 0, 1, 0, 0]];

impl Server {
    /// Call when a batch whose only statement is a plain BEGIN has been queued, and none of it has left. If it holds nothing
    /// that could fail, it is kept back, and its replies are waiting to be read.
    pub fn hold_begin(&mut self) {
        let is_idle =
            self.protocol == Protocol::Full && self.confirmed.block == Block::Idle && self.peer.input.is_empty();
        let (mut rest, mut tags) = (&self.peer.output[..], smallvec::SmallVec::<[u8; 8]>::new());
        while let Ok(Some(frame)) = Borrowed::first(rest, usize::MAX) {
            let is_plain = match (frame.tag(), frame.body()) {
                (b'Q', text) => text.eq_ignore_ascii_case(b"begin\0") || text.eq_ignore_ascii_case(b"begin;\0"),
                (b'P', unnamed) => unnamed.eq_ignore_ascii_case(b"\0begin\0\0\0"),
                (b'D', b"P\0") | (b'E', [0, _, _, _, _]) | (b'S', _) => true,
                (b'B', [0, after @ ..]) => {
                    after.splitn(2, |byte| *byte == 0).nth(1).is_some_and(|end| PLAIN_BINDS.contains(&end))
                }
                _ => false,
            };
            tags.push(if is_plain { frame.tag() } else { 0 });
            rest = &rest[frame.as_bytes().len()..];
        }
        let (has_parse, has_describe) = (tags.contains(&b'P'), tags.contains(&b'D'));
        let is_query = tags[..] == *b"Q";
        let is_whole = rest.is_empty() && self.expected.len() == tags.len() + usize::from(is_query);
        if !(is_idle && is_whole && matches!(&tags[..], b"Q" | b"BES" | b"BDES" | b"PBES" | b"PBDES")) {
            return;
        }
        let replies = &mut self.peer.input;
        for tag in tags {
            match tag {
                b'P' => replies.extend_from_slice(b"1\0\0\0\x04"),
                b'B' => replies.extend_from_slice(b"2\0\0\0\x04"),
                b'D' => replies.extend_from_slice(backend::NO_DATA),
                b'E' | b'Q' => replies.extend_from_slice(b"C\0\0\0\x0aBEGIN\0"),
                _ => {}
            }
        }
        replies.extend_from_slice(&backend::ready(b'T'));
        let without_sync = self.peer.output.len().saturating_sub(5);
        self.begin = match is_query {
            true => Begin::HeldQuery,
            false => Begin::HeldMessages { bytes: self.peer.output[..without_sync].into(), has_parse, has_describe },
        };
        self.peer.output.clear();
    }

    pub fn holds_begin(&self) -> bool {
        matches!(self.begin, Begin::HeldQuery | Begin::HeldMessages { .. })
    }

    /// Whether the BEGIN has failed, so that the client is in a block that the backend lacks. Call once all is answered.
    pub fn take_lost_begin(&mut self) -> bool {
        let is_lost = matches!(self.begin, Begin::Sent) && self.confirmed.block == Block::Idle;
        self.begin.settle();
        is_lost
    }

    /// The buffer for a message, behind any BEGIN that has been held.
    pub(super) fn output(&mut self) -> &mut BytesMut {
        self.release_begin();
        &mut self.peer.output
    }

    /// Queues a BEGIN that has been held. A Query must not follow before it is answered: after an error the backend would
    /// skip that too, and send no ReadyForQuery.
    pub fn release_begin(&mut self) {
        if !self.holds_begin() {
            return;
        }
        let begun = || Reply::Internal(Some(Status { block: Block::Explicit, is_wrapped: false }));
        match std::mem::replace(&mut self.begin, Begin::Sent) {
            Begin::HeldMessages { bytes, has_parse, has_describe } => {
                self.peer.output.extend_from_slice(&bytes);
                let parsed = has_parse.then(Reply::acknowledgement);
                let described = has_describe.then(|| Reply::Description(Default::default(), None));
                let replies = [parsed, Some(Reply::acknowledgement()), described, Some(begun())];
                self.expected.extend(replies.into_iter().flatten().map(Expected::internal));
                self.pipeline = Pipeline::Unflushed;
            }
            _ => {
                // A Query would have destroyed it.
                self.close(Object::Statement(b""), Expected::internal(Reply::acknowledgement()));
                self.send_internal(&Internal::HeldBegin.text(), &[], begun(), false);
            }
        }
    }
}
