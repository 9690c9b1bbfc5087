//! What a client sees of daemons: nothing, a prompt 40001, or an error where an identity write did not happen.

use super::{RuleFile, example, rewritten, shipped};
use crate::support::*;

const NEW_TASK: &str = "INSERT INTO tasks VALUES (1, 4, 1)";
const NEW_TASKS: &str = "SELECT count(*) FROM tasks WHERE (employee, project) = (1, 4)";

#[tokio::test]
async fn replies_are_the_same_as_without_daemons() {
    let (db, rules) = example("write-skew").await;
    let proxy = rules.proxy(&db).await;
    let (mut direct, mut proxied) = (db.wire().await, proxy.wire().await);
    for sql in [
        "UPDATE accounts SET balance = 7",
        "UPDATE accounts SET balance = 8 WHERE id = 1 RETURNING balance",
        "BEGIN; UPDATE accounts SET balance = 9 WHERE id = 2; COMMIT AND CHAIN; ROLLBACK",
        "UPDATE accounts SET balance = 1; UPDATE accounts SET balance = NULL",
    ] {
        assert_eq!(proxied.query(sql).await, direct.query(sql).await, "{sql}");
    }
}

#[tokio::test]
async fn mirror_image_daemons_fail_one_side_without_waiting() {
    let (db, rules) = example("read-only-anomaly").await;
    let proxy = rules.proxy(&db).await;
    let (saver, spender) = (proxy.connect().await, proxy.connect().await);
    saver.run("BEGIN; UPDATE savings_accounts SET balance = 20 WHERE id = 10").await;
    spender.run("BEGIN; UPDATE checking_accounts SET balance = -11 WHERE id = 101").await;

    // The other side stays open and idle, so a wait would never end.
    let error = saver.fails("COMMIT", "40001").await;
    assert!(error.detail().unwrap().contains("savings_accounts_d"), "{error}");
    spender.run("COMMIT").await;
    assert_eq!(saver.value("SELECT balance FROM savings_accounts WHERE id = 10").await, "0.00");

    let metrics = proxy.metrics().await;
    assert_eq!(metrics.sum("unskew_daemon_aborts_total", &[("daemon", "savings_accounts_d")]), 1.0);
    assert_eq!(metrics.sum("unskew_identity_writes_total", &[("daemon", "checking_accounts_d")]), 1.0);
}

#[tokio::test]
async fn a_transaction_writes_each_row_once() {
    let (db, rules) = example("phantom").await;
    let proxy = rules.proxy(&db).await;
    let work = format!("BEGIN; {NEW_TASK}; UPDATE tasks SET hours = 1; DELETE FROM tasks WHERE project = 1; COMMIT");
    proxy.connect().await.run(&work).await;
    assert_eq!(proxy.metrics().await.sum("unskew_identity_writes_total", &[]), 2.0);
}

#[tokio::test]
async fn a_suppressed_identity_write_is_an_error() {
    let (db, rules) = example("phantom").await;
    let direct = db.connect().await;
    direct
        .run(
            "CREATE TRIGGER z BEFORE UPDATE ON employees
        FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()",
        )
        .await;
    let error = rules.proxy(&db).await.connect().await.fails(NEW_TASK, "0A000").await;
    assert!(error.message().contains("could write only 0"), "{error}");
    rules.install_triggers(&db).await;
    direct.fails(NEW_TASK, "0A000").await;
    assert_eq!(direct.value(NEW_TASKS).await, "0");
}

#[tokio::test]
async fn an_identity_write_that_the_role_may_not_make_is_an_error() {
    let (db, rules) = example("phantom").await;
    let (direct, role) = (db.connect().await, Login::Trust.role());
    direct.run(&format!("GRANT ALL ON tasks TO {role}; GRANT SELECT ON employees TO {role}")).await;
    let proxy = rules.proxy(&db).await;
    let (admin, client) = (proxy.connect().await, proxy.as_login(Login::Trust).connect().await);
    for (change, code) in [
        ("SELECT".to_owned(), "42501"),
        (format!("GRANT UPDATE ON employees TO {role}; ALTER TABLE employees ENABLE ROW LEVEL SECURITY"), "42501"),
        ("CREATE POLICY see ON employees FOR SELECT USING (id = 1)".into(), "0A000"),
    ] {
        admin.run(&change).await;
        client.fails(NEW_TASK, code).await;
        assert_eq!(direct.value(NEW_TASKS).await, "0");
    }
    admin.run("CREATE POLICY touch ON employees FOR UPDATE USING (true)").await;
    assert_eq!(rewritten(&direct, "employees", client.run(NEW_TASK)).await, "1");
}

