//! SQL that a proxy could answer differently from the server.

/// Each has a name, and queries separated by ` | `.
pub const SCRIPTS: &[(&str, &str)] = &[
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
         MERGE INTO item USING (VALUES (1), (8)) v (n) ON id = n WHEN MATCHED THEN DELETE \
         WHEN NOT MATCHED THEN INSERT VALUES (n)",
    ),
    (
        "views, rules and partitions",
        "UPDATE named SET name = 'v' | INSERT INTO inbox VALUES (1), (10) | \
         INSERT INTO event VALUES (1, 1), (2, 20) | UPDATE event SET day = day + 10 | DELETE FROM late",
    ),
    (
        "writing without the right to read",
        "SET ROLE by_trust | INSERT INTO dropbox VALUES (1, 'a') | UPDATE dropbox SET id = 2 WHERE secret = 'a' | \
         TABLE dropbox | DELETE FROM dropbox",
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
         DELETE FROM item; COMMIT AND CHAIN | DELETE FROM item; ROLLBACK; SELECT 1 | DELETE FROM item; BEGIN | \
         ROLLBACK",
    ),
    (
        "a failed transaction",
        "BEGIN | DELETE FROM item | SELECT 1/0 | SELECT 1 | BEGIN | SHOW transaction_isolation | COMMIT | BEGIN | \
         SELECT 1/0 | COMMIT AND CHAIN | DELETE FROM item WHERE id = 1 | END",
    ),
    (
        "savepoints",
        "BEGIN | SAVEPOINT a | DELETE FROM item WHERE id = 1 | SAVEPOINT \"A\" | SAVEPOINT a | SELECT 1/0 | \
         ROLLBACK TO \"A\" | RELEASE b | ROLLBACK TO a | DELETE FROM item WHERE id = 2 | RELEASE a | COMMIT",
    ),
    (
        "transaction modes",
        "BEGIN READ ONLY | SHOW transaction_read_only | DELETE FROM item | ROLLBACK AND CHAIN | DELETE FROM item | \
         END | START TRANSACTION ISOLATION LEVEL SERIALIZABLE, READ ONLY, DEFERRABLE | SHOW transaction_deferrable | \
         TABLE part | END | BEGIN | SELECT 1 | SET TRANSACTION ISOLATION LEVEL SERIALIZABLE | BEGIN | END | \
         BEGIN ISOLATION LEVEL NONSENSE",
    ),
    (
        "a read-only session",
        "SET default_transaction_read_only = on | DELETE FROM item | BEGIN READ WRITE; DELETE FROM item; END",
    ),
    (
        "a commit that fails",
        "BEGIN | INSERT INTO part VALUES (99) | COMMIT | INSERT INTO part VALUES (99) | \
         INSERT INTO part VALUES (99) RETURNING item | \
         SELECT 1; INSERT INTO ticket (code) VALUES (1), (1); SELECT 2 | \
         BEGIN; INSERT INTO part VALUES (99); COMMIT AND CHAIN; SELECT 1",
    ),
    ("a setting in a query whose commit fails", "INSERT INTO part VALUES (99); SET application_name = 'lost'"),
    (
        "statements that commit themselves",
        "VACUUM item | ANALYZE item | CREATE SCHEMA scratch CREATE TABLE t (n int) | \
         CREATE INDEX CONCURRENTLY i ON scratch.t (n) | REINDEX TABLE CONCURRENTLY scratch.t | \
         DROP INDEX CONCURRENTLY scratch.i | CLUSTER | DISCARD ALL | SELECT 1; VACUUM | BEGIN | DISCARD ALL | END | \
         CHECKPOINT",
    ),
    (
        "semicolons in bodies",
        "CREATE SCHEMA scratch; CREATE FUNCTION scratch.f() RETURNS int BEGIN ATOMIC SELECT 1; \
         SELECT CASE WHEN true THEN 2 END; END; SELECT scratch.f() | CREATE TABLE scratch.t (n int); \
         CREATE RULE r AS ON INSERT TO scratch.t DO ALSO (DELETE FROM item WHERE id = 1; NOTIFY x); \
         INSERT INTO scratch.t VALUES (1) | SELECT $a$;COMMIT;$a$, E'\\';END', 1 AS \";\"",
    ),
    (
        "uncommitted DDL",
        "BEGIN | CREATE SCHEMA scratch CREATE TABLE item (word text) | SET LOCAL search_path = scratch | \
         INSERT INTO item VALUES ('a') | UPDATE item SET word = 'b' | ROLLBACK | UPDATE item SET amount = 3",
    ),
    (
        "a temporary table that shadows",
        "CREATE TEMP TABLE item (word text) ON COMMIT DELETE ROWS | INSERT INTO item VALUES ('a') | \
         BEGIN; INSERT INTO item VALUES ('a'); UPDATE item SET word = 'b'; TABLE item; END | DISCARD TEMP | \
         DELETE FROM item",
    ),
    (
        "notices and notifications",
        "LISTEN news | SELECT shout('a'); NOTIFY news, 'one' | UPDATE item SET amount = shout(name) | \
         BEGIN; SELECT pg_notify('news', 'two') | COMMIT | UNLISTEN *",
    ),
    (
        "reported settings",
        "SET application_name = 'x' | BEGIN; SET TimeZone = 'Asia/Tokyo' | ROLLBACK | \
         UPDATE item SET name = set_config('DateStyle', 'German', false) | RESET ALL",
    ),
    (
        "cursors",
        "BEGIN; DECLARE c CURSOR FOR SELECT id FROM item FOR UPDATE | FETCH c | \
         UPDATE item SET name = 'c' WHERE CURRENT OF c | \
         DECLARE h BINARY SCROLL CURSOR WITH HOLD FOR SELECT id FROM item ORDER BY 1 | COMMIT | FETCH 2 h | \
         MOVE -1 h | FETCH c | CLOSE ALL",
    ),
    (
        "PREPARE and EXECUTE",
        "PREPARE p (int) AS DELETE FROM item WHERE id = $1 | EXECUTE p (1) | EXECUTE p | \
         SELECT name, statement FROM pg_prepared_statements | DEALLOCATE ALL | EXECUTE p (2) | \
         UPDATE item SET amount = 1",
    ),
    (
        "procedures and DO",
        "CALL double_up(4) | DO $$ BEGIN DELETE FROM item WHERE id = 1; END $$ | BEGIN | \
         DO $$ BEGIN COMMIT; END $$ | END | SELECT 1; DO $$ BEGIN COMMIT; END $$",
    ),
    (
        "sequences",
        "INSERT INTO ticket (code) VALUES (1) | SELECT lastval() | INSERT INTO ticket DEFAULT VALUES RETURNING id",
    ),
    ("EXPLAIN", "EXPLAIN (COSTS OFF, VERBOSE) DELETE FROM part | EXPLAIN (COSTS OFF) SELECT 1"),
    (
        "COPY TO",
        "COPY (SELECT * FROM item ORDER BY id) TO STDOUT | \
         COPY (DELETE FROM item WHERE id = 1 RETURNING id) TO STDOUT (FORMAT binary) | \
         COPY (SELECT 1 / (3 - n) FROM generate_series(1, 5) n) TO STDOUT",
    ),
    ("TRUNCATE", "TRUNCATE item | TRUNCATE item CASCADE | BEGIN; TRUNCATE diary; ROLLBACK"),
    (
        "large values",
        "UPDATE item SET name = repeat('x', 300000) WHERE id = 1 RETURNING name | SELECT generate_series(1, 20000) | \
         INSERT INTO part SELECT 1, generate_series(1, 5000) RETURNING n",
    ),
];
