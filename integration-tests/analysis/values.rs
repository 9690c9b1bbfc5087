//! Values compare in footprints as they do in the database, in every form in which a client can send them.

use unskew::footprint::{Footprint, Value};
use unskew::sql::analysis::{Arguments, Parameter};

use super::probe::{Probe, overlap, untyped};
use crate::support::Database;
use crate::support::wire::{bind_with, execute, parse, sync};

const SETUP: &str = "CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('sad', 'ok', 'glad');
    CREATE DOMAIN price AS numeric(6, 1);
    CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)";

/// Column types, the types of values that meet them, and spellings. The first two spellings are plainly different.
const GROUPS: &[(&[&str], &[&str], &[&str])] = &[
    (
        &["int", "bigint", "numeric", "numeric(20, 1)", "price", "real", "float8"],
        &["int2", "int8", "numeric", "float4", "float8", "price"],
        &["1", "7", "1.50", "0.1", "-2.45", "-0", "16777217", "9007199254740993", "NaN"],
    ),
    (
        &[
            "text COLLATE \"C\"",
            "text COLLATE \"und-x-icu\"",
            "text COLLATE caseless",
            "varchar(2)",
            "char(3) COLLATE \"C\"",
            "citext",
        ],
        &["text", "varchar", "bpchar", "citext", "name"],
        &["a", "z", "a ", "A", "ab  ", "é", "É", "", "a%"],
    ),
    (
        &["date", "timestamp", "timestamp(0)", "timestamptz"],
        &["date", "timestamp", "timestamptz"],
        &[
            "2020-01-02",
            "2021-06-01",
            "2020-01-01 23:59:59.6",
            "2020-01-02T01:00+01",
            "2020-01-01 23:59:59.9999996Z",
            "01/02/2020",
            "infinity",
        ],
    ),
    (&["time", "time(0)"], &["time"], &["10:00", "23:00:01", "09:59:59.5", "24:00:00", "10:00 PM"]),
    (&["bool"], &["bool"], &["true", "f", " YES", "of", "1"]),
    (&["mood"], &["mood"], &["sad", "ok", "glad"]),
    (&["bytea"], &["bytea"], &["\\x00ff", "ab", "\\x6162", "\\141b", ""]),
    (
        &["uuid"],
        &["uuid"],
        &[
            "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
            "00000000000000000000000000000001",
            "{A0EEBC99-9C0B4EF8-BB6D6BB9-BD380A11}",
        ],
    ),
    (&["interval"], &["interval"], &["1 day", "1 hour", "24 hours"]),
];

const UNCOMPARED: &[&str] = &["interval", "text COLLATE caseless"];

/// One way to send a value: the SQL that stands for it, and its parameter if it is one.
struct Form {
    sql: String,
    parameter: Option<(u32, bool, Vec<u8>)>,
    spelling: usize,
}

impl Form {
    fn parameters(&self) -> Vec<Parameter<'_>> {
        self.parameter
            .iter()
            .map(|(type_id, binary, bytes)| Parameter { type_id: *type_id, binary: *binary, bytes: Some(bytes) })
            .collect()
    }
}

async fn binary(probe: &mut Probe, expression: &str) -> Option<Vec<u8>> {
    let messages = [parse("", format!("SELECT {expression}")), bind_with("", "", &[], &[], &[1]), execute(""), sync()];
    probe.wire.exchange(&messages).await.iter().find(|reply| reply.tag == b'D')?.columns().pop()?
}

async fn forms(probe: &mut Probe, types: &[&str], spellings: &[&str]) -> Vec<Form> {
    let mut forms = Vec::new();
    for (spelling, text) in spellings.iter().enumerate() {
        let mut add = |sql: &str, parameter| forms.push(Form { sql: sql.into(), parameter, spelling });
        add(&format!("'{text}'"), None);
        add("$1", Some((0, false, text.as_bytes().into())));
        if types.contains(&"numeric") && *text != "NaN" {
            add(text, None);
        }
        for ty in types {
            let Some(bytes) = binary(probe, &format!("'{text}'::{ty}")).await else { continue };
            let type_id = probe.column(&format!("SELECT '{ty}'::regtype::oid")).await[0].parse().unwrap();
            // A cast and a typed parameter are read by the same code, so the spellings take turns.
            match spelling % 2 {
                0 => add(&format!("'{text}'::{ty}"), None),
                _ => add("$1", Some((type_id, false, text.as_bytes().into()))),
            }
            add("$1", Some((type_id, true, bytes)));
        }
    }
    forms
}

