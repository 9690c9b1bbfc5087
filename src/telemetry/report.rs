//! A summary of conflict logs. Memory follows the number of groups, not the size of the log.

use std::collections::BTreeMap;
use std::io::{self, BufRead, Read};
use std::sync::Arc;

use jiff::Timestamp;

use super::record::Cause;
use super::{Group, Groups, Record, Snapshot};

/// Which conflicts count.
#[derive(Clone, Debug, Default)]
pub struct Selection {
    /// The id of a conflict, or of a group.
    pub id: Option<String>,
    pub since: Option<Timestamp>,
}

/// The lines of one log that were not understood.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Skipped {
    pub count: u64,
    /// The number of the first, and what is wrong with it.
    pub first: Option<(u64, String)>,
}

#[derive(Debug)]
pub struct Report {
    selection: Selection,
    groups: Groups,
    /// Records understood, selected or not.
    pub records: u64,
}

impl Report {
    const MAX_GROUPS: usize = 20_000;
    const MAX_LINE_BYTES: u64 = 4 << 20;

    pub fn new(selection: Selection) -> Self {
        Self { selection, groups: Groups::new(Self::MAX_GROUPS), records: 0 }
    }

    /// A damaged line, such as one cut short by a crash, costs only itself.
    pub fn read(&mut self, mut log: impl BufRead) -> io::Result<Skipped> {
        let (mut skipped, mut line) = (Skipped::default(), Vec::new());
        for number in 1.. {
            line.clear();
            if log.by_ref().take(Self::MAX_LINE_BYTES).read_until(b'\n', &mut line)? == 0 {
                break;
            }
            if !line.ends_with(b"\n") {
                log.skip_until(b'\n')?;
            }
            let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
            match parse(text) {
                Ok(record) => self.add(record),
                Err(_) if text.is_empty() => {}
                Err(why) => {
                    skipped.count += 1;
                    skipped.first.get_or_insert((number, why));
                }
            }
        }
        Ok(skipped)
    }

    fn add(&mut self, record: Record) {
        self.records += 1;
        let Selection { id, since } = &self.selection;
        let wanted = |id: &String| *id == record.id || id == record.group();
        if id.as_ref().is_none_or(wanted) && since.is_none_or(|since| record.time >= since) {
            self.groups.add(&Arc::new(record));
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot::new(&self.groups, None)
    }
}

fn parse(line: &[u8]) -> Result<Record, String> {
    #[derive(serde::Deserialize)]
    struct Header {
        version: u32,
    }
    match serde_json::from_slice::<Record>(line) {
        Ok(record) if record.version <= Record::VERSION => Ok(record),
        _ if line.starts_with(&[0x1f, 0x8b]) => Err("it is compressed; use zcat FILE | unskew report -".into()),
        _ if line.iter().take(4).any(|byte| *byte == 0) => Err("it is not UTF-8; convert the file with iconv".into()),
        _ => Err(match serde_json::from_slice(line) {
            Ok(Header { version }) if version > Record::VERSION => {
                format!("its format, {version}, needs a newer unskew")
            }
            _ => "it is not a whole conflict record".into(),
        }),
    }
}

impl Snapshot {
    /// For a terminal: the totals, then the `top` commonest groups.
    pub fn text(&self, top: usize) -> String {
        let groups = &self.groups;
        let first = groups.iter().map(|group| group.first_seen).min();
        let (Some(first), Some(last)) = (first, groups.iter().map(|group| group.latest.time).max()) else {
            return "No conflicts.\n".into();
        };
        let total = groups.iter().map(|group| group.count).sum::<u64>() + self.forgotten;
        let mut lines = vec![format!("Conflicts: {total}, from {first:.0} to {last:.0}")];
        lines.extend(tally("Outcomes", groups, |group| vec![outcome(&group.latest)]));
        lines.extend(tally("Tables", groups, |group| group.tables.keys().map(String::as_str).collect()));
        for group in groups.iter().take(top) {
            lines.push(String::new());
            lines.extend(describe(group, total));
        }
        let rest = groups.iter().skip(top).map(|group| group.count).sum::<u64>() + self.forgotten;
        if rest > 0 {
            lines.extend([String::new(), format!("Conflicts in rarer groups: {rest}; --top shows more.")]);
        }
        lines.iter().map(|line| printable(line) + "\n").collect()
    }
}

fn outcome(record: &Record) -> &'static str {
    match (record.committed, record.inferred) {
        (false, _) => "aborted",
        _ if record.cause == Cause::Summarised || record.is_doubtful_anomaly() => "committed, undecided",
        (true, false) => "committed, seen on snapshots",
        (true, true) => "committed, inferred for READ COMMITTED",
    }
}

fn tally<'a>(title: &str, groups: &'a [Group], keys: impl Fn(&'a Group) -> Vec<&'a str>) -> Option<String> {
    const MAX_SHOWN: usize = 10;
    let mut counts: BTreeMap<&str, u64> = BTreeMap::new();
    groups
        .iter()
        .for_each(|group| keys(group).into_iter().for_each(|key| *counts.entry(key).or_default() += group.count));
    let mut counts = Vec::from_iter(counts);
    counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    let shown: Vec<_> = counts.iter().take(MAX_SHOWN).map(|(key, count)| format!("{key} ({count})")).collect();
    (!shown.is_empty()).then(|| format!("{title}: {}", shown.join("; ")))
}

fn describe(group: &Group, total: u64) -> Vec<String> {
    let Group { id, headline, count, latest, .. } = group;
    let mut facts =
        vec![format!("Database {}; {}; last at {:.0} as {}", latest.database, outcome(latest), latest.time, latest.id)];
    if !group.applications.is_empty() {
        facts.push(format!("Applications: {}", Vec::from_iter(group.applications.iter().cloned()).join(", ")));
    }
    facts.extend(latest.story(if latest.committed { "the last transaction" } else { "the victim" }));
    let share = 100.0 * *count as f64 / total as f64;
    let heading = format!("{count} ({share:.0}%) in group {id}: {headline}");
    std::iter::once(heading).chain(facts.iter().map(|fact| format!("  {fact}"))).collect()
}

/// Clients choose names, and must not get to steer the operator's terminal with them.
fn printable(line: &str) -> String {
    line.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}
