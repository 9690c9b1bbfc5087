//! Finds the accesses that may overlap a given one, among transactions that had not finished by a given tick.
//!
//! Accesses are filed by table, and there on a shelf by the columns that they pin to single values. A shelf has a
//! chain of all its accesses, and one for each value of each of those columns. Chains run in the order of finishing,
//! so a search reads only their recent end: thousands of old versions of a hot row cost a young transaction nothing,
//! and an access that pins no column costs as much as is concurrent with it, not as much as is retained.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::hash::BuildHasher;
use std::ops::{ControlFlow, Range};

use foldhash::HashMap;
use foldhash::fast::FixedState;
use smallvec::SmallVec;

use super::link::Slot;
use super::record::{Access, At};
use crate::certify::Tick;
use crate::footprint::{ColumnId, Extent, RowPattern, Value, ValueSet};

/// Columns of an access that are filed, and values that such a column may have in all its images together.
const MAX_COLUMNS: usize = 4;
const MAX_VALUES: usize = 512;

/// A posting in a long chain, which may be half empty.
const POSTING_BYTES: usize = 2 * size_of::<Posting>();
/// A posting in a chain of its own, with that chain's place in a half-empty hash table.
const CHAIN_BYTES: usize = 4 * size_of::<Posting>() + 16 + 2 * size_of::<(u64, Chain)>();

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Side {
    Reads,
    Writes,
    /// Disruptive writes are filed here as well, for the search that ignores rows.
    Disruptions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Posting {
    pub finished: Tick,
    pub slot: Slot,
    pub at: At,
}

/// Postings in the order of finishing, the unfinished last.
type Chain = VecDeque<Posting>;

#[derive(Debug)]
struct Shelf {
    columns: SmallVec<[ColumnId; MAX_COLUMNS]>,
    all: Chain,
    /// By a hash of column and value. A collision only adds a candidate.
    by_value: HashMap<u64, Chain>,
}

/// The columns in which all rows of an access have one of a few values, and the hashes of those.
#[derive(Debug, Default)]
pub struct Keys {
    columns: SmallVec<[ColumnId; MAX_COLUMNS]>,
    hashes: SmallVec<[(ColumnId, u64); MAX_COLUMNS]>,
}

impl Keys {
    pub fn of(access: Access<'_>) -> Self {
        let (first, second): (&[RowPattern], &[RowPattern]) = match access {
            Access::Read(read) => (read.rows.patterns(), &[]),
            // It is ordered against every write of the table, whatever the rows.
            Access::Write(write) if write.disruptive => (&[], &[]),
            Access::Write(write) => (write.before.patterns(), write.after.patterns()),
        };
        let mut keys = Self::default();
        for (column, _) in first.first().or(second.first()).map_or(&[][..], RowPattern::columns) {
            let start = keys.hashes.len();
            let mut pin = |pattern: &RowPattern| {
                pattern.get(*column).is_some_and(|values| keys.add(*column, values))
                    && keys.hashes.len() - start <= MAX_VALUES
            };
            match first.iter().all(&mut pin) && second.iter().all(&mut pin) {
                true => keys.columns.push(*column),
                false => keys.hashes.truncate(start),
            }
            if keys.columns.len() == MAX_COLUMNS {
                break;
            }
        }
        if keys.hashes.len() > keys.columns.len() {
            keys.hashes.sort_unstable();
            keys.hashes.dedup();
        }
        keys
    }

    /// Adds the hashes of some values, unless they are no list.
    fn add(&mut self, column: ColumnId, values: &ValueSet) -> bool {
        let hash = |value: &Value| (column, FixedState::default().hash_one((column, value)));
        match values.as_point().map(hash) {
            // An update's key is usually the same before and after.
            Some(key) if self.hashes.last() == Some(&key) => {}
            Some(key) => self.hashes.push(key),
            None => match values.as_points() {
                Some(values) => self.hashes.extend(values.take(MAX_VALUES + 1).map(hash)),
                None => return false,
            },
        }
        true
    }

    fn in_column(&self, column: ColumnId) -> impl Iterator<Item = u64> {
        self.hashes.iter().filter(move |(each, _)| *each == column).map(|(_, hash)| *hash)
    }
}

#[derive(Debug, Default)]
pub struct Index {
    /// For each side.
    tables: [BTreeMap<Extent, Vec<Shelf>>; 3],
}

impl Index {
    /// Files an access, and returns the memory that this takes.
    pub fn insert(&mut self, access: Access<'_>, posting: Posting) -> usize {
        let mut chains = 0;
        self.edit(access, |chain| {
            match posting.finished {
                Tick::NEVER => chain.push_back(posting),
                finished => chain.insert(chain.partition_point(|each| each.finished <= finished), posting),
            }
            chains += 1;
        });
        POSTING_BYTES + (chains - 1) * CHAIN_BYTES
    }

    pub fn finish(&mut self, access: Access<'_>, posting: Posting, now: Tick) {
        self.edit(access, |chain| {
            let first_unfinished = chain.partition_point(|each| each.finished != Tick::NEVER);
            if let Some(position) = locate(chain, first_unfinished..chain.len(), posting) {
                chain[position].finished = now;
                chain.swap(position, first_unfinished);
            }
        });
    }

    pub fn remove(&mut self, access: Access<'_>, posting: Posting) {
        self.edit(access, |chain| {
            // Most removals are of the oldest.
            if chain.front() == Some(&posting) {
                chain.pop_front();
                return;
            }
            let start = chain.partition_point(|each| each.finished < posting.finished);
            let end = chain.partition_point(|each| each.finished <= posting.finished);
            locate(chain, start..end, posting).and_then(|position| chain.remove(position));
        });
    }

    pub fn is_empty(&self, side: Side) -> bool {
        self.tables[side as usize].is_empty()
    }

    /// Visits at least the accesses of one side that share a row with `keys`, and had not finished before `since`.
    pub fn search<B>(
        &self,
        side: Side,
        extent: Extent,
        keys: &Keys,
        since: Tick,
        mut visit: impl FnMut(Posting) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let tables = &self.tables[side as usize];
        let mut recent = |chain: &Chain| {
            chain.iter().rev().take_while(|posting| posting.finished >= since).try_for_each(|posting| visit(*posting))
        };
        if extent == Extent::Everything {
            return tables.values().flatten().try_for_each(|shelf| recent(&shelf.all));
        }
        for shelf in [extent, Extent::Everything].iter().filter_map(|extent| tables.get(extent)).flatten() {
            if shelf.all.back().is_none_or(|newest| newest.finished < since) {
                continue;
            }
            let chains = |column| keys.in_column(column).filter_map(|hash| shelf.by_value.get(&hash));
            let mut shared = shelf.columns.iter().copied().filter(|column| keys.columns.contains(column));
            let column = match keys.columns.len() {
                0 | 1 => shared.next(),
                // The shortest chains, which steers clear of columns with few distinct values.
                _ => shared.min_by_key(|column| chains(*column).map(Chain::len).sum::<usize>()),
            };
            match column {
                Some(column) => chains(column).try_for_each(&mut recent)?,
                None => recent(&shelf.all)?,
            }
        }
        ControlFlow::Continue(())
    }

    /// Applies a change to each chain that the access belongs in. Empty chains and shelves do not exist.
    fn edit(&mut self, access: Access<'_>, mut change: impl FnMut(&mut Chain)) {
        let sides: &[Side] = match access {
            Access::Read(_) => &[Side::Reads],
            Access::Write(write) if write.disruptive => &[Side::Writes, Side::Disruptions],
            Access::Write(_) => &[Side::Writes],
        };
        let keys = Keys::of(access);
        for side in sides {
            let tables = &mut self.tables[*side as usize];
            let shelves = tables.entry(access.extent()).or_default();
            let position = shelves.iter().position(|shelf| shelf.columns == keys.columns).unwrap_or_else(|| {
                shelves.push(Shelf { columns: keys.columns.clone(), all: Chain::new(), by_value: HashMap::default() });
                shelves.len() - 1
            });
            shelves[position].edit(&keys, &mut change);
            if shelves[position].all.is_empty() {
                shelves.swap_remove(position);
                if shelves.is_empty() {
                    tables.remove(&access.extent());
                }
            }
        }
    }
}

/// Looks from both ends, so that the many postings of one large transaction slow neither it nor the others.
fn locate(chain: &Chain, range: Range<usize>, posting: Posting) -> Option<usize> {
    let mut inwards = range.clone().zip(range.rev()).flat_map(<[usize; 2]>::from);
    inwards.find(|position| chain[*position] == posting)
}

impl Shelf {
    fn edit(&mut self, keys: &Keys, change: &mut impl FnMut(&mut Chain)) {
        let oversized = |length: usize, capacity: usize| capacity > 64 + 8 * length;
        let mut apply = |chain: &mut Chain| {
            change(chain);
            if oversized(chain.len(), chain.capacity()) {
                chain.shrink_to(2 * chain.len());
            }
        };
        apply(&mut self.all);
        for (_, hash) in &keys.hashes {
            let mut entry = match self.by_value.entry(*hash) {
                Entry::Occupied(entry) => entry,
                Entry::Vacant(entry) => entry.insert_entry(Chain::new()),
            };
            apply(entry.get_mut());
            if entry.get().is_empty() {
                entry.remove();
            }
        }
        if oversized(self.by_value.len(), self.by_value.capacity()) {
            self.by_value.shrink_to(2 * self.by_value.len());
        }
    }
}
