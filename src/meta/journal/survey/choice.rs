//! Choosing a history when openings are lost, or files that they list are on no disk.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use super::copy::FileCopy;
use super::disk::{Survey, find_head};
use super::seals::{Lockout, Seals};
use crate::disk::{Link, PAGE, PoolId, is_own_shortage};
use crate::meta::commit_id::CommitId;
use crate::meta::encoding::decode;
use crate::meta::index::Change;
use crate::meta::journal::history::History;
use crate::meta::journal::record::{self, Header, JournalFile, Opening, REWRITE_BATCH_BYTES, Record};
use crate::meta::key::Table;
use crate::meta::records::Pass;

/// No step of a checkpoint is shorter than this, except its last.
const LEAST_STEP_BYTES: usize = 10 << 10;

/// The disks that were found, each with what it has of the journal.
pub struct Evidence {
    pub pool: PoolId,
    pub disks: Vec<(Arc<Link>, Survey)>,
    pub seals: Seals,
}

impl Evidence {
    /// The history to go on from. Openings that no disk has are worked out first. If the key is
    /// wrong or missing, or the seals are not as they must be, the error holds a [`Lockout`].
    pub fn best_history(&mut self, witnessed: Option<CommitId>) -> io::Result<Option<History>> {
        let verified = self.seals.verify_heads(self.pool, &mut self.disks);
        if self.surveys().any(|survey| survey.head.as_ref().is_some_and(|head| head.opening.is_none())) {
            self.go_by_newest_opening()?;
        }
        for number in 0..self.disks.len() {
            let Some(mut head) = self.disks[number].1.head.clone().filter(|head| head.opening.is_none())
            else {
                continue;
            };
            head.opening = self.opening_of(head.file.first)?;
            self.disks[number].1.head = Some(head);
        }
        let Some(mut history) = Survey::best_history(self.surveys(), witnessed) else {
            return verified.no_history();
        };
        self.seals.accept(self.pool, &mut history, &verified, &self.disks)?;
        if self.is_part_of_a_rewrite(&history)? {
            history.files.insert(0, unknown_past(history.files[0].first));
        } else if self.newest_opening_is_lost(&history)? {
            self.drop_checkpointed_files(&mut history)?;
        }
        Ok(Some(history))
    }

    fn surveys(&self) -> impl Iterator<Item = &Survey> + Clone {
        self.disks.iter().map(|(_, survey)| survey)
    }

    fn names(&self) -> BTreeSet<CommitId> {
        self.surveys().flat_map(|survey| survey.sizes.keys().copied()).collect()
    }

    /// Finds the keys by which to judge the records that a lost opening is worked out from.
    fn go_by_newest_opening(&mut self) -> io::Result<()> {
        for &name in self.names().iter().rev() {
            if let Some(opening) = Record::parse(self.pool, name, &self.merged_if(name, |_| true)?, 0) {
                return self.seals.go_by(self.pool, name, &opening);
            }
        }
        Ok(())
    }

