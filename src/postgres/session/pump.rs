//! Moves bytes on both sockets. Whatever the session waits for, it keeps reading replies and writing in both
//! directions, so a long pipeline cannot deadlock on full buffers; and it stops reading from one side while the other
//! is not taking what we have for it.

use std::future::poll_fn;
use std::task::Poll;

use super::link::{Block, Expected, Link, Step};
use super::{Flow, Interrupt, Session};
use crate::coordinator::Signal;
use crate::postgres::peer::consume;
use crate::postgres::wire::backend::tag;
use crate::postgres::wire::frontend::Request;
use crate::postgres::wire::{Borrowed, Frame, code};

/// The backend's own limit on a message.
const MAX_REPLY_BYTES: usize = 1 << 31;

impl Session {
    pub(super) async fn next_request(&mut self) -> Flow<Frame> {
        if self.link.expected.len() >= Link::MAX_EXPECTED {
            self.drain().await?;
        }
        loop {
            self.absorb()?;
            if let Some(suspect) = self.link.suspect.take() {
                Box::pin(self.judge(*suspect)).await?;
                continue;
            }
            if let Some(frame) = self.take_request()? {
                return Ok(frame);
            }
            if self.link.expected.is_empty() {
                self.outbox.release(&mut self.client.output);
                if !self.batch.started {
                    self.rest()?;
                }
            }
            self.exchange(true).await?;
        }
    }

    /// The client has had all its replies and has sent nothing more.
    fn rest(&mut self) -> Flow {
        if self.link.block == Block::Idle && self.draining {
            return Err(Interrupt::fatal(
                code::ADMIN_SHUTDOWN,
                "terminating connection because the proxy is shutting down",
            ));
        }
        self.outbox.release_asides(&mut self.client.output);
        if self.backend.trim() | self.client.trim() {
            self.outbox.transcript.trim();
            self.link.expected.shrink_to(16);
        }
        Ok(())
    }

    fn take_request(&mut self) -> Flow<Option<Frame>> {
        if self.backend.is_congested() {
            return Ok(None);
        }
        let frame = self.inbox.take(&mut self.client.input)?;
        if let Some(frame) = &frame {
            self.journal(frame);
        }
        Ok(frame)
    }

    /// Waits until the backend has answered everything sent so far.
    pub(super) async fn drain(&mut self) -> Flow {
        // What has come unasked, such as a FATAL error, must wait until the batch before it has been concluded.
        if self.link.expected.is_empty() {
            return self.release_if_asked();
        }
        loop {
            self.absorb()?;
            if let Some(suspect) = self.link.suspect.take() {
                Box::pin(self.judge(*suspect)).await?;
                continue;
            }
            if self.link.expected.is_empty() {
                return Ok(());
            }
            while self.link.copying
                && let Some(frame) = self.take_request()?
            {
                self.on_copy_message(&frame)?;
            }
            if !self.link.copying {
                self.send_flush();
            }
            self.exchange(self.link.copying).await?;
        }
    }

    fn on_copy_message(&mut self, frame: &Frame) -> Flow {
        match Request::parse(frame)? {
            Request::CopyData(data) => {
                if let Some(Step::Result(run)) = self.link.expected.front_mut().map(|expected| &mut expected.step) {
                    run.copy_data(data);
                }
            }
            Request::CopyEnd => (self.link.copying, self.link.unflushed) = (false, self.link.unsynced),
            // The backend ignores these during COPY. Had it just failed, it would not, so they go no further.
            Request::Sync | Request::Flush => return Ok(()),
            Request::Terminate => return Err(Interrupt::Closed(None)),
            _ => {
                let message = format!("unexpected message type {:?} during COPY from stdin", char::from(frame.tag()));
                return Err(Interrupt::fatal(code::PROTOCOL_VIOLATION, message));
            }
        }
        self.backend.output.extend_from_slice(frame.as_bytes());
        Ok(())
    }

    /// Handles the replies that have arrived.
    fn absorb(&mut self) -> Flow {
        self.release_if_asked()?;
        if self.backend.input.is_empty() {
            return Ok(());
        }
        let mut input = std::mem::take(&mut self.backend.input);
        let mut rest = &input[..];
        let flow = self.on_replies(&mut rest);
        let handled = input.len() - rest.len();
        consume(&mut input, handled);
        self.backend.input = input;
        flow
    }

    fn on_replies(&mut self, input: &mut &[u8]) -> Flow {
        while let Some(frame) = Borrowed::first(input, MAX_REPLY_BYTES)? {
            *input = &input[frame.as_bytes().len()..];
            self.on_reply(&frame)?;
            // Whatever follows the end of a batch must reach the client after it.
            if frame.tag() == tag::READY && self.link.expected.is_empty() || self.link.suspect.is_some() {
                break;
            }
            self.release_if_asked()?;
        }
        Ok(())
    }

    fn release_if_asked(&mut self) -> Flow {
        while let Some(Expected { step: Step::Release, .. }) = self.link.expected.front() {
            self.link.expected.pop_front();
            self.outbox.release(&mut self.client.output);
        }
        if self.outbox.transcript.has_diverged() { Err(Interrupt::Diverged) } else { Ok(()) }
    }

    /// Writes what it can, and returns once there is something new to look at.
    async fn exchange(&mut self, wants_requests: bool) -> Flow {
        poll_fn(|cx| {
            self.signals.register(cx);
            if self.signals.is_raised(Signal::Fenced) {
                let message = "terminating connection because the proxy lost its own connection to the database";
                return Poll::Ready(Err(Interrupt::fatal(code::ADMIN_SHUTDOWN, message)));
            }
            let mut news = self.signals.take(Signal::Drain);
            self.draining |= news;
            let was_congested = self.backend.is_congested();
            if let Poll::Ready(Err(_)) = self.backend.poll_flush(cx) {
                // The reason, if the backend gave one, is waiting to be read.
                self.backend.output.clear();
            }
            news |= was_congested && !self.backend.is_congested();
            if let Poll::Ready(Err(_)) = self.client.poll_flush(cx) {
                return Poll::Ready(Err(Interrupt::Closed(None)));
            }
            if !self.client.is_congested()
                && let Poll::Ready(filled) = self.backend.poll_fill(cx)
            {
                let lost = |_| Interrupt::fatal(code::CONNECTION_FAILURE, "the backend closed the connection");
                return Poll::Ready(filled.map_err(lost));
            }
            if wants_requests
                && !self.backend.is_congested()
                && !news
                && let Poll::Ready(filled) = self.client.poll_fill(cx)
            {
                return Poll::Ready(filled.map_err(|_| Interrupt::Closed(None)));
            }
            if news { Poll::Ready(Ok(())) } else { Poll::Pending }
        })
        .await
    }

    /// Relays a physical replication connection, which runs no SQL, byte for byte.
    pub(super) async fn pass_through(&mut self) -> Flow {
        while !self.draining {
            self.backend.output.extend_from_slice(&self.client.input.split());
            self.client.output.extend_from_slice(&self.backend.input.split());
            if self.exchange(true).await.is_err() {
                break;
            }
        }
        Err(Interrupt::Closed(None))
    }
}
