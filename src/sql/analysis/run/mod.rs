//! One run of a plan: its template, filled in with that run's literals, parameters and returned rows.
//!
//! The result narrows a footprint in four ways. Each needs a write that is `reported`, so that no rule, view trigger or
//! enclosing statement stands between it and the command tag:
//!
//! - If the count is zero, the write changed nothing, and no per-row trigger, check or cascade ran.
//! - The returned rows are the write's images, if as many came as were counted.
//! - A count of one by primary key fixes the row that the other tables were joined with.
//! - ON CONFLICT DO NOTHING met no existing row if it inserted every row of its VALUES, and no function multiplied
//!   them.

mod collector;
mod datum;
mod filter;
mod look;
mod returned;
mod snapshot;
mod term;
mod text;

use std::cell::Cell;
use std::sync::Arc;

use smallvec::SmallVec;

pub(super) use self::datum::{Datum, Raw, Zone};
use self::look::Kept;
pub(crate) use self::look::SecondLook;
pub(super) use self::returned::Field;
use self::returned::Returned;
pub(crate) use self::snapshot::{Snapshot, SnapshotKind};
use self::snapshot::{fixes, timed};
use self::term::{Evaluation, Parameters};
pub(super) use self::text::{MAX_VALUE_BYTES, hex};
use super::dialect::CopyData;
use super::template::{AccessTemplate, Cause, Filter, ReadTemplate, Side, Term, Waiting, WriteTemplate};
use super::{Arguments, Ending, Plan, Source};

use crate::catalog::{Comparison, Event, Type};
use crate::footprint::{
    ColumnId, ColumnSet, Footprint, Read, RowKey, RowPattern, RowSet, Visibility, Widening, Write, reads_through_undone,
};

/// Stands for the row's version, which every update changes. No PostgreSQL column has this number, so there only a read
/// of all columns includes it.
const ROW_VERSION: ColumnId = ColumnId(0);
/// From this number up, columns share one bit of a set.
const SHARED_COLUMN: u16 = 126;

/// The rows of one write, before and after it.
#[derive(Clone, Debug, Default)]
struct Change {
    before: RowSet,
    after: RowSet,
}

impl Change {
    fn side(&self, side: Side) -> &RowSet {
        if side == Side::Before { &self.before } else { &self.after }
    }

    fn is_empty(&self) -> bool {
        self.before.is_none() && self.after.is_none()
    }
}

#[derive(Clone, Debug, Default)]
struct Images {
    /// What follows from the statement alone.
    attempted: Change,
    /// What is left of that once its result is known.
    confirmed: Option<Change>,
}

impl Images {
    fn rows(&self, attempted: bool) -> &Change {
        self.confirmed.as_ref().filter(|_| !attempted).unwrap_or(&self.attempted)
    }
}

/// One run of a plan.
#[derive(Debug)]
pub struct Execution {
    plan: Arc<Plan>,
    /// One for each read and each write of the template. Those that wait for the statement's result start out empty.
    reads: SmallVec<[RowSet; 2]>,
    images: Vec<Images>,
    returned: Option<Box<Returned>>,
    copy: Option<Box<dyn CopyData>>,
    /// How many rows an INSERT spells out.
    proposed: u64,
    /// The arguments of EXECUTE may have run anything.
    unbounded: bool,
    zone: Zone,
    /// Set if a second look is to be possible.
    kept: Option<Box<Kept>>,
    named_settings: Vec<Option<String>>,
    /// `None` if its transaction has only one.
    snapshot: Option<Snapshot>,
}

