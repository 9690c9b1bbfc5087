//! A transaction may end up with another snapshot, or other rights, than it seemed to begin with.

use super::duet::*;
use crate::support::wire::*;
use crate::support::*;

#[tokio::test]
async fn an_import_that_fails_leaves_the_old_snapshot_on_record() {
    let db = Database::with(PAIR).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let (importer, exporter) = (proxy.connect().await, proxy.connect().await);
    importer.run("BEGIN; PREPARE takes_the_snapshot AS SELECT 1; SAVEPOINT a").await;
    exporter.run(FIRST_FROM_SECOND).await;
    let snapshot = exporter.value("BEGIN; SELECT pg_export_snapshot()").await;
    assert!(importer.attempt(&format!("SET TRANSACTION SNAPSHOT '{snapshot}'")).await.is_err());
    importer.run("ROLLBACK TO a").await;
    importer.fails(&format!("{SECOND_FROM_FIRST}; COMMIT"), "40001").await;
}

#[tokio::test]
async fn a_reader_that_wrote_is_refused_although_it_is_read_only_again() {
    let db = Database::with(PAIR).await;
    let mut steps = vec![(0, vec![query("BEGIN READ ONLY")]), (0, vec![parse("", "COPY t TO STDOUT"), sync()])];
    steps.extend(queries(&[
        (0, "SET TRANSACTION READ WRITE"),
        (0, SECOND_FROM_FIRST),
        (0, "SET TRANSACTION READ ONLY"),
        (1, FIRST_FROM_SECOND),
        (0, "COMMIT"),
    ]));
    let proxy = Proxy::start(&db, &["--mode", "validate", "--retries", "0"]).await;
    assert_eq!(duet(&proxy, ["UTF8"; 2], &steps).await, ["0A000"]);
}

/// Before version 18 a statement can drop the level, and whatever then takes a snapshot replaces the transaction's.
/// The rollback restores the level and keeps the new snapshot.
#[tokio::test]
async fn a_snapshot_that_moved_under_a_rollback_does_not_commit() {
    const LOWER: &str = "set_config('transaction_isolation', NULL, true)";
    let caught = format!("DO $$ BEGIN PERFORM {LOWER}; PERFORM 1 / (n - n) FROM t; EXCEPTION WHEN OTHERS THEN END $$");
    let lower = format!("SELECT {LOWER}");
    let scripts: [&[&str]; 2] = [&["SAVEPOINT a", &lower, "CLOSE ALL", "ROLLBACK TO a"], &[&caught]];
    let spellings: [fn(&str) -> Vec<Message>; 2] = [|sql| vec![query(sql)], synced];
    let db = Database::with(PAIR).await;
    let (proxy, moves) = (Proxy::start(&db, &["--retries", "0"]).await, db.version().await < 16);
    for (script, spell) in scripts.into_iter().flat_map(|script| spellings.map(|spell| (script, spell))) {
        let (mut reader, read) = (proxy.wire().await, "SELECT n FROM t WHERE id = 1");
        reader.query("BEGIN").await;
        let first = reader.query(read).await;
        proxy.connect().await.run("UPDATE t SET n = n + 1").await;
        reader.converse(&Vec::from_iter(script.iter().map(|sql| spell(sql)))).await;
        assert_eq!(reader.query(read).await, if moves { "E 0A000, Z E" } else { &first }, "{script:?}");
    }
}

/// ANALYZE of several tables commits by itself when it comes first, so the reads get a later snapshot than it had.
#[tokio::test]
async fn a_pipeline_that_starts_with_analyze_cannot_see_the_read_only_anomaly() {
    let db = Database::with(&format!("{PAIR}; CREATE TABLE other ()")).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let (pivot, mut reader) = (proxy.connect().await, proxy.wire().await);
    let flushed = |sql| [[unsynced(sql), vec![flush()]].concat()];
    pivot.run("BEGIN; SELECT n FROM t WHERE id = 1").await;
    reader.converse(&flushed("ANALYZE t, other")).await;
    proxy.connect().await.run("UPDATE t SET n = 1 WHERE id = 1").await;
    let seen = reader.converse(&flushed("SELECT string_agg(n::text, '|' ORDER BY id) FROM t")).await;
    assert_eq!(transcript(&seen), "1, 2, D 1|0, C SELECT 1");
    pivot.run("UPDATE t SET n = 1 WHERE id = 2; COMMIT").await;
    assert_eq!(errors(&reader.exchange(&[sync()]).await), ["40001"]);
}
