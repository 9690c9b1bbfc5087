//! The fuzz targets, on seeded mutations of their seed files.

#[path = "../fuzz/exercises.rs"]
mod exercises;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::*;

/// Gives `exercise` each seed file whole, and then damaged a few times over in each of `rounds` copies.
fn mutate(target: &str, rounds: u64, exercise: impl Fn(&[u8])) {
    let mut paths: Vec<_> =
        tools::project(&format!("fuzz/seeds/{target}")).read_dir().unwrap().map(|file| file.unwrap().path()).collect();
    paths.sort();
    assert!(!paths.is_empty());
    let random = &mut StdRng::seed_from_u64(seed());
    for original in paths.iter().map(|path| std::fs::read(path).unwrap()) {
        exercise(&original);
        for _ in 0..scaled(rounds) {
            let mut input = original.clone();
            for _ in 0..random.random_range(1..4) {
                let (at, from) = (random.random_range(0..=input.len()), random.random_range(0..original.len()));
                let borrowed = &original[from..original.len().min(from + random.random_range(1..12))];
                let replacement =
                    [&[][..], &[random.random()], &[0xff; 4], borrowed][random.random_range(0..4)].to_vec();
                input.splice(at..input.len().min(at + random.random_range(0..5)), replacement);
            }
            exercise(&input);
        }
    }
}

#[test]
fn the_postgres_decoder_survives() {
    mutate("postgres_wire", 5000, exercises::postgres_wire);
}

#[test]
fn the_firebird_decoder_survives() {
    mutate("firebird_wire", 5000, exercises::firebird_wire);
}

#[test]
fn the_rule_loader_survives() {
    mutate("rules", 1000, exercises::rules);
}

#[tokio::test]
async fn the_sql_front_end_survives() {
    let db = Database::with(exercises::SCHEMA).await;
    let analyzer = exercises::analyzer(unskew::postgres::catalog::load(&db.connect().await).await.unwrap());
    mutate("sql", 400, |input| exercises::sql(&analyzer, input));
}
