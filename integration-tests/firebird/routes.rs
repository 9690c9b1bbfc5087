//! One write skew, reached by many routes. Alice checks on Bob and leaves, in a plain transaction. Bob's statements
//! must be seen to read Alice's row and to write his own, whether he commits before her or after.

use unskew::firebird::wire::status::code;

use super::support::*;
use crate::support::{Cases, Proxy};

const SCHEMA: &str = "CREATE DOMAIN caseless AS varchar(10) CHARACTER SET UTF8 COLLATE unicode_ci^
    CREATE TABLE doctor (id integer NOT NULL PRIMARY KEY, name varchar(10), nick caseless,
        code char(4) CHARACTER SET OCTETS, fee numeric(5, 2), born date, on_call integer,
        awake COMPUTED BY (on_call * 1))^
    CREATE TABLE ward (id integer NOT NULL PRIMARY KEY, chief COMPUTED BY ((SELECT on_call FROM doctor WHERE id = 1)),
        again COMPUTED BY (chief + 0), note integer,
        CHECK (note IS NULL OR (SELECT on_call FROM doctor WHERE id = 1) = 1))^
    CREATE TABLE pager (id integer NOT NULL PRIMARY KEY, rings integer)^
    CREATE TABLE cover (pager integer REFERENCES pager ON DELETE CASCADE)^
    CREATE DOMAIN while_covered AS integer CHECK (VALUE = (SELECT on_call FROM doctor WHERE id = 1))^
    CREATE TABLE badge (worn while_covered, scans integer)^
    CREATE TABLE door (chief COMPUTED BY ((SELECT on_call FROM doctor WHERE id = 1)), opened integer)^
    CREATE TRIGGER at_door FOR door BEFORE UPDATE AS BEGIN new.opened = old.chief; END^
    CREATE VIEW everyone AS SELECT * FROM doctor^
    CREATE VIEW swapped (on_call, id) AS SELECT id, on_call FROM doctor^
    CREATE VIEW checked AS SELECT id, on_call FROM doctor WHERE id > 0 WITH CHECK OPTION^
    CREATE TRIGGER after_check FOR checked AFTER UPDATE AS BEGIN END^
    CREATE VIEW desk AS SELECT id, rings FROM pager^
    ALTER TABLE doctor ALTER on_call POSITION 1^
    CREATE TRIGGER at_desk FOR desk BEFORE UPDATE AS BEGIN UPDATE doctor SET on_call = 0 WHERE id = new.rings; END^
    CREATE TRIGGER uncovered FOR cover AFTER DELETE AS BEGIN UPDATE doctor SET on_call = 0 WHERE id = 2; END^
    CREATE FUNCTION is_on_call(who integer) RETURNS integer AS BEGIN
        who = who - 1; RETURN (SELECT on_call FROM doctor WHERE id = :who); END^
    CREATE PROCEDURE bob_leaves RETURNS (done integer) AS
        DECLARE c CURSOR FOR (SELECT id FROM doctor WHERE name = 'Bob');
        BEGIN OPEN c; FETCH c INTO done; UPDATE doctor SET on_call = 0 WHERE CURRENT OF c; SUSPEND; END^
    CREATE PACKAGE rota AS BEGIN PROCEDURE leaves; END^
    CREATE PACKAGE BODY rota AS BEGIN PROCEDURE leaves AS BEGIN UPDATE doctor SET on_call = 0 WHERE id = 2; END END^";

const RESET: &str = "DELETE FROM pager; DELETE FROM doctor; DELETE FROM ward; INSERT INTO ward (id) VALUES (1);
    INSERT INTO pager VALUES (1, 0); INSERT INTO cover VALUES (1);
    INSERT INTO doctor (id, name, nick, code, fee, born, on_call) VALUES (1, 'Alice', 'Al', 'a', 1.5, '1990-01-02', 1);
    INSERT INTO doctor (id, name, on_call) VALUES (2, 'Bob', 1);
    DELETE FROM badge; INSERT INTO badge VALUES (1, 0); DELETE FROM door; INSERT INTO door (opened) VALUES (0)";

const READ: &str = "SELECT on_call FROM doctor WHERE id = 1";
const WRITE: &str = "UPDATE doctor SET on_call = 0 WHERE id = 2";

