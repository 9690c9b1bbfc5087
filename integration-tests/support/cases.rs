//! Many named cases in one test, and the variables that steer a run by hand.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;

/// Runs cases that share a database and a proxy, and fails at the end with the names of all that failed.
/// `TEST_CASE=text` runs only those whose name contains the text.
#[derive(Default)]
pub struct Cases {
    failed: Vec<String>,
}

impl Cases {
    pub async fn run(&mut self, name: &str, case: impl Future<Output = ()>) {
        let wanted = std::env::var("TEST_CASE").ok().is_none_or(|text| name.contains(&text));
        if wanted && AssertUnwindSafe(case).catch_unwind().await.is_err() {
            eprintln!("^ in the case `{name}`");
            self.failed.push(name.into());
        }
    }
}

impl Drop for Cases {
    fn drop(&mut self) {
        assert!(std::thread::panicking() || self.failed.is_empty(), "these cases failed: {:#?}", self.failed);
    }
}

/// The seed of every randomised test: `TEST_SEED`, or 1.
pub fn seed() -> u64 {
    number("TEST_SEED")
}

/// How many cases a randomised test runs: its usual number, times `TEST_SCALE`.
pub fn scaled(usual: u64) -> u64 {
    usual * number("TEST_SCALE")
}

fn number(variable: &str) -> u64 {
    std::env::var(variable).map_or(1, |text| text.parse().unwrap_or_else(|_| panic!("{variable} must be a number")))
}

/// Defines a test for each enforcing mode, in a module named after the async function that they call with the mode.
macro_rules! in_every_mode {
    ($test:ident) => {
        $crate::support::in_every_mode!($test: ssi precise validate declarative);
    };
    ($test:ident: $($mode:ident)*) => {
        mod $test {
            $(
                #[tokio::test]
                async fn $mode() {
                    super::$test(stringify!($mode)).await;
                }
            )*
        }
    };
}

pub(crate) use in_every_mode;
