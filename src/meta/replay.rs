//! Bringing an index up to the head of the journal.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::commit_id::CommitId;
use super::encoding::{decode, encode};
use super::error::{Error, Result};
use super::gate;
use super::index::{Change, Index};
use super::journal::history::{BEFORE_REPAIR, History};
use super::journal::record::{self, Checksum, Header, Record};
use super::journal::sealed::Records;
use super::journal::sealing::Sealing;
use super::journal::survey;
use super::key::{self, Table};
use super::progress::Reporter;
use super::records::{Ino, Inode, Totals};
use crate::disk::{Disks, Features, PoolId, is_own_shortage};

/// How far an index has come. It is stored with each batch, and an index without one is unfinished.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Position {
    pub pool: PoolId,
    pub applied: CommitId,
    /// A history without this commit has been rolled back.
    pub acknowledged: CommitId,
}

impl Position {
    pub fn of(index: &dyn Index, pool: PoolId) -> Option<Self> {
        let position: Self = decode(&index.get(key::END).ok()??).ok()?;
        (position.pool == pool).then_some(position)
    }

    /// Whether the journal still has every record after this position.
    pub fn can_reach(&self, history: &History) -> bool {
        let oldest = history.files.first().map_or(0, |file| file.first.sequence);
        history.contains(self.applied) && self.applied.sequence.saturating_add(1) >= oldest
    }

    pub fn apply(&self, index: &dyn Index, changes: &mut dyn Iterator<Item = Change>) -> Result<()> {
        let position = encode(self);
        let mut changes: Vec<_> = changes.collect();
        changes.push((key::END, Some(&position)));
        index.apply(&mut changes.into_iter()).map_err(Error::Index)
    }
}

/// What to do about records that no disk has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Gaps {
    Refuse,
    Skip,
}

#[derive(Debug, Default)]
pub struct Replayed {
    /// Some page is on no disk, if only one that held no changes, or an older file has a damaged copy.
    pub has_holes: bool,
    /// The number of records that no disk has, and that may have held changes.
    pub lost_commits: u64,
    /// The time of the newest change to an inode before the first loss. Only known if gaps are skipped.
    pub intact_until: Option<i64>,
    /// A disk could not be asked for some of the missing records.
    pub has_disk_failed: bool,
    /// Files from before a lost record that were written to after it. They may lack a write in
    /// between, and so hold what they never did at any one time.
    pub written_across: BTreeSet<Ino>,
    /// The pool's features, by its record and by the newest opening, since a gap may have taken the record.
    pub features: Features,
    /// The history's keys, which open the secrets in the headers of shards.
    pub sealing: Option<Arc<Sealing>>,
}

/// The last sound record that was met.
struct Trail {
    id: CommitId,
    checksum: Checksum,
    file: CommitId,
    end: u64,
}

impl Trail {
    /// Every mount begins with an empty batch. The chain of checksums tells whether that is all that
    /// is missing before `next`.
    fn lacks_only_an_empty_batch(&self, records: Records, next: &Record) -> bool {
        let id = CommitId { sequence: self.id.sequence.saturating_add(1), ..self.id };
        let header = Header { id, previous: self.checksum, settled: self.id };
        records.checksum_of_empty_batch(self.end, &header) == next.header.previous
    }
}