/// Each finds that Alice is on call. After `<-` comes a parameter.
const READS: &[&str] = &[
    "SELECT on_call FROM doctor WHERE name = 'Alice   '",
    "SELECT on_call FROM doctor WHERE name = ? <-Alice  ",
    "SELECT on_call FROM doctor WHERE nick = 'AL'",
    "SELECT on_call FROM doctor WHERE name COLLATE unicode_ci = 'ALICE'",
    "SELECT on_call FROM doctor WHERE name CONTAINING 'LIC'",
    "SELECT on_call FROM doctor WHERE name STARTING 'Al'",
    "SELECT on_call FROM doctor WHERE name LIKE 'Allice' ESCAPE 'l' AND name SIMILAR TO '(A|x)%'",
    "SELECT on_call FROM doctor WHERE name = q'{Alice}' AND name = _ascii x'416c696365'",
    "SELECT on_call FROM doctor WHERE id = ? <-1.4",
    "SELECT on_call FROM doctor WHERE id = '1' AND id = 1e0 AND id - 2 = 0xFFFFFFFF",
    "SELECT on_call FROM doctor WHERE id = CAST(0.6 AS integer) AND id = 3 / 2",
    "SELECT on_call FROM doctor WHERE fee = ? <-1.499",
    "SELECT on_call FROM doctor WHERE code = 'a' AND code = x'6100'",
    "SELECT on_call FROM doctor WHERE born = '2.1.1990' AND born < 'now'",
    "SELECT on_call FROM doctor WHERE born = ? <-2-jan-1990",
    "SELECT on_call /* /* */ FROM doctor WHERE id = 0 -- \r OR id = 1",
    "SELECT awake FROM doctor WHERE id = 1",
    "SELECT chief FROM ward",
    "SELECT again FROM ward",
    "SELECT on_call FROM everyone WHERE id = 1",
    "SELECT id FROM swapped WHERE on_call = 1",
    "SELECT is_on_call(2) FROM rdb$database",
    "SELECT CAST(1 AS while_covered) FROM rdb$database",
    "UPDATE ward SET note = 1 RETURNING note",
    "UPDATE badge SET scans = 1 RETURNING scans",
    "UPDATE door SET opened = 0 RETURNING opened",
    "SELECT sign(rdb$record_version) FROM doctor WHERE id = 1",
    "EXECUTE BLOCK (n integer = ?) RETURNS (r integer) AS BEGIN
        n = n - 1; SELECT on_call FROM doctor WHERE id = :n INTO r; SUSPEND; END <-2",
    "EXECUTE BLOCK RETURNS (r integer) AS BEGIN
        EXECUTE STATEMENT 'SELECT on_call FROM doctor WHERE id = 1' INTO r; SUSPEND; END",
];

/// Each takes Bob off call.
const WRITES: &[&str] = &[
    "UPDATE doctor SET on_call = 0 WHERE id = ? <-1.6",
    "UPDATE everyone SET on_call = 0 WHERE name = 'Bob'",
    "UPDATE swapped SET id = 0 WHERE on_call = 2",
    "UPDATE checked SET on_call = 0 WHERE id = 2",
    "UPDATE desk SET rings = 2",
    "DELETE FROM pager",
    "SELECT * FROM bob_leaves",
    "EXECUTE PROCEDURE bob_leaves",
    "EXECUTE PROCEDURE rota.leaves",
    "UPDATE OR INSERT INTO doctor (name, on_call) VALUES ('Bob', 0) MATCHING (name)",
    "EXECUTE BLOCK AS BEGIN EXECUTE STATEMENT 'UPDATE doc' || 'tor SET on_call = 0 WHERE id = 2'; END",
];

async fn send(bob: &mut Transaction, route: &str) -> Vec<Vec<Option<String>>> {
    let (sql, parameter) = route.split_once("<-").map_or((route, None), |(sql, value)| (sql, Some(Some(value))));
    bob.client.query(bob.handle, sql, parameter.as_slice()).await.unwrap_or_else(|error| panic!("{error}")).rows
}

/// Gives whether both committed.
async fn play(alice: &mut Transaction, bob: &mut Transaction, (read, write): (&str, &str), bob_first: bool) -> bool {
    alice.client.script(statements(RESET)).await.unwrap();
    for doctor in [&mut *alice, &mut *bob] {
        doctor.handle = doctor.client.begin("SNAPSHOT").await.unwrap();
    }
    assert_eq!(alice.run("SELECT on_call FROM doctor WHERE id = 2").await, "1");
    alice.run("UPDATE doctor SET on_call = 0 WHERE id = 1").await;
    assert_eq!(send(bob, read).await, [[Some("1".into())]]);
    send(bob, write).await;
    assert_eq!(bob.run("SELECT on_call FROM doctor WHERE id = 2").await, "0");
    let (first, second) = if bob_first { (bob, alice) } else { (alice, bob) };
    first.commit().await.unwrap();
    let second_commit = second.commit().await;
    if second_commit.is_err() {
        assert_refused(second_commit, code::UPDATE_CONFLICT);
        second.client.roll_back(second.handle).await.unwrap();
        return false;
    }
    true
}

