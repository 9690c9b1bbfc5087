//! Firebird's own programs, and drivers in other languages.

use tokio::process::Command;

use super::daemons::rule_file;
use super::support::*;
use crate::support::{Endpoint, Proxy, tools};

pub fn address(endpoint: &Endpoint) -> String {
    format!("127.0.0.1/{}:{}", endpoint.port, endpoint.database)
}

fn program(name: &str) -> Command {
    SERVER.client(name).into()
}

/// Gives all that isql prints, errors included.
pub async fn isql(endpoint: &Endpoint, script: &str) -> String {
    let script = rule_file(script);
    let output =
        tools::output(program("isql-fb").args(["-q", "-m", "-ch", "UTF8", &address(endpoint), "-i"]).arg(&script))
            .await;
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap().replace(script.to_str().unwrap(), "the script")
}

/// Runs a script directly and through the proxy. Its last line says what became of a write skew.
async fn check(name: &str, interpreter: impl Fn() -> Command) {
    for (proxied, ending) in [(false, "both committed"), (true, "refused")] {
        let db = database(DOCTORS).await;
        let proxy = if proxied { Some(Proxy::start(&db, &[]).await) } else { None };
        let (target, mut command) = (proxy.as_deref().unwrap_or(&db), interpreter());
        command.arg(tools::project("integration-tests/firebird/clients").join(name));
        command.args([&target.port.to_string(), &target.database, &target.user, &target.password]);
        assert_eq!(tools::succeeds(&mut command).await.trim(), ending);
        assert_eq!(run(&db, ON_CALL).await, if proxied { "1" } else { "0" });
    }
}

#[tokio::test]
async fn firebird_driver() {
    check("with_firebird_driver.py", tools::python).await;
}

#[tokio::test]
async fn firebirdsql() {
    check("with_firebirdsql.py", tools::python).await;
}

#[tokio::test]
async fn node_firebird() {
    check("with-node-firebird.js", || {
        let mut node = Command::new("node");
        node.env("NODE_PATH", tools::tool("node/node_modules"));
        node
    })
    .await;
}

#[tokio::test]
async fn isql_prints_the_same_through_the_proxy() {
    let (direct, behind) = (database(DOCTORS).await, database(DOCTORS).await);
    let proxy = Proxy::start(&behind, &[]).await;
    let script = include_str!("clients/isql.sql");
    let expected = isql(&direct, script).await;
    assert!(expected.matches("Statement failed").count() == 2 && expected.contains("PLAN (DOCTOR"), "{expected}");
    assert_eq!(isql(&proxy, script).await, expected);
}

#[tokio::test]
async fn gbak_backs_up_and_restores_also_as_a_service() {
    let db = database(DOCTORS).await;
    let proxy = Proxy::start(&db, &[]).await;
    isql(&proxy, include_str!("clients/isql.sql")).await;
    let contents = "SELECT (SELECT sum(on_call) FROM doctor), count(*), sum(char_length(notes)) FROM chart";
    let expected = run(&db, contents).await;
    let (local, remote) = (tempfile::tempdir().unwrap(), format!("{}.fbk", db.database));
    let (backup, copy) = (local.path().join("backup.fbk"), proxy.in_database(&format!("{}.copy", db.database)));
    tools::succeeds(program("gbak").args(["-b", &address(&proxy)]).arg(&backup)).await;
    for mode in ["-c", "-rep"] {
        tools::succeeds(program("gbak").arg(mode).arg(&backup).arg(address(&copy))).await;
        assert_eq!(run(&copy, contents).await, expected);
    }
    let manager = format!("127.0.0.1/{}:service_mgr", proxy.port);
    let log = tools::succeeds(program("gbak").args(["-b", "-v", "-se", &manager, &db.database, &remote])).await;
    assert!(log.contains("closing file, committing, and finishing") && std::fs::exists(remote).unwrap(), "{log}");
}
