//! Two connections that take turns.

use super::postgres::SNAPSHOT;
use crate::support::wire::*;
use crate::support::*;

/// Plays `steps` on two connections with the given client encodings, and gives all SQLSTATEs.
pub async fn duet(target: &Endpoint, encodings: [&str; 2], steps: &[(usize, Vec<Message>)]) -> Vec<String> {
    let connect =
        async |n: usize| Wire::connect(target, &[("options", SNAPSHOT), ("client_encoding", encodings[n])]).await;
    let mut wires = [connect(0).await, connect(1).await];
    let mut seen = Vec::new();
    for (n, messages) in steps {
        seen.extend(errors(&wires[*n].exchange(messages).await));
    }
    seen
}

/// Asserts that all `steps` succeed on snapshot isolation, and that the proxy refuses one.
pub async fn assert_one_refusal(setup: &str, encodings: [&str; 2], steps: &[(usize, Vec<Message>)]) {
    assert_eq!(duet(&*Database::with(setup).await, encodings, steps).await, [""; 0]);
    let db = Database::with(setup).await;
    assert_eq!(duet(&*Proxy::start(&db, &["--retries", "0"]).await, encodings, steps).await, ["40001"]);
}

pub fn queries(steps: &[(usize, &str)]) -> Vec<(usize, Vec<Message>)> {
    steps.iter().map(|&(n, sql)| (n, vec![query(sql)])).collect()
}

/// Sets one row of [`PAIR`] from the other. The two together are a write skew.
pub const FIRST_FROM_SECOND: &str = "UPDATE t SET n = (SELECT n + 1 FROM t WHERE id = 2) WHERE id = 1";
pub const SECOND_FROM_FIRST: &str = "UPDATE t SET n = (SELECT n + 1 FROM t WHERE id = 1) WHERE id = 2";

pub const PAIR: &str = "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0), (2, 0)";
