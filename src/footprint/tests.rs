use std::ops::Bound;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn value() -> impl Strategy<Value = Value> {
    prop_oneof![1 => Just(Value::Null), 8 => (0..8i64).prop_map(Value::Int)]
}

fn bound() -> impl Strategy<Value = Bound<Value>> {
    prop_oneof![Just(Bound::Unbounded), value().prop_map(Bound::Included), value().prop_map(Bound::Excluded)]
}

fn value_set() -> impl Strategy<Value = ValueSet> {
    let interval = prop_oneof![
        value().prop_map(Interval::point),
        (bound(), bound()).prop_map(|(low, high)| Interval { low, high })
    ];
    prop::collection::vec(interval, 0..4).prop_map(ValueSet::from_intervals)
}

fn row_set() -> impl Strategy<Value = RowSet> {
    let pattern = prop::collection::vec((0..2u16, value_set()), 0..3).prop_map(|columns| {
        let mut pattern = RowPattern::any();
        columns.into_iter().for_each(|(column, values)| pattern.restrict(ColumnId(column), values));
        pattern
    });
    prop::collection::vec(pattern, 0..4).prop_map(RowSet::from_iter)
}

fn universe() -> impl Iterator<Item = Value> + Clone {
    (-1..9).map(Value::Int).chain([Value::Null])
}

fn every_row() -> impl Iterator<Item = RowSet> {
    universe()
        .flat_map(|a| universe().map(move |b| RowPattern::image([(ColumnId(0), a.clone()), (ColumnId(1), b)]).into()))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn value_sets_behave_as_sets(a in value_set(), b in value_set()) {
        for value in universe() {
            let (in_a, in_b) = (a.contains(&value), b.contains(&value));
            prop_assert_eq!(a.intersection(&b).contains(&value), in_a && in_b);
            prop_assert_eq!(ValueSet::union([&a, &b]).contains(&value), in_a || in_b);
            prop_assert!(!in_a || a.widened(1).contains(&value));
        }
        prop_assert_eq!(a.intersects(&b), !a.intersection(&b).is_empty());
    }

    #[test]
    fn row_sets_behave_as_sets(a in row_set(), b in row_set()) {
        for row in every_row() {
            let (in_a, in_b) = (a.intersects(&row), b.intersects(&row));
            prop_assert_eq!(a.clone().and(b.clone()).intersects(&row), in_a && in_b);
            prop_assert_eq!(a.clone().or(b.clone()).intersects(&row), in_a || in_b);
            prop_assert!(!(in_a && in_b) || a.intersects(&b));
        }
    }

    #[test]
    fn shrinking_keeps_every_overlap(sets in prop::collection::vec((0..3u32, row_set()), 1..12), budget in 0..4000usize) {
        let origin = Origin::new("test");
        let read = |table, rows| Read::new(TableId(table), ColumnSet::ALL, rows, origin.clone());
        let write = |table, rows| Write::insert(TableId(table), rows, origin.clone());
        let exact = Footprint {
            reads: sets.iter().map(|(table, rows)| read(*table, rows.clone())).collect(),
            writes: sets.iter().map(|(table, rows)| write(*table, rows.clone())).collect(),
        };
        let mut wide = exact.clone();
        wide.shrink_to(budget);
        prop_assert!(wide.bytes() <= budget.max(Footprint::everything(&origin).bytes()));
        for (table, row) in (0..3).flat_map(|table| every_row().map(move |row| (table, row))) {
            let (reader, writer) = (read(table, row.clone()), write(table, row));
            let reads = |footprint: &Footprint| footprint.reads.iter().any(|each| each.overlaps(&writer));
            let writes = |footprint: &Footprint| footprint.writes.iter().any(|each| reader.overlaps(each));
            prop_assert!(!reads(&exact) || reads(&wide));
            prop_assert!(!writes(&exact) || writes(&wide));
        }
    }
}

#[test]
fn numbers_have_one_form() {
    let decimal = |text: &str| Value::decimal(text.parse().unwrap());
    assert_eq!(decimal("1.50"), decimal("1.5"));
    assert_eq!(decimal("2.00"), Value::Int(2));
    assert!(Value::Int(1) < decimal("1.5") && decimal("1.5") < Value::Int(2));
    assert_eq!(Float::new(-0.0), Float::new(0.0));
    assert!(Value::Float(Float::new(-f64::NAN)) > Value::Float(Float::new(f64::INFINITY)));
}

#[test]
fn an_update_of_other_columns_does_not_overlap() {
    let (table, origin) = (TableId(1), Origin::new("test"));
    let read = Read::new(table, ColumnSet::of(ColumnId(1)), RowSet::all(), origin.clone());
    let update =
        |column| Write::update(table, ColumnSet::of(ColumnId(column)), RowSet::all(), RowSet::all(), origin.clone());
    assert!(read.overlaps(&update(1)));
    assert!(!read.overlaps(&update(2)));
    assert!(read.overlaps(&Write::insert(table, RowSet::all(), origin.clone())));
}
