//! Works out what a statement shape reads and writes, through the views, routines and constraints behind it.
//!
//! Every step either accounts for all that a piece of syntax can do, or fails with [`Unanalyzable`], which makes the whole
//! statement read and write everything.

mod cascade;
mod change;
mod condition;
mod conflict;
mod consequence;
mod constraint;
mod define;
mod dialect;
mod dynamic;
mod formula;
mod frame;
mod from;
mod generated;
mod images;
mod locks;
mod node;
mod page;
mod policy;
mod query;
mod routine;
mod scope;
mod second_look;
mod spelt;
mod target;
mod temporary;
mod trigger;
mod utility;
mod value;
mod variable;

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;

use self::cascade::Cascade;
use self::formula::{Formula, Var};
use self::frame::{Frame, Path, Visit, VisitKey};
use self::generated::GeneratedNotes;
use self::node::{Scan, ScanId};
use self::page::Aggregate;
use self::second_look::LookNotes;
use self::spelt::Conjunct;
use super::template::{AccessTemplate, Filter, ReadTemplate, Term};
use super::{
    Directives, Effects, Environment, Fallback, Plan, Reached, Returning, SchemaUse, SessionUse, Source, Unanalyzable,
};
use crate::catalog::{Catalog, Relation, RoutineId, Type};
use crate::footprint::{ColumnId, ColumnSet, Extent, Origin, Visibility, Widening};

/// Steps of work for one plan, which take well under a second.
const FUEL: usize = 2_000_000;
/// Reads and writes in one plan.
const MAX_ACCESSES: usize = 2_000;
/// How deep expressions, queries, views, routines and triggers may lie inside each other, all counted together.
const MAX_DEPTH: usize = 250;

type PlanResult<T> = Result<T, Unanalyzable>;

/// What plans are made against.
#[derive(Clone, Copy)]
pub struct Context<'c> {
    pub catalog: Option<&'c Catalog>,
    pub environment: Option<&'c Environment>,
    pub directives: &'c Directives,
}

impl Context<'_> {
    /// The session's search path.
    fn path(&self) -> Path {
        self.environment.map_or(Path::Any, |environment| Path::Exact(environment.schemas[..].into()))
    }
}

pub fn plan(context: Context, source: &Source) -> Plan {
    let (language, origin, empty) = (source.dialect.language(), source.origin(), Catalog::default());
    let catalog = context.catalog.unwrap_or(&empty);
    let attempt = |context: Context<'_>| {
        let mut planner = Planner::new(context, catalog, source);
        planner.statement(source).and_then(|()| planner.finish(&origin))
    };
    let planned = match attempt(context) {
        // The statement may change the search path and then run routines, whose names may mean other tables. Plan it
        // again without assuming any path.
        Ok((_, true)) if context.environment.is_some() => attempt(Context { environment: None, ..context }),
        planned => planned,
    };
    let mut plan = match planned {
        Ok((plan, _)) => plan,
        Err(cause) => {
            let planner = Planner::new(context, catalog, source);
            let commits = language.may_commit(source, catalog, &|routine| planner.declaration(routine).is_some());
            cause.into_plan(source, commits, context.directives)
        }
    };
    plan.session_use.commits_and_unlocks = plan.effects.commits && language.may_unlock_all(source, catalog);
    plan
}

struct Variable {
    ty: Arc<Type>,
    column: Option<(ScanId, ColumnId)>,
    /// Some name stands for its value in another type than the column's.
    is_recast: bool,
}

/// What the expressions of the current SELECT have shown so far.
#[derive(Default)]
struct Level {
    /// The scans of subqueries that are not yet attached to a node.
    subqueries: Vec<ScanId>,
    aggregates: bool,
    /// An aggregate uses only columns of outer queries, and so belongs to one of those.
    outer_aggregates: bool,
    /// Names that were found in its own FROM clause.
    own_references: usize,
    windows: bool,
    grouping_sets: bool,
    in_condition: bool,
    /// The scans whose columns its conditions have used, in the order of use.
    conditioned: Vec<ScanId>,
    /// For each conjunct of its conditions, the text if the server can evaluate that again.
    conjuncts: Vec<Option<Rc<Conjunct>>>,
    calls: Vec<Aggregate>,
    /// The tables that it locks, or none for all, if it does.
    locks: Option<Vec<String>>,
}