impl Execution {
    /// `utf8` says whether text in parameters and returned rows is UTF-8.
    pub fn new(plan: Arc<Plan>, source: &Source, arguments: Arguments, utf8: bool) -> Self {
        let (template, mut evaluated, mut unbounded) = (&plan.template, Vec::new(), false);
        if let Arguments::Execute { execute, prepare } = arguments {
            match template.dialect.language().execute_arguments(execute, prepare, template) {
                Some(values) => evaluated = values,
                None => unbounded = true,
            }
        }
        if let Arguments::Typed(values) = arguments {
            evaluated = values.iter().map(Datum::of_typed).collect();
        }
        let parameters = match arguments {
            Arguments::Bound(values) => Parameters::Bound { values, utf8 },
            _ => Parameters::Evaluated(&evaluated),
        };
        let (typed_elsewhere, utc) =
            (term::parameters_typed_elsewhere(source, template), template.utc && !source.outlives_settings);
        let (budget, zone) = (Cell::new(term::BUDGET), Zone::new(utc));
        let start = Evaluation {
            template,
            source: Some(source),
            parameters,
            typed_elsewhere: &typed_elsewhere,
            images: &[],
            repetition: None,
            budget: &budget,
            zone: &zone,
            learnt: &[],
        };

        let mut images = Vec::with_capacity(template.writes.len());
        for write in &template.writes {
            let early = is_early(template, write.cause);
            let attempted =
                if early { Evaluation { images: &images, ..start }.change(write) } else { Change::default() };
            images.push(Images { attempted, confirmed: None });
        }
        let evaluation = Evaluation { images: &images, ..start };
        let reads =
            template.reads.iter().map(|read| match is_early(template, read.cause) && evaluation.happens(read.cause) {
                true => evaluation.rows(&read.rows, read.cause),
                false => RowSet::none(),
            });
        let reads = reads.collect();
        let setting = |name: &Option<Term>| match &evaluation.values(name.as_ref()?)[..] {
            [only] => Some(
                only.typed(&Type::new("", Comparison::Text { ordered: false }), &zone)?
                    .1
                    .as_text()?
                    .to_ascii_lowercase(),
            ),
            _ => None,
        };
        let named_settings = plan.named_settings.iter().map(setting).collect();
        let repetitions = |slot: &usize| source.slots().get(*slot).map_or(1, |slot| slot.count as u64);
        Self {
            reads,
            returned: (template.cells.len() + template.cascade_cells.len() > 0)
                .then(|| Box::new(Returned::new(template, utf8, utc))),
            copy: template
                .copy
                .as_ref()
                .and_then(|format| template.dialect.language().copy_data(format, source, &template.cells, utf8)),
            proposed: template.proposed_rows.iter().map(repetitions).sum(),
            images,
            unbounded,
            zone,
            kept: None,
            named_settings,
            snapshot: None,
            plan,
        }
    }

    /// Whether the reported write certainly meets no second row: it inserts one row of VALUES, or its condition, with
    /// the values of this run, leaves one value that is not NULL for each column of a unique key.
    pub(crate) fn meets_one_row_at_most(&self) -> bool {
        let template = &self.plan.template;
        let Some((_, images)) = template.writes.iter().zip(&self.images).find(|(write, _)| write.reported) else {
            return false;
        };
        let rows = &images.attempted.before;
        rows.is_none() || template.unique_keys.iter().any(|key| fixes(rows, key))
    }

    /// Call before its rows come, if it runs at READ COMMITTED. It may then wait for a row, and go on with a newer version
    /// than the subqueries of our RETURNING clause see.
    pub(crate) fn distrust_subqueries(&mut self) {
        self.returned.iter_mut().for_each(|returned| returned.distrust_subqueries());
    }

    pub(crate) fn set_snapshot(&mut self, snapshot: Option<Snapshot>) {
        self.snapshot = snapshot;
    }

    /// What it may read and write, as far as that is known before it runs.
    pub(crate) fn foreseen(self) -> Footprint {
        let mut footprint = Footprint::default();
        self.finish(Ending::Completed { rows: None, imaged: false }, &mut footprint);
        footprint
    }

    /// Takes the appended columns of one returned row. Memory stays bounded however many come.
    pub fn row(&mut self, cells: &[Option<&[u8]>]) {
        let AccessTemplate { cells: expected, cascade_cells, .. } = &self.plan.template;
        match &mut self.returned {
            Some(returned) if cells.len() == expected.len() + cascade_cells.len() => {
                let (own, cascaded) = cells.split_at(expected.len());
                returned.add(expected, own.iter().map(|cell| cell.map_or(Field::Null, Field::Value)));
                returned.add_cascaded(cascade_cells, cascaded);
            }
            _ => self.returned = None,
        }
    }

