//! Puts together what a second look at a statement can ask.
//!
//! **Joins.** The scans are put in an order, the most selective first, and each is narrowed to the keys of those before
//! it. Taking the rows that do not matter out of the first table leaves the result as it is, and so does then taking
//! out of the second table the rows that have no partner left. The order must have no loop: if two tables were each
//! narrowed by the other, a writer could add a pair of rows to both unseen.
//!
//! **Written rows.** An UPDATE or a DELETE writes every row that passes its conditions. No concurrent transaction can
//! write such a row too, and an earlier one is ordered by the write. So it needs no read of the columns that it uses
//! only in those rows, for as long as the write stands.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Planner;
use super::formula::{Formula, Var};
use super::frame::Frame;
use super::images::{pins_one_row, unique_keys};
use super::node::{Scan, ScanId};
use super::policy::Policies;
use super::target::Target;
use super::variable::Recursion;
use crate::catalog::{Comparison, RelationId, RelationKind};
use crate::footprint::{ColumnId, ColumnSet, Visibility, Widening};
use crate::sql::analysis::dialect::SchemaKind;
use crate::sql::analysis::look_template::{
    Condition, LookTemplate, PageKind, PageTemplate, ScanTemplate, Seen, Source, Unknown, WriteFilters,
};
use crate::sql::analysis::question::Table;
use crate::sql::analysis::syntax::{Comparator, Literal};
use crate::sql::analysis::template::{Check, Filter, Term, Test};

/// Finding an order costs the square of the number of scans. Beyond this, each is narrowed by its own conditions alone.
const MAX_JOINED: usize = 64;

/// What planning has shown that matters to a second look.
#[derive(Default)]
pub struct LookNotes {
    pub unknowns: Vec<Unknown>,
    /// By the number of a write: its filters, and whether it changes every row that it is given.
    pub writes: BTreeMap<usize, (WriteFilters, bool)>,
    pub secured: BTreeSet<(RelationId, bool)>,
    pub recursion: Option<Recursion>,
    /// Some of its reads may happen after the look, or not as they were planned.
    pub is_impossible: bool,
    pub skips_locked: bool,
    /// What it has the server evaluate may depend on the time at which the transaction began.
    pub needs_same_transaction: bool,
    /// What the routines behind its operators, casts and domains may do.
    pub has_unrepeatable_operators: bool,
    pub has_users_operators: bool,
    /// Something that was planned once for all of its uses may give another result when it is run again.
    pub has_mutable_wide_visit: bool,
}

#[derive(Default)]
pub struct ScanNotes {
    has_session_privileges: bool,
    pub policies: Policies,
    pub page: Option<PageTemplate>,
    pub is_target: bool,
    /// For the target of a write that changes every row which it finds: the columns of its conditions.
    finds_by: Option<ColumnSet>,
    pub widening: Option<Widening>,
}

impl ScanNotes {
    pub fn in_frame(frame: &Frame) -> Self {
        Self { has_session_privileges: frame.has_session_privileges, ..Self::default() }
    }
}

/// How few rows a scan is likely to have, the fewest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Selectivity {
    ByKey,
    ByIndex,
    ByCondition,
    Unrestricted,
}

/// A scan with the rows that it is narrowed to.
struct Ordered {
    id: ScanId,
    read: Option<usize>,
    rows: Filter,
    conditions: Vec<Arc<Condition>>,
    selectivity: Selectivity,
}

