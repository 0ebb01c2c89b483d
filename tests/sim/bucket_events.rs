//! What a run has done with its buckets.

use stratusfs::disk::features::BUCKETS;

use crate::simulation::Simulation;

impl Simulation {
    pub fn note_buckets(&mut self) {
        if self.config.buckets().next().is_some() {
            assert!(
                self.pool().meta.features().contains(BUCKETS),
                "an older release would take them for folders"
            );
            self.note("a pool has buckets");
        }
        if self.machine.lock().joins > 0 {
            self.note("the parts of a shard are joined");
        }
    }
}
