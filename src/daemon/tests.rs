use std::ops::Bound::{Excluded, Included, Unbounded};

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::keys::{Keys, Restriction};
use super::*;
use crate::catalog::{Column, Comparison, Relation, RelationKind, Type};
use crate::footprint::{ColumnId, ColumnSet, Extent, Interval, Origin, RowPattern, RowSet, Value, ValueSet, Write};

const SPOUSES: &str = include_str!("../../rules/write-skew.yaml");
const PAPER: &str = "CREATE DAEMON Accounts_d\nON Accounts (Balance)\nKEY (Customer) REFERENCES People (Id)\n\
                     KEY (Spouse) REFERENCES Accounts\n(Customer) WRITE;";
const PEOPLE: TableId = TableId(1);
const ACCOUNTS: TableId = TableId(2);
/// `spouse` in `people`, and `customer` in `accounts`.
const KEY: ColumnId = ColumnId(2);

fn catalog(tables: &[(&str, &str, [&str; 3])]) -> Arc<Catalog> {
    let mut catalog = Catalog::default();
    catalog.search_path = vec!["public".into()];
    for (id, (schema, name, columns)) in (1..).zip(tables) {
        let mut table = Relation::new(id, schema, name, RelationKind::Table);
        let column = |(id, name): (u16, &&str)| Column::new(id, name, Type::new("integer", Comparison::Integer));
        table.columns = (0..).zip(columns).map(column).collect();
        catalog.add_relation(table);
    }
    Arc::new(catalog)
}

fn bank() -> Arc<Catalog> {
    catalog(&[("public", "people", ["id", "age", "spouse"]), ("public", "accounts", ["id", "balance", "customer"])])
}

fn compile(rules: &str, catalog: Arc<Catalog>) -> Daemons {
    Daemons::compile(&Rules::parse(rules).unwrap(), catalog, "bank")
}

fn keyed(key: i64) -> RowSet {
    RowPattern::image([(KEY, Value::Int(key))]).into()
}

fn update(table: TableId, column: u16, before: RowSet, after: RowSet) -> Write {
    Write::update(table, ColumnSet::of(ColumnId(column)), before, after, Origin::new("UPDATE"))
}

/// The parameters of each identity write.
fn raised(writes: &[Write]) -> Vec<Vec<String>> {
    compile(SPOUSES, bank()).raise(writes).unwrap().into_iter().map(|write| write.parameters).collect()
}

