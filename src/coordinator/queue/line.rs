//! Who holds which places, and who has to wait for whom. It has no clock of its own.

use std::collections::{BTreeMap, BTreeSet};

use tokio::time::Instant;

use super::place::Place;
use crate::footprint::Origin;

/// One transaction, through all its attempts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder(pub u64);

struct Entry {
    holder: Holder,
    place: Place,
    is_granted: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Standing {
    Free,
    /// It is behind this holder, the last of those in its way, whose places lapse at this time unless it is waiting too.
    Behind(Holder, Option<Instant>),
    /// Only holders that have been silent for too long are in its way.
    Overtaking,
    /// A holder in its way is waiting for it. These statements took the places that the two hold.
    Deadlocked(Vec<Origin>),
}

#[derive(Default)]
pub struct Line {
    /// In the order of arrival.
    entries: Vec<Entry>,
    /// When the places of each holder lapse. It is `None` while the holder is waiting.
    lapses: BTreeMap<Holder, Option<Instant>>,
}

impl Line {
    /// A statement that would go beyond either limit runs without its places.
    const MAX_PLACES: usize = 8192;
    const MAX_PLACES_OF_ONE: usize = 128;

    /// False if there is no room.
    pub fn join(&mut self, holder: Holder, places: Vec<Place>) -> bool {
        let has_room = self.entries.len() + places.len() <= Self::MAX_PLACES
            && self.places_of(holder).count() + places.len() <= Self::MAX_PLACES_OF_ONE;
        if has_room {
            self.entries.extend(places.into_iter().map(|place| Entry { holder, place, is_granted: false }));
            self.lapses.insert(holder, None);
        }
        has_room
    }

    /// Gives a holder the places that it is waiting for, and keeps all of its places until this time.
    pub fn grant(&mut self, holder: Holder, until: Instant) {
        self.entries.iter_mut().filter(|entry| entry.holder == holder).for_each(|entry| entry.is_granted = true);
        self.renew(holder, until);
    }

    pub fn renew(&mut self, holder: Holder, until: Instant) {
        self.lapses.entry(holder).and_modify(|lapses| *lapses = Some(until));
    }

    pub fn leave(&mut self, holder: Holder) {
        self.entries.retain(|entry| entry.holder != holder);
        self.lapses.remove(&holder);
    }

    pub fn standing(&self, holder: Holder, now: Instant) -> Standing {
        let (mut standing, mut searched) = (Standing::Free, BTreeSet::new());
        let holds_any = self.places_of(holder).any(|entry| entry.is_granted);
        for other in self.in_the_way_of(holder) {
            let lapses = self.lapses.get(&other.holder).copied().flatten();
            if lapses.is_some_and(|lapses| lapses <= now) {
                standing = if standing == Standing::Free { Standing::Overtaking } else { standing };
            } else if !(holds_any && lapses.is_none() && self.waits_for(other.holder, holder, &mut searched)) {
                standing = Standing::Behind(other.holder, lapses);
            } else if other.is_granted {
                let held = self.places_of(holder).chain(self.places_of(other.holder)).filter(|entry| entry.is_granted);
                return Standing::Deadlocked(held.map(|entry| entry.place.statement().clone()).collect());
            }
        }
        standing
    }

    fn places_of(&self, holder: Holder) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(move |entry| entry.holder == holder)
    }

    /// The places that are held by others, or that others asked for first, and that block one for which a holder waits.
    fn in_the_way_of(&self, holder: Holder) -> impl Iterator<Item = &Entry> {
        let is_wanted = move |entry: &Entry| entry.holder == holder && !entry.is_granted;
        let (first, wanted) = (
            self.entries.iter().position(is_wanted),
            Vec::from_iter(self.entries.iter().filter(|entry| is_wanted(entry))),
        );
        let others = self
            .entries
            .iter()
            .enumerate()
            .filter(move |(at, entry)| entry.holder != holder && (entry.is_granted || Some(*at) < first));
        others.map(|(_, entry)| entry).filter(move |entry| wanted.iter().any(|own| own.place.blocks(&entry.place)))
    }

    /// Whether `waiter` waits for `holder`, directly or not. `searched` are those that have been found not to.
    fn waits_for(&self, waiter: Holder, holder: Holder, searched: &mut BTreeSet<Holder>) -> bool {
        let (mut pending, mut seen) = (vec![waiter], BTreeSet::new());
        while let Some(next) = pending.pop() {
            if !searched.contains(&next) && seen.insert(next) {
                for other in self.in_the_way_of(next) {
                    if other.holder == holder {
                        return true;
                    }
                    pending.extend(self.lapses.get(&other.holder).is_some_and(Option::is_none).then_some(other.holder));
                }
            }
        }
        searched.append(&mut seen);
        false
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::footprint::{ColumnId, ColumnSet, Read, RowSet, TableId, Value, ValueSet, Write};

    const HOLD: Duration = Duration::from_secs(1);

    fn row(key: i64) -> RowSet {
        RowSet::with(ColumnId(1), ValueSet::point(Value::Int(key)))
    }

    fn read(key: i64, for_update: bool) -> Place {
        Place::Read { read: Read::new(TableId(1), ColumnSet::ALL, row(key), Origin::new("read")), for_update }
    }

    fn write(key: i64) -> Place {
        Place::Write(Write::update(TableId(1), ColumnSet::ALL, row(key), row(key), Origin::new("write")))
    }

    /// Asks for a place, and takes it if it is free.
    fn ask(line: &mut Line, holder: u64, place: Place, now: Instant) -> Standing {
        assert!(line.join(Holder(holder), vec![place]));
        let standing = line.standing(Holder(holder), now);
        if standing == Standing::Free {
            line.grant(Holder(holder), now + HOLD);
        }
        standing
    }

    #[test]
    fn places_go_in_the_order_of_arrival_and_a_holder_passes_those_who_wait_for_it() {
        let (line, now) = (&mut Line::default(), Instant::now());
        assert_eq!(
            [ask(line, 1, read(1, false), now), ask(line, 2, read(1, false), now)],
            [Standing::Free, Standing::Free]
        );
        assert_eq!(ask(line, 3, read(1, true), now), Standing::Behind(Holder(2), Some(now + HOLD)));
        assert_eq!(ask(line, 4, read(1, false), now), Standing::Behind(Holder(3), None));
        assert_eq!(ask(line, 5, write(2), now), Standing::Free);
        line.leave(Holder(2));
        assert_eq!(ask(line, 1, write(1), now), Standing::Free);
        assert_eq!(line.standing(Holder(3), now + HOLD), Standing::Overtaking);
    }

    #[test]
    fn whoever_would_close_a_cycle_of_waits_is_told() {
        let (line, now) = (&mut Line::default(), Instant::now());
        (1..=3).for_each(|holder| drop(ask(line, holder, read(holder as i64, true), now)));
        (1..=2).for_each(|holder| {
            assert!(matches!(ask(line, holder, write(holder as i64 + 1), now), Standing::Behind(..)))
        });
        assert_eq!(ask(line, 3, write(1), now), Standing::Deadlocked(vec![Origin::new("read"); 2]));
    }
}