    /// The changes of a genuine record, still encoded.
    fn batch_in<'a>(&self, file: CommitId, record: &Record<'a>) -> Cow<'a, [u8]> {
        self.seals.records(self.pool, file).batch(record).unwrap_or_default()
    }

    /// Every disk's sound and genuine records of a file, with zeros for the rest.
    fn merged(&self, first: CommitId) -> io::Result<Vec<u8>> {
        self.merged_if(first, |record| self.seals.records(self.pool, first).is_genuine(record))
    }

    fn merged_if(&self, first: CommitId, is_wanted: impl Fn(&Record) -> bool) -> io::Result<Vec<u8>> {
        let mut contents = Vec::new();
        for (link, _) in self.disks.iter().filter(|(_, survey)| survey.sizes.contains_key(&first)) {
            let copy = match FileCopy::read(link, first) {
                Err(error) if is_own_shortage(&error) => return Err(error),
                copy => copy.unwrap_or_default(),
            };
            for record in record::scan(self.pool, first, &copy.bytes).filter(&is_wanted) {
                contents.resize(contents.len().max(record.end() as usize), 0);
                contents[record.offset as usize..record.end() as usize].copy_from_slice(record.bytes);
            }
        }
        Ok(contents)
    }

    /// A file's opening. A lost one is worked out as the opening of the file before, with that earlier
    /// file added to its list. None if the earlier file cannot be found.
    ///
    /// Where records must be sealed, a file with no genuine one is left off the list, and so counts as a gap.
    /// Anybody can make such a file, and a batch that they had cut out would pass for its lost opening.
    fn opening_of(&self, first: CommitId) -> io::Result<Option<Opening>> {
        let (mut current, mut later, mut unproven) = (first, Vec::new(), Vec::new());
        let mut opening = loop {
            let contents = self.merged(current)?;
            let mut records = record::scan(self.pool, current, &contents).peekable();
            if let Some(opening) = records.next_if(|record| record.offset == 0) {
                let Some(opening) = Opening::decode(opening.payload) else { return Ok(None) };
                break opening;
            }
            let second = records.next();
            if let Some(settled) = self.settled_before_rewrite(current, second) {
                // The older files must not be listed, since a rewrite logs no deletions.
                let epochs = self.epochs_before(current, settled)?;
                let mut opening = Opening { epochs, ..Opening::default() };
                opening.add_epoch(CommitId { sequence: current.sequence.saturating_sub(1), ..current });
                break opening;
            }
            match self.file_before(current, second.map(|record| record.header))? {
                Some(before) => {
                    if second.is_none() && !self.seals.records(self.pool, current).may_be_plain() {
                        unproven.push(current);
                    }
                    later.push((before, std::mem::replace(&mut current, before.first)));
                }
                None if current.sequence == 1 => {
                    break Opening { epochs: vec![current], ..Opening::default() };
                }
                // A checkpoint can do without the files before it, but only once it is seen to have ended.
                None if self.begins_checkpoint(current)? == Some(true) => {
                    let files = vec![unknown_past(current)];
                    break Opening { epochs: vec![current], files, ..Opening::default() };
                }
                None => return Ok(None),
            }
        };
        for (before, next) in later.into_iter().rev() {
            follow(&mut opening, before, next);
        }
        opening.files.retain(|file| !unproven.contains(&file.first));
        Ok(Some(opening))
    }

    /// The epochs before the file `first`, by the newest opening that knows of the `settled` commit's.
    fn epochs_before(&self, first: CommitId, settled: CommitId) -> io::Result<Vec<CommitId>> {
        let is_settled = |epoch: &CommitId| (epoch.epoch, epoch.nonce) == (settled.epoch, settled.nonce);
        for &name in self.names().range(..first).rev() {
            let opening = find_head(self.pool, name, &self.merged(name)?).and_then(|head| head.opening);
            if let Some(opening) = opening.filter(|opening| opening.epochs.iter().any(is_settled)) {
                return Ok(opening.epochs);
            }
        }
        Ok(vec![settled])
    }

    /// The file that holds the record before `first`, up to that record. A fork's records and unacknowledged
    /// ones may have the same number. So unless the checksums confirm a file, it must be on a disk that has
    /// `first`, and where that leaves a choice, the record counts as lost.
    fn file_before(&self, first: CommitId, second: Option<Header>) -> io::Result<Option<JournalFile>> {
        let mut newest = None::<JournalFile>;
        for &name in self.names().range(..first).rev().filter(|name| name.sequence < first.sequence) {
            let contents = self.merged(name)?;
            let records = || record::scan(self.pool, name, &contents);
            let last = records().find(|record| record.header.id.sequence == first.sequence - 1);
            let is_own_epoch = (name.epoch, name.nonce) == (first.epoch, first.nonce);
            if let Some(last) =
                last.filter(|last| is_own_epoch || self.confirms(&contents, name, last, (first, second)))
            {
                return Ok(Some(JournalFile { first: name, len: last.end() }));
            }
            let beside = self.surveys().filter(|survey| is_own_epoch || survey.sizes.contains_key(&first));
            let Some(&size) = beside.filter_map(|survey| survey.sizes.get(&name)).max() else { continue };
            let earlier = records().filter(|record| record.header.id.sequence < first.sequence - 1).last();
            // The opening of an epoch that never began has the number of what follows in this file.
            if newest.is_some_and(|opening| opening.first.sequence == first.sequence - 1)
                && earlier.is_some_and(|earlier| earlier.end() < size)
            {
                return Ok(Some(JournalFile { first: name, len: last.map_or(size, |last| last.offset) }));
            }
            // The record itself may be lost too, and then the file counts as far as it goes.
            newest.get_or_insert(JournalFile { first: name, len: last.map_or(size, |last| last.end()) });
            if last.is_none() && (is_own_epoch || !contents.is_empty()) {
                break;
            }
        }
        Ok(newest)
    }

    /// Whether the `second` record of the file `first` has the checksum of an opening that follows `last`,
    /// which is a record of the file `name` with these `contents`.
    fn confirms(
        &self,
        contents: &[u8],
        name: CommitId,
        last: &Record,
        (first, second): (CommitId, Option<Header>),
    ) -> bool {
        let opening = find_head(self.pool, name, contents).and_then(|head| head.opening);
        let (Some(mut opening), Some(second)) = (opening, second) else { return false };
        follow(&mut opening, JournalFile { first: name, len: last.end() }, first);
        [last.header.id, last.header.settled].into_iter().any(|settled| {
            let header = Header { id: first, previous: last.checksum, settled };
            self.seals.records(self.pool, first).encode(0, &header, &opening.encode()).1 == second.previous
        })
    }

    /// Whether a checkpoint begins in this file, or None if the file has no changes at all.
    fn begins_checkpoint(&self, first: CommitId) -> io::Result<Option<bool>> {
        let contents = self.merged(first)?;
        let batch = record::scan(self.pool, first, &contents)
            .filter(|record| record.offset > 0)
            .map(|record| self.batch_in(first, &record))
            .find(|batch| !batch.is_empty());
        Ok(batch.map(|batch| {
            record::parse_batch(&batch).unwrap_or_default().first().is_some_and(is_first_of_all_keys)
        }))
    }

    /// The last of the history's older files that no disk has in full length.
    fn last_absent(&self, history: &History) -> Option<usize> {
        let (_, older) = history.files.split_last()?;
        let has = |survey: &Survey, file: &JournalFile| survey.sizes.get(&file.first) >= Some(&file.len);
        older.iter().rposition(|file| !self.surveys().any(|survey| has(survey, file)))
    }

    /// The first file after the absent ones, if a checkpoint begins in it.
    fn checkpoint_after_absent(&self, history: &History) -> io::Result<Option<usize>> {
        let Some(absent) = self.last_absent(history) else { return Ok(None) };
        // A checkpoint's first step may come some openings after the file that it began.
        let mut start = absent + 1;
        for (position, file) in history.files.iter().enumerate().skip(start) {
            match self.begins_checkpoint(file.first)? {
                Some(true) => return Ok(Some(start)),
                Some(false) => start = position + 1,
                None => {}
            }
        }
        // With nothing but openings after the gap, the first step may simply not have arrived.
        Ok((start == absent + 1).then_some(start))
    }

    /// The opening that would have followed the head, if a file of that name is there with no sound record.
    pub fn lost_opening_after(&self, history: &History) -> Option<CommitId> {
        let next = history.next_id();
        self.surveys().any(|survey| survey.sizes.contains_key(&next)).then_some(next)
    }

    fn newest_opening_is_lost(&self, history: &History) -> io::Result<bool> {
        let Some(last) = history.files.last().filter(|_| self.last_absent(history).is_some()) else {
            return Ok(false);
        };
        let contents = self.merged(last.first)?;
        let is_reconstructed = Record::parse(self.pool, last.first, &contents, 0).is_none();
        Ok(is_reconstructed || self.lost_opening_after(history).is_some())
    }

    /// Drops the files from before a finished checkpoint. The opening that was lost may be the one that
    /// ended the checkpoint, after which those files were deleted.
    fn drop_checkpointed_files(&self, history: &mut History) -> io::Result<()> {
        let Some(start) = self.checkpoint_after_absent(history)? else { return Ok(()) };
        let files = &history.files[start..];
        let passes = self.passes_in(files)?;
        let is_finished = match passes.is_empty() {
            true => self.has_last_step(files)?,
            false => passes.into_values().any(|is_finished| is_finished),
        };
        history.files.drain(..if is_finished { start } else { 0 });
        Ok(())
    }

    /// The checkpoints that record their progress and began in these files: each with the position of its
    /// first file, and whether it has logged every key.
    fn passes_in(&self, files: &[JournalFile]) -> io::Result<BTreeMap<usize, bool>> {
        let mut passes = BTreeMap::new();
        for file in files {
            let contents = self.merged(file.first)?;
            let records = record::scan(self.pool, file.first, &contents);
            let batches = records.filter(|record| record.offset > 0 && record.end() <= file.len);
            let batches: Vec<_> = batches.map(|record| self.batch_in(file.first, &record)).collect();
            let steps = (batches.iter().filter_map(|batch| record::parse_batch(batch)).flatten())
                .filter(|(key, _)| Table::Checkpoint.has(key))
                .filter_map(|(_, value)| decode::<Pass>(value?).ok());
            for step in steps {
                if let Some(start) = files.iter().position(|file| file.first == step.first) {
                    *passes.entry(start).or_default() |= step.next_key.is_none();
                }
            }
        }
        Ok(passes)
    }

    /// The first release records no progress. Every step of its checkpoint but the last is long, so a short
    /// batch shows the end, unless it begins an epoch: a crash may have left the checkpoint unfinished.
    fn has_last_step(&self, files: &[JournalFile]) -> io::Result<bool> {
        let (mut has_totals, mut epoch) = (false, None);
        for file in files {
            let contents = self.merged(file.first)?;
            let records = record::scan(self.pool, file.first, &contents);
            for record in records.filter(|record| record.offset > 0 && record.end() <= file.len) {
                let batch = self.batch_in(file.first, &record);
                let batch = record::parse_batch(&batch).unwrap_or_default();
                if batch.is_empty() && epoch.is_none() {
                    continue;
                }
                let step = batch.chunk_by(|one, next| one.0 < next.0).next().unwrap_or_default();
                has_totals |= step.iter().any(|(key, _)| *key == Table::Totals.key(&[]));
                let is_same_epoch =
                    epoch.replace(file.first.epoch).is_none_or(|last| last == file.first.epoch);
                if encoded_len(step) < LEAST_STEP_BYTES {
                    return Ok(has_totals && is_same_epoch);
                }
            }
        }
        Ok(false)
    }

    /// If this file is a rewrite that stands alone, the commit that was settled before it. Only in a
    /// rewrite is a batch written before its opening has settled.
    fn settled_before_rewrite(&self, first: CommitId, second: Option<Record>) -> Option<CommitId> {
        let (header, batch) = (second?.header, self.batch_in(first, &second?));
        let is_rewrite = header.id.sequence == first.sequence.checked_add(1)?
            && header.settled.epoch < first.epoch
            && record::parse_batch(&batch)?.first().is_some_and(is_first_of_all_keys);
        is_rewrite.then_some(header.settled)
    }

    /// Whether the history is a rewrite that stands alone, and ends before that rewrite's last batch.
    fn is_part_of_a_rewrite(&self, history: &History) -> io::Result<bool> {
        let [file] = history.files[..] else { return Ok(false) };
        if file.first.sequence <= 1 || history.settled.epoch >= file.first.epoch {
            return Ok(false);
        }
        let contents = self.merged(file.first)?;
        let last = record::scan(self.pool, file.first, &contents).last().filter(|record| record.offset > 0);
        let batch = last.map(|record| self.batch_in(file.first, &record));
        let batch = batch.as_deref().and_then(record::parse_batch);
        Ok(batch.is_none_or(|batch| encoded_len(&batch) >= REWRITE_BATCH_BYTES))
    }

    /// Drops the files from before a checkpoint that logged every key, but was stopped short of
    /// dropping them itself. Tells whether there was one.
    pub fn end_finished_checkpoint(&self, history: &mut History) -> io::Result<bool> {
        let finished = self.passes_in(&history.files)?.into_iter().rfind(|(_, is_finished)| *is_finished);
        let start = finished.map_or(0, |(start, _)| start);
        history.files.drain(..start);
        Ok(start > 0)
    }

    /// Takes into the history its last commits, up to `known`, if a disk that was given them has them
    /// damaged. They then count as a gap rather than a rollback. `is_member` picks out that epoch's disks.
    pub fn include_damaged_end(
        &mut self,
        history: &mut History,
        known: CommitId,
        is_member: impl Fn(&Link) -> bool,
    ) {
        let lost = known.sequence.saturating_sub(history.head.sequence);
        let is_next = lost > 0 && (known.epoch, known.nonce) == (history.head.epoch, history.head.nonce);
        let Some(last) = history.files.last_mut().filter(|_| is_next) else { return };
        let least_bytes = last.len.saturating_add(lost.saturating_mul(PAGE));
        for (_, survey) in self.disks.iter_mut().filter(|(link, _)| is_member(link)) {
            let newest = survey.sizes.last_key_value();
            if let Some((_, &size)) =
                newest.filter(|(first, size)| **first == last.first && **size >= least_bytes)
            {
                survey.may_have_more = false;
                last.len = last.len.max(size / PAGE * PAGE);
                (history.head, history.settled, history.unsettled_record) = (known, known, None);
            }
        }
    }

    /// A disk that catches up is given the files from the last checkpoint on, the oldest first. Until
    /// it has the opening that ended the checkpoint, its newest files list older ones that it missed.
    /// Returns the history that such disks had before, with their surveys as they were then.
    pub fn before_catching_up(&self, newest: &History) -> io::Result<Option<(History, Self)>> {
        let mut history = newest.clone();
        while let Some(start) = self.checkpoint_after_absent(&history)? {
            let (limit, mut disks) = (Some(history.files[start].first), Vec::new());
            for (link, survey) in &self.disks {
                disks.push((
                    link.clone(),
                    Survey::search(self.pool, link, survey.sizes.clone(), None, limit)?,
                ));
            }
            let mut earlier = Self { pool: self.pool, disks, seals: self.seals.clone() };
            let found = match earlier.best_history(None) {
                // The earlier history may be from before this key was added, or before the pool was encrypted.
                Err(error) if error.get_ref().is_some_and(|cause| cause.is::<Lockout>()) => None,
                found => found?,
            };
            match found.filter(|found| newest.contains(found.settled) && found.head < history.head) {
                Some(found) if earlier.last_absent(&found).is_none() => return Ok(Some((found, earlier))),
                Some(found) => history = found,
                None => break,
            }
        }
        Ok(None)
    }
}

/// The first code's record is logged only when a pool is made, and when a checkpoint or a rewrite begins.
/// The only keys below it are a repair's findings, which nothing else logs either.
fn is_first_of_all_keys((key, value): &Change) -> bool {
    *key == Table::Code.key(&[0]) || Table::Mended.has(key) && value.is_some()
}

fn encoded_len(changes: &[Change]) -> usize {
    let mut batch = Vec::new();
    changes.iter().for_each(|change| record::push_change(&mut batch, *change));
    batch.len()
}

/// Stands for the files before `first` when not even their names are known. No disk has it, and it
/// spans one batch, so a history that lists it has a gap.
fn unknown_past(first: CommitId) -> JournalFile {
    JournalFile { first: CommitId { sequence: first.sequence.saturating_sub(2), ..first }, len: 2 * PAGE }
}

/// Turns the opening of the file `before` into that of the next, if no checkpoint ended there.
fn follow(opening: &mut Opening, before: JournalFile, next: CommitId) {
    opening.files.push(before);
    if next.epoch != before.first.epoch {
        opening.add_epoch(next);
    }
}
