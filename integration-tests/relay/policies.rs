//! Transactions that are not protected: under `--protect requested`, and in mode `observe`.

use super::{ACCOUNTS, write_skew};
use crate::support::*;

const BACKEND_LEVEL: &str = "SELECT current_setting('transaction_isolation')";

#[tokio::test]
async fn only_transactions_that_ask_are_protected() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &["--protect", "requested", "--retries", "0"]).await;
    for (session, begin, level, outcome) in [
        ("", "BEGIN", "read committed", "00000"),
        ("", "BEGIN ISOLATION LEVEL REPEATABLE READ", "repeatable read", "00000"),
        ("", "BEGIN ISOLATION LEVEL SERIALIZABLE", "repeatable read", "40001"),
        ("", "BEGIN ISOLATION LEVEL DAEMON SNAPSHOT", "repeatable read", "40001"),
        ("", "BEGIN; SET TRANSACTION ISOLATION LEVEL DAEMON SNAPSHOT", "repeatable read", "40001"),
        ("", "BEGIN ISOLATION LEVEL SERIALIZABLE; COMMIT AND CHAIN", "repeatable read", "40001"),
        ("SET default_transaction_isolation = serializable", "BEGIN", "repeatable read", "40001"),
        (
            "SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL DAEMON SNAPSHOT",
            "BEGIN",
            "repeatable read",
            "40001",
        ),
        (
            "SET default_transaction_isolation = serializable",
            "BEGIN ISOLATION LEVEL READ COMMITTED",
            "read committed",
            "00000",
        ),
    ] {
        let (first, second) = (proxy.connect().await, proxy.connect().await);
        first.run(session).await;
        second.run(session).await;
        first.run(begin).await;
        assert_eq!(first.value(BACKEND_LEVEL).await, level, "{session}; {begin}");
        first.run("ROLLBACK").await;
        assert_eq!(write_skew(&first, &second, begin).await, outcome, "{session}; {begin}");
    }
}

#[tokio::test]
async fn observing_changes_no_level_and_refuses_nothing() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &["--mode", "observe"]).await;
    let (first, second) = (proxy.connect().await, proxy.connect().await);
    assert_eq!(first.value(BACKEND_LEVEL).await, "read committed");
    assert_eq!(first.value("SHOW transaction_isolation").await, "read committed");
    for (begin, evidence) in [("BEGIN ISOLATION LEVEL REPEATABLE READ", "snapshot"), ("BEGIN", "inferred")] {
        assert_eq!(write_skew(&first, &second, begin).await, "00000");
        assert_eq!(proxy.metrics().await.sum("unskew_anomalies_total", &[("evidence", evidence)]), 1.0, "{begin}");
    }
}
