//! Interleavings of transactions whose statements each take a snapshot, beside others that have only one.
//!
//! As in `world.rs`, the backend's own events are hidden from the certifier, and a history is judged by its versions.

use std::collections::BTreeMap;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use self::Statement::*;
use super::*;
use crate::explore::Graph;
use crate::footprint::{Manner, Timing};

const MODES: [Mode; 3] = [Mode::Ssi, Mode::Precise, Mode::Validate];

#[derive(Clone, Copy, Debug)]
enum Statement {
    Select(u8),
    /// Reads two rows on one snapshot.
    SelectBoth(u8, u8),
    ForUpdate(u8),
    /// Waits for the row, and replaces its newest version.
    Update(u8),
}

#[derive(Clone, Debug)]
struct Program {
    statements: Vec<Statement>,
    read_committed: bool,
}

/// What is done to a transaction's timings before the certifier gets them.
type Report = fn(Timing) -> Timing;

/// Each statement is sent, run and answered, and then the transaction is certified, committed and answered.
#[derive(Default)]
struct State {
    step: usize,
    txn: Option<Txn>,
    sent: u64,
    /// The length of the log.
    snapshot: Option<usize>,
    reads: Vec<(u8, Option<u32>)>,
    locks: Vec<u8>,
    footprint: Footprint,
    awaits: Vec<TxnId>,
    is_aborted: bool,
    is_finished: bool,
}

struct World<'a> {
    programs: &'a [Program],
    states: Vec<State>,
    /// Each committed version, with its writer.
    log: Vec<(u8, u32)>,
    caller: Caller,
    report: Report,
    refusals: usize,
}

impl<'a> World<'a> {
    fn new(programs: &'a [Program], mode: Mode, report: Report) -> Self {
        let states = programs.iter().map(|_| State::default()).collect();
        Self { programs, states, log: Vec::new(), caller: Caller::new(mode, AMPLE), report, refusals: 0 }
    }

    fn is_ready(&self, at: usize) -> bool {
        let state = &self.states[at];
        let is_in_the_way = |(other, theirs): (usize, &State)| match self.programs[at].statements.get(state.step / 3) {
            Some(ForUpdate(key) | Update(key)) => state.step % 3 == 1 && other != at && theirs.locks.contains(key),
            _ => !theirs.is_finished && theirs.txn.is_some_and(|txn| state.awaits.contains(&txn.id)),
        };
        !state.is_finished && !self.states.iter().enumerate().any(is_in_the_way)
    }

    /// Runs to the end. `choose` picks one of so many transactions that can go on.
    fn run(&mut self, mut choose: impl FnMut(usize) -> usize) {
        while let Some(waiter) = self.states.iter().position(|state| !state.is_finished) {
            match Vec::from_iter((0..self.states.len()).filter(|at| self.is_ready(*at))) {
                ready if ready.is_empty() => self.finish(waiter, Outcome::Aborted),
                ready => self.step(ready[choose(ready.len())]),
            }
        }
    }

    fn step(&mut self, at: usize) {
        let (program, state) = (&self.programs[at], &mut self.states[at]);
        let txn = *state.txn.get_or_insert_with(|| self.caller.begin());
        state.step += 1;
        match (program.statements.get((state.step - 1) / 3), (state.step - 1) % 3) {
            (Some(_), 0) => state.sent = self.caller.tick().0,
            (Some(statement), 1) => self.execute(at, *statement),
            (Some(statement), _) => self.answer(at, *statement),
            (None, 0) => {
                let txn =
                    if program.read_committed { Txn { read_committed: true, ..self.caller.stretch(txn) } } else { txn };
                match self.caller.certify(txn, state.footprint.clone()) {
                    Verdict::CommitAfter(others) => state.awaits = others,
                    Verdict::Refuse(_) => {
                        self.refusals += 1;
                        self.finish(at, Outcome::Aborted);
                    }
                    Verdict::Commit | Verdict::Observe(_) => {}
                }
            }
            (None, 1) => {
                let written =
                    program.statements.iter().filter_map(|each| if let Update(key) = each { Some(*key) } else { None });
                let written = std::collections::BTreeSet::from_iter(written);
                self.log.extend(written.into_iter().map(|key| (key, at as u32)));
                state.locks.clear();
            }
            (None, _) => self.finish(at, Outcome::Committed),
        }
    }

    fn execute(&mut self, at: usize, statement: Statement) {
        let state = &mut self.states[at];
        let snapshot = state.snapshot.filter(|_| !self.programs[at].read_committed).unwrap_or(self.log.len());
        state.snapshot = Some(snapshot);
        let seen = |key| (key, self.log[..snapshot].iter().rfind(|version| version.0 == key).map(|version| version.1));
        match statement {
            Select(key) => state.reads.push(seen(key)),
            SelectBoth(first, second) => state.reads.extend([seen(first), seen(second)]),
            ForUpdate(key) | Update(key) if self.log[snapshot..].iter().any(|version| version.0 == key) => {
                self.finish(at, Outcome::Aborted);
            }
            ForUpdate(key) | Update(key) => {
                state.reads.push(seen(key));
                state.locks.push(key);
            }
        }
    }

