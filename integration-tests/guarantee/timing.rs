//! A proxy knows only intervals. These tests hold up a message behind it, so that a snapshot or a commit lands at the
//! far end of its interval, or block a commit inside the server.

use std::time::Duration;

use super::papers::ITEMS;
use crate::support::wire::*;
use crate::support::*;

fn read(item: char) -> String {
    format!("SELECT amount FROM item WHERE name = '{item}';")
}

fn write(item: char) -> String {
    format!("UPDATE item SET amount = 0 WHERE name = '{item}';")
}

async fn items() -> Database {
    Database::with(&format!("{}; {}", ITEMS.create, ITEMS.fill)).await
}

async fn behind_a_forwarder(mode: &str) -> (Database, Forwarder, Proxy) {
    let db = items().await;
    let backend = Forwarder::start(&db).await;
    let proxy = Proxy::start(&backend, &["--mode", mode, "--retries", "0"]).await;
    (db, backend, proxy)
}

/// A Query that the proxy may answer at once or only after something else has moved.
struct Pending {
    wire: Wire,
    replies: Vec<Message>,
}

impl Pending {
    /// Sends `sql`, and gives it a moment to finish. Either way must be safe, so a slow machine only tests less.
    async fn send(mut wire: Wire, sql: &str) -> Self {
        let mut replies = Vec::new();
        wire.send(&[query(sql)]).await;
        let answered = wire.receive_until(&mut replies, |reply| reply.tag == b'Z');
        let _ = tokio::time::timeout(Duration::from_millis(200), answered).await;
        Self { wire, replies }
    }

    /// The values read, or `None` after a serialization failure.
    async fn outcome(mut self) -> Option<Vec<String>> {
        if self.replies.last().is_none_or(|reply| reply.tag != b'Z') {
            self.replies.extend(self.wire.until(b"Z").await);
        }
        let errors = errors(&self.replies);
        assert!(errors.iter().all(|code| code == "40001"), "{:?}", self.replies);
        errors.is_empty().then(|| self.replies.iter().filter(|reply| reply.tag == b'D').map(Message::summary).collect())
    }
}

/// Runs `sql` in a transaction, whose COMMIT, or the reply to it, is then held up.
async fn commit_slowly(backend: &Forwarder, proxy: &Proxy, sql: &str, held: Direction) -> Pending {
    let mut wire = proxy.wire().await;
    assert!(wire.query(&format!("BEGIN; {sql}")).await.ends_with("Z T"));
    backend.hold_on(held, "COMMIT");
    wire.send(&[query("COMMIT")]).await;
    backend.wait_until_holding().await;
    Pending { wire, replies: Vec::new() }
}

in_every_mode!(a_reader_does_not_see_commits_in_an_impossible_order);
async fn a_reader_does_not_see_commits_in_an_impossible_order(mode: &str) {
    let (_db, backend, proxy) = behind_a_forwarder(mode).await;
    let first = commit_slowly(&backend, &proxy, &(read('x') + &write('y')), Direction::ToServer).await;
    let second = Pending::send(proxy.wire().await, &write('x')).await;
    let reader = Pending::send(proxy.wire().await, &(read('x') + &read('y'))).await;
    backend.release();
    assert!(first.outcome().await.is_some());
    second.outcome().await;
    assert_ne!(reader.outcome().await, Some(vec!["D 0".into(), "D 50".into()]), "the second without the first");
}

in_every_mode!(a_commit_on_its_way_counts);
async fn a_commit_on_its_way_counts(mode: &str) {
    let (_db, backend, proxy) = behind_a_forwarder(mode).await;
    let first = commit_slowly(&backend, &proxy, &(read('x') + &write('y')), Direction::ToServer).await;
    let second = Pending::send(proxy.wire().await, &(read('y') + &write('x'))).await;
    backend.release();
    assert!(first.outcome().await.is_some());
    assert_ne!(second.outcome().await, Some(vec!["D 50".into()]));
}

