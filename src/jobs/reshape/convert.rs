//! Bringing segments into line with the pool's record, and releasing the disks that this empties.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::disk::DiskId;
use crate::jobs::arrange::Arranger;
use crate::jobs::background::Job;
use crate::jobs::{Error, Result, Runner};
use crate::meta::records::CodeRecord;
use crate::pool::report::JobStatus;
use crate::store::{self, Claim, Fate, Layout, NamedCode, Segment, Shape};

/// Re-encoding commits and verifies after about this much.
const ROUND_BYTES: u64 = 128 << 20;

fn is_in_line(layout: &Layout, shape: &Shape) -> bool {
    let (old, new, record) = (&layout.code.record, &shape.code.record, &shape.record);
    let is_placed =
        |node: usize, disk: DiskId| shape.disks_in(record.node_clouds[node]).any(|other| other.id == disk);
    old.lineage == new.lineage
        && old.spec == new.spec
        && layout.shards().all(|(node, shard)| is_placed(node, shard.disk))
}

impl Runner {
    fn segments_out_of_line(&self, shape: &Shape) -> Vec<Arc<Segment>> {
        let mut segments = self.store.segments();
        segments.retain(|segment| !is_in_line(&segment.layout(), shape));
        segments
    }

    /// For the status of a reshape that is recorded but not running.
    pub(in crate::jobs) fn reshape_at_rest(&self) -> JobStatus {
        let bytes = |segments: Vec<Arc<Segment>>| {
            segments.iter().map(|segment| segment.layout().data_bytes()).sum::<u64>()
        };
        let (left, total_bytes) =
            (bytes(self.segments_out_of_line(&self.store.shape())), bytes(self.store.segments()));
        JobStatus {
            name: "reshape".into(),
            done_bytes: total_bytes.saturating_sub(left),
            total_bytes,
            waiting: None,
        }
    }

    pub(in crate::jobs) fn finish_reshape(&self, job: &Job) -> Result<()> {
        let store = &self.store;
        job.leave_waiting(0);
        // The progress of a resumed reshape goes on from what the status showed at rest.
        let mut done_before = if job.is_asked_for() { 0 } else { self.reshape_at_rest().done_bytes };
        while store.shape().record.reshaping {
            store.check_writable()?;
            store.commit()?;
            let shape = store.shape();
            let segments = self.segments_out_of_line(&shape);
            let count = segments.len();
            if count == 0 {
                self.balance(job)?;
                self.conclude_change(&shape, || self.segments_out_of_line(&shape).is_empty())?;
                continue;
            }
            job.add_work(
                done_before + segments.iter().map(|segment| segment.layout().data_bytes()).sum::<u64>(),
            );
            job.advance(std::mem::take(&mut done_before))?;
            let (kin, strangers): (Vec<_>, Vec<_>) = segments
                .into_iter()
                .partition(|segment| segment.layout().code.record.lineage == shape.code.record.lineage);
            let converted = kin.iter().try_for_each(|segment| self.convert_in_place(segment, job));
            let converted = converted.and_then(|()| self.encode_anew(strangers, job));
            store.commit()?;
            store.settle();
            converted?;
            if Arc::ptr_eq(&shape, &store.shape()) && self.segments_out_of_line(&shape).len() >= count {
                job.leave_waiting(count as u64);
                return Err(Error::Refused(format!(
                    "the change is recorded, and goes on by itself, but {count} segments cannot be moved safely yet: {}",
                    self.obstacle()
                )));
            }
        }
        Ok(())
    }

    fn convert_in_place(&self, segment: &Segment, job: &Job) -> Result<()> {
        let (store, _alone) = (&self.store, self.store.maintenance.lock());
        store.close_segment(segment)?;
        let (shape, layout) = (store.shape(), segment.layout());
        job.advance(0)?;
        if store.segment(segment.id).is_none()
            || store.retire_if_dead(segment)?
            || layout.code.record.lineage != shape.code.record.lineage
        {
            return Ok(job.advance(layout.data_bytes())?);
        }
        let code = store.register_code(CodeRecord {
            data_rows: layout.code.record.data_rows,
            ..shape.code.record.clone()
        })?;
        store.measure();
        let arranger = Arranger { shape: &shape, room: &store.room(), given_up: &BTreeSet::new() };
        let Some(arrangement) = arranger.for_reshape(&layout, &code) else { return Ok(()) };
        self.rebuild_if_possible(segment, &code, &arrangement.fates, job)?;
        Ok(job.advance(layout.data_bytes())?)
    }

    fn rebuild_if_possible(
        &self,
        segment: &Segment,
        code: &Arc<NamedCode>,
        fates: &[Fate],
        job: &Job,
    ) -> Result<()> {
        match self.store.rebuild(segment, code, fates, true, &|_| job.pace(0)) {
            // The commit frees the old shards' room for the next segment.
            Ok(_) => Ok(self.store.commit()?),
            Err(store::Error::Unreadable { .. } | store::Error::NotDurable | store::Error::LessSafe) => {
                Ok(())
            }
            Err(error) => Err(error.into()),
        }
    }

    fn encode_anew(&self, segments: Vec<Arc<Segment>>, job: &Job) -> Result<()> {
        let store = &self.store;
        let mut segments = segments.into_iter().peekable();
        while segments.peek().is_some() {
            let _alone = store.maintenance.lock();
            let (shape, available) = (store.shape(), store.available(Claim::Relocation));
            if segments
                .peek()
                .is_some_and(|next| next.layout().code.record.lineage == shape.code.record.lineage)
            {
                // The change was taken back meanwhile.
                break;
            }
            // Half of the room is left for headers and padding, and for those who write meanwhile.
            let round_bytes = ROUND_BYTES.min(available / 2);
            let (mut round, mut bytes) = (Vec::new(), 0);
            while let Some(segment) =
                segments.next_if(|next| round.is_empty() || bytes + next.layout().data_bytes() <= round_bytes)
            {
                store.close_segment(&segment)?;
                let live = self.meta.read(|view| view.usage(segment.id))?.live;
                if live == 0 || store.is_worth_copying(&segment.layout()) && bytes + live <= available {
                    bytes += live;
                    round.push(segment);
                }
            }
            store.relocate(&round, true, &|bytes| job.pace(bytes))?;
            for segment in &round {
                store.retire_if_dead(segment)?;
            }
            job.advance(
                round.iter().map(|segment| segment.layout().data_bytes()).sum::<u64>().saturating_sub(bytes),
            )?;
            store.commit()?;
            store.settle();
        }
        Ok(())
    }

    fn balance(&self, job: &Job) -> Result<()> {
        let store = &self.store;
        let mut segments = store.segments();
        segments.retain(|_| store.shape().record.clouds.iter().any(|cloud| cloud.uneven));
        job.add_work(segments.iter().map(|segment| segment.layout().data_bytes()).sum());
        for segment in segments {
            let _alone = store.maintenance.lock();
            store.close_segment(&segment)?;
            store.measure();
            let (layout, shape) = (segment.layout(), store.shape());
            let arrangement = Arranger { shape: &shape, room: &store.room(), given_up: &BTreeSet::new() }
                .for_balance(&layout);
            if arrangement.builds() > 0 && layout.data_bytes() > 0 && store.segment(segment.id).is_some() {
                self.rebuild_if_possible(&segment, &layout.code, &arrangement.fates, job)?;
            }
            job.advance(layout.data_bytes())?;
        }
        Ok(())
    }
}