    fn answer(&mut self, at: usize, statement: Statement) {
        let (state, now) = (&mut self.states[at], self.caller.tick());
        state.txn.iter_mut().filter(|_| state.step == 3).for_each(|txn| txn.snapshot.closed = now);
        let (keys, manner) = match statement {
            Select(key) => (vec![key], Manner::OneSnapshot),
            SelectBoth(first, second) => (vec![first, second], Manner::OneSnapshot),
            ForUpdate(key) | Update(key) => (vec![key], Manner::Locking { deciding: ColumnSet::NONE }),
        };
        let mut origin = Origin::new("");
        let timing = (self.report)(Timing { sent: state.sent, answered: now.0, manner });
        origin.set_timing(self.programs[at].read_committed.then_some(timing));
        state.footprint.reads.extend(keys.iter().map(|key| Read { origin: origin.clone(), ..read((*key).into()) }));
        if let Update(key) = statement {
            state.footprint.writes.push(Write { origin, ..claim(key.into()) });
        }
    }

    fn finish(&mut self, at: usize, outcome: Outcome) {
        let state = &mut self.states[at];
        state.txn.into_iter().for_each(|txn| self.caller.finish(txn, outcome));
        (state.is_finished, state.is_aborted, state.locks) = (true, outcome == Outcome::Aborted, Vec::new());
    }

    fn has_cycle(&self) -> bool {
        let mut writers = BTreeMap::<_, Vec<_>>::new();
        self.log.iter().for_each(|(key, writer)| writers.entry(*key).or_default().push(*writer));
        let committed = self.states.iter().enumerate().filter(|(_, state)| !state.is_aborted);
        let reads =
            committed.flat_map(|(at, state)| state.reads.iter().map(move |(key, seen)| (at as u32, *key, *seen)));
        Graph::new(&writers, Vec::from_iter(reads)).cycle().is_some()
    }
}

/// Counts, of all interleavings, those that commit a cycle and those with a refusal.
fn enumerate(programs: [&[Statement]; 2], mode: Mode) -> (usize, usize) {
    let programs = programs.map(|statements| Program { statements: statements.to_vec(), read_committed: true });
    // For each step of the last run, the choice that it made and the number that it had.
    let (mut choices, mut counts) = (Vec::<(usize, usize)>::new(), (0, 0));
    loop {
        let (mut world, mut depth) = (World::new(&programs, mode, |timing| timing), 0);
        world.run(|ready| {
            choices.extend((depth == choices.len()).then_some((0, ready)));
            depth += 1;
            choices[depth - 1].0
        });
        counts = (counts.0 + usize::from(world.has_cycle()), counts.1 + usize::from(world.refusals > 0));
        while choices.pop_if(|(choice, ready)| *choice + 1 == *ready).is_some() {}
        let Some((choice, _)) = choices.last_mut() else { return counts };
        *choice += 1;
    }
}

#[test]
fn no_interleaving_commits_an_anomaly_of_read_committed() {
    let lost_update: [&[_]; 2] = [&[Select(0), Update(0)], &[Update(0)]];
    for pair in
        [lost_update, [&[Select(0), Select(0)], &[Update(0)]], [&[Select(0), Update(1)], &[Select(1), Update(0)]]]
    {
        assert!(enumerate(pair, Mode::Observe).0 > 0, "{pair:?}");
        assert_eq!(enumerate(pair, Mode::Precise).0, 0, "{pair:?}");
    }
}

fn random_programs(rng: &mut impl RngExt) -> Vec<Program> {
    let mut program = |_| {
        let statement = |_| match (rng.random_range(0..8), rng.random_range(0..3)) {
            (0..3, key) => Select(key),
            (3, key) => SelectBoth(key, (key + 1) % 3),
            (4, key) => ForUpdate(key),
            (_, key) => Update(key),
        };
        let mut statements = Vec::from_iter((0..3).map(statement));
        statements.truncate(rng.random_range(1..=3));
        Program { statements, read_committed: rng.random_ratio(2, 3) }
    };
    (0..4).map(&mut program).collect()
}

/// Whether some seed commits a cycle.
fn commits_cycle(mode: Mode, report: Report) -> bool {
    (0..8000).any(|seed| {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let (programs, mut last) = (random_programs(rng), 0);
        let mut world = World::new(&programs, mode, report);
        // It tends to stay with one transaction, so that some windows are tight.
        world.run(|ready| {
            last = if rng.random_ratio(1, 4) { rng.random_range(0..ready) } else { last % ready };
            last
        });
        world.has_cycle()
    })
}

#[test]
fn random_histories_at_both_levels_commit_no_cycle_unless_the_timings_are_wrong() {
    for mode in MODES {
        assert!(!commits_cycle(mode, |timing| timing), "{mode:?}");
        assert!(commits_cycle(mode, |timing| Timing { answered: timing.sent, ..timing }), "{mode:?}");
        assert!(commits_cycle(mode, |timing| Timing { sent: timing.answered, ..timing }), "{mode:?}");
    }
}

#[test]
fn a_counter_and_a_locked_row_are_never_refused_once_the_last_holder_has_its_reply() {
    for statements in [vec![Update(0)], vec![ForUpdate(0), Update(0)]] {
        let programs = vec![Program { statements, read_committed: true }; 2];
        for mode in MODES {
            // The second sends its first statement early, and waits for the first.
            let (mut world, mut order) = (World::new(&programs, mode, |timing| timing), [0, 0, 1].into_iter());
            world.run(|_| order.next().unwrap_or(0));
            assert_eq!(world.log, [(0, 0), (0, 1)], "{mode:?}");
        }
    }
}
