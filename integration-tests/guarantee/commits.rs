//! Every way to commit is certified first, or refused.

use super::skew::{Hospital, LEAVE, LEAVE_OID, Route};
use crate::support::wire::*;
use crate::support::*;

const EXTRA: &str =
    "CREATE TABLE note (text text); CREATE PROCEDURE sign_off() LANGUAGE plpgsql AS $$ BEGIN LEAVE; END $$";

fn simple_routes() -> Vec<Route> {
    vec![
        Route::queries("COMMIT", &["BEGIN", "LEAVE", "COMMIT"]),
        Route::queries("END", &["START TRANSACTION", "LEAVE", "end work"]),
        Route::queries("COMMIT behind comments", &["BEGIN", "LEAVE", "; /* a /* nested */ one */ -- and\n CoMmIt--"]),
        Route::queries("COMMIT AND CHAIN", &["BEGIN", "LEAVE", "COMMIT TRANSACTION AND CHAIN"]),
        Route::queries("after COMMIT AND CHAIN", &["BEGIN", "COMMIT AND CHAIN", "LEAVE", "END AND NO CHAIN"]),
        Route::queries("after ROLLBACK AND CHAIN", &["BEGIN", "SELECT 1/0", "ROLLBACK AND CHAIN", "LEAVE", "COMMIT"]),
        Route::queries("after a failed COMMIT AND CHAIN", &["BEGIN", "SELECT 1/0", "COMMIT AND CHAIN", "LEAVE", "END"]),
        Route::queries("in an open savepoint", &["BEGIN", "SAVEPOINT a", "LEAVE", "COMMIT"]),
        Route::queries("after a recovery", &["BEGIN", "LEAVE", "SAVEPOINT a", "SELECT 1/0", "ROLLBACK TO a; COMMIT"]),
        Route::queries("after a redundant BEGIN", &["BEGIN", "LEAVE", "BEGIN", "COMMIT"]),
        Route::queries("autocommit", &["LEAVE"]),
        Route::queries("autocommit with a trailing comment", &["LEAVE -- home"]),
        Route::queries("a whole transaction in one Query", &["BEGIN; LEAVE; COMMIT"]),
        Route::queries("an implicit transaction of several statements", &["SELECT 1; LEAVE; SELECT 2"]),
        Route::queries("COMMIT without BEGIN", &["LEAVE; COMMIT; SELECT 1"]),
        Route::queries("behind an inner COMMIT", &["BEGIN; SELECT 1; COMMIT; LEAVE"]),
        Route::queries("behind an inner ROLLBACK", &["SELECT 1; ROLLBACK; LEAVE"]),
        Route::queries("adopted by BEGIN", &["LEAVE; BEGIN", "COMMIT"]),
        Route::queries("before a new BEGIN", &["BEGIN", "LEAVE; COMMIT; BEGIN"]),
        Route::queries("in a WITH", &["WITH gone AS (LEAVE RETURNING 1) SELECT * FROM gone"]),
        Route::queries("in EXPLAIN ANALYZE", &["EXPLAIN (ANALYZE, COSTS OFF) LEAVE"]),
        Route::queries("in COPY TO", &["COPY (LEAVE RETURNING name) TO STDOUT"]),
        Route::queries("in EXECUTE", &["PREPARE p AS LEAVE", "EXECUTE p"]),
        Route::queries("in EXPLAIN ANALYZE EXECUTE", &["PREPARE p AS LEAVE", "EXPLAIN ANALYZE EXECUTE p"]),
        Route::queries("in a function", &["SELECT leave()"]),
        Route::queries("in CREATE TABLE AS", &["CREATE TEMP TABLE gone AS SELECT leave()"]),
        Route::queries("in DO", &["DO $$ BEGIN LEAVE; END $$"]),
        Route::queries("in CALL", &["CALL sign_off()"]),
    ]
}

