//! How well the segments are protected, judged from their records and the disks' conditions.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::code::NodeSet;
use crate::disk::{Condition, DiskId, Disks};
use crate::meta::Meta;
use crate::meta::records::{SegmentId, Shard};
use crate::store::error::Result;
use crate::store::segments::{Layout, Segments};
use crate::store::writability::Writability;

#[derive(Clone, Debug, Default)]
pub struct Assessment {
    /// How many more disks may be lost: the least margin of any segment, and of one written now.
    pub margin: usize,
    /// The size of all shards that are short or damaged.
    pub unhealed_bytes: u64,
    /// So few disks have the whole journal that this is what limits the margin.
    pub lacks_journal_copies: bool,
    /// Live segments that are known to have bytes that cannot be read.
    pub unreadable: Vec<SegmentId>,
}

/// What an assessment was made from: the count of the disks' changes, and the table's version.
type Basis = (u64, u64);

pub struct Health {
    disks: Arc<Disks>,
    meta: Arc<Meta>,
    segments: Arc<Segments>,
    writability: Arc<Writability>,
    /// The disks that lack some of the journal, until this mount has an epoch.
    behind: Mutex<BTreeSet<DiskId>>,
    /// The slow disks that lack only commits which were left to the fast ones, until this mount has an epoch.
    lagging: Mutex<BTreeSet<DiskId>>,
    /// Assessing looks at every segment, so the result is kept until its basis changes.
    last: Mutex<Option<(Basis, Assessment)>>,
}

impl Health {
    pub(super) fn new(meta: Arc<Meta>, segments: Arc<Segments>, writability: Arc<Writability>) -> Self {
        let disks = segments.disks.clone();
        Self {
            disks,
            meta,
            segments,
            writability,
            behind: Mutex::default(),
            lagging: Mutex::default(),
            last: Mutex::default(),
        }
    }

    /// The nodes that are expected to be whole on an online disk.
    pub fn present_nodes(&self, layout: &Layout) -> NodeSet {
        layout.nodes_where(|shard| layout.is_complete(shard) && self.disks.online_link(shard.disk).is_some())
    }

    /// What each column costs to read now; none if its shard is known to be away or short.
    pub fn column_costs(&self, layout: &Layout) -> Vec<Option<u32>> {
        let cost = |shard: &Option<Shard>| {
            let shard = shard.filter(|shard| layout.is_complete(shard))?;
            let disk = self.disks.get(shard.disk)?;
            disk.sound_link().map(|_| disk.cost.load(Relaxed).max(1))
        };
        layout
            .record
            .shards
            .iter()
            .flat_map(|shard| std::iter::repeat_n(cost(shard), layout.geometry.sub_chunks))
            .collect()
    }

    /// How many more of a segment's disks may be lost. None if too many are already.
    pub fn margin_of(&self, layout: &Layout) -> Option<usize> {
        self.margin_given(layout, |disk| self.disks.online_link(disk).is_some())
    }

    /// Whether the shard is short or damaged, or its disk is away.
    pub fn is_lost(&self, layout: &Layout, shard: &Shard) -> bool {
        !layout.is_sound(shard) || self.disks.online_link(shard.disk).is_none()
    }

    fn margin_given(&self, layout: &Layout, is_online: impl Fn(DiskId) -> bool) -> Option<usize> {
        let absent = layout.nodes_where(|shard| !layout.is_complete(shard) || !is_online(shard.disk));
        // A few bad blocks may well lie in different stripes; only a read can tell.
        let with_damage = layout.code.margin(absent | layout.nodes_where(|shard| shard.damaged));
        with_damage.or_else(|| layout.code.decodable(absent).then_some(0))
    }

    /// Notes that a disk lacks some of the journal. That lasts while the pool is read-only, since
    /// nothing catches the disk up then.
    pub fn note_behind(&self, disk: DiskId) {
        self.behind.lock().insert(disk);
        self.disks.note_change();
    }

