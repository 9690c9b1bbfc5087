//! The anomalies that the literature tells, each as an interleaving that snapshot isolation lets commit.

use super::replay::{Schedule, Step, Tables};
use super::session::Statement;

pub struct Anomaly {
    pub name: &'static str,
    pub tables: Tables,
    pub schedule: Schedule,
}

/// Transactions that begin with their first statement and end with `COMMIT`.
pub fn steps<S: AsRef<str>>(script: impl IntoIterator<Item = (usize, S)>) -> Schedule {
    let mut schedule = Schedule::new();
    for (number, sql) in script {
        if schedule.iter().all(|(earlier, _)| *earlier != number) {
            schedule.push((number, Step::Begin { read_only: false }));
        }
        let sql = sql.as_ref();
        schedule.push((number, if sql == "COMMIT" { Step::Commit } else { Step::Execute(Statement::new(sql, &[])) }));
    }
    schedule
}

/// The data items x, y and z of [`notation`].
pub const ITEMS: Tables = Tables {
    create: "CREATE TABLE item (name varchar(1) NOT NULL PRIMARY KEY, amount integer)",
    names: &["item"],
    fill: "INSERT INTO item VALUES ('x', 50); INSERT INTO item VALUES ('y', 50); INSERT INTO item VALUES ('z', 50)",
};

/// A history such as `r1(x) w2(x) c1 c2`. Each transaction writes its own number.
pub fn notation(history: &str) -> Schedule {
    steps(history.split_whitespace().map(|operation| {
        let number = operation[1..2].parse().unwrap();
        let sql = match &operation[..1] {
            "r" => format!("SELECT amount FROM item WHERE name = '{}'", &operation[3..4]),
            "w" => format!("UPDATE item SET amount = {number} WHERE name = '{}'", &operation[3..4]),
            _ => "COMMIT".into(),
        };
        (number, sql)
    }))
}

pub fn anomalies() -> Vec<Anomaly> {
    let histories = [
        ("Cahill, two withdrawals", "r1(x) r1(y) r2(x) r2(y) w1(x) w2(y) c1 c2"),
        ("Cahill, figure 4a: reads after the writes", "w0(x) w1(y) w1(z) c1 r0(y) r2(x) r2(z) c2 c0"),
        ("Cahill, figure 4b: a read before the write", "r0(y) w1(y) w1(z) c1 r2(x) r2(z) c2 w0(x) c0"),
        ("Cahill, figure 4 with the reader last", "r0(y) w1(y) w1(z) c1 r2(z) w0(x) c0 r2(x) c2"),
        ("Tilgner, example 1", "r1(x) r1(y) r2(x) r2(y) w2(x) c2 w1(y) c1"),
        ("Tilgner, with each read after the write it misses", "w1(x) w2(y) r1(y) r2(x) c1 c2"),
        ("El-Makky, write skew", "r1(x) r2(y) w1(y) w2(x) c2 c1"),
        ("El-Makky, read-only anomaly", "r1(x) w2(x) c2 r3(x) r3(y) w1(y) c3 c1"),
        ("a ring of three", "r1(x) r2(y) r3(z) w1(y) w2(z) w3(x) c1 c2 c3"),
        ("a ring through a write dependency", "r0(x) w1(x) w1(y) c1 w2(y) r2(z) c2 w0(z) c0"),
    ];
    let on_items = histories.map(|(name, history)| Anomaly { name, tables: ITEMS, schedule: notation(history) });
    on_items.into_iter().chain([doctors(), spouses(), working_day(), penalty()]).collect()
}

fn doctors() -> Anomaly {
    let leave =
        |d| format!("UPDATE duties SET status = 'reserve' WHERE doctor = {d} AND shift = 7 AND status = 'on duty'");
    let (first, second) = (leave(1), leave(2));
    let count = "SELECT count(DISTINCT doctor) FROM duties WHERE shift = 7 AND status = 'on duty'";
    Anomaly {
        name: "Cahill, example 1: doctors on duty",
        tables: Tables {
            create: "CREATE TABLE duties (doctor integer, shift integer, status varchar(10))",
            names: &["duties"],
            fill: "INSERT INTO duties VALUES (1, 7, 'on duty'); INSERT INTO duties VALUES (2, 7, 'on duty')",
        },
        schedule: steps([(1, &*first), (2, &*second), (1, count), (2, count), (1, "COMMIT"), (2, "COMMIT")]),
    }
}

fn spouses() -> Anomaly {
    Anomaly {
        name: "Valêncio, case 1: a couple's accounts",
        tables: Tables {
            create: "CREATE TABLE people (id integer NOT NULL PRIMARY KEY, spouse integer);
                     CREATE TABLE accounts (id integer NOT NULL PRIMARY KEY, balance integer, customer integer)",
            names: &["accounts", "people"],
            fill: "INSERT INTO people VALUES (1, 2); INSERT INTO people VALUES (2, 1);
                   INSERT INTO accounts VALUES (1, 50, 1); INSERT INTO accounts VALUES (2, 50, 2)",
        },
        schedule: steps([
            (1, "SELECT balance FROM accounts WHERE id = 1"),
            (2, "SELECT balance FROM accounts WHERE id = 2"),
            (1, "SELECT balance FROM accounts JOIN people p ON customer = spouse WHERE p.id = 1"),
            (1, "UPDATE accounts SET balance = balance - 60 WHERE id = 1"),
            (1, "COMMIT"),
            (2, "SELECT balance FROM accounts JOIN people p ON customer = spouse WHERE p.id = 2"),
            (2, "UPDATE accounts SET balance = balance - 60 WHERE id = 2"),
            (2, "COMMIT"),
        ]),
    }
}

fn working_day() -> Anomaly {
    let hours = "SELECT sum(hours) FROM tasks WHERE employee = 1";
    Anomaly {
        name: "Valêncio, case 2: a phantom task",
        tables: Tables {
            create: "CREATE TABLE tasks (employee integer NOT NULL, project integer NOT NULL, hours integer,
                                         PRIMARY KEY (employee, project))",
            names: &["tasks"],
            fill: "INSERT INTO tasks VALUES (1, 1, 4); INSERT INTO tasks VALUES (1, 2, 1);
                   INSERT INTO tasks VALUES (1, 3, 1)",
        },
        schedule: steps([
            (1, hours),
            (2, hours),
            (1, "INSERT INTO tasks VALUES (1, 4, 1)"),
            (1, "COMMIT"),
            (2, "INSERT INTO tasks VALUES (1, 5, 2)"),
            (2, "COMMIT"),
        ]),
    }
}

fn penalty() -> Anomaly {
    let checking = "SELECT balance FROM checking WHERE customer = 1";
    let savings = "SELECT balance FROM savings WHERE customer = 1";
    Anomaly {
        name: "Valêncio, case 3: a penalty that a reader disproves",
        tables: Tables {
            create: "CREATE TABLE savings (id integer NOT NULL PRIMARY KEY, balance integer, customer integer);
                     CREATE TABLE checking (id integer NOT NULL PRIMARY KEY, balance integer, customer integer)",
            names: &["savings", "checking"],
            fill: "INSERT INTO savings VALUES (10, 0, 1); INSERT INTO checking VALUES (101, 0, 1)",
        },
        schedule: steps([
            (2, checking),
            (2, savings),
            (1, savings),
            (1, "UPDATE savings SET balance = 20 WHERE id = 10"),
            (1, "COMMIT"),
            (3, checking),
            (3, savings),
            (3, "COMMIT"),
            (2, "UPDATE checking SET balance = -11 WHERE id = 101"),
            (2, "COMMIT"),
        ]),
    }
}
