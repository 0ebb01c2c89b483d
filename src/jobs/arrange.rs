//! Deciding which shards of a segment stay, and where the others go. No I/O.

use std::collections::BTreeSet;

use crate::disk::DiskId;
use crate::meta::records::PoolRecord;
use crate::store::{Claim, Fate, Layout, NamedCode, Room, Shape};

pub struct Arranger<'a> {
    pub shape: &'a Shape,
    pub room: &'a Room,
    /// Absent disks that are no longer waited for.
    pub given_up: &'a BTreeSet<DiskId>,
}

pub struct Arrangement {
    pub fates: Vec<Fate>,
    /// Shards that stay absent, unsound or misplaced, for want of a disk.
    pub waiting: u64,
    /// Those of them that no disk will take by itself, in a pool with an automatic width. They wait for
    /// nothing, since the segment's bytes can be written anew without them.
    pub stranded: u64,
}

impl Arrangement {
    pub fn builds(&self) -> u64 {
        self.fates.iter().filter(|fate| matches!(fate, Fate::Build { .. })).count() as u64
    }
}

/// For each node of `code`, the node of the segment that has the same contents.
fn counterparts(
    old: &Layout,
    code: &NamedCode,
    is_placed: impl Fn(usize, DiskId) -> bool,
) -> Vec<Option<usize>> {
    if code.number == old.code.number {
        return (0..code.nodes()).map(|node| old.record.shards[node].map(|_| node)).collect();
    }
    let mut used = BTreeSet::new();
    let counterpart = |node: usize| {
        let equal = old
            .shards()
            .filter(|(other, _)| !used.contains(other) && old.code.column(*other) == code.column(node));
        let (other, _) = equal.min_by_key(|(_, shard)| !is_placed(node, shard.disk))?;
        used.insert(other);
        Some(other)
    };
    (0..code.nodes()).map(counterpart).collect()
}

