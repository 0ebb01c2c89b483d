//! Waiting for something to happen, in place of sleeping and looking again.
//!
//! An [`Event`] carries no data. Whoever changes some state signals the event afterwards, and a thread
//! that waits then tests its own condition on that state. One thread can wait for several events.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::Instant;

use parking_lot::Mutex;

#[derive(Default)]
pub struct Event {
    count: AtomicU64,
    /// The length of `listeners`, so that a signal which nobody waits for takes no lock.
    listener_count: AtomicUsize,
    listeners: Mutex<Vec<Thread>>,
}

impl Event {
    /// Wakes every thread that waits for this event. Call it after the change that it announces.
    pub fn signal(&self) {
        self.count.fetch_add(1, SeqCst);
        if self.listener_count.load(SeqCst) > 0 {
            self.listeners.lock().iter().for_each(Thread::unpark);
        }
    }

    /// How often the event has been signalled. What was worked out at one count holds until the next.
    pub fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    fn listen(&self) -> Listener<'_> {
        self.listeners.lock().push(thread::current());
        self.listener_count.fetch_add(1, SeqCst);
        // A signal that missed this listener has counted itself first, and reading the count shows its change.
        self.count();
        Listener(self)
    }
}

struct Listener<'a>(&'a Event);

impl Drop for Listener<'_> {
    fn drop(&mut self) {
        let mut listeners = self.0.listeners.lock();
        if let Some(position) = listeners.iter().position(|other| other.id() == thread::current().id()) {
            listeners.swap_remove(position);
            self.0.listener_count.fetch_sub(1, SeqCst);
        }
    }
}

/// Tests `holds` now and after each signal of any of `events`. Returns false if the deadline passes first.
pub fn wait_until(events: &[&Event], deadline: Option<Instant>, mut holds: impl FnMut() -> bool) -> bool {
    if holds() {
        return true;
    }
    let _listeners: Vec<_> = events.iter().map(|event| event.listen()).collect();
    let signals = || events.iter().map(|event| event.count()).sum::<u64>();
    loop {
        let seen = signals();
        if holds() {
            return true;
        }
        // `holds` may itself have waited on a channel, and so used up the wake-up of a signal.
        while signals() == seen {
            match deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())) {
                None => thread::park(),
                Some(left) if left.is_zero() => return holds(),
                Some(left) => thread::park_timeout(left),
            }
        }
        if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            return holds();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn two_threads_that_take_turns_miss_no_signal() {
        let (turn, event, unrelated) = (AtomicU64::new(0), Event::default(), Event::default());
        thread::scope(|scope| {
            for own in 0..2 {
                let (turn, events) = (&turn, [&unrelated, &event]);
                scope.spawn(move || {
                    for _ in 0..2000 {
                        assert!(wait_until(&events, None, || turn.load(SeqCst) % 2 == own));
                        turn.fetch_add(1, SeqCst);
                        events[1].signal();
                    }
                });
            }
        });
        assert_eq!((turn.into_inner(), event.listeners.lock().len()), (4000, 0));
    }

    #[test]
    fn a_wait_ends_at_its_deadline() {
        let deadline = Instant::now() + Duration::from_millis(5);
        assert!(!wait_until(&[&Event::default()], Some(deadline), || false));
        assert!(Instant::now() >= deadline);
    }
}
