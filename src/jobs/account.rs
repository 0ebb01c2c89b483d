//! The jobs that the pool's history tells of, and what it says about them.

use std::path::Path;

use super::progress::Progress;
use super::report::{HealReport, ScrubReport};
use super::runner::Runner;
use crate::pool::{Kind, Pool, Result};
use crate::text::{count, size};

/// An event and its message, or None if the job did nothing worth remembering.
type Account = Option<(Kind, String)>;

pub fn scrub(runner: &Runner, share: f64, progress: &Progress) -> Result<ScrubReport> {
    recorded(runner.pool(), super::scrub::scrub(runner, share, false, progress), of_scrub)
}

/// Like [`scrub`], but it reads the buckets whether or not they are due.
pub fn scrub_with_buckets(runner: &Runner, share: f64, progress: &Progress) -> Result<ScrubReport> {
    recorded(runner.pool(), super::scrub::scrub(runner, share, true, progress), of_scrub)
}

pub fn heal(runner: &Runner, progress: &Progress) -> Result<HealReport> {
    recorded(runner.pool(), super::replace::heal(runner, progress), of_heal)
}

pub fn replace(runner: &Runner, old: &Path, new: Option<&Path>, progress: &Progress) -> Result<HealReport> {
    recorded(runner.pool(), super::replace::replace(runner, old, new, progress), of_heal)
}

/// Healing that no command waits for can leave the commit to the thread that paces those.
pub fn note_healing(pool: &Pool, outcome: &Result<HealReport>) {
    of_heal(outcome).into_iter().for_each(|(kind, message)| pool.logbook.note(kind, None, message));
}

/// What a command has found is durable by the time that it returns, if the pool can be written.
fn recorded<T>(pool: &Pool, outcome: Result<T>, account: fn(&Result<T>) -> Account) -> Result<T> {
    pool.sum_up_errors();
    account(&outcome).into_iter().for_each(|(kind, message)| pool.logbook.note(kind, None, message));
    pool.logbook.commit_news();
    outcome
}

fn of_scrub(outcome: &Result<ScrubReport>) -> Account {
    let report = match outcome {
        Ok(report) => report,
        Err(error) => return Some((Kind::Scrub, format!("a scrub stopped early: {error}"))),
    };
    let findings = [
        (report.damaged_shards, report.repaired_shards, "damaged shard"),
        (report.damaged_journal_files, report.repaired_journal_files, "damaged journal file"),
    ];
    let mut found: Vec<_> = findings
        .into_iter()
        .filter(|(found, ..)| *found > 0)
        .map(|(found, repaired, what)| format!("{} ({repaired} repaired)", count(found, what)))
        .collect();
    found.extend(unreadable(report.unreadable_segments));
    let found = if found.is_empty() { "no damage".into() } else { found.join(" and ") };
    let extent = if report.complete { ", to the end of the pool," } else { "" };
    Some((Kind::Scrub, format!("a scrub verified {}{extent} and found {found}", size(report.bytes_verified))))
}

fn of_heal(outcome: &Result<HealReport>) -> Account {
    let report = outcome.as_ref().ok().filter(|report| report.shards_rebuilt > 0)?;
    let mut parts =
        vec![format!("rebuilt {} ({})", count(report.shards_rebuilt, "shard"), size(report.bytes_rebuilt))];
    parts.extend(
        (report.shards_waiting > 0).then(|| format!("left {} with no disk to go to", report.shards_waiting)),
    );
    parts.extend(unreadable(report.unreadable_segments).map(|segments| format!("left {segments}")));
    Some((Kind::Rebuild, format!("healing {}", parts.join(", and "))))
}

fn unreadable(segments: u64) -> Option<String> {
    (segments > 0).then(|| format!("{} that cannot be read in full", count(segments, "segment")))
}
