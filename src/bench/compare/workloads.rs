//! The workloads that pgbench drives.

pub const SCHEMA: &str = include_str!("workloads/schema.sql");
pub const RULES: &str = include_str!("workloads/rules.yaml");

/// Statements that give each run the same start.
pub const RESET: [&str; 2] = [
    "TRUNCATE stay; INSERT INTO stay (room, arrival) SELECT id, day FROM room, generate_series(1000, 40000, 1000) day",
    "VACUUM ANALYZE client, savings, checking, room, stay",
];

#[derive(Clone, Copy, Debug)]
pub struct Script {
    pub name: &'static str,
    pub text: &'static str,
    /// pgbench variables, as `name=value`.
    pub variables: &'static [&'static str],
    pub clients: u32,
    /// Simple queries with literals, in place of prepared statements.
    pub literals: bool,
    pub flushes_log: bool,
    /// Counts violations, for a workload whose anomalies leave a trace in the tables.
    pub broken: Option<&'static str>,
}

const POINT: Script = Script {
    name: "point",
    text: include_str!("workloads/point.sql"),
    variables: &[],
    clients: 8,
    literals: false,
    flushes_log: false,
    broken: None,
};

const SMALLBANK: Script = Script {
    name: "smallbank",
    text: include_str!("workloads/smallbank.sql"),
    variables: &["hot=100", "hot_percent=90", "first_payee=101", "last_payee=100000"],
    clients: 16,
    ..POINT
};

const BOOKING: Script = Script {
    name: "booking",
    text: include_str!("workloads/booking.sql"),
    clients: 64,
    broken: Some(
        "SELECT count(*)
         FROM (SELECT arrival - lag(arrival) OVER (PARTITION BY room ORDER BY arrival) AS gap FROM stay) s
         WHERE gap <= 2",
    ),
    ..POINT
};

/// Cahill's tables had about 100 pages, his unit of conflict, and ten times that for low contention. Ours is the row.
const CAHILL_HIGH: Script = Script {
    name: "cahill-high",
    variables: &["hot=100", "hot_percent=100", "first_payee=1", "last_payee=100"],
    clients: 20,
    ..SMALLBANK
};

const CAHILL_LOW: Script = Script {
    name: "cahill-low",
    variables: &["hot=1000", "hot_percent=100", "first_payee=1", "last_payee=1000"],
    ..CAHILL_HIGH
};

pub const SCRIPTS: [Script; 10] = [
    POINT,
    SMALLBANK,
    BOOKING,
    Script { name: "point-literals", literals: true, ..POINT },
    Script { name: "smallbank-literals", literals: true, ..SMALLBANK },
    Script { name: "booking-literals", literals: true, ..BOOKING },
    CAHILL_HIGH,
    Script { name: "cahill-high-flush", flushes_log: true, ..CAHILL_HIGH },
    CAHILL_LOW,
    Script { name: "cahill-low-flush", flushes_log: true, ..CAHILL_LOW },
];
