//! How long a statement may wait in the proxy's queue, by the session's timeouts.

use std::time::Duration;

pub const TIMEOUTS: [&str; 4] =
    ["lock_timeout", "statement_timeout", "idle_in_transaction_session_timeout", "idle_session_timeout"];

/// The longest wait that one of those settings allows. `None` if it is off, or its value cannot be read.
pub fn patience(setting: &str, value: &str) -> Option<Duration> {
    let (number, unit) = value.split_at(value.find(char::is_alphabetic).unwrap_or(value.len()));
    let units = [("", 0.001), ("ms", 0.001), ("s", 1.0), ("min", 60.0)];
    let (_, seconds) = units.into_iter().find(|(name, _)| *name == unit)?;
    let timeout = Duration::try_from_secs_f64(number.trim().parse::<f64>().ok()? * seconds).ok()?;
    // The backend takes the wait for idling, and has been idle for a while already.
    Some(if setting.starts_with("idle") { timeout / 4 } else { timeout }).filter(|timeout| !timeout.is_zero())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_is_read_as_the_server_shows_it_and_as_a_client_sets_it() {
        let millis = |setting, value| patience(setting, value).map(|patience| patience.as_millis());
        assert_eq!(["250ms", "250", "1.5 s"].map(|value| millis("lock_timeout", value)), [250, 250, 1500].map(Some));
        assert_eq!(["0", "-1", "1h", "default"].map(|value| millis("lock_timeout", value)), [None; 4]);
        assert_eq!(millis("idle_session_timeout", "1min"), Some(15_000));
    }
}
