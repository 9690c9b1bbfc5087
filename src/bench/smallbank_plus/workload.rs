//! The tasks of SmallBank++, in standard SQL and with no I/O. Amounts are whole dollars.

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

pub const CUSTOMERS: usize = 1000;
/// Step n has n times this many tasks.
const TASKS_IN_FIRST_STEP: usize = 100;
const MAX_OPENING_TOTAL: i32 = 10_000;
/// The paper does not give one. This is about an average account, so that some withdrawals need the other account.
const MAX_AMOUNT: i32 = 2500;

const SAVINGS: &str = "SELECT CAST(balance AS integer) FROM savings_accounts WHERE customer = $1";
const CHECKING: &str = "SELECT CAST(balance AS integer) FROM checking_accounts WHERE customer = $1";
const ADD_TO_SAVINGS: &str = "UPDATE savings_accounts SET balance = balance + $1 WHERE customer = $2";
const ADD_TO_CHECKING: &str = "UPDATE checking_accounts SET balance = balance + $1 WHERE customer = $2";
const COUNT_MAILS: &str = "SELECT CAST(count(*) AS integer) FROM mails WHERE customer = $1 AND balance = $2";
const SEND_MAIL: &str = "INSERT INTO mails (customer, balance) VALUES ($1, $2)";

/// Customers whose accounts add up to less than nothing.
pub const OVERDRAWN: &str =
    "SELECT s.customer FROM savings_accounts s JOIN checking_accounts c ON c.customer = s.customer
    WHERE s.balance + c.balance < 0";
/// A row for each mail that repeats an earlier one.
pub const REPEATED_MAILS: &str = "SELECT m.customer FROM mails m
    WHERE EXISTS (SELECT 1 FROM mails e WHERE e.customer = m.customer AND e.balance = m.balance AND e.id < m.id)";

/// A statement with integer parameters, which stand in the text in the order of their numbers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Action {
    pub sql: &'static str,
    pub parameters: Vec<i32>,
}

impl Action {
    pub fn new(sql: &'static str, parameters: &[i32]) -> Self {
        Self { sql, parameters: parameters.into() }
    }
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    CheckBalances,
    /// A negative amount is a withdrawal.
    ChangeSavings(i32),
    ChangeChecking(i32),
    TransferAllTo(i32),
    Cheque(i32),
    Mail,
}

#[derive(Clone, Copy, Debug)]
pub struct Task {
    customer: i32,
    kind: Kind,
}

impl Task {
    /// The action that follows those that gave `answers` (0 for a write), or `None` when it is time to commit.
    pub fn next(&self, answers: &[i32]) -> Option<Action> {
        let customer = self.customer;
        let read = |sql| Action::new(sql, &[customer]);
        let add = |sql, amount| Action::new(sql, &[amount, customer]);
        match (self.kind, answers) {
            // A deposit needs no cover, so it reads nothing.
            (Kind::ChangeSavings(amount @ 0..), _) => answers.is_empty().then(|| add(ADD_TO_SAVINGS, amount)),
            (Kind::ChangeChecking(amount @ 0..), _) => answers.is_empty().then(|| add(ADD_TO_CHECKING, amount)),
            (_, []) => Some(read(SAVINGS)),
            (_, [_]) => Some(read(CHECKING)),
            (kind, &[savings, checking, ref later @ ..]) => {
                let total = savings + checking;
                match (kind, later) {
                    (Kind::ChangeSavings(amount), []) if total + amount >= 0 => Some(add(ADD_TO_SAVINGS, amount)),
                    (Kind::ChangeChecking(amount), []) if total + amount >= 0 => Some(add(ADD_TO_CHECKING, amount)),
                    (Kind::Cheque(amount), []) if total >= amount => Some(add(ADD_TO_CHECKING, -amount)),
                    (Kind::TransferAllTo(_), []) if total >= 0 => Some(add(ADD_TO_SAVINGS, -savings)),
                    (Kind::TransferAllTo(_), [_]) => Some(add(ADD_TO_CHECKING, -checking)),
                    (Kind::TransferAllTo(payee), [_, _]) => Some(Action::new(ADD_TO_CHECKING, &[total, payee])),
                    (Kind::Mail, []) => Some(Action::new(COUNT_MAILS, &[customer, total])),
                    (Kind::Mail, [0]) => Some(Action::new(SEND_MAIL, &[customer, total])),
                    _ => None,
                }
            }
        }
    }
}

