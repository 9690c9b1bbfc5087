//! The files in `footprints/`: what they add to `common.sql`, a line of dashes, then statements with footprints.
//!
//! Every statement really runs, and is undone. `--> ` starts a line of the expected footprint, `--$ ` gives a
//! parameter, and `--! ` a command that changes the session. `TEST_REWRITE=1` writes today's footprints into the files,
//! for a person to review.

use unskew::sql::analysis::{Effects, Fallback};

use super::probe::{Probe, Run, untyped};
use crate::support::{Database, tools};

const DIVIDER: &str = "\n----\n\n";

fn lines(probe: &Probe, run: &Run) -> Vec<String> {
    let mut lines = probe.describe(&run.footprint);
    let claims: usize = run.footprint.writes.iter().map(|write| write.claims.len()).sum();
    lines.extend((claims > 0).then(|| format!("claims {claims}")));
    lines.extend(run.plan.returning.as_ref().map(|returning| format!("returns {} more", returning.columns)));
    let Effects { writes, changes_schema, changes_session, irreversible, commits, defers, unknown_name } =
        run.plan.effects;
    let effects = [
        (writes && run.footprint.writes.is_empty(), "writes"),
        (changes_schema, "schema"),
        (changes_session, "session"),
        (irreversible, "irreversible"),
        (commits, "commits"),
        (defers, "defers"),
        (unknown_name, "unknown name"),
    ];
    let effects: Vec<_> = effects.into_iter().filter(|(holds, _)| *holds).map(|(_, effect)| effect).collect();
    lines.extend((!effects.is_empty()).then(|| format!("effects: {}", effects.join(", "))));
    let cause = |fallback: &Fallback| match &fallback.table {
        Some(table) => format!("falls back on {}", table.replace("public.", "")),
        None => format!("falls back on everything: {}", fallback.why),
    };
    lines.extend(run.plan.fallbacks.iter().map(cause));
    lines.extend(run.error.iter().map(|_| format!("fails with {}", &run.result.last().unwrap()[2..])));
    lines
}

async fn check(name: &str) {
    let path = tools::project(&format!("integration-tests/analysis/footprints/{name}.sql"));
    let file = std::fs::read_to_string(&path).unwrap();
    let (schema, cases) = file.split_once(DIVIDER).unwrap();
    let database = Database::with(&[include_str!("footprints/common.sql"), schema].concat()).await;
    let mut probe = Probe::open(&database).await;
    probe.command("BEGIN").await;
    let (mut rewritten, mut differences) = (Vec::new(), Vec::new());
    for case in cases.trim_end().split("\n\n") {
        let marked = |mark: &'static str| case.lines().filter_map(move |line| line.strip_prefix(mark));
        for command in marked("--! ") {
            probe.set(command).await;
        }
        let sql = case.lines().filter(|line| !line.starts_with("--")).collect::<Vec<_>>().join("\n");
        let run = probe.attempt(&sql, &marked("--$ ").map(untyped).collect::<Vec<_>>()).await;
        let given = case.lines().filter(|line| !line.starts_with("--> ")).map(str::to_owned);
        let found =
            given.chain(lines(&probe, &run).iter().map(|line| format!("--> {line}"))).collect::<Vec<_>>().join("\n");
        if found != case {
            differences.push(format!("expected\n{case}\nfound\n{found}"));
        }
        rewritten.push(found);
    }
    if std::env::var_os("TEST_REWRITE").is_some() {
        std::fs::write(path, format!("{schema}{DIVIDER}{}\n", rewritten.join("\n\n"))).unwrap();
    }
    assert!(differences.is_empty(), "{}", differences.join("\n\n"));
}

macro_rules! files {
    ($($name:ident)*) => {$(
        #[tokio::test]
        async fn $name() {
            check(stringify!($name)).await;
        }
    )*};
}

files!(queries syntax changes constraints views routines utilities);
