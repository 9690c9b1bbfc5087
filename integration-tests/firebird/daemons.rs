//! Daemons on Firebird: through the proxy, and as native triggers.

use tempfile::TempPath;
use unskew::firebird::wire::status::code;

use super::clients::isql;
use super::support::*;
use crate::support::{Endpoint, Proxy, tools};

pub fn rule_file(text: &str) -> TempPath {
    let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    std::fs::write(&path, text).unwrap();
    path
}

/// People 1 and 2 are married, and so are 3 and 4.
const COUPLES: &str = "CREATE TABLE people (name varchar(10) NOT NULL PRIMARY KEY, spouse varchar(10));
    CREATE TABLE accounts (id integer NOT NULL PRIMARY KEY, customer varchar(10) REFERENCES people ON DELETE CASCADE,
        balance integer, note integer);
    INSERT INTO people VALUES ('é1', 'é2'); INSERT INTO people VALUES ('é2', 'é1');
    INSERT INTO people VALUES ('é3', 'é4'); INSERT INTO people VALUES ('é4', 'é3');
    INSERT INTO accounts SELECT CAST(right(name, 1) AS integer), name, 50, 0 FROM people";

const RULES: &str = "daemons:
  - name: accounts_d
    table: accounts
    columns: [balance]
    path:
      - { key: [customer], references: people, columns: [name] }
      - { key: [spouse], references: accounts, columns: [customer], write: true }";

/// Whether a transaction with this statement keeps a concurrent one from writing an account.
async fn collides(target: &Endpoint, sql: &str, account: u8) -> bool {
    let (mut first, mut second) = (Transaction::begin(target, "").await, Transaction::begin(target, "NO WAIT").await);
    first.run(sql).await;
    first.commit().await.unwrap();
    let write = second.attempt(&format!("UPDATE accounts SET note = 9 WHERE id = {account}")).await;
    second.client.roll_back(second.handle).await.unwrap();
    write.is_err_and(|error| error.status().unwrap().has(code::UPDATE_CONFLICT))
}

async fn assert_guarded(target: &Endpoint) {
    for sql in [
        "UPDATE accounts SET balance = balance - 1 WHERE customer = 'é1'",
        "UPDATE accounts SET balance = balance - 1 WHERE id = 1",
        "UPDATE accounts SET balance = balance - 1 WHERE id + 0 < 2",
        "EXECUTE BLOCK AS BEGIN EXECUTE STATEMENT 'UPDATE accounts SET balance = balance - 1 WHERE id = 1'; END",
    ] {
        assert!(collides(target, sql, 2).await, "{sql}");
        assert!(sql.contains("STATEMENT") || !collides(target, sql, 4).await, "{sql}");
    }
    assert!(!collides(target, "UPDATE accounts SET note = 1 WHERE id = 1", 2).await);
    assert!(collides(target, "INSERT INTO accounts VALUES (5, 'é1', -1, 0)", 2).await);
    assert!(collides(target, "DELETE FROM accounts WHERE id = 5", 2).await);
    run(
        target,
        "UPDATE people SET spouse = 'x' WHERE name = 'é1'; INSERT INTO people VALUES ('x', 'é1');
        INSERT INTO accounts VALUES (6, 'x', 0, 0)",
    )
    .await;
    assert!(!collides(target, "DELETE FROM accounts WHERE id = 6", 4).await);
    assert!(collides(target, "DELETE FROM people WHERE name = 'é3'", 4).await);
}

#[tokio::test]
async fn the_proxy_writes_the_rows_at_the_end_of_the_path() {
    let (db, rules) = (database(COUPLES).await, rule_file(RULES));
    assert!(!collides(&db, "UPDATE accounts SET balance = 49 WHERE id = 1", 2).await);
    let proxy = Proxy::start(&db, &["--mode", "daemon", "--retries", "0", "--rules", rules.to_str().unwrap()]).await;
    assert_guarded(&proxy).await;
    assert!(proxy.metrics().await.sum("unskew_identity_writes_total", &[("daemon", "accounts_d")]) > 0.0);
    run(&proxy, "ALTER TABLE accounts ADD opened date").await;
}

