//! One run of one statement, in either protocol, and how it is built from a query, a portal or an EXECUTE.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::facts::LevelCheck;
use super::generated::Generating;
use super::names::{Entry, Portal, Prepared};
use super::outdated::FirstResult;
use super::rewrite::Hidden;
use super::schedule::{Leeway, Prelude};
use super::server::EarlyRead;
use super::{Flow, Session};
use crate::catalog::Reach;
use crate::certify::Tick;
use crate::coordinator::{Driver, PlanKey};
use crate::footprint::{Footprint, Origin};
use crate::postgres::wire::frontend::Bind;
use crate::postgres::wire::{Fields, code};
use crate::sql::analysis::{Arguments, Ending, Execution, Plan, SecondLook, Source};
use crate::sql::postgres::control::{Command, Data, Statement};
use crate::transaction::{Planned, Policy};

/// A statement prepared by the protocol can itself be an EXECUTE.
const MAX_EXECUTE_DEPTH: usize = 8;

pub struct Run {
    pub command: Command,
    execution: Option<(Execution, Origin)>,
    pub hidden: Hidden,
    /// The hidden columns are the ones that the execution asked for.
    pub has_images: bool,
    /// The proxy refuses the statement: the backend is sent something that fails, and the client this error.
    pub refusal: Option<Fields>,
    pub inner_commit: InnerCommit,
    /// Set if it may export a snapshot: the cells of its result, among which is the identifier.
    pub exported: Option<Vec<Arc<str>>>,
    /// It is SQL that adds or removes prepared statements.
    pub changes_statements: bool,
    /// It leaves a transaction that has moved to READ COMMITTED at that level.
    pub keeps_level: bool,
    /// The tick before the backend could take a snapshot for it, if it may have one of its own.
    sent: Option<Tick>,
    pub generating: Option<Generating>,
    /// What it may change in the catalog, if it commits by itself.
    pub reach: Option<Reach>,
    /// It is an EXECUTE, whose errors may point into the text of the PREPARE.
    pub is_indirect: bool,
}

/// Whether a statement commits by itself, as a procedure can.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InnerCommit {
    Never,
    /// It may. Unless it gets a verdict beforehand, it has to run in a block, where a commit fails.
    Possible,
    /// It may, and has had its verdict.
    Certified,
    /// It may, and may also release all advisory locks. It would then go on without the lock by which the successor of
    /// a dead proxy finds this session. So it always runs in a block.
    MayReleaseFenceLock,
}

impl Run {
    pub fn new(command: Command) -> Box<Self> {
        Box::new(Self {
            command,
            execution: None,
            hidden: Hidden::default(),
            has_images: false,
            refusal: None,
            inner_commit: InnerCommit::Never,
            exported: None,
            changes_statements: false,
            keeps_level: false,
            sent: None,
            generating: None,
            reach: Some(Reach::Anything),
            is_indirect: false,
        })
    }

    /// Call when the backend has answered, or is presumed to have run it. `may_go_on` says that it may not have reached its end.
    pub fn time<E>(&mut self, transaction: &Driver<E>, may_go_on: bool) {
        if let Some((execution, _)) = &mut self.execution {
            execution.set_snapshot(transaction.snapshot_of(self.sent, may_go_on));
        }
    }

    pub fn row(&mut self, hidden_cells: &[Option<&[u8]>]) {
        if let Some((execution, _)) = self.execution.as_mut().filter(|_| self.has_images) {
            execution.row(hidden_cells);
        }
    }

    /// Whether it wants the client's own cells of each row.
    pub fn watches_result(&self) -> bool {
        self.execution.as_ref().is_some_and(|(execution, _)| execution.watches_result())
    }

    pub fn result_row(&mut self, cells: &[Option<&[u8]>]) {
        self.execution.iter_mut().for_each(|(execution, _)| execution.result_row(cells));
    }

    pub fn copy_data(&mut self, data: &[u8]) {
        if let Some((execution, _)) = &mut self.execution {
            execution.copy_data(data);
        }
    }

    fn relies_on_zone(&self) -> bool {
        self.execution.as_ref().is_some_and(|(execution, _)| execution.relies_on_zone())
    }

