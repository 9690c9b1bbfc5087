//! One write skew, reached by many routes. Alice and Bob may each leave while the other is on call. Alice always
//! sends a plain transaction; Bob takes the route under test.

use super::postgres::SNAPSHOT;
use crate::support::wire::*;
use crate::support::*;

/// Bob's check and his write in one statement.
pub const LEAVE: &str =
    "UPDATE doctor SET on_call = false WHERE name = 'Bob' AND (SELECT on_call FROM doctor WHERE name = 'Alice')";

/// The oid of `leave()`, for fast-path calls. The tests give it this one, so that routes can be written beforehand.
pub const LEAVE_OID: u32 = 4_000_000_000;

pub struct Route {
    name: &'static str,
    /// Played by [`Wire::converse`].
    rounds: Vec<Vec<Message>>,
    startup: Vec<(&'static str, &'static str)>,
    refused: bool,
    skews_before: u32,
}

impl Route {
    pub fn new(name: &'static str, rounds: impl Into<Vec<Vec<Message>>>) -> Self {
        Self {
            name,
            rounds: rounds.into(),
            startup: vec![("options", SNAPSHOT)],
            refused: false,
            skews_before: u32::MAX,
        }
    }

    /// A simple Query for each text, in which `LEAVE` stands for [`LEAVE`].
    pub fn queries(name: &'static str, texts: &[&str]) -> Self {
        Self::new(name, Vec::from_iter(texts.iter().map(|text| vec![query(text.replace("LEAVE", LEAVE))])))
    }

    pub fn with_startup(mut self, name: &'static str, value: &'static str) -> Self {
        self.startup.push((name, value));
        self
    }

    /// The proxy cannot certify this route, and must answer 0A000.
    pub fn refused(self) -> Self {
        Self { refused: true, ..self }
    }

    /// From this version on, PostgreSQL treats a pipeline as a transaction block, and the route fails without the proxy.
    pub fn skews_only_before(self, version: u32) -> Self {
        Self { skews_before: version, ..self }
    }

    /// Gives the SQLSTATEs that Bob sees.
    async fn take(&self, target: &Endpoint) -> Vec<String> {
        let mut bob = Wire::open(target).await;
        if let Err(error) = bob.log_in(target, PROTOCOL_3_0, &self.startup).await {
            return errors(&[error]);
        }
        let mut replies = bob.converse(&self.rounds).await;
        bob.send(&[query("ROLLBACK"), query("SELECT 'usable'")]).await;
        let usable = bob.receive_until(&mut replies, |reply| reply.summary() == "D usable").await;
        assert!(usable, "the connection closed after {replies:#?}");
        println!("{}: {}", self.name, transcript(&replies));
        errors(&replies)
    }
}

#[derive(Clone, Copy, Debug)]
enum Timing {
    BobAlone,
    /// Alice commits between Bob's snapshot and his write, so his commit is the one to be refused.
    AliceFirst,
    /// Bob commits between Alice's read and her write, so what he read and wrote has to be on record.
    BobFirst,
}

pub struct Hospital {
    pub db: Database,
    direct: tokio_postgres::Client,
}

impl Hospital {
    /// The table `doctor` and the function `leave()`, and then `extra`, in which `LEAVE` stands for [`LEAVE`].
    pub async fn new(extra: &str) -> Self {
        let setup = format!(
            "CREATE TABLE doctor (name text PRIMARY KEY, on_call bool NOT NULL);
             INSERT INTO doctor VALUES ('Alice', true), ('Bob', true);
             CREATE FUNCTION leave() RETURNS int LANGUAGE plpgsql AS $$ BEGIN LEAVE; RETURN 1; END $$;
             DELETE FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = 'leave'::regproc;
             UPDATE pg_proc SET oid = {LEAVE_OID} WHERE proname = 'leave';"
        );
        let db = Database::with(&setup.replace("LEAVE", LEAVE)).await;
        let direct = db.connect().await;
        direct.run(&extra.replace("LEAVE", LEAVE)).await;
        Self { db, direct }
    }

    /// Gives who is left on call, and the SQLSTATEs that the two saw.
    async fn play(&self, target: &Endpoint, route: &Route, timing: Timing) -> (String, Vec<String>) {
        for gid in self.direct.rows("SELECT gid FROM pg_prepared_xacts WHERE database = current_database()").await {
            self.direct.run(&format!("ROLLBACK PREPARED '{}'", gid[0])).await;
        }
        self.direct.run("UPDATE doctor SET on_call = true").await;
        let mut alice = target.wire().await;
        let check =
            [vec![query("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT on_call FROM doctor WHERE name = 'Bob'")]];
        let leave = [vec![query("UPDATE doctor SET on_call = false WHERE name = 'Alice'")], vec![query("COMMIT")]];
        let seen = match timing {
            Timing::BobAlone => route.take(target).await,
            Timing::AliceFirst => {
                let gate = Gate::close(&self.db, "SELECT FROM doctor WHERE name = 'Bob' FOR UPDATE").await;
                let whole = [&check[..], &leave].concat();
                let (bobs, alices) = gate.interrupt(route.take(target), alice.converse(&whole)).await;
                [bobs, errors(&alices.unwrap_or_default())].concat()
            }
            Timing::BobFirst => {
                alice.converse(&check).await;
                [route.take(target).await, errors(&alice.converse(&leave).await)].concat()
            }
        };
        (self.direct.value("SELECT string_agg(name, ' and ' ORDER BY name) FROM doctor WHERE on_call").await, seen)
    }

    /// Shows that each route commits the skew on snapshot isolation.
    pub async fn assert_skewed(&self, routes: &[Route]) {
        let version = self.db.version().await;
        let mut cases = Cases::default();
        for route in routes.iter().filter(|route| version < route.skews_before) {
            let check = async {
                for timing in [Timing::AliceFirst, Timing::BobFirst] {
                    let (on_call, seen) = self.play(&self.db, route, timing).await;
                    assert_eq!(on_call, "NULL", "{timing:?}, with the errors {seen:?}");
                }
            };
            cases.run(route.name, check).await;
        }
    }

    /// Shows that through a proxy with `flags` each route works alone, and that against Alice just one of them leaves.
    pub async fn assert_protected(&self, routes: &[Route], flags: &[&str]) {
        let proxy = Proxy::start(&self.db, flags).await;
        let retries_off = flags.ends_with(&["--retries", "0"]);
        let mut cases = Cases::default();
        for route in routes {
            let check = async {
                let (on_call, seen) = self.play(&proxy, route, Timing::BobAlone).await;
                if route.refused {
                    return assert_eq!((&*on_call, seen.first().map(|code| &**code)), ("Alice and Bob", Some("0A000")));
                }
                assert_eq!(on_call, "Alice", "Bob alone, with the errors {seen:?}");
                for timing in [Timing::AliceFirst, Timing::BobFirst] {
                    let (on_call, seen) = self.play(&proxy, route, timing).await;
                    assert!(
                        on_call == "Alice" || on_call == "Bob",
                        "{timing:?} left {on_call}, with the errors {seen:?}"
                    );
                    assert!(!retries_off || seen.contains(&"40001".into()), "{timing:?} gave only {seen:?}");
                }
            };
            cases.run(route.name, check).await;
        }
    }
}