/// Stores every form. Each row has two footprints: from its statement alone, and from what RETURNING shows.
async fn store(probe: &mut Probe, table: &str, forms: &[Form]) -> Vec<(usize, [Footprint; 2])> {
    let mut rows = Vec::new();
    for (id, form) in forms.iter().enumerate() {
        let run = probe.run(&format!("INSERT INTO {table} VALUES ({id}, {})", form.sql), &form.parameters()).await;
        if run.error.is_none() {
            let copy = format!("INSERT INTO {table} SELECT -1, coalesce(v) FROM {table} WHERE id = {id}");
            rows.push((id, [run.footprint, probe.run(&copy, &[]).await.footprint]));
        }
    }
    rows
}

async fn check_column(probe: &mut Probe, table: &str, ty: &str, forms: &[Form]) {
    let rows = store(probe, table, forms).await;
    for form in forms {
        let tests =
            ["v = #", "v <> #", "v < #", "v >= #", "v IN (#, NULL)", "v NOT IN (#)", "v = ANY (ARRAY[#])", "v LIKE #"];
        for test in tests.into_iter().filter(|test| !test.contains("LIKE") || forms[0].sql == "'a'") {
            let sql = format!("SELECT id FROM {table} WHERE {}", test.replace('#', &form.sql));
            let read = probe.run(&sql, &form.parameters()).await;
            for (id, footprints) in rows.iter().filter(|_| read.error.is_none()) {
                for write in footprints {
                    let story = || {
                        let (read, write) = (probe.describe(&read.footprint), probe.describe(write));
                        format!(
                            "{ty}: {sql} {:?}, stored {} {:?}\n{read:?}\n{write:?}",
                            form.parameter, forms[*id].sql, forms[*id].parameter
                        )
                    };
                    let overlaps = overlap(&read.footprint, write);
                    assert!(overlaps || !read.result.contains(&id.to_string()), "missed in {}", story());
                    let is_plain =
                        |form: &Form| form.parameter.as_ref().map_or(!form.sql.contains("::"), |(id, ..)| *id == 0);
                    let distinct = form.spelling + forms[*id].spelling == 1 && is_plain(form) && is_plain(&forms[*id]);
                    assert!(
                        !(overlaps && distinct && test == "v = #") || UNCOMPARED.contains(&ty),
                        "needless in {}",
                        story()
                    );
                }
            }
        }
    }
    // Daemons write a value back as text.
    let column = probe.catalog.relation("public", table).unwrap().columns[1].clone();
    for (id, [_, returned]) in &rows {
        let value = returned.writes[0].after.patterns()[0].get(column.id).and_then(|values| values.as_point());
        if let Some(value) = value.filter(|value| **value != Value::Null) {
            let text = column.ty.comparison.render(value).unwrap();
            let sql = format!("SELECT v = $1::text::{} FROM {table} WHERE id = {id}", column.ty.name);
            assert_eq!(probe.run(&sql, &[untyped(&text)]).await.result[0], "t", "{ty}: {text}");
        }
    }
}

async fn check_groups(groups: &[(&[&str], &[&str], &[&str])], zone: &str) {
    for (columns, types, spellings) in groups {
        let tables = columns
            .iter()
            .enumerate()
            .map(|(number, ty)| format!("; CREATE TABLE t{number} (id int, v {ty}); CREATE INDEX ON t{number} (v)"));
        let database = Database::with(&format!("{SETUP}{}", tables.collect::<String>())).await;
        let mut probe = Probe::open(&database).await;
        probe.set(&format!("SET timezone = '{zone}'")).await;
        let forms = forms(&mut probe, types, spellings).await;
        for (number, ty) in columns.iter().enumerate() {
            check_column(&mut probe, &format!("t{number}"), ty, &forms).await;
        }
    }
}

#[tokio::test]
async fn numbers() {
    check_groups(&GROUPS[..1], "UTC").await;
}

#[tokio::test]
async fn text() {
    check_groups(&GROUPS[1..2], "UTC").await;
}

#[tokio::test]
async fn times_and_the_rest() {
    check_groups(&GROUPS[2..], "UTC").await;
    check_groups(&GROUPS[2..3], "Pacific/Kiritimati").await;
}

