//! The sessions of a database, so that they can be told to end.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::{Database, Signal, Signals};

/// A session's hold on its database.
pub struct Member {
    database: Arc<Database>,
    key: usize,
}

impl Deref for Member {
    type Target = Arc<Database>;

    fn deref(&self) -> &Self::Target {
        &self.database
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.database.members.lock().remove(&self.key);
    }
}

impl Database {
    pub(super) fn join(self: &Arc<Self>, signals: &Arc<Signals>) -> Member {
        let key = Arc::as_ptr(signals).addr();
        self.members.lock().insert(key, signals.clone());
        if self.is_closed() && self.fencing_token().is_some() {
            signals.raise(Signal::Fenced);
        }
        Member { database: self.clone(), key }
    }

    pub(super) fn is_unused(&self) -> bool {
        self.members.lock().is_empty() && self.in_doubt.lock().is_empty()
    }

    pub(super) fn signal(&self, signal: Signal) {
        self.members.lock().values().for_each(|member| member.raise(signal));
    }

    /// Certifies nothing more, and ends the sessions.
    pub(super) fn close(&self) {
        self.closed.store(true, SeqCst);
        self.signal(Signal::Fenced);
    }

    /// Has the monitor end the sessions and let go of the fence. The next login takes it anew.
    pub(crate) fn give_up(&self, reason: &'static str) {
        self.given_up.send_replace(Some(reason));
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }
}
