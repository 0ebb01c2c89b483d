//! Rebuilding the shards that are known to be absent or bad, the least protected segments first.

use std::collections::BTreeSet;

use super::arrange::Arranger;
use super::background::Job;
use super::progress::Progress;
use super::report::HealReport;
use super::{Error, Result, Runner};
use crate::disk::DiskId;
use crate::store::{self, Claim, Fate, Reader, Segment};

impl Runner {
    /// Unlike healing in the background, it does not wait out a missing disk's grace period.
    pub fn heal(&self, progress: &Progress) -> Result<HealReport> {
        let job = self.job("heal", Some(progress));
        self.disks.measure(self.disks.timeout);
        self.inspect_all_disks();
        let report = self.heal_segments(&job, &self.absent_disks_where(|_| true))?;
        // An interrupted `replace` ends only when the old disk has left the record.
        let is_draining = self.store.shape().record.disks.iter().any(|disk| disk.draining);
        if is_draining && report.unreadable_segments + report.shards_waiting == 0 {
            match self.finish_reshape(&job) {
                Ok(()) | Err(Error::Refused(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(report)
    }

    pub(super) fn heal_segments(&self, job: &Job, given_up: &BTreeSet<DiskId>) -> Result<HealReport> {
        let (store, mut report) = (&self.store, HealReport::default());
        if let Err(error) = store.check_writable() {
            report.unreadable_segments = store.assess()?.unreadable.len() as u64;
            return if report.unreadable_segments > 0 { Ok(report) } else { Err(error.into()) };
        }
        store.commit()?;
        let (shape, room) = (store.shape(), store.room());
        let arranger = Arranger { shape: &shape, room: &room, given_up };
        let mut ailing = Vec::new();
        for segment in store.segments() {
            let layout = segment.layout();
            let Some(arrangement) = arranger.for_repair(&layout).filter(|_| layout.data_bytes() > 0) else {
                continue;
            };
            if arrangement.builds() > 0 || layout.record.unreadable {
                job.add_work(arrangement.builds() * layout.shard_bytes());
                ailing.push((store.margin_of(&layout), segment));
            } else {
                report.shards_waiting += arrangement.waiting;
            }
        }
        ailing.sort_by_key(|(margin, _)| margin.unwrap_or(usize::MAX));
        let healed =
            ailing.iter().try_for_each(|(_, segment)| self.heal_segment(segment, job, given_up, &mut report));
        store.commit()?;
        store.settle();
        healed?;
        // What waits for an absent disk is plain from that disk's state.
        let is_whole = shape.record.disks.iter().all(|disk| room.disks.contains_key(&disk.id));
        job.leave_waiting(if is_whole && report.shards_waiting > 0 {
            store.assess()?.unhealed_bytes
        } else {
            0
        });
        report.unreadable_segments = store.assess()?.unreadable.len() as u64;
        report.read_per_byte_rebuilt = report.bytes_read as f64 / report.bytes_rebuilt.max(1) as f64;
        Ok(report)
    }

    /// Fails only if the whole job must stop.
    pub(super) fn heal_segment(
        &self,
        segment: &Segment,
        job: &Job,
        given_up: &BTreeSet<DiskId>,
        report: &mut HealReport,
    ) -> Result<()> {
        let (store, pacer) = (&self.store, |bytes| job.pace(bytes));
        let _alone = store.maintenance.lock();
        job.advance(0)?;
        store.check_writable()?;
        store.close_segment(segment)?;
        let Some(segment) = store.segment(segment.id) else { return Ok(()) };
        if store.retire_if_dead(&segment)? {
            return Ok(store.commit()?);
        }
        store.measure();
        let (shape, room, layout) = (store.shape(), store.room(), segment.layout());
        let arranger = Arranger { shape: &shape, room: &room, given_up };
        let Some(arrangement) = arranger.for_repair(&layout) else { return Ok(()) };
        report.shards_waiting += arrangement.waiting;
        let builds = |node: usize| matches!(arrangement.fates[node], Fate::Build { .. });
        let replaces_sound_shard = crate::code::members(store.present_nodes(&layout))
            .any(|node| builds(node) && layout.record.shards[node].is_some_and(|shard| !shard.damaged));
        match store.rebuild(&segment, &layout.code, &arrangement.fates, replaces_sound_shard, &pacer) {
            Ok(rebuilt) => {
                report.shards_rebuilt += rebuilt.shards;
                report.bytes_read += rebuilt.bytes_read;
                report.bytes_rebuilt += rebuilt.bytes_written;
                if layout.record.unreadable {
                    let lost = store.unreadable_in(segment.id, &Reader::default(), &|_| pacer(0))?;
                    store.set_unreadable(&segment, !lost.is_empty());
                }
                // Until a commit, the shards that were replaced still take room.
                if layout.shards().any(|(_, shard)| shard.held_bytes > 0 && !layout.is_sound(shard)) {
                    store.commit()?;
                }
            }
            // Some stripe is beyond repair. What can be read is moved to safety; the rest stays, in
            // case the shards come back.
            Err(store::Error::Unreadable { bad_blocks }) if bad_blocks || job.is_asked_for() => {
                let live_bytes = self.meta.read(|view| view.usage(segment.id))?.live;
                if live_bytes <= store.available(Claim::Relocation)
                    && store.is_worth_copying(&segment.layout())
                {
                    store.relocate(std::slice::from_ref(&segment), false, &|_| pacer(0))?;
                }
                if !store.retire_if_dead(&segment)? && bad_blocks {
                    store.set_unreadable(&segment, true);
                }
            }
            Err(store::Error::Unreadable { .. }) => {}
            Err(store::Error::NotDurable | store::Error::LessSafe) => {
                report.shards_waiting += arrangement.builds()
            }
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }
}
