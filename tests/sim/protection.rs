//! No job makes a byte less safe. It is judged from what the drives hold, not by the pool's own check.

use std::collections::{BTreeMap, BTreeSet};

use stratusfs::code::node_set;
use stratusfs::disk::{DiskId, label};
use stratusfs::meta::records::Ino;
use stratusfs::store::shard::ShardName;

use crate::buckets::file_bytes;
use crate::compare::trees;
use crate::simulation::Simulation;

/// How many more disks one byte can lose.
#[derive(Clone, Copy, Debug)]
struct Margins {
    now: Option<usize>,
    with_all_back: Option<usize>,
    /// The most that its code gives.
    attainable: Option<usize>,
    code: u32,
    /// A drive lacks a shard that the pool believes it to have.
    has_unknown_loss: bool,
}

/// The journal is on every disk, which no code can better.
const IN_THE_JOURNAL: Margins = {
    let most = Some(usize::MAX);
    Margins { now: most, with_all_back: most, attainable: most, code: u32::MAX, has_unknown_loss: false }
};

impl Simulation {
    /// Runs `job`, which may move the bytes of files but change none of them.
    pub fn keeping_protection<T>(&mut self, job: impl FnOnce(&mut Self) -> T) -> T {
        let mut samples = Vec::new();
        for reference in self
            .pool()
            .meta
            .read(|view| view.all_extents_from((0, 0)).collect::<Result<Vec<_>, _>>())
            .unwrap()
        {
            samples
                .extend([reference.mapping.start, reference.mapping.end() - 1].map(|at| (reference.ino, at)));
        }
        for (ino, node) in trees(&self.model).skip(1).flat_map(|copy| &copy.nodes) {
            samples
                .extend(node.contents.runs().iter().flat_map(|run| [(*ino, run.start), (*ino, run.end - 1)]));
        }
        let places_before = self.places_of(&samples);
        let (changes, before) = (self.online_disks(), self.margins_at(&samples));
        let result = job(self);
        let mut moves = BTreeMap::new();
        for (from, to) in places_before.into_iter().zip(self.places_of(&samples)) {
            if let (Some(from), Some(to)) = (from, to) {
                assert_eq!(*moves.entry(from).or_insert(to), to, "a job has made copies of a shared byte");
            }
        }
        let have_disks_stayed = self.online_disks() == changes;
        for ((sample, before), after) in samples.iter().zip(before).zip(self.margins_at(&samples)) {
            let (Some(before), Some(after)) = (before, after) else { continue };
            // The same loss may weigh more under another code, and the pool could not have known of it.
            if before.has_unknown_loss && before.code != after.code {
                continue;
            }
            let is_as_safe = after.with_all_back >= before.with_all_back.min(after.attainable)
                && (after.now >= before.now.min(after.attainable) || !have_disks_stayed);
            assert!(is_as_safe, "a job made the byte {sample:?} less safe: from {before:?} to {after:?}");
        }
        result
    }

    /// The segment of each byte, and its offset there.
    fn places_of(&self, samples: &[(Ino, u64)]) -> Vec<Option<(u64, u64)>> {
        let place = |&(ino, at): &(Ino, u64)| {
            let mapping = self.pool().meta.read(|view| view.extents_in(ino, at..at + 1)).unwrap().pop()?;
            Some((mapping.extent.segment, mapping.extent.offset))
        };
        samples.iter().map(place).collect()
    }

    fn online_disks(&self) -> BTreeSet<DiskId> {
        let disks = self.pool().disks.all();
        disks.iter().filter(|disk| disk.online_link().is_some()).map(|disk| disk.id).collect()
    }

    /// None for a byte that no file has, or that the program wrote and has not synced.
    fn margins_at(&self, samples: &[(Ino, u64)]) -> Vec<Option<Margins>> {
        let (store, online) = (&self.pool().store, self.online_disks());
        let bays: BTreeMap<_, _> =
            self.pool().disks.all().iter().map(|disk| (disk.id, self.bay_of(disk.id))).collect();
        let carried = self.pool().meta.read(|view| view.carried_segments()).unwrap();
        let margins = |&(ino, at): &(Ino, u64)| {
            let extent =
                self.pool().meta.read(|view| view.extents_in(ino, at..at + 1)).unwrap().pop()?.extent;
            if carried.contains_key(&extent.segment) {
                return Some(IN_THE_JOURNAL);
            }
            let layout = store.segments.get(extent.segment).unwrap().layout();
            let end = layout
                .stripe_at(store.segments.stored_range(&layout, extent.offset..extent.end())?.end - 1)?
                .shard_end();
            let hardware = self.machine.lock();
            let lacks = layout.shards().filter(|(_, shard)| {
                let folder = label::folder_name(self.pool_id, shard.disk);
                let path = format!("{folder}/{}", ShardName::new(layout.id, shard).path());
                let size = bays[&shard.disk].and_then(|bay| file_bytes(&hardware.bays[bay].drive, &path));
                shard.held_bytes < end || size.is_none_or(|size| size < end)
            });
            let lacking = node_set(lacks.map(|(node, _)| node));
            let away = layout.nodes_where(|shard| !online.contains(&shard.disk));
            let [now, with_all_back, attainable] =
                [lacking | away, lacking, 0].map(|lost| layout.code.margin(lost));
            let has_unknown_loss = lacking != layout.nodes_where(|shard| shard.held_bytes < end);
            Some(Margins { now, with_all_back, attainable, code: layout.record.code, has_unknown_loss })
        };
        samples.iter().map(margins).collect()
    }
}