    /// The reads of a portal that has been bound.
    pub fn reads_if_run(self) -> Footprint {
        self.execution.map(|(execution, _)| execution.reads_if_run()).unwrap_or_default()
    }

    pub fn finish_for_look(&mut self, ending: Ending) -> Option<(Footprint, Option<SecondLook>)> {
        let mut footprint = Footprint::default();
        let look = self.execution.take()?.0.finish_for_look(ending, &mut footprint);
        Some((footprint, look))
    }

    pub fn finish(&mut self, ending: Ending) -> Option<(Footprint, Origin)> {
        let (execution, origin) = self.execution.take()?;
        let mut footprint = Footprint::default();
        execution.finish(ending, &mut footprint);
        Some((footprint, origin))
    }
}

/// What a command comes to once EXECUTE and FETCH are followed to what they run.
pub enum Target {
    Itself,
    Statement { entry: Entry, direct: bool },
    Portal(Arc<Portal>),
}

impl Target {
    pub fn command<'a>(&'a self, itself: &'a Command) -> &'a Command {
        self.entry().map_or(itself, |entry| &entry.prepared.statement.command)
    }

    pub fn entry(&self) -> Option<&Entry> {
        match self {
            Self::Itself => None,
            Self::Statement { entry, .. } => Some(entry),
            Self::Portal(portal) => Some(&portal.entry),
        }
    }
}

impl Session {
    /// Plans a statement that the transaction is going to send.
    pub(super) async fn plan(&mut self, source: Arc<Source>) -> Planned {
        let generation = self.settings.planning.version().generation;
        let planned = self.transaction.plan(&mut self.settings.planning, source).await;
        self.note_catalog_since(generation);
        planned
    }

    /// A prepared statement may go on using a table that a new one hides, so each is marked when the catalog changes.
    pub(super) fn note_catalog_since(&mut self, generation: u64) {
        if self.settings.planning.version().generation != generation {
            self.names.outlive(Source::outlive_catalog);
        }
    }

    /// Plans a prepared statement, whose parameters keep the types that they were declared with or first given.
    pub(super) async fn plan_prepared(&mut self, entry: &Entry, source: Arc<Source>) -> Planned {
        let Prepared { declared_types, prepare, .. } = &*entry.prepared;
        // Such a type has a check or a collation that the text of the statement does not show.
        let has_check_or_collation = self.settings.planning.version().catalog.as_ref().is_some_and(|catalog| {
            declared_types.iter().any(|id| catalog.particulars.has_check_or_collation(*id))
                || prepare.as_ref().is_some_and(|prepare| prepare.declares_type_with_check_or_collation(catalog))
        });
        let generation = self.settings.planning.version().generation;
        let mut planned = self.plan(if has_check_or_collation { Prepared::unknown_source() } else { source }).await;
        // The source was taken from its entry before planning brought a newer catalog, and so has missed its mark.
        if self.settings.planning.version().generation != generation {
            Arc::make_mut(&mut planned.source).outlive_catalog();
            planned = self.plan(planned.source).await;
        }
        let has_other_types =
            |first: &Arc<Plan>| !Arc::ptr_eq(first, &planned.plan) && !first.types_parameters_like(&planned.plan);
        if entry.parsed_as.as_ref().is_some_and(has_other_types) {
            Arc::make_mut(&mut planned.source).outlive_types();
        }
        planned
    }

    pub(super) fn resolve(&self, command: &Command) -> Target {
        let mut target = Target::Itself;
        for depth in 0..MAX_EXECUTE_DEPTH {
            target = match target.command(command) {
                Command::Execute(name) => {
                    let entry =
                        self.names.statements.get(name).cloned().unwrap_or_else(|| Entry::plain(Prepared::unknown()));
                    Target::Statement { entry, direct: depth == 0 }
                }
                // A cursor that SQL declared had its whole footprint recorded then.
                Command::Fetch(name) => match self.names.portals.get(name) {
                    Some(portal) if !portal.entry.prepared.statement.command.ends_transaction() => {
                        Target::Portal(portal.clone())
                    }
                    _ => break,
                },
                _ => break,
            };
        }
        target
    }

