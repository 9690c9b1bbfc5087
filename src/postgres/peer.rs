//! One end of the relay: a socket with a buffer for each direction.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::socket::Socket;
use super::wire::{Frame, Malformed};

pub struct Peer {
    pub socket: Socket,
    pub input: BytesMut,
    pub output: BytesMut,
    /// TLS keeps written bytes in a buffer of its own.
    unflushed: bool,
    /// Whether the last read filled the buffer, so that a larger one would save system calls.
    streaming: bool,
    /// Bytes read and written since the buffers were last known to be small.
    traffic: usize,
    /// A trim has found output that was still to be written.
    owes_trim: bool,
}

/// Drops the front of a buffer. An emptied one starts over, in memory that the processor still has in its cache.
pub fn consume(buffer: &mut BytesMut, count: usize) {
    if count == buffer.len() { buffer.clear() } else { buffer.advance(count) }
}

impl Peer {
    /// Past this much unsent output, we stop taking in what would add to it.
    pub const BACKLOG_BYTES: usize = 64 << 10;
    const QUIET_BYTES: usize = 4 << 10;

    pub fn new(socket: Socket) -> Self {
        let (input, output) = Default::default();
        Self { socket, input, output, unflushed: false, streaming: false, traffic: 0, owes_trim: false }
    }

    pub fn is_congested(&self) -> bool {
        self.output.len() >= Self::BACKLOG_BYTES
    }

    /// Reads whatever has arrived. The end of the stream is an error.
    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.streaming {
            self.input.reserve(Self::BACKLOG_BYTES);
        } else if self.input.capacity() - self.input.len() < Self::QUIET_BYTES / 4 {
            self.input.reserve(Self::QUIET_BYTES);
        }
        let room = self.input.capacity() - self.input.len();
        let count = ready!(pin!(self.socket.read_buf(&mut self.input)).poll(cx))?;
        (self.streaming, self.traffic) = (count == room, self.traffic.saturating_add(count));
        Poll::Ready(if count == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) })
    }

    #[inline]
    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.output.is_empty() && !self.unflushed { Poll::Ready(Ok(())) } else { self.poll_write_all(cx) }
    }

    fn poll_write_all(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.output.is_empty() {
            let count = ready!(Pin::new(&mut self.socket).poll_write(cx, &self.output))?;
            if count == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            consume(&mut self.output, count);
            (self.unflushed, self.traffic) = (self.socket.is_tls(), self.traffic.saturating_add(count));
        }
        if self.unflushed {
            ready!(Pin::new(&mut self.socket).poll_flush(cx))?;
            self.unflushed = false;
        }
        if self.owes_trim {
            self.trim();
        }
        Poll::Ready(Ok(()))
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        poll_fn(|cx| self.poll_flush(cx)).await
    }

    pub async fn close(&mut self) -> io::Result<()> {
        self.flush().await?;
        self.socket.shutdown().await
    }

    pub async fn send(&mut self, frame: &Frame) -> io::Result<()> {
        self.output.extend_from_slice(frame.as_bytes());
        self.flush().await
    }

    /// Reads until `take` finds a whole message.
    pub async fn receive<T>(&mut self, take: impl Fn(&mut BytesMut) -> Result<Option<T>, Malformed>) -> io::Result<T> {
        loop {
            match take(&mut self.input) {
                Ok(Some(message)) => return Ok(message),
                Ok(None) => poll_fn(|cx| self.poll_fill(cx)).await?,
                Err(malformed) => return Err(io::Error::new(io::ErrorKind::InvalidData, malformed)),
            }
        }
    }

    /// Lets go of buffers that a large transfer has grown, so that an idle connection stays small. False if too little
    /// has passed for that.
    pub fn trim(&mut self) -> bool {
        if self.traffic.saturating_add(self.output.len()) < Self::QUIET_BYTES / 2 {
            return false;
        }
        for buffer in [&mut self.input, &mut self.output] {
            if buffer.is_empty() && buffer.try_reclaim(4 * Self::QUIET_BYTES) {
                *buffer = BytesMut::new();
            }
        }
        (self.streaming, self.owes_trim) = (false, !self.output.is_empty());
        if self.input.is_empty() && !self.owes_trim {
            self.traffic = 0;
        }
        true
    }
}