/// Counts of what has been planned so far. Comparing the counts before and after a piece of syntax tells whether it
/// holds such a thing.
#[derive(Clone, Copy, Default)]
struct Marks {
    writes: usize,
    /// Calls of users' routines.
    routines: usize,
    volatile_calls: usize,
    /// Expressions that can raise an error for some rows and not for others.
    fallible: usize,
    /// Tables and routines, for which the server might not give the same result again later in the transaction.
    unrepeatable: usize,
    /// Calls of routines that are not marked IMMUTABLE.
    mutable_calls: usize,
    /// Calls of routines that a user wrote, and that are no part of an extension.
    users_code: usize,
    /// Comparisons that a formula leaves out or may overstate.
    approximations: usize,
    /// Tables and views.
    relations: usize,
    /// Calls of routines that write, outside triggers.
    writing_calls: usize,
    /// Items of FROM clauses, and subqueries in expressions.
    row_sources: usize,
    /// Those items that are neither a name nor a join: subqueries and functions, which may be lateral.
    derived_tables: usize,
    /// Values that are made up outside any condition: numbers from sequences, random values and times.
    generators: usize,
    /// The calls that make such values, if a replay may be given the same.
    holdable_calls: usize,
}

struct Planner<'c> {
    context: Context<'c>,
    /// Empty if the context has none.
    catalog: &'c Catalog,
    frame: Frame,
    level: Level,
    vars: Vec<Variable>,
    scans: Vec<Scan<'c>>,
    template: AccessTemplate,
    effects: Effects,
    returning: Option<Returning>,
    fallbacks: Vec<Fallback>,
    /// Routines that the statement may run somewhere, with arguments that we do not follow.
    pending_routines: BTreeSet<RoutineId>,
    visits: HashMap<VisitKey, Visit>,
    marks: Marks,
    /// Some function returns a set, so a row in which it stands may become any number of rows.
    returns_sets: bool,
    /// Some operator may run a user's routine. Which expression it stands in is not known.
    uses_own_operators: bool,
    /// A `Cell`, because looking a name up takes `&self` and records any reliance on the search path.
    session_use: Cell<SessionUse>,
    reached: Reached,
    revisions: u64,
    schema_use: SchemaUse,
    /// The session's private tables, and those that the statement has made so far.
    private_tables: BTreeSet<String>,
    look: LookNotes,
    generated: GeneratedNotes,
    /// The tables that the next query locks, or none for all, if it does.
    next_locks: Option<Vec<String>>,
    cascades: Vec<Cascade<'c>>,
    widenings: Vec<(String, Widening)>,
    named_settings: Vec<Option<Term>>,
    /// Names resolved so far.
    references: usize,
    /// Some statement has a WHERE clause.
    filters: bool,
    /// Something may change the search path or the role while the statement runs.
    moves_path: bool,
    /// The statement is a DO block, whose statements look their names up one by one.
    is_block: bool,
    /// The backend may have looked the statement's names up in an older catalog.
    outlives_catalog: bool,
    depth: usize,
    fuel: usize,
}

impl<'c> Planner<'c> {
    fn new(context: Context<'c>, catalog: &'c Catalog, source: &Source) -> Self {
        let language = source.dialect.language();
        let utc = context.environment.is_some_and(|environment| language.is_utc(environment));
        let replica = context.environment.map(|environment| language.is_replica(environment));
        Self {
            context,
            catalog,
            frame: Frame::session(context.path(), source.lexing(), replica),
            level: Level::default(),
            vars: Vec::new(),
            scans: Vec::new(),
            template: AccessTemplate {
                dialect: source.dialect,
                utc,
                unicode: catalog.unicode,
                has_own_casts: catalog.particulars.has_own_casts,
                ..AccessTemplate::default()
            },
            effects: Effects::default(),
            returning: None,
            fallbacks: Vec::new(),
            pending_routines: BTreeSet::new(),
            visits: HashMap::default(),
            marks: Marks::default(),
            returns_sets: false,
            uses_own_operators: false,
            session_use: Cell::default(),
            reached: Reached::new(),
            revisions: 0,
            schema_use: SchemaUse { has_catalog: context.catalog.is_some(), ..SchemaUse::default() },
            private_tables: source.private_tables.iter().cloned().collect(),
            look: LookNotes::default(),
            generated: GeneratedNotes::default(),
            next_locks: None,
            cascades: Vec::new(),
            widenings: Vec::new(),
            named_settings: Vec::new(),
            references: 0,
            filters: false,
            moves_path: false,
            is_block: false,
            outlives_catalog: source.outlives_catalog(),
            depth: 0,
            fuel: FUEL,
        }
    }

    fn spend(&mut self, steps: usize) -> PlanResult<()> {
        let accesses = self.scans.len() + self.template.reads.len() + self.template.writes.len();
        let fuel = self.fuel.checked_sub(steps).filter(|_| accesses <= MAX_ACCESSES);
        self.fuel = fuel.ok_or_else(Unanalyzable::too_large)?;
        Ok(())
    }

    fn descend<T>(&mut self, plan: impl FnOnce(&mut Self) -> PlanResult<T>) -> PlanResult<T> {
        self.spend(1)?;
        if self.depth >= MAX_DEPTH {
            return Err(Unanalyzable::too_deep());
        }
        self.depth += 1;
        let planned = plan(self);
        self.depth -= 1;
        planned
    }

