//! Moves bytes on both sockets. Whatever the session waits for, it keeps reading replies and writing in both
//! directions, so a long pipeline cannot deadlock on full buffers; and it stops reading from one side while the other
//! is not taking what we have for it.

use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::server::{Block, Drained, Expected, Reply};
use super::{Flow, Interrupt, Session};
use crate::coordinator::Signal;
use crate::postgres::peer::{Peer, consume};
use crate::postgres::wire::backend::tag;
use crate::postgres::wire::frontend::Request;
use crate::postgres::wire::{Borrowed, Frame, code};

/// The backend's own limit on a message.
const MAX_REPLY_BYTES: usize = 1 << 31;
/// How long a BEGIN is held for the next statement. The transaction's `now()` is late by as much.
const MAX_BEGIN_DELAY: Duration = Duration::from_millis(5);

impl Session {
    pub(super) async fn next_request(&mut self) -> Flow<Frame> {
        if self.server.is_far_behind() {
            self.drain().await?;
        }
        loop {
            self.handle_replies()?;
            if let Some(suspect) = self.suspect.take() {
                Box::pin(self.resolve_suspect(*suspect)).await?;
                continue;
            }
            if let Some(frame) = self.take_request()? {
                return Ok(frame);
            }
            if self.server.drained().is_some() {
                self.outbox.release(&mut self.client.output);
                if !self.batch.has_started {
                    self.go_idle()?;
                }
            }
            if !self.server.holds_begin() {
                self.exchange(true).await?;
            } else if let Ok(exchanged) = timeout(MAX_BEGIN_DELAY, self.exchange(true)).await {
                exchanged?;
            } else {
                Box::pin(self.send_held_begin()).await?;
            }
        }
    }

    /// The client has had all its replies and has sent nothing more.
    fn go_idle(&mut self) -> Flow {
        if self.server.predicted().block == Block::Idle && self.is_shutting_down {
            return Err(Interrupt::fatal(
                code::ADMIN_SHUTDOWN,
                "terminating connection because the proxy is shutting down",
            ));
        }
        self.outbox.release_asides(&mut self.client.output);
        if self.server.trim() | self.client.trim() {
            self.outbox.transcript.trim();
        }
        Ok(())
    }

    fn take_request(&mut self) -> Flow<Option<Frame>> {
        if self.server.is_congested() {
            return Ok(None);
        }
        let frame = self.inbox.take(&mut self.client.input)?;
        if let Some(frame) = &frame {
            self.journal(frame);
        }
        Ok(frame)
    }

    /// Waits until the backend has answered everything sent so far.
    pub(super) async fn drain(&mut self) -> Flow<Drained> {
        // What has come unasked, such as a FATAL error, must wait until the batch before it has been concluded.
        if let Some(drained) = self.server.drained() {
            return self.release_if_asked().map(|()| drained);
        }
        loop {
            self.handle_replies()?;
            if let Some(suspect) = self.suspect.take() {
                Box::pin(self.resolve_suspect(*suspect)).await?;
                continue;
            }
            if let Some(drained) = self.server.drained() {
                return Ok(drained);
            }
            while self.server.is_copying()
                && let Some(frame) = self.take_request()?
            {
                self.on_copy_message(&frame)?;
            }
            if !self.server.is_copying() {
                self.server.flush();
            }
            self.exchange(self.server.is_copying()).await?;
        }
    }

    fn on_copy_message(&mut self, frame: &Frame) -> Flow {
        match Request::parse(frame)? {
            Request::CopyData(_) | Request::CopyEnd => self.server.copy(frame),
            // The backend ignores these during COPY. Had it just failed, it would not, so they go no further.
            Request::Sync | Request::Flush => {}
            Request::Terminate => return Err(Interrupt::Closed(None)),
            _ => {
                let message = format!("unexpected message type {:?} during COPY from stdin", char::from(frame.tag()));
                return Err(Interrupt::fatal(code::PROTOCOL_VIOLATION, message));
            }
        }

        Ok(())
    }

