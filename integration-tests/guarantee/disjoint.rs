//! Transactions that keep out of each other's way all commit, even within one page of one table.

use super::postgres::{Connection, SERIALIZABLE, SNAPSHOT};
use super::replay::{Schedule, Step, Tables, play};
use super::session::Statement;
use crate::support::*;

const TABLES: Tables = Tables {
    create: "CREATE TABLE slot (id int PRIMARY KEY, room int, day int, a int, b int, c int, d int);
             CREATE TABLE room (id int PRIMARY KEY, size int)",
    names: &["slot", "room"],
    fill: "INSERT INTO slot SELECT n, n, n * 10, 0, 0, 0, 0 FROM generate_series(0, 3) n;
           INSERT INTO room SELECT n, 1 FROM generate_series(0, 3) n",
};

/// A read and then a write, for the transaction with the given number.
type Program = fn(i32) -> [Statement; 2];

const PROGRAMS: [(&str, Program); 7] = [
    ("keys", |n| {
        [
            Statement::new("SELECT * FROM slot WHERE id = $1", &[n]),
            Statement::new("UPDATE slot SET a = a + 1 WHERE id = $1", &[n]),
        ]
    }),
    ("missing keys", |n| {
        [
            Statement::new("SELECT id FROM slot WHERE id IN ($1, $2)", &[n + 10, n + 20]),
            Statement::new("INSERT INTO slot (id) VALUES ($1)", &[n + 10]),
        ]
    }),
    ("adjacent ranges", |n| {
        [
            Statement::new("SELECT count(*) FROM slot WHERE day >= $1 AND day < $2", &[n * 10, n * 10 + 10]),
            Statement::new("INSERT INTO slot (id, day) VALUES ($1, $2)", &[n + 10, n * 10]),
        ]
    }),
    ("one range in different rooms", |n| {
        [
            Statement::new("SELECT count(*) FROM slot WHERE room = $1 AND day BETWEEN 0 AND 99", &[n]),
            Statement::new("INSERT INTO slot (id, room, day) VALUES ($1, $2, 5)", &[n + 10, n]),
        ]
    }),
    ("deletes", |n| {
        [
            Statement::new("SELECT sum(day) FROM slot WHERE room = $1", &[n]),
            Statement::new("DELETE FROM slot WHERE id = $1", &[n]),
        ]
    }),
    ("joins", |n| {
        [
            Statement::new("SELECT size, day FROM room JOIN slot ON slot.room = room.id WHERE room.id = $1", &[n]),
            Statement::new("INSERT INTO slot (id, room) VALUES ($1, $2)", &[n + 10, n]),
        ]
    }),
    ("columns", |n| {
        let column = ["a", "b", "c", "d"][n as usize];
        [
            Statement::new(&format!("SELECT sum({column}) FROM slot"), &[]),
            Statement::new(&format!("UPDATE slot SET {column} = 1 WHERE id = $1"), &[n]),
        ]
    }),
];

/// Four transactions in step: all begin, all read, all write, all commit.
fn in_step(program: Program) -> Schedule {
    let steps = |n| {
        let [read, write] = program(n as i32);
        [Step::Begin { read_only: false }, Step::Execute(read), Step::Execute(write), Step::Commit]
    };
    (0..4).flat_map(|stage| (0..4).map(move |n| (n, steps(n)[stage].clone()))).collect()
}

in_every_mode!(all_commit);
async fn all_commit(mode: &str) {
    let db = Database::with(TABLES.create).await;
    let proxy = Proxy::start(&db, &["--mode", mode, "--retries", "0"]).await;
    let mut direct = Connection::open(&db, 0).await.unwrap();
    let mut sessions = Connection::impatient(&proxy, SNAPSHOT).await;
    let mut cases = Cases::default();
    for (name, program) in PROGRAMS {
        let outcome = play(&TABLES, &in_step(program), &mut sessions, &mut direct).await;
        cases.run(name, async { assert!(outcome.failed.is_empty() && outcome.serializable, "{outcome}") }).await;
    }
}

#[tokio::test]
async fn native_serializable_refuses_some_of_the_same() {
    let db = Database::with(TABLES.create).await;
    let mut direct = Connection::open(&db, 0).await.unwrap();
    let mut sessions = Connection::impatient(&db, SERIALIZABLE).await;
    for (name, program) in PROGRAMS.iter().filter(|(name, _)| ["adjacent ranges", "columns"].contains(name)) {
        assert!(!play(&TABLES, &in_step(*program), &mut sessions, &mut direct).await.failed.is_empty(), "{name}");
    }
}
