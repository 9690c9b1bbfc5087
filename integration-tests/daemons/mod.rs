//! Daemon rules on a real server: through the proxy, and exported as triggers.

mod commands;
mod conflicts;
mod interleavings;
mod reach;
mod reloads;

use tempfile::NamedTempFile;
use tokio_postgres::Client;

use crate::support::*;

pub struct RuleFile(NamedTempFile);

impl RuleFile {
    pub fn new(rules: &str) -> Self {
        let file = Self(NamedTempFile::new().unwrap());
        file.write(rules);
        file
    }

    pub fn write(&self, rules: &str) {
        std::fs::write(&self.0, rules).unwrap();
    }

    pub fn path(&self) -> &str {
        self.0.path().to_str().unwrap()
    }

    /// A proxy in mode `daemon` that hides no abort.
    pub async fn proxy(&self, db: &Endpoint) -> Proxy {
        Proxy::start(db, &["--mode", "daemon", "--retries", "0", "--rules", self.path()]).await
    }

    pub async fn install_triggers(&self, db: &Endpoint) {
        let script =
            tools::succeeds(&mut tools::unskew(&["rules", "triggers", self.path(), "--backend", &db.url()])).await;
        db.connect().await.run(&script).await;
    }
}

/// The text of a file in `rules/`.
pub fn shipped(name: &str) -> String {
    std::fs::read_to_string(tools::project("rules").join(name)).unwrap()
}

/// A database with the schema of an example in `rules/`, and a copy of the example's rules.
pub async fn example(name: &str) -> (Database, RuleFile) {
    (Database::with(&shipped(&format!("{name}.sql"))).await, RuleFile::new(&shipped(&format!("{name}.yaml"))))
}

/// The `id` of each row of `table` that `work` gave a new version, as a direct connection sees it.
async fn rewritten(direct: &Client, table: &str, work: impl Future<Output = ()>) -> String {
    let versions = format!("SELECT id, xmin FROM {table} ORDER BY id");
    let before = direct.rows(&versions).await;
    work.await;
    let after = direct.rows(&versions).await;
    Vec::from_iter(after.iter().filter(|row| !before.contains(row)).map(|row| row[0].as_str())).join(" ")
}
