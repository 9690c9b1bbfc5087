//! A second look at one run of a statement: the server is asked what its reads covered, and they are narrowed to that.
//!
//! The look comes at the commit, on the statement's snapshot, so it sees what the statement saw but for the
//! transaction's own writes. `docs/second-look.md` describes the whole.
//!
//! | File | Finds |
//! |---|---|
//! | `values.rs` | The values of operands, variables and join keys |
//! | `rows.rs` | The rows of each scan |
//! | `page.rs` | Where a LIMIT stopped |
//! | `rivals.rs` | Which values of concurrent writers fail a condition |
//! | `narrow.rs` | The footprint that follows |

mod narrow;
mod page;
mod rivals;
mod rows;
mod values;

use std::cell::Cell;
use std::sync::Arc;

use self::rows::Found;
use super::datum::{Datum, Zone};
use super::term::{self, Evaluation, Parameters};
use super::{Execution, Images};
use crate::footprint::{Footprint, Origin, Value};
use crate::sql::analysis::look_template::LookTemplate;
use crate::sql::analysis::question::{Argument, Oracle};
use crate::sql::analysis::{Parameter, Plan, Source};

/// A statement whose text and parameters are longer gets no second look.
const MAX_KEPT_BYTES: usize = 256 << 10;
/// The most rows that the server is asked to list for one scan.
const MAX_ROWS: usize = 1024;

/// What a second look needs of a run, besides its footprint.
#[derive(Debug)]
pub struct Kept {
    source: Arc<Source>,
    arguments: Vec<Argument>,
    /// The server may be asked about it.
    may_ask: bool,
    /// The session's mark for the settings that it ran under.
    settings: u32,
    is_result_binary: bool,
    /// The keys in its result, for a page with SKIP LOCKED. `None` if one could not be read.
    taken: Option<Vec<Value>>,
}

#[derive(Debug)]
pub(crate) struct SecondLook {
    plan: Arc<Plan>,
    kept: Kept,
    /// The count in the command tag.
    count: Option<u64>,
    images: Vec<Images>,
    /// For each access of the template that has happened: its place there, and its place in the footprint.
    reads: Vec<(usize, usize)>,
    writes: Vec<(usize, usize)>,
    progress: Progress,
}

#[derive(Debug)]
enum Progress {
    NotTaken,
    Failed,
    Taken(Findings),
}

#[derive(Debug, Default)]
struct Findings {
    /// One for each unknown.
    learnt: Vec<Vec<Datum<'static>>>,
    /// One for each scan.
    scans: Vec<Found>,
}

impl Execution {
    /// Keeps what a second look needs, if the plan allows one. `is_binary` tells the format of each result column.
    pub(crate) fn keep_for_look(
        &mut self,
        source: &Arc<Source>,
        parameters: &[Parameter],
        is_binary: impl Fn(usize) -> bool,
    ) {
        let Some(look) = &self.plan.look else { return };
        let bytes = source.bytes() + parameters.iter().map(|each| each.bytes.map_or(0, <[u8]>::len)).sum::<usize>();
        // The server's own settings change in more ways than the session follows, and the look itself sets some.
        let is_followed = |name: &String| name.contains('.') || name.eq_ignore_ascii_case("timezone");
        let knows_settings = self.named_settings.iter().all(|name| name.as_ref().is_some_and(is_followed));
        let may_ask = look.asks && knows_settings;
        let own = |&Parameter { type_id, binary, bytes }: &Parameter| Argument {
            type_id,
            binary,
            bytes: bytes.map(Into::into),
        };
        self.kept = (bytes <= MAX_KEPT_BYTES).then(|| {
            Box::new(Kept {
                source: source.clone(),
                arguments: parameters.iter().filter(|_| may_ask).map(own).collect(),
                may_ask,
                settings: 0,
                is_result_binary: look.watched_column().is_some_and(is_binary),
                taken: look.watched_column().map(|_| Vec::new()),
            })
        });
    }

    /// Notes the session's mark for the settings that the statement runs under. Without one, the server is not asked.
    pub(crate) fn mark_settings(&mut self, mark: impl FnOnce(&[Option<String>]) -> Option<u32>) {
        if let Some(kept) = self.kept.as_mut().filter(|kept| kept.may_ask) {
            let mark = mark(&self.named_settings);
            (kept.settings, kept.may_ask) = (mark.unwrap_or_default(), mark.is_some());
        }
    }
}

