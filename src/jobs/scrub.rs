//! Verifying every label, journal copy and shard, and repairing what is wrong.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::vec;

use super::bucket_schedule::BucketSchedule;
use super::heal::heal_round;
use super::job::{Job, Step};
use super::meter::Meter;
use super::progress::Progress;
use super::report::{HealReport, ScrubReport};
use super::runner::Runner;
use crate::disk::{DiskId, Link};
use crate::meta::journal::are_copies_sound;
use crate::meta::journal::record::JournalFile;
use crate::meta::journal::survey::Survey;
use crate::meta::key::Table;
use crate::meta::records::{ScrubRecord, Time};
use crate::meta::{self, Transaction};
use crate::pool::{Pool, Result};
use crate::store::{HeadStart, Layout, Reader, Segment};

/// Verifies `share` of the pool, from where the last run stopped. A run over the whole pool starts at
/// the beginning, unless the last run was also whole and was interrupted.
pub fn scrub(runner: &Runner, share: f64, wants_buckets: bool, progress: &Progress) -> Result<ScrubReport> {
    let (record, buckets, report, head_start) = Default::default();
    runner.run(
        Scrub { share, wants_buckets, stage: Stage::Begin, record, buckets, report, head_start },
        Some(progress),
    )
}

struct Scrub {
    share: f64,
    wants_buckets: bool,
    stage: Stage,
    /// The place that a later run resumes from. It is saved after each segment.
    record: ScrubRecord,
    buckets: BucketSchedule,
    report: ScrubReport,
    head_start: HeadStart,
}

enum Stage {
    Begin,
    /// One file a step. Commits wait only while a damaged one is looked at again and repaired.
    Journal {
        files: vec::IntoIter<JournalFile>,
        /// On a read-only pool, the disks whose copies are compared, since none can be repaired.
        to_compare: Option<Vec<Arc<Link>>>,
    },
    Segments(vec::IntoIter<Arc<Segment>>),
}

impl Job for Scrub {
    type Report = ScrubReport;

    fn name(&self) -> &'static str {
        "scrub"
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<ScrubReport>> {
        match &mut self.stage {
            Stage::Begin => self.begin(pool)?,
            Stage::Journal { files, to_compare } => match files.next() {
                Some(file) => {
                    let mut links = to_compare
                        .clone()
                        .unwrap_or_else(|| pool.meta.with_journal(|journal| journal.member_links()));
                    links.retain(|link| !link.profile.is_bucket || !self.report.buckets_skipped);
                    let sealing = pool.meta.sealing();
                    if are_copies_sound((pool.disks.pool, sealing.as_deref()), file, &links, || {
                        meter.pace(0)
                    })? {
                        return Ok(Step::Continue);
                    }
                    let (damaged, repaired) = pool.meta.with_journal(|journal| match to_compare {
                        Some(links) => journal.count_damaged(file.first, links).map(|damaged| (damaged, 0)),
                        None => journal.scrub(file.first),
                    })?;
                    self.report.damaged_journal_files += damaged;
                    self.report.repaired_journal_files += repaired;
                }
                None => {
                    self.fill_journal_gaps(pool)?;
                    self.stage = Stage::Segments(self.choose_segments(pool, meter)?.into_iter());
                }
            },
            Stage::Segments(segments) => {
                let exists = |segment: &Arc<Segment>| pool.store.segments.get(segment.id).is_some();
                let Some(segment) = segments.find(exists) else { return self.finish(pool).map(Step::Done) };
                let next = segments.as_slice().iter().find(|next| exists(next)).map(Arc::as_ref);
                pool.store.repair.verify(
                    (&segment, next),
                    &self.buckets.skipped,
                    &mut self.head_start,
                    &|bytes| meter.pace(bytes),
                )?;
                self.mend_segment(pool, &segment, meter)?;
            }
        }
        Ok(Step::Continue)
    }
}

impl Scrub {
    /// Inspecting the disks verifies their labels.
    fn begin(&mut self, pool: &Pool) -> Result<()> {
        pool.disks.measure(pool.disks.timeout);
        pool.inspect_all_disks();
        self.report.read_only = pool.store.writability.check().is_err();
        if !self.report.read_only {
            pool.store.writing.commit_everywhere()?;
        }
        self.record = pool.scrub_record()?;
        let is_whole_run = self.share >= 1.0;
        if is_whole_run && (!self.record.is_whole_run || self.report.read_only) {
            self.record.next_segment = 0;
        }
        self.record.is_whole_run = is_whole_run;
        self.buckets = BucketSchedule::for_run(pool, self.record.next_segment, self.wants_buckets)?;
        self.report.buckets_skipped = !self.buckets.skipped.is_empty();
        if !self.report.buckets_skipped {
            pool.restore_labels_of_buckets();
        }
        let to_compare =
            self.report.read_only.then(|| disks_with_whole_journal(pool, self.report.buckets_skipped));
        let files = pool.meta.with_journal(|journal| journal.history.files.clone());
        self.stage = Stage::Journal { files: files.into_iter(), to_compare };
        Ok(())
    }

