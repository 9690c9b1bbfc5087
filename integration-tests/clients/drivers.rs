//! Drivers and frameworks in other languages.

use std::path::PathBuf;

use tokio::process::Command;

use super::{COUNT, TABLES};
use crate::support::*;

fn script(path: &str) -> PathBuf {
    tools::project("integration-tests/clients").join(path)
}

/// Runs a script directly and through the proxy, and gives the proxy.
async fn check(command: impl Fn() -> Command) -> (Database, Proxy) {
    let db = Database::with(TABLES).await;
    assert_eq!(tools::succeeds(&mut db.aim(command())).await.trim(), "both committed");

    let db = Database::with(TABLES).await;
    let proxy = Proxy::start(&db, &[]).await;
    assert_eq!(tools::succeeds(&mut proxy.aim(command())).await.trim(), "refused with 40001");
    assert_eq!(db.connect().await.value(COUNT).await, "1");
    (db, proxy)
}

fn python(name: &str) -> Command {
    let mut python = tools::python();
    python.arg(script("python").join(name));
    python
}

#[tokio::test]
async fn psycopg() {
    check(|| python("with_psycopg.py")).await;
}

#[tokio::test]
async fn asyncpg() {
    check(|| python("with_asyncpg.py")).await;
}

#[tokio::test]
async fn sqlalchemy() {
    check(|| python("with_sqlalchemy.py")).await;
}

#[tokio::test]
async fn django_with_its_migrations_and_test_runner() {
    let (_db, proxy) = check(|| python("with_django.py")).await;
    let mut runner = proxy.aim(python("with_django.py"));
    runner.args(["test", "clinic", "--noinput"]).current_dir(script("python"));
    assert!(tools::succeeds(&mut runner).await.contains("Found 4 test(s)"));
    let leftovers = format!("SELECT count(*) FROM pg_database WHERE datname = 'test_{}'", proxy.database);
    assert_eq!(proxy.connect().await.value(&leftovers).await, "0");
}

#[tokio::test]
async fn node_postgres() {
    check(|| {
        let mut node = Command::new("node");
        node.arg(script("node/with-pg.js")).env("NODE_PATH", tools::tool("node/node_modules"));
        node
    })
    .await;
}

#[tokio::test]
async fn pgjdbc() {
    let jar = "/usr/share/java/postgresql.jar";
    let jar = if std::fs::exists(jar).unwrap() { jar.into() } else { tools::tool(&format!("debian{jar}")) };
    check(|| {
        let mut java = Command::new("java");
        java.args(["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Dfile.encoding=UTF-8", "--class-path"]);
        java.arg(&jar).arg(script("java/WithJdbc.java"));
        java
    })
    .await;
}
