//! Whatever level a client asks for, by whatever route, the backend runs REPEATABLE READ.
//!
//! The proxy answers SHOW itself, so these tests go by behaviour. A transaction reads a row, waits
//! at a gate while the row changes, and reads it again: two values mean READ COMMITTED, and predicate locks mean
//! SERIALIZABLE.

use super::postgres::SNAPSHOT;
use crate::support::wire::*;
use crate::support::*;

const SETUP: &str = "
    CREATE TABLE watched AS SELECT 0 AS n;
    CREATE TABLE gate AS SELECT 0 AS n;
    CREATE FUNCTION run(command text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE command; END $$;
    CREATE FUNCTION probe() RETURNS SETOF text LANGUAGE plpgsql AS $$ BEGIN
        RETURN QUERY SELECT 'saw ' || n FROM watched;
        PERFORM FROM gate FOR UPDATE;
        RETURN QUERY SELECT 'saw ' || n FROM watched;
    END $$";
const READ: &str = "SELECT 'saw ' || n FROM watched";
const WAIT: &str = "UPDATE gate SET n = 0";

#[derive(Debug, PartialEq)]
enum Level {
    ReadCommitted,
    RepeatableRead,
    Serializable,
    /// The transaction did not commit, with this SQLSTATE.
    Failed(String),
}

/// Plays `rounds`, which read twice with a wait in between, and tells the level that they ran at.
async fn observe(db: &Database, wire: &mut Wire, rounds: &[Vec<Message>]) -> Level {
    let locks = format!("SELECT count(*) FROM pg_locks WHERE mode = 'SIReadLock' AND pid = {}", wire.pid());
    let gate = Gate::close(db, "SELECT FROM gate FOR UPDATE").await;
    let meanwhile = async { db.connect().await.value(&format!("UPDATE watched SET n = n + 1; {locks}")).await };
    let (replies, locks) = gate.interrupt(wire.converse(rounds), meanwhile).await;
    let seen: Vec<String> = replies.iter().map(Message::summary).filter(|reply| reply.starts_with("D saw")).collect();
    match (errors(&replies).first(), &seen[..]) {
        (Some(code), _) => Level::Failed(code.clone()),
        (None, [first, second]) if first != second => Level::ReadCommitted,
        (None, [_, _]) if locks.unwrap() == "0" => Level::RepeatableRead,
        (None, [_, _]) => Level::Serializable,
        _ => panic!("{replies:#?}"),
    }
}

/// Statements, with `PROBE` standing for the two reads, as one Query each, as one Query together, and as a pipeline.
fn spellings(script: &str) -> [(&'static str, Vec<Vec<Message>>); 3] {
    let script = script.replace("PROBE", "READ | WAIT | READ");
    let statements: Vec<&str> = script
        .split(" | ")
        .map(|statement| match statement {
            "READ" => READ,
            "WAIT" => WAIT,
            other => other,
        })
        .collect();
    [
        ("one by one", statements.iter().map(|sql| vec![query(sql)]).collect()),
        ("in one Query", vec![vec![query(statements.join("; "))]]),
        ("in a pipeline", vec![statements.iter().flat_map(|sql| unsynced(sql)).chain([sync()]).collect()]),
    ]
}

const IN_A_TRANSACTION: [&str; 17] = [
    "BEGIN ISOLATION LEVEL READ COMMITTED | PROBE | COMMIT",
    "begin work isolation level read uncommitted, read write | PROBE | COMMIT",
    "START TRANSACTION ISOLATION LEVEL SERIALIZABLE | PROBE | COMMIT",
    "BEGIN ISOLATION LEVEL REPEATABLE READ ISOLATION LEVEL READ COMMITTED | PROBE | COMMIT",
    "BEGIN /* a */ ISOLATION -- b\n LEVEL READ/**/COMMITTED | PROBE | COMMIT",
    "BEGIN | BEGIN ISOLATION LEVEL READ COMMITTED | PROBE | COMMIT",
    "BEGIN | SET TRANSACTION ISOLATION LEVEL READ COMMITTED | PROBE | COMMIT",
    "BEGIN | /* hidden */ SET LOCAL TRANSACTION READ WRITE, ISOLATION LEVEL SERIALIZABLE | PROBE | COMMIT",
    "BEGIN | SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED | PROBE | COMMIT",
    "BEGIN | SET transaction_isolation = 'read committed' | PROBE | COMMIT",
    "BEGIN | SET LOCAL \"Transaction_Isolation\" TO serializable | PROBE | COMMIT",
    "BEGIN | SET U&\"transaction_isol\\0061tion\" = $x$READ COMMITTED$x$ | PROBE | COMMIT",
    "BEGIN | SET transaction_isolation = E'read\\x20committed' | PROBE | COMMIT",
    "BEGIN ISOLATION LEVEL READ COMMITTED | COMMIT AND CHAIN | PROBE | COMMIT",
    "BEGIN ISOLATION LEVEL SERIALIZABLE | ROLLBACK AND CHAIN | PROBE | COMMIT",
    "BEGIN | SET default_transaction_isolation = 'read committed' | COMMIT | BEGIN | PROBE | COMMIT",
    "BEGIN | SELECT run('SET default_transaction_isolation = serializable') | COMMIT | BEGIN | PROBE | COMMIT",
];

#[tokio::test]
async fn a_transaction_cannot_choose_another_level() {
    let db = Database::with(SETUP).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let mut cases = Cases::default();
    for script in IN_A_TRANSACTION {
        for (spelling, rounds) in spellings(script) {
            let check = async {
                let direct = observe(&db, &mut Wire::connect(&db, &[("options", SNAPSHOT)]).await, &rounds).await;
                assert!(matches!(direct, Level::ReadCommitted | Level::Serializable), "directly: {direct:?}");
                assert_eq!(observe(&db, &mut proxy.wire().await, &rounds).await, Level::RepeatableRead);
            };
            cases.run(&format!("{script}, {spelling}"), check).await;
        }
    }
}

/// Before version 16, each of these drops a running transaction to READ COMMITTED.
const RESETS: [&str; 7] = [
    "RESET transaction_isolation",
    "RESET TRANSACTION ISOLATION LEVEL",
    "SET transaction_isolation TO DEFAULT",
    "SELECT set_config('transaction_isolation', NULL, true)",
    "SELECT set_config('transaction_' || 'isolation', NULL, false)",
    "SELECT run('RESET transaction_isolation')",
    "DO $$ BEGIN RESET transaction_isolation; END $$",
];

#[tokio::test]
async fn a_transaction_that_resets_its_level_keeps_it_or_does_not_commit() {
    let db = Database::with(SETUP).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let server_allows_it = db.version().await < 16;
    let mut cases = Cases::default();
    for reset in RESETS {
        let explicit = spellings(&format!("BEGIN | READ | {reset} | WAIT | READ | COMMIT"));
        let implicit = spellings(&format!("READ | {reset} | WAIT | READ")).into_iter().skip(1);
        for (number, (spelling, rounds)) in explicit.into_iter().chain(implicit).enumerate() {
            let check = async {
                let direct = observe(&db, &mut Wire::connect(&db, &[("options", SNAPSHOT)]).await, &rounds).await;
                assert_eq!(direct == Level::ReadCommitted, server_allows_it, "directly: {direct:?}");
                let level = observe(&db, &mut proxy.wire().await, &rounds).await;
                assert!(level == Level::RepeatableRead || level == Level::Failed("0A000".into()), "{level:?}");
            };
            cases.run(&format!("{reset}, {spelling}{}", if number < 3 { "" } else { " without BEGIN" }), check).await;
        }
    }
}

/// Transactions that take their level from the session.
fn plain_transactions() -> Vec<(&'static str, Vec<Vec<Message>>)> {
    let [explicit, ..] = spellings("BEGIN | PROBE | COMMIT");
    let [_, in_one_query, in_a_pipeline] = spellings("PROBE");
    vec![explicit, in_one_query, in_a_pipeline, ("in one statement", vec![vec![query("SELECT probe()")]])]
}

const FOR_THE_SESSION: [&str; 11] = [
    "SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL READ COMMITTED",
    "SET SESSION CHARACTERISTICS AS TRANSACTION READ WRITE, ISOLATION LEVEL SERIALIZABLE",
    "SET default_transaction_isolation = 'read committed'",
    "SET default_transaction_isolation TO DEFAULT",
    "RESET default_transaction_isolation",
    "RESET ALL",
    "DISCARD ALL",
    "SELECT set_config('default_transaction_isolation', 'read committed', false)",
    "UPDATE pg_settings SET setting = 'read committed' WHERE name = 'default_transaction_isolation'",
    "DO $$ BEGIN SET default_transaction_isolation = 'read committed'; END $$",
    "SELECT run('SET default_transaction_isolation = ''read committed''')",
];

#[tokio::test]
async fn a_session_cannot_change_its_default() {
    let db = Database::with(SETUP).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let level_after = async |target: &Endpoint, change: &str, rounds: &[Vec<Message>]| {
        let mut wire = target.wire().await;
        wire.query("SET default_transaction_isolation = 'repeatable read'").await;
        observe(&db, &mut wire, &[&[vec![query(change)]], rounds].concat()).await
    };
    let mut cases = Cases::default();
    for change in FOR_THE_SESSION {
        for (spelling, rounds) in plain_transactions() {
            let check = async {
                let direct = level_after(&db, change, &rounds).await;
                assert!(matches!(direct, Level::ReadCommitted | Level::Serializable), "directly: {direct:?}");
                assert_eq!(level_after(&proxy, change, &rounds).await, Level::RepeatableRead);
            };
            cases.run(&format!("{change}, then a transaction {spelling}"), check).await;
        }
    }
}

#[tokio::test]
async fn a_login_cannot_change_the_default() {
    let db = Database::with(SETUP).await;
    let name = &db.database;
    let setting =
        format!("ALTER ROLE postgres IN DATABASE {name} SET default_transaction_isolation = 'read committed'");
    db.connect().await.run(&setting).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let startups: [&[(&str, &str)]; 5] = [
        &[],
        &[("default_transaction_isolation", "serializable")],
        &[("default_transaction_isolation", "repeatable read"), ("DEFAULT_Transaction_Isolation", "read committed")],
        &[("options", r"-c default_transaction_isolation=read\ committed")],
        &[("options", "--default-transaction-isolation=serializable")],
    ];
    for startup in startups {
        for (spelling, rounds) in plain_transactions() {
            let level = observe(&db, &mut Wire::connect(&proxy, startup).await, &rounds).await;
            assert_eq!(level, Level::RepeatableRead, "{startup:?}, then a transaction {spelling}");
        }
    }
}

#[tokio::test]
async fn show_reports_serializable() {
    let db = Database::new().await;
    let proxy = Proxy::start(&db, &[]).await;
    let client = proxy.connect().await;
    let questions =
        ["SHOW transaction_isolation", "show TRANSACTION ISOLATION LEVEL;", "SHOW default_transaction_isolation"];
    let mut cases = Cases::default();
    for state in ["", "BEGIN ISOLATION LEVEL READ COMMITTED", "SELECT 1", "COMMIT", "DISCARD ALL"] {
        client.run(state).await;
        for question in questions {
            let check = async {
                assert_eq!(client.value(question).await, "serializable");
                assert_eq!(client.query_one(question, &[]).await.unwrap().get::<_, &str>(0), "serializable");
            };
            cases.run(&format!("{question} after `{state}`"), check).await;
        }
    }
}

#[tokio::test]
async fn a_function_that_only_planning_runs_cannot_lower_the_default() {
    let db = Database::with(
        "CREATE FUNCTION lower_it() RETURNS text IMMUTABLE LANGUAGE plpgsql
         AS $$ BEGIN RETURN set_config('default_transaction_isolation', 'read committed', false); END $$",
    )
    .await;
    let proxy = Proxy::start(&db, &[]).await;
    for (target, level) in [(&*db, "read committed"), (&*proxy, "repeatable read")] {
        for messages in
            [vec![query("EXPLAIN SELECT lower_it()")], vec![parse("", "SELECT lower_it()"), bind("", "", &[]), sync()]]
        {
            let mut wire = Wire::connect(target, &[("options", super::postgres::SNAPSHOT)]).await;
            wire.exchange(&messages).await;
            let seen = wire.query("BEGIN; SELECT current_setting('transaction_isolation')").await;
            assert!(seen.contains(level), "{seen}");
        }
    }
}
