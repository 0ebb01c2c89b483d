//! What the runner lends a job for its steps: the counting of progress, the pacing, and the word to stop.

use std::cell::Cell;
use std::time::Instant;

use super::progress::Progress;
use crate::disk::Floor;
use crate::store::{self, Store};

/// One segment can take seconds, so the store calls back after each stripe, and a step passes those
/// calls on to [`Meter::pace`] or [`Meter::advance`].
pub struct Meter<'a> {
    store: &'a Store,
    /// The progress that `status` shows.
    listed: &'a Progress,
    /// The progress bar of the command that asked for the job, if one did.
    watcher: Option<&'a Progress>,
    must_stop: &'a dyn Fn() -> bool,
    working_since: Cell<Instant>,
}

impl<'a> Meter<'a> {
    pub(super) fn new(
        store: &'a Store,
        listed: &'a Progress,
        watcher: Option<&'a Progress>,
        must_stop: &'a dyn Fn() -> bool,
    ) -> Self {
        Self { store, listed, watcher, must_stop, working_since: Cell::new(Instant::now()) }
    }

    /// Whether a command waits for the job, as opposed to its running in the background.
    pub fn is_asked_for(&self) -> bool {
        self.watcher.is_some()
    }

    /// Adds to the bytes that the job has to do in all.
    pub fn add_work(&self, bytes: u64) {
        self.watcher.into_iter().chain([self.listed]).for_each(|progress| progress.add_work(bytes));
    }

    /// Counts bytes as done, and fails if the job is to stop.
    pub fn advance(&self, bytes: u64) -> store::Result<()> {
        self.watcher.into_iter().chain([self.listed]).for_each(|progress| progress.advance(bytes));
        if (self.must_stop)() { Err(store::Error::Cancelled) } else { Ok(()) }
    }

    /// Like [`Meter::advance`], but first rests if programs are pressing, to leave them the disks.
    pub fn pace(&self, bytes: u64) -> store::Result<()> {
        self.pace_above(Floor::ROUTINE, bytes)
    }

    /// Like [`Meter::pace`], for work with a floor of its own.
    pub fn pace_above(&self, floor: Floor, bytes: u64) -> store::Result<()> {
        self.store.activity.make_way(self.working_since.get().elapsed(), floor);
        self.working_since.set(Instant::now());
        self.advance(bytes)
    }
}
