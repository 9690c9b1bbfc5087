#![no_main]

#[path = "../exercises.rs"]
mod exercises;

use std::sync::LazyLock;

use unskew::sandbox::postgres::{Options, Postgres, connect};
use unskew::sql::analysis::Analyzer;

/// Plans against a real catalog, from a server that is stopped again before the first input.
static ANALYZER: LazyLock<Analyzer> = LazyLock::new(|| {
    let server = Postgres::start(Options::default()).unwrap();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let client = connect(&server.url("postgres")).await.unwrap();
        client.batch_execute(exercises::SCHEMA).await.unwrap();
        exercises::analyzer(unskew::postgres::catalog::load(&client).await.unwrap())
    })
});

libfuzzer_sys::fuzz_target!(init: { LazyLock::force(&ANALYZER); }, |bytes: &[u8]| exercises::sql(&ANALYZER, bytes));
