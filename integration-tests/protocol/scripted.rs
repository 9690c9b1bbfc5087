//! Conversations that have tripped other proxies, compared with the server's own replies.

use super::differential::{Comparison, Conversation, Pace};
use crate::support::wire::*;
use crate::support::*;

const RAISE: &str = "UPDATE item SET amount = amount + 1";
const INSERT: &str = "INSERT INTO item (id, name) VALUES ($1, $2)";
const ALL_ITEMS: &str = "SELECT * FROM item ORDER BY id";

/// Each script is simple queries, separated by ` | `.
const QUERIES: &[(&str, &str)] = &[
    ("empty queries", " | ; | ;; -- nothing | /* */ | BEGIN | ; | SELECT 1/0 | ; | END"),
    (
        "writes",
        "INSERT INTO item VALUES (4, 'x') | UPDATE item SET name = 'y' WHERE id > 2 | DELETE FROM item WHERE id = 9",
    ),
    (
        "the client's own RETURNING",
        "UPDATE item SET amount = 2 RETURNING name | DELETE FROM item WHERE id = 1 RETURNING *, 1 AS x",
    ),
    (
        "RETURNING in other places",
        "UPDATE item AS \"returning\" SET name = 'returning' -- returning | \
        WITH d AS (DELETE FROM item WHERE id = 1 RETURNING id) INSERT INTO part SELECT 2, id FROM d",
    ),
    (
        "trailing comments",
        "UPDATE item SET amount = 1 -- why | UPDATE item SET amount = 2; -- why | DELETE FROM item /* ; */ ;;",
    ),
    (
        "aliases and joins",
        "UPDATE item a SET amount = b.amount FROM item b WHERE b.id = a.id + 1 | \
        DELETE FROM ONLY item AS i USING item WHERE i.id = item.id + 2",
    ),
    (
        "upserts and MERGE",
        "INSERT INTO item VALUES (1), (7) ON CONFLICT DO NOTHING | \
        INSERT INTO item VALUES (2) ON CONFLICT (id) DO UPDATE SET name = 'z' | \
        MERGE INTO item USING (VALUES (1), (8)) v (n) ON id = n WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (n)",
    ),
    (
        "views, rules and partitions",
        "UPDATE named SET name = 'v' | INSERT INTO inbox VALUES (1), (10) | \
        INSERT INTO event VALUES (1, 1), (2, 20) | UPDATE event SET day = day + 10 | DELETE FROM late",
    ),
    (
        "writing without the right to read",
        "SET ROLE by_trust | INSERT INTO dropbox VALUES (1, 'a') | \
        UPDATE dropbox SET id = 2 WHERE secret = 'a' | TABLE dropbox | DELETE FROM dropbox",
    ),
    (
        "row security",
        "SET SESSION AUTHORIZATION by_trust | INSERT INTO diary VALUES (3, false) | UPDATE diary SET id = id + 10 | \
        UPDATE diary SET visible = false",
    ),
    (
        "a role set by a function",
        "SELECT set_config('role', 'by_trust', false) | UPDATE diary SET visible = false | \
        INSERT INTO dropbox VALUES (1, 'a')",
    ),
    ("errors", "INSERT INTO item VALUES (1) | UPDATE item SET amount = -1 | SELECT nothing | SELEC 1 | SELECT 'open"),
    (
        "error positions",
        "SELECT 'é'; UPDATE item SET amount = 1; SELECT nothing | UPDATE item SET nothing = 1 | \
        BEGIN ISOLATION LEVEL READ COMMITTED; DELETE FROM item WHERE nothing | END | \
        BEGIN; INSERT INTO item VALUES (5, '日本'); COMMIT; SELECT nothing | UPDATE item SET amount = 1 WHERE",
    ),
    (
        "a syntax error runs nothing",
        "INSERT INTO item VALUES (4); COMMIT; SELEC 1 | BEGIN; DELETE FROM item; END; (( | SELECT 1",
    ),
    (
        "an error undoes its own part",
        "DELETE FROM item WHERE id = 1; COMMIT; DELETE FROM item WHERE id = 2; SELECT 1/0; COMMIT",
    ),
    (
        "control without BEGIN",
        "COMMIT | ROLLBACK | COMMIT AND CHAIN | SAVEPOINT a | RELEASE a | ROLLBACK TO a | LOCK item | \
        DECLARE c CURSOR FOR SELECT 1 | SET LOCAL work_mem = '1MB' | SET CONSTRAINTS ALL IMMEDIATE | \
        SET TRANSACTION ISOLATION LEVEL SERIALIZABLE | PREPARE TRANSACTION 'nothing'",
    ),
    (
        "control in an implicit block",
        "DELETE FROM item WHERE id = 1; SAVEPOINT a | LOCK item; DELETE FROM item WHERE id = 2 | \
        DELETE FROM item; COMMIT AND CHAIN | DELETE FROM item; ROLLBACK; SELECT 1 | DELETE FROM item; BEGIN | ROLLBACK",
    ),
    (
        "a failed transaction",
        "BEGIN | DELETE FROM item | SELECT 1/0 | SELECT 1 | BEGIN | SHOW transaction_isolation | COMMIT | \
        BEGIN | SELECT 1/0 | COMMIT AND CHAIN | DELETE FROM item WHERE id = 1 | END",
    ),
    (
        "savepoints",
        "BEGIN | SAVEPOINT a | DELETE FROM item WHERE id = 1 | SAVEPOINT \"A\" | SAVEPOINT a | SELECT 1/0 | \
        ROLLBACK TO \"A\" | RELEASE b | ROLLBACK TO a | DELETE FROM item WHERE id = 2 | RELEASE a | COMMIT",
    ),
    (
        "transaction modes",
        "BEGIN READ ONLY | SHOW transaction_read_only | DELETE FROM item | ROLLBACK AND CHAIN | DELETE FROM item | END | \
        START TRANSACTION ISOLATION LEVEL SERIALIZABLE, READ ONLY, DEFERRABLE | SHOW transaction_deferrable | TABLE part | END | \
        BEGIN | SELECT 1 | SET TRANSACTION ISOLATION LEVEL SERIALIZABLE | BEGIN | END | BEGIN ISOLATION LEVEL NONSENSE",
    ),
    (
        "a read-only session",
        "SET default_transaction_read_only = on | DELETE FROM item | BEGIN READ WRITE; DELETE FROM item; END",
    ),
    (
        "a commit that fails",
        "BEGIN | INSERT INTO part VALUES (99) | COMMIT | INSERT INTO part VALUES (99) | \
        INSERT INTO part VALUES (99) RETURNING item | SELECT 1; INSERT INTO ticket (code) VALUES (1), (1); SELECT 2 | \
        BEGIN; INSERT INTO part VALUES (99); COMMIT AND CHAIN; SELECT 1",
    ),
    (
        "statements that commit themselves",
        "VACUUM item | ANALYZE item | CREATE SCHEMA scratch CREATE TABLE t (n int) | \
        CREATE INDEX CONCURRENTLY i ON scratch.t (n) | REINDEX TABLE CONCURRENTLY scratch.t | DROP INDEX CONCURRENTLY scratch.i | \
        CLUSTER | DISCARD ALL | SELECT 1; VACUUM | BEGIN | DISCARD ALL | END | CHECKPOINT",
    ),
    (
        "semicolons in bodies",
        "CREATE SCHEMA scratch; CREATE FUNCTION scratch.f() RETURNS int BEGIN ATOMIC SELECT 1; \
        SELECT CASE WHEN true THEN 2 END; END; SELECT scratch.f() | CREATE TABLE scratch.t (n int); \
        CREATE RULE r AS ON INSERT TO scratch.t DO ALSO (DELETE FROM item WHERE id = 1; NOTIFY x); INSERT INTO scratch.t VALUES (1) | \
        SELECT $a$;COMMIT;$a$, E'\\';END', 1 AS \";\"",
    ),
    (
        "uncommitted DDL",
        "BEGIN | CREATE SCHEMA scratch CREATE TABLE item (word text) | SET LOCAL search_path = scratch | \
        INSERT INTO item VALUES ('a') | UPDATE item SET word = 'b' | ROLLBACK | UPDATE item SET amount = 3",
    ),
    (
        "a temporary table that shadows",
        "CREATE TEMP TABLE item (word text) ON COMMIT DELETE ROWS | INSERT INTO item VALUES ('a') | \
        BEGIN; INSERT INTO item VALUES ('a'); UPDATE item SET word = 'b'; TABLE item; END | DISCARD TEMP | DELETE FROM item",
    ),
    (
        "notices and notifications",
        "LISTEN news | SELECT shout('a'); NOTIFY news, 'one' | \
        UPDATE item SET amount = shout(name) | BEGIN; SELECT pg_notify('news', 'two') | COMMIT | UNLISTEN *",
    ),
    (
        "reported settings",
        "SET application_name = 'x' | BEGIN; SET TimeZone = 'Asia/Tokyo' | ROLLBACK | \
        UPDATE item SET name = set_config('DateStyle', 'German', false) | RESET ALL",
    ),
    (
        "cursors",
        "BEGIN; DECLARE c CURSOR FOR SELECT id FROM item FOR UPDATE | FETCH c | UPDATE item SET name = 'c' WHERE CURRENT OF c | \
        DECLARE h BINARY SCROLL CURSOR WITH HOLD FOR SELECT id FROM item ORDER BY 1 | COMMIT | FETCH 2 h | MOVE -1 h | FETCH c | CLOSE ALL",
    ),
    (
        "PREPARE and EXECUTE",
        "PREPARE p (int) AS DELETE FROM item WHERE id = $1 | EXECUTE p (1) | EXECUTE p | \
        SELECT name, statement FROM pg_prepared_statements | DEALLOCATE ALL | EXECUTE p (2) | UPDATE item SET amount = 1",
    ),
    (
        "procedures and DO",
        "CALL double_up(4) | DO $$ BEGIN DELETE FROM item WHERE id = 1; END $$ | \
        BEGIN | DO $$ BEGIN COMMIT; END $$ | END | SELECT 1; DO $$ BEGIN COMMIT; END $$",
    ),
    (
        "sequences",
        "INSERT INTO ticket (code) VALUES (1) | SELECT lastval() | INSERT INTO ticket DEFAULT VALUES RETURNING id",
    ),
    ("EXPLAIN", "EXPLAIN (COSTS OFF, VERBOSE) DELETE FROM part | EXPLAIN (COSTS OFF) SELECT 1"),
    (
        "COPY TO",
        "COPY (SELECT * FROM item ORDER BY id) TO STDOUT | COPY (DELETE FROM item WHERE id = 1 RETURNING id) TO STDOUT (FORMAT binary) | \
        COPY (SELECT 1 / (3 - n) FROM generate_series(1, 5) n) TO STDOUT",
    ),
    ("TRUNCATE", "TRUNCATE item | TRUNCATE item CASCADE | BEGIN; TRUNCATE diary; ROLLBACK"),
    (
        "large values",
        "UPDATE item SET name = repeat('x', 300000) WHERE id = 1 RETURNING name | SELECT generate_series(1, 20000) | \
        INSERT INTO part SELECT 1, generate_series(1, 5000) RETURNING n",
    ),
];