#[tokio::test]
async fn each_route_skews_directly_and_none_through_the_proxy() {
    let db = database(SCHEMA).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let mut cases = Cases::default();
    for (target, skews) in [(&db, true), (&*proxy, false)] {
        let routes = READS.iter().map(|read| (*read, WRITE)).chain(WRITES.iter().map(|write| (READ, *write)));
        for (number, route) in routes.enumerate() {
            let check = async {
                let (mut alice, mut bob) = (Transaction::begin(target, "").await, Transaction::begin(target, "").await);
                assert_eq!(play(&mut alice, &mut bob, route, number % 2 == 0).await, skews);
            };
            cases.run(&format!("{route:?}, skews: {skews}"), check).await;
        }
    }
}

/// A foreign key wants its parent both in the snapshot and still there, so its failure tells of a later commit.
#[tokio::test]
async fn a_foreign_key_that_fails_has_seen_the_latest_state() {
    let db = database(SCHEMA).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    for (target, commits) in [(&db, true), (&*proxy, false)] {
        run(target, "INSERT INTO pager VALUES (7, 0)").await;
        let mut late = Transaction::begin(target, "").await;
        assert_eq!(late.run("SELECT id FROM pager").await, "7");
        run(target, "DELETE FROM pager").await;
        assert_refused(late.attempt("INSERT INTO cover VALUES (7)").await, code::FOREIGN_KEY);
        assert_eq!(late.commit().await.is_ok(), commits);

        let mut late = Transaction::begin(target, "").await;
        run(target, "INSERT INTO pager VALUES (9, 0)").await;
        assert_refused(late.attempt("INSERT INTO cover VALUES (9)").await, code::FOREIGN_KEY);
        run(target, "DELETE FROM pager").await;
    }
}

#[tokio::test]
async fn a_commit_trigger_counts() {
    let trigger = "CREATE TRIGGER tired ON TRANSACTION COMMIT AS BEGIN
        IF (rdb$get_context('USER_TRANSACTION', 'tired') = 'yes') THEN
        UPDATE doctor SET on_call = 0 WHERE name = 'Bob'; END^";
    let db = database(DOCTORS).await;
    run(&db, trigger).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let (mut alice, mut bob) = (Transaction::begin(&proxy, "").await, Transaction::begin(&proxy, "").await);
    for doctor in [&mut alice, &mut bob] {
        doctor.run(ON_CALL).await;
    }
    alice.run(&leave("Alice")).await;
    bob.run("SELECT rdb$set_context('USER_TRANSACTION', 'tired', 'yes') FROM rdb$database").await;
    bob.commit().await.unwrap();
    assert_refused(alice.commit().await, code::UPDATE_CONFLICT);
    assert_eq!(run(&db, ON_CALL).await, "1");
}

#[tokio::test]
async fn an_autonomous_transaction_is_refused_unless_the_operator_vouches_for_it() {
    let db = database(
        "CREATE TABLE audit (n integer)^
        CREATE PROCEDURE note AS BEGIN IN AUTONOMOUS TRANSACTION DO INSERT INTO audit VALUES (1); END^",
    )
    .await;
    let proxy = Proxy::start(&db, &[]).await;
    let mut client = Transaction::begin(&proxy, "").await;
    for sql in [
        "EXECUTE PROCEDURE note",
        "EXECUTE BLOCK AS BEGIN EXECUTE STATEMENT 'EXECUTE PROCEDURE no' || 'te'; END",
        "EXECUTE BLOCK AS BEGIN EXECUTE STATEMENT 'INSERT INTO audit VALUES (2)' WITH AUTONOMOUS TRANSACTION; END",
    ] {
        assert!(assert_refused(client.attempt(sql).await, code::UNSUPPORTED).contains("`functions`"));
    }
    assert_eq!(client.run("SELECT count(*) FROM audit").await, "0");
    drop(proxy);
    let rules = super::daemons::rule_file("functions: [{name: note, writes: [audit]}]");
    let proxy = Proxy::start(&db, &["--rules", rules.to_str().unwrap()]).await;
    assert_eq!(run(&proxy, "EXECUTE PROCEDURE note; SELECT count(*) FROM audit").await, "1");
}

#[tokio::test]
async fn an_autonomous_transaction_in_a_package_is_refused_too() {
    let db = database(
        "CREATE TABLE audit (n integer)^
        CREATE PACKAGE p AS BEGIN PROCEDURE note; PROCEDURE idle; END^
        CREATE PACKAGE BODY p AS BEGIN
            PROCEDURE idle AS BEGIN END
            PROCEDURE note AS BEGIN EXECUTE PROCEDURE idle; IN AUTONOMOUS TRANSACTION DO INSERT INTO audit VALUES (1); END
        END^",
    )
    .await;
    let proxy = Proxy::start(&db, &[]).await;
    assert_refused(Transaction::begin(&proxy, "").await.attempt("EXECUTE PROCEDURE p.note").await, code::UNSUPPORTED);
    drop(proxy);
    let rules = super::daemons::rule_file("functions: [{name: p.note, writes: [audit]}]");
    let proxy = Proxy::start(&db, &["--rules", rules.to_str().unwrap()]).await;
    assert_eq!(
        run(&proxy, "EXECUTE PROCEDURE p.idle; EXECUTE PROCEDURE p.note; SELECT count(*) FROM audit").await,
        "1"
    );
}

