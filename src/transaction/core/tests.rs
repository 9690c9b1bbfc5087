use std::sync::Arc;

use super::commit::{Action, CommitError, FinalCatalog, Purpose};
use super::retry::Recovery;
use super::*;
use crate::footprint::{Extent, Footprint, Origin};
use crate::sql::analysis::Source;
use crate::transaction::{AbortReason, RetryOutcome};

type Core = super::Core<&'static str>;

const WRITES: Effects = Effects {
    writes: true,
    changes_schema: false,
    changes_session: false,
    irreversible: false,
    commits: false,
    defers: false,
    unknown_name: false,
};
const SETUP: Setup = Setup {
    mode: Mode::Precise,
    policy: Policy::All,
    max_retries: 1,
    statement_snapshots: true,
    backend: BackendTraits {
        fixes_level_at_begin: false,
        replay_keeps_footprint: false,
        conflicts_without_waiting: false,
        has_read_committed: true,
        plans_off_thread: false,
    },
};

fn budget() -> Arc<Budget> {
    Budget::new(1 << 20)
}

fn version(generation: u64) -> Arc<Version> {
    Arc::new(Version::new(generation, generation, Some(Arc::default()), Arc::default(), Mode::Precise, "".into()))
}

fn conflict() -> Abort {
    Abort::new(AbortReason::Unsafe, "")
}

fn fresh(setup: Setup) -> Core {
    Core::new(setup, Characteristics::at(Level::RepeatableRead), &budget())
}

/// A transaction that has run one write.
fn writer(setup: Setup) -> Core {
    let mut core = fresh(setup);
    core.statement_sent(&version(1), WRITES);
    let _ = (core.before_snapshot(), core.snapshot_seen());
    let writes = vec![Write::whole(Extent::Everything, Origin::new("write"))];
    core.transaction_mut().ledger.record(Footprint { reads: Vec::new(), writes });
    core
}

/// Runs the commit protocol. Gives what the certifier was asked, if anything, and whether the commit may go.
fn commit(
    core: &mut Core,
    catalog: fn(Arc<Version>) -> FinalCatalog,
    agrees: bool,
) -> (Option<(Purpose, Footprint)>, bool) {
    let (mut action, mut asked) = (core.commit_asked(), None);
    loop {
        action = match action {
            Action::Verify(step) => core.verified(step),
            Action::AwaitCatalog(step) => {
                let first = step.first().clone();
                core.catalog_known(step, catalog(first))
            }
            Action::Complete(step) => core.completed(step),
            Action::Certify(step, footprint) => {
                assert!(core.permit().is_none() || !core.effects().writes);
                asked = Some((step.purpose(), footprint));
                core.verdict_given(step, if agrees { Ok(()) } else { Err(conflict().into()) })
            }
            Action::Commit { .. } => return (asked, true),
            Action::Refuse(_) => return (asked, false),
            _ => unreachable!("there are no daemons"),
        };
    }
}

fn certified(setup: Setup) -> Core {
    let mut core = writer(setup);
    assert!(commit(&mut core, FinalCatalog::Known, true).1);
    core
}

#[test]
fn the_window_opens_once_and_closes_at_the_first_proof() {
    let mut core = fresh(SETUP);
    assert_eq!(core.snapshot_seen(), Registration::Keep);
    assert_eq!([core.before_snapshot(), core.before_snapshot()], [Registration::Open, Registration::Keep]);
    assert_eq!([core.snapshot_seen(), core.snapshot_seen()], [Registration::CloseWindow, Registration::Keep]);
    assert_eq!(
        [core.snapshot_released(), core.snapshot_seen()],
        [Registration::ReopenWindow, Registration::CloseWindow]
    );
}

#[test]
fn only_what_the_certifier_may_come_to_see_is_registered() {
    let state = |setup, read_only| {
        let mut core = fresh(setup);
        core.characteristics_mut().read_only = read_only;
        let _ = core.before_snapshot();
        core.state().clone()
    };
    let requested = Setup { policy: Policy::Requested, ..SETUP };
    let fixed = BackendTraits { fixes_level_at_begin: true, ..SETUP.backend };
    assert_eq!(state(Setup { mode: Mode::Daemon, ..SETUP }, false), State::Untracked);
    assert_eq!(state(requested, false), State::SnapshotPending);
    assert_eq!(state(Setup { backend: fixed, ..requested }, false), State::Untracked);
    assert_eq!(state(SETUP, true), State::SnapshotPending);
    assert_eq!(state(Setup { mode: Mode::Validate, ..SETUP }, true), State::Exempt);
}

#[test]
fn a_write_gets_a_permit_only_with_its_verdict() {
    assert!(writer(SETUP).permit().is_none() && certified(SETUP).permit().is_some());
    let mut refused = writer(SETUP);
    assert!(!commit(&mut refused, FinalCatalog::Known, false).1 && refused.permit().is_none());
    // Its footprint is gone by now, so asking again must not look like an empty transaction.
    assert!(!commit(&mut refused, FinalCatalog::Known, true).1);
}