fn copy_in() -> Vec<(&'static str, Conversation)> {
    let copy = "COPY item (id, name) FROM STDIN";
    let rows = || vec![copy_data("4\tfo"), copy_data("ur\n5\tfive\n"), copy_done()];
    let and = |first: Vec<Message>, last| [first, vec![last]].concat();
    vec![
        ("COPY FROM", vec![vec![query(copy)], rows()]),
        ("COPY FROM among statements", vec![vec![query(format!("{RAISE}; {copy}; COMMIT; SELECT 1/0"))], rows()]),
        ("COPY FROM in a transaction", vec![vec![query("BEGIN")], vec![query(copy)], rows(), vec![query("COMMIT")]]),
        ("CopyFail", vec![vec![query(copy)], vec![copy_data("4\tx\n"), copy_fail("no more")]]),
        (
            "CopyData after an error",
            vec![vec![query(copy)], [vec![copy_data("bad\tx\n")], rows()].concat(), synced(RAISE)],
        ),
        (
            "COPY that fails at commit",
            vec![vec![query("COPY part FROM STDIN")], vec![copy_data("99\t1\n"), copy_done()]],
        ),
        ("extended COPY FROM", vec![synced(copy), and(rows(), sync()), synced(RAISE)]),
        ("extended COPY FROM by Flush", vec![and(unsynced(copy), flush()), and(rows(), flush()), vec![sync()]]),
        (
            "Sync and Flush within COPY",
            vec![synced(copy), vec![copy_data("4\tx\n"), sync(), flush(), copy_done(), sync()]],
        ),
        ("extended CopyFail", vec![synced(copy), vec![copy_fail("no more"), sync()], synced(RAISE)]),
        (
            "extended COPY that never starts",
            vec![synced("COPY nothing FROM STDIN"), and(rows(), sync()), synced(RAISE)],
        ),
        ("COPY messages out of place", vec![and(rows(), query("SELECT 1")), vec![copy_fail("x"), sync()]]),
    ]
}

