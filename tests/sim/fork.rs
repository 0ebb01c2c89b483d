//! Two halves of a pool, each mounted by force and written to, and then brought together.

use std::sync::Arc;

use stratusfs::jobs::{self, Runner};
use stratusfs::pool::OpenOptions;
use stratusfs::pool::report::DiskState;

use crate::compare::{compare_contents, compare_metadata};
use crate::model::Model;
use crate::simulation::Simulation;

impl Simulation {
    /// The last step of a seed, since a fork is never merged.
    pub fn force_halves(&mut self) {
        self.unmount();
        self.model.close_all();
        self.is_storm = true;
        let mut bays: Vec<_> =
            self.blueprint.paths().iter().map(|path| self.machine.lock().paths[path]).collect();
        self.rng.shuffle(&mut bays);
        let (common, halves) = (self.model.clone(), bays.split_at(bays.len() / 2));
        let mut forks = Vec::new();
        for half in [halves.0, halves.1] {
            self.model = common.clone();
            forks.extend(self.write_on(half).map(|model| (half, model)));
            if self.rng.bool() {
                self.home = Arc::default();
            }
        }
        self.mount_only(&bays);
        let writes = self.writes();
        let pool = self.open(OpenOptions::default()).expect("the pool mounts");
        let _ = (
            jobs::heal(&Runner::new(&pool), &Default::default()),
            jobs::gc(&Runner::new(&pool), &Default::default()),
        );
        let disks = pool.status().disks;
        let mut refused = disks.iter().filter(|disk| disk.state != DiskState::Online).peekable();
        let (half, model) = match &forks[..] {
            [one, other] => {
                self.note("a fork");
                let bay = |path: &str| self.machine.lock().paths[std::path::Path::new(path)];
                let loser = bay(&refused.peek().expect("a fork went unnoticed").path);
                let (winner, (lost, _)) = if one.0.contains(&loser) { (other, one) } else { (one, other) };
                assert_eq!(refused.clone().count(), lost.len(), "{disks:#?}");
                for disk in refused {
                    assert!(
                        disk.state == DiskState::Foreign && lost.contains(&bay(&disk.path)),
                        "{disks:#?}"
                    );
                }
                assert!(
                    lost.iter().all(|bay| self.writes()[*bay] == writes[*bay]),
                    "a forked disk was written to"
                );
                winner.clone()
            }
            _ => {
                assert!(refused.peek().is_none(), "a disk is refused although nothing forked: {disks:#?}");
                forks.pop().unwrap_or((&bays, common))
            }
        };
        log::info!("drives {half:?} prevail");
        // A half that can write may still lack old shards, if the pool has or had disks to spare.
        let shape = pool.store.segments.shape();
        let placed = shape.place(|_| (0, 0));
        let has_strays = (pool.store.segments.all().iter()).any(|segment| {
            segment.layout().shards().any(|(node, shard)| placed.get(node) != Some(&shard.disk))
        });
        let may_lack_shards = disks.iter().any(|disk| disk.state != DiskState::Online)
            && (bays.len() > shape.code.nodes() || has_strays);
        compare_metadata(&pool.fs, &model)
            .and_then(|()| compare_contents(&pool.fs, &model, may_lack_shards))
            .unwrap();
    }

    fn mount_only(&self, mounted: &[usize]) {
        self.machine
            .lock()
            .bays
            .iter_mut()
            .enumerate()
            .for_each(|(number, bay)| bay.is_mounted = mounted.contains(&number));
    }

    /// None if the code cannot be written with so few.
    fn write_on(&mut self, half: &[usize]) -> Option<Model> {
        log::info!("drives {half:?} are forced");
        self.mount_only(half);
        let pool = self.open(OpenOptions { read_only: false, force: true }).expect("half of the disks mount");
        self.mounted = Some(pool.clone());
        let is_writable = pool.store.writability.check().is_ok();
        if is_writable {
            (0..self.rng.u8(..12)).for_each(|_| self.operate());
        }
        pool.close().unwrap();
        self.model.close_all();
        is_writable.then(|| self.model.clone())
    }
}
