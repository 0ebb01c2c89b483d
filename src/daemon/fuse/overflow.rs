//! Writes and syncs can wait for a hung disk. They may occupy only some of the FUSE threads, so that
//! reads and listings go on; the rest wait their turn here. The kernel bounds how many there are.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Sender, channel};

type Work = Box<dyn FnOnce() + Send>;

pub struct Overflow {
    places: AtomicUsize,
    queue: Sender<Work>,
}

pub struct Place<'a>(&'a Overflow);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.places.fetch_add(1, Relaxed);
    }
}

impl Overflow {
    pub fn new(places: usize) -> io::Result<Self> {
        let (queue, waiting) = channel::<Work>();
        std::thread::Builder::new()
            .name("fuse-overflow".into())
            .spawn(move || waiting.iter().for_each(|work| work()))?;
        Ok(Self { places: places.into(), queue })
    }

    /// Takes a place, which lets the caller wait on its own thread. Returns None if all places are taken.
    pub fn enter(&self) -> Option<Place<'_>> {
        self.places.fetch_update(Relaxed, Relaxed, |places| places.checked_sub(1)).ok().map(|_| Place(self))
    }

    /// Runs `work` on this thread if a place is free, and else queues it for the overflow thread.
    pub fn run(&self, work: impl FnOnce() + Send + 'static) {
        match self.enter() {
            Some(_place) => work(),
            None => self.defer(work),
        }
    }

    pub fn defer(&self, work: impl FnOnce() + Send + 'static) {
        // If the overflow thread has gone, the work is dropped, and dropping its reply tells the kernel of
        // an I/O error.
        let _ = self.queue.send(Box::new(work));
    }
}
