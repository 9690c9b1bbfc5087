//! Work that the operator leaves unprotected.

use super::*;

const LEVEL: &str = "SELECT current_setting('transaction_isolation')";
const REQUEST: &str = "BEGIN; SET LOCAL unskew.exempt = on";

/// Whether a transaction that begins so can lose an update.
async fn loses_update(proxy: &Proxy, client: &Client, begin: &str) -> bool {
    client.run(begin).await;
    client.run(READ).await;
    proxy.connect().await.run(BUMP).await;
    let has_committed = client.attempt("UPDATE account SET balance = 0 WHERE id = 1; COMMIT").await.is_ok();
    client.run("ROLLBACK").await;
    has_committed
}

#[tokio::test]
async fn a_listed_role_or_application_runs_at_its_own_level() {
    let db = Database::with(ACCOUNTS).await;
    for (flag, names, by) in
        [("--exempt-roles", "nobody, postgres", "role"), ("--exempt-applications", "batch", "application")]
    {
        let proxy = Proxy::start(&db, &[flag, names, "--queue-hold", "0s"]).await;
        let client = proxy.connect().await;
        assert_eq!(loses_update(&proxy, &client, "BEGIN").await, by == "role");
        for (setting, level) in [
            ("SELECT set_config('default_transaction_isolation', 'serializable', false)", "serializable"),
            ("RESET ALL", "read committed"),
        ] {
            client.run("SET application_name = batch").await;
            client.run(setting).await;
            client.run("SET application_name = batch").await;
            assert_eq!(client.value(LEVEL).await, level, "{setting}");
        }
        assert!(loses_update(&proxy, &client, "BEGIN").await);
        assert!(count(&proxy, "exempt_transactions", ("by", by)).await >= 3.0);
    }
}

#[tokio::test]
async fn a_client_exempts_one_transaction_where_the_operator_allows_it() {
    let db = Database::with(ACCOUNTS).await;
    Proxy::start(&db, &[]).await.connect().await.fails(REQUEST, "42501").await;
    let proxy = Proxy::start(&db, &["--exempt-on-request", "on", "--queue-hold", "0s"]).await;
    let client = proxy.connect().await;
    assert!(loses_update(&proxy, &client, REQUEST).await);
    assert_eq!(count(&proxy, "exempt_transactions", ("by", "request")).await, 1.0);
    for begin in [
        "BEGIN",
        &format!("{REQUEST}; COMMIT AND CHAIN"),
        &format!("{REQUEST}; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"),
    ] {
        assert!(!loses_update(&proxy, &client, begin).await, "{begin}");
    }
    for misplaced in [
        "BEGIN; SELECT 1; SET LOCAL unskew.exempt = on",
        "SET unskew.exempt = on",
        &format!("{REQUEST}; SET LOCAL unskew.exempt = off"),
    ] {
        client.fails(misplaced, "25001").await;
        client.run("ROLLBACK").await;
    }
}