    /// Takes a piece of the data of `COPY … FROM STDIN`, cut anywhere.
    pub fn copy_data(&mut self, data: &[u8]) {
        if let (Some(copy), Some(returned)) = (&mut self.copy, &mut self.returned) {
            copy.feed(data, &mut |fields| returned.add(&self.plan.template.cells, fields));
        }
    }

    /// Whether the footprint is right only if the session's time zone is still UTC.
    pub(crate) fn relies_on_zone(&self) -> bool {
        let template = &self.plan.template;
        let copies_instants = || template.cells.iter().flatten().any(|cell| cell.ty.comparison == Comparison::Instant);
        self.zone.is_relied_on() || self.copy.is_some() && template.utc && copies_instants()
    }

    /// The reads of a statement that has been bound without an error, and may never be run.
    pub(crate) fn reads_if_run(self) -> Footprint {
        let mut footprint = self.foreseen();
        footprint.reads.retain(|read| read.sight != Visibility::Absence);
        Footprint { writes: Vec::new(), ..footprint }
    }

    /// The settings that it reads or sets. `None` stands for one whose name is not known.
    pub(crate) fn named_settings(&self) -> &[Option<String>] {
        &self.named_settings
    }

    pub fn finish(self, ending: Ending, footprint: &mut Footprint) {
        self.finish_for_look(ending, footprint);
    }

    /// The same. Gives what a second look needs, if [`Self::keep_for_look`] was called and the statement succeeded.
    pub(crate) fn finish_for_look(mut self, ending: Ending, footprint: &mut Footprint) -> Option<SecondLook> {
        let (failed, count) = match ending {
            Ending::Completed { rows, .. } => (false, rows),
            Ending::Failed => (true, None),
        };
        let (first_read, first_write) = (footprint.reads.len(), footprint.writes.len());
        let mut cascaded =
            self.returned.as_mut().map(|returned| std::mem::take(&mut returned.cascaded)).unwrap_or_default();
        let reported = self.reported_rows(ending);
        let Self { plan, reads, mut images, proposed, unbounded, zone, kept, snapshot, .. } = self;
        let timing = snapshot.map(|snapshot| snapshot.timing(&plan));
        let has_passed_checks = snapshot::has_passed_checks(&plan, count);
        let mut look = kept.filter(|_| !failed && !unbounded).map(|kept| SecondLook::new(plan.clone(), *kept, count));
        let (template, origin) = (&plan.template, &plan.origin);
        let budget = Cell::new(term::BUDGET);
        let end = Evaluation {
            template,
            source: None,
            parameters: Parameters::Evaluated(&[]),
            typed_elsewhere: &[],
            images: &[],
            repetition: None,
            budget: &budget,
            zone: &zone,
            learnt: &[],
        };
        for (at, write) in template.writes.iter().enumerate() {
            if !is_early(template, write.cause) {
                images[at].attempted = Evaluation { images: &images, ..end }.change(write);
            }
            for (cell, rows) in template.cascade_cells.iter().zip(&mut cascaded) {
                if let Some(rows) = rows.take_if(|_| cell.write == at && reported.is_some()) {
                    images[at].attempted.before = std::mem::take(&mut images[at].attempted.before).and(rows.finish());
                }
            }
            images[at].confirmed = match &reported {
                _ if !write.reported => None,
                _ if count == Some(0) => Some(Change::default()),
                Some(rows) => Some(confirm(write.event, &images[at].attempted, rows)),
                None => None,
            };
        }

        let evaluation = Evaluation { images: &images, ..end };
        for (at, (read, mut rows)) in template.reads.iter().zip(reads).enumerate() {
            if !is_early(template, read.cause) && evaluation.happens(read.cause) {
                rows = evaluation.rows(&read.rows, read.cause);
            }
            if let Some((write, partner)) = read.partner.as_ref().filter(|_| count == Some(1))
                && let aimed @ [_] = images[*write].attempted.before.patterns()
                && claims(&template.writes[*write], aimed).len() == 1
            {
                rows = rows.and(evaluation.rows(partner, None));
            }
            if failed && read.may_fail_on_others && evaluation.happens(read.cause) {
                rows = RowSet::all();
            }
            if !(rows.is_none() || read.only_on_conflict && count == Some(proposed)) {
                let lapses =
                    read.visibility == Visibility::Absence && (failed || frees_key(template, &images, read, &rows));
                // A check that is put off until the commit can see a transaction that is certified after this one.
                let may_come_late = matches!(read.waiting, Waiting::ForParent { may_run_later } if may_run_later || !has_passed_checks)
                    && matches!(snapshot, Some(Snapshot { kind: SnapshotKind::Own, .. }));
                let visibility = if lapses || may_come_late { Visibility::Latest } else { read.visibility };
                let timing = timing.map(|timing| {
                    if failed { timing } else { snapshot::of_read(timing, read, &rows, count, has_passed_checks) }
                });
                look.iter_mut().for_each(|look| look.note_read(at, footprint.reads.len()));
                let has_found_parents =
                    read.waiting == Waiting::ForParent { may_run_later: false } && has_passed_checks;
                let read = Read {
                    extent: read.extent,
                    columns: read.columns,
                    rows,
                    sight: visibility,
                    origin: timed(
                        origin.with_widening(read.widening.or(zone.has_guessed().then_some(Widening::Value))),
                        timing,
                    ),
                };
                footprint.reads.push(if has_found_parents { read.of_old_rows() } else { read });
            }
        }
        look.iter_mut().for_each(|look| look.note_images(&images));
        for (at, (write, images)) in template.writes.iter().zip(images).enumerate() {
            // A claim must be a row that was certainly written. That holds if each pattern is a returned row, or if
            // there is only one pattern, which must then hold every row that was counted.
            let certain =
                count.is_some() && (images.confirmed.is_some() || images.attempted.before.patterns().len() == 1);
            let change = images.confirmed.unwrap_or(images.attempted);
            let Some(extent) = write.extent.filter(|_| !change.is_empty()) else { continue };
            let claims = if certain { claims(write, change.before.patterns()) } else { Vec::new() };
            let (columns, Change { before, after }, disruptive) =
                (changed_columns(write, &change), change, write.disruptive);
            look.iter_mut().for_each(|look| look.note_write(at, footprint.writes.len()));
            footprint.writes.push(Write {
                extent,
                columns,
                before,
                after,
                claims,
                disruptive,
                origin: timed(origin.clone(), timing),
            });
        }
        if failed || template.may_undo {
            let reached = reads_through_undone(&footprint.reads[first_read..], &footprint.writes[first_write..]);
            footprint.reads.extend(reached);
        }
        if failed {
            footprint.writes.truncate(first_write);
        }
        if unbounded {
            footprint.append(&mut Footprint::everything(origin));
        }
        look
    }