#[tokio::test]
async fn arrays_are_read_in_both_formats() {
    let database = Database::with("CREATE TABLE t (n bigint, s text)").await;
    let mut probe = Probe::open(&database).await;
    let numbers = binary(&mut probe, "'{{1,2},{NULL,4}}'::int2[]").await.unwrap();
    let parameters =
        [Parameter { type_id: 1005, binary: true, bytes: Some(&numbers) }, untyped(r#"{ a b ,"c\",d","NULL"}"#)];
    let run = probe.run("SELECT FROM t WHERE n = ANY ($1) AND s = ANY ($2::varchar[])", &parameters).await;
    assert_eq!(
        probe.describe(&run.footprint),
        [r#"read t (n, s) where n in (1, 2, 4) and s in ('NULL', 'a b', 'c\",d')"#]
    );
}

#[tokio::test]
async fn arguments_of_execute_are_cast_to_the_prepared_types() {
    let probe = Probe::open(&*Database::with("CREATE TABLE t (n numeric, s text)").await).await;
    let described = |prepare: &str, execute: &str| {
        let (prepare, execute) = (super::probe::source(prepare), super::probe::source(execute));
        let arguments = Arguments::Execute { execute: &execute, prepare: Some(&prepare) };
        probe.describe(&probe.predict("SELECT FROM t WHERE n = $1 AND s = $2", arguments).0)
    };
    assert_eq!(described("PREPARE p (int) AS", "EXECUTE p (1.5, 'a')"), ["read t (n, s) where n = 2 and s = 'a'"]);
    assert_eq!(described("PREPARE p AS", "EXECUTE p (-1, 007)"), ["read t (n, s) where n = -1 and s is not null"]);
    assert!(described("PREPARE p AS", "EXECUTE p (f(), 'a')").contains(&"update everything".into()));
}

#[tokio::test]
async fn a_cast_between_built_in_types_reads_without_a_from_clause() {
    let cast = "CREATE TABLE t (n int);
        CREATE FUNCTION as_date(int) RETURNS date LANGUAGE sql AS 'SELECT current_date + n FROM t';
        CREATE CAST (int AS date) WITH FUNCTION as_date(int)";
    let probe = Probe::open(&*Database::with(cast).await).await;
    assert!(!probe.predict("SELECT 1::date", Arguments::Bound(&[])).0.reads.is_empty());
}

/// In each, the type of one value comes from another part of the statement. The write changes what the read counts.
#[tokio::test]
async fn a_type_may_come_from_elsewhere() {
    let database = Database::with("CREATE TABLE t (id serial, n int, day date, at timestamp)").await;
    let mut probe = Probe::open(&database).await;
    let (zero, one) = ([0, 0, 0, 0, 0, 0, 0, 2], 1f64.to_be_bytes());
    let raw = |bytes| Parameter { type_id: 0, binary: true, bytes: Some(bytes) };
    let zoned = "INSERT INTO t (at) SELECT * FROM (VALUES (NULL::timestamptz), ('2025-01-01 10:00+02')) v";
    let cases: [(&str, &[Parameter], &str); 5] = [
        ("at = '2025-01-01 08:00'", &[], zoned),
        ("at IN (NULL::timestamptz, '2025-01-01 10:00+02')", &[], "INSERT INTO t (at) VALUES ('2025-01-01 08:00')"),
        (
            "$1 BETWEEN day AND at",
            &[untyped("2025-01-01 10:00")],
            "INSERT INTO t (day, at) VALUES ('2025-01-01', '2025-01-01 09:00')",
        ),
        ("n::numeric >= $1", &[raw(&zero)], "INSERT INTO t (n) VALUES (1)"),
        ("n IN ($1, $2::float8)", &[raw(&one), untyped("7")], "INSERT INTO t (n) VALUES (1)"),
    ];
    let mut missed = Vec::new();
    for (condition, parameters, write) in cases {
        let count = format!("SELECT count(*) FROM t WHERE {condition}");
        let (read, written) = (probe.run(&count, parameters).await, probe.run(write, &[]).await);
        assert_ne!(probe.run(&count, parameters).await.result, read.result, "{condition}");
        missed.extend((!super::probe::overlap(&read.footprint, &written.footprint)).then_some(condition));
    }
    assert_eq!(missed, [""; 0]);
}
