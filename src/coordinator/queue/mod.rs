//! Makes a statement wait until what it is about to read will stay as it is.
//!
//! A value that the client has seen cannot be mended, so a transaction that has no retry loop must wait first and read
//! then. The queue only schedules. The certifier still decides, so a wrong guess or a wait that is cut short costs an
//! abort at worst.

mod line;
mod place;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use self::line::{Holder, Line, Standing};
pub use self::place::Place;
use crate::footprint::Origin;

pub struct Queue {
    state: Mutex<State>,
    /// How long a holder that sends no statement keeps its places.
    hold: Duration,
}

#[derive(Default)]
struct State {
    line: Line,
    last_holder: u64,
    /// Dropped, which wakes the receivers, when the holder leaves.
    waiters: BTreeMap<Holder, Vec<oneshot::Sender<()>>>,
}

/// The places of one transaction, which it gives up when this is dropped.
pub struct Places {
    queue: Arc<Queue>,
    holder: Holder,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Wait {
    Needless,
    Granted,
    /// It went ahead, since those before it were silent or took too long.
    Expired,
    /// It went ahead, since those before it were waiting for it, with places that these statements had taken.
    Deadlocked(Vec<Origin>),
}

impl Queue {
    /// No statement waits for longer than this many times the hold.
    const MAX_HOLDS: u32 = 10;

    pub fn new(hold: Duration) -> Arc<Self> {
        Arc::new(Self { state: Mutex::default(), hold })
    }

    pub fn is_on(&self) -> bool {
        !self.hold.is_zero()
    }

    pub fn enter(self: &Arc<Self>) -> Places {
        let mut state = self.state.lock();
        state.last_holder += 1;
        Places { queue: self.clone(), holder: Holder(state.last_holder) }
    }
}

impl Places {
    /// Waits for more places, for no longer than the client's `patience`. If the future is dropped, so must `self` be.
    pub async fn take(&self, places: Vec<Place>, patience: Option<Duration>) -> Wait {
        let (Self { queue, holder }, mut wait) = (self, Wait::Needless);
        let longest = queue.hold.saturating_mul(Queue::MAX_HOLDS);
        let deadline = Instant::now() + patience.map_or(longest, |patience| patience.min(longest));
        if !queue.state.lock().line.join(*holder, places) {
            return wait;
        }
        loop {
            let (woken, until) = {
                let (state, now) = (&mut *queue.state.lock(), Instant::now());
                match state.line.standing(*holder, now) {
                    Standing::Behind(other, lapses) if now < deadline => {
                        let (waiter, woken) = oneshot::channel();
                        let waiters = state.waiters.entry(other).or_default();
                        waiters.retain(|waiter| !waiter.is_closed());
                        waiters.push(waiter);
                        (woken, lapses.unwrap_or(now + queue.hold).min(deadline))
                    }
                    standing => {
                        state.line.grant(*holder, now + queue.hold);
                        return match standing {
                            Standing::Free => wait,
                            Standing::Behind(..) | Standing::Overtaking => Wait::Expired,
                            Standing::Deadlocked(statements) => Wait::Deadlocked(statements),
                        };
                    }
                }
            };
            timeout_at(until, woken).await.ok();
            wait = Wait::Granted;
        }
    }

    /// The transaction has sent another statement.
    pub fn renew(&self) {
        self.queue.state.lock().line.renew(self.holder, Instant::now() + self.queue.hold);
    }
}

impl Drop for Places {
    fn drop(&mut self) {
        let mut state = self.queue.state.lock();
        state.line.leave(self.holder);
        let waiters = state.waiters.remove(&self.holder);
        drop(state);
        drop(waiters);
    }
}
