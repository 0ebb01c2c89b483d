//! The fast tier in random seeds: moving bytes on, and what the slow disks are worth by themselves.

use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::pool::OpenOptions;
use stratusfs::store::{Reader, unpaced};

use crate::compare::{compare_contents, compare_metadata};
use crate::simulation::Simulation;

impl Simulation {
    fn fast_bays(&self) -> Vec<usize> {
        self.config.fast_disks().iter().map(|path| self.machine.lock().paths[path]).collect()
    }

    /// None if the configuration does not tell which they are.
    fn slow_bays(&self) -> Option<Vec<usize>> {
        if self.is_edit_pending() || self.config.fast.is_none() {
            return None;
        }
        Some(self.config.slow_disks().map(|path| self.machine.lock().paths[path]).collect())
    }

    pub fn flush(&mut self) {
        let pool = self.pool();
        let outcome = self.keeping_protection(|_| jobs::flush(&Runner::new(&pool), &Progress::default()));
        if let Ok(report) = &outcome {
            assert_eq!(pool.store.segments.pending_bytes(), 0, "a flush has left bytes waiting");
            if report.bytes_moved > 0 {
                self.note("bytes move on");
            }
            let commit = self.history.len();
            self.flushed = if self.sync() { commit } else { self.flushed };
        }
        self.judge("flush", outcome);
        self.damage_cache();
    }

    /// What the background thread does.
    pub fn flush_if_due(&mut self) {
        let pool = self.pool();
        if pool.store.segments.shape().record.has_tier() && pool.store.writability.check().is_ok() {
            let pending_bytes = pool.store.segments.pending_bytes();
            let outcome = self.keeping_protection(|_| jobs::flush_if_due(&Runner::new(&pool)));
            if pool.store.segments.pending_bytes() < pending_bytes {
                self.note(if pool.disks.has_deciders() {
                    "bytes move on by themselves"
                } else {
                    "bytes leave a lone fast disk"
                });
            }
            self.judge("a look at the tier", outcome);
        }
    }

    /// On a copy of the machine, each tier loses as many disks as it can bear, both at once.
    pub fn lose_some_of_each_tier(&mut self) {
        let is_whole = self.hurt.is_empty() && !self.is_storm && !self.is_squeezed;
        let Some(mut kept) = self.slow_bays().filter(|_| is_whole && self.sync()) else { return };
        self.rng.shuffle(&mut kept);
        kept.drain(..self.config.code.build().unwrap().margin(0).unwrap());
        let fast = self.fast_bays();
        kept.extend(self.rng.choice(fast));
        self.note("disks of both tiers are lost");
        let machine = self.copy_with(&kept);
        let left = self.open_copy(&machine, OpenOptions { read_only: true, force: false }).unwrap();
        compare_metadata(&left.fs, &self.model)
            .and_then(|()| compare_contents(&left.fs, &self.model, false))
            .unwrap();
    }

    /// On a copy of the machine the power fails, and every fast disk is lost. The pool must then be as of some
    /// commit since the last flush, and lack only the bytes that had not moved on.
    pub fn lose_the_tier(&mut self) {
        let fast = self.fast_bays();
        let Some(slow) =
            self.slow_bays().filter(|_| !self.is_storm && self.hurt.iter().all(|bay| fast.contains(bay)))
        else {
            return;
        };
        self.note("every fast disk is lost");
        let machine = self.copy_with(&slow);
        let is_forced = self.rng.bool() && !self.was_filled && !self.is_squeezed;
        let options = OpenOptions { read_only: !is_forced, force: is_forced };
        let left = self.open_copy(&machine, options).expect("the slow disks alone are a pool");
        assert!(!left.has_lost_changes(), "the slow disks' journal has a gap");
        assert_eq!(left.store.writability.check().is_ok(), is_forced, "{:?}", left.status().read_only_reason);
        let is_some_commit = self.history[self.flushed..].iter().rev().any(|model| {
            let mut model = model.clone();
            model.close_all();
            compare_metadata(&left.fs, &model).and_then(|()| compare_contents(&left.fs, &model, true)).is_ok()
        });
        assert!(is_some_commit, "the slow disks are as of no commit since the last flush");
        let shape = left.store.segments.shape();
        for segment in left.store.segments.all().iter().filter(|segment| !segment.layout().is_on_tier(&shape))
        {
            let lost = left.store.reading.unreadable_in(segment.id, &Reader::default(), &unpaced).unwrap();
            assert!(lost.is_empty(), "bytes that the slow disks' journal names are gone: {lost:?}");
        }
    }
}