#[test]
fn a_verdict_covers_no_later_statement_and_cannot_be_had_by_claiming_to_be_prepared() {
    let mut core = certified(SETUP);
    core.statement_sent(&version(1), WRITES);
    assert!(core.permit().is_none());
    let mut core = writer(SETUP);
    core.prepare_sent("p".into());
    core.prepared();
    core.prepared_taken_over("p".into(), false);
    assert!(core.permit().is_none());
}

#[test]
fn a_read_gets_a_permit_at_once_unless_it_has_side_effects() {
    let mut core = fresh(SETUP);
    core.statement_sent(&version(1), Effects::default());
    assert!(core.permit().is_some());
    core.note_side_effect();
    assert!(core.permit().is_none());
}

#[test]
fn a_failed_commit_uses_up_the_verdict() {
    let mut core = certified(SETUP);
    assert_eq!(core.commit_failed(|| "deferred constraint"), Registration::Finish(Outcome::Aborted));
    assert!(core.permit().is_none());
    assert!(matches!(core.commit_asked(), Action::Refuse(CommitError::Backend("deferred constraint"))));
}

#[test]
fn after_the_verdict_only_a_certain_failure_counts_as_an_abort() {
    let mut core = certified(SETUP);
    assert_eq!(core.doomed("too late"), Registration::Keep);
    assert_eq!(core.ended(End::RolledBack), Registration::Finish(Outcome::Committed));
    assert_eq!(core.connection_lost(), Registration::LeaveInDoubt);
    assert_eq!(writer(SETUP).connection_lost(), Registration::Finish(Outcome::Aborted));
}

#[test]
fn a_prepared_transaction_survives_a_failed_commit_and_can_roll_back() {
    let mut core = certified(SETUP);
    core.prepare_sent("p".into());
    assert_eq!(core.ended(End::Prepared), Registration::LeaveInDoubt);
    core.prepared();
    assert_eq!(core.commit_failed(|| "disk full"), Registration::Keep);
    assert_eq!(core.ended(End::RolledBack), Registration::Finish(Outcome::Aborted));
}

#[test]
fn a_plan_that_cannot_be_confirmed_reads_everything() {
    let reads = |catalog| {
        let (mut core, mut context) = (writer(SETUP), PlanningContext::new(version(1)));
        let (planned, _) = core.plan(&mut context, Arc::new(Source::new(b"SELECT 1", Default::default())), |_| false);
        core.plan_chosen(&mut context, &planned);
        commit(&mut core, catalog, true).0.unwrap().1.reads.len()
    };
    assert_eq!(
        [reads(FinalCatalog::Known), reads(|_| FinalCatalog::Known(version(2))), reads(FinalCatalog::TimedOut)],
        [0, 0, 1]
    );
}

#[test]
fn after_its_own_ddl_a_transaction_plans_without_the_catalog() {
    let mut core = fresh(SETUP);
    assert!(core.uses_catalog());
    core.statement_sent(&version(1), Effects { changes_schema: true, ..WRITES });
    assert!(
        !core.uses_catalog() && core.has_changed_schema(End::Committed) && !core.has_changed_schema(End::RolledBack)
    );
}

#[test]
fn observe_reports_a_moving_snapshot_as_read_committed() {
    let mut core = writer(Setup { mode: Mode::Observe, policy: Policy::Observe, ..SETUP });
    core.note_moving_snapshot();
    assert_eq!(commit(&mut core, FinalCatalog::Known, true).0.unwrap().0, Purpose::Commit { read_committed: true });
}

#[test]
fn a_conflict_is_replayed_up_to_the_limit() {
    let mut core = writer(SETUP);
    assert_eq!(core.failed(&Abort::new(AbortReason::Other, ""), true, false), Recovery::Report(None));
    assert_eq!(core.failed(&conflict(), true, false), Recovery::Replay);
    assert_eq!(core.restarted(&budget()), Registration::Finish(Outcome::Aborted));
    assert!(core.ledger().writes().is_empty() && *core.state() == State::NoSnapshot);
    assert_eq!(core.failed(&conflict(), true, false), Recovery::Report(Some(RetryOutcome::Exhausted)));
}

#[test]
fn nothing_is_replayed_that_may_have_committed_or_whose_client_knows_of_a_conflict() {
    let ineligible = Recovery::Report(Some(RetryOutcome::Ineligible));
    assert_eq!(certified(SETUP).failed(&conflict(), true, false), ineligible);
    let mut core = writer(SETUP);
    assert_eq!(core.failed(&conflict(), true, true), Recovery::Report(Some(RetryOutcome::Cancelled)));
    assert_eq!(core.failed(&conflict(), true, false), ineligible);
}

#[test]
fn a_replay_that_records_nothing_is_certified_with_the_first_footprint() {
    let mut core = writer(Setup { backend: BackendTraits { replay_keeps_footprint: true, ..SETUP.backend }, ..SETUP });
    let (first, _) = commit(&mut core, FinalCatalog::Known, false);
    let _ = (core.restarted(&budget()), core.before_snapshot());
    assert!(first.is_some() && commit(&mut core, FinalCatalog::Known, true) == (first, true));
}