    /// Like [`Health::note_behind`], for a slow disk that was not bound to have more.
    pub fn note_lagging(&self, disk: DiskId) {
        self.lagging.lock().insert(disk);
    }

    /// The disks that have the latest changes to files, if the slow ones lack those.
    pub fn holders_of_latest_changes(&self) -> Option<Vec<DiskId>> {
        if self.writability.has_epoch() {
            self.meta.summary().lag?.changed_at?;
            return Some(
                self.writability.members().into_iter().filter(|id| !self.disks.is_resting(*id)).collect(),
            );
        }
        let (lagging, behind) = (self.lagging.lock(), self.behind.lock());
        let is_current = |id: &DiskId| !lagging.contains(id) && !behind.contains(id);
        (!lagging.is_empty()).then(|| self.disks.online_ids().into_iter().filter(is_current).collect())
    }

    /// How many of these disks have no damage to their journal that this mount has seen.
    fn count_flawless<'a>(&self, disks: impl IntoIterator<Item = &'a DiskId>) -> usize {
        let links = disks.into_iter().filter_map(|id| self.disks.get(*id)?.link());
        links.filter(|link| !link.has_flawed_files()).count()
    }

    /// The protection of the whole pool. This does no I/O on the disks, so it wakes none.
    pub fn assess(&self) -> Result<Assessment> {
        let version = (self.disks.changes(), self.segments.version());
        let cached = self.last.lock().clone().filter(|(seen, _)| *seen == version);
        let mut assessment = cached.map_or_else(|| self.assess_anew(), |(_, assessment)| assessment);
        *self.last.lock() = Some((version, assessment.clone()));
        let mut live = Vec::new();
        for id in assessment.unreadable {
            if self.meta.read(|view| view.usage(id))?.referenced > 0 {
                live.push(id);
            }
        }
        assessment.unreadable = live;
        if let Some(holders) = self.holders_of_latest_changes() {
            assessment.margin = assessment.margin.min(self.count_flawless(&holders).saturating_sub(1));
        }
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
            (in_condition(Condition::Online), in_condition(Condition::Joining), self.segments.shape());
        let unplaced = shape.unplaced(&online.iter().copied().collect::<Vec<_>>());
        // Shards are of no use without the journal that says what they hold.
        let journal_copies = match self.writability.has_epoch() {
            // Which of the members have the whole journal is not known, and it may be that none has.
            true if self.meta.summary().has_gaps => 0,
            true => self.count_flawless(&self.writability.members()),
            false => self.count_flawless(online.difference(&self.behind.lock())),
        };
        let (of_code, of_journal) =
            (shape.code.margin(unplaced).unwrap_or(0), journal_copies.saturating_sub(1));
        let mut assessment = Assessment {
            margin: of_code.min(of_journal),
            lacks_journal_copies: of_journal < of_code,
            ..Assessment::default()
        };
        for layout in self
            .segments
            .all()
            .iter()
            .map(|segment| segment.layout())
            .filter(|layout| layout.data_bytes() > 0)
        {
            let margin = self.margin_given(&layout, |disk| online.contains(&disk));
            assessment.margin = assessment.margin.min(margin.unwrap_or(0));
            let unsound = layout.nodes_where(|shard| !layout.is_sound(shard));
            assessment.unhealed_bytes += u64::from(unsound.count_ones()) * layout.shard_bytes();
            let is_readable = |disk| online.contains(&disk) || joining.contains(&disk);
            // Bad blocks may have defeated a read only because disks were away that are back now.
            let may_be_lost = |shard: &Shard| !layout.is_sound(shard) || !is_readable(shard.disk);
            if layout.record.unreadable && !layout.code.decodable(layout.nodes_where(may_be_lost))
                || margin.is_none() && self.margin_given(&layout, is_readable).is_none()
            {
                assessment.unreadable.push(layout.id);
            }
        }
        assessment
    }
}