fn extended() -> Vec<(&'static str, Conversation)> {
    let run = |statement, values: &[&str]| vec![bind("", statement, values), describe_portal(""), execute(""), sync()];
    let prepare = |name, sql: &str| vec![parse(name, sql), describe_statement(name), sync()];
    let begin = || vec![query("BEGIN")];
    let returning = format!("{RAISE} RETURNING id, name");
    let with_formats =
        |formats: &[u16]| vec![bind_with("", "r", &[], &[], formats), describe_portal(""), execute(""), sync()];
    let one_row = |portal| execute_at_most(portal, 1);
    let seven = 7_i32.to_be_bytes();
    let many = format!(
        "SELECT count(*) FROM item WHERE id IN ({})",
        Vec::from_iter((1..=40_000).map(|n| format!("${n}"))).join(",")
    );
    let batch = (10..3010).flat_map(|n| [bind("", "i", &[&n.to_string(), &"x".repeat(1000)]), execute("")]);
    vec![
        (
            "a named write",
            vec![prepare("i", INSERT), run("i", &["4", "x"]), run("i", &["4", "again"]), run("i", &["bad", ""])],
        ),
        (
            "the unnamed statement outlives a commit",
            vec![prepare("", INSERT), run("", &["4", "x"]), run("", &["5", "y"]), run("", &["6"])],
        ),
        (
            "the unnamed statement outlives control",
            vec![
                vec![parse("b", "BEGIN"), parse("c", "COMMIT"), parse("", INSERT), sync()],
                run("b", &[]),
                run("", &["4", "x"]),
                run("c", &[]),
                run("", &["5", "y"]),
            ],
        ),
        ("a Query ends the unnamed statement", vec![prepare("", RAISE), vec![query("SELECT 1")], run("", &[])]),
        (
            "binary and NULL parameters",
            vec![
                prepare("i", INSERT),
                vec![bind_with("", "i", &[1], &[Some(&seven), None], &[1]), execute(""), sync()],
            ],
        ),
        (
            "a short binary parameter",
            vec![
                prepare("i", INSERT),
                vec![bind_with("", "i", &[1, 0], &[Some(&[7]), None], &[]), execute(""), sync()],
            ],
        ),
        (
            "result formats",
            vec![
                prepare("r", &returning),
                with_formats(&[]),
                with_formats(&[1]),
                with_formats(&[1, 0]),
                with_formats(&[0, 1, 0]),
            ],
        ),
        ("result formats for no result", vec![prepare("r", RAISE), with_formats(&[1]), with_formats(&[1, 0, 1])]),
        ("a row limit on a write", vec![vec![parse("", RAISE), bind("", "", &[]), one_row(""), sync()]]),
        ("a write executed twice", vec![begin(), [unsynced(RAISE), vec![execute(""), sync()]].concat(), synced("END")]),
        (
            "a row limit on RETURNING",
            vec![vec![parse("", &returning), bind("", "", &[]), one_row(""), one_row(""), execute(""), sync()]],
        ),
        (
            "suspended portals",
            vec![
                begin(),
                vec![parse("s", ALL_ITEMS), bind("a", "s", &[]), bind("b", "s", &[]), one_row("a"), sync()],
                synced(RAISE),
                vec![one_row("b"), one_row("a"), close_portal("b"), sync()],
                vec![query("FETCH a")],
                vec![one_row("a"), one_row("a"), sync()],
                synced("COMMIT"),
                vec![one_row("a"), sync()],
            ],
        ),
        (
            "a portal ends at Sync",
            vec![vec![parse("", ALL_ITEMS), bind("a", "", &[]), one_row("a"), sync()], vec![one_row("a"), sync()]],
        ),
        (
            "Flush",
            vec![
                vec![parse("", RAISE), flush()],
                vec![bind("", "", &[]), execute(""), flush()],
                [unsynced(ALL_ITEMS), vec![flush()]].concat(),
            ],
        ),
        (
            "an error skips until Sync",
            vec![[unsynced(RAISE), unsynced("SELECT 1/0"), vec![query("ROLLBACK")], synced("COMMIT")].concat()],
        ),
        (
            "Close after a failed Parse",
            vec![
                vec![parse("p", "SELEC"), close_statement("p"), sync()],
                vec![close_statement("p"), close_portal("q"), sync()],
            ],
        ),
        (
            "a skipped Close",
            vec![prepare("p", RAISE), vec![execute("nothing"), close_statement("p"), sync()], run("p", &[])],
        ),
        ("a name prepared twice", vec![prepare("p", RAISE), prepare("p", ALL_ITEMS), run("p", &[])]),
        (
            "several Syncs in flight",
            vec![
                [vec![sync(), sync()], synced(RAISE), synced("SELECT 1/0"), synced(RAISE), synced(ALL_ITEMS)].concat(),
            ],
        ),
        ("an empty statement", vec![prepare("", ""), run("", &[]), [unsynced(RAISE), synced(";")].concat()]),
        ("two statements in one Parse", vec![synced("SELECT 1; SELECT 2"), synced(&format!("{RAISE}; COMMIT"))]),
        (
            "error positions in Parse",
            vec![synced("UPDATE item SET name = 'é' WHERE nothing"), synced("DELETE FROM item WHERE")],
        ),
        ("ROLLBACK without BEGIN", vec![[unsynced(RAISE), unsynced("ROLLBACK"), synced(RAISE)].concat()]),
        (
            "control that needs BEGIN",
            vec![
                [unsynced(RAISE), synced("SAVEPOINT a")].concat(),
                [unsynced(RAISE), synced("COMMIT AND CHAIN")].concat(),
            ],
        ),
        (
            "VACUUM in a pipeline",
            vec![[unsynced("VACUUM item"), synced(RAISE)].concat(), [unsynced(RAISE), synced("VACUUM item")].concat()],
        ),
        ("an implicit commit that fails", vec![synced("INSERT INTO part VALUES (99)"), synced(RAISE)]),
        (
            "an executed COMMIT that fails",
            vec![
                [unsynced("BEGIN"), unsynced("INSERT INTO part VALUES (99)"), unsynced("COMMIT"), synced(RAISE)]
                    .concat(),
            ],
        ),
        (
            "a failed transaction",
            vec![begin(), prepare("c", "COMMIT"), synced("SELECT 1/0"), synced(RAISE), run("c", &[])],
        ),
        (
            "SHOW",
            vec![
                prepare("s", "SHOW transaction_isolation"),
                run("s", &[]),
                vec![bind_with("", "s", &[], &[], &[1]), execute(""), sync()],
            ],
        ),
        (
            "a prepared write run by EXECUTE",
            vec![prepare("i", INSERT), vec![query("EXECUTE i (4, 'x')")], synced("EXECUTE i (5, 'y')")],
        ),
        ("DISCARD ALL", vec![prepare("p", RAISE), run("p", &[]), synced("DISCARD ALL"), run("p", &[]), synced(RAISE)]),
        (
            "a write prepared before its table changed",
            vec![
                vec![query("CREATE SCHEMA scratch CREATE TABLE t (id int PRIMARY KEY, n int, gone int)")],
                prepare("i", "INSERT INTO scratch.t (n, id) VALUES (1, (SELECT count(*) FROM scratch.t))"),
                run("i", &[]),
                vec![query("ALTER TABLE scratch.t ALTER id TYPE bigint, DROP gone")],
                run("i", &[]),
            ],
        ),
        (
            "a write prepared before the role changed",
            vec![prepare("u", "UPDATE diary SET visible = false"), vec![query("SET ROLE by_trust")], run("u", &[])],
        ),
        (
            "fast-path calls",
            vec![
                vec![function_call(177, &["1", "2"])],
                vec![function_call(1, &[])],
                begin(),
                vec![function_call(154, &["1", "0"])],
            ],
        ),
        ("40,000 parameters", vec![vec![parse("", many), bind("", "", &["1"; 40_000]), execute(""), sync()]]),
        (
            "a batch that fills both directions",
            vec![prepare("i", &format!("{INSERT} RETURNING name, name")), batch.chain([sync()]).collect()],
        ),
    ]
}