/// Left to the server, each would wait for the other until its deadlock timeout, or for ever if one client has both.
#[tokio::test]
async fn mirror_image_daemons_do_not_wait_for_each_other() {
    let (db, rules) = (database(COUPLES).await, rule_file(RULES));
    let flags = ["--mode", "daemon", "--retries", "0", "--rules", rules.to_str().unwrap()];
    let proxies = [Proxy::start(&db, &flags).await, Proxy::start(&db, &flags).await];
    let (mut one, mut two) = (Transaction::begin(&proxies[0], "").await, Transaction::begin(&proxies[1], "").await);
    one.run("UPDATE accounts SET balance = -10 WHERE id = 1").await;
    two.run("UPDATE accounts SET balance = -10 WHERE id = 2").await;
    assert!(assert_refused(one.commit().await, code::UPDATE_CONFLICT).contains("accounts_d"));
    two.commit().await.unwrap();
    assert_eq!(run(&db, "SELECT sum(balance) FROM accounts WHERE id < 3").await, "40");
}

#[tokio::test]
async fn keys_of_every_type_reach_their_rows() {
    let columns = [
        ("bigint", "-5"),
        ("numeric(9, 3)", "1.25"),
        ("date", "'2020-02-29'"),
        ("time", "'10:11:12.5'"),
        ("timestamp", "'2020-02-29 10:11:12.0001'"),
        ("boolean", "true"),
        ("char(4) CHARACTER SET OCTETS", "x'00ff'"),
        ("varchar(5) CHARACTER SET WIN1252", "'o''é'"),
        ("varchar(5) COLLATE unicode_ci", "'a'"),
    ];
    let list = |part: &dyn Fn(usize, &str, &str) -> String| {
        Vec::from_iter(columns.iter().enumerate().map(|(at, (ty, value))| part(at, ty, value))).join(", ")
    };
    let (typed, values) = (list(&|at, ty, _| format!("k{at} {ty}")), list(&|_, _, value| value.into()));
    let db = database(&format!(
        "CREATE TABLE child ({typed}); CREATE TABLE parent ({typed}, n integer);
        INSERT INTO parent VALUES ({values}, 1); INSERT INTO parent (n) VALUES (2)"
    ))
    .await;
    let rule = |at, _: &str, _: &str| {
        format!(
            "{{name: d{at}, table: child, path: [{{key: [k{at}], references: parent, columns: [k{at}], write: true}}]}}"
        )
    };
    let rules = rule_file(&format!("daemons: [{}]", list(&rule)));
    let proxy = Proxy::start(&db, &["--mode", "daemon", "--rules", rules.to_str().unwrap()]).await;
    for (at, (_, value)) in columns.iter().enumerate() {
        run(&proxy, &format!("INSERT INTO child (k{at}) VALUES ({value})")).await;
        let written = proxy.metrics().await.sum("unskew_identity_writes_total", &[("daemon", &format!("d{at}"))]);
        assert_eq!(written, 1.0, "{value}");
    }
}

#[tokio::test]
async fn native_triggers_do_the_same_and_can_be_dropped() {
    let (db, rules) = (database(COUPLES).await, rule_file(RULES));
    let export = async |extra: &[&str]| {
        tools::succeeds(tools::unskew(&["rules", "triggers", "--backend", &db.url()]).arg(&rules).args(extra)).await
    };
    assert_eq!(isql(&db, &export(&[]).await).await, "");
    assert_guarded(&db).await;
    let proxy = Proxy::start(&db, &["--retries", "0", "--rules", rules.to_str().unwrap()]).await;
    assert!(!collides(&proxy, "UPDATE accounts SET balance = 7 WHERE id = 1", 4).await);
    drop(proxy);
    isql(&db, &export(&["--drop"]).await).await;
    assert!(!collides(&db, "UPDATE accounts SET balance = 8 WHERE id = 1", 2).await);
}

#[tokio::test]
async fn rules_are_checked_against_the_catalog() {
    let db = database(COUPLES).await;
    run(&db, "CREATE PROCEDURE close_month AS BEGIN END^").await;
    let check = async |text: &str| {
        let rules = rule_file(text);
        let output = tools::output(tools::unskew(&["rules", "check", "--backend", &db.url()]).arg(&rules)).await;
        (output.status.success(), String::from_utf8(output.stdout).unwrap())
    };
    let (passed, report) = check(&format!("{RULES}\nfunctions: [{{name: close_month, writes: [accounts]}}]")).await;
    assert!(passed && report.contains("0 errors"), "{report}");
    let (passed, report) = check(&RULES.replace("[spouse]", "[spuose]")).await;
    assert!(!passed && report.contains("PEOPLE has no column `spuose`"), "{report}");
}