    /// The reported rows, if none is missing from them.
    fn reported_rows(&mut self, ending: Ending) -> Option<(RowSet, RowSet)> {
        let (Ending::Completed { rows, imaged }, mut returned) = (ending, self.returned.take()?) else { return None };
        let complete = match &self.plan.template.copy {
            // For COPY, the data may hold more rows than the count, since a WHERE clause or a trigger may have skipped
            // some.
            Some(_) => {
                let understood =
                    self.copy.take()?.finish(&mut |fields| returned.add(&self.plan.template.cells, fields));
                understood && returned.count >= rows?
            }
            None => imaged && returned.count > 0 && rows.is_none_or(|rows| rows <= returned.count),
        };
        complete.then(|| returned.finish())
    }
}

/// Whether the statement itself may later remove a row whose key it has checked to be unique. On a server that frees
/// such a key for others at once, the constraint then no longer keeps the check's answer true. The client's own write
/// is exempt from its own check, since it meets each row only once.
fn frees_key(template: &AccessTemplate, images: &[Images], check: &ReadTemplate, key: &RowSet) -> bool {
    let frees = |(at, (write, images)): (usize, (&WriteTemplate, &Images))| {
        !(write.reported && check.cause.is_some_and(|cause| cause.write == at))
            && write.extent == Some(check.extent)
            && write.columns.intersects(check.columns)
            && images.rows(false).before.intersects(key)
    };
    template.dialect.language().behaviour().frees_keys_early
        && check.checks_uniqueness
        && template.writes.iter().zip(images).enumerate().any(frees)
}