    /// Builds the run of a statement that is not a data statement itself, though it may execute one.
    /// `source` is the statement's own, and `text` gives the masked text that its span refers to.
    pub(super) async fn indirect_run(
        &mut self,
        statement: &Statement,
        source: Option<&Source>,
        text: &[u8],
        (leeway, preludes): (Leeway, &mut Vec<Prelude>),
    ) -> Flow<Box<Run>> {
        let was_stale = self.settings.planning.is_stale;
        let mut run = match self.resolve(&statement.command) {
            Target::Itself => {
                let mut run = Run::new(statement.command.clone());
                if let Command::Prepare { name, body } = &statement.command {
                    self.propose_prepared(name, &text[statement.span.clone()], *body);
                    run.changes_statements = true;
                }
                run
            }
            Target::Portal(portal) => self.portal_run(&portal),
            Target::Statement { entry, direct } => {
                let command = entry.prepared.statement.command.clone();
                let mut run = match (&command, entry.source.clone()) {
                    (Command::Data(_), Some(body)) => {
                        // An argument that is no constant may call anything, so then the EXECUTE as a whole is unknown.
                        let plain = direct && source.is_some_and(Source::has_plain_arguments);
                        let planned =
                            self.plan_prepared(&entry, if plain { body } else { Prepared::unknown_source() }).await;
                        let prepare = entry.prepared.prepare.as_deref();
                        // Types that the protocol declared are not in any text, so the arguments cannot be read.
                        let readable = plain && (prepare.is_some() || entry.prepared.declared_types.is_empty());
                        let execute = source.filter(|_| readable);
                        let arguments =
                            execute.map_or(Arguments::Unknown, |execute| Arguments::Execute { execute, prepare });
                        let refusal = self.schedule(&planned, arguments, leeway, preludes).await?;
                        let mut run = self.start_run(command, &planned, arguments);
                        run.refusal = refusal.or(run.refusal);
                        run
                    }
                    (Command::Prepare { .. }, _) => {
                        Run::new(Command::Unsupported("EXECUTE of a PREPARE; run the PREPARE itself"))
                    }
                    _ => Run::new(command),
                };
                run.hidden = entry.hidden;
                run
            }
        };
        // The backend may read the literals now. The time zone is unknown, and may change again before a probe sees it.
        if let (Command::Prepare { name, .. } | Command::Execute(name), true) = (&statement.command, was_stale) {
            self.names.outlive_one(name, Source::outlive_settings);
        }
        run.is_indirect = matches!(statement.command, Command::Execute(_));
        if matches!(run.command, Command::Execute(_)) {
            run.command = Command::Unsupported("EXECUTE is nested too deeply; execute the innermost statement");
        }
        Ok(run)
    }

    fn propose_prepared(&mut self, name: &[u8], text: &[u8], body: usize) {
        let lexing = self.settings.lexing;
        let source = |text| Some(Arc::new(Source::new(text, lexing)));
        let statement = Statement { span: 0..0, command: Command::Data(Data::Query), level_clauses: Vec::new() };
        let prepared = Prepared {
            text: Bytes::new(),
            lexing,
            statement,
            source: source(&text[body.min(text.len())..]),
            prepare: source(text),
            declared_types: Vec::new(),
            types: OnceLock::new(),
            result: FirstResult::default(),
        };
        let planned = prepared
            .source
            .clone()
            .map(|source| self.transaction.plan_provisionally(&mut self.settings.planning, source).0);
        planned.iter().for_each(|planned| self.presume_literals_checked(planned));
        let parsed_as = planned.map(|planned| planned.plan);
        self.names.statements.propose(name, Some(Entry { parsed_as, ..Entry::plain(Arc::new(prepared)) }));
    }