impl SecondLook {
    pub(super) fn new(plan: Arc<Plan>, kept: Kept, count: Option<u64>) -> Self {
        Self {
            plan,
            kept,
            count,
            images: Vec::new(),
            reads: Vec::new(),
            writes: Vec::new(),
            progress: Progress::NotTaken,
        }
    }

    pub(super) fn note_read(&mut self, template: usize, footprint: usize) {
        self.reads.push((template, footprint));
    }

    pub(super) fn note_write(&mut self, template: usize, footprint: usize) {
        self.writes.push((template, footprint));
    }

    pub(super) fn note_images(&mut self, images: &[Images]) {
        if self.kept.may_ask {
            self.images = images.to_vec();
        }
    }

    /// Its footprint is being appended to one that has this many reads and writes.
    pub fn shift(&mut self, reads: usize, writes: usize) {
        self.reads.iter_mut().for_each(|(_, place)| *place += reads);
        self.writes.iter_mut().for_each(|(_, place)| *place += writes);
    }

    /// Whether another transaction, with another `now()`, might answer its questions differently.
    pub fn needs_same_transaction(&self) -> bool {
        let language = self.kept.source.dialect.language();
        let texts = self.kept.arguments.iter().filter_map(|argument| argument.bytes.as_deref());
        self.plan.look.as_ref().is_some_and(|look| look.needs_same_transaction)
            || texts.map(String::from_utf8_lossy).any(|text| language.may_read_anew(&text, false))
    }

    pub fn settings(&self) -> u32 {
        self.kept.settings
    }

    pub fn origin(&self) -> &Origin {
        &self.plan.origin
    }

    /// An estimate of the memory held before the look.
    pub fn bytes(&self) -> usize {
        let arguments = self
            .kept
            .arguments
            .iter()
            .map(|each| size_of::<Argument>() + each.bytes.as_ref().map_or(0, |bytes| bytes.len()));
        let images = self
            .images
            .iter()
            .map(|images| images.rows(false))
            .map(|rows| rows.before.heap_bytes() + rows.after.heap_bytes());
        size_of::<Self>() + self.kept.source.bytes() + arguments.chain(images).sum::<usize>()
    }

    /// Whether asking the server may narrow it further.
    pub fn is_open(&self) -> bool {
        match &self.progress {
            Progress::NotTaken => self.kept.may_ask,
            Progress::Failed => false,
            Progress::Taken(findings) => findings.scans.iter().any(|found| !found.conditions.is_empty()),
        }
    }

    /// Asks the server, and says whether that has told us something new. `footprint` is the whole transaction's.
    pub async fn take<O: Oracle>(&mut self, footprint: &Footprint, oracle: &mut O) -> Result<bool, O::Interrupt> {
        let plan = self.plan.clone();
        let Some(template) = plan.look.as_ref().filter(|_| self.is_open()) else { return Ok(false) };
        let (mut findings, is_first) = match std::mem::replace(&mut self.progress, Progress::Failed) {
            Progress::Taken(findings) => (findings, false),
            _ => match self.find(template, &footprint.writes, oracle).await? {
                Some(findings) => (findings, true),
                None => return Ok(false),
            },
        };
        let has_excluded = self.exclude_rivals(template, &mut findings, footprint, oracle).await?;
        self.progress = Progress::Taken(findings);
        Ok(is_first || has_excluded)
    }

    fn template(&self) -> Option<&LookTemplate> {
        self.plan.look.as_ref()
    }

    /// Evaluates with the run's own values, and with what has been learnt.
    fn evaluate<T>(
        &self,
        learnt: &[Vec<Datum<'static>>],
        evaluate: impl for<'e> FnOnce(&'e Self, Evaluation<'e>) -> T,
    ) -> T {
        let (template, source) = (&self.plan.template, &*self.kept.source);
        let values: Vec<_> = self.kept.arguments.iter().map(Argument::parameter).collect();
        let typed_elsewhere = term::parameters_typed_elsewhere(source, template);
        let (budget, zone) = (Cell::new(term::BUDGET), Zone::new(template.utc && !source.outlives_settings));
        let evaluation = Evaluation {
            template,
            source: Some(source),
            parameters: Parameters::Bound { values: &values, utf8: true },
            typed_elsewhere: &typed_elsewhere,
            images: &self.images,
            repetition: None,
            budget: &budget,
            zone: &zone,
            learnt,
        };
        evaluate(self, evaluation)
    }
}
