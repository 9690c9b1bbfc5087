//! Random schemas, queries and writes. Every relation has the columns `id`, `g`, `v` and `n`, so that any query can
//! stand where a table does.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

/// Types for the column `v`, each with values of which some are equal although spelt differently.
const TYPES: &[(&str, &[&str])] = &[
    ("bigint", &["1", "2", " 02", "3"]),
    ("numeric(4, 1)", &["1.5", "1.50", "1.45", "2", "2.04"]),
    ("real", &["0.1", "1e-1", "0", "-0", "NaN"]),
    ("boolean", &["t", "false", "yes", "0"]),
    ("text COLLATE \"C\"", &["a", "ab", "B", "a ", "é"]),
    ("text COLLATE \"und-x-icu\"", &["a", "ab", "B", "A", "é"]),
    ("varchar(2)", &["a", "ab", "ab  ", "b"]),
    ("char(3)", &["a", "a ", "ab", "b"]),
    ("citext", &["a", "A", "ab", "É", "é"]),
    (
        "uuid",
        &[
            "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
            "{A0EEBC999C0B4EF8BB6D6BB9BD380A11}",
            "00000000000000000000000000000001",
        ],
    ),
    ("date", &["2020-01-02", "Jan 2 2020", "2020-01-03", "infinity"]),
    ("timestamptz(0)", &["2020-01-02 10:00+00", "2020-01-02T11:00+01", "2020-01-02 09:59:59.6", "2020-01-03"]),
    ("mood", &["sad", "ok", "glad"]),
    ("price", &["1.5", "1.45", "3"]),
    ("interval", &["1 day", "24 hours", "1 hour"]),
];

pub struct Statement {
    pub sql: String,
    pub parameters: Vec<String>,
}

pub struct Generator {
    rng: StdRng,
    ty: &'static str,
    values: &'static [&'static str],
    parameters: Vec<String>,
    aliases: usize,
    /// Text that the database stores can have no parameters.
    stored: bool,
    relations: Vec<&'static str>,
}

