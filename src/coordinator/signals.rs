//! How others interrupt a session.

use std::future::poll_fn;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};

use futures_util::task::AtomicWaker;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// The client has cancelled its request.
    Cancel = 1,
    /// The proxy is shutting down, so the session ends once it is between transactions.
    Drain = 2,
    /// The proxy has lost the database's fence, so the session ends at once.
    Fenced = 4,
}

/// Flags that one session polls along with its sockets.
#[derive(Debug, Default)]
pub struct Signals {
    raised: AtomicU8,
    waker: AtomicWaker,
}

impl Signals {
    pub fn raise(&self, signal: Signal) {
        self.raised.fetch_or(signal as u8, SeqCst);
        self.waker.wake();
    }

    pub fn is_raised(&self, signal: Signal) -> bool {
        self.raised.load(SeqCst) & signal as u8 != 0
    }

    /// Lowers a flag, and says whether it was raised.
    pub fn take(&self, signal: Signal) -> bool {
        self.is_raised(signal) && self.raised.fetch_and(!(signal as u8), SeqCst) != 0
    }

    /// Has the task woken by the next signal.
    pub fn register(&self, cx: &Context<'_>) {
        self.waker.register(cx.waker());
    }

    /// Waits for a future, unless the client cancels first.
    pub async fn unless_cancelled<T>(&self, future: impl Future<Output = T>) -> Option<T> {
        let mut future = std::pin::pin!(future);
        poll_fn(|cx| match future.as_mut().poll(cx) {
            Poll::Ready(value) => Poll::Ready(Some(value)),
            Poll::Pending => {
                self.register(cx);
                if self.take(Signal::Cancel) { Poll::Ready(None) } else { Poll::Pending }
            }
        })
        .await
    }
}
