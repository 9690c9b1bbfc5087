//! Generated readers that take a whole session to get right, run through the proxy: whenever a write changes what one
//! is told, a write skew between the two is refused.

use std::collections::BTreeMap;

use super::generate::{Generator, Statement};
use super::property::SHARED;
use crate::support::wire::*;
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    UndoneWrite,
    FailureAtBind,
    PreparedBeforeAlter,
    MovingRow,
}

type Rounds = Vec<Vec<Message>>;

fn extended(Statement { sql, parameters }: &Statement) -> Vec<Message> {
    vec![parse("", sql), bind("", "", &Vec::from_iter(parameters.iter().map(String::as_str))), execute(""), sync()]
}

/// The replies to some rounds, which are undone afterwards. Rows may come in any order.
async fn tried(wire: &mut Wire, rounds: &Rounds) -> Vec<String> {
    wire.query("SAVEPOINT tried").await;
    let mut replies: Vec<_> = wire.converse(rounds).await.iter().map(Message::summary).collect();
    wire.query("ROLLBACK TO tried; RELEASE tried").await;
    replies.chunk_by_mut(|a, b| a.starts_with("D ") && b.starts_with("D ")).for_each(<[_]>::sort);
    replies
}

fn readers(generator: &mut Generator, value: &str) -> Vec<(Kind, Rounds)> {
    let mut readers = vec![(Kind::PreparedBeforeAlter, vec![vec![bind("", "old", &[value]), execute(""), sync()]])];
    for _ in 0..4 {
        readers.extend([
            (Kind::UndoneWrite, generator.update_and_look().iter().map(extended).collect()),
            (Kind::UndoneWrite, vec![extended(&generator.write()), extended(&generator.read())]),
            (Kind::FailureAtBind, vec![extended(&generator.strict_lookup())]),
            (Kind::MovingRow, vec![extended(&generator.insert_into_partition())]),
        ]);
    }
    readers
}

async fn check_schema(database: &Database, proxy: &Proxy, number: u64, changed: &mut BTreeMap<Kind, u64>) {
    let mut generator = Generator::new(seed(), number);
    let (schema, [old, new, value]) = (generator.schema(), generator.alteration());
    let [mut direct, mut reader, mut writer] = [database.wire().await, proxy.wire().await, proxy.wire().await];
    let enter = format!("SET search_path = s{number}, public; SET timezone = utc");
    let made =
        format!("CREATE SCHEMA s{number}; {enter}; {schema}; CREATE TABLE flag (n int); CREATE TABLE e (v {old})");
    assert_eq!(errors(&writer.exchange(&[query(made)]).await), [""; 0]);
    for wire in [&mut direct, &mut reader] {
        wire.converse(&[vec![query(&enter)], vec![parse("old", "SELECT FROM e WHERE v = $1"), sync()]]).await;
    }
    writer.query(&format!("ALTER TABLE e ALTER v TYPE {new}")).await;

    let mut writes = vec![vec![query(format!("INSERT INTO e VALUES ('{value}'::{old})"))]];
    writes.extend(
        (0..24).map(|turn| extended(&if turn % 3 == 0 { generator.write() } else { generator.update_by_key() })),
    );
    let (readers, mut pairs) = (readers(&mut generator, value), Vec::new());
    direct.query("BEGIN; SET CONSTRAINTS ALL IMMEDIATE").await;
    let mut told = Vec::new();
    for (_, rounds) in &readers {
        told.push(tried(&mut direct, rounds).await);
    }
    for write in &writes {
        direct.query("SAVEPOINT write").await;
        if errors(&direct.exchange(write).await).is_empty() {
            for ((kind, rounds), before) in readers.iter().zip(&told) {
                let after = tried(&mut direct, rounds).await;
                pairs.extend((after != *before).then_some((*kind, rounds, write, before, after)));
            }
        }
        direct.query("ROLLBACK TO write").await;
    }
    direct.query("ROLLBACK").await;

    // The writer is the one refused, so the tables stay as they are.
    for (kind, rounds, write, before, after) in pairs {
        writer.query("BEGIN; SET CONSTRAINTS ALL IMMEDIATE; SELECT FROM flag").await;
        reader.query("BEGIN; SET CONSTRAINTS ALL IMMEDIATE").await;
        assert_eq!(tried(&mut reader, rounds).await, *before, "{rounds:?}");
        assert_eq!(reader.query("INSERT INTO flag VALUES (1); COMMIT").await, "C INSERT 0 1, C COMMIT, Z I");
        assert_eq!(errors(&writer.exchange(write).await), [""; 0]);
        let verdict = writer.query("COMMIT").await;
        assert_eq!(
            verdict, "E 40001, Z I",
            "in schema {number}\n{schema}\n\n{write:?}\nturns {before:?} into {after:?} for\n{rounds:?}"
        );
        let failed_at_bind = before.starts_with(&["1".to_owned()]) && before[1].starts_with('E');
        *changed.entry(kind).or_default() += u64::from(kind != Kind::FailureAtBind || failed_at_bind);
    }
    writer.query(&format!("DROP SCHEMA s{number} CASCADE")).await;
}

#[tokio::test]
async fn a_write_that_changes_what_a_session_is_told_closes_a_cycle() {
    let (database, mut changed) = (Database::with(SHARED).await, BTreeMap::new());
    let proxy = Proxy::start(&database, &["--retries", "0"]).await;
    for number in 0..scaled(12) {
        check_schema(&database, &proxy, number, &mut changed).await;
    }
    println!("pairs in which the write changed the replies, all refused: {changed:?}");
    assert!(changed.len() == 4 && changed.values().all(|pairs| *pairs > 0), "a kind never came up: {changed:?}");
}
