//! Every interleaving of the three cases of Valêncio et al.

use std::collections::VecDeque;
use std::sync::Arc;

use tokio::task::JoinHandle;
use tokio_postgres::Client;

use super::example;
use crate::support::*;

struct Case {
    example: &'static str,
    reset: &'static str,
    transactions: Vec<Vec<String>>,
    /// Gives the final state.
    inspect: &'static str,
    /// Takes the final state, and the last row that any transaction was shown.
    holds: fn(&str, &str) -> bool,
}

fn writer(read: &str, write: String) -> Vec<String> {
    vec![format!("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT WHERE ({read}) IS NULL"), write, "COMMIT".into()]
}

fn write_skew() -> Case {
    const TOTAL: &str = "SELECT sum(balance) FROM accounts WHERE customer IN (1, 2)";
    let withdraw =
        |id| writer(TOTAL, format!("UPDATE accounts SET balance = balance - 60 WHERE id = {id} AND ({TOTAL}) >= 60"));
    Case {
        example: "write-skew",
        reset: "UPDATE accounts SET balance = 50 WHERE id IN (1, 2)",
        transactions: vec![withdraw(1), withdraw(2)],
        inspect: TOTAL,
        holds: |total, _| total == "40.00",
    }
}

fn phantom() -> Case {
    const HOURS: &str = "SELECT sum(hours) FROM tasks WHERE employee = 1";
    let assign = |project, hours| {
        writer(HOURS, format!("INSERT INTO tasks SELECT 1, {project}, {hours} WHERE ({HOURS}) + {hours} <= 8"))
    };
    Case {
        example: "phantom",
        reset: "DELETE FROM tasks WHERE employee = 1 AND project > 3",
        transactions: vec![assign(4, 1), assign(5, 2)],
        inspect: HOURS,
        holds: |hours, _| hours == "7" || hours == "8",
    }
}

fn read_only_anomaly() -> Case {
    const BOTH: &str =
        "SELECT c.balance, s.balance FROM checking_accounts c, savings_accounts s WHERE c.id = 101 AND s.id = 10";
    const SAVED: &str = "SELECT balance FROM savings_accounts WHERE id = 10";
    let withdraw =
        format!("UPDATE checking_accounts SET balance = balance - 10 - (balance + ({SAVED}) < 10)::int WHERE id = 101");
    let deposit = "UPDATE savings_accounts SET balance = balance + 20 WHERE id = 10".to_owned();
    Case {
        example: "read-only-anomaly",
        reset: "UPDATE checking_accounts SET balance = 0; UPDATE savings_accounts SET balance = 0",
        transactions: vec![writer(SAVED, withdraw), writer(SAVED, deposit), vec![BOTH.into()]],
        inspect: BOTH,
        // The reader must not see the deposit come first if the withdrawal paid a penalty for its absence.
        holds: |end, seen| end != "0.00|0.00" && (end, seen) != ("-11.00|20.00", "0.00|20.00"),
    }
}

/// Each sequence of transactions' numbers in which number `n` comes `steps[n]` times.
fn orders(steps: &[usize]) -> Vec<VecDeque<usize>> {
    let mut all = Vec::new();
    for first in (0..steps.len()).filter(|n| steps[*n] > 0) {
        let mut rest = steps.to_vec();
        rest[first] -= 1;
        all.extend(orders(&rest).into_iter().map(|order| [first].into_iter().chain(order).collect::<VecDeque<_>>()));
    }
    if all.is_empty() { vec![VecDeque::new()] } else { all }
}

struct Session {
    client: Arc<Client>,
    pid: String,
    running: Option<JoinHandle<Option<String>>>,
}

impl Session {
    async fn new(endpoint: &Endpoint) -> Self {
        let client = Arc::new(endpoint.connect().await);
        Self { pid: client.value("SELECT pg_backend_pid()").await, client, running: None }
    }

    fn start(&mut self, sql: String) {
        let client = self.client.clone();
        self.running = Some(tokio::spawn(async move {
            let rows = client
                .attempt(&sql)
                .await
                .inspect_err(|error| assert_eq!(error.code().code(), "40001", "{sql}: {error}"));
            Some(rows.ok()?.first()?.join("|"))
        }));
    }

    /// Waits until the statement ends or is blocked by a lock, and says whether it ended.
    async fn settle(&mut self, direct: &Client, seen: &mut String) -> bool {
        let blocked = format!("SELECT pg_blocking_pids({}) <> '{{}}'", self.pid);
        while let Some(running) = &mut self.running {
            match tokio::time::timeout(std::time::Duration::from_millis(3), running).await {
                Ok(row) => {
                    row.unwrap().into_iter().for_each(|row| *seen = row);
                    self.running = None;
                }
                Err(_) if direct.value(&blocked).await == "t" => return false,
                Err(_) => {}
            }
        }
        true
    }
}

/// How many interleavings break the invariant when the transactions take turns at these endpoints.
async fn violations(case: &Case, db: &Endpoint, endpoints: &[&Endpoint]) -> usize {
    let (direct, mut sessions, mut broken) = (db.connect().await, Vec::new(), 0);
    for endpoint in endpoints.iter().cycle().take(case.transactions.len()) {
        sessions.push(Session::new(endpoint).await);
    }
    for mut order in orders(&Vec::from_iter(case.transactions.iter().map(Vec::len))) {
        direct.run(case.reset).await;
        let (mut steps, mut seen) = (Vec::from_iter(case.transactions.iter().map(|steps| steps.iter())), String::new());
        while let Some(turn) = order.pop_front() {
            if sessions[turn].settle(&direct, &mut seen).await {
                sessions[turn].start(steps[turn].next().unwrap().clone());
                sessions[turn].settle(&direct, &mut seen).await;
            } else {
                order.push_back(turn);
            }
        }
        for session in &mut sessions {
            assert!(session.settle(&direct, &mut seen).await);
        }
        broken += usize::from(!(case.holds)(&direct.value(case.inspect).await, &seen));
    }
    broken
}

async fn keeps_its_invariant(case: Case, unprotected_violations: usize) {
    let (db, rules) = example(case.example).await;
    assert_eq!(violations(&case, &db, &[&db]).await, unprotected_violations, "without rules");
    let (first, second) = tokio::join!(rules.proxy(&db), rules.proxy(&db));
    assert_eq!(violations(&case, &db, &[&first]).await, 0, "through one proxy");
    assert_eq!(violations(&case, &db, &[&first, &second]).await, 0, "through two proxies");
    rules.install_triggers(&db).await;
    assert_eq!(violations(&case, &db, &[&db]).await, 0, "with triggers alone");
}

#[tokio::test]
async fn case_1_write_skew() {
    keeps_its_invariant(write_skew(), 18).await;
}

#[tokio::test]
async fn case_2_phantom() {
    keeps_its_invariant(phantom(), 18).await;
}

#[tokio::test]
async fn case_3_read_only_anomaly() {
    keeps_its_invariant(read_only_anomaly(), 12).await;
}