#[test]
fn listed_columns_and_the_first_key_raise_a_daemon() {
    assert!(raised(&[update(ACCOUNTS, 0, keyed(1), keyed(1)), update(PEOPLE, 2, keyed(1), keyed(2))]).is_empty());
    assert_eq!(raised(&[update(ACCOUNTS, 1, keyed(1), keyed(1))]), [[r#"{"1"}"#]]);
    assert_eq!(raised(&[update(ACCOUNTS, 2, keyed(1), keyed(2))]), [[r#"{"1","2"}"#]]);
}

#[test]
fn keys_are_batched_and_null_reaches_nothing() {
    let null = Write::insert(ACCOUNTS, RowSet::with(KEY, ValueSet::point(Value::Null)), Origin::new("INSERT"));
    assert!(raised(std::slice::from_ref(&null)).is_empty());
    let mut writes = [3, 1, 3].map(|key| update(ACCOUNTS, 1, keyed(key), keyed(key))).to_vec();
    writes.push(null);
    assert_eq!(raised(&writes), [[r#"{"1","3"}"#]]);
}

#[test]
fn a_path_that_the_transaction_cut_is_taken_up_where_it_led() {
    let writes = [update(ACCOUNTS, 1, keyed(1), keyed(1)), update(PEOPLE, 2, keyed(7), keyed(8))];
    assert_eq!(raised(&writes), [[r#"{"1"}"#, r#"{"7"}"#]]);
}

#[test]
fn a_write_to_any_table_raises_everything_until_it_is_narrowed() {
    let (daemons, writes) = (compile(SPOUSES, bank()), [Write::whole(Extent::Everything, Origin::new("CALL"))]);
    assert!(daemons.probe(&writes).is_some());
    let count = |cell: Option<&str>| daemons.raise(&daemons.narrow(&writes, &[cell.map(str::as_bytes)])).unwrap().len();
    assert_eq!(
        [None, Some("nonsense"), Some("w2 w99"), Some("a2"), Some("w1"), Some("a2 d1"), Some("")].map(count),
        [1, 1, 1, 1, 0, 0, 0]
    );
}

#[test]
fn fewer_rows_written_than_reached_is_an_error() {
    let write = compile(SPOUSES, bank()).raise(&[update(ACCOUNTS, 1, keyed(1), keyed(1))]).unwrap().remove(0);
    let judge = |cells: [&str; 3]| write.judge(&cells.map(|cell| Some(cell.as_bytes()))).map_err(|why| why.to_string());
    assert_eq!(judge(["2", "2", "0"]), Ok(2));
    assert!(judge(["2", "1", "0"]).unwrap_err().contains("reached 2 rows of public.accounts but could write only 1"));
    assert!(judge(["0", "0", "1"]).unwrap_err().contains("rows of public.people, which row security hides"));
    assert!(judge(["0", "0", "9"]).is_err() && judge(["", "0", "0"]).is_err());
}

#[test]
fn a_rule_sleeps_without_its_table_and_bars_one_that_it_does_not_fit() {
    let elsewhere = compile(SPOUSES, catalog(&[("public", "orders", ["a", "b", "c"])]));
    assert!(elsewhere.is_empty() && elsewhere.dormant().len() == 1);

    let misfit = SPOUSES.replace("[balance]", "[balanse]");
    let refusal = compile(&misfit, bank()).raise(&[update(ACCOUNTS, 0, keyed(1), keyed(1))]).unwrap_err();
    assert!(refusal.to_string().contains("has no column `balanse`; did you mean `balance`?"), "{refusal}");
    assert!(compile(&misfit, bank()).raise(&[update(PEOPLE, 1, keyed(1), keyed(1))]).unwrap().is_empty());
    assert!(compile(&format!("{misfit}    databases: [other]"), bank()).is_empty());
}

#[test]
fn a_reload_may_add_a_rule_for_a_future_table_but_not_lose_a_present_one() {
    let misspelt = Rules::parse(&SPOUSES.replace("table: accounts", "table: acounts")).unwrap();
    assert!(vet(&misspelt, &Rules::default(), &bank(), "bank").is_ok());
    let problem = vet(&misspelt, &Rules::parse(SPOUSES).unwrap(), &bank(), "bank").unwrap_err();
    assert_eq!(problem.message, "there is no table `acounts`; did you mean `accounts`?");
}

#[test]
fn an_unqualified_name_guards_every_tenant_but_not_a_namesake() {
    let (people, accounts) = (["id", "age", "spouse"], ["id", "balance", "customer"]);
    let tenants = catalog(&[
        ("a", "people", people),
        ("a", "accounts", accounts),
        ("b", "People", people),
        ("b", "accounts", accounts),
        ("audit", "accounts", ["x", "y", "z"]),
    ]);
    let daemons = compile(SPOUSES, tenants);
    let [write] = &daemons.raise(&[update(TableId(4), 1, keyed(1), keyed(1))]).unwrap()[..] else { panic!() };
    assert!(write.sql.contains(r#""b"."People""#) && !write.sql.contains(r#""a"."#), "{}", write.sql);
    assert_eq!((daemons.faults().len(), daemons.dormant().len()), (0, 1));
}

#[test]
fn letter_case_counts_only_in_quotes() {
    let faults = |table: &str| compile(&SPOUSES.replace("references: people", table), bank()).faults().len();
    let spellings =
        ["references: PEOPLE", "References: Public.People", "references: '\"people\"'", "references: '\"People\"'"];
    assert_eq!(spellings.map(faults), [0, 0, 0, 1]);
}

#[test]
fn mistakes_are_reported_where_they_stand() {
    for (old, new, expected) in [
        ("table:", "tabel:", "6:5: unknown key `tabel` in a daemon; did you mean `table`?"),
        (", write: true", "", "10:9: the last hop writes nothing"),
        ("write: true", "write: ture", "10:76: `write` takes true or false"),
        ("[id]", "[id, name]", "9:9: the key has 1 columns but is matched with 2"),
        ("[balance]", "[]", "7:14: `columns` is empty"),
        ("[balance]", "balance, id", "7:14: `balance, id` is not a name; write several names as a list"),
        ("people", "a.b.c", "9:40: `a.b.c` has too many dots"),
        ("accounts_d", "a'b", "5:5: a daemon's name is"),
        (SPOUSES, "# nothing yet\n", "1:1: the rule file is empty"),
        (SPOUSES, "daemons:\n", "1:1: the rule file is empty"),
        (SPOUSES, PAPER, "1:1: this is SQL"),
        (SPOUSES, "functions:\n  - name: f", "2:5: a function needs `reads` or `writes`"),
    ] {
        let problem = Rules::parse(&SPOUSES.replace(old, new)).unwrap_err().to_string();
        assert!(problem.starts_with(expected), "{problem}");
    }
    assert_eq!(Rules::parse("daemons: []").unwrap().counts(), (0, 0));
}

#[test]
fn the_papers_statement_imports_as_its_example() {
    let writes = [update(ACCOUNTS, 1, keyed(1), keyed(1))];
    let sql = |rules: &str| compile(rules, bank()).raise(&writes).unwrap().remove(0).sql;
    assert_eq!(sql(&import(PAPER).unwrap()), sql(SPOUSES));

    let awkward = import(r#"create daemon d on "a: b"."c""." (null) key (no) references t (on) write"#).unwrap();
    let rule = Rules::parse(&awkward).unwrap().daemons.remove(0);
    assert_eq!((rule.table.name.text.as_str(), rule.columns[0].text.as_str()), ("c\".", "null"));
    let problem = import(&PAPER.replace("(Id)", "Id")).unwrap_err();
    assert_eq!(problem.to_string(), "3:34: expected (, but found `Id`");
}

#[test]
fn the_json_schema_lists_the_keys_that_are_read() {
    let schema: serde_json::Value = serde_json::from_str(include_str!("../../rules/rules.schema.json")).unwrap();
    for (place, keys) in [
        ("", rules::FILE_KEYS),
        ("/definitions/daemon", rules::DAEMON_KEYS),
        ("/definitions/hop", rules::HOP_KEYS),
        ("/definitions/function", rules::FUNCTION_KEYS),
    ] {
        let listed = schema.pointer(&format!("{place}/properties")).unwrap().as_object().unwrap();
        assert_eq!(listed.keys().map(String::as_str).collect::<BTreeSet<_>>(), keys.iter().copied().collect());
    }
}

fn key_sets() -> impl Strategy<Value = ValueSet> {
    let value = || prop_oneof![1 => Just(Value::Null), 6 => (0..6i64).prop_map(Value::Int)];
    let bound = || prop_oneof![Just(Unbounded), value().prop_map(Included), value().prop_map(Excluded)];
    let range = (bound(), bound()).prop_map(|(low, high)| Interval { low, high });
    prop::collection::vec(prop_oneof![3 => value().prop_map(Interval::point), 1 => range], 1..3)
        .prop_map(ValueSet::from_intervals)
}

fn admits(restriction: Option<Restriction>, value: i64) -> bool {
    let number = |bound: &Option<String>, otherwise| bound.as_ref().map_or(otherwise, |text| text.parse().unwrap());
    match restriction {
        None => true,
        Some(Restriction::Among(values)) => values.contains(&value.to_string()),
        Some(Restriction::Within(ranges)) => {
            ranges.iter().any(|(low, high)| (number(low, i64::MIN)..=number(high, i64::MAX)).contains(&value))
        }
    }
}

proptest! {
    // PROPTEST_CASES asks for a longer run.
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        cases: ProptestConfig::default().cases.max(2000),
        ..Default::default()
    })]

    #[test]
    fn every_key_of_the_written_rows_is_followed(
        patterns in prop::collection::vec(prop::collection::vec((0..3u16, key_sets()), 1..4), 1..4),
    ) {
        let pattern = |columns: Vec<(u16, ValueSet)>| {
            let mut pattern = RowPattern::any();
            columns.into_iter().for_each(|(column, values)| pattern.set(ColumnId(column), values));
            pattern
        };
        let rows = RowSet::from_iter(patterns.into_iter().map(pattern));
        let composite = "daemons: { name: d, table: accounts, path: {
            key: [id, balance], references: people, columns: [id, age], write: true } }";
        let hop = compile(composite, bank()).routes.remove(0).hops.remove(0);
        let mut keys = Keys::default();
        keys.add(&rows, &hop, false);
        let loose = keys::hull(&keys.loose);
        for key in (-1..7).flat_map(|a| (-1..7).map(move |b| [a, b])) {
            let row = RowPattern::image((0..).map(ColumnId).zip(key.map(Value::Int))).into();
            let loosely = |hull: &RowPattern| hop.links.iter().zip(key).all(|(link, value)| {
                admits(hull.get(link.key.id).and_then(|set| Restriction::of(set, &link.key)), value)
            });
            let exactly = keys.exact.contains(key.map(|value| value.to_string()).as_slice());
            prop_assert!(exactly || loose.as_ref().is_some_and(loosely) || !rows.intersects(&row));
            prop_assert!(!exactly || rows.intersects(&row));
        }
    }

    #[test]
    fn no_damage_to_a_file_panics(
        original in prop::sample::select(vec![SPOUSES, PAPER]),
        edits in prop::collection::vec((any::<Index>(), 0..6usize, "[\\[\\]{}:,.\"'&*!|>#%?é \n\t(a-]{0,3}"), 1..4),
    ) {
        let mut text: Vec<char> = original.chars().collect();
        for (at, removed, inserted) in edits {
            let at = at.index(text.len());
            text.splice(at..text.len().min(at + removed), inserted.chars());
        }
        let text = String::from_iter(text);
        let imported = import(&text).map(|yaml| Rules::parse(&yaml).unwrap());
        if let Ok(rules) = imported.or_else(|_| Rules::parse(&text)) {
            check(&rules, &bank(), "bank");
            triggers(&rules, None, Script::Create).unwrap();
            let anything = Write::whole(Extent::Everything, Origin::new(""));
            let _ = Daemons::compile(&rules, bank(), "bank").raise(&[anything]);
        }
    }
}
