//! The cache of plans.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use dashmap::DashMap;
use foldhash::fast::RandomState;

use super::look_template::LookTemplate;
use super::planner::{self, Context};
use super::{Directives, Environment, Plan, Source};
use crate::catalog::Catalog;

/// Plans statements for one catalog version and one environment, and remembers the plans. Sessions share it.
#[derive(Debug)]
pub struct Analyzer {
    catalog: Option<Arc<Catalog>>,
    environment: Option<Environment>,
    directives: Arc<Directives>,
    plans: Arc<Plans>,
}

/// The plans for one environment, on the catalogs of one series.
#[derive(Debug, Default)]
pub(crate) struct Plans {
    entries: DashMap<Box<[u8]>, Entry, RandomState>,
    bytes: AtomicUsize,
}

#[derive(Debug)]
struct Entry {
    plan: Arc<Plan>,
    bytes: usize,
    /// It has been asked for again since the cache was last full.
    reused: AtomicBool,
    /// It is known to hold on the catalogs from the first of these positions in their series to the second.
    made_at: u64,
    holds_until: AtomicU64,
}

// Analyzers share only a cache of finished plans, which a panic leaves whole.
impl std::panic::UnwindSafe for Analyzer {}

impl Analyzer {
    /// The most memory that one analyzer's plans take: room for some ten thousand ordinary shapes.
    pub const MAX_BYTES: usize = 16 << 20;

    /// `catalog` is `None` when it cannot be trusted, as after uncommitted DDL. `environment` is `None` when the
    /// session may have changed it unseen. Plans made without either append no RETURNING.
    pub fn new(catalog: Option<Arc<Catalog>>, environment: Option<Environment>, directives: Arc<Directives>) -> Self {
        Self { catalog, environment, directives, plans: Arc::default() }
    }

    /// The same, with plans that may have been made on other catalogs of this one's series.
    pub(crate) fn sharing(self, plans: Arc<Plans>) -> Self {
        Self { plans, ..self }
    }

    fn position(&self) -> u64 {
        self.catalog.as_ref().map_or(0, |catalog| catalog.series.position())
    }

    fn holds(&self, entry: &Entry) -> bool {
        let (position, until) = (self.position(), entry.holds_until.load(Relaxed));
        if position <= until {
            return position >= entry.made_at;
        }
        let steps = self.catalog.as_ref().and_then(|catalog| catalog.series.steps_since(until));
        let holds = steps.is_some_and(|mut steps| !steps.any(|names| entry.plan.depends_on(names)));
        entry.holds_until.fetch_max(if holds { position } else { until }, Relaxed);
        holds
    }

    /// The plan of a shape, if it has been made already.
    pub(crate) fn remembered(&self, source: &Source) -> Option<Arc<Plan>> {
        let entry = self.plans.entries.get(&*source.key()).filter(|entry| self.holds(entry))?;
        if !entry.reused.load(Relaxed) {
            entry.reused.store(true, Relaxed);
        }
        Some(entry.plan.clone())
    }

    /// The plan of a shape, and whether this call made it.
    pub fn plan(&self, source: &Source) -> (Arc<Plan>, bool) {
        if let Some(plan) = self.remembered(source) {
            return (plan, false);
        }
        let key = source.key();
        let context = Context {
            catalog: self.catalog.as_deref(),
            environment: self.environment.as_ref(),
            directives: &self.directives,
        };
        let plan = Arc::new(planner::plan(context, source));
        let bytes = size_of::<Plan>()
            + key.len()
            + plan.origin.as_str().len()
            + plan.template.bytes()
            + plan.look.as_ref().map_or(0, LookTemplate::bytes);
        if bytes <= Self::MAX_BYTES {
            self.plans.make_room(bytes);
            let (made_at, holds_until) = (self.position(), self.position().into());
            let entry = Entry { plan: plan.clone(), bytes, reused: AtomicBool::new(false), made_at, holds_until };
            self.plans.bytes.fetch_add(bytes, Relaxed);
            if let Some(old) = self.plans.entries.insert(key.into(), entry) {
                self.plans.bytes.fetch_update(Relaxed, Relaxed, |bytes| Some(bytes.saturating_sub(old.bytes))).ok();
            }
        }
        (plan, true)
    }

    /// An estimate of the memory that the remembered plans take.
    pub fn bytes(&self) -> usize {
        self.plans.bytes()
    }
}

impl Plans {
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// Drops the plans that were used only once, and others if those leave the cache more than half full.
    fn make_room(&self, needed: usize) {
        if self.bytes() + needed <= Analyzer::MAX_BYTES {
            return;
        }
        let mut kept = 0;
        self.entries.retain(|_, entry| {
            let keep = entry.reused.swap(false, Relaxed) && kept + entry.bytes <= Analyzer::MAX_BYTES / 2;
            kept += if keep { entry.bytes } else { 0 };
            keep
        });
        self.bytes.store(kept, Relaxed);
    }
}