#[tokio::test]
async fn a_duplicate_that_dynamic_sql_catches_has_seen_the_latest_state() {
    let db = database(SCHEMA).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    for (target, commits, id) in [(&db, true, 1), (&*proxy, false, 2)] {
        let (mut late, insert) = (Transaction::begin(target, "").await, format!("INSERT INTO pager VALUES ({id}, 0)"));
        assert_eq!(late.run(&format!("SELECT count(*) FROM pager WHERE id = {id}")).await, "0");
        run(target, &insert).await;
        late.run(&format!("EXECUTE BLOCK AS BEGIN EXECUTE STATEMENT '{insert}'; WHEN ANY DO EXIT; END")).await;
        assert_eq!(late.commit().await.is_ok(), commits);
    }
}

#[tokio::test]
async fn a_replay_does_not_repeat_an_insert_into_an_external_table() {
    let server = unskew::sandbox::firebird::Server::start("ExternalFileAccess = Full").unwrap();
    let file = server.path("trail.txt");
    let db =
        database_on(&server, &format!("{DOCTORS}; CREATE TABLE trail EXTERNAL '{}' (c char(1))", file.display())).await;
    let proxy = Proxy::start(&db, &[]).await;
    let mut loser = Transaction::begin(&proxy, "").await;
    loser.run("INSERT INTO trail VALUES ('x')").await;
    run(&proxy, &leave("Bob")).await;
    assert_refused(loser.attempt(&leave("Bob")).await, code::UPDATE_CONFLICT);
    assert_eq!(loser.run("SELECT count(*) FROM trail").await, "1");
}

/// The server goes on running the procedure that a statement was prepared with.
#[tokio::test]
async fn a_prepared_statement_outlives_a_change_of_its_procedure() {
    let db = database(DOCTORS).await;
    run(&db, &format!("CREATE PROCEDURE p AS BEGIN {}; END^", leave("Bob"))).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let mut bob = Transaction::begin(&proxy, "").await;
    bob.client.execute(bob.handle, "EXECUTE PROCEDURE p", &[]).await.unwrap();
    bob.client.roll_back(bob.handle).await.unwrap();
    run(&proxy, "ALTER PROCEDURE p AS BEGIN END^").await;
    bob.handle = bob.client.begin("").await.unwrap();
    let mut alice = Transaction::begin(&proxy, "").await;
    alice.run(ON_CALL).await;
    alice.run(&leave("Alice")).await;
    bob.run(ON_CALL).await;
    bob.client.execute(bob.handle, "EXECUTE PROCEDURE p", &[]).await.unwrap();
    bob.commit().await.unwrap();
    assert_refused(alice.commit().await, code::UPDATE_CONFLICT);
    assert_eq!(run(&db, ON_CALL).await, "1");
}

/// The server counts a singleton's rows after the statement has run, and leaves its writes in place.
#[tokio::test]
async fn a_singleton_that_fails_has_still_written() {
    use unskew::firebird::wire::format::Format;
    use unskew::firebird::wire::request::{self, Call, Sql};

    let silent = "EXECUTE BLOCK RETURNS (n integer) AS BEGIN
        UPDATE doctor SET on_call = 0 WHERE id = 2; IF (1 = 0) THEN SUSPEND; END";
    let db = database(SCHEMA).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    for (target, skews) in [(&db, true), (&*proxy, false)] {
        attach(target).await.script(statements(RESET)).await.unwrap();
        let mut alice = Transaction::begin(target, "SNAPSHOT").await;
        let mut bob = Transaction::begin(target, "SNAPSHOT").await;
        alice.run("SELECT on_call FROM doctor WHERE id = 2").await;
        alice.run("UPDATE doctor SET on_call = 0 WHERE id = 1").await;
        bob.run(READ).await;
        let output = Some(Format::of_texts([Some(128)].into_iter()));
        let call = Call { parameters: None, returns: true, output, declares: None };
        assert!(bob.client.request(&request::immediate(bob.handle, &Sql::new(silent), &call)).await.is_err());
        assert_eq!(bob.run("SELECT on_call FROM doctor WHERE id = 2").await, "0");
        alice.commit().await.unwrap();
        assert_eq!(bob.commit().await.is_ok(), skews);
    }
}