impl Generator {
    pub fn new(seed: u64, number: u64) -> Self {
        let (ty, values) = TYPES[(seed + number) as usize % TYPES.len()];
        let rng = StdRng::seed_from_u64(seed << 32 | number);
        Self { rng, ty, values, parameters: Vec::new(), aliases: 0, stored: true, relations: vec!["p", "c", "d"] }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.rng).unwrap()
    }

    fn roll(&mut self, sides: u32) -> u32 {
        self.rng.random_range(0..sides)
    }

    fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("t{}", self.aliases)
    }

    fn supply(&mut self, text: String) -> String {
        if self.stored || self.roll(3) > 0 {
            return text
                .parse::<u32>()
                .ok()
                .filter(|_| self.ty == "bigint")
                .map_or(format!("'{text}'"), |number| number.to_string());
        }
        self.parameters.push(text);
        format!("${}", self.parameters.len())
    }

    /// A value for a column.
    fn value(&mut self, column: &str) -> String {
        let text = match column {
            "v" => self.pick(self.values).into(),
            _ => self.rng.random_range(1..=if column == "id" { 7 } else { 4 }).to_string(),
        };
        if column != "id" && self.roll(12) == 0 { "NULL".into() } else { self.supply(text) }
    }

    fn row(&mut self, id: &str) -> String {
        format!("({id}, {}, {}, {})", self.value("g"), self.value("v"), self.value("n"))
    }

    /// Creates `p`, its child `c`, and `d` with triggers and rules, in the current schema, and fills them.
    pub fn schema(&mut self) -> String {
        let columns = format!("id int NOT NULL, g int, v {}, n int DEFAULT 2", self.ty);
        let mut sql = format!("CREATE TABLE p ({columns}, PRIMARY KEY (id)); CREATE INDEX ON p (g);");
        sql += &match self.roll(3) {
            0 => format!("CREATE TABLE c ({columns}, PRIMARY KEY (id), twice int GENERATED ALWAYS AS (n * 2) STORED);"),
            1 => format!(
                "CREATE TABLE c ({columns}, PRIMARY KEY (id)) PARTITION BY RANGE (id);
                 CREATE TABLE part PARTITION OF c DEFAULT;
                 CREATE TABLE low (n int, v {}, g int, id int NOT NULL);
                 ALTER TABLE c ATTACH PARTITION low FOR VALUES FROM (0) TO (3);",
                self.ty
            ),
            _ => format!("CREATE TABLE c ({columns}, PRIMARY KEY (id)); CREATE TABLE part (extra int) INHERITS (c);"),
        };
        if sql.contains("TABLE part") {
            self.relations.push("part");
        }
        let actions = ["CASCADE", "SET NULL", "NO ACTION", "SET DEFAULT"];
        sql += &format!(
            "ALTER TABLE c ADD FOREIGN KEY (g) REFERENCES p ON DELETE {} ON UPDATE {};",
            self.pick(&actions),
            self.pick(&actions)
        );
        sql += &format!("CREATE TABLE d ({columns}, UNIQUE (id, n));");
        for table in self.relations.clone() {
            let ids = if table == "part" { 6..=6 } else { 1..=4 + self.roll(2) };
            let rows = ids.map(|id| self.row(&id.to_string())).collect::<Vec<_>>();
            sql += &format!("INSERT INTO {table} (id, g, v, n) VALUES {};", rows.join(", "));
        }
        sql += &format!("CREATE VIEW narrow AS SELECT id, g, v, n FROM p x WHERE {};", self.condition(&["x"], 1));
        self.relations.push("narrow");
        sql += &format!(
            "CREATE VIEW wide AS {}; CREATE MATERIALIZED VIEW kept AS SELECT id, g, v, n FROM c;",
            self.query(1)
        );
        self.relations.extend(["wide", "kept"]);
        sql +=
            "CREATE FUNCTION children(k int) RETURNS SETOF d LANGUAGE sql AS 'SELECT id, g, v, n FROM c WHERE g = k';";
        // Only one partition has the unique index, so a row comes under it or leaves it by moving.
        sql += &format!(
            "CREATE TABLE m ({columns}) PARTITION BY LIST (n); CREATE TABLE m_rest PARTITION OF m DEFAULT;
             CREATE TABLE m_low PARTITION OF m FOR VALUES IN (1, 2); CREATE UNIQUE INDEX ON m_low (g);
             INSERT INTO m (id, g, n) VALUES (1, 1, 1), (2, 2, 2), (3, 3, 3), (4, 1, 4);"
        );
        let strict = self.condition(&["x"], 0);
        sql += &format!(
            "CREATE FUNCTION only_one(k int) RETURNS int LANGUAGE plpgsql STABLE AS $$ DECLARE one int; BEGIN
                 SELECT x.id INTO STRICT one FROM p x WHERE x.g = k AND {strict}; RETURN one; END $$;"
        );
        sql += &self.reactions();
        self.stored = false;
        sql
    }

    /// Triggers, rules and policies.
    fn reactions(&mut self) -> String {
        let triggers = [
            ("BEFORE UPDATE ON p", "NEW.n := OLD.n + 1; RETURN NEW;"),
            (
                "BEFORE INSERT OR UPDATE ON d",
                "SELECT n INTO NEW.g FROM p WHERE id = NEW.id; IF NOT FOUND THEN RETURN NULL; END IF; RETURN NEW;",
            ),
            ("BEFORE UPDATE ON c", "IF NEW.n > 2 THEN RETURN OLD; END IF; RETURN NEW;"),
            ("AFTER INSERT OR UPDATE OF g ON c", "UPDATE p SET n = n + 1 WHERE id IN (NEW.g, OLD.g); RETURN NULL;"),
            ("AFTER DELETE ON c", "INSERT INTO d VALUES (OLD.id + 2, OLD.g, OLD.v, NULL); RETURN NULL;"),
            ("AFTER UPDATE ON d", "DELETE FROM c WHERE v = OLD.v AND id <> NEW.id; RETURN NULL;"),
        ];
        let mut sql = String::new();
        for (number, (event, body)) in triggers.into_iter().enumerate() {
            if self.roll(3) == 0 {
                let deferred = event.starts_with("AFTER") && self.roll(2) == 0;
                let (kind, timing) = if deferred { ("CONSTRAINT", "INITIALLY DEFERRED") } else { ("", "") };
                sql += &format!(
                    "CREATE FUNCTION f{number}() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN {body} END';
                     CREATE {kind} TRIGGER t{number} {event} {timing} FOR EACH ROW EXECUTE FUNCTION f{number}();"
                );
            }
        }
        if self.roll(4) == 0 {
            sql += "CREATE RULE r AS ON DELETE TO d DO ALSO UPDATE p SET g = old.n WHERE id = old.id AND old.n = 1;";
        }
        sql += self.pick(&[
            "",
            "",
            "CREATE RULE r AS ON UPDATE TO narrow DO INSTEAD UPDATE c SET v = new.v, n = old.n WHERE id = new.g;",
            "CREATE FUNCTION instead() RETURNS trigger LANGUAGE plpgsql AS
                'BEGIN UPDATE d SET v = NEW.v, g = NEW.n WHERE id IN (OLD.id, NEW.g); RETURN coalesce(NEW, OLD); END';
             CREATE TRIGGER instead INSTEAD OF INSERT OR UPDATE OR DELETE ON narrow
                 FOR EACH ROW EXECUTE FUNCTION instead();",
            "CREATE FUNCTION instead() RETURNS trigger LANGUAGE plpgsql AS
                'BEGIN DELETE FROM d WHERE id = OLD.id OR v = NEW.v; RETURN NEW; END';
             CREATE TRIGGER instead INSTEAD OF INSERT OR UPDATE ON narrow FOR EACH ROW EXECUTE FUNCTION instead();",
        ]);
        if self.roll(3) == 0 {
            sql += "ALTER TABLE d ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
                    CREATE POLICY seen ON d USING (n IS NULL OR EXISTS (SELECT FROM p WHERE p.id = d.id AND p.n > 1))
                        WITH CHECK (true);";
        }
        sql
    }

    fn column(&mut self) -> &'static str {
        self.pick(&["id", "id", "g", "g", "v", "n"])
    }

    /// A column of one alias that can be compared with a given column.
    fn partner(&mut self, column: &str) -> &'static str {
        if column == "v" { "v" } else { self.pick(&["id", "g", "n"]) }
    }

    fn link(&mut self, a: &str, b: &str) -> String {
        let column = self.column();
        format!("{a}.{column} = {b}.{}", self.partner(column))
    }

    fn condition(&mut self, aliases: &[&str], depth: u32) -> String {
        let (alias, column) = (self.pick(aliases), self.column());
        let subject = format!("{alias}.{column}");
        let not = self.pick(&["", "", "NOT"]);
        match self.roll(if depth == 0 { 12 } else { 20 }) {
            0..=3 => format!("{subject} = {}", self.value(column)),
            4 => format!("{subject} {} {}", self.pick(&["<", "<=", ">", ">=", "<>"]), self.value(column)),
            5 => format!("{subject} {not} IN ({}, {})", self.value(column), self.value(column)),
            6 => format!(
                "{subject} {not} BETWEEN {} {} AND {}",
                self.pick(&["", "SYMMETRIC"]),
                self.value(column),
                self.value(column)
            ),
            7 => format!("{subject} IS {not} NULL"),
            8 => format!(
                "({alias}.g, {alias}.n) {} ({}, {})",
                self.pick(&["=", "<", ">=", "<>"]),
                self.value("g"),
                self.value("n")
            ),
            9 => {
                let array = format!("{{{},{}}}", self.roll(5), self.pick(&["1", "2", "NULL"]));
                format!("{alias}.id {} ({})", self.pick(&["= ANY", "<> ALL", "> ANY"]), self.supply(array))
            }
            10 if self.values.contains(&"ab") => {
                format!("{alias}.v {not} LIKE '{}'", self.pick(&["a%", "a", "a_%", "_"]))
            }
            10 => format!("{subject} IS {not} DISTINCT FROM {}", self.value(column)),
            11 => {
                let other = self.pick(aliases);
                self.link(alias, other)
            }
            12..=15 => {
                let (left, right) = (self.condition(aliases, depth - 1), self.condition(aliases, depth - 1));
                format!("{not} ({left} {} {right})", self.pick(&["AND", "AND", "OR"]))
            }
            16 => format!("({}) IS {not} {}", self.condition(aliases, depth - 1), self.pick(&["TRUE", "FALSE"])),
            kind => {
                let inner = self.alias();
                let (from, link) = (self.relation(depth - 1), self.link(alias, &inner));
                let (rest, picked) = (self.condition(&[&inner, &inner, alias], 0), self.partner(column));
                match kind {
                    17 => format!("{not} EXISTS (SELECT FROM {from} {inner} WHERE {link} AND {rest})"),
                    18 => format!("{subject} {not} IN (SELECT {picked} FROM {from} {inner} WHERE {rest})"),
                    _ => format!("(SELECT count(*) FROM {from} {inner} WHERE {link} AND {rest}) <= {}", self.roll(2)),
                }
            }
        }
    }

    fn relation(&mut self, depth: u32) -> String {
        match self.roll(6) {
            0..=3 if depth > 0 => format!("({})", self.query(depth - 1)),
            4 if !self.stored && self.roll(4) == 0 => format!("children({})", self.value("g")),
            _ => self.pick(&self.relations.clone()).into(),
        }
    }

    fn query(&mut self, depth: u32) -> String {
        let (a, b) = (self.alias(), self.alias());
        let from = self.relation(depth);
        let kind = self.roll(16);
        let filter = if self.roll(4) == 0 { "true".into() } else { self.condition(&[&a], depth) };
        let rows = format!("FROM {from} {a} WHERE {filter}");
        match kind {
            0 | 1 => format!("SELECT id, g, v, n {rows}"),
            2 => format!("SELECT id, g, v, n {rows} ORDER BY n, id, g, v LIMIT {}", 1 + self.roll(2)),
            3 => format!("SELECT id, g, v, (rank() OVER (PARTITION BY g ORDER BY n))::int AS n {rows}"),
            4 => format!("SELECT DISTINCT ON (g) id, g, v, n {rows} ORDER BY g, n, id, v"),
            5 => format!(
                "SELECT min(id) AS id, g, v, count(n)::int AS n {rows} GROUP BY {}",
                self.pick(&["g, v", "2, 3", "ROLLUP (g, v)"])
            ),
            6 => {
                let operator = self.pick(&["UNION", "UNION ALL", "EXCEPT", "INTERSECT ALL"]);
                format!("SELECT id, g, v, n {rows} {operator} SELECT g, id, v, n FROM {} {b}", self.relation(0))
            }
            7 => format!(
                "WITH d AS (SELECT n AS id, g, v, id AS n {rows}) SELECT id, g, v, n FROM d {b} WHERE {}",
                self.condition(&[&b], depth)
            ),
            8 => format!(
                "WITH RECURSIVE up AS (SELECT id, g, v, n {rows}
                 UNION SELECT p.id, p.g, p.v, p.n FROM p JOIN up ON p.id = up.g) TABLE up"
            ),
            9 => format!(
                "SELECT id, g, v, (SELECT max({b}.n) FROM {} {b} WHERE {}) AS n {rows}",
                self.relation(0),
                self.link(&a, &b)
            ),
            10 => {
                let (side, link) = (self.relation(0), self.link(&a, &b));
                let tail = self.pick(&["", "ORDER BY n, id LIMIT 1"]);
                format!(
                    "SELECT {a}.id, x.g, {a}.v, x.n FROM {from} {a} {} JOIN LATERAL
                     (SELECT {a}.g, n FROM {side} {b} WHERE {link} {tail}) x ON true WHERE {filter}",
                    self.pick(&["LEFT", ""])
                )
            }
            _ => {
                let (kind, side) = (self.pick(&["", "LEFT", "LEFT", "RIGHT", "FULL"]), self.relation(depth));
                let on = match self.roll(4) {
                    0 => "USING (id)".into(),
                    1 => format!("ON {} AND {}", self.link(&a, &b), self.condition(&[&a, &b], 0)),
                    _ => format!("ON {}", self.link(&a, &b)),
                };
                let columns =
                    ["id", "g", "v", "n"].map(|column| format!("{}.{column}", self.pick(&[&a, &b]))).join(", ");
                let more = if self.roll(2) == 0 { "true".into() } else { self.condition(&[&b], 0) };
                format!("SELECT {columns} FROM {from} {a} {kind} JOIN {side} {b} {on} WHERE {filter} AND {more}")
            }
        }
    }

    fn statement(&mut self, sql: String) -> Statement {
        Statement { sql, parameters: std::mem::take(&mut self.parameters) }
    }

    pub fn read(&mut self) -> Statement {
        // Which of several equal values stands for a group is left open, so `v` is shown only straight from a table.
        let (columns, from) = match self.roll(5) {
            0 => (self.pick(&["x", "*", "v", "x.to_json"]), self.pick(&["p", "c", "d", "narrow"]).into()),
            _ => (self.pick(&["id", "g, n", "n", "count(*)", "id, g, n"]), self.relation(2)),
        };
        let sql = format!("SELECT {columns} FROM {from} x WHERE {}", self.condition(&["x"], 1));
        self.statement(sql)
    }

    /// An update by key, and a query that looks for the value which it has set.
    pub fn update_and_look(&mut self) -> [Statement; 2] {
        let (table, column, shown) = (self.pick(&["p", "c", "d", "m"]), self.pick(&["g", "n"]), self.column());
        let (id, value) = (1 + self.roll(4), 1 + self.roll(4));
        let update = format!("UPDATE {table} SET {column} = {value} WHERE id = {id}");
        [update, format!("SELECT {shown} FROM {table} WHERE {column} = {value}")].map(|sql| self.statement(sql))
    }

    /// An update of one row by its key, in a table that may be partitioned by the column.
    pub fn update_by_key(&mut self) -> Statement {
        let (table, column) = (self.pick(&["p", "c", "d", "m", "m"]), self.pick(&["g", "v", "n", "n"]));
        let sql = format!("UPDATE {table} SET {column} = {} WHERE id = {}", self.value(column), 1 + self.roll(4));
        self.statement(sql)
    }

    /// An insert that meets the unique index of one partition.
    pub fn insert_into_partition(&mut self) -> Statement {
        let tail = self.pick(&["", "ON CONFLICT DO NOTHING"]);
        let sql = format!("INSERT INTO m (id, g, n) VALUES (9, {}, {}) {tail}", self.value("g"), 1 + self.roll(2));
        self.statement(sql)
    }

    /// A query whose planning calls a function, which fails unless it finds exactly one row.
    pub fn strict_lookup(&mut self) -> Statement {
        let sql = format!("SELECT id FROM d WHERE n = only_one({})", self.value("g"));
        self.statement(sql)
    }

    /// A column's type, the type that it is altered to, and a value that the two read differently.
    pub fn alteration(&mut self) -> [&'static str; 3] {
        self.pick(&[
            ["timestamp", "timestamptz", "2020-01-02 10:00+03"],
            ["date", "timestamp", "2020-01-02 10:00"],
            ["real", "float8", "0.1"],
            ["char(3)", "varchar(3)", "a "],
        ])
    }

    /// The condition of a write, which is often a key.
    fn aim(&mut self, depth: u32) -> String {
        if self.roll(2) == 0 { format!("x.id = {}", self.value("id")) } else { self.condition(&["x"], depth) }
    }

    pub fn write(&mut self) -> Statement {
        let (table, column) =
            (self.pick(&["p", "p", "c", "c", "d", "narrow"]), self.pick(&["id", "g", "g", "v", "v", "n"]));
        let (into, depth) = (format!("INSERT INTO {table} AS x (id, g, v, n)"), self.roll(2));
        let sql = match self.roll(16) {
            0..=3 => format!("UPDATE {table} x SET {column} = {} WHERE {}", self.value(column), self.aim(depth)),
            4 => format!(
                "UPDATE {table} x SET (g, n) = (n, DEFAULT) WHERE {} RETURNING v",
                self.condition(&["x"], depth)
            ),
            5 => {
                let filter =
                    if depth == 0 { format!("x.id = {}", self.value("id")) } else { self.condition(&["x", "y"], 0) };
                format!(
                    "UPDATE {table} x SET {column} = y.{column} FROM p y WHERE y.id = x.n AND {filter} RETURNING y.g"
                )
            }
            6 | 7 => format!("DELETE FROM {table} x WHERE {} RETURNING n", self.aim(depth)),
            8 => format!(
                "WITH gone AS (DELETE FROM {table} x USING p y WHERE {} AND y.id = 2 RETURNING x.n) TABLE gone",
                self.link("x", "y")
            ),
            9 | 10 => {
                let id = self.rng.random_range(5..=7);
                format!("{into} VALUES {}, {}", self.row(&id.to_string()), self.row(&(id + 1).to_string()))
            }
            11 => {
                format!("{into} SELECT id + 4, g, v, n FROM {} y WHERE {}", self.relation(0), self.condition(&["y"], 0))
            }
            12 | 13 => {
                let (id, key) = (self.value("id"), if table == "d" { "id, n" } else { "id" });
                let update = format!("({key}) DO UPDATE SET g = excluded.g, v = excluded.v WHERE x.n <> 3");
                format!("{into} VALUES {} ON CONFLICT {}", self.row(&id), self.pick(&["DO NOTHING", &update, &update]))
            }
            14 => format!(
                "MERGE INTO {} x USING (SELECT id + {} AS id, g, v, n FROM p y WHERE {}) s ON x.id = s.id
                 WHEN MATCHED AND x.n = 1 THEN DELETE WHEN MATCHED THEN UPDATE SET v = s.v, n = {}
                 WHEN NOT MATCHED THEN INSERT (id, g, v) VALUES (s.id, s.g, s.v)",
                self.pick(&["p", "c"]),
                self.roll(3),
                self.condition(&["y"], 0),
                self.value("n"),
            ),
            _ => self
                .pick(&[
                    "TRUNCATE c",
                    "REFRESH MATERIALIZED VIEW kept",
                    "DO 'BEGIN UPDATE c SET n = 4 WHERE g = 1; END'",
                ])
                .into(),
        };
        self.statement(sql)
    }
}
