//! Random conversations, sensible and not, compared with the server's own replies.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::differential::{Comparison, Conversation, Pace};
use crate::support::wire::*;
use crate::support::*;

const CONTROL: &[&str] = &[
    "BEGIN",
    "BEGIN",
    "START TRANSACTION ISOLATION LEVEL SERIALIZABLE",
    "BEGIN READ ONLY",
    "COMMIT",
    "COMMIT",
    "END AND CHAIN",
    "ROLLBACK",
    "ABORT AND CHAIN",
    "SAVEPOINT a",
    "RELEASE a",
    "ROLLBACK TO a",
    "SET CONSTRAINTS ALL IMMEDIATE",
];

/// `$1` is a small integer.
const WORK: &[&str] = &[
    "SELECT * FROM item WHERE id >= $1 ORDER BY id",
    "SELECT 6 / ($1 - 3)",
    "SELECT shout('hello')",
    "INSERT INTO item (id) VALUES ($1 + 2)",
    "INSERT INTO item (id) VALUES ($1) ON CONFLICT (id) DO UPDATE SET amount = item.amount + 1",
    "INSERT INTO part VALUES ($1, 0)",
    "INSERT INTO ticket (code) VALUES ($1) RETURNING id",
    "UPDATE item SET amount = amount + 1 WHERE id <= $1",
    "UPDATE item SET name = 'x' WHERE id = $1 RETURNING amount, id -- done",
    "DELETE FROM part WHERE item = $1",
    "WITH gone AS (DELETE FROM item WHERE id = $1 RETURNING id) SELECT * FROM gone",
];

const OTHER: &[&str] = &[
    "",
    "SELEC",
    "SELECT nothing",
    "SHOW transaction_isolation",
    "SET application_name = 'other'",
    "LISTEN news",
    "NOTIFY news",
    "LOCK item",
    "VACUUM part",
    "CALL double_up(1)",
    "COPY (SELECT id FROM item ORDER BY id) TO STDOUT",
    "DECLARE p CURSOR WITH HOLD FOR SELECT id FROM item ORDER BY id",
    "FETCH p",
    "CLOSE p",
    "PREPARE s (int) AS DELETE FROM item WHERE id = $1",
    "EXECUTE s (2)",
    "DEALLOCATE s",
    "DISCARD ALL",
];

struct Generator {
    random: StdRng,
    /// Whether a Query or FunctionCall may follow an Execute with no Sync between. Version 18 then leaves a block open
    /// that it cannot even roll back, which the proxy does not imitate.
    mixes_protocols: bool,
}

