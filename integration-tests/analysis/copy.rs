//! The data of COPY FROM gives row images, however it is spelt and wherever it is cut.

use super::probe::Probe;
use crate::support::Database;

const TABLE: &str = "CREATE TABLE t (body text, id int, tag text); CREATE INDEX ON t (id, tag)";
const ROWS: &str = "insert into t giving id = 1 and tag = 'a,b' or id = 2 and tag is null";

async fn inserted(probe: &mut Probe, options: &str, data: &[u8]) -> String {
    let mut seen = Vec::new();
    for piece in [1, 3, usize::MAX] {
        let run = probe.copy(&format!("COPY t FROM STDIN {options}"), data, piece).await;
        assert_eq!(run.error, None, "{options}");
        seen.push(probe.describe(&run.footprint).concat());
    }
    seen.dedup();
    seen.join(" OR ")
}

#[tokio::test]
async fn every_format_gives_the_same_images() {
    let database = Database::with(TABLE).await;
    let mut probe = Probe::open(&database).await;
    let out =
        probe.command("COPY (VALUES (repeat('x', 5000), 1, 'a,b'), ('', 2, NULL)) TO STDOUT (FORMAT binary)").await;
    let binary: Vec<u8> = out.into_iter().filter(|reply| reply.tag == b'd').flat_map(|reply| reply.body).collect();
    let spellings: [(&str, &[u8]); 7] = [
        ("", b"x\\\ty\\\nz\t1\ta,b\n\\N\t2\t\\N\n\\.\n"),
        ("(DELIMITER '|', NULL '-')", b"x|1|a,b\r\n|2|-"),
        ("WITH CSV HEADER", b"body,id,tag\n\"x\n\"\"y\"\"\",1,\"a,b\"\n,2,\n"),
        ("(FORMAT csv, DELIMITER E'\\t', QUOTE '''', ESCAPE '\\')", b"'\\'\t\\x'\t1\ta','b\n\t2\t\n"),
        ("WITH DELIMITER AS ';' NULL AS 'none'", b";1;a,b\n;2;none\n"),
        ("(FORMAT binary)", &binary),
        ("WHERE id > 1", b"\t1\ta,b\n\t2\t\\N\n"),
    ];
    for (options, data) in spellings {
        assert_eq!(inserted(&mut probe, options, data).await, ROWS, "{options}");
    }
}

#[tokio::test]
async fn what_is_not_understood_may_be_anything() {
    let database = Database::with(TABLE).await;
    let mut probe = Probe::open(&database).await;
    assert_eq!(inserted(&mut probe, "", b"\t1\t\\141\n").await, "insert into t giving id = 1");
    assert_eq!(inserted(&mut probe, "(FORMAT csv)", b",1,\"\"\n").await, "insert into t giving id = 1 and tag = ''");
    assert_eq!(inserted(&mut probe, "(FORMAT csv, FORCE_NULL (tag))", b",1,\"\"\n").await, "insert into t");
}