    /// Records that no disk has any more are logged again from the index.
    fn fill_journal_gaps(&mut self, pool: &Pool) -> Result<()> {
        if !self.report.read_only && pool.meta.with_journal(|journal| journal.has_gaps) {
            pool.checkpoint()?;
            self.report.repaired_journal_files = self.report.damaged_journal_files;
        }
        Ok(())
    }

    fn choose_segments(&mut self, pool: &Pool, meter: &Meter) -> Result<Vec<Arc<Segment>>> {
        let (record, report, mut segments) = (&self.record, &mut self.report, pool.store.segments.all());
        let size = |segment: &Arc<Segment>| present_bytes(pool, &segment.layout(), &self.buckets.skipped);
        let all_bytes: u64 = segments.iter().map(size).sum();
        let last = segments.last().map(|segment| segment.id);
        let done = segments.drain(..segments.partition_point(|segment| segment.id < record.next_segment));
        let done_bytes = done.map(|segment| size(&segment)).sum();
        if record.is_whole_run {
            (report.complete, report.bytes_resumed) = (true, done_bytes);
        } else {
            let mut bytes_left = (all_bytes as f64 * self.share).ceil() as u64;
            segments.retain(|segment| {
                let is_included = bytes_left > 0;
                bytes_left = bytes_left.saturating_sub(size(segment));
                is_included
            });
            report.complete = segments.last().is_none_or(|segment| Some(segment.id) == last);
        }
        meter.add_work(segments.iter().map(size).sum());
        Ok(segments)
    }

    /// Counts and repairs what verifying a segment has found.
    fn mend_segment(&mut self, pool: &Pool, segment: &Arc<Segment>, meter: &Meter) -> Result<()> {
        let (store, report) = (&pool.store, &mut self.report);
        let layout = segment.layout();
        let damaged = damaged_shards(pool, &layout);
        report.bytes_verified += present_bytes(pool, &layout, &self.buckets.skipped);
        report.damaged_shards += damaged;
        if !report.read_only && (damaged > 0 || layout.record.unreadable) {
            meter.add_work(damaged * layout.shard_bytes());
            heal_round(
                pool,
                &mut [segment.clone()].into(),
                meter,
                &BTreeSet::new(),
                &mut HealReport::default(),
            )?;
            let left =
                store.segments.get(segment.id).map_or(0, |healed| damaged_shards(pool, &healed.layout()));
            report.repaired_shards += damaged.saturating_sub(left);
        } else if damaged > 0 {
            // Reading the files' bytes marks the segment if the damage is beyond repair.
            store.reading.unreadable_in(segment.id, &Reader::default(), &|_| meter.pace(0))?;
        }
        self.record.next_segment = segment.id.saturating_add(1);
        self.save_record(pool)
    }

    fn save_record(&self, pool: &Pool) -> Result<()> {
        let put = |changes: &mut Transaction| {
            changes.put(Table::Scrub.key(&[]), &self.record);
            self.buckets.follow(&self.record, changes);
            meta::Result::Ok(())
        };
        if self.report.read_only { Ok(()) } else { Ok(pool.meta.write(put)?) }
    }

    fn finish(&mut self, pool: &Pool) -> Result<ScrubReport> {
        if self.report.complete {
            self.record =
                ScrubRecord { next_segment: 0, last_finished: Some(Time::now()), is_whole_run: false };
            self.save_record(pool)?;
        }
        if !self.report.read_only {
            pool.store.writing.commit()?;
            // A disk whose journal could not be repaired in place has dropped out, and gets a new copy.
            pool.adopt_disks();
            // Such a disk counts for the margin again only once its shards have been looked over.
            pool.inspect_disks_to_the_end();
            pool.store.writing.commit()?;
        }
        self.report.unreadable_segments = pool.store.repair.health.assess()?.unreadable.len() as u64;
        Ok(std::mem::take(&mut self.report))
    }
}

/// The bytes of those shards of a segment that are here to be read.
fn present_bytes(pool: &Pool, layout: &Layout, skipped: &[DiskId]) -> u64 {
    let nodes = pool.store.repair.health.present_nodes(layout)
        & layout.nodes_where(|shard| !skipped.contains(&shard.disk));
    layout.shard_bytes() * u64::from(nodes.count_ones())
}

/// Counts the unsound shards on disks that are online.
fn damaged_shards(pool: &Pool, layout: &Layout) -> u64 {
    let nodes =
        layout.nodes_where(|shard| !layout.is_sound(shard) && pool.disks.online_link(shard.disk).is_some());
    nodes.count_ones().into()
}

/// A read-only pool does not catch up a disk that is behind, and being behind is no damage.
fn disks_with_whole_journal(pool: &Pool, skips_buckets: bool) -> Vec<Arc<Link>> {
    let (disks, head) = (&pool.disks, pool.meta.summary().head);
    let is_current = |survey: Survey| survey.head.is_some_and(|found| found.header.id == head);
    let mut links = disks.sound_links();
    links.retain(|link| !link.profile.is_bucket || !skips_buckets);
    links.retain(|link| Survey::start(disks.pool, link).wait().is_ok_and(is_current));
    links
}
