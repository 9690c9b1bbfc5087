//! PgBouncer in transaction mode, in front of the proxy.

use futures_util::future::join_all;
use unskew::sandbox::pgbouncer::{PgBouncer, Pooling};

use super::{COUNT, TABLES};
use crate::support::wire::*;
use crate::support::*;

/// Gives the reply to the second commit of a write skew.
async fn run(upstream: &Endpoint) -> String {
    let Endpoint { port, user, password, .. } = upstream.clone();
    let pooler = blocking(move || PgBouncer::start(port, &user, &password, Pooling::Transaction(3))).await.unwrap();
    let pooled = upstream.via(pooler.port());

    // Twelve clients with their own settings share three connections, and each transaction sees its own.
    join_all((0..12).map(async |client| {
        let name = format!("client {client}");
        let mut wire = Wire::connect(&pooled, &[("application_name", &name)]).await;
        for id in (0..5).map(|round| client * 10 + round * 2) {
            let insert = "INSERT INTO sample (id, word) VALUES ($1, current_setting('application_name'))";
            let rounds = [
                vec![parse("", insert), bind("", "", &[&id.to_string()]), execute(""), sync()],
                vec![query(format!("BEGIN; UPDATE sample SET flag = (word = '{name}') WHERE id = {id}"))],
                vec![query("COPY sample (id) FROM STDIN")],
                vec![copy_data(format!("{}\n", id + 1)), copy_done()],
                synced("COMMIT"),
            ];
            assert_eq!(errors(&wire.converse(&rounds).await), [""; 0]);
        }
    }))
    .await;
    assert_eq!(
        pooled.connect().await.value("SELECT count(*), count(*) FILTER (WHERE flag) FROM sample").await,
        "120|60"
    );

    let (mut alice, mut bob) = (pooled.wire().await, pooled.wire().await);
    for (name, doctor) in [("Alice", &mut alice), ("Bob", &mut bob)] {
        doctor.query(&format!("BEGIN; {COUNT}; UPDATE doctor SET on_call = false WHERE name = '{name}'")).await;
    }
    assert_eq!(alice.query("COMMIT").await, "C COMMIT, Z I");
    bob.query("COMMIT").await
}

#[tokio::test]
async fn shares_connections_and_is_protected() {
    assert_eq!(run(&*Database::with(TABLES).await).await, "C COMMIT, Z I");
    let db = Database::with(TABLES).await;
    assert_eq!(run(&*Proxy::start(&db, &[]).await).await, "E 40001, Z I");
}
