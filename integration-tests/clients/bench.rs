//! The benchmarks still run, and count what they should. Their speeds are not judged here.

use crate::support::*;

/// The last cell of each table row that starts with `name`.
fn last_cells<'a>(report: &'a str, name: &str) -> Vec<&'a str> {
    let rows = report.lines().filter(|line| line.starts_with(&format!("| {name} ")));
    rows.map(|row| row.rsplit('|').nth(1).unwrap().trim()).collect()
}

#[tokio::test]
async fn smallbank_plus_breaks_invariants_only_where_nothing_protects_them() {
    let contenders = "--contenders=repeatable-read,daemon,precise";
    let mut bench = tools::unskew(&["bench", "smallbank++", "--steps=5", "--transactions=64", contenders]);
    let report = tools::succeeds(&mut bench).await;
    assert_ne!(last_cells(&report, "direct, repeatable read")[1], "0", "{report}");
    for ours in ["unskew, daemon", "unskew, precise"] {
        let [aborted, broken] = last_cells(&report, ours)[..] else { panic!("{report}") };
        assert!(broken == "0" && (1.0..13.0).contains(&aborted.parse::<f64>().unwrap()), "{report}");
    }
}

#[tokio::test]
async fn the_comparison_writes_its_table_and_plots() {
    let directory = tempfile::tempdir().unwrap();
    let mut bench = tools::unskew(&["bench", "compare", "--only=smallbank", "--contenders=pgbouncer,precise"]);
    let report = tools::succeeds(bench.args(["--turns=1", "--seconds=1", "--output"]).arg(directory.path())).await;
    assert_eq!(last_cells(&report, "smallbank").len(), 3, "{report}");
    assert_eq!(std::fs::read_to_string(directory.path().join("compare.md")).unwrap(), report);
    assert!(std::fs::read_to_string(directory.path().join("throughput.svg")).unwrap().contains("unskew, precise"));
}