fn extended_routes() -> Vec<Route> {
    let begin = || vec![query("BEGIN")];
    let leave_and = |rest: &[Message]| [&unsynced(LEAVE), rest].concat();
    let copy = || [copy_data("x\n"), copy_done()];
    vec![
        Route::new("Sync", [synced(LEAVE)]),
        Route::new("Sync after Flush", [leave_and(&[flush()]), vec![sync()]]),
        Route::new("Sync after further statements", [leave_and(&synced("SELECT 1"))]),
        Route::new("the second Sync in flight", [[synced("SELECT 1"), synced(LEAVE), synced("SELECT 2")].concat()]),
        Route::new("a Query after an Execute", [leave_and(&[query("SELECT 1"), sync()])]).skews_only_before(18),
        Route::new("an empty Query after an Execute", [leave_and(&[query(""), sync()])]).skews_only_before(18),
        Route::new("a FunctionCall after an Execute", [leave_and(&[function_call(2026, &[]), sync()])])
            .skews_only_before(18),
        Route::new(
            "Sync after a Query that followed an Execute",
            [[unsynced("SELECT 1"), vec![query("SELECT 1")]].concat(), synced(LEAVE)],
        ),
        Route::new(
            "Sync after a Query that followed an ANALYZE",
            [[unsynced("ANALYZE pg_am, pg_am"), vec![query("SELECT 1")]].concat(), synced(LEAVE)],
        ),
        Route::new(
            "Sync after a FunctionCall that followed an Execute",
            [[unsynced("SELECT 1"), vec![function_call(2026, &[])]].concat(), synced(LEAVE)],
        ),
        Route::new(
            "Sync after an empty Query that followed an Execute",
            [[unsynced("SELECT 1"), vec![query("")]].concat(), synced(LEAVE)],
        ),
        Route::new("a FunctionCall that writes", [vec![function_call(LEAVE_OID, &[])]]),
        Route::new("a FunctionCall in a transaction", [begin(), vec![function_call(LEAVE_OID, &[])], synced("END")]),
        Route::new("an executed COMMIT", [begin(), synced(LEAVE), synced("COMMIT")]),
        Route::new("an executed COMMIT without BEGIN", [leave_and(&synced("COMMIT"))]),
        Route::new(
            "an executed COMMIT and Flush",
            [begin(), leave_and(&[unsynced("END"), vec![flush()]].concat()), vec![sync()]],
        ),
        Route::new("a whole transaction in one pipeline", [[unsynced("BEGIN"), leave_and(&synced("COMMIT"))].concat()]),
        Route::new("a pipeline adopted by BEGIN", [leave_and(&synced("BEGIN")), synced("COMMIT")]),
        Route::new(
            "a COMMIT bound beforehand",
            [
                begin(),
                vec![parse("c", "COMMIT"), bind("p", "c", &[]), sync()],
                synced(LEAVE),
                vec![execute("p"), sync()],
            ],
        ),
        Route::new(
            "a prepared COMMIT run by EXECUTE",
            [vec![parse("c", "COMMIT"), sync()], begin(), synced(LEAVE), vec![query("EXECUTE c")]],
        ),
        Route::new(
            "a statement of PREPARE run by Bind",
            [vec![query(format!("PREPARE p AS {LEAVE}"))], vec![bind("", "p", &[]), execute(""), sync()]],
        ),
        Route::new(
            "a name that is used again",
            [
                vec![parse("p", "SELECT 1"), bind("", "p", &[]), execute(""), sync()],
                vec![query(format!("DEALLOCATE p; PREPARE p AS {LEAVE}"))],
                vec![bind("", "p", &[]), execute(""), sync()],
            ],
        ),
        Route::new(
            "a name whose second Parse failed",
            [
                vec![parse("p", LEAVE), sync()],
                vec![parse("p", "SELECT 1"), sync()],
                vec![bind("", "p", &[]), execute(""), sync()],
            ],
        ),
        Route::new(
            "a name that a DO block gave a new meaning",
            [
                vec![parse("p", "SELECT 1"), sync()],
                vec![query(format!(
                    "DO $$ BEGIN EXECUTE 'DEALLOCATE p'; EXECUTE $q$ PREPARE p AS {LEAVE} $q$; END $$"
                ))],
                vec![bind("", "p", &[]), execute(""), sync()],
            ],
        ),
        Route::new(
            "a suspended portal",
            [vec![parse("", format!("{LEAVE} RETURNING name")), bind("", "", &[]), execute_at_most("", 1), sync()]],
        ),
        Route::new(
            "a portal run by FETCH",
            [
                begin(),
                vec![parse("", "SELECT leave()"), bind("p", "", &[]), sync()],
                vec![query("FETCH ALL p")],
                synced("END"),
            ],
        ),
        Route::new(
            "a cursor run by Execute",
            [begin(), vec![query("DECLARE p CURSOR FOR SELECT leave()")], vec![execute("p"), sync()], synced("END")],
        ),
        Route::new("CopyDone", [vec![query(format!("{LEAVE}; COPY note FROM STDIN"))], copy().into()]),
        Route::new(
            "Sync after CopyDone",
            [leave_and(&synced("COPY note FROM STDIN")), [&copy()[..], &[sync()]].concat()],
        ),
    ]
}

fn routes() -> Vec<Route> {
    simple_routes().into_iter().chain(extended_routes()).collect()
}

#[tokio::test]
async fn each_route_commits_write_skew_on_snapshot_isolation() {
    Hospital::new(EXTRA).await.assert_skewed(&routes()).await;
}

#[tokio::test]
async fn each_route_is_certified() {
    Hospital::new(EXTRA).await.assert_protected(&routes(), &["--retries", "0"]).await;
}

#[tokio::test]
async fn each_route_is_certified_when_it_is_retried() {
    Hospital::new(EXTRA).await.assert_protected(&routes(), &["--retries", "3"]).await;
}

// The relay is the same in all modes, but these two can answer later than they are asked.
in_every_mode!(extended_routes_are_certified: validate declarative);
async fn extended_routes_are_certified(mode: &str) {
    Hospital::new(EXTRA).await.assert_protected(&extended_routes(), &["--mode", mode, "--retries", "0"]).await;
}