/// Whether an access can be evaluated before the statement runs. Only such an access can refer to its values.
fn is_early(template: &AccessTemplate, cause: Option<Cause>) -> bool {
    std::iter::successors(cause, |cause| template.writes.get(cause.write)?.cause).all(|cause| cause.attempted)
}

impl<'a> Evaluation<'a> {
    fn happens(&self, cause: Option<Cause>) -> bool {
        cause.is_none_or(|cause| {
            self.images.get(cause.write).is_none_or(|images| !images.rows(cause.attempted).is_empty())
        })
    }

    fn change(&self, write: &'a WriteTemplate) -> Change {
        self.change_within(write, (&write.before, &write.after), RowSet::all())
    }

    /// The rows of a write under some filters, if it finds only rows among `found`.
    fn change_within(&self, write: &'a WriteTemplate, filters: (&'a Filter, &'a Filter), found: RowSet) -> Change {
        if !self.happens(write.cause) {
            return Change::default();
        }
        let before =
            if write.event == Event::Insert { RowSet::none() } else { self.rows(filters.0, write.cause).and(found) };
        let after = match write.event {
            Event::Insert => self.rows(filters.1, write.cause),
            Event::Update => {
                let unchanged = |old: &RowPattern| {
                    let mut pattern = RowPattern::any();
                    let kept = old.columns().iter().filter(|(column, _)| !write.columns.contains(*column));
                    kept.for_each(|(column, values)| pattern.set(*column, values.clone()));
                    pattern
                };
                RowSet::from_iter(before.patterns().iter().map(unchanged)).and(self.rows(filters.1, write.cause))
            }
            Event::Delete | Event::Truncate => RowSet::none(),
        };
        Change { before, after }
    }
}

/// Joins what the statement says of its rows with what the database reported of them.
fn confirm(event: Event, attempted: &Change, (rows, earlier): &(RowSet, RowSet)) -> Change {
    let meet = |stated: &RowSet, reported: &RowSet| {
        let (mut stated, mut reported) = (stated.clone(), reported.clone());
        // We cannot tell which row of the statement is which reported row. So fold the less detailed side into one
        // pattern before intersecting the two.
        let width = |rows: &RowSet| rows.patterns().first().map_or(0, |pattern| pattern.columns().len());
        let vaguer =
            if event == Event::Insert && width(&stated) > width(&reported) { &mut reported } else { &mut stated };
        if vaguer.patterns().len() > 1 {
            vaguer.widen(RowSet::MAX_INTERVALS);
        }
        stated.and(reported)
    };
    match event {
        Event::Insert => Change { before: RowSet::none(), after: meet(&attempted.after, rows) },
        Event::Update => Change { before: meet(&attempted.before, earlier), after: meet(&attempted.after, rows) },
        Event::Delete | Event::Truncate => Change { before: meet(&attempted.before, rows), after: RowSet::none() },
    }
}

/// The assigned columns, less those that certainly keep their value. What is left is never empty: the row has a new
/// version, which its system columns show.
fn changed_columns(write: &WriteTemplate, Change { before, after }: &Change) -> ColumnSet {
    let ([old], [new]) = (before.patterns(), after.patterns()) else { return write.columns };
    let kept = |column: &ColumnId| {
        old.get(*column).is_some_and(|value| value.as_point().is_some() && new.get(*column) == Some(value))
    };
    if !write.maybe_kept.iter().any(kept) || write.columns == ColumnSet::ALL {
        return write.columns;
    }
    let remaining = (1..=SHARED_COLUMN).map(ColumnId).filter(|column| {
        write.columns.contains(*column)
            && !(column.0 < SHARED_COLUMN && write.maybe_kept.contains(column) && kept(column))
    });
    remaining.chain([ROW_VERSION]).collect()
}

fn claims(write: &WriteTemplate, rows: &[RowPattern]) -> Vec<RowKey> {
    let key =
        |pattern: &RowPattern| write.claim_key.iter().map(|column| pattern.get(*column)?.as_point().cloned()).collect();
    rows.iter().filter(|_| !write.claim_key.is_empty()).filter_map(key).collect()
}
