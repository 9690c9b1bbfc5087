//! What a client has been told in one transaction, so that a replay can be held to it.

use std::sync::Arc;

use bytes::BytesMut;

use super::{Budget, Charge};

/// Replies pass through here on their way to the client.
///
/// A reply is first *held*: the client knows nothing of it, so it can still be withdrawn. Once *released* it is
/// remembered, and after [`Transcript::rewind`] the same bytes must come again before anything new is held.
#[derive(Debug)]
pub struct Transcript {
    held: BytesMut,
    released: Vec<u8>,
    /// How much of `released` this attempt has reproduced.
    matched: usize,
    /// The size of the requests that the caller keeps for a replay, which count against the same limit.
    request_bytes: usize,
    replayable: bool,
    diverged: bool,
    charge: Charge,
}

impl Transcript {
    /// Requests and replies kept for one transaction. A larger one runs as usual but is not replayed.
    pub const MAX_BYTES: usize = 1 << 20;

    pub fn new(budget: &Arc<Budget>) -> Self {
        Self {
            held: BytesMut::new(),
            released: Vec::new(),
            matched: 0,
            request_bytes: 0,
            replayable: false,
            diverged: false,
            charge: Charge::new(budget),
        }
    }

    /// Starts afresh, for a transaction that may be replayed. Nothing may be held.
    pub fn start(&mut self) {
        self.abandon();
        self.replayable = true;
    }

    /// Gives up on replaying.
    pub fn abandon(&mut self) {
        self.released.clear();
        self.released.shrink_to(Charge::FREE_BYTES / 4);
        (self.matched, self.request_bytes, self.replayable, self.diverged) = (0, 0, false, false);
        self.charge.set(0);
    }

    pub fn is_replayable(&self) -> bool {
        self.replayable
    }

    pub fn count_request(&mut self, bytes: usize) {
        self.request_bytes += bytes;
        self.check_size();
    }

    /// The requests are about to be counted again.
    pub fn forget_requests(&mut self) {
        self.request_bytes = 0;
    }

    fn check_size(&mut self) {
        let bytes = self.request_bytes + self.released.len();
        if self.replayable && self.is_caught_up() && (bytes > Self::MAX_BYTES || !self.charge.set(bytes)) {
            self.abandon();
        }
    }

    pub fn push(&mut self, reply: &[u8]) {
        match &self.released[self.matched..] {
            _ if self.diverged => {}
            [] => self.held.extend_from_slice(reply),
            expected if expected.starts_with(reply) => self.matched += reply.len(),
            _ => self.diverged = true,
        }
    }

    /// Whether a replay has answered differently from what the client saw.
    pub fn has_diverged(&self) -> bool {
        self.diverged
    }

    /// Whether this attempt has told the client everything that it has seen, and nothing else.
    pub fn is_caught_up(&self) -> bool {
        !self.diverged && self.matched == self.released.len()
    }

    pub fn held_bytes(&self) -> usize {
        self.held.len()
    }

    /// Withdraws what was held after the first `bytes`.
    pub fn withdraw_after(&mut self, bytes: usize) -> BytesMut {
        self.held.split_off(bytes.min(self.held.len()))
    }

    pub fn release(&mut self, out: &mut BytesMut) {
        if self.held.is_empty() {
            return;
        }
        if self.replayable && self.held.len() <= Self::MAX_BYTES {
            self.released.extend_from_slice(&self.held);
            self.matched = self.released.len();
            self.check_size();
        } else {
            self.abandon();
        }
        if out.is_empty() {
            std::mem::swap(out, &mut self.held);
        } else {
            out.extend_from_slice(&self.held);
            self.held.clear();
        }
    }

    /// Lets go of a buffer that a large reply has grown.
    pub fn trim(&mut self) {
        if self.held.is_empty() && self.held.try_reclaim(Charge::FREE_BYTES) {
            self.held = BytesMut::new();
        }
    }

    /// Begins another attempt, and returns what the last one had not released.
    pub fn rewind(&mut self) -> BytesMut {
        (self.matched, self.diverged) = (0, false);
        self.held.split()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_seeing(seen: &[u8]) -> (Transcript, BytesMut) {
        let (mut transcript, mut out) = (Transcript::new(&Budget::new(1 << 30)), BytesMut::new());
        transcript.start();
        transcript.push(seen);
        transcript.release(&mut out);
        transcript.push(b"unseen");
        (transcript, out)
    }

    #[test]
    fn a_faithful_replay_adds_only_what_is_new() {
        let (mut transcript, mut out) = after_seeing(b"ab");
        assert_eq!(transcript.rewind(), "unseen");
        transcript.push(b"a");
        assert!(!transcript.is_caught_up());
        transcript.push(b"b");
        transcript.push(b"c");
        transcript.release(&mut out);
        assert_eq!(out, "abc");
    }

    #[test]
    fn a_different_reply_is_noticed_and_never_released() {
        let (mut transcript, mut out) = after_seeing(b"ab");
        transcript.rewind();
        [b"a", b"x", b"b"].into_iter().for_each(|reply| transcript.push(reply));
        transcript.release(&mut out);
        assert!(transcript.has_diverged());
        assert_eq!(out, "ab");
    }

    #[test]
    fn a_large_transaction_is_not_kept() {
        assert!(!after_seeing(&vec![0; Transcript::MAX_BYTES + 1]).0.is_replayable());
    }
}