fn encodings() -> Vec<(&'static str, Conversation)> {
    let queries = |texts: &[&[u8]]| texts.iter().map(|text| vec![query(text)]).collect();
    vec![
        (
            "LATIN1",
            queries(&[
                b"SET NAMES 'LATIN1'",
                b"UPDATE item SET name = 'caf\xE9'; SELECT name, nothing FROM item",
                b"UPDATE item SET name = '\xE9' RETURNING name",
            ]),
        ),
        (
            "Shift JIS",
            queries(&[
                b"SET NAMES 'SJIS'",
                b"UPDATE item SET name = E'\x95\x5C'; COMMIT; SELECT '\x95\x5C', nothing",
                b"TABLE named",
            ]),
        ),
        (
            "a key that the client's encoding lacks",
            queries(&[
                "UPDATE item SET name = '日本'".as_bytes(),
                b"SET NAMES 'LATIN1'",
                b"DELETE FROM item WHERE id = 1",
                b"UPDATE item SET id = id + 5",
            ]),
        ),
        ("invalid UTF-8", queries(&[b"UPDATE item SET name = '\xFF'", b"DELETE FROM item; COMMIT; SELECT '\xC3'"])),
        (
            "backslashes",
            queries(&[
                b"SET standard_conforming_strings = off; SELECT '\\'",
                b"UPDATE item SET name = '\\'; END' RETURNING name",
            ]),
        ),
    ]
}

