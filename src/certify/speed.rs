//! Measures what a certifier costs a keyed transaction. This is the only file here that reads a clock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use smallvec::smallvec;

use super::{Mode, Outcome, Request, Settings, Tick, TxnId, Verdict, Window, build};
use crate::footprint::{ColumnId, ColumnSet, Footprint, Origin, Read, RowSet, TableId, Value, ValueSet, Write};

const CLIENTS: u64 = 16;
const ROUNDS: usize = 9;
const MEASURED_PER_ROUND: usize = 1000;

/// The time that `begin`, `certify` and `finish` take together for a transaction that reads two rows by key and
/// updates one of them, while sixteen run at once and at least `retained` finished ones are held.
///
/// One in ten goes to a hundred hot keys. An idle transaction keeps everything from being dropped; it ends within the
/// measurement, so the time of dropping counts too. The result is the median of nine rounds.
pub fn time_keyed_transaction(mode: Mode, retained: usize) -> anyhow::Result<Duration> {
    let mut rounds = (0..ROUNDS as u64).map(|seed| round(mode, retained, seed)).collect::<anyhow::Result<Vec<_>>>()?;
    rounds.sort_unstable();
    Ok(rounds[ROUNDS / 2])
}

fn round(mode: Mode, retained: usize, seed: u64) -> anyhow::Result<Duration> {
    let settings = Settings { mode, budget_bytes: usize::MAX, protocol: None };
    let mut certifier = build(&settings)?.context("this mode has no certifier to measure")?;
    let (mut rng, origin) =
        (SmallRng::seed_from_u64(seed), Origin::new("UPDATE account SET balance = $1 WHERE id = $2"));
    let application = Arc::<str>::from("bench");
    // Transaction n begins at tick 3n, and is certified and finished just after transaction n + 16 has begun.
    let mut request = |n: u64| {
        let key = if rng.random_ratio(1, 10) { rng.random_range(0..100) } else { rng.random_range(100..1_000_000) };
        let (snapshot, footprint) = (Window { opened: Tick(3 * n), closed: Tick(3 * n) }, keyed(key, &origin));
        Request { id: TxnId(n), snapshot, read_committed: false, footprint, application: application.clone() }
    };
    (0..=CLIENTS).for_each(|n| certifier.begin(TxnId(n), Tick(3 * n)));
    let run = |certifier: &mut dyn super::Certifier, request: Request| {
        let (id, next) = (request.id, request.id.0 + CLIENTS);
        certifier.begin(TxnId(next), Tick(3 * next));
        let refused = matches!(certifier.certify(request, Tick(3 * next + 1)), Verdict::Refuse(_));
        certifier.finish(id, if refused { Outcome::Aborted } else { Outcome::Committed }, Tick(3 * next + 2));
    };
    let mut last = 0;
    while certifier.load().retained < retained {
        last += 1;
        ensure!(last <= 2 * retained as u64 + CLIENTS, "the certifier does not retain {retained} transactions");
        run(certifier.as_mut(), request(last));
    }
    let requests: Vec<_> = (1..=MEASURED_PER_ROUND as u64).map(|n| request(last + n)).collect();
    let start = Instant::now();
    requests.into_iter().for_each(|request| run(certifier.as_mut(), request));
    let certifying = start.elapsed() / MEASURED_PER_ROUND as u32;

    let (end, held) = (last + MEASURED_PER_ROUND as u64, certifier.load().retained);
    let start = Instant::now();
    for n in (end + 1..=end + CLIENTS).chain([0]) {
        certifier.finish(TxnId(n), Outcome::Aborted, Tick(3 * (end + CLIENTS + 1)));
    }
    Ok(certifying + start.elapsed().div_f64(held.max(1) as f64))
}

fn keyed(key: i64, origin: &Origin) -> Footprint {
    let (id, balance) = (ColumnId(1), ColumnSet::of(ColumnId(2)));
    let row = || RowSet::with(id, ValueSet::point(Value::Int(key)));
    let read = |table| Read::new(TableId(table), ColumnSet::of(id) | balance, row(), origin.clone());
    let update = Write::update(TableId(2), balance, row(), row(), origin.clone());
    Footprint {
        reads: vec![read(1), read(2)],
        writes: vec![Write { claims: vec![smallvec![Value::Int(key)]], ..update }],
    }
}