    /// Builds the run of a portal that holds a data statement.
    pub(super) fn portal_run(&mut self, portal: &Portal) -> Box<Run> {
        self.facts.waiting_portal.take_if(|waiting| std::ptr::eq(&**waiting, portal));
        let mut run = self.bound_run(portal);
        if let Some(planned) = &portal.planned {
            // Its routines look their names up, and its casts the time zone, only as it runs.
            let session_use = planned.plan.session_use;
            let relies = session_use.calls_routines && session_use.relies_on_search_path || run.relies_on_zone();
            self.facts.settings.may_be_misplanned |= relies
                && (self.settings.planning.is_stale
                    || planned.environment.as_ref() != self.settings.planning.environment());
            self.note_plan(&mut run, planned, portal.settings_changes == self.settings.watch.changes());
        }
        // A portal that is run in parts is not given again in a replay.
        run.generating = portal.generating.clone().filter(|_| !portal.has_started.swap(true, Relaxed));
        // Executing a finished write again is an error, but with our RETURNING the backend would just return no rows.
        if run.hidden.is_whole_result && portal.executed.swap(true, Relaxed) {
            let name = String::from_utf8_lossy(portal.bind.reader().string().unwrap_or_default());
            run.refusal =
                Some(Fields::error(code::NOT_IN_PREREQUISITE_STATE, format!("portal \"{name}\" cannot be run")));
        }
        run
    }

    /// The same, with no effect on the transaction.
    pub(super) fn bound_run(&self, portal: &Portal) -> Box<Run> {
        let prepared = &portal.entry.prepared;
        let mut run = Run::new(prepared.statement.command.clone());
        (run.hidden, run.has_images) = (portal.entry.hidden, portal.has_images);
        run.sent = portal.sent;
        if let (Some(planned), Ok(bind)) = (&portal.planned, Bind::read(&mut portal.bind.reader())) {
            let parameters = prepared.parameters(&bind);
            let arguments = parameters.as_deref().map_or(Arguments::Unknown, Arguments::Bound);
            self.attach(&mut run, planned, arguments, |column| bind.is_result_binary(column));
        }
        run
    }

    /// Builds the run of a data statement, and notes what it may do.
    pub(super) fn start_run(&mut self, command: Command, planned: &Planned, arguments: Arguments) -> Box<Run> {
        let mut run = Run::new(command);
        run.sent = self.transaction.time_statement();
        self.attach(&mut run, planned, arguments, |_| false);
        self.note_plan(&mut run, planned, true);
        run
    }

    fn attach(&self, run: &mut Run, planned: &Planned, arguments: Arguments, is_result_binary: impl Fn(usize) -> bool) {
        let mut execution = Execution::new(planned.plan.clone(), &planned.source, arguments, self.settings.lexing.utf8);
        if let Arguments::Bound(parameters) = arguments
            && self.transaction.setup().policy != Policy::Observe
        {
            execution.keep_for_look(&planned.source, parameters, is_result_binary);
        }
        if self.transaction.has_statement_snapshots() {
            execution.distrust_subqueries();
        }
        run.execution = Some((execution, planned.plan.origin.clone()));
    }

    /// Counts the waiting portal as run, since something else is about to run that could fetch from it. No rollback to
    /// a savepoint may forget that: the portal outlives it.
    pub(super) fn presume_waiting_portal_run(&mut self) {
        let Some(portal) = self.facts.waiting_portal.take() else { return };
        let mut run = self.bound_run(&portal);
        portal.planned.iter().for_each(|planned| self.note_plan(&mut run, planned, false));
        self.record_as_run(&mut run);
    }

    /// The same where the backend is about to commit, for a portal whose routines may have run when it was planned.
    pub(super) fn presume_planned_portal_run(&mut self) {
        if self.server.predicted().is_autocommit()
            && self.facts.waiting_portal.as_ref().is_some_and(|portal| portal.calls_routines())
        {
            self.presume_waiting_portal_run();
        }
    }

    /// Counts a statement as run when it is parsed, if reading one of its strings may run the check of a domain.
    pub(super) fn presume_literals_checked(&mut self, planned: &Planned) {
        if planned.plan.session_use.checks_literals && planned.source.has_strings() {
            self.transaction.before_snapshot();
            let mut run = self.start_run(Command::Data(Data::Other), planned, Arguments::Unknown);
            self.record_as_run(&mut run);
        }
    }

