//! From a 40001 to its entry in the log and on the page.

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::write_skew;
use crate::daemons::shipped;
use crate::support::tools::{fails, succeeds, unskew};
use crate::support::*;

async fn logged(log: &str, count: usize) -> String {
    eventually("the conflict log", async || std::fs::read_to_string(log).unwrap().matches('\n').count() == count).await;
    std::fs::read_to_string(log).unwrap()
}

#[tokio::test]
async fn the_id_in_an_error_finds_its_entry_and_no_value_leaks() {
    let (db, file) = (Database::with(&shipped("doctors.sql")).await, NamedTempFile::new().unwrap());
    let log = file.path().to_str().unwrap();
    let proxy = Proxy::start(&db, &["--mode", "precise", "--retries", "0", "--conflict-log", log]).await;
    let (first, second) = (proxy.connect().await, proxy.connect().await);
    first.run("SET application_name = 'rota'").await;
    second.run("SET application_name = 'pager'").await;
    write_skew(&first, &second, "BEGIN").await.unwrap();
    let error = write_skew(&first, &second, "BEGIN").await.unwrap();
    let detail = error.detail().unwrap();
    let id = detail.strip_prefix("Conflict ").unwrap().split(':').next().unwrap();

    let lines = logged(log, 2).await;
    let entry = succeeds(&mut unskew(&["report", log, "--id", id])).await;
    assert!(entry.starts_with("Conflicts: 1,") && entry.contains("UPDATE doctors SET on_call"), "{entry}");
    assert!(succeeds(&mut unskew(&["report", log, "--since", "1h"])).await.starts_with("Conflicts: 2,"));
    assert!(fails(&mut unskew(&["report", log, "--id", "0-0"])).await.contains("no conflict has the id"));

    let page: Value = serde_json::from_str(&proxy.http("/conflicts.json").await.1).unwrap();
    let [group] = &page["groups"].as_array().unwrap()[..] else { panic!("{page}") };
    assert_eq!((&group["count"], &group["latest"]["id"]), (&json!(2), &json!(id)));
    assert_eq!(group["applications"], json!(["pager", "rota"]));
    assert_eq!(group["tables"], json!({ "public.doctors": ["on_call"] }));

    for text in [detail, &lines, &proxy.http("/").await.1, &proxy.http("/metrics").await.1, &proxy.log()] {
        assert!(!text.contains("Alice") && !text.contains("Bob") && !text.contains(&db.password), "{text}");
    }
}

#[tokio::test]
async fn observed_cycles_are_told_apart_by_their_evidence() {
    let (db, file) = (Database::with(&shipped("doctors.sql")).await, NamedTempFile::new().unwrap());
    let log = file.path().to_str().unwrap();
    let proxy = Proxy::start(&db, &["--mode", "observe", "--conflict-log", log]).await;
    let (first, second) = (proxy.connect().await, proxy.connect().await);
    for begin in ["BEGIN ISOLATION LEVEL REPEATABLE READ", "BEGIN ISOLATION LEVEL READ COMMITTED"] {
        assert!(write_skew(&first, &second, begin).await.is_none());
    }
    logged(log, 2).await;
    let report = succeeds(&mut unskew(&["report", log])).await;
    assert!(report.contains("inferred for READ COMMITTED (1); committed, seen on snapshots (1)"), "{report}");
    assert_eq!(proxy.metrics().await.sum("unskew_anomalies_total", &[("evidence", "snapshot")]), 1.0);
}