impl<'c> Planner<'c> {
    /// Notes an UPDATE or a DELETE. `deciding` are the columns of its conditions, and `known` what holds of its rows.
    pub(super) fn note_target(&mut self, target: &Target<'c>, write: usize, deciding: ColumnSet, known: &Formula) {
        let (Some(scan), true) = (target.scan(), target.is_plain()) else { return };
        let Some((filters, writes_every_row)) = self.look.writes.get_mut(&write) else { return };
        filters.scan = Some(scan);
        if !*writes_every_row {
            return;
        }
        self.scans[scan].notes.finds_by = Some(deciding);
        let Some(key) = self.sole_key(scan).filter(|_| self.template.writes[write].reported) else { return };
        let mut facts = Vec::new();
        known.conjuncts(&mut facts);
        for fact in facts {
            let Formula::Equal(a, b) = *fact else { continue };
            let (Some(a), Some(b)) = (self.vars[a].column, self.vars[b].column) else { continue };
            let other = if a == (scan, key) { b } else { a };
            let is_same_row = [a, b].contains(&(scan, key))
                && other.1 == key
                && self.scans[other.0].relation.id == self.scans[scan].relation.id;
            if let Some(PageTemplate { kind: PageKind::Skipping { seen, .. }, .. }) =
                &mut self.scans[other.0].notes.page
                && is_same_row
            {
                *seen = Some(Seen::Written(write));
            }
        }
    }

    /// `scans` are those that read, each with its place among the reads. Also notes why they are wide.
    pub(super) fn second_look(&mut self, scans: &[(ScanId, Option<usize>)]) -> Option<LookTemplate> {
        self.note_wide_cascades();
        if self.context.directives.skip_reads {
            return None;
        }
        if !self.trusts_text() {
            for unknown in self.look.unknowns.iter_mut().filter(|each| matches!(each, Unknown::Operand { .. })) {
                *unknown = Unknown::Union { ty: None, sources: vec![Source::Anything] };
            }
        }
        let ordered = self.order(scans);
        let widenings: Vec<_> = ordered.iter().map(|scan| self.widening(scan)).collect();
        // These may undo writes, change what text means, or read after the look.
        let changes = self.effects.changes_schema || self.effects.changes_session || self.effects.defers;
        if !self.behaviour().takes_second_looks || self.look.is_impossible || self.template.may_undo || changes {
            return None;
        }
        let mut look =
            LookTemplate { needs_same_transaction: self.look.needs_same_transaction, ..LookTemplate::default() };
        look.writes = (0..self.template.writes.len())
            .map(|write| match self.look.writes.remove(&write) {
                Some((filters, _)) => filters,
                None => WriteFilters { before: Filter::Any, after: Filter::Any, scan: None },
            })
            .collect();
        let used = used_unknowns(&self.look.unknowns, ordered.iter().map(|scan| &scan.rows), &look.writes);
        for (scan, widening) in ordered.into_iter().zip(widenings) {
            look.scans.push(self.scan_template(scan, widening, &used, &look.writes));
        }
        let unused = |at: &usize| !used.contains(at);
        look.unknowns = std::mem::take(&mut self.look.unknowns);
        for at in (0..look.unknowns.len()).filter(unused) {
            look.unknowns[at] = Unknown::Union { ty: None, sources: Vec::new() };
        }
        look.secured = self.look.secured.iter().copied().collect();
        let has_question =
            |scan: &ScanTemplate| !scan.key.is_empty() || !scan.conditions.is_empty() || scan.page.is_some();
        look.asks = self.may_ask()
            && (!used.is_empty()
                || look.scans.iter().any(has_question)
                || look.secured.iter().any(|(_, binds)| *binds));
        let drops_columns =
            |scan: &ScanTemplate| scan.read.is_some_and(|read| scan.columns != self.template.reads[read].columns);
        (look.asks || look.scans.iter().any(drops_columns)).then_some(look)
    }

    fn may_ask(&self) -> bool {
        self.context.environment.is_some() && self.frame.lexing.utf8 && self.catalog.unicode
    }

    /// Whether the built-in names come first, as they did when the server printed its stored text.
    fn has_plain_search_path(&self) -> bool {
        let schemas = self.context.environment.into_iter().flat_map(|environment| &environment.schemas);
        let mut shared = schemas.filter(|schema| self.language().schema_kind(schema) == SchemaKind::Ordinary);
        shared.next().is_some_and(|first| first == self.behaviour().system_schema)
    }

    fn trusts_text(&self) -> bool {
        !self.look.has_unrepeatable_operators && self.has_plain_search_path()
    }