impl Generator {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }

    fn statement(&mut self) -> &'static str {
        let kind = self.pick(&[CONTROL, CONTROL, WORK, WORK, WORK, OTHER]);
        self.pick(kind)
    }

    fn value(&mut self) -> &'static str {
        self.pick(&["1", "2", "3", "4"])
    }

    fn query(&mut self) -> Message {
        let count = self.pick(&[1, 1, 1, 2, 3, 4]);
        query(Vec::from_iter((0..count).map(|_| self.statement().replace("$1", self.value()))).join("\n;"))
    }

    /// Every statement declares one parameter, so that any Bind fits any statement.
    fn parse(&mut self, name: &str) -> Message {
        const INT4: u32 = 23;
        // EXECUTE of a savepoint command can make the server hang up, and EXECUTE of itself never ends.
        let safe_to_execute = |sql: &&str| name.is_empty() || !(sql.ends_with(" a") || sql.starts_with("EXECUTE"));
        parse_typed(name, std::iter::repeat_with(|| self.statement()).find(safe_to_execute).unwrap(), &[INT4])
    }

    fn bind(&mut self, portal: &str, statement: &str) -> Message {
        let results = self.pick(&[&[][..], &[1]]);
        bind_with(portal, statement, &[], &[Some(self.value().as_bytes())], results)
    }

    fn execution(&mut self) -> Vec<Message> {
        let mut messages = vec![self.parse(""), self.bind("", "")];
        messages.extend(self.random.random_bool(0.5).then(|| describe_portal("")));
        messages.push(execute_at_most("", self.pick(&[0, 0, 0, 1])));
        messages
    }

    fn stray(&mut self) -> Vec<Message> {
        let (statement, portal) = (self.pick(&["", "s", "s"]), self.pick(&["", "p"]));
        match self.random.random_range(0..12) {
            0 | 1 => vec![close_statement(statement), self.parse(statement)],
            2 => vec![self.parse(statement), describe_statement(statement)],
            3..=5 => vec![self.bind(portal, statement), execute(portal)],
            6 => vec![self.bind(portal, statement), describe_portal(portal)],
            // The unnamed portal is always bound first: executing one that a failed Query left behind crashes 15.18.
            7 if portal.is_empty() => vec![self.bind("", statement), execute_at_most("", 1), execute("")],
            7 => vec![execute_at_most(portal, 1)],
            8 => vec![close_portal(portal)],
            9 => vec![flush()],
            _ if !self.mixes_protocols => vec![describe_statement(statement)],
            10 => vec![function_call(177, &["1", "2"])],
            _ => vec![self.query()],
        }
    }

    /// Rounds that end outside COPY and after a Sync, so that any of them can be left out.
    fn episode(&mut self) -> Conversation {
        let copy = "COPY part FROM STDIN";
        let data =
            vec![copy_data(format!("{}\t0\n", self.value())), self.pick(&[copy_done, copy_done, || copy_fail("no")])()];
        match self.random.random_range(0..20) {
            0..=6 => vec![vec![self.query()]],
            7 => vec![[vec![query(copy)], data].concat()],
            8 => vec![[synced(copy), data, vec![sync()]].concat()],
            9 | 10 => vec![[self.execution(), vec![flush()]].concat(), [self.execution(), vec![sync()]].concat()],
            11 => vec![vec![function_call(177, &["1", "2"])]],
            _ => {
                let count = self.random.random_range(1..=4);
                let steps =
                    (0..count).flat_map(|_| if self.random.random_bool(0.6) { self.execution() } else { self.stray() });
                // The server hides a suspended portal's writes from a Query that follows it with no Sync between.
                // Behind the proxy's BEGIN they are seen, as they are by any other statement.
                let mut suspended = false;
                let comparable = steps.filter(|message| {
                    suspended |= message.tag == b'E' && message.body.ends_with(&[1]);
                    !(suspended && message.tag == b'Q')
                });
                vec![comparable.chain([sync()]).collect()]
            }
        }
    }
}

/// Leaves out every episode that the difference does not need.
async fn shrink(
    comparison: &Comparison,
    mut episodes: Vec<Conversation>,
    pace: Pace,
    mut difference: String,
) -> String {
    for at in (0..episodes.len()).rev() {
        let mut fewer = episodes.clone();
        fewer.remove(at);
        if let Some(remaining) = comparison.difference(&comparison.proxy, &fewer.concat(), pace).await {
            (episodes, difference) = (fewer, remaining);
        }
    }
    difference
}

async fn compare(flags: &[&str], numbers: impl Iterator<Item = u64>) {
    let comparison = Comparison::new(flags).await;
    let mixes_protocols = comparison.db.version().await < 18;
    let mut cases = Cases::default();
    for number in numbers {
        let mut generator = Generator { random: StdRng::seed_from_u64(seed() << 32 | number), mixes_protocols };
        let episodes: Vec<Conversation> = (0..20).map(|_| generator.episode()).collect();
        let pace = generator.pick(&[Pace::InStep, Pace::AllAtOnce]);
        let check = async {
            if let Some(difference) = comparison.difference(&comparison.proxy, &episodes.concat(), pace).await {
                panic!("{}", shrink(&comparison, episodes, pace, difference).await);
            }
        };
        cases.run(&format!("conversation {number}."), check).await;
    }
}

#[tokio::test]
async fn random_conversations_get_the_same_replies() {
    compare(&[], (0..scaled(80)).map(|n| 2 * n)).await;
}

#[tokio::test]
async fn random_conversations_get_the_same_replies_without_retries() {
    compare(&["--mode", "declarative", "--retries", "0"], (0..scaled(40)).map(|n| 2 * n + 1)).await;
}
