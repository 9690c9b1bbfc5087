//! Mode `observe` counts as anomalies only the histories that are.

use super::*;

/// The counts of certain and of undecided anomalies.
async fn anomalies(proxy: &Proxy) -> (f64, f64) {
    let of = async |evidence| count(proxy, "anomalies", ("evidence", evidence)).await;
    (of("snapshot").await + of("inferred").await, of("undecided").await)
}

#[tokio::test]
async fn correct_code_is_not_reported_and_a_lost_update_is() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &["--mode", "observe"]).await;
    let (first, second, direct) = (proxy.connect().await, proxy.connect().await, db.connect().await);
    for lock in [&format!("{READ} FOR UPDATE"), "SELECT pg_advisory_xact_lock(1)", BUMP] {
        first.run(&format!("BEGIN; {lock}; {BUMP}")).await;
        second.run("BEGIN").await;
        after_wait(&direct, &first, second.run(lock)).await;
        second.run(&format!("{READ}; UPDATE account SET balance = 5 WHERE id = 1; COMMIT")).await;
    }
    assert_eq!(anomalies(&proxy).await, (0.0, 0.0));

    let unrelated = ["id % 2 = 0", "id = (SELECT id FROM entry)"];
    for condition in unrelated.iter().chain(&["id = 1"]) {
        first.run(&format!("BEGIN; SELECT balance FROM account WHERE {condition}")).await;
        second.run(BUMP).await;
        first.run(&format!("{BUMP}; COMMIT")).await;
        assert_eq!(anomalies(&proxy).await.0, f64::from(*condition == "id = 1"), "{condition}");
    }
    assert_eq!(anomalies(&proxy).await.1, 2.0);
    assert_eq!(count(&proxy, "enforcement_forecasts", ("outcome", "queued")).await, 3.0);
}
