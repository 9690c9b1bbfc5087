//! The commands that have a Firebird side.

use super::support::*;
use crate::support::tools;

#[tokio::test]
async fn explain_shows_footprints() {
    let db = database(DOCTORS).await;
    let sql = "DELETE FROM doctor WHERE name = ?; COMMIT; EXECUTE BLOCK AS BEGIN EXECUTE STATEMENT 'x'; END";
    let report =
        tools::succeeds(&mut tools::unskew(&["explain", "--backend", &db.url(), "--param", "Bob ", sql])).await;
    for part in
        ["delete from DOCTOR where NAME = 'Bob'", "COMMIT\n  has no footprint", "covers everything: it runs SQL"]
    {
        assert!(report.contains(part), "{report}");
    }
}

#[tokio::test]
async fn the_demo_shows_the_skew_and_its_refusal() {
    let story = tools::succeeds(&mut tools::unskew(&["demo", "--firebird"])).await;
    let (direct, proxied) = story.split_once("through unskew").unwrap();
    assert!(direct.contains("Nobody is on call") && !direct.contains("40001"), "{story}");
    assert!(proxied.contains("40001") && proxied.contains("One doctor is still on call"), "{story}");
}

#[tokio::test]
async fn smallbank_plus_breaks_invariants_only_where_nothing_protects_them() {
    let contenders = "--contenders=snapshot,triggers,daemon,precise";
    let mut bench =
        tools::unskew(&["bench", "smallbank++", "--firebird", "--steps=4", "--transactions=64", contenders]);
    let report = tools::succeeds(&mut bench).await;
    let figures = |name: &str| -> Vec<f64> {
        let rows = report.lines().filter(|line| line.starts_with(&format!("| {name} ")));
        rows.map(|row| row.rsplit('|').nth(1).unwrap().trim().parse().unwrap()).collect()
    };
    assert!(figures("direct, snapshot")[1] > 0.0, "{report}");
    for name in ["direct, daemon triggers", "unskew, daemon", "unskew, precise"] {
        assert!(matches!(figures(name)[..], [1.0..13.0, 0.0]), "{report}");
    }
}