in_every_mode!(a_commit_whose_reply_is_late_may_have_been_seen);
async fn a_commit_whose_reply_is_late_may_have_been_seen(mode: &str) {
    let (_db, backend, proxy) = behind_a_forwarder(mode).await;
    let mut pivot = proxy.wire().await;
    pivot.query(&format!("BEGIN; {}", read('x'))).await;
    let writer = commit_slowly(&backend, &proxy, &write('x'), Direction::ToClient).await;
    let reader = Pending::send(proxy.wire().await, &(read('x') + &read('y'))).await;
    let pivot = Pending::send(pivot, &(write('y') + "COMMIT")).await;
    backend.release();
    assert!(writer.outcome().await.is_some());
    let (seen, pivot) = (reader.outcome().await, pivot.outcome().await);
    assert!(pivot.is_none() || seen != Some(vec!["D 0".into(), "D 50".into()]), "the read-only anomaly");
}

in_every_mode!(a_snapshot_whose_reply_is_late_may_be_old);
async fn a_snapshot_whose_reply_is_late_may_be_old(mode: &str) {
    let (_db, backend, proxy) = behind_a_forwarder(mode).await;
    let mut slow = proxy.wire().await;
    backend.hold_on(Direction::ToClient, "amount");
    slow.send(&[query(format!("BEGIN; {}", read('x')))]).await;
    backend.wait_until_holding().await;
    proxy.connect().await.run(&(read('y') + &write('x'))).await;
    backend.release();
    assert_eq!(transcript(&slow.until(b"Z").await), "C BEGIN, T, D 50, C SELECT 1, Z T");
    assert_eq!(Pending::send(slow, &(write('y') + "COMMIT")).await.outcome().await, None);
}

// The second COMMIT waits in the server for the first transaction to end. If the proxy made the first wait for the
// second in turn, no deadlock detector would see it.
in_every_mode!(a_commit_that_waits_in_the_server_holds_up_nobody_for_good);
async fn a_commit_that_waits_in_the_server_holds_up_nobody_for_good(mode: &str) {
    let (db, _backend, proxy) = behind_a_forwarder(mode).await;
    let direct = db.connect().await;
    let (mut first, mut second) = (proxy.wire().await, proxy.wire().await);
    first.query("CREATE TABLE seat (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)").await;
    first.query(&format!("BEGIN; INSERT INTO seat VALUES (1); {}", write('x'))).await;
    second.query(&format!("BEGIN; INSERT INTO seat VALUES (1); {}", read('x'))).await;
    second.send(&[query("COMMIT")]).await;
    let blockers = format!("SELECT cardinality(pg_blocking_pids({}))", second.pid());
    eventually("the commit to wait", async || direct.value(&blockers).await == "1").await;

    proxy.connect().await.run(&(read('y') + &write('z'))).await;
    let mut ends = [first.query("COMMIT").await, transcript(&second.until(b"Z").await)];
    ends.sort();
    assert!(ends[0] == "C COMMIT, Z I" && ["E 23505, Z I", "E 40001, Z I"].contains(&&*ends[1]), "{ends:?}");
}

/// The proxy keeps an autocommit write open until it is certified, which the client never asked for.
#[tokio::test]
async fn holding_an_autocommit_write_is_not_idling_in_a_transaction() {
    let db = items().await;
    let backend = Forwarder::with_delays(&db, seed(), Duration::from_millis(30)).await;
    let proxy = Proxy::start(&backend, &[]).await;
    let mut wire = Wire::connect(&proxy, &[("idle_in_transaction_session_timeout", "5")]).await;
    for _ in 0..15 {
        assert_eq!(wire.query(&write('x')).await, "C UPDATE 1, Z I");
        assert_eq!(transcript(&wire.exchange(&synced(&write('x'))).await), "1, 2, C UPDATE 1, Z I");
    }
}
