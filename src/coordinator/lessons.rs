//! What conflicts have taught of the statements of applications that do not retry: which reads to queue, and from which
//! statement on a transaction needs new snapshots.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::RwLock;
use tokio::time::Instant;

use super::queue::Place;
use crate::footprint::{Extent, Footprint, Origin, Read, Visibility};
use crate::sql::analysis::Plan;

/// A read that another transaction's write has made stale.
#[derive(Clone, Debug)]
pub struct StaleRead {
    /// With the widening of the read.
    pub statement: Origin,
    pub table: Extent,
    /// Its transaction went on to write that table.
    pub leads_to_write: bool,
}

#[derive(Default)]
pub struct Lessons {
    learnt: RwLock<Learnt>,
    has_any: AtomicBool,
}

#[derive(Default)]
struct Learnt {
    statements: HashMap<Origin, Lesson>,
    /// The tables of the queued reads, whose writers queue too, each with the time until which they do.
    tables: HashMap<Extent, Instant>,
}

struct Lesson {
    until: Instant,
    switches: bool,
    /// The tables whose reads are queued, and whether each is read for an update.
    tables: Vec<(Extent, bool)>,
    /// The read was wider than the rows that it used.
    is_wide: bool,
    runs: AtomicU64,
    failures: u64,
    deadlocks: u64,
}

impl Lesson {
    /// A wide place or a turn keeps many transactions waiting. So they are taken only while more than one run in this many
    /// has failed without them.
    const RARE: u64 = 1000;

    fn is_common(&self, troubles: u64) -> bool {
        troubles >= 2 && troubles.saturating_mul(Self::RARE) > self.runs.load(Relaxed)
    }
}

impl Lessons {
    const MAX_STATEMENTS: usize = 4096;
    /// A lesson is forgotten this long after its last conflict or wait.
    const MEMORY: Duration = Duration::from_secs(600);

    fn update(&self, statement: &Origin, change: impl FnOnce(&mut Lesson)) {
        let (Learnt { statements, tables }, now) = (&mut *self.learnt.write(), Instant::now());
        if statements.len() >= Self::MAX_STATEMENTS && !statements.contains_key(statement) {
            statements.clear();
            tables.clear();
        }
        let new = || Lesson {
            until: now,
            switches: false,
            tables: Vec::new(),
            is_wide: false,
            runs: 0.into(),
            failures: 0,
            deadlocks: 0,
        };
        let lesson = statements.entry(statement.clone()).or_insert_with(new);
        if lesson.until < now {
            *lesson = new();
        }
        change(lesson);
        lesson.until = now + Self::MEMORY;
        tables.extend(lesson.tables.iter().map(|(table, _)| (*table, lesson.until)));
        self.has_any.store(true, Relaxed);
    }

    pub fn note_stale(&self, StaleRead { statement, table, leads_to_write }: &StaleRead) {
        self.update(statement, |lesson| {
            match lesson.tables.iter_mut().find(|(known, _)| known == table) {
                Some((_, for_update)) => *for_update |= leads_to_write,
                None => lesson.tables.push((*table, *leads_to_write)),
            }
            (lesson.is_wide, lesson.failures) = (statement.widening().is_some(), lesson.failures + 1);
        });
    }

    pub fn note_wait(&self, statement: &Origin) {
        self.update(statement, |_| {});
    }

    pub fn note_deadlock(&self, statement: &Origin) {
        self.update(statement, |lesson| lesson.deadlocks += 1);
    }

    pub fn note_switch(&self, statement: &Origin) {
        self.update(statement, |lesson| lesson.switches = true);
    }

    pub fn switches_at(&self, statement: &Origin) -> bool {
        self.has_any.load(Relaxed)
            && self
                .learnt
                .read()
                .statements
                .get(statement)
                .is_some_and(|lesson| lesson.switches && Instant::now() < lesson.until)
    }

    /// The places that a statement is to wait for, in two rounds. `foresee` gives its footprint.
    pub fn places(&self, plan: &Plan, foresee: impl FnOnce() -> Footprint) -> [Vec<Place>; 2] {
        if plan.claims_unseen() {
            let tables = plan.written().map(|table| (table, true)).collect();
            self.update(&plan.origin, |lesson| (lesson.tables, lesson.is_wide) = (tables, false));
        } else if !self.has_any.load(Relaxed) || plan.session_use.never_waits {
            return Default::default();
        }
        let (learnt, now) = (self.learnt.read(), Instant::now());
        let lesson = learnt.statements.get(&plan.origin).filter(|lesson| now < lesson.until);
        lesson.iter().for_each(|lesson| _ = lesson.runs.fetch_add(1, Relaxed));
        let queues_whole_tables = lesson.is_some_and(|lesson| !lesson.is_wide || lesson.is_common(lesson.failures));
        let tables = lesson.map(|lesson| lesson.tables.clone()).unwrap_or_default();
        let takes_turn = lesson.is_some_and(|lesson| lesson.is_common(lesson.deadlocks));
        let written =
            Vec::from_iter(plan.written().filter(|table| learnt.tables.get(table).is_some_and(|until| now < *until)));
        drop(learnt);
        if tables.is_empty() && written.is_empty() {
            return Default::default();
        }
        let Footprint { reads, writes } = foresee();
        let place = |read: Read| {
            let (_, for_update) = tables.iter().find(|(table, _)| *table == read.extent)?;
            // Of the checks of keys, only those are of use whose key is known beforehand.
            (!read.rows.is_all() || queues_whole_tables && read.sight != Visibility::Absence)
                .then_some(Place::Read { read, for_update: *for_update })
        };
        let writes = writes.into_iter().filter(|write| written.contains(&write.extent)).map(Place::Write);
        [
            Vec::from_iter(takes_turn.then(|| Place::Turn(plan.origin.clone()))),
            reads.into_iter().filter_map(place).chain(writes).collect(),
        ]
    }
}
