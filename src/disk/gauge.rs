//! How much room one disk has left.

use std::io;

use parking_lot::Mutex;

use super::{Backend, Capacity};

#[derive(Default)]
struct Space {
    measured: Capacity,
    /// Bytes handed to `append`, how many have left the queue, and how many had at the measurement.
    submitted: u64,
    finished: u64,
    finished_when_measured: u64,
}

#[derive(Default)]
pub struct Gauge(Mutex<Space>);

impl Gauge {
    pub(super) fn note_submitted(&self, bytes: u64) {
        self.0.lock().submitted += bytes;
    }

    pub(super) fn note_finished(&self, bytes: u64) {
        self.0.lock().finished += bytes;
    }

    pub(super) fn note_full(&self) {
        self.0.lock().measured.free_bytes = 0;
    }

    pub(super) fn measure(&self, backend: &dyn Backend) -> io::Result<()> {
        let finished = self.0.lock().finished;
        backend.check_present()?;
        let measured = backend.capacity()?;
        let mut space = self.0.lock();
        (space.measured, space.finished_when_measured) = (measured, finished);
        Ok(())
    }

    /// The last measurement, and the shard bytes that it does not yet show.
    pub fn capacity(&self) -> (Capacity, u64) {
        let space = self.0.lock();
        (space.measured, space.submitted - space.finished_when_measured)
    }

    pub fn queued_bytes(&self) -> u64 {
        let space = self.0.lock();
        space.submitted - space.finished
    }
}