    /// Handles the replies that have arrived.
    fn handle_replies(&mut self) -> Flow {
        self.release_if_asked()?;
        if self.server.input().is_empty() {
            return Ok(());
        }
        let mut input = std::mem::take(self.server.input());
        let mut rest = &input[..];
        let flow = self.on_replies(&mut rest);
        let handled = input.len() - rest.len();
        consume(&mut input, handled);
        *self.server.input() = input;
        flow
    }

    fn on_replies(&mut self, input: &mut &[u8]) -> Flow {
        while let Some(frame) = Borrowed::first(input, MAX_REPLY_BYTES)? {
            *input = &input[frame.as_bytes().len()..];
            self.on_reply(&frame)?;
            // Whatever follows the end of a batch must reach the client after it.
            if frame.tag() == tag::READY && self.server.drained().is_some() || self.suspect.is_some() {
                break;
            }
            self.release_if_asked()?;
        }
        Ok(())
    }

    fn release_if_asked(&mut self) -> Flow {
        while let Some(Expected { reply: Reply::Release, .. }) = self.server.next_expected() {
            self.server.take_expected();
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
            let mut has_news = self.signals.take(Signal::Drain);
            self.is_shutting_down |= has_news;
            let was_congested = self.server.is_congested();
            self.server.write_some(cx);
            has_news |= was_congested && !self.server.is_congested();
            if let Poll::Ready(Err(_)) = self.client.poll_flush(cx) {
                return Poll::Ready(Err(Interrupt::Closed(None)));
            }
            if !self.client.is_congested()
                && let Poll::Ready(filled) = self.server.poll_fill(cx)
            {
                let lost = |_| Interrupt::fatal(code::CONNECTION_FAILURE, "the backend closed the connection");
                return Poll::Ready(filled.map_err(lost));
            }
            if wants_requests
                && !self.server.is_congested()
                && !has_news
                && let Poll::Ready(filled) = self.client.poll_fill(cx)
            {
                return Poll::Ready(filled.map_err(|_| Interrupt::Closed(None)));
            }
            if !wants_requests && self.has_client_left(cx) {
                return Poll::Ready(Err(Interrupt::Closed(None)));
            }
            if has_news { Poll::Ready(Ok(())) } else { Poll::Pending }
        })
        .await
    }

    /// With `client_connection_check_interval`, the backend ends the statement of a client that has gone. It can see only our
    /// connection, so we close that after the same time.
    fn has_client_left(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(interval) = self.settings.client_check_interval else { return false };
        while self.departure.is_none() && self.client.input.len() < Peer::BACKLOG_BYTES {
            match self.client.poll_fill(cx) {
                Poll::Ready(Ok(())) => {}
                Poll::Ready(Err(_)) => self.departure = Some(Box::pin(sleep(interval))),
                Poll::Pending => break,
            }
        }
        self.departure.as_mut().is_some_and(|departure| departure.as_mut().poll(cx).is_ready())
    }

    /// Waits until the client has taken what we have for it.
    pub(super) async fn await_client(&mut self) -> Flow {
        poll_fn(|cx| {
            self.signals.register(cx);
            match self.client.poll_flush(cx) {
                Poll::Pending if !self.signals.is_raised(Signal::Fenced) => Poll::Pending,
                Poll::Ready(Ok(())) => Poll::Ready(Ok(())),
                _ => Poll::Ready(Err(Interrupt::Closed(None))),
            }
        })
        .await
    }

    /// Relays a physical replication connection, which runs no SQL, byte for byte.
    pub(super) async fn pass_through(&mut self) -> Flow {
        while !self.is_shutting_down {
            self.server.splice(&mut self.client);
            if self.exchange(true).await.is_err() {
                break;
            }
        }
        Err(Interrupt::Closed(None))
    }
}