    fn record_as_run(&mut self, run: &mut Run) {
        run.time(&self.transaction, true);
        if let Some((footprint, _)) = run.finish(Ending::Completed { rows: None, imaged: false }) {
            self.transaction.ledger_mut().record_for_good(footprint);
        }
    }

    /// The run of a Parse or a Bind that has failed, if it may have called a routine first.
    pub(super) fn failed_run(&mut self, early_read: EarlyRead) -> Box<Run> {
        let mut run = match early_read {
            EarlyRead::Parse(planned) => self.start_run(Command::Data(Data::Other), &planned, Arguments::Unknown),
            EarlyRead::Bind(portal) if portal.calls_routines() => self.portal_run(&portal),
            EarlyRead::Bind(_) => Run::new(Command::Data(Data::Other)),
        };
        run.refusal = None;
        run
    }

    pub(super) fn inner_commit(&self, command: &Command, plan: &Plan) -> InnerCommit {
        match command {
            Command::Data(Data::Stepwise) => InnerCommit::Possible,
            _ if !plan.effects.commits => InnerCommit::Never,
            _ if plan.session_use.commits_and_unlocks && self.database.fencing_token().is_some() => {
                InnerCommit::MayReleaseFenceLock
            }
            _ => InnerCommit::Possible,
        }
    }

    /// Whether no reply has shown the snapshot to be taken yet, and this statement is known to be slow to answer.
    pub(super) fn is_slow_to_answer(&self, plan: PlanKey) -> bool {
        self.facts.first_reply.is_pending() && self.database.slow_plans.contains(plan)
    }

    /// Notes everything that follows from a statement's plan, before the statement is sent. `portal_is_current` says that no
    /// setting has changed since the backend read its values.
    fn note_plan(&mut self, run: &mut Run, planned: &Planned, portal_is_current: bool) {
        self.presume_waiting_portal_run();
        let effects = planned.plan.effects;
        self.transaction.mark_started();
        self.transaction.statement_sent(&self.settings.planning, &planned.plan);
        self.facts.first_reply.statement_sent(PlanKey::of(&planned.plan));
        let may_change_settings = planned.plan.session_use.defines_settings
            || planned.plan.session_use.moves_cursors && self.transaction.effects().changes_session;
        if let Some((execution, _)) = &mut run.execution {
            self.settings.watch.watch(execution.named_settings());
            execution
                .mark_settings(|names| self.mark_settings(names).filter(|_| portal_is_current && !may_change_settings));
        }
        if effects.changes_session || effects.irreversible || may_change_settings {
            self.settings_may_change(LevelCheck::Unverified);
            self.settings.suspects_statements |= effects.changes_schema;
        }
        self.settings.holds_cursors |= effects.changes_schema && effects.irreversible;
        let session_use = planned.plan.session_use;
        self.facts.settings.reliance.note(&self.settings, session_use, run.relies_on_zone());
        self.facts.settings.may_be_replica |= session_use.sets_replication_role
            || effects.writes && self.settings.planning.environment().is_some_and(|known| known.is_replica());
        self.facts.settings.has_read |= session_use.reads_settings;
        self.facts.skips_locks |= session_use.never_waits;
        self.facts.holds_routine |= run.command == Command::Data(Data::HeldCursor) && session_use.calls_routines;
        self.note_alterations(planned);
        if !self.generated.note_statement(&planned.plan) {
            let message = "could not serialize access due to concurrent update";
            let detail = "The transaction has been replayed, so currval and lastval are out of date.";
            run.refusal = Some(Fields::error(code::SERIALIZATION_FAILURE, message).with(Fields::DETAIL, detail));
        }
        // A rollback does not restore these, so a replay would start from what the failed attempt has left.
        if session_use.reads_last_drawn
            || session_use.moves_cursors && self.settings.holds_cursors
            || effects.changes_session && self.facts.settings.has_read
        {
            self.transaction.forbid_replay();
        }
        run.inner_commit = self.inner_commit(&run.command, &planned.plan);
        run.exported = (planned.plan.exports_snapshot && !self.server.predicted().is_autocommit()).then(Vec::new);
    }
}