impl Arranger<'_> {
    fn record(&self) -> &PoolRecord {
        &self.shape.record
    }

    fn is_online(&self, disk: DiskId) -> bool {
        self.room.disks.contains_key(&disk)
    }

    fn has_room_above(&self, claim: Claim, disk: DiskId, layout: &Layout) -> bool {
        let needed = self.room.floor(claim).saturating_add(layout.shard_bytes());
        self.room.disks.get(&disk).is_some_and(|room| room.free_bytes >= needed)
    }

    /// Whether a disk can take a shard from another. Where the segment could be narrowed instead, the shard
    /// does not get the journal's room.
    fn has_room(&self, disk: DiskId, layout: &Layout) -> bool {
        let claim = if self.shape.auto_parity().is_some() { Claim::Rearrangement } else { Claim::Relocation };
        self.has_room_above(claim, disk, layout)
    }

    /// Arranges a segment for healing: it keeps its code, and each shard keeps its cloud.
    pub fn for_repair(&self, old: &Layout) -> Option<Arrangement> {
        let cloud = |node: usize| Some(&self.record().disk(old.record.shards[node]?.disk)?.cloud[..]);
        self.arrange(old, &old.code, |node| cloud(node).map(str::to_owned))
    }

    /// Arranges a segment as the pool's record wants. `code` is the pool's code, shortened to the segment's rows,
    /// or with an automatic width the segment's own.
    pub fn for_reshape(&self, old: &Layout, code: &NamedCode) -> Option<Arrangement> {
        self.arrange(old, code, |node| Some(self.record().clouds[self.shape.cloud_of(node)].name.clone()))
    }

    /// Gives each node of `code` a disk in its cloud. None if there is no way to keep the nodes on separate disks.
    fn arrange(
        &self,
        old: &Layout,
        code: &NamedCode,
        cloud_of: impl Fn(usize) -> Option<String>,
    ) -> Option<Arrangement> {
        let clouds: Vec<_> = (0..code.nodes()).map(cloud_of).collect();
        let candidates = |node: usize| {
            clouds[node].iter().flat_map(|cloud| self.record().active_disks(cloud)).map(|disk| disk.id)
        };
        let is_placed = |node: usize, disk: DiskId| candidates(node).any(|candidate| candidate == disk);
        let same_as = counterparts(old, code, is_placed);
        let shard_of = |node: usize| old.record.shards[same_as[node]?];
        let mut arrangement = Arrangement { fates: vec![Fate::Blank; code.nodes()], waiting: 0, stranded: 0 };
        let (mut taken, mut homeless) = (BTreeSet::new(), Vec::new());

        for node in (0..code.nodes()).filter(|node| !code.is_blank(*node)) {
            let stays = |disk: DiskId, is_sound: bool| match self.is_online(disk) {
                true => is_sound || self.has_room_above(Claim::Relocation, disk, old),
                false => !self.given_up.contains(&disk),
            };
            match shard_of(node)
                .zip(same_as[node])
                .filter(|(shard, _)| is_placed(node, shard.disk) && stays(shard.disk, old.is_sound(shard)))
            {
                Some((shard, old_node)) => {
                    taken.insert(shard.disk);
                    let rebuilds = self.is_online(shard.disk) && !old.is_sound(&shard);
                    arrangement.fates[node] = if rebuilds {
                        Fate::Build { disk: shard.disk, same_as: Some(old_node) }
                    } else {
                        Fate::Keep(old_node)
                    };
                    arrangement.waiting += u64::from(!rebuilds && !old.is_sound(&shard));
                }
                None => homeless.push(node),
            }
        }
        for node in homeless {
            // In a cloud with no disks to spare, the shard goes where a new segment would put that node.
            let position = (0..node).filter(|other| clouds[*other] == clouds[node]).count();
            let has_spares =
                candidates(node).count() > clouds.iter().filter(|cloud| **cloud == clouds[node]).count();
            let free = || candidates(node).enumerate().filter(|(_, disk)| !taken.contains(disk));
            let usable = free().filter(|(_, disk)| self.has_room(*disk, old));
            let best =
                usable.min_by_key(|(index, disk)| (!has_spares && *index != position, self.room.rank(*disk)));
            let kept = shard_of(node).zip(same_as[node]).filter(|(shard, _)| !taken.contains(&shard.disk));
            let (disk, fate) = match (best, kept) {
                (Some((_, disk)), _) => (disk, Fate::Build { disk, same_as: same_as[node] }),
                (None, Some((shard, old_node))) => (shard.disk, Fate::Keep(old_node)),
                (None, None) => free()
                    .find(|(_, disk)| !self.is_online(*disk))
                    .map(|(_, disk)| (disk, Fate::Owed(disk)))?,
            };
            arrangement.waiting += u64::from(best.is_none());
            arrangement.stranded += u64::from(best.is_none() && self.shape.auto_parity().is_some());
            arrangement.fates[node] = fate;
            taken.insert(disk);
        }
        Some(arrangement)
    }

    /// Moves shards in each uneven cloud from its fullest disks to its emptiest, where that helps.
    pub fn for_balance(&self, old: &Layout) -> Arrangement {
        let keep = |(node, shard): (usize, &Option<_>)| shard.map_or(Fate::Blank, |_| Fate::Keep(node));
        let mut fates: Vec<_> = old.record.shards.iter().enumerate().map(keep).collect();
        for cloud in self.record().clouds.iter().filter(|cloud| cloud.uneven) {
            let online = || {
                self.record()
                    .active_disks(&cloud.name)
                    .filter_map(|disk| Some((disk.id, self.room.disks.get(&disk.id)?)))
            };
            let node_on =
                |disk: DiskId| old.shards().find(|(_, shard)| shard.disk == disk).map(|(node, _)| node);
            let mut fullest: Vec<_> =
                online().filter_map(|(disk, room)| Some((room.fill_with(0), node_on(disk)?))).collect();
            let unused = online().filter(|(disk, _)| node_on(*disk).is_none() && self.has_room(*disk, old));
            // An empty disk is judged with a little more than the shard added, so that two disks do not merely change places.
            let mut emptiest: Vec<_> = unused
                .map(|(disk, room)| (room.fill_with(old.shard_bytes() as i64 / 64 * 65), disk))
                .collect();
            fullest.sort_unstable_by(|one, other| other.cmp(one));
            emptiest.sort_unstable();
            for ((full, node), (empty, disk)) in fullest.into_iter().zip(emptiest) {
                if empty < full {
                    fates[node] = Fate::Build { disk, same_as: Some(node) };
                }
            }
        }
        Arrangement { fates, waiting: 0, stranded: 0 }
    }
}
