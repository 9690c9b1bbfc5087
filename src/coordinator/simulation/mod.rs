//! A seeded simulation of many transaction cores, the real coordinator and the real certifiers against a model database.
//!
//! Clients, sessions and the database are simulated, as events and not as bytes. The seed picks the mode, the scripts,
//! the order in which tasks run, and the faults: delays, lost connections, errors, cancel requests and loss of the
//! fence. Time is simulated too, so a run that lasts minutes takes a few milliseconds. `docs/testing.md` says how to
//! run one seed.

mod backend;
mod check;
mod executor;
mod model;
mod proxy;
mod schema;
mod script;
mod session;
mod tests;
mod world;

use std::cell::RefCell;
use std::collections::HashMap;
use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use self::check::Violation;
use self::executor::Task;
use self::model::Model;
use self::script::{Kind, Script, Told};
use self::session::Session;
use self::world::{Event, World};
use super::{Services, Signal, Signals};
use crate::config::{Config, Versioned};
use crate::daemon::Rules;
use crate::transaction::core::BackendTraits;

const CLIENTS: usize = 4;
const SCRIPTS_PER_CLIENT: usize = 3;
/// Far longer than all the delays and timeouts of a run together.
const DEADLINE: Duration = Duration::from_secs(3600);

/// A fault in the sessions, to show that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Plant {
    /// The core is not told that a statement writes, so it lets an autocommit go before the verdict.
    SkippedVerdict,
    /// The snapshot counts as taken when the statement is sent, and not when it is answered.
    WindowClosedEarly,
    /// A commit whose connection breaks is reported as finished at once.
    DroppedInDoubt,
    /// It is reported as failed.
    AbortedInDoubt,
    /// Its client is told that it failed.
    DeniedInDoubt,
    /// It is run again.
    RepeatedInDoubt,
    IgnoredCommitError,
    SkippedIdentityWrite,
    /// A prepared transaction is never finished.
    ForgottenSecondPhase,
    /// A second look is told another row than the statement read.
    WrongAnswer,
    /// The backend moves to READ COMMITTED, and the core is not told.
    UnreportedSwitch,
}

/// The operator's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Settings {
    mode: &'static str,
    retries: &'static str,
    has_daemon: bool,
}

struct Run {
    settings: Settings,
    log: Vec<Event>,
    model: Model,
    result: Result<(), Violation>,
}

/// Keeps the services of each kind of proxy from run to run. They hold only settings and counters, and are slow to make.
#[derive(Default)]
struct Simulator(HashMap<Settings, Arc<Services>>);

impl Simulator {
    fn services(&mut self, settings: Settings) -> Arc<Services> {
        let make = || {
            let flags =
                [("backend", "postgres://simulated/simulated"), ("mode", settings.mode), ("retries", settings.retries)];
            let mut services = Services::new(Config::from_settings(flags).unwrap()).unwrap();
            if settings.has_daemon {
                let rules = Versioned { version: 1, value: Arc::new(Rules::parse(schema::RULES).unwrap()) };
                Arc::get_mut(&mut services).unwrap().rules = watch::channel(rules).1;
            }
            services
        };
        self.0.entry(settings).or_insert_with(make).clone()
    }

    fn run(&mut self, seed: u64, plant: Option<Plant>) -> Run {
        let mut random = SmallRng::seed_from_u64(seed);
        // The declarative certifier runs SQLite, and takes some ten times as long.
        let mode = if random.random_ratio(1, 100) {
            "declarative"
        } else {
            ["precise", "precise", "ssi", "validate"].choose(&mut random).unwrap()
        };
        let settings = Settings {
            mode,
            retries: ["0", "2", "20"].choose(&mut random).unwrap(),
            has_daemon: random.random_ratio(1, 5),
        };
        let services = self.services(settings);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        runtime.block_on(simulate(&services, settings, random, plant))
    }
}

