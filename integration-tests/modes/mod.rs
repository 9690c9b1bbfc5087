//! The commands that help to pick a mode, and the settings that reach a certifier.

use std::io::Write;

use crate::support::tools::{fails, project, succeeds, unskew};
use crate::support::*;

const WRITE_SKEW: &str = "r1(x) r2(y) w1(y) w2(x) c1 c2";

/// The lines under a heading, up to the next blank line.
fn section<'a>(output: &'a str, heading: &str) -> Vec<&'a str> {
    let lines = output.lines().skip_while(|line| *line != heading).skip(1);
    lines.take_while(|line| !line.is_empty()).map(str::trim).collect()
}

fn words(line: &str) -> String {
    line.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn explore_shows_versions_fates_and_graphs() {
    let output = succeeds(&mut unskew(&["explore", WRITE_SKEW])).await;
    let expected = [
        "r1(x) reads the initial version",
        "r2(y) reads the initial version",
        "T1 commits",
        "T2 commits",
        "edge T1 -rw(x)-> T2",
        "edge T2 -rw(y)-> T1",
        "NOT SERIALIZABLE: cycle T1 -> T2 -> T1",
    ];
    assert_eq!(section(&output, "plain SI"), expected);
    assert!(section(&output, "precise").contains(&"T2 aborts: cycle T2 -rw-> T1 -rw-> T2"), "{output}");
    for mode in ENFORCING_MODES {
        assert!(section(&output, mode).last().unwrap().starts_with("serializable as"), "{output}");
    }
    let dot = succeeds(&mut unskew(&["explore", "--dot", "--mode", "observe", WRITE_SKEW])).await;
    assert!(dot.starts_with("digraph") && dot.contains("n0_1 -> n0_2 [label=\"rw(x)\", style=dashed, color=red];"));
}

#[tokio::test]
async fn explore_shows_the_relations_of_each_iteration() {
    let output = succeeds(&mut unskew(&["explore", "--mode", "declarative", "w1(x) c1 r2(x)"])).await;
    let last: Vec<_> =
        output.lines().skip_while(|line| line.trim() != "iteration 3").skip(1).take(8).map(words).collect();
    let history = ["H id ta seq op ob ota oseq", "1 1 1 w x - -", "2 1 2 c - - -", "3 2 1 r x 1 1"];
    assert_eq!(last[..4], ["R ta seq op ob", "2 1 r x", "E id ta seq op ob ota oseq", "3 2 1 r x 1 1"]);
    assert_eq!(last[4..], history);
}

#[tokio::test]
async fn explore_tabulates_every_interleaving_under_a_protocol_file() {
    let output =
        succeeds(unskew(&["explore", "--all", WRITE_SKEW, "--protocol"]).arg(project("rules/protocols/si.sql"))).await;
    let rows: Vec<_> = output.lines().map(words).collect();
    for row in ["plain SI 18 0 0", "precise 0 18 0", "declarative 18 0 0"] {
        assert!(rows.contains(&row.to_owned()), "{output}");
    }
    assert!(fails(&mut unskew(&["explore", "r1(x) x2"])).await.contains("cannot read \"x2\""));
}

#[tokio::test]
async fn estimate_recommends_by_the_share_of_reads_that_are_written() {
    for (writes, mode) in [("1", "--mode precise"), ("6", "--mode validate")] {
        let output = succeeds(&mut unskew(&["estimate", "--update-reads", "6", "--update-writes", writes])).await;
        assert!(output.contains(mode), "{output}");
    }
    assert!(fails(&mut unskew(&["estimate", "--objects", "0"])).await.contains("expected a number from 1"));
    assert!(fails(&mut unskew(&["estimate", "--update-rate", "NaN"])).await.contains("expected a number from 0"));
}

#[tokio::test]
async fn estimate_takes_its_parameters_from_a_proxy_that_observes() {
    let database =
        Database::with("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0), (2, 0)").await;
    let proxy = Proxy::start(&database, &["--mode", "observe"]).await;
    let client = proxy.connect().await;
    for _ in 0..5 {
        client.run("BEGIN; SELECT n FROM t WHERE id = 2; UPDATE t SET n = n + 1 WHERE id = 1; COMMIT").await;
    }
    let counted = async || proxy.metrics().await.sum("unskew_workload_updates_total", &[]) == 5.0;
    eventually("the updates are counted", counted).await;
    let output =
        succeeds(&mut unskew(&["estimate", "--metrics", &format!("http://{}/metrics", proxy.metrics_address())])).await;
    assert!(output.contains("objects   2\n") && output.contains("2.0 reads and 1.0 writes"), "{output}");
}

#[tokio::test]
async fn a_broken_protocol_file_stops_the_proxy_at_start() {
    let database = Database::with("").await;
    let mut file = tempfile::NamedTempFile::new().unwrap();
    writeln!(file, "-- A comment\nCREATE VIEW Revoked AS SELEKT 1;").unwrap();
    let flags = ["--mode", "declarative", "--protocol", file.path().to_str().unwrap()];
    let command = Proxy::command(&database.url(), &flags);
    let error = Proxy::spawn(&database, command).await.err().unwrap();
    assert!(error.contains("line 2") && error.contains("SELEKT"), "{error}");
}