    fn order(&mut self, scans: &[(ScanId, Option<usize>)]) -> Vec<Ordered> {
        let (mut sources, mut unions) = (BTreeSet::new(), BTreeMap::new());
        let mut pending: Vec<_> = scans.iter().map(|scan| self.narrowed(*scan, &sources, &mut unions)).collect();
        let mut ordered = Vec::new();
        while let Some(best) = (0..pending.len()).min_by_key(|at| pending[*at].selectivity) {
            let next = pending.remove(best);
            let scan = &self.scans[next.id];
            let is_source = next.selectivity != Selectivity::Unrestricted
                && scan.visibility == Visibility::Snapshot
                && !scan.relation.temporary;
            if is_source
                && scans.len() <= MAX_JOINED
                && self.spend(pending.len() * self.scans[next.id].need().size()).is_ok()
            {
                sources.insert(next.id);
                for scan in &mut pending {
                    *scan = self.narrowed((scan.id, scan.read), &sources, &mut unions);
                }
            }
            ordered.push(next);
        }
        ordered
    }

    /// A scan as it is narrowed by the keys of `sources`. `unions` holds the unknowns that stand for those keys.
    fn narrowed(
        &mut self,
        (id, read): (ScanId, Option<usize>),
        sources: &BTreeSet<ScanId>,
        unions: &mut BTreeMap<(Var, bool), usize>,
    ) -> Ordered {
        let scan = &self.scans[id];
        let own = scan.need().project(&scan.vars).without_learnt();
        if pins_one_row(scan.relation, &own) || scan.visibility != Visibility::Snapshot {
            let selectivity =
                if scan.visibility == Visibility::Snapshot { Selectivity::ByKey } else { Selectivity::Unrestricted };
            return Ordered { id, read, rows: own, conditions: Vec::new(), selectivity };
        }
        let need = Formula::all(scan.notes.policies.filter.clone().into_iter().chain([scan.need()]));
        let mut conjuncts = Vec::new();
        need.conjuncts(&mut conjuncts);
        let mut conditions: Vec<Arc<Condition>> = Vec::new();
        for conjunct in conjuncts.into_iter().filter(|_| self.trusts_text()) {
            if let Formula::Spelt(each) = conjunct
                && each.scan == Some(id)
                && !conditions.iter().any(|known| Arc::ptr_eq(known, &each.condition))
            {
                conditions.push(each.condition.clone());
            }
        }
        let need = need.beside_equalities(&mut |var, may_be_null| {
            let Some((source, column)) = self.vars[var].column else { return Formula::True };
            if !sources.contains(&source) || !self.scans[source].vars.contains(&(var, column)) {
                return Formula::True;
            }
            let ty = self.vars[var].ty.clone();
            let union = *unions.entry((var, may_be_null)).or_insert_with(|| {
                let null = may_be_null.then_some(Source::Term(Term::Constant(Literal::Null)));
                let sources = null.into_iter().chain([Source::Column(source, column, ty.clone())]).collect();
                self.unknown(Unknown::Union { ty: None, sources })
            });
            let keys = Term::Learnt(union);
            let check = if may_be_null { Check::Same(keys) } else { Check::Compare(Comparator::Equal, keys) };
            Formula::Test(var, Arc::new(Test { ty, check }))
        });
        let scan = &self.scans[id];
        let rows = need.project(&scan.vars);
        let selectivity = selectivity(scan, &rows, !conditions.is_empty());
        Ordered { id, read, rows, conditions, selectivity }
    }

    /// Why a scan's read is wide, which is noted on the read and for the operator.
    fn widening(&mut self, Ordered { id, read, rows, .. }: &Ordered) -> Option<Widening> {
        let (scan, read) = (&self.scans[*id], &mut self.template.reads[(*read)?]);
        if pins_one_row(scan.relation, &read.rows) || read.partner.is_some() {
            return None;
        }
        let mut learnt = None;
        rows.each_term(&mut |column, term| {
            let is_known = column.is_some_and(|column| read.rows.always_tests(column, Check::pins));
            term.each_learnt(&mut |unknown| match &self.look.unknowns[unknown] {
                _ if is_known => {}
                Unknown::Operand { .. } => {}
                Unknown::Union { ty: None, sources } if matches!(sources[..], [Source::Column(..)]) => {
                    learnt = Some(Widening::Join)
                }
                Unknown::Union { .. } => learnt = learnt.or(Some(Widening::Variable)),
            });
        });
        let Some(widening) = scan.notes.widening.or(learnt).or(scan.unfiltered.map(|_| Widening::Condition)) else {
            // It is joined with a table that is read whole. No look would narrow that, but a conflict on it is not certain.
            read.widening = read.widening.or((scan.conditioned && read.rows == Filter::Any).then_some(Widening::Join));
            return None;
        };
        read.widening = Some(widening);
        self.note_widening(scan.relation, widening);
        Some(widening)
    }

