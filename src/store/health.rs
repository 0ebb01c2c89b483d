//! How well the segments are protected, judged from their records and the disks' conditions.

use std::collections::BTreeSet;

use super::layout::Layout;
use super::{Result, Store};
use crate::disk::{Condition, DiskId};
use crate::meta::records::{SegmentId, Shard};

#[derive(Clone, Debug, Default)]
pub struct Assessment {
    /// The least of any segment, and of one written now.
    pub margin: usize,
    pub unhealed_bytes: u64,
    /// So few disks have the whole journal that this is what limits the margin.
    pub lacks_journal_copies: bool,
    /// Live segments that are known to have bytes that cannot be read.
    pub unreadable: Vec<SegmentId>,
}

impl Store {
    /// How many more of its disks may be lost. None if too many are already.
    pub fn margin_of(&self, layout: &Layout) -> Option<usize> {
        self.margin_given(layout, |disk| self.disks.online_link(disk).is_some())
    }

    /// It is unsound, or its disk is away.
    pub fn is_lost(&self, layout: &Layout, shard: &Shard) -> bool {
        !layout.is_sound(shard) || self.disks.online_link(shard.disk).is_none()
    }

    fn margin_given(&self, layout: &Layout, is_online: impl Fn(DiskId) -> bool) -> Option<usize> {
        let absent = layout.nodes_where(|shard| !layout.is_complete(shard) || !is_online(shard.disk));
        // A few bad blocks may well lie in different stripes; only a read can tell.
        let with_damage = layout.code.margin(absent | layout.nodes_where(|shard| shard.damaged));
        with_damage.or_else(|| layout.code.decodable(absent).then_some(0))
    }

    /// For a pool that is not being written, and so catches no disk up: this one lacks some of the journal.
    pub fn note_behind(&self, disk: DiskId) {
        self.behind.lock().insert(disk);
        self.disks.note_change();
    }

    /// Does no I/O on the disks.
    pub fn assess(&self) -> Result<Assessment> {
        let version = (self.disks.changes(), self.table.read().version);
        let cached = self.assessment.lock().clone().filter(|(seen, _)| *seen == version);
        let mut assessment = cached.map_or_else(|| self.assess_anew(), |(_, assessment)| assessment);
        *self.assessment.lock() = Some((version, assessment.clone()));
        let mut live = Vec::new();
        for id in assessment.unreadable {
            if self.meta.read(|view| view.usage(id))?.referenced > 0 {
                live.push(id);
            }
        }
        assessment.unreadable = live;
        Ok(assessment)
    }

    fn assess_anew(&self) -> Assessment {
        let in_condition = |wanted: Condition| -> BTreeSet<DiskId> {
            let disks = self.disks.all().into_iter();
            disks
                .filter(|disk| disk.link().is_some_and(|link| link.condition() == wanted))
                .map(|disk| disk.id)
                .collect()
        };
        let (online, joining, shape) =
            (in_condition(Condition::Online), in_condition(Condition::Joining), self.shape());
        let unplaced = shape.unplaced(&online.iter().copied().collect::<Vec<_>>());
        // Shards are of no use without the journal that says what they hold.
        let journal_copies = match self.has_epoch() {
            true => self.members().len(),
            false => online.difference(&self.behind.lock()).count(),
        };
        let (of_code, of_journal) =
            (shape.code.margin(unplaced).unwrap_or(0), journal_copies.saturating_sub(1));
        let mut assessment = Assessment {
            margin: of_code.min(of_journal),
            lacks_journal_copies: of_journal < of_code,
            ..Assessment::default()
        };
        for layout in
            self.segments().iter().map(|segment| segment.layout()).filter(|layout| layout.data_bytes() > 0)
        {
            let margin = self.margin_given(&layout, |disk| online.contains(&disk));
            assessment.margin = assessment.margin.min(margin.unwrap_or(0));
            let unsound = layout.nodes_where(|shard| !layout.is_sound(shard));
            assessment.unhealed_bytes += u64::from(unsound.count_ones()) * layout.shard_bytes();
            let is_readable = |disk| online.contains(&disk) || joining.contains(&disk);
            if layout.record.unreadable
                || margin.is_none() && self.margin_given(&layout, is_readable).is_none()
            {
                assessment.unreadable.push(layout.id);
            }
        }
        assessment
    }
}
