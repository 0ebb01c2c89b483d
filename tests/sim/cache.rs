//! The cache on the fast disks. Nothing may rest on it, so it is damaged on any number of drives, none of
//! which counts as hurt.

use crate::drive::Drive;
use crate::simulation::Simulation;

pub fn is_cache(file: &str) -> bool {
    file.contains("/cache/")
}

/// For a check of what the shards hold, which the cache could hide.
pub fn delete_cache(drive: &mut Drive) {
    drive.file_paths().iter().filter(|file| is_cache(file)).for_each(|file| drive.remove(file));
}

impl Simulation {
    /// Reads every file with the cache as it is, and again after about half of the cache's files were damaged.
    pub fn damage_cache(&mut self) {
        let Some(pool) = self.mounted.clone() else { return };
        if pool.store.reading.cache.usage().bytes == 0 {
            return;
        }
        let hits = pool.store.reading.cache.usage().hits;
        self.compare();
        if pool.store.reading.cache.usage().hits > hits {
            self.note("the cache is hit");
        }
        let (mut hardware, rng) = (self.machine.lock(), &mut self.rng);
        for drive in hardware.bays.iter_mut().map(|bay| &mut bay.drive) {
            let files = Vec::from_iter(drive.file_paths().into_iter().filter(|file| is_cache(file)));
            for file in &files {
                let other =
                    rng.choice(&files).and_then(|other| drive.bytes(other).ok()).unwrap_or(&[]).to_vec();
                let at = rng.usize(..drive.bytes(file).map_or(0, <[u8]>::len).max(1));
                match rng.u8(..10) {
                    0 => {
                        drive.tamper(file, |bytes| bytes.iter_mut().step_by(1000).for_each(|byte| *byte ^= 4))
                    }
                    1 => drive.tamper(file, |bytes| {
                        bytes.iter_mut().zip(other).for_each(|(own, other)| *own = other)
                    }),
                    2 => drive.tamper(file, |bytes| bytes.truncate(at)),
                    3 => drive.spoil_sector(file, at),
                    4 => drive.remove(file),
                    _ => {}
                }
            }
        }
        drop(hardware);
        self.note("the cache is damaged");
        self.compare();
    }
}
