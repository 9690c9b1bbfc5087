//! `unskew rules`.

use super::{RuleFile, example, rewritten, shipped};
use crate::support::tools::{fails, output, succeeds, unskew};
use crate::support::*;

#[tokio::test]
async fn every_example_fits_its_schema_without_a_warning() {
    for name in ["write-skew", "phantom", "read-only-anomaly", "doctors", "smallbank++"] {
        let (db, rules) = example(name).await;
        succeeds(&mut unskew(&["rules", "check", "--strict", rules.path(), "--backend", &db.url()])).await;
    }
}

#[tokio::test]
async fn check_finds_what_only_the_catalog_shows() {
    let db = Database::with(&format!(
        "{}
         CREATE VIEW rota AS SELECT * FROM doctors;
         CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
         CREATE TRIGGER stamped BEFORE UPDATE ON doctors FOR EACH ROW EXECUTE FUNCTION stamp();
         CREATE TRIGGER renamed BEFORE UPDATE OF name ON shifts FOR EACH ROW EXECUTE FUNCTION stamp()",
        shipped("doctors.sql")
    ))
    .await;
    let rules = RuleFile::new(
        "daemons:
- { name: a, table: docters, path: { key: shift, references: shifts, columns: id, write: true } }
- { name: b, table: doctors, path: { key: name, references: shifts, columns: id, write: true } }
- { name: c, table: shifts, path: { key: id, references: doctors, columns: shift, write: true } }
- { name: d, table: rota, path: { key: shift, references: shifts, columns: id, write: true } }
- { name: e, table: Doctors, path: { key: SHIFT, references: shifts, columns: id, write: true } }
functions:
- { name: stomp, reads: [shift] }",
    );
    let result = output(&mut unskew(&["rules", "check", rules.path(), "--backend", &db.url()])).await;
    let expected = "\
:2:21: error: there is no table `docters`; did you mean `doctors`?
:3:78: error: mismatched types: doctors.name (text) cannot be matched with shifts.id (integer)
:4:58: warning: identity writes fire trigger stamped on public.doctors; limit it with UPDATE OF or WHEN
:4:58: warning: no index serves public.doctors (shift), so each commit scans the table; create one
:4:58: note: no foreign key promises a row of public.doctors here, and while there is none, nothing is protected
:5:21: error: public.rota is a view; name the table under it, and writes through the view will count
:8:11: error: there is no routine `stomp`; did you mean `stamp`?
:8:26: error: there is no table `shift`; did you mean `shifts`?
: 5 daemons and 1 function; 5 errors, 2 warnings
";
    assert_eq!(String::from_utf8(result.stdout).unwrap().replace(rules.path(), ""), expected);
    assert_eq!(result.status.code(), Some(1));
}

#[tokio::test]
async fn a_malformed_file_is_refused_with_its_place() {
    let rules = RuleFile::new("daemons:\n  - nmae: d");
    let error = fails(&mut unskew(&["rules", "check", rules.path()])).await;
    assert_eq!(error, format!("unskew: {}:2:5: unknown key `nmae` in a daemon; did you mean `name`?\n", rules.path()));
}

#[tokio::test]
async fn the_papers_statement_becomes_triggers_without_a_backend() {
    let statement = RuleFile::new(
        "CREATE DAEMON Tasks_d\r\nON Tasks (Hours)\r\nKEY (Employee) REFERENCES Employees\r\n(Id) WRITE;",
    );
    let rules = RuleFile::new(&succeeds(&mut unskew(&["rules", "import", statement.path()])).await);
    let db = Database::with(&shipped("phantom.sql")).await;
    let client = db.connect().await;
    // The second round shows that the script can be run again.
    for (flags, written) in [(&[][..], "2"), (&[], "2"), (&["--drop"], "")] {
        client.run(&succeeds(unskew(&["rules", "triggers", rules.path()]).args(flags)).await).await;
        let work = client.run("UPDATE tasks SET hours = hours + 1 WHERE employee = 2");
        assert_eq!(rewritten(&client, "employees", work).await, written);
    }
}