/// Applies the records after `from`, or all of them to an empty index.
/// Fails if the pool has features that this release lacks, so no such pool is ever opened or mended.
pub fn replay(
    disks: &Disks,
    history: &History,
    index: &dyn Index,
    from: Option<Position>,
    gaps: Gaps,
) -> Result<Replayed> {
    history.features.check()?;
    let sources = survey::sources(disks);
    let done = from.map_or(0, |position| position.applied.sequence);
    let position =
        |applied| Position { pool: disks.pool, applied, acknowledged: history.settled.min(applied) };
    let (mut replayed, mut trail) = (Replayed::default(), None::<Trail>);
    // Sequence numbers count on without a break, so they tell how many batches are missing.
    let batches_between = |after: u64, before: u64| {
        let missing = after.max(done).saturating_add(1)..before;
        let openings = history.files.iter().filter(|file| missing.contains(&file.first.sequence)).count();
        missing.end.saturating_sub(missing.start).saturating_sub(openings as u64)
    };
    let start = history.files.first().map_or(0, |file| file.first.sequence);
    let mut last_ino_before_loss = 0;
    let is_done = |number: &usize| {
        let next = history.files.get(number + 1);
        next.map_or(history.head.sequence, |next| next.first.sequence.saturating_sub(1)) <= done
    };
    let files = history.files.iter().enumerate().filter(|(number, _)| !is_done(number));
    let mut progress = Reporter::new(files.clone().map(|(_, file)| file.len).fold(0, u64::saturating_add));
    for (number, &file) in files {
        let next = history.files.get(number + 1);
        let assembled = survey::assemble(disks.pool, history, &sources, file);
        match assembled.failure {
            Some(error) if is_own_shortage(&error) => return Err(Error::Disk(error)),
            failure => replayed.has_disk_failed |= failure.is_some(),
        }
        replayed.has_holes |= !assembled.is_whole || assembled.is_corrected;
        // Catching up mends the last file, but knows the older ones only by their size.
        replayed.has_holes |= assembled.has_bad_copy && next.is_some();
        let (mut changes, mut last) = (BTreeMap::new(), None);
        let records: Vec<_> = record::scan(disks.pool, file.first, &assembled.contents).collect();
        let open = |record: &_| history.records(disks.pool, file.first).batch(record);
        let is_new_batch = |record: &Record| record.offset > 0 && record.header.id.sequence > done;
        let batches: Vec<_> =
            records.iter().map(|record| is_new_batch(record).then(|| open(record))).collect();
        for (&record, batch) in records.iter().zip(&batches) {
            let id = record.header.id;
            let begins_repair = record.header.previous == BEFORE_REPAIR && id.sequence > done;
            // A repair logs no deletions, so an index from before it would keep the keys that it gave up.
            if begins_repair && number == 0 && from.is_some() {
                return Err(Error::Index(std::io::Error::other("the index is from before a repair")));
            }
            let lost = match &trail {
                _ if begins_repair && number > 0 => {
                    let reached = trail.as_ref().map_or(start, |trail| trail.id.sequence);
                    batches_between(reached, id.sequence).max((replayed.lost_commits == 0).into())
                }
                None => batches_between(start, id.sequence),
                Some(trail) if trail.checksum == record.header.previous => 0,
                Some(trail)
                    if trail.lacks_only_an_empty_batch(history.records(disks.pool, trail.file), &record) =>
                {
                    0
                }
                Some(trail) if trail.id.sequence.saturating_add(1) >= id.sequence => 1,
                Some(trail) => batches_between(trail.id.sequence, id.sequence),
            };
            if lost > 0 {
                if gaps == Gaps::Refuse {
                    return Err(Error::JournalGap(trail.map_or(file.first, |trail| trail.file).file_name()));
                }
                replayed.apply(index, std::mem::take(&mut changes), last_ino_before_loss)?;
                replayed.lost_commits = replayed.lost_commits.saturating_add(lost);
                last_ino_before_loss =
                    stored::<Totals>(index, &Table::Totals.key(&[]))?.map_or(0, |totals| totals.last_ino);
            }
            if let Some(batch) = batch {
                let batch = batch.as_deref().and_then(record::parse_batch).ok_or(Error::Malformed)?;
                if gaps == Gaps::Skip && replayed.lost_commits == 0 {
                    replayed.intact_until = replayed.intact_until.max(newest_change(&batch));
                }
                changes.extend(batch);
            }
            trail = Some(Trail { id, checksum: record.checksum, file: file.first, end: record.end() });
            last = Some(id);
        }
        // A damaged file may end before the index's position, which must not go back while its keys do not.
        match last.filter(|last| from.is_some() && last.sequence > done) {
            Some(last) => position(last).apply(index, &mut changes.into_iter())?,
            None => replayed.apply(index, changes, last_ino_before_loss)?,
        }
        progress.advance(file.len);
    }
    let reached = trail.map_or(start, |trail| trail.id.sequence);
    let lost_at_the_end = batches_between(reached, history.head.sequence.saturating_add(1));
    if let (1.., Gaps::Refuse, Some(last)) = (lost_at_the_end, gaps, history.files.last()) {
        return Err(Error::JournalGap(last.first.file_name()));
    }
    replayed.lost_commits = replayed.lost_commits.saturating_add(lost_at_the_end);
    if from.is_none() && replayed.lost_commits == 0 {
        position(history.head).apply(index, &mut std::iter::empty())?;
    }
    replayed.features = gate::features_in(index)?.map(|(features, _)| features).unwrap_or_default();
    replayed.features.add(&history.features);
    replayed.sealing.clone_from(&history.sealing);
    Ok(replayed)
}

fn newest_change(batch: &[Change]) -> Option<i64> {
    let inodes = batch.iter().filter(|(key, _)| Table::Inode.has(key));
    inodes.filter_map(|(_, value)| Some(decode::<Inode>((*value)?).ok()?.ctime.seconds)).max()
}

fn stored<T: DeserializeOwned>(index: &dyn Index, key: &[u8]) -> Result<Option<T>> {
    index.get(key).map_err(Error::Index)?.as_deref().map(decode).transpose()
}

impl Replayed {
    /// Applies changes to the index, and notes the files from before a lost record that they write to.
    fn apply(
        &mut self,
        index: &dyn Index,
        changes: BTreeMap<&[u8], Option<&[u8]>>,
        last_ino_before_loss: Ino,
    ) -> Result<()> {
        let (first, end) =
            (Table::Inode.key(&[]), Table::Inode.key(&[last_ino_before_loss.saturating_add(1)]));
        for (key, value) in changes.range(&first[..]..&end[..]) {
            if let (Some(([ino], _)), Some(value)) = (key::parse(key), value) {
                let (now, before) = (decode::<Inode>(value)?, stored::<Inode>(index, key)?);
                // Some programs put the modification time back after they write.
                let extents = Table::Extent.under(&[ino]);
                let has_extents = changes.range(&extents.start[..]..&extents.end[..]).next().is_some();
                let is_written =
                    |before: Inode| before.mtime != now.mtime || has_extents && before.ctime != now.ctime;
                if now.kind() == libc::S_IFREG && before.is_some_and(is_written) {
                    self.written_across.insert(ino);
                }
            }
        }
        index.apply(&mut changes.into_iter()).map_err(Error::Index)
    }
}