/// The same for every contender, given the seed.
#[derive(Debug)]
pub struct Workload {
    /// Statements that fill the empty tables.
    pub load: Vec<Action>,
    pub steps: Vec<Vec<Task>>,
}

impl Workload {
    pub fn new(seed: u64, steps: usize) -> Self {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut customers: Vec<i32> = (1..).take(CUSTOMERS).collect();
        let open_accounts = |&id: &i32| {
            let half = random.random_range(0..=MAX_OPENING_TOTAL) / 2;
            [
                Action::new("INSERT INTO customers (id, name) VALUES ($1, 'customer')", &[id]),
                Action::new(
                    "INSERT INTO savings_accounts (id, balance, customer) VALUES ($1, $2, $3)",
                    &[id, half, id],
                ),
                Action::new(
                    "INSERT INTO checking_accounts (id, balance, customer) VALUES ($1, $2, $3)",
                    &[id, half, id],
                ),
            ]
        };
        let load = customers.iter().flat_map(open_accounts).collect();
        let step = |number| {
            customers.shuffle(random);
            (0..number * TASKS_IN_FIRST_STEP).map(|_| task(&customers, random)).collect()
        };
        Self { load, steps: (1..=steps).map(step).collect() }
    }
}

/// Nine tasks in ten go to the first tenth of `customers`; half of all tasks only read.
fn task(customers: &[i32], random: &mut StdRng) -> Task {
    let hot = CUSTOMERS / 10;
    let pick = |random: &mut StdRng| {
        let among = if random.random_ratio(9, 10) { 0..hot } else { hot..CUSTOMERS };
        customers[random.random_range(among)]
    };
    let customer = pick(random);
    let kind = match random.random_range(0..10) {
        0 => Kind::ChangeSavings(random.random_range(-MAX_AMOUNT..=MAX_AMOUNT)),
        1 => Kind::ChangeChecking(random.random_range(-MAX_AMOUNT..=MAX_AMOUNT)),
        2 => Kind::TransferAllTo(std::iter::repeat_with(|| pick(random)).find(|&payee| payee != customer).unwrap_or(0)),
        3 => Kind::Cheque(random.random_range(1..=MAX_AMOUNT)),
        4 => Kind::Mail,
        _ => Kind::CheckBalances,
    };
    Task { customer, kind }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mix_is_that_of_the_paper() {
        let workload = Workload::new(1, 10);
        let tasks: Vec<&Task> = workload.steps.iter().flatten().collect();
        assert_eq!((tasks.len(), workload.load.len()), (5500, 3000));
        assert!((2600..2900).contains(&tasks.iter().filter(|task| matches!(task.kind, Kind::CheckBalances)).count()));
    }

    #[test]
    fn a_withdrawal_needs_cover_from_either_account() {
        let withdrawal = Task { customer: 7, kind: Kind::ChangeSavings(-60) };
        assert_eq!(withdrawal.next(&[10, 50]), Some(Action::new(ADD_TO_SAVINGS, &[-60, 7])));
        assert_eq!(withdrawal.next(&[10, 49]), None);
        assert_eq!(withdrawal.next(&[10, 50, 0]), None);
    }

    #[test]
    fn a_total_is_mailed_once() {
        let mail = Task { customer: 7, kind: Kind::Mail };
        assert_eq!(mail.next(&[1, 2, 0]), Some(Action::new(SEND_MAIL, &[7, 3])));
        assert_eq!(mail.next(&[1, 2, 1]), None);
    }
}