    fn scan_template(
        &mut self,
        ordered: Ordered,
        widening: Option<Widening>,
        used: &BTreeSet<usize>,
        writes: &[WriteFilters],
    ) -> ScanTemplate {
        let Ordered { id, read, rows, mut conditions, selectivity } = ordered;
        let table = self.table_to_ask(id);
        let scan = &self.scans[id];
        let Scan { relation, notes, .. } = scan;
        let is_pinned = read.is_none_or(|read| pins_one_row(relation, &self.template.reads[read].rows));
        let write = writes.iter().position(|write| write.scan == Some(id)).map(|write| &self.template.writes[write]);
        // The certifier knows that two writers of one row were not concurrent, if both have claimed it.
        let is_claimed = is_pinned && write.is_some_and(|write| !write.claim_key.is_empty());
        let finds_by = notes.finds_by.filter(|_| !is_claimed && scan.visibility == Visibility::Snapshot);
        let columns = finds_by.unwrap_or(scan.columns) | ColumnSet::EXISTENCE;

        let is_skipping = |page: &PageTemplate| matches!(page.kind, PageKind::Skipping { .. });
        let is_countable = |page: &&PageTemplate| {
            // SKIP LOCKED reaches into the views and subqueries under it, and a function can drop rows by returning none.
            !is_pinned
                && table.is_some()
                && self.trusts_text()
                && !self.returns_sets
                && scan.unfiltered.is_none()
                && (is_skipping(page) || !self.look.skips_locked)
                && (!relation.row_security || notes.has_session_privileges)
                && !matches!(page.kind, PageKind::Skipping { seen: None, .. })
        };
        let page = notes.page.as_ref().filter(is_countable).cloned();
        conditions.retain(|_| table.is_some());
        if self.look.has_users_operators {
            conditions.iter_mut().for_each(|each| {
                *each = Arc::new(Condition {
                    text: each.text.clone(),
                    columns: each.columns.clone(),
                    runs_users_code: true,
                })
            });
        }
        let mut deciding = notes.policies.columns | ColumnSet::EXISTENCE;
        deciding |= self.catalog.family(relation.table).fold(ColumnSet::NONE, |all, member| all | member.partition_key);
        let paged = page.iter().flat_map(|page| &page.conditions);
        deciding |= conditions.iter().chain(paged).flat_map(|condition| condition.columns.iter().copied()).collect();
        deciding |= page.iter().flat_map(|page| &page.order).map(|(column, _)| *column).collect();
        let mut tested = deciding;
        rows.each_term(&mut |column, _| tested |= column.map_or(ColumnSet::NONE, ColumnSet::of));
        let is_worth_listing = table.is_some()
            && !is_pinned
            && selectivity != Selectivity::Unrestricted
            && (tested | columns != tested
                || write.is_some_and(|write| !write.reported && !write.columns.intersects(tested)));
        let key = is_worth_listing.then(|| listing_key(scan)).flatten().unwrap_or_default();

        let sources = used.iter().flat_map(|unknown| match &self.look.unknowns[*unknown] {
            Unknown::Union { sources, .. } => &sources[..],
            Unknown::Operand { .. } => &[],
        });
        let wanted = sources.filter_map(|source| {
            if let Source::Column(scan, column, _) = source { (*scan == id).then_some(*column) } else { None }
        });
        let wanted: Vec<_> = wanted.collect::<BTreeSet<_>>().into_iter().collect();
        let becomes_exact = table.is_some()
            && (widening != Some(Widening::Limit) || page.is_some())
            && (widening != Some(Widening::Condition) || !conditions.is_empty());
        let is_asked = table.is_some() && (!key.is_empty() || !wanted.is_empty() || page.is_some());
        let uses_policies = !is_pinned && notes.policies.filter.is_some();
        let secured = (relation.row_security && (is_asked || uses_policies))
            .then_some((relation.id, notes.policies.filter.is_some()));
        let template = ScanTemplate {
            id,
            family: relation.table,
            read,
            cause: scan.cause,
            rows,
            columns,
            deciding,
            table,
            conditions,
            key,
            wanted,
            page,
            becomes_exact,
        };
        self.look.secured.extend(secured);
        template
    }

