//! Programs that read and write a pool while something is done to it, and must see no error.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Ledger, TestPool, Tree, read_uncached, seeded_bytes, wait_until};

/// Leaves the processor to the other tests.
const REST: Duration = Duration::from_millis(10);
const ROUNDS_TO_ADVANCE: u64 = 8;

#[derive(Default)]
struct Tally {
    stop: AtomicBool,
    rounds: AtomicU64,
    /// From when to when each round ran.
    spans: Mutex<Vec<Range<Instant>>>,
}

/// Repeats a step on a thread of its own.
struct Worker<T> {
    tally: Arc<Tally>,
    thread: Option<JoinHandle<T>>,
}

impl<T: Send + 'static> Worker<T> {
    fn start(mut state: T, step: fn(&mut T, u64)) -> Self {
        let tally = Arc::new(Tally::default());
        let shared = tally.clone();
        let thread = thread::spawn(move || {
            while !shared.stop.load(SeqCst) {
                let began = Instant::now();
                step(&mut state, shared.rounds.load(SeqCst));
                shared.spans.lock().push(began..Instant::now());
                shared.rounds.fetch_add(1, SeqCst);
                thread::sleep(REST);
            }
            state
        });
        Self { tally, thread: Some(thread) }
    }

    fn has_ended(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    #[track_caller]
    fn advance(&self, who: &str) {
        let goal = self.tally.rounds.load(SeqCst) + ROUNDS_TO_ADVANCE;
        wait_until(&format!("the {who} gets on"), || {
            self.tally.rounds.load(SeqCst) >= goal || self.has_ended()
        });
        assert!(!self.has_ended(), "the {who} saw an error");
    }

    #[track_caller]
    fn finish(mut self, who: &str) -> T {
        self.advance(who);
        self.tally.stop.store(true, SeqCst);
        wait_until(&format!("the {who} stops"), || self.has_ended());
        self.thread.take().unwrap().join().unwrap()
    }
}

impl<T> Drop for Worker<T> {
    fn drop(&mut self) {
        self.tally.stop.store(true, SeqCst);
    }
}

/// Files that stay as they are, and files that keep changing.
pub struct Contents {
    pub tree: Tree,
    pub ledger: Ledger,
}

impl Contents {
    /// The largest file has `max_bytes`.
    #[track_caller]
    pub fn write(pool: &TestPool, max_bytes: usize) -> Self {
        let tree = Tree::write(&pool.path("tree"), 1, 12, max_bytes);
        let mut ledger = Ledger::new(&pool.path("ledger"), 2);
        ledger.steps(10);
        Self { tree, ledger }
    }

    #[track_caller]
    pub fn verify(&mut self) {
        self.tree.evict().verify();
        self.ledger.verify();
    }

    /// Proves that these disks hold everything, by extracting from them alone. Unmount first.
    #[track_caller]
    pub fn verify_on(&mut self, pool: &TestPool, disks: &[usize]) {
        let copy = super::temp_folder();
        let mut arguments = vec!["extract", copy.path().to_str().unwrap()];
        arguments.extend(disks.iter().map(|disk| pool.disk(*disk)));
        super::stratusfs(&arguments).ok();
        self.tree.verify_at(&copy.path().join("tree"));
        self.ledger.verify_at(&copy.path().join("ledger"));
    }

    /// Returns once both the reader and the writer are at work.
    #[track_caller]
    pub fn under_load(self) -> Load {
        let reader = Worker::start(self.tree, |tree, round| {
            let (path, seed, length) = &tree.files[round as usize % tree.files.len()];
            let found = read_uncached(&tree.root.join(path)).unwrap();
            assert!(found == seeded_bytes(*seed, *length), "wrong bytes in {path:?}");
        });
        let writer = Worker::start(self.ledger, |ledger, round| {
            ledger.steps(1);
            if round % 8 == 0 {
                ledger.verify();
            }
        });
        let load = Load { reader, writer };
        load.advance();
        load
    }
}

pub struct Load {
    reader: Worker<Tree>,
    writer: Worker<Ledger>,
}

impl Load {
    /// Waits for some more reads and synced writes.
    #[track_caller]
    pub fn advance(&self) {
        self.reader.advance("reader");
        self.writer.advance("writer");
    }

    /// From when to when each file was being read.
    pub fn reads(&self) -> Vec<Range<Instant>> {
        self.reader.tally.spans.lock().clone()
    }

    /// From when to when each change was being made and synced.
    pub fn syncs(&self) -> Vec<Range<Instant>> {
        self.writer.tally.spans.lock().clone()
    }

    /// Goes on a little, stops, and verifies.
    #[track_caller]
    pub fn finish(self) -> Contents {
        let mut contents =
            Contents { ledger: self.writer.finish("writer"), tree: self.reader.finish("reader") };
        contents.verify();
        contents
    }
}