#[tokio::test]
async fn a_rule_bars_only_the_table_that_it_does_not_fit() {
    let (db, rules) = example("phantom").await;
    let (unrelated, misfit) = tokio::join!(
        Database::with("CREATE TABLE notes (id int)"),
        Database::with("CREATE TABLE notes (id int); CREATE TABLE tasks (id int)")
    );
    let proxy = rules.proxy(&db).await;
    proxy.in_database(&unrelated.database).connect().await.run("INSERT INTO notes VALUES (1)").await;
    let client = proxy.in_database(&misfit.database).connect().await;
    client.run("INSERT INTO notes VALUES (1); SELECT * FROM tasks").await;
    let error = client.fails("INSERT INTO tasks VALUES (1)", "0A000").await;
    assert!(error.message().contains("public.tasks has no column `hours`"), "{error}");
    assert_eq!(proxy.metrics().await.sum("unskew_rule_faults", &[]), 1.0);
}

#[tokio::test]
async fn migrations_can_create_mend_and_drop_guarded_tables() {
    let (db, rules) = example("phantom").await;
    let proxy = rules.proxy(&db).await;
    let client = proxy.connect().await;
    client.run("DROP TABLE tasks, employees, projects").await;
    client.run(&shipped("phantom.sql")).await;
    client.run("ALTER TABLE tasks RENAME hours TO minutes").await;
    client.fails(NEW_TASK, "0A000").await;
    client.run("ALTER TABLE tasks RENAME minutes TO hours").await;
    assert_eq!(rewritten(&db.connect().await, "employees", client.run(NEW_TASK)).await, "1");
    client.run("DROP TABLE employees CASCADE").await;
    client.run("DROP TABLE tasks").await;
}

#[tokio::test]
async fn a_trigger_does_not_wait_for_a_locked_row() {
    let (db, rules) = example("phantom").await;
    rules.install_triggers(&db).await;
    let holder = db.connect().await;
    holder.run("BEGIN; UPDATE employees SET salary = 0").await;
    db.connect().await.fails(NEW_TASK, "40001").await;
}

/// Two rows that are both new cannot reach each other. `docs/daemons.md` gives this way out.
#[tokio::test]
async fn concurrent_inserts_meet_only_at_a_row_that_exists() {
    let opened = "
  - name: account_opened
    table: accounts
    columns: [customer]
    path:
      - { key: [customer], references: people, columns: [id], write: true }
      - { key: [spouse], references: people, columns: [id], write: true }";
    let db = Database::with(&shipped("write-skew.sql")).await;
    for (addition, conflicts) in [("", false), (opened, true)] {
        db.connect().await.run("DELETE FROM accounts").await;
        let rules = RuleFile::new(&(shipped("write-skew.yaml") + addition));
        let proxy = rules.proxy(&db).await;
        let (first, second) = (proxy.connect().await, proxy.connect().await);
        first.run("BEGIN; INSERT INTO accounts VALUES (1, 0, 1)").await;
        second.run("INSERT INTO accounts VALUES (2, 0, 2)").await;
        assert_eq!(first.attempt("COMMIT").await.is_err(), conflicts);
    }
}

#[tokio::test]
async fn only_transactions_that_ask_raise_daemons_when_protection_is_on_request() {
    let (db, rules) = example("phantom").await;
    let proxy = Proxy::start(&db, &["--mode", "daemon", "--protect", "requested", "--rules", rules.path()]).await;
    let (direct, client) = (db.connect().await, proxy.connect().await);
    for (begin, written) in [
        ("BEGIN", ""),
        ("BEGIN ISOLATION LEVEL REPEATABLE READ", ""),
        ("BEGIN ISOLATION LEVEL DAEMON SNAPSHOT", "1"),
        ("BEGIN; SET TRANSACTION ISOLATION LEVEL DAEMON SNAPSHOT", "1"),
        ("BEGIN ISOLATION LEVEL SERIALIZABLE", "1"),
    ] {
        let work = format!("{begin}; UPDATE tasks SET hours = 1 WHERE employee = 1; COMMIT");
        assert_eq!(rewritten(&direct, "employees", client.run(&work)).await, written, "{begin}");
    }
}

#[tokio::test]
async fn observe_raises_no_daemon() {
    let (db, rules) = example("phantom").await;
    let proxy = Proxy::start(&db, &["--mode", "observe", "--rules", rules.path()]).await;
    assert_eq!(rewritten(&db.connect().await, "employees", proxy.connect().await.run(NEW_TASK)).await, "");
}