    /// The scan's table, if a query of the session's can see every row that the scan could.
    fn table_to_ask(&self, id: ScanId) -> Option<Arc<Table>> {
        let Scan { relation, notes, visibility, .. } = &self.scans[id];
        let role = &self.context.environment.filter(|_| self.may_ask())?.role;
        // A write may see rows that a SELECT would not.
        let has_same_policies =
            notes.policies.filter.is_some() && notes.policies.are_repeatable && !notes.is_target && self.trusts_text();
        let sees_all = *visibility == Visibility::Snapshot
            && !relation.temporary
            && self.catalog.family(relation.table).all(|member| member.kind != RelationKind::Foreign)
            && relation.columns.iter().all(|column| self.catalog.may_select(role, relation, column))
            && (has_same_policies || !self.catalog.policies_bind(role, relation));
        let columns = relation.columns.iter().map(|column| (column.id, column.name.clone(), column.ty.clone()));
        sees_all.then(|| {
            Arc::new(Table { schema: relation.schema.clone(), name: relation.name.clone(), columns: columns.collect() })
        })
    }
}

fn selectivity(scan: &Scan, rows: &Filter, has_conditions: bool) -> Selectivity {
    let is_equated = |column: &ColumnId| {
        rows.always_tests(*column, |check| matches!(check, Check::Compare(Comparator::Equal, _) | Check::Same(_)))
    };
    let is_indexed = scan
        .relation
        .indexes
        .iter()
        .any(|index| index.columns.first().is_some_and(|first| first.as_ref().is_some_and(is_equated)));
    match () {
        () if unique_keys(scan.relation).any(|key| key.iter().all(is_equated)) => Selectivity::ByKey,
        () if is_indexed || scan.notes.page.is_some() => Selectivity::ByIndex,
        () if has_conditions || *rows != Filter::Any => Selectivity::ByCondition,
        () => Selectivity::Unrestricted,
    }
}

/// The columns by which writers' images are most likely to name the scan's rows.
fn listing_key(scan: &Scan) -> Option<Vec<ColumnId>> {
    let relation = scan.relation;
    let primary = relation.primary_key().and_then(|index| index.columns.iter().copied().collect());
    let is_compared = |column: &ColumnId| {
        relation.column_by_id(*column).is_some_and(|column| column.ty.comparison != Comparison::Opaque)
    };
    primary.into_iter().chain(unique_keys(relation)).find(|key| key.iter().all(is_compared))
}

/// The unknowns that some filter needs, directly or not.
fn used_unknowns<'f>(
    unknowns: &[Unknown],
    scans: impl Iterator<Item = &'f Filter>,
    writes: &'f [WriteFilters],
) -> BTreeSet<usize> {
    let (mut used, mut pending) = (BTreeSet::new(), Vec::new());
    for filter in scans.chain(writes.iter().flat_map(|write| [&write.before, &write.after])) {
        filter.each_term(&mut |_, term| term.each_learnt(&mut |unknown| pending.push(unknown)));
    }
    while let Some(unknown) = pending.pop() {
        if let (true, Unknown::Union { sources, .. }) = (used.insert(unknown), &unknowns[unknown]) {
            let terms =
                sources.iter().filter_map(|source| if let Source::Term(term) = source { Some(term) } else { None });
            terms.for_each(|term| term.each_learnt(&mut |unknown| pending.push(unknown)));
        }
    }
    used
}