    fn new_var(&mut self, ty: Arc<Type>, column: Option<(ScanId, ColumnId)>) -> Var {
        self.vars.push(Variable { ty, column, is_recast: false });
        self.vars.len() - 1
    }

    fn note_session_use(&self, note: impl FnOnce(&mut SessionUse)) {
        let mut session_use = self.session_use.get();
        note(&mut session_use);
        self.session_use.set(session_use);
    }

    fn fall_back(&mut self, relation: &Relation, why: &str) {
        let fallback = Fallback { table: Some(relation.qualified_name()), why: why.into() };
        if !relation.temporary && !self.fallbacks.contains(&fallback) {
            self.fallbacks.push(fallback);
        }
    }

    fn note_widening(&mut self, relation: &Relation, widening: Widening) {
        let noted = (relation.qualified_name(), widening);
        if !relation.temporary && !self.widenings.contains(&noted) {
            self.widenings.push(noted);
        }
    }

    fn fall_back_on_everything(&mut self, why: &str) {
        self.fallbacks.push(Fallback { table: None, why: why.into() });
    }

    fn read(&mut self, relation: &Relation, read: impl FnOnce(ReadTemplate) -> ReadTemplate) {
        self.note_name(&relation.name);
        if !relation.temporary {
            self.read_extent(Extent::Table(relation.table), read);
        }
    }

    /// Adds a read, which starts out as one of all rows and columns.
    fn read_extent(&mut self, extent: Extent, read: impl FnOnce(ReadTemplate) -> ReadTemplate) {
        self.add_read(read(ReadTemplate::whole(extent, self.frame.cause)));
    }

    /// Gives its place among the reads, unless it is left out.
    fn add_read(&mut self, mut read: ReadTemplate) -> Option<usize> {
        read.columns |= ColumnSet::EXISTENCE;
        if read.visibility == Visibility::Absence && self.frame.catches {
            read.visibility = Visibility::Latest;
        }
        if self.context.directives.skip_reads || read.rows == Filter::Never {
            return None;
        }
        let reads = &mut self.template.reads;
        Some(reads.iter().position(|known| *known == read).unwrap_or_else(|| {
            reads.push(read);
            reads.len() - 1
        }))
    }

    /// Adds the read of a scan.
    fn read_scan(&mut self, id: ScanId) -> Option<usize> {
        let scan = &self.scans[id];
        let (relation, needs) = (scan.relation, scan.need());
        let rows = needs.project(&scan.vars).without_learnt();
        let partner = scan.partner.clone();
        let partner = partner.map(|(write, row)| (write, Formula::all([needs, row]).project(&scan.vars).of_images()));
        let partner = partner.filter(|(_, rows)| *rows != Filter::Any);
        let why = "none of its conditions compares one of its columns with a known value";
        let why = scan.unfiltered.or((scan.conditioned && self.filters).then_some(why));
        let read = ReadTemplate {
            columns: scan.columns,
            rows,
            visibility: scan.visibility,
            partner,
            may_fail_on_others: scan.may_fail_on_others,
            waiting: scan.waiting.clone(),
            ..ReadTemplate::whole(Extent::Table(relation.table), scan.cause)
        };
        let is_whole = read.rows == Filter::Any && read.partner.is_none() && !self.context.directives.skip_reads;
        why.filter(|_| is_whole).into_iter().for_each(|why| self.fall_back(relation, why));
        if relation.temporary { None } else { self.add_read(read) }
    }

    /// The plan, and whether the names in its routines may have been looked up along the wrong path.
    fn finish(mut self, origin: &Origin) -> PlanResult<(Plan, bool)> {
        self.pending_routines.extend(&self.catalog.ambient);
        self.run_pending_routines(0)?;
        let checks = std::mem::take(&mut self.template.reads);
        let kept: Vec<_> = (0..self.scans.len()).filter(|scan| !self.scans[*scan].discarded).collect();
        let reads: Vec<_> = kept.into_iter().map(|scan| (scan, self.read_scan(scan))).collect();
        let look = self.second_look(&reads);
        self.template.reads.extend(checks);
        self.template.utc &= !self.moves_path;
        let misled = self.moves_path && (self.is_block || !self.visits.is_empty() || self.returning.is_some());
        let generated = self.generated_values(origin.as_str());
        let session_use = SessionUse { calls_routines: self.marks.routines > 0, ..self.session_use.get() };
        let Self {
            effects,
            returning,
            fallbacks,
            reached,
            revisions,
            schema_use,
            widenings,
            named_settings,
            template,
            ..
        } = self;
        let (origin, exports_snapshot) = (origin.clone(), template.dialect.language().exports_snapshot(origin));
        Ok((
            Plan {
                origin,
                effects,
                returning,
                fallbacks,
                exports_snapshot,
                session_use,
                reached,
                revisions,
                schema_use,
                widenings,
                generated,
                look,
                named_settings,
                template,
            },
            misled,
        ))
    }
}
