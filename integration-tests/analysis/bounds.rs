//! Huge and deep statements take bounded memory and stack, and stay covered.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use unskew::footprint::{Extent, Footprint};
use unskew::sql::analysis::{Analyzer, Arguments, Ending, Execution, Parameter};

use super::probe::{Probe, overlap, source};
use crate::support::{Database, scaled, seed};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, n int, s text)";
/// Three quarters of what the proxy gives its threads.
const STACK_BYTES: usize = 6 << 20;
const BUDGET_BYTES: usize = 1 << 20;

fn footprint(probe: &Probe, sql: &str) -> Footprint {
    probe.predict(sql, Arguments::Bound(&[])).0
}

fn meets_row(probe: &Probe, footprint: &Footprint, id: i64) -> bool {
    let row = self::footprint(probe, &format!("DELETE FROM t WHERE id = {id}"));
    overlap(footprint, &row) || overlap(&row, footprint)
}

fn listed(count: i64, item: impl Fn(i64) -> String, separator: &str) -> String {
    (1..=count).map(item).collect::<Vec<_>>().join(separator)
}

#[tokio::test]
async fn long_lists_become_ranges() {
    let probe = Probe::open(&*Database::with(TABLE).await).await;
    for sql in [
        format!("SELECT FROM t WHERE id IN ({})", listed(100_000, |id| (2 * id).to_string(), ",")),
        format!("INSERT INTO t VALUES {}", listed(20_000, |id| format!("({}, NULL, 'row {id}')", 10 * id), ",")),
        format!("SELECT FROM t WHERE {}", listed(2_000, |id| format!("id = {}", 100 * id), " OR ")),
    ] {
        let footprint = footprint(&probe, &sql);
        assert!(footprint.bytes() < BUDGET_BYTES, "{} bytes for {}", footprint.bytes(), &sql[..40]);
        assert!([100, 77_700, 200_000].iter().all(|id| meets_row(&probe, &footprint, *id)), "{}", &sql[..40]);
        assert!([0, 200_001].iter().all(|id| !meets_row(&probe, &footprint, *id)), "{}", &sql[..40]);
    }
}

#[tokio::test]
async fn a_million_returned_rows_become_ranges() {
    let probe = Probe::open(&*Database::with("CREATE TABLE t (id int PRIMARY KEY, n int)").await).await;
    let source = source("UPDATE t SET n = 0 WHERE abs(id) > 0");
    let mut execution = Execution::new(probe.analyzer.plan(&source).0, &source, Arguments::Bound(&[]), true);
    (1..=1_000_000).for_each(|id| execution.row(&[Some(id.to_string().as_bytes())]));
    let mut footprint = Footprint::default();
    execution.finish(Ending::Completed { rows: Some(1_000_000), imaged: true }, &mut footprint);
    footprint.reads.clear();
    assert!(footprint.bytes() < BUDGET_BYTES, "{} bytes", footprint.bytes());
    let read = |id: i32| overlap(&self::footprint(&probe, &format!("SELECT n FROM t WHERE id = {id}")), &footprint);
    assert_eq!([0, 1, 654_321, 1_000_000, 1_000_001].map(read), [false, true, true, true, false]);
}

#[tokio::test]
async fn no_nesting_overflows_the_stack() {
    let view = |level| format!("; CREATE VIEW v{level} AS SELECT * FROM v{}", level - 1);
    let function = |level| {
        format!("; CREATE FUNCTION f{level}() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN f{}(); END'", level - 1)
    };
    let deep_leaf = format!("{}(SELECT n FROM t){}", "abs(".repeat(95), ")".repeat(95));
    let schema = format!(
        "{TABLE}; CREATE VIEW v0 AS SELECT {deep_leaf};
         CREATE FUNCTION f0() RETURNS int LANGUAGE sql AS 'SELECT {deep_leaf}'{}{}",
        listed(100, view, ""),
        listed(100, function, "")
    );
    let probe = Probe::open(&*Database::with(&schema).await).await;
    let nestings = [
        ("SELECT ", "(", "n", ")", " FROM t"),
        ("SELECT ", "abs(", "n", ")", " FROM t"),
        ("SELECT ", "(SELECT ", "n", ")", " FROM t"),
        ("SELECT ", "NOT ", "n > 0", "", " FROM t"),
        ("SELECT ", "- ", "n", "", " FROM t"),
        ("SELECT ", "", "n", "::int", " FROM t"),
        ("SELECT ", "", "n", " + n", " FROM t"),
        ("SELECT ", "", "n", " IS NULL", " FROM t"),
        ("SELECT ", "", "n", "[1]", " FROM t"),
        ("SELECT ", "CASE WHEN true THEN ", "n", " END", " FROM t"),
        ("SELECT ARRAY", "[", "n", "]", " FROM t"),
        ("SELECT FROM t WHERE ", "", "n > 0", " AND n > 0", ""),
        ("SELECT FROM t WHERE ", "n IN (SELECT n FROM t WHERE ", "true", ")", ""),
        ("SELECT FROM t WHERE ", "n BETWEEN 1 AND ", "n", "", ""),
        ("SELECT FROM ", "(SELECT * FROM ", "t", ") x", ""),
        ("SELECT FROM t", " JOIN t", "", " ON true", ""),
        ("SELECT FROM t", "", "", " NATURAL LEFT JOIN t", ""),
        ("", "WITH c AS (", "TABLE t", ") TABLE c UNION TABLE c", ""),
        ("", "", "TABLE t", " UNION TABLE t", ""),
        ("", "EXPLAIN ANALYZE ", "TABLE t", "", ""),
        ("", "CREATE TABLE u AS ", "TABLE t", "", ""),
    ];
    let check = move || {
        let covers = |sql: &str| {
            let reads = footprint(&probe, sql).reads;
            let table = Extent::Table(probe.catalog.relation("public", "t").unwrap().table);
            assert!(reads.iter().any(|read| read.extent.intersects(table)), "{}", &sql[..sql.len().min(80)]);
        };
        for ((start, open, middle, close, end), depth) in
            nestings.iter().flat_map(|each| [12, 99, 199, 3_000].map(|depth| (each, depth)))
        {
            covers(&format!("{start}{}{middle}{}{end}", open.repeat(depth), close.repeat(depth)));
        }
        covers(&format!("SELECT FROM t WHERE n > 0{}", " AND n > 0".repeat(100_000)));
        for level in (0..=100).step_by(20) {
            covers(&format!("TABLE v{level}"));
            covers(&format!("SELECT f{level}()"));
        }
    };
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(check).unwrap().join().unwrap();
}

