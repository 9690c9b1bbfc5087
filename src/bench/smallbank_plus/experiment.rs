//! Interleaves the tasks on any backend: the open transactions take turns, one action each.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::anyhow;

use super::workload::{Action, OVERDRAWN, REPEATED_MAILS, Task, Workload};

#[derive(Debug)]
pub enum Failure {
    /// The transaction lost a conflict or met a lock.
    Aborted,
    Other(anyhow::Error),
}

impl From<Failure> for anyhow::Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Aborted => anyhow!("a transaction was aborted while it ran alone"),
            Failure::Other(error) => error,
        }
    }
}

/// One connection. It must never wait for a lock, whose holder cannot move until its own turn.
pub trait Driver {
    fn begin(&mut self) -> impl Future<Output = Result<(), Failure>>;

    /// Gives the first column of the result.
    fn run(&mut self, action: &Action) -> impl Future<Output = Result<Vec<i32>, Failure>>;

    fn commit(&mut self) -> impl Future<Output = Result<(), Failure>>;

    /// Also called after a commit that failed.
    fn rollback(&mut self) -> impl Future<Output = Result<(), Failure>>;
}

#[derive(Clone, Debug, Default)]
pub struct Tally {
    /// From the first action to the commit, for each task that committed.
    pub latencies: Vec<Duration>,
    pub aborted: usize,
    /// Customers found overdrawn after any step, and mails that repeat another.
    pub broken: usize,
    /// Without the checks between steps.
    pub elapsed: Duration,
}

impl Tally {
    pub fn aborted_percent(&self) -> f64 {
        100.0 * self.aborted as f64 / (self.aborted + self.latencies.len()) as f64
    }
}

/// Fills the empty tables.
pub async fn load(workload: &Workload, driver: &mut impl Driver) -> anyhow::Result<()> {
    driver.begin().await?;
    for action in &workload.load {
        driver.run(action).await?;
    }
    Ok(driver.commit().await?)
}

/// Runs the workload with a transaction open on each of `drivers`. After each step, `auditor` checks the invariants
/// and `report` gets the step's number.
pub async fn run<D: Driver>(
    workload: &Workload,
    drivers: &mut [D],
    auditor: &mut D,
    report: impl Fn(usize),
) -> anyhow::Result<Tally> {
    let mut tally = Tally::default();
    let mut overdrawn = BTreeSet::new();
    for (number, tasks) in (1..).zip(&workload.steps) {
        let started = Instant::now();
        interleave(tasks, drivers, &mut tally).await?;
        tally.elapsed += started.elapsed();

        auditor.begin().await?;
        overdrawn.extend(auditor.run(&Action::new(OVERDRAWN, &[])).await?);
        tally.broken = overdrawn.len() + auditor.run(&Action::new(REPEATED_MAILS, &[])).await?.len();
        auditor.commit().await?;
        report(number);
    }
    Ok(tally)
}

struct Running<'a> {
    task: &'a Task,
    answers: Vec<i32>,
    started: Instant,
}

async fn interleave(tasks: &[Task], drivers: &mut [impl Driver], tally: &mut Tally) -> anyhow::Result<()> {
    let mut waiting = tasks.iter();
    let mut slots: Vec<Option<Running>> = drivers.iter().map(|_| None).collect();
    while waiting.len() > 0 || slots.iter().any(Option::is_some) {
        for (driver, slot) in drivers.iter_mut().zip(&mut slots) {
            let start = || waiting.next().map(|task| Running { task, answers: Vec::new(), started: Instant::now() });
            let Some(mut running) = slot.take().or_else(start) else { continue };
            match take_turn(&mut running, driver).await {
                Ok(Turn::Acted) => *slot = Some(running),
                Ok(Turn::Committed) => tally.latencies.push(running.started.elapsed()),
                Err(Failure::Aborted) => {
                    tally.aborted += 1;
                    driver.rollback().await?;
                }
                Err(Failure::Other(error)) => return Err(error),
            }
        }
    }
    Ok(())
}

enum Turn {
    Acted,
    Committed,
}

async fn take_turn(running: &mut Running<'_>, driver: &mut impl Driver) -> Result<Turn, Failure> {
    if running.answers.is_empty() {
        driver.begin().await?;
    }
    let Some(action) = running.task.next(&running.answers) else {
        return driver.commit().await.map(|()| Turn::Committed);
    };
    running.answers.push(driver.run(&action).await?.first().copied().unwrap_or(0));
    Ok(Turn::Acted)
}
