//! The footprint of a statement after its second look.
//!
//! A scan whose rows were listed gives two reads. One covers the listed rows, in all columns that it used. The other
//! covers every row that could be listed, in only the columns that decide that. A write that neither meets changes a row
//! which was not listed and still would not be. If an earlier write has moved that row in or out, the second read meets
//! the earlier write, and the two writes are ordered by sharing the row.

use super::rows::Found;
use super::{Findings, Progress, SecondLook};
use crate::footprint::{ColumnSet, Footprint, Manner, Read, RowSet, Timing, ValueSet, Visibility};
use crate::sql::analysis::look_template::{LookTemplate, ScanTemplate};
use crate::sql::analysis::run::Change;
use crate::sql::analysis::run::term::Evaluation;

impl SecondLook {
    /// Narrows the statement's accesses in a copy of the transaction's footprint. A read that is split leaves its further
    /// parts at the end.
    pub fn narrow(&self, footprint: &mut Footprint) {
        let Some(template) = self.template() else { return };
        match &self.progress {
            Progress::Taken(findings) if !self.is_better_untaken(footprint) => self.narrow_by(findings, footprint),
            _ => {
                for (read, place) in &self.reads {
                    let scans = template.scans.iter().filter(|scan| scan.read == Some(*read));
                    if let Some((columns, read)) =
                        scans.map(|scan| scan.columns).reduce(|a, b| a | b).zip(footprint.reads.get_mut(*place))
                    {
                        read.columns = columns;
                    }
                }
            }
        }
    }

    /// A look on a later snapshot makes the reads last until the verdict, which is a loss if they were exact already.
    fn is_better_untaken(&self, footprint: &Footprint) -> bool {
        let mut reads = self.reads.iter().filter_map(|(_, place)| footprint.reads.get(*place));
        let is_imaged =
            |(at, _): &(usize, usize)| self.images.get(*at).is_some_and(|images| images.confirmed.is_some());
        reads.all(|read| read.origin.timing().is_some() && read.origin.widening().is_none())
            && self.writes.iter().all(is_imaged)
    }

    fn narrow_by(&self, findings: &Findings, footprint: &mut Footprint) {
        self.evaluate(&findings.learnt, |look, evaluation| {
            let template = look.template()?;
            let mut images = look.images.clone();
            for (at, (write, filters)) in look.plan.template.writes.iter().zip(&template.writes).enumerate() {
                let scan = template.scans.iter().zip(&findings.scans).find(|(scan, _)| Some(scan.id) == filters.scan);
                let found = scan.map_or_else(RowSet::all, |(_, found)| found.seen.clone());
                let Change { before, after } = Evaluation { images: &images, ..evaluation }.change_within(
                    write,
                    (&filters.before, &filters.after),
                    found,
                );
                let images = images.get_mut(at)?;
                for change in [Some(&mut images.attempted), images.confirmed.as_mut()].into_iter().flatten() {
                    change.before = std::mem::take(&mut change.before).and(before.clone());
                    change.after = std::mem::take(&mut change.after).and(after.clone());
                }
            }
            // Rows that the server has reported are known better than any filter tells them.
            for (at, place) in look.writes.iter().filter(|(at, _)| images[*at].confirmed.is_none()) {
                let write = footprint.writes.get_mut(*place)?;
                Change { before: write.before, after: write.after } = images[*at].attempted.clone();
            }
            let evaluation = Evaluation { images: &images, ..evaluation };
            for (at, place) in &look.reads {
                let (read, whole) = (&look.plan.template.reads[*at], footprint.reads.get_mut(*place)?);
                // If each statement has its own snapshot, the look has seen a later one. Its findings hold for the statement
                // only if nothing in them has been written in between.
                let mut timing = whole.origin.timing().map(Timing::left_open);
                // The server does not ask again whether a row that it has waited for still belongs on the page.
                if template.scans.iter().any(|scan| scan.page.is_some()) {
                    timing.iter_mut().for_each(|timing| timing.manner = Manner::Unknown);
                }
                whole.origin.set_timing(timing);
                let mut parts = scan_reads(template, findings, *at, whole);
                match parts.pop() {
                    Some(last) => *whole = last,
                    None if evaluation.happens(read.cause) => {
                        whole.rows = std::mem::take(&mut whole.rows).and(evaluation.rows(&read.rows, read.cause))
                    }
                    None => {}
                }
                footprint.reads.append(&mut parts);
            }
            Some(())
        });
    }
}

/// What takes the place of a read, if it is that of some scans.
fn scan_reads(template: &LookTemplate, findings: &Findings, at: usize, whole: &Read) -> Vec<Read> {
    let scans = template.scans.iter().zip(&findings.scans).filter(|(scan, _)| scan.read == Some(at));
    scans.flat_map(|(scan, found)| parts(scan, found, whole)).collect()
}

fn parts(scan: &ScanTemplate, found: &Found, whole: &Read) -> Vec<Read> {
    let is_exact = found.is_exact && !found.rows.is_all() && found.conditions.is_empty();
    let origin = whole.origin.with_widening(whole.origin.widening().filter(|_| !is_exact));
    let read = |columns: ColumnSet, rows| Read { columns, rows, origin: origin.clone(), ..whole.clone() };
    let (mut rows, mut parts) = (whole.rows.clone().and(found.rows.clone()), Vec::new());
    // The parts of a read that was narrowed by the row of a write also depend on the columns that they were joined by.
    let mut deciding = found.deciding
        | whole.rows.patterns().iter().flat_map(|row| row.columns()).map(|(column, _)| *column).collect();
    if let Some((key, skipped)) = &found.skipped {
        deciding |= ColumnSet::of(*key);
        parts.push(Read {
            sight: Visibility::Absence,
            ..read(deciding, rows.clone().and(RowSet::with(*key, ValueSet::points(skipped.clone()))))
        });
        rows = rows.and(RowSet::with(*key, ValueSet::all_but(skipped.clone())));
    }
    let possible = rows.clone().and(found.possible.clone());
    match &found.listed {
        Some(listed) => {
            let columns = scan.columns | deciding | scan.key.iter().copied().collect();
            let origin = whole.origin.with_widening(whole.origin.widening().filter(|_| !found.is_exact));
            parts.extend([
                Read { origin, ..read(columns, rows.and(listed.clone())) },
                read(deciding, possible).of_new_rows(),
            ]);
        }
        None => parts.push(read(scan.columns | deciding, possible)),
    }
    parts
}