async fn simulate(services: &Arc<Services>, settings: Settings, mut random: SmallRng, plant: Option<Plant>) -> Run {
    let world = &World::new(SmallRng::from_rng(&mut random));
    let is_like_firebird = random.random_ratio(1, 3);
    let traits = BackendTraits {
        fixes_level_at_begin: is_like_firebird,
        replay_keeps_footprint: is_like_firebird,
        conflicts_without_waiting: is_like_firebird && random.random(),
        has_read_committed: !is_like_firebird,
        plans_off_thread: false,
    };
    let (outcomes, mut has_ended, mut last_token) = (&RefCell::new(Vec::new()), false, 0);
    let signals: [Arc<Signals>; CLIENTS] = Default::default();

    let mut tasks: Vec<Task> =
        vec![Box::pin(async { has_ended = timeout(DEADLINE, quiescence(world, outcomes)).await.is_ok() })];
    for signals in &signals {
        let scripts = (0..SCRIPTS_PER_CLIENT).map(|_| Script::random(&mut random, &mut last_token)).collect();
        tasks.push(Box::pin(client(world, signals, traits, plant, scripts, outcomes)));
        tasks.push(Box::pin(async move {
            world.sleep_up_to(60).await;
            signals.raise(Signal::Cancel);
        }));
    }
    // One proxy serves and one stands by. Each starts again when it has lost the fence.
    for first_token in [1, 2] {
        tasks.push(Box::pin(async move {
            for token in (first_token..).step_by(2) {
                proxy::serve(world, services, token).await;
            }
        }));
    }
    if random.random_ratio(1, 5) {
        tasks.push(Box::pin(async move {
            world.sleep_up_to(60).await;
            world.log("fence lost", 0);
            world.change(|state| state.fence = None);
        }));
    }
    executor::run(tasks, random).await;

    // The proxies refer to the world, so it would never be freed with them in it.
    let proxies = take(&mut world.state().proxies);
    drop(proxies);
    let mut state = world.state();
    let result = has_ended
        .then_some(())
        .ok_or(Violation::Stuck)
        .and_then(|()| check::serializability(&state))
        .and_then(|()| check::verdicts(&state))
        .and_then(|()| check::acknowledgements(&state, &outcomes.borrow()))
        .and_then(|()| if settings.has_daemon { check::daemon(&state) } else { Ok(()) });
    Run { settings, log: take(&mut state.log), model: take(&mut state.model), result }
}

/// Ends once all clients are done, and the proxy in charge holds nothing more of their transactions.
async fn quiescence(world: &World, outcomes: &RefCell<Vec<(Script, Told)>>) {
    let is_done = || outcomes.borrow().len() == CLIENTS * SCRIPTS_PER_CLIENT;
    world.until(|state| (is_done() && state.sessions.iter().all(|session| !session.is_open)).then_some(())).await;
    loop {
        let database = world.until(|state| state.serving()).await;
        let has_open = database.sequencer.as_ref().is_some_and(|sequencer| sequencer.oldest().is_some());
        if !has_open && database.is_unused() && database.schema.after_pending_ddl().await.is_some() {
            return;
        }
        sleep(Duration::from_millis(500)).await;
    }
}

async fn client(
    world: &Arc<World>,
    signals: &Arc<Signals>,
    traits: BackendTraits,
    plant: Option<Plant>,
    scripts: Vec<Script>,
    outcomes: &RefCell<Vec<(Script, Told)>>,
) {
    let connect = || Session::connect(world, signals, traits, plant);
    let mut session = connect().await;
    for script in scripts {
        let name = format!("prepared {}", world.state().log.len());
        world.log("transaction", 0);
        let mut told = session.run(&script, &name).await.ok();
        while told.is_none() {
            session.close().await;
            session = connect().await;
            told = match plant {
                Some(Plant::DeniedInDoubt) => Some(Told::NotCommitted),
                Some(Plant::RepeatedInDoubt) if script.kind == Kind::Plain => session.run(&script, &name).await.ok(),
                _ => Some(Told::Nothing),
            };
        }
        // Like a transaction manager, it finishes whatever it finds prepared, however often its connection breaks.
        let is_prepared =
            || world.state().model.prepared.contains_key(&name) && plant != Some(Plant::ForgottenSecondPhase);
        while let Kind::TwoPhase { commits } = script.kind
            && is_prepared()
        {
            told = Some(if commits { Told::Committed } else { Told::NotCommitted });
            world.delay().await;
            if session.finish(&name, commits).await.is_err() {
                session.close().await;
                session = connect().await;
            }
        }
        outcomes.borrow_mut().push((script, told.unwrap_or(Told::Nothing)));
    }
    session.close().await;
}
