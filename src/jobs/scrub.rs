//! Verifying every label, journal copy and shard, and repairing what is wrong.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::progress::Progress;
use super::report::{HealReport, ScrubReport};
use super::{Result, Runner};
use crate::disk::Link;
use crate::meta::journal::survey::Survey;
use crate::meta::key::Table;
use crate::meta::records::{ScrubRecord, Time};
use crate::store::Layout;

impl Runner {
    /// Does `share` of the pool, from where the last run stopped. A whole run resumes only another.
    pub fn scrub(&self, share: f64, progress: &Progress) -> Result<ScrubReport> {
        let (store, job, mut report) =
            (&self.store, self.job("scrub", Some(progress)), ScrubReport::default());
        self.disks.measure(self.disks.timeout);
        self.inspect_all_disks();
        let is_writable = store.check_writable().is_ok();
        report.read_only = !is_writable;
        if is_writable {
            store.commit()?;
        }
        self.scrub_journal(&mut report)?;

        let (mut record, mut segments) = (self.scrub_record()?, store.segments());
        let size =
            |layout: &Layout| layout.shard_bytes() * u64::from(store.present_nodes(layout).count_ones());
        let all_bytes: u64 = segments.iter().map(|segment| size(&segment.layout())).sum();
        let is_whole_run = share >= 1.0;
        if is_whole_run && !(record.is_whole_run && is_writable) {
            record.next_segment = 0;
        }
        record.is_whole_run = is_whole_run;
        let last = segments.last().map(|segment| segment.id);
        let done = segments.drain(..segments.partition_point(|segment| segment.id < record.next_segment));
        let done_bytes = done.map(|segment| size(&segment.layout())).sum();
        if is_whole_run {
            (report.complete, report.bytes_resumed) = (true, done_bytes);
        } else {
            let mut bytes_left = (all_bytes as f64 * share).ceil() as u64;
            segments.retain(|segment| {
                let is_included = bytes_left > 0;
                bytes_left = bytes_left.saturating_sub(size(&segment.layout()));
                is_included
            });
            report.complete = segments.last().is_none_or(|segment| Some(segment.id) == last);
        }
        job.add_work(segments.iter().map(|segment| size(&segment.layout())).sum());
        let save = |record: &ScrubRecord| {
            let put = |changes: &mut crate::meta::Transaction| {
                changes.put(Table::Scrub.key(&[]), record);
                crate::meta::Result::Ok(())
            };
            if is_writable { self.meta.write(put) } else { Ok(()) }
        };

        for segment in segments.iter().filter(|segment| store.segment(segment.id).is_some()) {
            store.verify(&segment.layout(), &|bytes| job.pace(bytes))?;
            let unsound = |layout: &Layout| {
                let nodes = layout.nodes_where(|shard| {
                    !layout.is_sound(shard) && self.disks.online_link(shard.disk).is_some()
                });
                u64::from(nodes.count_ones())
            };
            let (layout, damaged) = (segment.layout(), unsound(&segment.layout()));
            report.bytes_verified += size(&layout);
            report.damaged_shards += damaged;
            if is_writable && (damaged > 0 || layout.record.unreadable) {
                job.add_work(damaged * layout.shard_bytes());
                self.heal_segment(segment, &job, &BTreeSet::new(), &mut HealReport::default())?;
                report.repaired_shards += damaged
                    .saturating_sub(store.segment(segment.id).map_or(0, |left| unsound(&left.layout())));
            } else if damaged > 0 {
                store.unreadable_in(segment.id, &Default::default(), &|_| job.pace(0))?;
            }
            record.next_segment = segment.id.saturating_add(1);
            save(&record)?;
        }
        if report.complete {
            save(&ScrubRecord { next_segment: 0, last_finished: Some(Time::now()), is_whole_run: false })?;
        }
        if is_writable {
            store.commit()?;
            // A disk whose journal could not be repaired in place has dropped out, and gets a new copy.
            self.adopt_disks();
            store.commit()?;
        }
        report.unreadable_segments = store.assess()?.unreadable.len() as u64;
        Ok(report)
    }

    /// A read-only pool does not catch up a disk that is behind, and being behind is no damage.
    fn disks_with_whole_journal(&self) -> Vec<Arc<Link>> {
        let (disks, head) = (&self.disks, self.meta.summary().head);
        let is_current = |survey: Survey| survey.head.is_some_and(|found| found.header.id == head);
        let mut links = disks.sound_links();
        links.retain(|link| Survey::start(disks.pool, link).wait().is_ok_and(is_current));
        links
    }

    /// A file at a time, so that commits go on in between.
    fn scrub_journal(&self, report: &mut ScrubReport) -> Result<()> {
        let meta = &self.meta;
        let to_compare = report.read_only.then(|| self.disks_with_whole_journal());
        for file in meta.with_journal(|journal| journal.history.files.clone()) {
            let (damaged, repaired) = meta.with_journal(|journal| match &to_compare {
                Some(links) => journal.count_damaged(file.first, links).map(|damaged| (damaged, 0)),
                None => journal.scrub(file.first),
            })?;
            report.damaged_journal_files += damaged;
            report.repaired_journal_files += repaired;
        }
        // What no disk has any more is logged again from the index.
        if !report.read_only && meta.with_journal(|journal| journal.has_gaps) {
            self.checkpoint()?;
            report.repaired_journal_files = report.damaged_journal_files;
        }
        Ok(())
    }
}