#[test]
fn the_cache_stays_within_its_size_and_keeps_what_is_used() {
    let (analyzer, hot) = (Analyzer::new(None, None, Default::default()), source("SELECT 1"));
    analyzer.plan(&hot);
    for shape in 0..100 {
        analyzer.plan(&source(&format!("SELECT {}{shape}", "x".repeat(200_000))));
        assert!(analyzer.bytes() <= Analyzer::MAX_BYTES);
        assert!(!analyzer.plan(&hot).1);
    }
}

#[tokio::test]
async fn no_damaged_statement_or_value_panics() {
    let probe = Probe::open(&*Database::with(include_str!("footprints/common.sql")).await).await;
    let files = [
        include_str!("footprints/syntax.sql"),
        include_str!("footprints/changes.sql"),
        include_str!("footprints/queries.sql"),
        include_str!("footprints/utilities.sql"),
    ];
    let mut samples: Vec<_> =
        files.iter().flat_map(|file| file.lines()).filter(|line| line.starts_with(char::is_alphabetic)).collect();
    samples
        .push("DO $$ <<l>> DECLARE c CURSOR (k int) FOR TABLE a; BEGIN FOR i IN 1..2 LOOP OPEN c(i); END LOOP; END $$");
    samples.push("COPY a FROM STDIN (FORMAT csv, DELIMITER ';')");
    let pieces = |sample: &'static str| sample.split_inclusive([' ', '(', ')', ',', '\'']).collect::<Vec<_>>();
    let mut rng = StdRng::seed_from_u64(seed());
    for _ in 0..scaled(3_000) {
        let (mut sql, other) = (pieces(samples.choose(&mut rng).unwrap()), pieces(samples.choose(&mut rng).unwrap()));
        let at = rng.random_range(0..sql.len());
        match rng.random_range(0..4) {
            0 => sql.truncate(at),
            1 => drop(sql.remove(at)),
            2 => sql[at] = "$1 ",
            _ => sql.insert(at, other.choose(&mut rng).unwrap()),
        }
        let noise: Vec<u8> =
            (0..rng.random_range(0..20)).map(|_| *b"\0\0\x01\xff{},\"\\-19e. :\n;".choose(&mut rng).unwrap()).collect();
        let type_id = *[0, 16, 17, 20, 700, 1007, 1082, 1083, 1184, 1700, 2950].choose(&mut rng).unwrap();
        let parameter = [Parameter { type_id, binary: rng.random(), bytes: Some(&noise) }];
        let source = source(&sql.concat());
        let plan = probe.analyzer.plan(&source).0;
        let columns = plan.returning.as_ref().map_or(0, |returning| returning.columns);
        let mut execution = Execution::new(plan, &source, Arguments::Bound(&parameter), rng.random());
        execution.row(&vec![Some(&noise[..]); columns]);
        execution.copy_data(&noise);
        execution.finish(Ending::Completed { rows: Some(1), imaged: true }, &mut Footprint::default());
    }
}

#[tokio::test]
async fn a_value_that_is_copied_again_and_again_runs_out_of_fuel() {
    let probe = Probe::open(&*Database::with(TABLE).await).await;
    let array = format!("SELECT ARRAY[{}] a FROM t", listed(1_200, |_| "1, 1 + 1".into(), ", "));
    for sql in [
        format!("{}{array}{}", "SELECT *, * FROM (".repeat(19), ") s".repeat(19)),
        format!("SELECT {} FROM ({array}) s", listed(50_000, |_| "a".into(), ", ")),
    ] {
        assert!(footprint(&probe, &sql).reads.iter().any(|read| read.extent == Extent::Everything));
    }
}