async fn compare(conversations: Vec<(&'static str, Conversation)>) {
    let comparison = Comparison::new(&[]).await;
    let fragmented = Forwarder::start(&comparison.proxy).await;
    fragmented.fragment();
    let mut cases = Cases::default();
    for (name, conversation) in conversations {
        let check = async {
            for (target, pace) in [(&*comparison.proxy, Pace::InStep), (&*fragmented, Pace::AllAtOnce)] {
                if let Some(difference) = comparison.difference(target, &conversation, pace).await {
                    panic!("{difference}");
                }
            }
        };
        cases.run(name, check).await;
    }
}

fn scripts(send: fn(&str) -> Vec<Message>) -> Vec<(&'static str, Conversation)> {
    QUERIES.iter().map(|&(name, script)| (name, script.split(" | ").map(send).collect())).collect()
}

#[tokio::test]
async fn simple_queries_get_the_same_replies() {
    compare(scripts(|sql| vec![query(sql)])).await;
}

#[tokio::test]
async fn the_same_statements_in_the_extended_protocol_get_the_same_replies() {
    compare(scripts(|sql| vec![parse("", sql), bind("", "", &[]), describe_portal(""), execute(""), sync()])).await;
}

#[tokio::test]
async fn extended_conversations_get_the_same_replies() {
    compare(extended()).await;
}

#[tokio::test]
async fn copy_gets_the_same_replies() {
    compare(copy_in()).await;
}

#[tokio::test]
async fn other_encodings_get_the_same_replies() {
    compare(encodings()).await;
}
